"""A new velocity from T, by rejection: every waiting cell makes one proposal per pass.

A proposal is a uniform direction and a distance drawn from γ. It is accepted with probability
M(sensed point) / ceiling, which gives B exactly.
"""

import numpy as np

from phenomig_cli.arrays import Array
from phenomig_cli.compiled import formula, loop, never_inline, pasted
from phenomig_cli.model.elementary import either, f4, i4
from phenomig_cli.model.formulas import NEGLIGIBLE, PHENOTYPE, TIME
from phenomig_cli.model.interpreter import confine, evaluate
from phenomig_cli.model.program import ECM, SPEED, Program, Workspace
from phenomig_cli.model.samplers import draw_beta, draw_directions
from phenomig_cli.model.sensing import EDGE, along_ray, draw_distances
from phenomig_cli.model.streams import LANES, fill_uniforms, spread_uniforms
from phenomig_cli.solvers.micro.block import CEILING, STUCK, Cells, Scratch, Turning

_PATIENCE = 4  # after so many rejections a cell proposes alone, and stops holding up its block
_BATCH, _BATCHES = 64, 4


@loop
def turn(program: Program, rule: Turning, cells: Cells, scratch: Scratch, velocity: Array) -> None:
    """Write the accepted velocities, and set those cells flying."""
    never_inline()
    lanes: int = np.int64(LANES)  # type: ignore[assignment]  # a literal would compile twins
    work, direction, tries, dimensions = (
        scratch.work,
        scratch.direction,
        cells.tries,
        len(program.sides),
    )
    radius, ceiling, accepted = scratch.rows[0], scratch.rows[1], scratch.rows[2]
    first, second = scratch.rows[3], scratch.rows[4]
    for row in range(dimensions):
        _copy(scratch.here[row], work.points[row])
    _copy(scratch.here[TIME], work.points[TIME])
    _copy(cells.phenotype, work.points[PHENOTYPE])
    evaluate(program, CEILING, work, LANES)
    for i in range(LANES):
        ceiling[i] = work.result[i]
        radius[i] = rule.smallest_radius + rule.radius_range * cells.phenotype[i]
    if cells.cursor[STUCK]:
        _rescue(program, rule, cells, scratch)

    fill_uniforms(cells.streams, first)
    if dimensions == 3:
        fill_uniforms(cells.streams, second)
    draw_directions(dimensions, first, second, direction, lanes)
    if cells.cursor[STUCK]:
        for i in range(LANES):
            if tries[i] > _PATIENCE:
                ceiling[i] = 0
                for axis in range(dimensions):
                    direction[axis, i] = scratch.rescued[axis, i]

    for field in (ECM, SPEED):
        ray = rule.direction_ray if field == ECM else rule.speed_ray
        if ray.kind != EDGE:
            fill_uniforms(cells.streams, first)
            draw_distances(ray, radius, first, second, lanes)
        if field == ECM or ray.kind != EDGE or rule.direction_ray.kind != EDGE:
            _sense(program, scratch.here, direction, radius if ray.kind == EDGE else second, work)
        evaluate(program, field, work, LANES)
        if field == ECM:
            cells.cursor[STUCK] = _decide(cells, work.result, ceiling, first, accepted)

    speed = work.result
    if rule.max_speed:
        for i in range(LANES):
            if accepted[i]:
                mean = speed[i] / rule.max_speed
                speed[i] = rule.max_speed * draw_beta(cells.streams, i, mean, rule.concentration)
    for axis in range(dimensions):
        row, along = velocity[axis], direction[axis]
        for i in range(LANES):
            row[i] = either(accepted[i] > f4(0), speed[i] * along[i], row[i])


@formula
def _copy(source: Array, target: Array) -> None:
    for i in range(LANES):
        target[i] = source[i]


@formula
def _sense(
    program: Program, here: Array, direction: Array, distance: Array, work: Workspace
) -> None:
    for axis in range(len(program.sides)):
        row, start, along = work.points[axis], here[axis], direction[axis]
        for i in range(LANES):
            row[i] = start[i] + distance[i] * along[i]
    confine(program, work, len(distance))


@formula
def _decide(cells: Cells, ecm: Array, ceiling: Array, uniforms: Array, accepted: Array) -> int:
    """Accept or reject each waiting cell's proposal. Returns how many cells are out of patience."""
    fill_uniforms(cells.streams, uniforms)
    tries, stuck = cells.tries, i4(0)
    for i in range(LANES):
        passes = (ecm[i] > uniforms[i] * ceiling[i]) & (ecm[i] >= f4(NEGLIGIBLE))
        passes |= ceiling[i] < f4(NEGLIGIBLE)  # with no ECM in reach, every direction is as likely
        waiting = tries[i] > i4(0)
        accepted[i] = f4(waiting & passes)
        tries[i] = i4(tries[i] + i4(1)) * i4(waiting & (not passes))
        stuck = i4(stuck + i4(tries[i] > i4(_PATIENCE)))
    return stuck  # type: ignore[return-value]


@pasted
def _rescue(program: Program, rule: Turning, cells: Cells, scratch: Scratch) -> None:
    """Let each cell that is out of patience make its own batches of proposals.

    If 256 fail, it picks one of 256 fresh points in proportion to γ M, or any where all are 0.
    """
    work, streams, direction, ray = (
        scratch.work,
        cells.streams,
        scratch.direction,
        rule.direction_ray,
    )
    radius, ceiling, weight = scratch.rows[0], scratch.rows[1], scratch.rows[5]
    distance, first, second = scratch.rows[2], scratch.rows[3], scratch.rows[4]
    dimensions = len(program.sides)
    count: int = np.int64(_BATCH)  # type: ignore[assignment]
    for lane in range(LANES):
        if cells.tries[lane] <= _PATIENCE:
            continue
        total, choice = 0.0, -1
        for batch in range(2 * _BATCHES):
            rejecting = batch < _BATCHES
            spread_uniforms(streams, lane, first, count)
            if dimensions == 3:
                spread_uniforms(streams, lane, second, count)
            draw_directions(dimensions, first, second, direction, count)
            for i in range(count):
                distance[i] = second[i] = radius[lane]
                work.points[TIME, i], weight[i] = scratch.here[TIME, lane], 1
            if ray.kind != EDGE:
                spread_uniforms(streams, lane, first, count)
                if rejecting:
                    draw_distances(ray, second, first, distance, count)
                for i in range(0 if rejecting else count):
                    distance[i], weight[i] = along_ray(
                        ray, np.float64(radius[lane]), np.float64(first[i])
                    )
            for axis in range(dimensions):
                row, start, along = work.points[axis], scratch.here[axis, lane], direction[axis]
                for i in range(count):
                    row[i] = start + distance[i] * along[i]
            confine(program, work, count)
            evaluate(program, ECM, work, count)
            spread_uniforms(streams, lane, first, count)
            choice = 0 if batch == _BATCHES else -1
            for i in range(count):
                if work.result[i] < NEGLIGIBLE:
                    continue
                if not rejecting:
                    total += weight[i] * work.result[i]
                    choice = i if first[i] * total < weight[i] * work.result[i] else choice
                elif work.result[i] > first[i] * ceiling[lane]:
                    choice = i
                    break
            for axis in range(dimensions if choice >= 0 else 0):
                scratch.rescued[axis, lane] = direction[axis, choice]
            if rejecting and choice >= 0:
                break
    _copy(scratch.here[TIME], work.points[TIME])
