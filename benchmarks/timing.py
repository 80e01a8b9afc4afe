"""Measuring on a noisy machine: rivals take turns, and each keeps its best time."""

import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import phenomig_cli as phenomig
from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.job import Job
from phenomig_cli.running.monitor import Monitor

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


def solve(setting: Environment, solver: str, threads: int) -> tuple[Floats, float]:
    """The final density, and the solver's time with its set-up."""
    start = time.perf_counter()
    solution = Job.checked(setting, solver, threads).solve(Monitor())
    return solution["density", -1], time.perf_counter() - start


def command(words: Sequence[object], tree: Path = CONFIGS.parent) -> None:
    """As a process of its own, with the package that lies in this folder."""
    words = [sys.executable, "-m", "phenomig_cli", *words, "-q", "--force"]
    subprocess.run(list(map(str, words)), cwd=tree, check=True)
