"""Turns and switches of a cohort, whose f is (cell, phenotype, velocity).

Turns follow the trapezoidal rule, which between steps of free flight gives exactly the right drift
and diffusion, however a turn depends on the old heading. A share 1 − s of the cells turns in a
step, where s = (2 − μΔt)/(2 + μΔt). Those that have turned have half a step left on average,
so (1 − s)/2 of them turn again, and so on. That series solves the rule's linear system.

Around a stop the rule is taken in its two factors: an explicit half step before it, in which no
cell turns again, and an implicit one after it, in which 1 − s do. So stops change nothing.
"""

from typing import Any, NamedTuple

from phenomig_cli.common.arrays import Floats
from phenomig_cli.jit.compiled import inlined, kernel, loop, reduction
from phenomig_cli.jit.elementary import lesser

_LEFT_OVER = 1e-3  # of the turns: the series ends there, and those cells turn no more
_TURNING, _SETTLED, _ARRIVING, TURN_ROWS = range(4)  # rows of the workspace


class Relaxation(NamedTuple):
    """Each array starts with (cell, phenotype), and has length 1 along what it ignores."""

    survival: Floats  # (direction): the share that does not turn
    again: float  # the share of those that have turned that turns again, over 1 − survival
    headings: Floats  # (old direction, new direction)
    speeds: Floats  # (old direction, new direction, speed)
    switches: Floats  # (direction, new phenotype): in half the time. Empty with one phenotype


@inlined
def _along(values: Floats, axis: int, index: int) -> Any:
    """The index to read, which is 0 along an axis that the values ignore."""
    return lesser(index, values.shape[axis] - 1)


@kernel
def relax(
    f: Floats, relaxation: Relaxation, first: int, stop: int, work: Floats, before: Floats
) -> None:
    """Switches, turns and switches again, in a range of cells. `before` holds one cell's f."""
    survival, again, headings, speeds, switches = relaxation
    for cell in range(first, stop):
        for half in range(2):
            if len(switches):
                _switch(f[cell], switches[_along(switches, 0, cell)], speeds.shape[-1], before)
            for node in range(0 if half else f.shape[1]):
                _turn(
                    f[cell, node],
                    survival[_along(survival, 0, cell), _along(survival, 1, node)],
                    again,
                    headings[_along(headings, 0, cell), _along(headings, 1, node)],
                    speeds[_along(speeds, 0, cell), _along(speeds, 1, node)],
                    work,
                )


@loop
def _switch(f: Floats, chances: Floats, speeds: int, before: Floats) -> None:
    width = f.shape[1] if chances.shape[1] == 1 else speeds  # of the velocities that switch alike
    for node in range(len(f)):
        own, kept = f[node], before[node]
        for i in range(len(own)):
            kept[i], own[i] = own[i], 0.0
    for old in range(len(f)):
        for direction in range(chances.shape[1]):
            source = before[old, direction * width :]
            for new in range(len(f)):
                chance, target = chances[old, direction, new], f[new, direction * width :]
                for i in range(width if chance else 0):
                    target[i] += chance * source[i]


@loop
def _turn(
    f: Floats, survival: Floats, again: float, headings: Floats, speeds: Floats, work: Floats
) -> None:
    count, turning, settled = speeds.shape[-1], work[_TURNING], work[_SETTLED]
    total = 0.0
    for direction in range(len(turning)):
        amount, stays = 0.0, survival[direction]
        for i in range(direction * count, (direction + 1) * count):
            amount += f[i]
            f[i] *= stays
        turning[direction], settled[direction] = (1 - stays) * amount, 0.0
        total += turning[direction]
    if not total > 0:
        return
    if len(headings) == len(speeds) == 1:
        _settle_at_once(total, survival, again, headings[0], settled)
    else:
        _settle_in_rounds(f, total, survival, again, headings, speeds, work)
    for direction in range(len(turning) if len(speeds) == 1 else 0):
        chances = speeds[0, _along(speeds, 1, direction)]
        for speed in range(count):
            f[direction * count + speed] += settled[direction] * chances[speed]


@reduction
def _settle_at_once(
    total: float, survival: Floats, again: float, chances: Floats, settled: Floats
) -> None:
    """If the old heading does not matter, the series is geometric."""
    staying = 0.0
    for new in range(len(settled)):
        settled[new] = chances[new] * (1 - again * (1 - survival[new]))
        staying += settled[new]
    for new in range(len(settled)):
        settled[new] *= total / staying


@reduction
def _settle_in_rounds(
    f: Floats,
    total: float,
    survival: Floats,
    again: float,
    headings: Floats,
    speeds: Floats,
    work: Floats,
) -> None:
    turning, settled, arriving = work[_TURNING], work[_SETTLED], work[_ARRIVING]
    left, count = total, speeds.shape[-1]
    while left > 0:
        again *= left > _LEFT_OVER * total
        for new in range(len(arriving)):
            arriving[new] = 0.0
        for old in range(len(turning)):
            chances, amount = headings[_along(headings, 0, old)], turning[old]
            for new in range(len(arriving)):
                arriving[new] += amount * chances[new]
            for new in range(len(arriving) if len(speeds) > 1 else 0):
                stays = amount * chances[new] * (1 - again * (1 - survival[new]))
                for speed in range(count):
                    f[new * count + speed] += stays * speeds[old, _along(speeds, 1, new), speed]
        left = 0.0
        for new in range(len(arriving)):
            turning[new] = again * (1 - survival[new]) * arriving[new]
            settled[new] += arriving[new] - turning[new]
            left += turning[new]
