"""Walls: the same scenario with and without them, on one thread and the same grid"""

from functools import partial
from typing import Any

from benchmarks.timing import best_of, environment, solve

_WELL = "hypot(x1 - 3, x2 + 2) > 2.9 or hypot(x1 % 1.5 - 0.75, x2 % 1.5 - 0.75) < 0.25"
_LONG = {"time": {"end": 144}, "refine.grid": 1, "micro.cells": 200_000}
_PAPER = {"time": {"end": 24}, "refine.grid": 1, "micro.cells": 4096, "walls": _WELL}
CASES: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    "case B in a well with pillars": ("stripes_caseB", _PAPER, ("micro", "macro")),
    "well_with_pillars": ("well_with_pillars", _LONG, ("micro", "macro", "meso")),
    "a plain well": (
        "well_with_pillars",
        _LONG | {"walls": "hypot(x1 - 300, x2 - 300) > 280", "ecm": 1},
        ("micro", "macro", "meso"),
    ),
    "a single pillar": (
        "well_with_pillars",
        _LONG | {"walls": "hypot(x1 - 300, x2 - 300) < 40"},
        ("micro", "macro", "meso"),
    ),
    "lanes": ("lanes", _LONG, ("micro", "macro", "meso")),
}


def _seconds(name: str, changes: dict[str, Any], solver: str, walled: bool) -> float:
    """The outline is found anew each time, as it is by a command."""
    if not walled:
        domain = environment(name).scenario.domain.model_dump(exclude_none=True)
        changes = changes | {"walls": None, "domain": domain}
    return solve(environment(name, changes), solver, 1)[1]


def main() -> None:
    for title, (name, changes, solvers) in CASES.items():
        for solver in solvers:
            work = partial(_seconds, name, changes, solver)
            times = best_of(2, {"without": partial(work, False), "with": partial(work, True)})
            ratio = times["with"] / times["without"]
            print(
                f"{title}, {solver}: {times['with']:.2f} s, {ratio:.2f} times that without",
                flush=True,
            )
