"""`solve` on a line of 100 cells: what a call costs beyond the solver's steps"""

from functools import partial

import phenomig_cli as phenomig
from benchmarks.timing import CONFIGS, best_of, seconds

ROUNDS = 30
# So brief that it takes one step, or one turn of one block of cells.
_BRIEF = {"grid.spacing": 0.12, "epsilon": 1e-3, "time": {"end": 1e-4}, "micro.cells": 256}


def main() -> None:
    base = phenomig.load(CONFIGS / "line_caseB.yaml", _BRIEF)
    scenarios = {"macro": base, "meso": phenomig.load(base, {"epsilon": 0.1}), "micro": base}
    calls = {name: partial(phenomig.solve, scenario, name) for name, scenario in scenarios.items()}
    times = best_of(ROUNDS, {name: partial(seconds, call) for name, call in calls.items()})
    for name, time in times.items():
        print(f"{name}: {1e3 * time:.1f} ms beyond its steps")
