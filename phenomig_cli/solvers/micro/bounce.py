"""Runs that may meet a wall, traced in double precision and reflected at each facet.

They advance in rounds, each to its next facet or out of the bins that it knows to be free. One
cell's steps wait on each other, but those of a round do not, so the processor overlaps them.
"""

import math
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.jit.compiled import formula, loop, never_inline
from phenomig_cli.jit.elementary import chosen, f4, greater, i4, lesser
from phenomig_cli.jit.streams import LANES
from phenomig_cli.solvers.micro.block import (
    FLIGHT_COLUMNS,
    RUN,
    SWITCH_AFTER,
    Bounces,
    Cells,
    Scratch,
)
from phenomig_cli.solvers.micro.mirrors import FIRST, FREE, IN_A_WALL, LAST, SLACK, Mirrors

f8, u8 = np.float64, np.uint64
Vector = tuple[float, float, float]
_STAND_OFF = 10 * SLACK  # a cell turns round this far before a facet
_NUDGE = 1e-8  # of a bin: on its border, a cell is in the bin that it heads for
_MOST_ROUNDS = 10**8
# Columns of a flight's row. The first five are vectors.
_X, _V, _UPCOMING, _SWITCHED, _LAPS = 0, 3, 6, 9, 12
_LEFT, _TO_SWITCH, _STEP, _BIN, _HIT, _END = range(15, FLIGHT_COLUMNS)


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
def _vector(row: Array, first: int) -> Vector:
    return row[first], row[first + 1], row[first + 2]


@formula
def _put(row: Array, first: int, vector: Vector) -> None:
    row[first], row[first + 1], row[first + 2] = vector


@formula
def _meets(rims: Array, x: Vector, axes: int) -> bool:
    inside = True
    for side in range(axes):
        inside &= _along(rims[side], x, axes) <= rims[side, 3] + SLACK
    return inside


@formula
def _along(plane: Array, v: Vector, axes: int) -> float:
    return _dot(plane, v) if axes == 3 else plane[0] * v[0] + plane[1] * v[1]


@formula
def _look_ahead(mirrors: Mirrors, flight: Array, axes: int) -> bool:
    """Find the step to the edge of the free bins. Returns whether this bin has facets."""
    x, v = _vector(flight, _X), _vector(flight, _V)
    i, j = _index(mirrors, 0, x[0], v[0]), _index(mirrors, 1, x[1], v[1])
    k = _index(mirrors, 2, x[2], v[2]) if axes == 3 else 0
    number = u8((i * mirrors.shape[1] + j) * mirrors.shape[2] + k)
    free, step, end = greater(mirrors.bins[number, FREE], 0), flight[_LEFT], -1.0
    for axis in range(axes):
        index, last, rising = (i, j, k)[axis], mirrors.shape[axis], np.int64(v[axis] > 0)
        border = lesser(greater(index - free + rising * (2 * free + 1), 0), last)
        time = np.abs((border * mirrors.widths[axis] - x[axis]) / v[axis])
        end = chosen(time < step, f8((axis + 1) * (border == rising * last) - 1), end)
        step = lesser(time, step)
    flight[_STEP], flight[_BIN], flight[_HIT], flight[_END] = step, number, -1, end
    return mirrors.bins[number, FIRST] < mirrors.bins[number, LAST]  # type: ignore[no-any-return]


@formula
def _find_facet(mirrors: Mirrors, flight: Array, axes: int) -> bool:
    """Shorten the step to the first facet that it meets. Returns whether there is one."""
    x, v, number = _vector(flight, _X), _vector(flight, _V), u8(np.int64(flight[_BIN]))
    step, hit = flight[_STEP], -1.0
    for facet in range(mirrors.bins[number, FIRST], mirrors.bins[number, LAST]):
        plane = mirrors.planes[u8(facet)]
        closing, gap = _along(plane, v, axes), plane[3] - _along(plane, x, axes)
        slowness = 1 / closing
        time = greater((gap - _STAND_OFF) * slowness, 0.0)
        meets = _meets(mirrors.rims[u8(facet)], _ahead(x, v, gap * slowness), axes)
        time = chosen(meets & (closing > 0) & (gap >= -SLACK), time, math.inf)
        hit, step = chosen(time <= step, f8(facet), hit), lesser(time, step)
    flight[_STEP], flight[_HIT] = step, hit
    return hit >= 0


@formula
def _advance(mirrors: Mirrors, periodic: Array, flight: Array) -> bool:
    """Take the step, and turn or wrap at an end of the domain. Returns whether time is left."""
    x, v, step = _vector(flight, _X), _vector(flight, _V), flight[_STEP]
    flown = lesser(flight[_TO_SWITCH], step)
    _put(flight, _SWITCHED, _ahead(_vector(flight, _SWITCHED), v, flown))
    _put(flight, _X, _ahead(x, v, step))
    flight[_LEFT] -= step
    flight[_TO_SWITCH] -= flown
    if (flight[_END] >= 0) & (flight[_HIT] < 0):
        axis = int(flight[_END])
        if periodic[axis]:
            side = math.copysign(mirrors.shape[axis] * mirrors.widths[axis], flight[_V + axis])
            flight[_X + axis] -= side
            flight[_LAPS + axis] += math.copysign(1, side)
            flight[_SWITCHED + axis] -= side * (flight[_TO_SWITCH] > 0)
        else:
            flight[_V + axis] *= -1
            flight[_UPCOMING + axis] *= -1
    return flight[_LEFT] > 0  # type: ignore[no-any-return]


@formula
def _trace(mirrors: Mirrors, periodic: Array, room: Bounces, axes: int) -> None:
    flights, flying, near, count = room.flights, room.flying, room.near, room.queued[0]
    for _ in range(_MOST_ROUNDS):
        beside, hits, left = u8(0), u8(0), u8(0)
        for number in flying[:count]:
            near[beside] = number
            beside += u8(_look_ahead(mirrors, flights[number], axes))
        for number in near[:beside]:
            near[hits] = number
            hits += u8(_find_facet(mirrors, flights[number], axes))
        for number in flying[:count]:
            flying[left] = number
            left += u8(_advance(mirrors, periodic, flights[number]))
        for number in near[:hits]:
            flight = flights[number]
            plane = mirrors.planes[u8(np.int64(flight[_HIT]))]
            for first in (_V, _UPCOMING):
                _put(flight, first, _reflected(_vector(flight, first), plane))
        count = np.int64(left)
        if not count:
            return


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
        scale, count = (
            f4(mirrors.scales[axis] * mirrors.finer),
            i4(mirrors.shape[axis] * mirrors.finer + 2),
        )
        for i in range(LANES):
            half = f4(0.5) * run[i] * speed[i]
            index = i4(lesser(greater((here[i] + half) * scale + f4(1), f4(0)), f4(count - 1)))
            bins[i] = index + i4(chosen(axis > 0, bins[i], i4(0)) * count)
            reach[i] = half * half + chosen(axis > 0, reach[i], f4(0))
    queue, queued = scratch.bounces.queue, 0
    for i in range(LANES):
        reach[i] -= mirrors.clearance[np.uint32(bins[i])] ** 2
    for i in range(LANES):
        queue[u8(queued)] = i
        queued += reach[i] > 0
    return queued


@loop
def bounce(
    mirrors: Mirrors,
    periodic: Array,
    stepped: bool,
    cells: Cells,
    scratch: Scratch,
) -> None:
    """Take those cells to the end of their run at once, and note where each switches."""
    never_inline()
    room, run, delay = scratch.bounces, scratch.rows[RUN], scratch.rows[SWITCH_AFTER]
    room.queued[0] = _enqueue(mirrors, len(periodic), cells, scratch)
    for number in range(room.queued[0]):
        lane, flight = room.queue[number], room.flights[number]
        room.flying[number], flight[_LEFT] = number, run[lane]
        flight[_TO_SWITCH] = greater(f8(delay[lane]), 0.0)
        _put(flight, _X, place_of(cells, lane))
        _put(flight, _SWITCHED, _vector(flight, _X))
        _put(flight, _LAPS, (0.0, 0.0, 0.0))
        _put(flight, _V, _column(cells.velocity, lane))
        _put(flight, _UPCOMING, _column(cells.next_velocity, lane))
    if len(periodic) == 3:  # each is compiled with its own number of axes
        _trace(mirrors, periodic, room, 3)
    else:
        _trace(mirrors, periodic, room, 2)
    for axis in range(len(periodic)):
        for number in range(room.queued[0]):
            lane, flight = room.queue[number], room.flights[number, axis:]
            cells.position[axis, lane] = scratch.anchor[axis, lane] = flight[_X]
            cells.velocity[axis, lane] = flight[_UPCOMING if stepped else _V]
            cells.next_velocity[axis, lane] = flight[_UPCOMING]
            cells.laps[axis, lane] += flight[_LAPS]
            room.places[axis, lane] = flight[_SWITCHED]
            cells.offset[axis, lane] = run[lane] = 0


@loop
def is_open(mirrors: Mirrors, x: Vector) -> bool:
    """The first facet on the way to one of them is seen from the front."""
    number = 0
    for axis in range(3):
        number = number * mirrors.shape[axis] + _index(mirrors, axis, x[axis], 1.0)
    way = _ahead(_vector(mirrors.targets[number], 0), x, -1.0)
    nearest, found = math.inf, mirrors.bins[number, FREE] != IN_A_WALL
    for facet in range(mirrors.bins[number, FIRST], mirrors.bins[number, LAST]):
        plane = mirrors.planes[facet]
        closing = _dot(plane, way)
        share = (plane[3] - _dot(plane, x)) / closing
        if 0 <= share < nearest and _meets(mirrors.rims[facet], _ahead(x, way, share), 3):
            nearest, found = share, closing > 0
    bare = mirrors.bins[number, FIRST] == mirrors.bins[number, LAST]
    return bool(found and (bare or nearest < math.inf))
