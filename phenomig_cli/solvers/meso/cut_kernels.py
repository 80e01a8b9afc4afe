"""Flight among walls, with no limit on the step from slivers.

f is kept for the open cells alone, as its average over the whole grid cell. Think of each velocity
as a fluid that fills the open volume. A step moves volume and mass together:

1. The sweeps carry each face's *early* share: its aperture, but no more than the open fraction of
   the cell upstream. So no cell is asked for more than it holds.
2. The wall takes what has flown into it, and gives it to the mirror images.
3. Each face carries the rest of its aperture, now that the cell upstream has been refilled.

Mass always leaves at a cell's *level*: its mass over its present volume. The volumes add up to the
open fraction again, so a uniform state is steady, and nothing becomes negative.
"""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.jit.compiled import formula, kernel
from phenomig_cli.jit.elementary import chosen, greater, lesser
from phenomig_cli.solvers.meso.kernels import exchange, face_fluxes

BEFORE, LEFT, RIGHT, AFTER, TARGET = range(5)  # the columns of `CutSweep.rows`
FORWARD, BACKWARD = 0, 1


class Uneven(NamedTuple):
    """The cells whose volume is not always 1. The pool has a row for each one's level."""

    cell: Array
    fraction: Floats
    gains: Floats  # (cell, axis, way): early aperture in, less early aperture out
    speeds: Floats  # (axis, entry), in cells per unit time


class CutSweep(NamedTuple):
    """Every line's cells in order, each with its upper face, after an entry for its first face."""

    axis: int
    rows: Array  # (entry, column): rows of the pool; the target is −1 for a first face
    early: Floats  # (entry, way); negative where the face and its cells are whole
    uneven: Array  # the numbers of those among these cells


class Mirrors(NamedTuple):
    """For each uneven cell, pairs of directions and the wall area that joins them."""

    source: Array  # (cell, pair)
    target: Array
    area: Floats  # per cell volume, times the cosine of the angle to the wall
    normals: Floats  # (cell, axis)
    speeds: Floats  # the nodes
    directions: int


class Late(NamedTuple):
    """The rest of each aperture. A face is listed once for each way."""

    donor: Array  # among the uneven cells
    receiver: Array  # a row of f
    axis: Array
    share: Floats  # signed


@formula
def _level(pool: Floats, uneven: Uneven, number: int, axes: int, step: float, out: Floats) -> None:
    """After the sweeps along so many axes. `out` starts as the volume that the wall has added."""
    mass, fraction = pool[uneven.cell[number]], uneven.fraction[number]
    for axis in range(axes):
        speed = uneven.speeds[axis]
        forward, backward = (
            step * uneven.gains[number, axis, FORWARD],
            step * uneven.gains[number, axis, BACKWARD],
        )
        for i in range(len(out)):
            out[i] += speed[i] * chosen(speed[i] > 0, forward, -backward)
    for i in range(len(out)):
        out[i] = mass[i] / (fraction + out[i])


@kernel
def sweep(pool: Floats, uneven: Uneven, plan: CutSweep, step: float, fluxes: Floats) -> None:
    """The pool is f (cell, entry), and then the levels. `fluxes` has room for three faces."""
    first_level, speed, sideways = (
        len(pool) - len(uneven.cell),
        uneven.speeds[plan.axis],
        uneven.speeds[0],
    )
    for number in plan.uneven:
        level = pool[first_level + number]
        for i in range(len(level)):
            level[i] = 0.0
        _level(pool, uneven, number, plan.axis, step, level)
    rows, spent = plan.rows, step * plan.axis
    for entry in range(len(rows) + 1):
        if entry < len(rows):
            flux, left, right = fluxes[entry % 3], pool[rows[entry, LEFT]], pool[rows[entry, RIGHT]]
            face_fluxes(
                pool[rows[entry, BEFORE]], left, right, pool[rows[entry, AFTER]], speed, step, flux
            )
            forward, backward = plan.early[entry, FORWARD], plan.early[entry, BACKWARD]
            for i in range(len(flux) if forward >= 0 else 0):
                room = 1 - spent * np.abs(sideways[i])  # what the sweep before may have left
                held = lesser(greater(flux[i], -room * right[i]), room * left[i])
                flux[i] = held * chosen(speed[i] > 0, forward, backward)
        if entry >= 2 and rows[entry - 1, TARGET] >= 0:  # its old value is no longer needed
            exchange(
                pool[rows[entry - 1, TARGET]], fluxes[(entry - 2) % 3], fluxes[(entry - 1) % 3]
            )


@kernel
def finish(pool: Floats, uneven: Uneven, mirrors: Mirrors, late: Late, step: float) -> None:
    first_level, axes, nodes = len(pool) - len(uneven.cell), len(uneven.speeds), len(mirrors.speeds)
    for number in range(len(uneven.cell)):
        mass, level = pool[uneven.cell[number]], pool[first_level + number]
        for i in range(len(level)):
            level[i] = 0.0
        _level(pool, uneven, number, axes, step, level)
        for pair in range(mirrors.area.shape[1]):
            swept = step * mirrors.area[number, pair]
            if not swept:
                break
            source, target = (
                mirrors.source[number, pair] * nodes,
                mirrors.target[number, pair] * nodes,
            )
            for first in range(0, len(mass), mirrors.directions * nodes):
                for node in range(nodes):
                    leaving, arriving = (
                        np.uint64(first + source + node),
                        np.uint64(first + target + node),
                    )
                    moved = lesser(swept * mirrors.speeds[node] * level[leaving], mass[leaving])
                    mass[leaving] -= moved
                    mass[arriving] += moved
        along, across = uneven.speeds[0], uneven.speeds[axes - 1]
        x, y = (
            step * mirrors.normals[number, 0],
            step * mirrors.normals[number, axes - 1] * (axes - 1),
        )
        for i in range(len(level)):
            level[i] = -(along[i] * x + across[i] * y)
        _level(pool, uneven, number, axes, step, level)
    for face in range(len(late.donor)):
        number, speed, share = (
            late.donor[face],
            uneven.speeds[late.axis[face]],
            step * late.share[face],
        )
        donor, receiver = pool[uneven.cell[number]], pool[late.receiver[face]]
        level = pool[first_level + number]
        for i in range(len(level)):
            moved = lesser(greater(share * speed[i], 0.0) * level[i], donor[i])
            donor[i] -= moved
            receiver[i] += moved
