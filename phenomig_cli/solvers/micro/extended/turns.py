"""New velocities for the cells that wait for one.

A heading is drawn by rejection: a uniform proposal is accepted with the chance weight / ceiling,
where the ceiling holds for all of that cell's headings.
"""

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.enclosure import HIGH, LOW, enclose
from phenomig_cli.fields.formulas import AHEAD, HEADING, STRAIGHT
from phenomig_cli.fields.interpreter import evaluate
from phenomig_cli.jit.compiled import inlined, loop, never_inline
from phenomig_cli.jit.elementary import either, f4, greater, i4, lesser
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.streams import LANES, fill_two_uniforms, fill_uniforms
from phenomig_cli.model.samplers import draw_betas, draw_gammas
from phenomig_cli.model.sensing import EDGE, SPEED
from phenomig_cli.solvers.micro.block import Cells, Scratch
from phenomig_cli.solvers.micro.extended.lanes import Lanes, box_points, evaluate_rule
from phenomig_cli.solvers.micro.extended.laws import DIRECTION, LARGEST_WEIGHT, SPEED_FACTOR, Laws
from phenomig_cli.solvers.micro.extended.prices import MOST_PASSES
from phenomig_cli.solvers.micro.extended.sectors import search_heading
from phenomig_cli.solvers.micro.extended.weights import (
    ACCEPTANCE,
    AZIMUTH,
    DISTANCE,
    HEADING_MARGIN,
    HEIGHT,
    face,
    felt,
    sense,
    weigh,
)
from phenomig_cli.solvers.micro.kernel_data import MAJORANT, KernelData


@loop
def turn(data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes) -> None:
    """`cells.waiting` counts the passes that each has waited, and is 0 once it flies."""
    never_inline()
    waiting, accepted, stuck = cells.waiting, lanes.accepted, i4(0)
    _find_ceilings(data, laws, lanes)
    for axis in range(3):
        _copy(cells.next_velocity[axis], lanes.new_heading[axis])
    for i in range(LANES):
        accepted[i] = 0
    for _ in range(laws.proposals):
        _propose(data, laws, cells, lanes)
    for i in range(LANES):
        waiting[i] = i4(i4(waiting[i] + i4(1)) * i4((waiting[i] > i4(0)) & (accepted[i] == f4(0))))
        stuck = i4(stuck + i4(waiting[i] > i4(MOST_PASSES)))
    for lane in range(LANES if stuck else 0):
        if waiting[lane] > MOST_PASSES:
            search_heading(data, laws, cells, lanes, lane)
            waiting[lane], accepted[lane] = 0, 1
    _draw_speeds(data, laws, cells, scratch, lanes)
    speed = lanes.proposals.work.result
    for axis in range(len(data.program.sides)):
        velocity, heading = cells.velocity[axis], lanes.new_heading[axis]
        for i in range(LANES):
            velocity[i] = either(accepted[i] > f4(0), f4(speed[i]) * heading[i], velocity[i])
        _copy(heading, cells.next_velocity[axis])


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for i in range(LANES):
        target[i] = source[i]


@inlined
def _find_ceilings(data: KernelData, laws: Laws, lanes: Lanes) -> None:
    program, local, ceiling = data.program, lanes.proposals.local, lanes.ceiling
    if laws.weight_is_bounded:
        evaluate(program, LARGEST_WEIGHT, local, LANES)
        _copy(local.result, ceiling)
    else:
        _bound_rule(data, lanes)
    if laws.ecm_steers:
        evaluate(program, MAJORANT, local, LANES)
        for i in range(LANES):
            ceiling[i] = lesser(ceiling[i], data.guide.extremes.huge) * felt(local.result[i])


@on_demand
def _bound_rule(data: KernelData, lanes: Lanes) -> None:
    """Bound the rule on direction over every heading, where each cell is."""
    proposals, boxes = lanes.proposals, lanes.enclosure.boxes
    box_points(proposals.local.points, lanes.enclosure)
    for end, sign in ((LOW, -1.0), (HIGH, 1.0)):
        for row in range(HEADING, STRAIGHT + 1):
            cosine = boxes[end, row]
            for i in range(LANES):
                cosine[i] = sign
        for axis in range(len(data.program.sides)):
            ahead, here = boxes[end, AHEAD + axis], proposals.local.points[axis]
            for i in range(LANES):
                ahead[i] = here[i] + sign * (1 + HEADING_MARGIN) * proposals.radius[i]
    enclose(data.program, data.guide.extremes, DIRECTION, lanes.enclosure, LANES)
    _copy(lanes.enclosure.result[HIGH], lanes.ceiling)


@inlined
def _propose(data: KernelData, laws: Laws, cells: Cells, lanes: Lanes) -> None:
    proposals, axes = lanes.proposals, len(data.program.sides)
    draws, weight, ceiling = proposals.draws, proposals.weight, lanes.ceiling
    fill_two_uniforms(cells.streams, draws[AZIMUTH], draws[ACCEPTANCE])
    if axes == 3 or data.turning.direction_ray.kind != EDGE:
        fill_two_uniforms(cells.streams, draws[HEIGHT], draws[DISTANCE])
    weigh(data, laws, proposals, lanes, -1)
    taken, accepted, waiting = draws[ACCEPTANCE], lanes.accepted, cells.waiting
    for i in range(LANES):
        # If no heading has weight, all are alike.
        passes = (weight[i] > taken[i] * ceiling[i]) | (ceiling[i] <= 0)
        taken[i] = f4(passes & (waiting[i] > i4(0)) & (accepted[i] == f4(0)))
    for i in range(LANES):
        accepted[i] += taken[i]
    for axis in range(axes):
        new, proposed = lanes.new_heading[axis], proposals.heading[axis]
        for i in range(LANES):
            new[i] = either(taken[i] > f4(0), proposed[i], new[i])


@inlined
def _draw_speeds(
    data: KernelData, laws: Laws, cells: Cells, scratch: Scratch, lanes: Lanes
) -> None:
    """Leave in `work` a speed for each lane's `new_heading`."""
    program, turning, proposals = data.program, data.turning, lanes.proposals
    face(program, laws, proposals, lanes.new_heading)
    evaluate_rule(program, SPEED_FACTOR, proposals.local, lanes, -1)
    if turning.speed_ray.kind != EDGE:
        fill_uniforms(cells.streams, proposals.draws[DISTANCE])
    sense(program, turning.speed_ray, SPEED, proposals, lanes.new_heading)
    speed, factor = proposals.work.result, proposals.local.result
    if turning.max_speed:
        draw_betas(cells.streams, speed, turning.max_speed, turning.concentration, scratch.samplers)
    if laws.gamma_shape:
        draw_gammas(cells.streams, speed, laws.gamma_shape, scratch.samplers)
    for i in range(LANES):
        speed[i] *= greater(factor[i], 0.0)
