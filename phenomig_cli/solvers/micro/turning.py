"""A new velocity from T, by rejection sampling: every waiting cell makes one proposal per pass.

A proposal is a uniform direction and a distance drawn from γ. It is accepted with probability
M(sensed point) / majorant, which gives B exactly. Where the ECM is sparse most would fail, so
`retry` makes them all.
"""

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.formulas import NEGLIGIBLE, PHENOTYPE, TIME
from phenomig_cli.fields.interpreter import confine, evaluate, reach
from phenomig_cli.fields.program import Program
from phenomig_cli.jit.compiled import inlined
from phenomig_cli.jit.elementary import chosen, either, f4, greater, i4, lesser
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.streams import LANES, fill_two_uniforms, fill_uniforms
from phenomig_cli.model.samplers import draw_betas, draw_directions
from phenomig_cli.model.sensing import ECM, EDGE, SPEED, Ray, draw_distances
from phenomig_cli.solvers.micro.block import (
    ACCEPTANCE_DRAW,
    ACCEPTED,
    AZIMUTH_DRAW,
    DISTANCE,
    DISTANCE_DRAW,
    ECM_AHEAD,
    HEIGHT_DRAW,
    RADIUS,
    Cells,
    Scratch,
)
from phenomig_cli.solvers.micro.kernel_data import MAJORANT, KernelData
from phenomig_cli.solvers.micro.retry import RETRY, retry

# A rejected cell can wait for the next pass, which is cheap, or go to `retry` at once, which is
# dear. But a block ends only with its slowest cell, so a token bucket limits the waiting: a cell
# gains one token a pass, and goes to `retry` when it has too few.
_REJECTION_COST = i4(5)  # tokens for one wait, so a cell falls behind by at most a fifth
_MOST_TOKENS = i4(200)  # enough for a burst of 40 waits


@inlined
def turn(data: KernelData, cells: Cells, scratch: Scratch, velocity: Array) -> None:
    """Write the accepted velocities, and set those cells flying."""
    program, turning = data.program, data.turning
    work, radius, accepted = scratch.work, scratch.rows[RADIUS], scratch.rows[ACCEPTED]
    for i in range(LANES):
        radius[i] = turning.smallest_radius + turning.radius_range * cells.phenotype[i]
    sensed = False  # whether the points at which to read the speed are already in place
    retrying = False
    if len(program.sides) == 1 and turning.direction_ray.kind == EDGE:
        _choose_a_side(program, cells, scratch)
    elif data.guide.always:
        for i in range(LANES):
            accepted[i], cells.waiting[i] = 0, RETRY * cells.waiting[i]
        retrying = True
    else:
        retrying = _propose(data, cells, scratch)
        sensed = (
            not retrying and turning.direction_ray.kind == EDGE and turning.speed_ray.kind == EDGE
        )
    if not sensed:
        if retrying:
            retry(program, data.guide, turning.direction_ray, cells, scratch)
            _copy(scratch.local.points[TIME], work.points[TIME])
        _sense(program, turning.speed_ray, cells.streams, scratch)
    evaluate(program, SPEED, work, LANES)
    speed = work.result
    if turning.max_speed:
        draw_betas(cells.streams, speed, turning.max_speed, turning.concentration, scratch.samplers)
    for axis in range(len(program.sides)):
        row, along = velocity[axis], scratch.direction[axis]
        for i in range(LANES):
            row[i] = either(accepted[i] > f4(0), speed[i] * along[i], row[i])


@on_demand
def _choose_a_side(program: Program, cells: Cells, scratch: Scratch) -> None:
    """On a line with edge sensing, B has just two values, and nothing need be rejected."""
    work, radius, ahead = scratch.work, scratch.rows[RADIUS], scratch.rows[ECM_AHEAD]
    point, start, direction = work.points[0], scratch.local.points[0], scratch.direction[0]
    for sign in (f4(1), f4(-1)):
        for i in range(LANES):
            point[i] = start[i] + sign * radius[i]
        confine(program, work, len(radius))
        evaluate(program, ECM, work, LANES)
        if sign > 0:
            _copy(work.result, ahead)
    fill_uniforms(cells.streams, direction)
    behind, accepted = work.result, scratch.rows[ACCEPTED]
    for i in range(LANES):
        forward, backward = greater(ahead[i], f4(NEGLIGIBLE)), greater(behind[i], f4(NEGLIGIBLE))
        direction[i] = chosen(direction[i] * (forward + backward) < forward, f4(1), f4(-1))
    for i in range(LANES):
        accepted[i], cells.waiting[i] = f4(cells.waiting[i]), 0


@inlined
def _propose(data: KernelData, cells: Cells, scratch: Scratch) -> bool:
    """Make one plain proposal for each cell. Returns whether any cell asks for a retry."""
    program, turning = data.program, data.turning
    work, direction, dimensions = scratch.work, scratch.direction, len(program.sides)
    azimuth, height = scratch.rows[AZIMUTH_DRAW], scratch.rows[HEIGHT_DRAW]
    chance = scratch.rows[ACCEPTANCE_DRAW]
    _copy(cells.phenotype, scratch.local.points[PHENOTYPE])
    evaluate(program, MAJORANT, scratch.local, LANES)
    fill_two_uniforms(cells.streams, azimuth, chance)
    if dimensions == 3:
        fill_uniforms(cells.streams, height)
    draw_directions(dimensions, azimuth, height, direction, len(azimuth))
    _sense(program, turning.direction_ray, cells.streams, scratch)
    evaluate(program, ECM, work, LANES)
    return _decide(cells, work.result, scratch.local.result, chance, scratch.rows[ACCEPTED]) > 0


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(LANES):
        target[i] = source[i]


@inlined
def _sense(program: Program, ray: Ray, streams: Array, scratch: Scratch) -> None:
    """Set the points to evaluate: along each direction, at a distance drawn from γ."""
    distance = radius = scratch.rows[RADIUS]
    if ray.kind != EDGE:
        distance = scratch.rows[DISTANCE]
        fill_uniforms(streams, scratch.rows[DISTANCE_DRAW])
        draw_distances(ray, radius, scratch.rows[DISTANCE_DRAW], distance, len(radius))
    reach(program, scratch.local.points, distance, scratch.direction, scratch.work)


@inlined
def _decide(cells: Cells, ecm: Array, majorant: Array, uniforms: Array, accepted: Array) -> int:
    """Accept or reject each waiting cell's proposal. Returns how many ask for a retry."""
    waiting, tokens, retrying = cells.waiting, cells.tokens, i4(0)
    for i in range(LANES):
        passes = (ecm[i] > uniforms[i] * majorant[i]) & (ecm[i] >= f4(NEGLIGIBLE))
        passes |= majorant[i] < f4(NEGLIGIBLE)  # with no ECM in reach, every direction is as likely
        accepted[i] = f4((waiting[i] > i4(0)) & passes)
        rejected = i4((waiting[i] > i4(0)) & (not passes))
        earned = lesser(i4(tokens[i] + i4(1)), _MOST_TOKENS)
        retries = i4(rejected * i4(earned < _REJECTION_COST))
        tokens[i] = earned - i4(i4(rejected - retries) * _REJECTION_COST)
        waiting[i], retrying = rejected + retries, i4(retrying + retries)
    return retrying  # type: ignore[return-value]
