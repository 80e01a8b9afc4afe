"""Starts a block of cells from the initial density, in the local equilibrium f₀.

That takes a stationary phenotype, one turn, and the switches that have come since that turn.
"""

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.formulas import CLOSED_ABOVE
from phenomig_cli.fields.interpreter import evaluate
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import greater, lesser
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.streams import LANES, fill_uniforms, next_bits, next_uniform, rekey
from phenomig_cli.solvers.micro.block import (
    START_DRAW,
    START_TOTAL,
    SWITCH_AFTER,
    UNPLACED,
    Cells,
    Scratch,
)
from phenomig_cli.solvers.micro.bounce import is_open, place_of
from phenomig_cli.solvers.micro.flight import locate, set_clocks, switch
from phenomig_cli.solvers.micro.kernel_data import (
    FIXED_STEPS,
    INITIAL,
    WALLS,
    KernelData,
    Schedule,
)
from phenomig_cli.solvers.micro.turning import turn

_CANDIDATES = 32  # places in a lattice cell to choose among, where the initial density jumps
_MOST_CANDIDATES = 1024  # among walls, where a place that misses the start may lie beyond one
_ATTEMPTS = 20_000  # to find an open place, before the run fails
# A measured position that lies behind an outline is jittered. Lengths are in box lengths.
_JITTER = 1e-7  # times the attempt squared: it starts at the rounding of single precision
_MOST_JITTER = 0.01
_OFF_BORDER = 1e-13  # a position on the border of two grid squares then counts in the upper
_BEFORE_TURN, _FIRST_TURN, _SINCE_TURN = range(3)  # each has random streams of its own


@inlined
def start(data: KernelData, cells: Cells, scratch: Scratch) -> None:
    flight, seed = data.flight, data.schedule.seed
    for stage in (_BEFORE_TURN, _FIRST_TURN, _SINCE_TURN):
        rekey(cells.streams, seed, cells.first[0], 0, stage)
        if stage == _BEFORE_TURN:
            scratch.bounces.queued[0] = 0
            set_clocks(scratch, 0.0, 0.0, cells)
            place_in_the_open(data, cells, scratch)
            locate(cells, scratch)
        if stage == _FIRST_TURN:
            _first_turn(data, cells, scratch)
            continue
        events = flight.switching_rate + flight.turning_rate
        chance = flight.switching_rate / events if stage == _SINCE_TURN else 1.0
        for i in range(LANES):
            cells.left[i] = flight.sampler.switches_to_forget
        busy = LANES
        while busy:
            busy = _plan_switch(cells, scratch.rows, chance)
            switch(data.program, flight, cells, scratch)


@inlined
def place_in_the_open(data: KernelData, cells: Cells, scratch: Scratch) -> None:
    """Place every cell, and draw again for those that fell in a wall.

    `waiting` marks the cells that have a place. An outline cuts the corners of a wall, so a start
    that ends inside one could reach its far side. Such a start must be open by the field too.
    """
    walled, work = len(data.facets.bins) > 0, scratch.local
    by_field = walled and data.schedule.start_jumps
    for attempt in range(_ATTEMPTS):
        _place(data.schedule, data.flight.sides, cells)
        if len(data.schedule.start_points):
            _place_as_measured(data.schedule, data.flight.sides, cells, attempt)
        else:
            _scatter(data, cells, scratch)
        if by_field:
            for axis in range(len(data.flight.sides)):
                for i in range(LANES):
                    work.points[axis, i] = cells.position[axis, i] + cells.offset[axis, i]
            evaluate(data.program, WALLS, work, LANES)
        placed = 0
        for i in range(LANES):
            closed = by_field and work.result[i] > CLOSED_ABOVE
            cells.waiting[i] = not walled or (
                not closed and is_open(data.facets, place_of(cells, i))
            )
            placed += cells.waiting[i]
        if placed == LANES:
            return
    cells.cursor[UNPLACED] = 1


@on_demand
def _place_as_measured(schedule: Schedule, sides: Array, cells: Cells, attempt: int) -> None:
    """Put cells at the measured positions, with more jitter at each attempt."""
    points, shake = schedule.start_points, lesser(_JITTER * attempt**2, _MOST_JITTER)
    for i in range(LANES):
        number = cells.first[0] + i
        if number >= schedule.in_turn:
            number = np.int64(next_bits(cells.streams, i)) * len(points) >> 32
        for axis in range(0 if cells.waiting[i] else len(sides)):
            x = points[number % len(points), axis] + shake * (next_uniform(cells.streams, i) - 0.5)
            cells.position[axis, i] = lesser(
                greater(x, 0.0) + _OFF_BORDER, sides[axis] - _OFF_BORDER
            )


@loop
def _place(schedule: Schedule, sides: Array, cells: Cells) -> None:
    """Draw a uniform phenotype, and the corner of a lattice cell by the initial density."""
    cumulative, streams = schedule.start_cumulative, cells.streams
    for i in range(LANES):
        cells.phenotype[i] = next_uniform(streams, i)
        target = (next_bits(streams, i) + next_uniform(streams, i)) * (cumulative[-1] / 2.0**32)
        low, high = 0, len(cumulative) - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if target <= cumulative[middle] else (middle + 1, high)
        for axis in range(-1 if cells.waiting[i] else len(sides) - 1, -1, -1):
            count = schedule.start_shape[axis]
            cells.position[axis, i] = low % count * (sides[axis] / count)
            low //= count


@inlined
def _scatter(data: KernelData, cells: Cells, scratch: Scratch) -> None:
    """Place each cell within its lattice cell: by reservoir sampling, if the density jumps."""
    work, total, chance = scratch.local, scratch.rows[START_TOTAL], scratch.rows[START_DRAW]
    sides, shape, candidate = data.flight.sides, data.schedule.start_shape, scratch.direction
    most = _MOST_CANDIDATES if len(data.facets.bins) else _CANDIDATES
    for number in range(most if data.schedule.start_jumps else 1):
        for axis in range(len(sides)):
            fill_uniforms(cells.streams, candidate[axis])
            for i in range(LANES):
                candidate[axis, i] *= sides[axis] / shape[axis]
                work.points[axis, i] = cells.position[axis, i] + candidate[axis, i]
        evaluate(data.program, INITIAL, work, LANES)
        fill_uniforms(cells.streams, chance)
        missing = 0
        for i in range(LANES):
            total[i] = work.result[i] + (total[i] if number else 0)
            missing += not cells.waiting[i] and total[i] <= 0
            if not cells.waiting[i] and (number == 0 or chance[i] * total[i] < work.result[i]):
                for axis in range(len(sides)):
                    cells.offset[axis, i] = candidate[axis, i]
        if number + 1 >= _CANDIDATES and not missing:
            break


@inlined
def _first_turn(data: KernelData, cells: Cells, scratch: Scratch) -> None:
    """One pass is enough: a new cell has no tokens, so a rejection is retried at once."""
    for i in range(LANES):
        cells.waiting[i] = 1
    turn(data, cells, scratch, cells.velocity)
    for axis in range(3 if data.flight.method == FIXED_STEPS else 0):
        for i in range(LANES):
            cells.next_velocity[axis, i] = cells.velocity[axis, i]


@loop
def _plan_switch(cells: Cells, rows: Array, chance: float) -> int:
    """Switch on the spot with this chance, or stop for good. Returns how many cells go on."""
    busy = 0
    for i in range(LANES):
        switches = (next_uniform(cells.streams, i) < chance) & (cells.left[i] > 0)
        cells.left[i] = cells.left[i] - 1 if switches else 0
        rows[SWITCH_AFTER, i] = 0 if switches else -1
        busy += cells.left[i] > 0
    return busy
