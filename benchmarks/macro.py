"""Macro, case B: errors and times as measured, on one thread and the best of three for all"""

from functools import partial

import numpy as np

from benchmarks.macro_peers import PEERS
from benchmarks.timing import environment, solve
from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import Closure
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.macro.coefficients import coefficients

TRIES = 3


def case_b(spacing: float) -> Environment:
    """On just this grid, as the peers are."""
    return environment(changes={"grid.spacing": spacing, "refine.grid": 1, "time": {"end": 48}})


def main() -> None:
    converged, _ = solve(case_b(0.0125), "macro", 2)

    def error(density: Floats) -> float:
        shape = tuple(np.minimum(density.shape, (120, 240)))
        reference = coarsen(converged, shape)
        return float(np.abs(coarsen(density, shape) - reference).sum() / reference.sum())

    def ours(setting: Environment) -> tuple[Floats, float]:
        return solve(setting, "macro", 1)  # with the time that the coefficients take

    rivals = {("phenomig", 0.05): partial(ours, case_b(0.05))}
    for name, (peer, spacings) in PEERS.items():
        for spacing, setting in zip(spacings, map(case_b, spacings), strict=True):
            fields = coefficients(Closure(setting, "published"), setting.grid, Team())
            rivals[name, spacing] = partial(peer, setting, fields)
    tries = [{key: rival() for key, rival in rivals.items()} for _ in range(TRIES)]
    errors = {key: error(density) for key, (density, _) in tries[0].items()}
    times = {key: min(each[key][1] for each in tries) for key in rivals}
    for (name, spacing), (density, _) in tries[0].items():
        print(
            f"{name}, spacing {spacing}: {errors[name, spacing]:.2%}",
            f"in {times[name, spacing]:.2f} s,",
            f"{times[name, spacing] / times['phenomig', 0.05]:.1f} times phenomig;",
            f"mass {density.mean() / converged.mean() - 1:+.0e}",
        )
    for name, (_, (coarse, fine)) in PEERS.items():
        if not errors[name, fine] < 0.8 * errors[name, coarse]:
            raise SystemExit(f"{name} does not approach the same answer")
