"""Takes one block of cells from its start to the end time, a bounded number of passes a call."""

import numpy as np

from phenomig_cli.arrays import Array
from phenomig_cli.compiled import formula, kernel, loop, pasted
from phenomig_cli.model.elementary import f4, greater
from phenomig_cli.model.formulas import TIME
from phenomig_cli.model.interpreter import evaluate
from phenomig_cli.model.program import Program
from phenomig_cli.model.streams import LANES, next_bits, next_uniform, rekey
from phenomig_cli.solvers.micro.block import (
    EVENTS_PER_PIECE,
    FIRST_SHARE,
    FIXED_STEPS,
    FLYING,
    INTERVAL,
    PIECE,
    RECORDS,
    Cells,
    Records,
    Rules,
    Schedule,
    Scratch,
)
from phenomig_cli.solvers.micro.flight import RUN, SWITCH_AFTER, move, plan, settle, switch
from phenomig_cli.solvers.micro.turning import turn

# Interval 0 takes no time. Its pieces bring the cells to the local equilibrium f₀: a stationary
# phenotype, a turn, and the switches since that turn.
_SETTLE, _FIRST_TURN, _SINCE_TURN = range(3)


@kernel
def walk(rules: Rules, cells: Cells, scratch: Scratch, records: Records, passes: int) -> int:
    """Returns how many save times were passed and recorded."""
    program, flight, schedule, cursor = rules.program, rules.flight, rules.schedule, cells.cursor
    fixed, recorded = flight.method == FIXED_STEPS, 0
    while passes > 0 and recorded < RECORDS and cursor[INTERVAL] < len(schedule.times):
        interval, piece = cursor[INTERVAL], cursor[PIECE]
        total, before = schedule.steps[interval], schedule.times[max(interval - 1, 0)]
        step = (schedule.times[interval] - before) / total
        steps = min(EVENTS_PER_PIECE, total - piece * EVENTS_PER_PIECE)
        end = before + step * (piece * EVENTS_PER_PIECE + steps)
        if not cursor[FLYING]:
            rekey(cells.streams, schedule.seed, cells.first[0], interval, piece)
            if interval == 0:
                _begin_start(
                    schedule, flight.sides, cells, piece, flight.sampler.switches_to_forget
                )
            else:
                _fill(cells.left, steps if fixed else steps * step)
            cursor[FLYING] = 1
        _locate(cells, scratch)

        while passes > 0 and cursor[FLYING]:
            passes -= 1
            if flight.time_matters:
                _set_clocks(scratch, end, step if fixed or not interval else 1.0, cells.left)
            if interval or piece == _FIRST_TURN:
                turn(
                    program,
                    rules.turning,
                    cells,
                    scratch,
                    cells.next_velocity if fixed else cells.velocity,
                )
            if interval:
                cursor[FLYING] = plan(flight, cells, scratch.rows, step)
            else:
                chance = flight.switching_rate / (flight.switching_rate + flight.turning_rate)
                cursor[FLYING] = _plan_start(
                    cells, scratch.rows, chance if piece == _SINCE_TURN else 1.0
                )
            if flight.switches_matter or not interval:
                switch(program, flight, cells, scratch)
            if interval:
                move(flight, program.periodic, cells, scratch)
        if cursor[FLYING]:
            break

        for axis in range(len(flight.sides)):
            settle(axis, flight.sides[axis], program.periodic[axis], cells, scratch)
        cursor[PIECE] += 1
        if (cursor[PIECE] * EVENTS_PER_PIECE >= total) if interval else piece == _SINCE_TURN:
            _fill(scratch.local.points[TIME], end)
            _record(program, cells, scratch, records, recorded)
            recorded += 1
            cursor[INTERVAL], cursor[PIECE] = interval + 1, 0
    return recorded


@formula
def _fill(row: Array, value: float) -> None:
    for i in range(LANES):
        row[i] = value


@formula
def _locate(cells: Cells, scratch: Scratch) -> None:
    _load(cells.position, scratch.anchor)
    for axis in range(3):
        for i in range(LANES):
            scratch.local.points[axis, i] = scratch.anchor[axis, i] + cells.offset[axis, i]


@formula
def _load(source: Array, target: Array) -> None:
    for axis in range(3):
        for i in range(LANES):
            target[axis, i] = source[axis, i]


@formula
def _set_clocks(scratch: Scratch, end: float, unit: float, left: Array) -> None:
    here, there = scratch.local.points[TIME], scratch.work.points[TIME]
    for i in range(LANES):
        here[i] = there[i] = greater(f4(end) - f4(unit) * left[i], f4(0))


@loop
def _begin_start(schedule: Schedule, sides: Array, cells: Cells, piece: int, switches: int) -> None:
    cumulative, streams = schedule.start_cumulative, cells.streams
    for i in range(LANES):
        cells.left[i] = 0 if piece == _FIRST_TURN else switches
        cells.waiting[i] = piece == _FIRST_TURN
        if piece == _SINCE_TURN:
            for axis in range(3):  # whichever of the two the turn wrote
                cells.velocity[axis, i] += cells.next_velocity[axis, i]
        if piece != _SETTLE:
            continue
        cells.phenotype[i] = next_uniform(streams, i)
        target = (next_bits(streams, i) + next_uniform(streams, i)) * (cumulative[-1] / 2.0**32)
        low, high = 0, len(cumulative) - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if target <= cumulative[middle] else (middle + 1, high)
        for axis in range(len(sides) - 1, -1, -1):
            count = schedule.start_shape[axis]
            cells.position[axis, i] = (low % count + next_uniform(streams, i)) * (
                sides[axis] / count
            )
            low //= count


@loop
def _plan_start(cells: Cells, rows: Array, chance: float) -> int:
    """Switch on the spot, while switches are left and each comes before the last turn."""
    busy = 0
    for i in range(LANES):
        switches = (next_uniform(cells.streams, i) < chance) & (cells.left[i] > 0)
        cells.left[i] = cells.left[i] - 1 if switches else 0
        rows[RUN, i], rows[SWITCH_AFTER, i] = 0, 0 if switches else -1
        busy += (cells.left[i] > 0) | (cells.waiting[i] > 0)
    return busy


@pasted
def _record(program: Program, cells: Cells, scratch: Scratch, records: Records, slot: int) -> None:
    work, largest, substrate = scratch.local, scratch.rows[0], records.substrate[slot]
    _load(cells.position, records.position[slot])
    for i in range(LANES):
        records.phenotype[slot, i], largest[i] = cells.phenotype[i], -1
    for number in range(len(program.starts) - 1 - FIRST_SHARE):
        evaluate(program, FIRST_SHARE + number, work, LANES)
        for i in range(LANES):
            if work.result[i] > largest[i]:
                largest[i], substrate[i] = work.result[i], np.int32(number)
