"""Measuring on a noisy machine: rivals take turns, and each keeps its best time."""

import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import phenomig_cli as phenomig
from phenomig_cli.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers import SolverName, build
from phenomig_cli.threads import Team

CONFIGS = Path(__file__).parent.parent / "configs"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(rounds: int, rivals: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Each rival returns its own figure. One more round comes first, to compile and warm up."""
    results = [{name: rival() for name, rival in rivals.items()} for _ in range(rounds + 1)]
    return {name: min(result[name] for result in results[1:]) for name in rivals}


def environment(
    name: str = "stripes_caseB", changes: Mapping[str, Any] | None = None
) -> Environment:
    return Environment.of(phenomig.load(CONFIGS / f"{name}.yaml", changes))


def solve(setting: Environment, solver: SolverName, threads: int) -> tuple[Floats, float]:
    """The final density, and the solver's time with its set-up."""
    start = time.perf_counter()
    with Team(threads) as team:
        for snapshot in build(solver, setting, team).advance(math.inf):
            density = snapshot["density"].values
    return density.copy(), time.perf_counter() - start
