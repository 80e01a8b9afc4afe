"""Macro, case B: solver time to reach 1% error"""

import math

import numpy as np

from benchmarks.macro_peers import PEERS
from benchmarks.timing import environment, solve
from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import Closure
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.macro.coefficients import coefficients

TARGET = 0.01


def case_b(spacing: float) -> Environment:
    """On just this grid, as the peers are."""
    return environment(changes={"grid.spacing": spacing, "refine.grid": 1, "time": {"end": 48}})


def main() -> None:
    converged, _ = solve(case_b(0.0125), "macro", 2)

    def error(density: Floats) -> float:
        shape = tuple(np.minimum(density.shape, (120, 240)))
        reference = coarsen(converged, shape)
        return float(np.abs(coarsen(density, shape) - reference).sum() / reference.sum())

    # One thread, like the peers, and with the time that the coefficients take.
    runs = [solve(case_b(0.05), "macro", 1) for _ in range(3)]
    ours = min(seconds for _, seconds in runs)
    if error(runs[0][0]) > TARGET:
        raise SystemExit("phenomig misses the target on the paper's grid")
    print(f"phenomig: {error(runs[0][0]):.2%} in {ours:.2f} s at spacing 0.05")
    for name, (peer, spacings) in PEERS.items():
        errors, times = [], []
        for setting in map(case_b, spacings):
            density, seconds = peer(
                setting, coefficients(Closure(setting, "published"), setting.grid, Team())
            )
            errors.append(error(density))
            times.append(seconds)
            print(f"{name}: {errors[-1]:.1%} in {seconds:.2f} s on {setting.grid.shape}")
        # In the peer's favour: at least first order, and no more than 8 times the work a halving.
        halvings = math.log2(errors[-1] / TARGET) / max(1, math.log2(errors[0] / errors[1]))
        needed = times[-1] * min(8, times[1] / times[0]) ** halvings
        print(f"{name}: extrapolated to 1%, {needed:.0f} s, or {needed / ours:.0f} times phenomig")
