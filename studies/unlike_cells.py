"""Tracks of cells that differ, with and without a drug: do `fit`'s intervals hold the truth?"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from studies.experiments import UNLIKE, write_tracks

COUNT = 100
_SPEED = "substrates.dish.speed"
_TRACKS = 80  # in each condition
Row = dict[str, Any]


def trial(seed: int) -> Row:
    """The truth is drawn anew each time, and the first guess is off by a factor of 1.5."""
    rng = np.random.default_rng([28, seed])
    truth = {
        _SPEED: rng.uniform(25, 50),
        "epsilon": rng.uniform(0.4, 1),
        "traits.vigour.cv": rng.uniform(0.2, 0.6),
    }
    effect = rng.uniform(0.4, 0.9)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        data = []
        for number, (name, factor) in enumerate({"control": 1, "drug": effect}.items()):
            real, path = (
                phenomig.load(UNLIKE, truth | {_SPEED: factor * truth[_SPEED]}),
                Path(folder, f"{name}.csv"),
            )
            write_tracks(real, path, _TRACKS, 0.25, 1, 2 * seed + number)
            data.append({"type": "tracks", "path": path, "condition": name})
        guess = {key: value * 1.5 ** rng.choice([-1, 1]) for key, value in truth.items()}
        vary = {key: [value / 5, value * 5] for key, value in guess.items()}
        fit = {"vary": vary, "separate": [_SPEED], "data": data, "starts": 1, "seed": seed}
        result = phenomig.fit(
            phenomig.load(UNLIKE, guess | {"fit": fit}), output=Path(folder, "fit"), threads=1
        )
    pairs = {
        "speed": (result.parameters[f"{_SPEED}@control"], truth[_SPEED]),
        "ratio of speeds": (result.ratios[f"{_SPEED}@drug"], effect),
        **{key: (result.parameters[key], truth[key]) for key in ("epsilon", "traits.vigour.cv")},
    }
    return {
        "ratios": {
            name: [x and x / true for x in (each.lower, each.value, each.upper)]
            for name, (each, true) in pairs.items()
        },
        "describes": result.describes,
        "warnings": result.warnings,
    }


def report(rows: list[Row]) -> bool:
    passed = True
    for name in rows[0]["ratios"]:
        lower, value, upper = np.array([row["ratios"][name] for row in rows], float).T
        held, bias = np.mean(~(lower > 1) & ~(upper < 1)), np.median(value) - 1
        passed &= bool(0.88 <= held <= 0.99 and (name != "epsilon" or abs(bias) < 0.02))
        print(
            f"{name}: {held:.0%} hold the truth; the median is off by {bias:+.1%}, and nine in ten "
            f"are within {np.quantile(np.abs(value - 1), 0.9):.1%}"
        )
    misfits, warned = sum(not r["describes"] for r in rows), sum(bool(r["warnings"]) for r in rows)
    print(f"Of {len(rows)}, {misfits} were said not to be described, and {warned} had any warning")
    return passed and misfits <= 0.03 * len(rows)
