"""How often `compare` finds a gap between runs of the same cells"""

import warnings
from typing import Any

import phenomig_cli as phenomig

COUNT = 50
_SEEDS_PER_TRIAL = 10
_LINE = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 400]},
    "substrates": {"fast": {"speed": 60, "phenotype": 0.6}, "slow": {"speed": 40}},
    "ecm": "1 + x1/100",
    "sensing": {"radius": [10, 50]},
    "epsilon": "5 min",
    "initial": {"type": "gaussian", "center": 150, "sigma": 30},
    "time": {"end": 4, "save_every": 0.5},
    "grid": {"spacing": 2},
}
_PLANE = {"domain.x2": [0, 100], "grid.spacing": 5, "initial.center": [150, 50], "time": {"end": 2}}
DESIGNS: dict[str, dict[str, Any]] = {
    "a line, 5,000 cells": {"micro.cells": 5000},
    "a line, 50 cells": {"micro.cells": 50},
    "a plane, 1,000 cells": _PLANE | {"micro.cells": 1000},
    "dividing, 50 founders": {"micro.cells": 50, "growth": {"rate": 0.6, "death": 0.1}},
    "dividing on a plane, 300 founders": _PLANE | {"micro.cells": 300, "growth": {"rate": 1}},
    "crowded, 2,000 founders": {"micro.cells": 2000, "growth": {"rate": 0.6, "capacity": 1}},
}
Row = dict[str, Any]


def trial(seed: int) -> Row:
    row = {}
    for name, changes in DESIGNS.items():
        scenario, first = phenomig.load(_LINE, changes), 2 * _SEEDS_PER_TRIAL * seed
        with warnings.catch_warnings(action="ignore"):
            exact = phenomig.solve(scenario, "meso", threads=1)
        runs = [
            phenomig.solve(phenomig.load(scenario, {"micro.seed": number}), "micro", threads=1)
            for number in range(first, first + 2 * _SEEDS_PER_TRIAL)
        ]
        pairs = {
            "meso": [(run, exact) for run in runs],
            "micro": zip(runs[::2], runs[1::2], strict=True),
        }
        for other, sides in pairs.items():
            row[f"{name}, against {other}"] = [
                any(phenomig.compare(*s).exceeds_noise) for s in sides
            ]
    return row


def report(rows: list[Row]) -> bool:
    alarms = {name: [alarm for row in rows for alarm in row[name]] for name in rows[0]}
    for name, found in alarms.items():
        print(f"{name}: {sum(found)} alarms in {len(found)}")
    return all(sum(found) <= 2 + len(found) / 250 for found in alarms.values())
