"""Steps beyond the limit that diffusion sets: second-order Runge–Kutta–Legendre.

With s stages, a leap τ multiplies the density by a + b P_s(1 + w τ L), where L is the right-hand
side and P_s is Legendre's polynomial (Meyer, Balsara and Aslam, 2014,
doi:10.1016/j.jcp.2013.08.021). It is stable for a τ that grows as s². Legendre's recurrence makes
each stage an Euler step and a mix, so the stencil takes them as it takes any other.

Drift limits the leap in a way that is not known beforehand. So each leap's error is measured, and
a leap that errs too much is taken again in halves. Where short leaps gain nothing, `ssp` steps in.
"""

import math
from functools import cache, lru_cache

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.jit.compiled import kernel, reduction
from phenomig_cli.jit.elementary import greater
from phenomig_cli.solvers.ghosts import LAYERS
from phenomig_cli.solvers.macro.stencil import Stages
from phenomig_cli.solvers.macro.stepper import Stepper

_SHORTEST = 3  # a leap, in steps of `ssp`; a shorter one gains nothing
_MOST_STAGES = 100  # in one leap, which keeps a call of the kernel short
_RADIUS = 2.2  # of the spectrum, over the fastest outflow: 2 for diffusion alone
_ERROR = 3e-5  # the relative L1 error allowed in one leap, far below that of the grid
_CELLS_ACROSS = 200  # times the dimension: on a finer grid, the error allowed falls as its cube
_UNDERSHOOT = 100  # negative mass counts as so many times its size
# The usual control of step size, for a local error of third order.
_SAFETY = 0.85  # times the leap that would just meet the error
_MOST_GROWTH = 2.0  # from one leap to the next
_BACK_OFF = 1.3  # each failure makes the next wait in `ssp` so many times longer
_FIRST, _END, _NEXT = 1, 2, 3  # buffers: an Euler step from the start, the end, and one from it


def first_plan() -> Floats:
    """In steps of `ssp`: the next leap, the wait before it, and the wait after a failure."""
    return np.array([_SHORTEST, 0, 2 * _SHORTEST], float)


class Leaps:
    """Advances a `Stepper` by whole numbers of its steps."""

    def __init__(self, stepper: Stepper, fineness: int, usual_steps: int, plan: Floats) -> None:
        self.stepper, self.usual_steps = stepper, usual_steps
        # A leap then shrinks with the grid cells, which keeps the whole second order.
        size = max(stepper.grid.shape) / (_CELLS_ACROSS * stepper.grid.ndim)
        self.allowed = _ERROR / (fineness * max(1, size)) ** 3
        self.lines = _line_starts(stepper.shape)
        self.plan = plan

    @property
    def steps_wanted(self) -> int:
        leap, wait, _ = self.plan
        return int(min(wait, self.usual_steps) or leap)

    def march(self, step: float, count: int) -> None:
        leap, wait, patience = self.plan
        if wait or count < _SHORTEST:
            self.stepper.march(step, count)
            self.plan[1] = max(0, wait - count)
            return
        excess = self._leap(step, count)
        wanted = count * min(_MOST_GROWTH, _SAFETY * (excess + 1e-9) ** (-1 / 3))
        if excess <= 1 and count < int(leap):  # it was cut short by a save
            wanted = max(wanted, leap)
        longest = _MOST_STAGES**2 / (2 * _RADIUS * self.stepper.fastest * step + 1e-9)
        if wanted < _SHORTEST:
            self.plan[:] = _SHORTEST, patience, math.ceil(_BACK_OFF * patience)
        else:
            self.plan[0] = min(wanted, longest)

    def _leap(self, step: float, count: int) -> float:
        """Leap, in halves if need be. Returns the first try's error over the error allowed."""
        stepper, span = self.stepper, step * count
        if count < _SHORTEST:
            stepper.march(step, count)
            return 0.0
        stages = max(2, math.ceil((math.sqrt(9 + 8 * _RADIUS * stepper.fastest * span) - 1) / 2))
        stepper.march(span, 1, _legendre(stages))
        mass, deficit, defect = _assess(
            stepper.buffers, self.lines, stepper.grid.shape[-1], _euler_share(stages)
        )
        mass = mass or 1.0
        error = (defect + _UNDERSHOOT * deficit) / mass
        excess = (error if math.isfinite(error) else 1.0) / self.allowed
        if excess > 1:
            self._leap(step, count // 2)
            self._leap(step, count - count // 2)
        else:
            start = np.maximum(stepper.buffers[_END], 0, out=stepper.buffers[0])
            if deficit:
                start *= mass / (mass + deficit)
        return excess


@lru_cache(maxsize=1)
def _line_starts(shape: tuple[int, ...]) -> Array:
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return numbers[(slice(LAYERS, -LAYERS),) * len(shape)][..., 0].flatten()


@kernel
def _assess(buffers: Floats, lines: Array, length: int, share: float) -> tuple[float, float, float]:
    """The mass, the end's negative mass, and the defect. Lines of grid cells start at `lines`."""
    mass = deficit = defect = 0.0
    for at in lines:
        sums = _assess_line(buffers, at, length, share)
        mass, deficit, defect = mass + sums[0], deficit + sums[1], defect + sums[2]
    return mass, deficit, defect


@reduction
def _assess_line(buffers: Floats, at: int, length: int, share: float) -> tuple[float, float, float]:
    """The defect is that in the trapezoidal rule (Sommeijer, Shampine and Verwer, 1998)."""
    start, first = buffers[0, at:], buffers[_FIRST, at:]
    end, after = buffers[_END, at:], buffers[_NEXT, at:]
    mass, deficit, defect, weight = 0.0, 0.0, 0.0, 0.5 / share
    for i in range(length):
        mass += start[i]
        deficit += greater(-end[i], 0.0)
        defect += abs(start[i] - end[i] + weight * ((first[i] - start[i]) + (after[i] - end[i])))
    return mass, deficit, 0.8 * defect


def _euler_share(stages: int) -> float:
    """w, the length of each stage's Euler step as a share of the leap."""
    return 4 / (stages**2 + stages - 2)


@cache
def _legendre(stages: int) -> Stages:
    """Buffer 0 keeps the start, and `_FIRST` keeps P₁. The other three take turns."""
    homes = [0, _FIRST, *(_END + (j - stages + 1) % 3 for j in range(2, stages + 1))]
    share, weight = _euler_share(stages), (stages**2 + stages - 2) / (2 * stages * (stages + 1))
    rows = [
        (homes[j - 1], homes[j], homes[max(j - 2, 0)], share, 2 - 1 / j)
        for j in range(1, stages + 1)
    ]
    rows += [(homes[-1], _END, 0, 0.0, weight), (_END, _NEXT, 0, share, 1.0)]
    source, target, base, length, weights = map(np.array, zip(*rows, strict=True))
    return Stages(
        source=source, target=target, base=base, length=length, weight=weights, centring=0.0
    )
