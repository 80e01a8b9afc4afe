"""Random assays: the error that `phenomig run` estimates, against its true error"""

import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from studies.agreement import load_kernels
from studies.assays import Assay
from studies.truths import Truth

COUNT = 200
FIRST_ASSAY = 1100  # the estimates were calibrated on assays before it
TIME_LIMIT = 10
CLOSER_LOOK = 6  # times the cells, which leaves under half of the noise
Row = dict[str, Any]


def request(assay: Assay) -> tuple[float, int]:
    """A tolerance, and the grid cells across a bin."""
    rng = np.random.default_rng([170, assay.seed])
    return float(rng.choice([0.02, 0.05])), int(rng.choice([1, 2]))


def trial(seed: int, time_limit: float = TIME_LIMIT) -> Row:
    load_kernels()
    assay = Assay.with_extras(FIRST_ASSAY + seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scenario = assay.scenario(Path(folder), 1)
        return measured(assay, scenario, partial(Truth.of, assay, scenario), time_limit)


def measured(
    assay: Assay, scenario: phenomig.Scenario, truth_at: Callable[[int], Truth], time_limit: float
) -> Row:
    """`truth_at` gives the truth for a multiple of the usual effort."""
    (tolerance, width), truth = request(assay), truth_at(1)
    result = phenomig.solve(
        scenario,
        "auto",
        threads=1,
        tolerance=tolerance,
        bin_width=width * scenario.grid.spacing[0],
        time_limit=time_limit,
    )
    summary, density = result.summary(), result["density", -1]
    error, least = truth.error(density, width)
    # The truth's own noise blurs a small error, so more cells decide whether it is a fault.
    if error > 2 * summary["error_estimate"] > least:
        truth = truth_at(CLOSER_LOOK)
        error, least = truth.error(density, width)
    pattern = summary["substrates"]["pattern"]
    share_noise = 2 * np.sqrt(pattern["share"] * (1 - pattern["share"]) / truth.cells)
    return {
        "assay": assay.seed,
        "solver": result.solver,
        "tolerance": tolerance,
        "estimate": summary["error_estimate"],
        "error": error,
        "least": least,
        "share_gap": abs(pattern["share"] - truth.shares.mean()),
        "share_bar": np.hypot(pattern["share_error"], share_noise),
        "seconds": result.provenance["duration"],
        "choice": summary["choice"],
        "sources": summary["error_sources"],
    }


def is_honest(row: Row) -> bool:
    return bool(row["error"] <= row["tolerance"] or row["estimate"] > row["tolerance"])


def is_underestimated(row: Row) -> bool:
    return bool(row["error"] > 2 * row["estimate"])


def report(rows: list[Row]) -> bool:
    describe(rows, TIME_LIMIT)
    honest, seen = (sum(map(test, rows)) for test in (is_honest, is_underestimated))
    return honest >= 0.95 * len(rows) and seen < 0.02 * len(rows)


def describe(rows: list[Row], time_limit: float) -> None:
    count, honest = len(rows), sum(map(is_honest, rows))
    met = sum(row["estimate"] <= row["tolerance"] for row in rows)
    seen, sure = ([r for r in rows if r[key] > 2 * r["estimate"]] for key in ("error", "least"))
    ratios = [row["error"] / row["estimate"] for row in rows]
    print(f"chosen: {dict(Counter(row['solver'] for row in rows))}")
    print(f"{met} of {count} were said to meet their tolerance within {time_limit} s")
    print(f"{honest} of {count} are within it, or were said to be beyond it")
    print(f"{len(seen)} err by over twice the estimate, {len(sure)} beyond the truth's noise")
    median, high = np.quantile(ratios, [0.5, 0.95])
    print(f"error over estimate: median {median:.2f}, and 95% under {high:.2f}")
    print(
        f"{sum(r['share_gap'] <= r['share_bar'] for r in rows)} shares are within their error bars"
    )
    print(f"the longest took {max(row['seconds'] for row in rows):.3g} s")
    for row in rows:
        if row in seen or not is_honest(row):
            print(
                f"assay {row['assay']}: {row['error']:.1%} for {row['estimate']:.1%}.",
                row["choice"],
            )
