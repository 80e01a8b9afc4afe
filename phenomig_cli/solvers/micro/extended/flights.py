"""Flights that end in events, whose rates may vary on the way.

The times are exact, by thinning (Lewis and Shedler, 1979). Interval arithmetic gives a majorant of
the summed rates over a window of the flight. Candidates come at that rate, and each is an event
with the chance rate / majorant, read where the cell then is. A window's length follows from the
last majorant, so a cell closes in on a sharp edge in a few passes.
"""

from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.enclosure import HIGH, LOW, enclose
from phenomig_cli.fields.formulas import AHEAD, HEADING, PHENOTYPE, TIME
from phenomig_cli.fields.interpreter import evaluate
from phenomig_cli.jit.compiled import inlined, loop, never_inline
from phenomig_cli.jit.elementary import chosen, either, f4, greater, i4, lesser, minus_log
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.streams import LANES, fill_two_uniforms, fill_uniforms
from phenomig_cli.model.samplers import draw_phenotypes
from phenomig_cli.solvers.micro.block import (
    FLIGHT_TIME,
    PHENOTYPE_DRAW,
    SWITCH_DRAW,
    TURN_DRAW,
    Cells,
    Scratch,
)
from phenomig_cli.solvers.micro.bounce import bounce
from phenomig_cli.solvers.micro.extended.lanes import (
    ARRIVED,
    DIED,
    DIVIDED,
    UNDER_WAY,
    Lanes,
    box_points,
    evaluate_rule,
)
from phenomig_cli.solvers.micro.extended.laws import (
    DEATH,
    DIVISION,
    EVENTS_PER_WINDOW,
    PHENOTYPE_RULE,
    SWITCHING,
    TOTAL_RATE,
    TURNING,
    Laws,
)
from phenomig_cli.solvers.micro.extended.weights import HEADING_MARGIN, face
from phenomig_cli.solvers.micro.facets import FacetBins
from phenomig_cli.solvers.micro.flight import settle
from phenomig_cli.solvers.micro.kernel_data import KernelData

f8 = np.float64
_SHRINKING, _GROWING = 0.25, 2.0  # the most that a window changes from one pass to the next
_OVERRUN = 1 + 1e-6  # of a window: a flight's duration is rounded to single precision
_FINER = 2.0**-23  # the spacing of one uniform draw, which a second fills for rare events
_FRESH = 0.0  # adding it makes a new value, which LLVM cannot write with a slow masked store


@loop
def fly(
    data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes, end: float
) -> None:
    """Take each flying cell to its next candidate, or to the end of its window or its journey."""
    never_inline()
    if laws.rates_vary:
        _bound_rates(data, cells, lanes)
    else:
        evaluate(data.program, TOTAL_RATE, scratch.local, LANES)
        for i in range(LANES):
            lanes.majorant[i] = scratch.local.result[i]
    fill_two_uniforms(cells.streams, scratch.rows[TURN_DRAW], scratch.rows[SWITCH_DRAW])
    _plan(cells, scratch, lanes, end)
    if len(data.facets.bins):
        bounce(data.facets, data.program.periodic, False, cells, scratch)
    _move(data, cells, scratch)
    _decide(data, laws, cells, scratch, lanes)
    if laws.rates_vary:
        _adapt_windows(lanes.window, lanes.majorant)


@on_demand
def _bound_rates(data: KernelData, cells: Cells, lanes: Lanes) -> None:
    program, points, boxes = data.program, lanes.proposals.local.points, lanes.enclosure.boxes
    box_points(points, lanes.enclosure)
    window, radius, walled, path = lanes.window, lanes.proposals.radius, lanes.walled, lanes.path
    latest, (u, v, w) = boxes[HIGH, TIME], (cells.velocity[0], cells.velocity[1], cells.velocity[2])
    for i in range(LANES):
        latest[i] = lesser(latest[i] + window[i], 1.0)
        path[i] = np.sqrt(u[i] * u[i] + v[i] * v[i] + w[i] * w[i]) * window[i] * _OVERRUN
    _near_walls(data.facets, points, len(program.sides), path, walled)
    for axis in range(len(program.sides)):
        x, heading, side = points[axis], cells.next_velocity[axis], program.sides[axis]
        closed = not program.periodic[axis]
        least, most = boxes[LOW, HEADING + axis], boxes[HIGH, HEADING + axis]
        for i in range(LANES):
            goal = x[i] + path[i] * heading[i]
            mirrored = closed & ((goal <= 0) | (goal >= side))
            least[i], most[i] = _headings_on_the_way(f8(heading[i]), mirrored, walled[i] > 0)
        for end, along in ((LOW, least), (HIGH, most)):
            here, ahead = boxes[end, axis], boxes[end, AHEAD + axis]
            for i in range(LANES):
                # A box reaches from the cell to the side that its end names, and no further back.
                outwards = chosen(end == LOW, lesser(along[i], 0.0), greater(along[i], 0.0))
                here[i] = x[i] + path[i] * outwards
            for i in range(LANES):
                ahead[i] = here[i] + radius[i] * along[i]
    enclose(program, data.guide.extremes, TOTAL_RATE, lanes.enclosure, LANES)
    for i in range(LANES):
        lanes.majorant[i] = lanes.enclosure.result[HIGH, i]


@inlined
def _near_walls(facets: FacetBins, points: Floats, axes: int, path: Floats, near: Array) -> None:
    """Flag the cells that may meet a wall within their path."""
    for i in range(LANES):
        box = 0
        for axis in range(axes if len(facets.bins) else 0):
            count = facets.shape[axis] * facets.finer + 2  # with the border
            index = int(points[axis, i] * facets.scales[axis] * facets.finer) + 1
            box = box * count + lesser(index, count - 1)
        near[i] = len(facets.bins) > 0 and facets.clearance[box] <= path[i]


@inlined
def _headings_on_the_way(along: float, mirrored: bool, walled: bool) -> Any:
    """Bounds on one component. An end of the domain flips it, and a wall may make it anything."""
    least, most = chosen(mirrored, -abs(along), along), chosen(mirrored, abs(along), along)
    margin = chosen(walled, 2.0, HEADING_MARGIN)
    return greater(least - margin, -1.0), lesser(most + margin, 1.0)


@inlined
def _adapt_windows(window: Floats, majorant: Floats) -> None:
    for i in range(LANES):
        wanted = EVENTS_PER_WINDOW / greater(majorant[i], 1.0)
        window[i] = lesser(greater(wanted, _SHRINKING * window[i]), _GROWING * window[i]) + _FRESH


@inlined
def _plan(cells: Cells, scratch: Scratch, lanes: Lanes, end: float) -> None:
    """Draw how long each cell flies, and set its clock to the end of that."""
    now, draw, duration = (
        scratch.local.points[TIME],
        scratch.rows[TURN_DRAW],
        scratch.rows[FLIGHT_TIME],
    )
    outcome, candidate, waiting = lanes.outcome, lanes.ends_in_candidate, cells.waiting
    majorant, window = lanes.majorant, lanes.window
    for i in range(LANES):
        draw[i] = minus_log(draw[i])
    for i in range(LANES):
        flying = (waiting[i] == i4(0)) & (outcome[i] == i4(UNDER_WAY))
        left = end - now[i]
        longest, wait = lesser(window[i], left), draw[i] / greater(majorant[i], 0.0)
        length = lesser(wait, longest) * f8(flying)
        arrives = flying & (length >= left)
        duration[i], candidate[i] = length, i4(flying & (wait < longest))
        now[i] = chosen(arrives, end, now[i] + length)
        outcome[i] += i4(arrives) * i4(ARRIVED)


@inlined
def _move(data: KernelData, cells: Cells, scratch: Scratch) -> None:
    duration = scratch.rows[FLIGHT_TIME]
    for axis in range(len(data.flight.sides)):
        x, speed, here = cells.position[axis], cells.velocity[axis], scratch.local.points[axis]
        side, outside = data.flight.sides[axis], 0
        for i in range(LANES):
            here[i] = x[i] = x[i] + f8(duration[i]) * f8(speed[i])
            outside += (x[i] <= 0) | (x[i] >= side)
        if outside:
            settle(axis, side, data.program.periodic[axis], cells, scratch)


@inlined
def _decide(data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes) -> None:
    """Make each candidate one of the events, or none."""
    coarse, fine, happens = scratch.rows[SWITCH_DRAW], scratch.rows[TURN_DRAW], lanes.happens
    if has_rate(laws, DIVISION) or has_rate(laws, DEATH) or has_rate(laws, SWITCHING):
        fill_uniforms(cells.streams, fine)
    else:
        fine = coarse
    for i in range(LANES):
        lanes.threshold[i] = (coarse[i] + (fine[i] - 0.5) * _FINER) * lanes.majorant[i]
    if laws.rates_vary or has_rate(laws, SWITCHING):
        face(data.program, laws, lanes.proposals, cells.next_velocity)
    for event in range(TURNING, DEATH + 1):
        if not has_rate(laws, event):
            continue
        claim(data, laws, event, lanes)
        if event == TURNING:
            for i in range(LANES):
                cells.waiting[i] += happens[i]
        elif event == SWITCHING:
            switch(data, cells, scratch, lanes)
        else:
            for i in range(LANES):
                lanes.outcome[i] += happens[i] * i4(DIVIDED if event == DIVISION else DIED)


@inlined
def has_rate(laws: Laws, event: int) -> bool:
    return bool(laws.rates[event - TURNING, 0] or laws.rates[event - TURNING, 1])


@loop
def add_rate(data: KernelData, laws: Laws, event: int, lanes: Lanes, sign: float) -> None:
    """Add this event's rate, times the sign, to each threshold."""
    local, least, rise = (
        lanes.proposals.local,
        laws.rates[event - TURNING, 0],
        laws.rates[event - TURNING, 1],
    )
    evaluate_rule(data.program, event, local, lanes, -1)
    factor, phenotype, threshold = local.result, local.points[PHENOTYPE], lanes.threshold
    for i in range(LANES):
        threshold[i] += sign * (least + rise * phenotype[i]) * greater(factor[i], 0.0)


@loop
def claim(data: KernelData, laws: Laws, event: int, lanes: Lanes) -> None:
    """Take this event's rate off each threshold. It happens to the candidates that go below 0."""
    add_rate(data, laws, event, lanes, -1.0)
    candidate, happens, threshold = lanes.ends_in_candidate, lanes.happens, lanes.threshold
    for i in range(LANES):
        happens[i] = i4(candidate[i] * i4(threshold[i] < 0))
    for i in range(LANES):
        candidate[i] -= happens[i]


@loop
def switch(data: KernelData, cells: Cells, scratch: Scratch, lanes: Lanes) -> None:
    """Draw a phenotype from K for the cells to which that `happens`."""
    never_inline()
    local, phenotype = scratch.local, cells.phenotype
    evaluate_rule(data.program, PHENOTYPE_RULE, local, lanes, -1)
    drawn, draws = local.result, scratch.rows[PHENOTYPE_DRAW]
    if not data.flight.sampler.is_dirac:
        fill_uniforms(cells.streams, draws)
        draw_phenotypes(data.flight.sampler, phenotype, draws, drawn, scratch.samplers)
    for i in range(LANES):
        phenotype[i] = either(lanes.happens[i] > i4(0), f4(drawn[i]), phenotype[i])
    note_phenotypes(data, cells, lanes)


@loop
def note_phenotypes(data: KernelData, cells: Cells, lanes: Lanes) -> None:
    """Bring the states and the sensing radii up to date."""
    row, radius = lanes.proposals.local.points[PHENOTYPE], lanes.proposals.radius
    for i in range(LANES):
        row[i] = cells.phenotype[i]
    for i in range(LANES):
        radius[i] = data.turning.smallest_radius + data.turning.radius_range * cells.phenotype[i]
