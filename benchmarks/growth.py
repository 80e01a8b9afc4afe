"""Growth: the same scenario with and without it, on one thread and the same grid"""

from functools import partial
from typing import Any

from benchmarks.timing import best_of, environment, solve

# Deaths balance births, so that both sides make about as many turns.
_BALANCED = {"rate": 0.04, "death": 0.04}
_EVEN = {"initial": 1, "population": 1400, "refine.grid": 1, "micro.cells": 200_000}
_PAPER = {"time": {"end": 24}, "refine.grid": 1, "micro.cells": 4096}
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any], tuple[str, ...]]] = {
    "case B": ("stripes_caseB", _PAPER, _BALANCED, ("micro", "macro")),
    "case B, capacity": (
        "stripes_caseB",
        _PAPER,
        {"rate": 0.04, "death": 0.036, "capacity": 20},
        ("micro", "macro"),
    ),
    "a sheet": ("scratch", _EVEN, _BALANCED, ("micro",)),
    "a sheet, capacity": (
        "scratch",
        _EVEN | {"grid.spacing": 10},
        {"rate": 0.04, "death": 0.02, "capacity": 2 * 1400 / (1900 * 1400)},
        ("micro", "macro", "meso"),
    ),
}


def _seconds(name: str, changes: dict[str, Any], solver: str) -> float:
    return solve(environment(name, changes), solver, 1)[1]


def main() -> None:
    for title, (name, changes, growth, solvers) in CASES.items():
        for solver in solvers:
            sides = {
                side: partial(_seconds, name, changes | {"growth": value}, solver)
                for side, value in (("without", None), ("with", growth))
            }
            times = best_of(2, sides)
            ratio = times["with"] / times["without"]
            print(f"{title}, {solver}: {times['with']:.2f} s, {ratio:.2f} times that without")
