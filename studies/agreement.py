"""Random assays: `macro` and `meso` against `micro`, and `micro` against a plain twin"""

import math
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import phenomig_cli as phenomig
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.job import Job
from phenomig_cli.store.result import Result
from studies import twin
from studies.assays import Assay

COUNT = 200
TOLERANCE = 0.05
_GRID_SOLVERS = ("macro", "meso")
_CELLS, _TWIN_CELLS, _TWIN_TURNS = 30_000, 3000, 8
_LEVEL = 1e-5  # of each of the twin's tests
Row = dict[str, Any]


@cache
def load_kernels() -> None:
    """So that no trial's time includes compiling."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scenario = Assay.drawn(0).scenario(Path(folder), 1)
        for more in ({}, {"walls": "x1 + x2 < 30", "growth.rate": 1, "ecm": 1}):
            brief = phenomig.load(scenario, {"time.end": 0.01, "refine.grid": 1} | more)
            for name in ("micro", *_GRID_SOLVERS):
                phenomig.solve(brief, name, threads=1)


def trial(seed: int) -> Row:
    load_kernels()
    return measured(Assay.drawn(seed))


def measured(assay: Assay) -> Row:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scenario = assay.scenario(Path(folder), _CELLS)
        results = {
            name: phenomig.solve(scenario, name, threads=1) for name in ("micro", *_GRID_SOLVERS)
        }
        row: Row = {"seed": assay.seed, "twin": against_the_twin(assay, scenario)}
    for name, result in results.items():
        row[name] = gaps(results["micro"], result) | conduct_of(result)
    # Noise blurs a gap by about 1%, so more cells decide whether one is a fault.
    if suspects := set(faults(row)) & set(_GRID_SOLVERS):
        many = phenomig.load(scenario, {"micro.cells": 10 * _CELLS})
        truth = phenomig.solve(many, "micro", threads=1)
        for name in suspects:
            row[name] |= gaps(truth, results[name])
    return row


def conduct_of(result: Result) -> Row:
    """What a solve warned of, how long it took, and how long it was expected to take."""
    return {
        "warnings": result.warnings,
        "seconds": result.provenance["duration"],
        "estimate": price(result.scenario, result.solver),
    }


def price(scenario: phenomig.Scenario, solver: str) -> float:
    return Job.checked(Environment.of(scenario), solver, 1).cost.seconds


def gaps(truth: Result, result: Result) -> Row:
    comparison = phenomig.compare(truth, result, bin_width=2 * truth.scenario.grid.spacing[0])
    shares = [side["share"][-1] for side in comparison.substrates["pattern"]]
    return {
        # A true gap and sampling noise add about as squares do.
        "gap": math.sqrt(max(comparison.l1[-1] ** 2 - comparison.noise[-1] ** 2, 0)),
        "share_gap": abs(shares[0] - shares[1]),
    }


def against_the_twin(assay: Assay, scenario: phenomig.Scenario) -> float:
    """The least p-value among a few measures of the first turns."""
    end = min(assay.end, _TWIN_TURNS * assay.epsilon)
    brief = {"time.end": end, "micro.cells": _TWIN_CELLS, "micro.tracks": _TWIN_CELLS}
    starts, ends = phenomig.solve(phenomig.load(scenario, brief), "micro", threads=1)[
        "track_position"
    ]
    # Rounded, since many cells make exactly the same step, or none.
    steps = [(each - starts) / (60 * end) for each in (ends, twin.walk(assay, starts, end))]
    measures = [
        (*step.T, np.hypot(*step.T), step[:, 0] * np.sign(starts[:, 0] - 0.47 * assay.side))
        for step in steps
    ]
    return min(
        float(stats.ks_2samp(a.round(3), b.round(3)).pvalue) for a, b in zip(*measures, strict=True)
    )


def is_right(row: Row, solver: str) -> bool:
    return all(gap <= TOLERANCE for key, gap in row[solver].items() if key.endswith("gap"))


def faults(row: Row) -> list[str]:
    silent = [s for s in _GRID_SOLVERS if not is_right(row, s) and not row[s]["warnings"]]
    return silent + ["micro"] * (row["twin"] < _LEVEL)


def describe_gaps(rows: list[Row], solver: str) -> None:
    kinds = [(is_right(row, solver), bool(row[solver]["warnings"])) for row in rows]
    print(
        f"{solver}: {kinds.count((True, False))} right, {kinds.count((True, True))} right but "
        f"warned, {kinds.count((False, True))} wrong and warned, "
        f"{kinds.count((False, False))} wrong in silence"
    )


def describe_prices(rows: list[Row], solver: str) -> None:
    ratios = np.array(
        [r[solver]["seconds"] / r[solver]["estimate"] for r in rows if r[solver]["seconds"] > 1]
    )
    close = (np.abs(np.log(ratios)) < math.log(3)).sum()
    print(f"{solver}: {close} of {len(ratios)} runs over 1 s within 3 times their estimate")


def report(rows: list[Row]) -> bool:
    for solver in _GRID_SOLVERS:
        describe_gaps(rows, solver)
    print(f"micro: {sum(row['twin'] >= _LEVEL for row in rows)} of {len(rows)} match the twin")
    for solver in ("micro", *_GRID_SOLVERS):
        describe_prices(rows, solver)
    for row in (row for row in rows if faults(row)):
        print(f"{', '.join(faults(row))} failed on {Assay.drawn(row['seed'])}")
    return not any(map(faults, rows))
