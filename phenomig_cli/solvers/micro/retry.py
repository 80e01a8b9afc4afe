"""Directions for the cells whose proposals keep failing, and would hold up their whole block.

Each gets many lanes to itself, in stages. The first three are exact rejection sampling. A cell
that fails all 296 of those picks one of 256 fresh points in proportion to γ M, or any one of them
where all meet no ECM.
"""

import numpy as np

from phenomig_cli.fields.formulas import NEGLIGIBLE, TIME
from phenomig_cli.fields.interpreter import confine, evaluate
from phenomig_cli.fields.program import Program
from phenomig_cli.jit.compiled import formula, loop, never_inline
from phenomig_cli.jit.streams import LANES, hashed_uniforms, next_bits
from phenomig_cli.model.samplers import draw_directions
from phenomig_cli.model.sensing import ECM, EDGE, Ray, along_ray, draw_distances
from phenomig_cli.solvers.micro.block import ACCEPTED, RADIUS, RETRY_ROWS, Cells, Scratch

RETRY = 2  # the value of `waiting` that asks for it
_STAGES = (8, 32, LANES, LANES)
_RADIUS, _DISTANCE, _WEIGHT, _AZIMUTH_DRAW, _HEIGHT_DRAW, _DISTANCE_DRAW, _CHOICE_DRAW = range(
    RETRY_ROWS
)


@loop
def retry(program: Program, ray: Ray, cells: Cells, scratch: Scratch) -> None:
    never_inline()
    room, queue, queued = scratch.retries, scratch.retries.queue, 0
    for lane in range(LANES):
        queue[queued] = lane
        queued += cells.waiting[lane] == RETRY
    for stage in range(len(_STAGES)):
        each, failed, is_last = _STAGES[stage], 0, stage == len(_STAGES) - 1
        for first in range(0, queued, LANES // each):
            batch = min(LANES // each, queued - first)
            _propose(len(program.sides), ray, cells, scratch, first, batch, each, is_last)
            confine(program, scratch.work, batch * each)
            evaluate(program, ECM, scratch.work, batch * each)
            for index in range(batch):
                lane = queue[first + index]
                slot = _pick(scratch, index * each, each, scratch.local.result[lane], is_last)
                if slot < 0:
                    queue[failed], failed = lane, failed + 1
                    continue
                cells.waiting[lane], scratch.rows[ACCEPTED, lane] = 0, 1
                for axis in range(len(program.sides)):
                    scratch.direction[axis, lane] = room.direction[axis, slot]
        queued = failed


@loop
def _propose(
    dimensions: int,
    ray: Ray,
    cells: Cells,
    scratch: Scratch,
    first: int,
    batch: int,
    each: int,
    is_last: bool,
) -> None:
    room, points, count = scratch.retries, scratch.work.points, batch * each
    radius, distance, weight = room.rows[_RADIUS], room.rows[_DISTANCE], room.rows[_WEIGHT]
    azimuth, height = room.rows[_AZIMUTH_DRAW], room.rows[_HEIGHT_DRAW]
    uniforms, here = room.rows[_DISTANCE_DRAW], scratch.local.points
    for index in range(batch):
        lane = room.queue[first + index]
        start, key = next_bits(cells.streams, lane), next_bits(cells.streams, lane)
        x1, x2, x3, time = here[0, lane], here[1, lane], here[2, lane], here[TIME, lane]
        reach = scratch.rows[RADIUS, lane]
        for slot in range(np.uint64(index * each), np.uint64((index + 1) * each)):
            room.counters[slot], room.keys[slot] = start, key
            start += np.uint32(4)  # a slot takes four draws
            points[0, slot], points[1, slot], points[2, slot], points[TIME, slot] = x1, x2, x3, time
            radius[slot] = distance[slot] = reach
    hashed_uniforms(room.counters, room.keys, np.uint32(0), azimuth, count)
    if dimensions == 3:
        hashed_uniforms(room.counters, room.keys, np.uint32(1), height, count)
    draw_directions(dimensions, azimuth, height, room.direction, count)
    if ray.kind != EDGE:
        hashed_uniforms(room.counters, room.keys, np.uint32(2), uniforms, count)
        draw_distances(ray, radius, uniforms, distance, count)
    for slot in range(count if is_last else 0):
        distance[slot], weight[slot] = along_ray(
            ray, np.float64(radius[slot]), np.float64(uniforms[slot])
        )
    for axis in range(dimensions):
        row, along = points[axis], room.direction[axis]
        for slot in range(count):
            row[slot] += distance[slot] * along[slot]
    hashed_uniforms(room.counters, room.keys, np.uint32(3), room.rows[_CHOICE_DRAW], count)


@formula
def _pick(scratch: Scratch, first: int, count: int, ceiling: float, is_last: bool) -> int:
    """The slot of the proposal taken, or −1."""
    ecm, rows = scratch.work.result[first:], scratch.retries.rows
    uniforms, weight = rows[_CHOICE_DRAW, first:], rows[_WEIGHT, first:]
    choice, total = first if is_last else -1, 0.0
    for i in range(count):
        if ecm[i] >= NEGLIGIBLE:
            if is_last:
                total += weight[i] * ecm[i]
                choice = first + i if uniforms[i] * total < weight[i] * ecm[i] else choice
            elif ecm[i] > uniforms[i] * ceiling:
                return first + i
    return choice
