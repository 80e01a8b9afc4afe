"""Micro, case B: time per simulated cell-hour, which is 1,000 turns. One thread, unless said"""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks import micro_peers
from benchmarks.timing import CONFIGS, best_of, environment, seconds, solve
from phenomig_cli.common.arrays import Floats
from phenomig_cli.running.job import Job
from phenomig_cli.running.monitor import Monitor

CELLS, HOURS = 10_240, 12
_LANES, _TILTED = "(x1 - 0.21) % 0.5 < 0.03", "(0.866*x1 - 0.5*x2) % 0.5 < 0.05"
_PICTURE = {"type": "file", "path": str(CONFIGS / "micropattern.png")}


def _laminin(field: Any) -> dict[str, Any]:
    return {
        "layout": {
            "type": "fields",
            "concentrations": {"laminin": field},
            "background": "fibronectin",
        }
    }


VARIANTS: dict[str, dict[str, Any]] = {
    "stripes as an expression": _laminin("abs(x1 - 3) > 1"),
    "that, and a wavy ECM": _laminin("abs(x1 - 3) > 1") | {"ecm": "6.2 + x2 + 0.1*sin(3*x1)"},
    "layout from a picture": _laminin(_PICTURE | {"threshold": 0.5}),
    "that, and the ECM from a picture": _laminin(_PICTURE | {"threshold": 0.5})
    | {"ecm": _PICTURE | {"range": [1, 2]}},
    "half von Mises kernel": {"kernel": "half_von_mises"},
    "beta speeds": {"speed_distribution": {"type": "beta", "max_speed": 3}},
    "ECM that is zero outside a disc": {"ecm": "hypot(x1 - 3, x2 + 2) < 1"},
    "ECM on lanes 3 µm wide alone": _laminin(_LANES) | {"ecm": f"({_LANES}) * (6.1 + x2)"},
    "ECM on tilted lanes alone": _laminin(_TILTED)
    | {"ecm": f"({_TILTED}) * (6.1 + x2)", "micro.cells": 4096},
    "ECM on dots 5 µm wide alone": {
        "ecm": "hypot(x1 % 0.6 - 0.3, x2 % 0.6 - 0.3) < 0.025",
        "micro.cells": 512,
        "time": {"end": 4},
    },
}


def ours(threads: int, changes: dict[str, Any]) -> float:
    setting = environment(changes={"micro.cells": CELLS, "time": {"end": HOURS}} | changes)
    scenario = setting.scenario
    return solve(setting, "micro", threads)[1] / scenario.micro.cells / scenario.time.end


def fixed_steps() -> float:
    cells, steps, dt = 32_768, 1500, 1e-5  # the paper's step, and a size that stays in cache
    work = partial(micro_peers.numpy_fixed_steps, micro_peers.start(cells), steps, 1e3 * dt, dt)
    return seconds(work) / cells / (steps * dt)


def check_peers(events: Callable[..., None]) -> None:
    """Each peer's cells must move as far as ours do from the same places, within the noise."""
    start, brief = micro_peers.start(4000), 0.1
    walks: dict[str, tuple[float, Callable[[Floats], None]]] = {
        "the scalar loop": (
            HOURS / 4,
            lambda x: events(x, HOURS / 4, 1e3, np.random.default_rng(0)),
        ),
        "NumPy": (
            brief,
            lambda x: micro_peers.numpy_fixed_steps(x, round(brief / 1e-5), 0.01, 1e-5),
        ),
    }
    for name, (hours, walk) in walks.items():
        micro = {"cells": start.shape[1], "tracks": start.shape[1]}
        setting = environment(changes={"micro": micro, "time": {"end": hours}})
        solution = Job.checked(setting.started_from(start.T.copy()), "micro", 1).solve(Monitor())
        walk(theirs := start.copy())
        moves = np.stack([np.diff(solution["track_position"], axis=0)[0].T, theirs - start])
        moments = np.concatenate([moves, moves**2], axis=1)
        gaps = np.diff(moments.mean(axis=2), axis=0)[0]
        worst = np.abs(gaps / np.sqrt(moments.var(axis=2).sum(axis=0) / start.shape[1])).max()
        print(f"{name}: its displacements are within {worst:.1f} standard errors of ours")
        if worst > 4:
            raise SystemExit(f"{name} does not simulate the same cells")


def main(beside: str | None) -> None:
    check_peers(events := numba.njit(fastmath=True)(micro_peers.scalar_events))
    rivals: dict[str, Callable[[], float]] = {
        "phenomig": partial(ours, 1, {}),
        "phenomig, two threads": partial(ours, 2, {}),
        "scalar Numba event loop": lambda: (
            seconds(partial(events, micro_peers.start(1000), HOURS, 1e3, np.random.default_rng(0)))
            / 1000
            / HOURS
        ),
        "NumPy fixed steps": fixed_steps,
    }
    if beside:
        rivals[beside] = lambda: 1e-6 * float(subprocess.check_output([sys.executable, beside]))
    rivals |= {name: partial(ours, 1, changes) for name, changes in VARIANTS.items()}
    costs = best_of(3, rivals)
    for name, cost in costs.items():
        ratio = cost / costs["phenomig"]
        print(f"{name}: {1e6 * cost:.1f} us, {ratio:.2f} times the first")
