"""Cells that interact, in `micro`: its bias from few cells, and the false alarms of `compare`"""

import warnings
from functools import cache
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from phenomig_cli.analysis.accuracy import coupling_error
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.store.result import Result

COUNT = 6
_SEEDS_PER_TRIAL = 10
_CELLS = (400, 4000)
_BINS = 12  # along x1, in which the bias is taken
_SILENT_BIAS = 0.05  # the most that is allowed where under half of the runs warn
_LINE = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 600]},
    "substrates": {"plastic": {"speed": 60}},
    "sensing": {"radius": 20},
    "epsilon": 0.15,
    "initial": "2 * (x1 < 150)",
    "time": {"end": 8, "save_every": 2},
    "grid": {"spacing": 10},
}
_PLANE = {"domain.x2": [0, 300]}
_POROUS = {"rules.turning": "1 / (0.2 + density)"}
_REPELLED = {"rules.direction": "exp(-2 * ahead(density))"}
_FEEDING = {
    "cues.food": {"type": "evolving", "initial": 1, "diffusion": 300, "change": "-density * food"},
    "rules.direction": "exp(6 * ahead(food))",
}
DESIGNS: dict[str, dict[str, Any]] = {
    "crowds push outwards": _POROUS,
    "the same, on a plane": _POROUS | _PLANE,
    "cells avoid each other, on a plane": _REPELLED | _PLANE,
    "cells attract each other": {
        "rules.direction": "ahead(density)",
        "sensing.radius": 6,
        "initial": "1 + (x1 < 150)",
    },
    "a self-made gradient": _FEEDING,
    "a self-made gradient, on a plane": _FEEDING | _PLANE,
    "no room ahead, on a plane": _PLANE
    | {"rules.speed": "exp(-ahead(density) / 3)", "sensing.radius": 15},
    "a matrix that is laid down, on a plane": _PLANE
    | {
        "cues.matrix": {"type": "evolving", "change": "density * (1 - matrix)"},
        "rules.speed": "0.3 + matrix^2",
    },
    "division below a density, on a plane": _PLANE
    | {"growth.rate": 0.2, "rules.division": "density < 1.5"},
}
Row = dict[str, Any]


@cache
def _exact(name: str) -> Result:
    return phenomig.solve(
        phenomig.load(_LINE, DESIGNS[name] | {"refine.grid": [3, 1][: 1 + ("plane" in name)]}),
        "meso",
        threads=1,
    )


def _profile(run: Result) -> list[float]:
    density = run["density", -1]
    return list(coarsen(density.reshape(len(density), -1).mean(axis=1), (_BINS,)))


def _sampled(name: str, cells: int, seeds: range) -> Row:
    scenario, exact = phenomig.load(_LINE, DESIGNS[name] | {"micro.cells": cells}), _exact(name)
    runs = [
        phenomig.solve(phenomig.load(scenario, {"micro.seed": seed}), "micro", threads=1)
        for seed in seeds
    ]
    pairs = [*((run, exact) for run in runs), *zip(runs[::2], runs[1::2], strict=True)]
    return {
        "gaps": (
            np.subtract(list(map(_profile, runs)), _profile(exact)) / sum(_profile(exact))
        ).tolist(),
        "estimates": list(map(coupling_error, runs)),
        "warned": [any("noisy or blurred" in text for text in run.warnings) for run in runs],
        "alarms": [any(phenomig.compare(*pair).exceeds_noise) for pair in pairs],
    }


def trial(seed: int) -> Row:
    seeds = range(_SEEDS_PER_TRIAL * seed, _SEEDS_PER_TRIAL * (seed + 1))
    with warnings.catch_warnings(action="ignore"):
        return {
            f"{name}, {cells:,} cells": _sampled(name, cells, seeds)
            for name in DESIGNS
            for cells in _CELLS
        }


def report(rows: list[Row]) -> bool:
    passed = True
    for name in rows[0]:
        gaps, estimates, warned, alarms = (
            np.concatenate([row[name][key] for row in rows]) for key in rows[0][name]
        )
        # The square of each bin's mean gap, less what the scatter between seeds adds to it.
        squares = gaps.mean(axis=0) ** 2 - gaps.var(axis=0, ddof=1) / len(gaps)
        bias = np.sqrt(np.maximum(squares, 0)).sum()
        print(
            f"{name}: a bias of {bias:.1%}, estimated as {estimates.mean():.1%}; "
            f"{warned.mean():.0%} warned; {alarms.sum()} alarms in {len(alarms)}"
        )
        passed &= warned.mean() > 0.5 or (
            bias < _SILENT_BIAS and alarms.sum() <= 2 + len(alarms) / 250
        )
    return bool(passed)
