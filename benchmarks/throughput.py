"""The grid solvers: updates per second, against loops that only stream the same arrays"""

from functools import partial

import numba
import numpy as np

from benchmarks.timing import best_of, environment, seconds
from phenomig_cli.common.arrays import Floats
from phenomig_cli.jit.threads import Team
from phenomig_cli.solvers.macro.solver import DriftDiffusion
from phenomig_cli.solvers.meso.solver import Kinetic

SIZES = ((0.05, 400), (0.0125, 30))  # spacing, and steps
KINETIC: tuple[tuple[str, dict[str, float]], ...] = (
    ("scratch", {}),
    ("well_with_pillars", {}),
    ("smooth_gradient", {}),
    ("stripes_caseB", {"epsilon": 0.1, "grid.spacing": 0.025}),
)


def stream(rows: tuple[Floats, ...], out: Floats, repeats: int) -> None:
    a, b, c, d, e, f, g, h, density = rows
    for _ in range(repeats):
        for i in range(len(out)):
            out[i] = density[i] * (a[i] + b[i] + c[i] + d[i] + e[i] + f[i] + g[i] + h[i])


def stream_in_place(f: Floats, turning: Floats, repeats: int) -> None:
    for _ in range(repeats):
        for i in range(len(f)):
            f[i] = 0.5 * (f[i] + turning[i])


def _meso() -> None:
    streaming = numba.njit(stream_in_place)
    for name, changes in KINETIC:
        solver = Kinetic(environment(name, changes), Team())
        solver.passed, steps = 1, 1 + 20_000_000 // solver.f.size
        work = {
            "streaming loop": partial(streaming, solver.f.flatten(), solver.turning.ravel(), steps),
            "meso": partial(solver.march, solver.max_step, steps),
        }
        times = best_of(7, {side: partial(seconds, each) for side, each in work.items()})
        rates = (f"{side} {steps * solver.f.size / t / 1e6:.0f} M/s" for side, t in times.items())
        print(f"{name}, {solver.f.shape}: {', '.join(rates)}")


def main() -> None:
    _meso()
    streaming = numba.njit(stream)
    for spacing, steps in SIZES:
        setting = environment(changes={"grid.spacing": spacing})
        one, two = (DriftDiffusion(setting, Team(threads)).stepper for threads in (1, 2))
        stencil, updates = one.stencil, 4 * steps * setting.grid.size
        rows = (
            *stencil.forward,
            *stencil.backward,
            *stencil.lean,
            *stencil.cross[:, 0],
            one.buffers[0],
        )
        work = {
            "streaming loop": partial(streaming, rows, np.empty_like(rows[0]), 4 * steps),
            "one thread": partial(one.march, one.max_step, steps),
            "two threads": partial(two.march, two.max_step, steps),
        }
        times = best_of(7, {name: partial(seconds, each) for name, each in work.items()})
        rates = ", ".join(f"{name} {updates / time / 1e6:.0f} M/s" for name, time in times.items())
        gain = times["one thread"] / times["two threads"]
        print(f"{setting.grid.shape}: {rates}; two threads give {gain:.2f}")
