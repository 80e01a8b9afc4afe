"""Takes rows of a table of cells towards the next stop, until each arrives, divides or dies.

A lane takes the next cell once its own is done, so no cell waits for a slower one. Each has its own
random stream and draws the same numbers in every pass, so its path does not depend on the others.
"""

from typing import NamedTuple

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import INHERITED, TIME
from phenomig_cli.fields.interpreter import evaluate
from phenomig_cli.jit.compiled import inlined, kernel, loop, never_inline
from phenomig_cli.jit.elementary import i4, minus_log
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.references import by_reference
from phenomig_cli.jit.streams import LANES, fill_uniforms, key_lane, stretch_key
from phenomig_cli.solvers.micro.batch import (
    FOUNDER,
    LAPS,
    NEXT_VELOCITY,
    PHENOTYPE,
    POSITION,
    VELOCITY,
    WAITING,
)
from phenomig_cli.solvers.micro.block import TURN_DRAW, Cells, Scratch
from phenomig_cli.solvers.micro.extended.flights import (
    add_rate,
    claim,
    fly,
    has_rate,
    note_phenotypes,
    switch,
)
from phenomig_cli.solvers.micro.extended.lanes import ARRIVED, FAULTY_FIELD, UNDER_WAY, Lanes
from phenomig_cli.solvers.micro.extended.laws import SWITCHING, TURNING, Laws
from phenomig_cli.solvers.micro.extended.turns import turn
from phenomig_cli.solvers.micro.extended.weights import face
from phenomig_cli.solvers.micro.flight import settle
from phenomig_cli.solvers.micro.kernel_data import INDUCED, KernelData
from phenomig_cli.solvers.micro.start import place_in_the_open

_REFILL = LANES // 8  # idle lanes, from which it pays to look for them
_MOST_SETTLING_TURNS = 300  # a cell that turns so often has long since settled


class Journey(NamedTuple):
    """Some rows of a table, on their way through one interval. Interval 0 starts the founders."""

    rows: Floats
    chosen: Array  # the numbers of those rows
    times: Floats  # for each of those: its clock, before the call and after it
    outcomes: Array  # likewise, after it
    end: float
    first: int  # this and the next two key the random streams, as in a `Batch`
    interval: int
    round: int


class Lifelong(NamedTuple):
    """What the rules read of the types and traits of a colony's founders."""

    values: Floats  # (founder, coordinate from INHERITED on)
    first_founder: int


@kernel
def travel(
    data: KernelData,
    laws: Laws,
    cells: Cells,
    scratch: Scratch,
    lanes: Lanes,
    journey: Journey,
    lifelong: Lifelong,
    passes: int,
) -> None:
    """Cells that are not done within so many passes are left UNDER_WAY."""
    _travel(
        by_reference(data),
        by_reference(laws),
        by_reference(cells),
        by_reference(scratch),
        by_reference(lanes),
        by_reference(journey),
        by_reference(lifelong),
        passes,
    )


@loop
def _travel(
    data: KernelData,
    laws: Laws,
    cells: Cells,
    scratch: Scratch,
    lanes: Lanes,
    journey: Journey,
    lifelong: Lifelong,
    passes: int,
) -> None:
    never_inline()
    taken, idle, total = 0, LANES, len(journey.chosen)
    for lane in range(LANES):  # a lane with no cell must still hold a sound state
        _load(data, laws, cells, lanes, journey, lifelong, lane, 0)
        lanes.cell[lane], lanes.outcome[lane], cells.waiting[lane] = -1, ARRIVED, 0
    while passes > 0 and (taken < total or idle < LANES) and not lanes.fault[FAULTY_FIELD]:
        if taken < total and idle >= _REFILL:
            taken = _exchange(data, laws, cells, lanes, journey, lifelong, taken)
        if journey.interval:
            turn(data, laws, cells, scratch, lanes)
            fly(data, laws, cells, scratch, lanes, journey.end)
            passes -= 1
        else:
            _start(data, laws, cells, scratch, lanes, journey.first + lanes.cell[0])
        idle = 0
        for i in range(LANES):
            idle += lanes.outcome[i] != i4(UNDER_WAY)
    for lane in range(LANES):
        _store(cells, lanes, journey, lane)


@inlined
def _exchange(
    data: KernelData,
    laws: Laws,
    cells: Cells,
    lanes: Lanes,
    journey: Journey,
    lifelong: Lifelong,
    taken: int,
) -> int:
    """Give each idle lane the next cell. Returns how many have then been taken."""
    for lane in range(LANES):
        if lanes.outcome[lane] != UNDER_WAY and taken < len(journey.chosen):
            _store(cells, lanes, journey, lane)
            _load(data, laws, cells, lanes, journey, lifelong, lane, taken)
            taken += 1
    note_phenotypes(data, cells, lanes)
    return taken


@loop
def _load(
    data: KernelData,
    laws: Laws,
    cells: Cells,
    lanes: Lanes,
    journey: Journey,
    lifelong: Lifelong,
    lane: int,
    cell: int,
) -> None:
    row, points = journey.rows[journey.chosen[cell]], lanes.proposals.local.points
    stretch = stretch_key(data.schedule.seed, journey.interval, journey.round)
    key_lane(cells.streams, lane, stretch, journey.first + cell)
    for axis in range(3):
        cells.position[axis, lane] = points[axis, lane] = row[POSITION + axis]
        cells.laps[axis, lane], cells.velocity[axis, lane] = row[LAPS + axis], row[VELOCITY + axis]
        cells.next_velocity[axis, lane] = row[NEXT_VELOCITY + axis]
    cells.phenotype[lane], cells.waiting[lane] = row[PHENOTYPE], row[WAITING]
    own = lifelong.values[int(row[FOUNDER]) - lifelong.first_founder]
    for number in range(len(own)):
        points[INHERITED + number, lane] = own[number]
    points[TIME, lane], lanes.cell[lane], lanes.outcome[lane] = journey.times[cell], cell, UNDER_WAY
    lanes.window[lane] = laws.first_window if laws.rates_vary else 1.0


@loop
def _store(cells: Cells, lanes: Lanes, journey: Journey, lane: int) -> None:
    cell = lanes.cell[lane]
    if cell < 0:
        return
    row = journey.rows[journey.chosen[cell]]
    for axis in range(3):
        row[POSITION + axis], row[LAPS + axis] = cells.position[axis, lane], cells.laps[axis, lane]
        row[VELOCITY + axis] = cells.velocity[axis, lane]
        row[NEXT_VELOCITY + axis] = cells.next_velocity[axis, lane]
    row[PHENOTYPE], row[WAITING] = cells.phenotype[lane], cells.waiting[lane]
    journey.times[cell] = lanes.proposals.local.points[TIME, lane]
    journey.outcomes[cell] = lanes.outcome[lane]


@inlined
def _start(
    data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes, first: int
) -> None:
    """Place a block of founders, and bring them to the local equilibrium as `start` does.

    Each comes with a uniform heading, and takes its substrate's phenotype before it first switches.
    """
    cells.first[0] = first
    for i in range(LANES):
        cells.waiting[i] = 0
    place_in_the_open(data, cells, scratch)
    for axis in range(len(data.flight.sides)):
        settle(axis, data.flight.sides[axis], data.program.periodic[axis], cells, scratch)
    evaluate(data.program, INDUCED, scratch.local, LANES)
    for i in range(LANES):
        cells.phenotype[i], cells.waiting[i], lanes.happens[i] = scratch.local.result[i], 1, 1
    note_phenotypes(data, cells, lanes)
    for _ in range(data.flight.sampler.switches_to_forget):
        face(data.program, laws, lanes.proposals, cells.next_velocity)
        switch(data, cells, scratch, lanes)
    while _count(cells.waiting):
        turn(data, laws, cells, scratch, lanes)
    for _ in range(data.flight.sampler.switches_to_forget * has_rate(laws, SWITCHING)):
        if not _switch_before_turning(data, laws, cells, scratch, lanes):
            break
    if laws.settling:
        _turn_on_the_spot(data, laws, cells, scratch, lanes)
    for i in range(LANES):
        lanes.outcome[i] = ARRIVED


@on_demand
def _turn_on_the_spot(
    data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes
) -> None:
    """For a fixed time, and not a fixed number of turns, as a heading that lasts is commoner."""
    left, rate, draws = lanes.majorant, lanes.threshold, scratch.rows[TURN_DRAW]
    for i in range(LANES):
        left[i] = laws.settling
    for _ in range(_MOST_SETTLING_TURNS):
        face(data.program, laws, lanes.proposals, cells.next_velocity)
        for i in range(LANES):
            rate[i] = 1e-300
        add_rate(data, laws, TURNING, lanes, 1.0)
        fill_uniforms(cells.streams, draws)
        for i in range(LANES):
            left[i] -= minus_log(draws[i]) / rate[i]
            cells.waiting[i] = left[i] > 0
        if not _count(cells.waiting):
            return
        while _count(cells.waiting):
            turn(data, laws, cells, scratch, lanes)


@inlined
def _count(flags: Array) -> int:
    count = 0
    for i in range(LANES):
        count += flags[i] > 0
    return count


@inlined
def _switch_before_turning(
    data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes
) -> int:
    """Each cell that has just switched draws whether it does so again before it next turns.

    Returns how many do.
    """
    draws, threshold = scratch.rows[TURN_DRAW], lanes.threshold
    face(data.program, laws, lanes.proposals, cells.next_velocity)
    for i in range(LANES):
        threshold[i], lanes.ends_in_candidate[i] = 0, lanes.happens[i]
    for event in (TURNING, SWITCHING):
        add_rate(data, laws, event, lanes, 1.0)
    fill_uniforms(cells.streams, draws)
    for i in range(LANES):
        threshold[i] *= draws[i]
    claim(data, laws, SWITCHING, lanes)
    switch(data, cells, scratch, lanes)
    return _count(lanes.happens)
