"""Runs that may meet a wall, traced one by one in double precision and reflected at each facet."""

import math
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.jit.compiled import formula, loop, never_inline
from phenomig_cli.jit.elementary import chosen, f4, greater, i4, lesser
from phenomig_cli.jit.streams import LANES
from phenomig_cli.solvers.micro.block import RUN, SWITCH_AFTER, Cells, Scratch
from phenomig_cli.solvers.micro.mirrors import FIRST, FREE, IN_A_WALL, LAST, SLACK, Mirrors

f8, u8 = np.float64, np.uint64
Vector = tuple[float, float, float]
_STAND_OFF = 10 * SLACK  # a cell turns round this far before a facet
_NUDGE = 1e-8  # of a bin: on its border, a cell is in the bin that it heads for
_MOST_STEPS = 10**8


@formula
def _dot(plane: Array, v: Vector) -> float:
    return plane[0] * v[0] + plane[1] * v[1] + plane[2] * v[2]  # type: ignore[no-any-return]


@formula
def _ahead(x: Vector, v: Vector, time: float) -> Vector:
    return x[0] + time * v[0], x[1] + time * v[1], x[2] + time * v[2]


@formula
def _reflected(v: Vector, normal: Any) -> Vector:
    return _ahead(v, (normal[0], normal[1], normal[2]), -2 * _dot(normal, v))


@formula
def _index(mirrors: Mirrors, axis: int, x: float, v: float) -> int:
    index = int(x * mirrors.scales[axis] + math.copysign(_NUDGE, v))
    return lesser(greater(index, 0), mirrors.shape[axis] - 1)  # type: ignore[no-any-return]


@formula
def _bin(mirrors: Mirrors, x: Vector, v: Vector) -> Any:
    i, j, k = (
        _index(mirrors, 0, x[0], v[0]),
        _index(mirrors, 1, x[1], v[1]),
        _index(mirrors, 2, x[2], v[2]),
    )
    return u8((i * mirrors.shape[1] + j) * mirrors.shape[2] + k), (i, j, k)


@formula
def _leaving(mirrors: Mirrors, axis: int, index: int, free: int, x: float, v: float) -> Any:
    """When a cell leaves the free bins along an axis, and whether the domain ends there."""
    last = mirrors.shape[axis]
    border = chosen(v > 0, lesser(index + free + 1, last), greater(index - free, 0))
    time = chosen(v != 0, (border * mirrors.widths[axis] - x) / v, math.inf)
    return time, (border == 0) | (border == last)


@formula
def _meets(rims: Array, x: Vector) -> bool:
    inside = True
    for side in range(3):
        inside &= _dot(rims[side], x) <= rims[side, 3] + SLACK
    return inside


@formula
def _trace(
    mirrors: Mirrors, periodic: Array, x: Vector, v: Vector, other: Vector, time: float
) -> Any:
    """The place and velocity after this time. The other velocity is mirrored along with it."""
    for _ in range(_MOST_STEPS):
        number, (i, j, k) = _bin(mirrors, x, v)
        free = greater(mirrors.bins[number, FREE], 0)
        exits = (
            _leaving(mirrors, 0, i, free, x[0], v[0]),
            _leaving(mirrors, 1, j, free, x[1], v[1]),
            _leaving(mirrors, 2, k, free, x[2], v[2]),
        )
        leaving = lesser(lesser(exits[0][0], exits[1][0]), exits[2][0])
        step, hit = lesser(greater(leaving, 0.0), time), -1
        for facet in range(mirrors.bins[number, FIRST], mirrors.bins[number, LAST]):
            plane = mirrors.planes[u8(facet)]
            closing, gap = _dot(plane, v), plane[3] - _dot(plane, x)
            reaches = (closing > 0) & (gap >= -SLACK) & (gap - _STAND_OFF <= step * closing)
            if reaches and _meets(mirrors.rims[u8(facet)], _ahead(x, v, gap / closing)):
                step, hit = greater((gap - _STAND_OFF) / closing, 0.0), facet
        x, time = _ahead(x, v, step), time - step
        if hit >= 0:
            v, other = (
                _reflected(v, mirrors.planes[u8(hit)]),
                _reflected(other, mirrors.planes[u8(hit)]),
            )
        elif not time > 0:
            break
        else:
            for axis in range(3):
                if exits[axis][1] and exits[axis][0] == leaving:
                    normal = (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2))
                    if periodic[axis]:
                        side = mirrors.shape[axis] * mirrors.widths[axis]
                        x = _ahead(x, normal, -math.copysign(side, v[axis]))
                    else:
                        v, other = _reflected(v, normal), _reflected(other, normal)
    return x, v, other


@formula
def _column(rows: Array, lane: Any) -> Vector:
    return f8(rows[0, lane]), f8(rows[1, lane]), f8(rows[2, lane])


@formula
def place_of(cells: Cells, lane: Any) -> Vector:
    return _ahead(_column(cells.position, lane), _column(cells.offset, lane), 1.0)


@formula
def _enqueue(mirrors: Mirrors, dimensions: int, cells: Cells, scratch: Scratch) -> int:
    """The cells that have a wall within half their run of its middle."""
    run, bins, reach = scratch.rows[RUN], scratch.bounces.bins, scratch.bounces.reach
    for axis in range(dimensions):
        here, speed = scratch.local.points[axis], cells.velocity[axis]
        scale, count = f4(mirrors.scales[axis]), i4(mirrors.shape[axis] + 2)
        for i in range(LANES):
            half = f4(0.5) * run[i] * speed[i]
            index = i4(lesser(greater((here[i] + half) * scale + f4(1), f4(0)), f4(count - 1)))
            bins[i] = index + i4(chosen(axis > 0, bins[i], i4(0)) * count)
            reach[i] = half * half + chosen(axis > 0, reach[i], f4(0))
    queue, queued = scratch.bounces.queue, 0
    for i in range(LANES):
        clearance = mirrors.clearance[np.uint32(bins[i])]
        queue[u8(queued)] = i
        queued += reach[i] > clearance * clearance
    return queued


@loop
def bounce(
    mirrors: Mirrors,
    periodic: Array,
    stepped: bool,
    switching: bool,
    cells: Cells,
    scratch: Scratch,
) -> None:
    """Take those cells to the end of their run at once, and note where each switches."""
    never_inline()
    room, run, delay = scratch.bounces, scratch.rows[RUN], scratch.rows[SWITCH_AFTER]
    room.queued[0] = _enqueue(mirrors, len(periodic), cells, scratch)
    for lane in room.queue[: room.queued[0]]:
        x, v = place_of(cells, lane), _column(cells.velocity, lane)
        upcoming = _column(cells.next_velocity, lane)
        first = lesser(greater(f8(delay[lane]), 0.0), f8(run[lane])) * switching
        for leg in range(0 if first else 1, 2):
            for axis in range(3):
                room.places[axis, lane] = x[axis]
            x, v, upcoming = _trace(
                mirrors, periodic, x, v, upcoming, run[lane] - first if leg else first
            )
        for axis in range(3):
            cells.position[axis, lane], cells.offset[axis, lane] = x[axis], 0
            scratch.anchor[axis, lane] = x[axis]
            cells.velocity[axis, lane] = upcoming[axis] if stepped else v[axis]
            cells.next_velocity[axis, lane] = upcoming[axis]
        run[lane] = 0


@loop
def is_open(mirrors: Mirrors, x: Vector) -> bool:
    """The first facet on the way to one of them is seen from the front."""
    number = _bin(mirrors, x, (1.0, 1.0, 1.0))[0]
    target = mirrors.targets[number]
    way = _ahead((target[0], target[1], target[2]), x, -1.0)
    nearest, found = math.inf, mirrors.bins[number, FREE] != IN_A_WALL
    for facet in range(mirrors.bins[number, FIRST], mirrors.bins[number, LAST]):
        plane = mirrors.planes[facet]
        closing = _dot(plane, way)
        share = (plane[3] - _dot(plane, x)) / closing
        if 0 <= share < nearest and _meets(mirrors.rims[facet], _ahead(x, way, share)):
            nearest, found = share, closing > 0
    bare = mirrors.bins[number, FIRST] == mirrors.bins[number, LAST]
    return bool(found and (bare or nearest < math.inf))
