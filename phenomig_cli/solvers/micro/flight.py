"""Straight flights between turns, with the phenotype switches on the way."""

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.formulas import TIME
from phenomig_cli.fields.interpreter import clamped, evaluate
from phenomig_cli.fields.program import Program
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import chosen, either, f4, greater, i4, lesser, minus_log
from phenomig_cli.jit.streams import LANES, fill_two_uniforms, fill_uniforms
from phenomig_cli.model.samplers import draw_phenotypes
from phenomig_cli.solvers.micro.block import (
    FLIGHT_TIME,
    MIRRORED,
    PHENOTYPE_DRAW,
    SWITCH_AFTER,
    SWITCH_DRAW,
    TURN_DRAW,
    Cells,
    Scratch,
)
from phenomig_cli.solvers.micro.kernel_data import EVERY_SWITCH, FIXED_STEPS, INDUCED, Flight


@inlined
def plan(flight: Flight, cells: Cells, rows: Array, step: float) -> int:
    """Draw each flying cell's next flight and switch. Returns how many cells have more to do."""
    duration, delay, turn_draw, switch_draw = (
        rows[FLIGHT_TIME],
        rows[SWITCH_AFTER],
        rows[TURN_DRAW],
        rows[SWITCH_DRAW],
    )
    left, waiting, busy = cells.left, cells.waiting, i4(0)
    if flight.switches_matter:
        fill_two_uniforms(cells.streams, turn_draw, switch_draw)
    else:
        fill_uniforms(cells.streams, turn_draw)
    if flight.method == FIXED_STEPS:
        turns, switches = f4(flight.turning_rate * step), f4(flight.switching_rate * step)
        for i in range(LANES):
            flying = (waiting[i] == i4(0)) & (left[i] > f4(0))
            duration[i] = f4(step) * f4(flying)
            delay[i] = f4(flying & (switch_draw[i] < switches)) - f4(1)
            left[i] -= f4(flying)
            waiting[i] += i4(flying & (turn_draw[i] < turns))
    else:
        every = flight.method == EVERY_SWITCH
        rate = flight.turning_rate + (flight.switching_rate if every else 0.0)
        mean_duration, switches = f4(1 / rate), f4(flight.switching_rate / rate)
        for i in range(LANES):
            wait, remaining = mean_duration * minus_log(turn_draw[i]), left[i]
            flying = waiting[i] == i4(0)
            length = lesser(wait, remaining) * f4(flying)
            duration[i], left[i] = length, remaining - length
            waiting[i] += i4(flying & (wait < remaining))
        if every:  # some of the events that ended a flight were switches, not turns
            for i in range(LANES):
                is_switch = (
                    (duration[i] > f4(0)) & (waiting[i] > i4(0)) & (switch_draw[i] < switches)
                )
                delay[i] = either(is_switch, duration[i], f4(-1))
                waiting[i] -= i4(is_switch)
        elif flight.switches_matter:
            # Without memory only the last switch counts. Looking back from the end of the flight,
            # the time to it is exponential too.
            mean_wait = f4(1 / flight.switching_rate)
            for i in range(LANES):
                delay[i] = duration[i] - mean_wait * minus_log(switch_draw[i])
    for i in range(LANES):
        busy = i4(busy + i4((left[i] > f4(0)) | (waiting[i] > i4(0))))
    return busy  # type: ignore[return-value]


@inlined
def switch(program: Program, flight: Flight, cells: Cells, scratch: Scratch) -> None:
    """Redraw the phenotype where each cell will be after its delay."""
    work, delay = scratch.work, scratch.rows[SWITCH_AFTER]
    _places_ahead(program, flight, cells, scratch)
    evaluate(program, INDUCED, work, LANES)
    if not flight.sampler.is_dirac:
        fill_uniforms(cells.streams, scratch.rows[PHENOTYPE_DRAW])
        draw_phenotypes(
            flight.sampler,
            cells.phenotype,
            scratch.rows[PHENOTYPE_DRAW],
            work.result,
            scratch.samplers,
        )
    _adopt(work.result, delay, cells.phenotype)


@inlined
def _places_ahead(program: Program, flight: Flight, cells: Cells, scratch: Scratch) -> None:
    delay = scratch.rows[SWITCH_AFTER]
    for axis in range(len(program.sides)):
        if flight.induced_varies[axis]:
            row, start, speed = (
                scratch.work.points[axis],
                scratch.local.points[axis],
                cells.velocity[axis],
            )
            side = program.sides[axis]
            period = side if program.periodic[axis] else side + side
            for i in range(LANES):
                x = start[i] + greater(delay[i], f4(0)) * speed[i]
                x -= period * np.floor(x * (f4(1) / period))
                row[i] = clamped(lesser(x, side + side - x), side, program.margin)
            bounces = scratch.bounces
            for lane in bounces.queue[: bounces.queued[0]]:
                row[lane] = clamped(bounces.places[axis, lane], side, program.margin)
    then, now = scratch.work.points[TIME], scratch.local.points[TIME]
    for i in range(LANES if flight.time_matters else 0):
        then[i] = now[i] + greater(delay[i], f4(0))


@inlined
def _adopt(drawn: Array, delay: Array, phenotype: Array) -> None:
    for i in range(LANES):
        phenotype[i] = either(delay[i] >= f4(0), drawn[i], phenotype[i])


@inlined
def move(flight: Flight, periodic: Array, cells: Cells, scratch: Scratch) -> None:
    duration = scratch.rows[FLIGHT_TIME]
    for axis in range(len(periodic)):
        offset, speed, here = cells.offset[axis], cells.velocity[axis], scratch.local.points[axis]
        base, outside, limit = scratch.base[axis], i4(0), f4(flight.sides[axis])
        for i in range(LANES):
            offset[i] += duration[i] * speed[i]
            here[i] = base[i] + offset[i]
            outside = i4(outside + i4((here[i] <= f4(0)) | (here[i] >= limit)))
        if flight.method == FIXED_STEPS:
            upcoming = cells.next_velocity[axis]
            for i in range(LANES):
                speed[i] = either(duration[i] > f4(0), upcoming[i], speed[i])
        if outside:
            settle(axis, flight.sides[axis], periodic[axis], cells, scratch)


@loop
def settle(axis: int, side: float, periodic: bool, cells: Cells, scratch: Scratch) -> None:
    """Add the offsets to the positions. Folding by twice the side reflects any number of times."""
    position, offset, sign = cells.position[axis], cells.offset[axis], scratch.rows[MIRRORED]
    period, laps = side if periodic else 2 * side, cells.laps[axis]
    for i in range(LANES if periodic else 0):
        laps[i] += np.floor((position[i] + offset[i]) * (1 / period))
    for i in range(LANES):
        x = position[i] + offset[i]
        x -= period * np.floor(x * (1 / period))
        position[i], sign[i] = lesser(x, 2 * side - x), chosen(x > side, f4(-1), f4(1))
    base, here = scratch.base[axis], scratch.local.points[axis]
    speed, upcoming = cells.velocity[axis], cells.next_velocity[axis]
    for i in range(LANES):
        base[i] = here[i] = position[i]
        offset[i] = 0
    for i in range(LANES):
        speed[i] *= sign[i]
        upcoming[i] *= sign[i]


@inlined
def locate(cells: Cells, scratch: Scratch) -> None:
    """Point the scratch at this block's cells."""
    for axis in range(3):
        base, here = scratch.base[axis], scratch.local.points[axis]
        for i in range(LANES):
            base[i] = cells.position[axis, i]
            here[i] = base[i] + cells.offset[axis, i]


@inlined
def set_clocks(scratch: Scratch, end: float, unit: float, cells: Cells) -> None:
    """Each cell's time, from how many units it has left until the end."""
    here, there = scratch.local.points[TIME], scratch.work.points[TIME]
    for i in range(LANES):
        here[i] = there[i] = greater(f4(end) - f4(unit) * (cells.left[i] + cells.early[i]), f4(0))
