"""Simulated experiments: how often the intervals of `phenomig fit` hold the truth"""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from studies.experiments import LANES, write_bins, write_tracks

KINDS = ("counts", "densities", "tracks")
COUNT = 100 * len(KINDS)
TWO_LANES = LANES | {
    "domain": {"x1": [0, 200], "x2": [0, 600]},
    "layout": {"type": "stripes", "order": ["laminin", "fibronectin"]},
    "time": {"end": 16, "save_every": 4},
}
SCRATCH = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 1500]},
    "substrates": {"plastic": {"speed": 40}},
    "sensing": {"radius": 20},
    "epsilon": 0.4,
    "growth": {"rate": 0.04},
    "initial": "abs(x1 - 750) > 250",
    "time": {"end": 24, "save_every": 6},
    "grid": {"spacing": 10},
}
Row = dict[str, Any]


def trial(seed: int) -> Row:
    """The truth is drawn anew each time, and the first guess is off by a factor of two."""
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng([180, seed])
    scenario, truth = (
        TWO_LANES,
        {
            "substrates.laminin.speed": rng.uniform(40, 60),
            "substrates.fibronectin.speed": rng.uniform(20, 30),
            "epsilon": rng.uniform(0.3, 1),
        },
    )
    if kind == "densities":
        scenario, truth = (
            SCRATCH,
            {
                "substrates.plastic.speed": rng.uniform(20, 60),
                "growth.rate": rng.uniform(0.02, 0.06),
            },
        )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path, real = Path(folder, "data.csv"), phenomig.load(scenario, truth)
        data = {"type": kind, "path": path}
        if kind == "tracks":
            write_tracks(real, path, 60, 1 / 3, 1.5, seed)
        elif kind == "counts":
            write_bins(real, path, 2000, 50, seed)
        else:
            write_bins(real, path, 1000, 50, seed, density=True, first=0)
            data["start"] = "data"
        guess = {key: value * 2.0 ** rng.choice([-1, 1]) for key, value in truth.items()}
        vary = {key: [value / 10, value * 10] for key, value in guess.items()}
        fit, began = {"vary": vary, "data": [data], "starts": 1, "seed": seed}, time.perf_counter()
        result = phenomig.fit(
            phenomig.load(scenario, guess | {"fit": fit}), output=Path(folder, "fit"), threads=1
        )
    found = {key: result.parameters[key] for key in truth}
    return {
        "kind": kind,
        "ratios": {
            key: [x and x / truth[key] for x in (each.lower, each.value, each.upper)]
            for key, each in found.items()
        },
        "describes": result.describes,
        "warnings": result.warnings,
        "seconds": time.perf_counter() - began,
    }


def report(rows: list[Row]) -> bool:
    passed = True
    for kind in KINDS:
        own = [row for row in rows if row["kind"] == kind]
        for key in own[0]["ratios"] if own else ():
            lower, value, upper = np.array([row["ratios"][key] for row in own], float).T
            held = np.mean(~(lower > 1) & ~(upper < 1))
            passed &= bool(0.88 <= held <= 0.99)
            print(
                f"{kind}, {key}: {held:.0%} hold the truth, and {np.isnan(upper - lower).sum()} "
                f"are open; the median is off by {np.median(value) - 1:+.1%}, and nine in ten are "
                f"within {np.quantile(np.abs(value - 1), 0.9):.1%}"
            )
        print(
            f"{kind}: {sum(not row['describes'] for row in own)} of {len(own)} were said not to "
            f"be described, and {sum(bool(row['warnings']) for row in own)} had any warning"
        )
    print(f"{sum(row['seconds'] for row in rows) / 60:.1f} minutes of one core in all")
    return passed
