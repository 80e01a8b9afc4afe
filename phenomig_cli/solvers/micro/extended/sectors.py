"""A heading for one cell whose plain proposals keep failing: adaptive rejection sampling.

A proposal is up to three uniform draws, for its azimuth, height and distance. Their cube is cut
into sectors, each with a ceiling on the weight by interval arithmetic. A sector is proposed in
proportion to its ceiling times its volume, and is halved whenever a proposal in it fails. A ceiling
never depends on the proposal that it judges, so the first to be accepted has the exact law (Gilks
and Wild, 1992). If every ceiling falls to 0, no heading has weight.
"""

import math
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.enclosure import HIGH, LOW, Enclosure, enclose
from phenomig_cli.fields.formulas import AHEAD, HEADING, STRAIGHT
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import f4, greater, lesser, unit_vector
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.streams import next_uniform
from phenomig_cli.model.samplers import draw_directions
from phenomig_cli.model.sensing import ECM, EDGE, Ray, distance_at
from phenomig_cli.solvers.micro.block import UNPROVEN, Cells
from phenomig_cli.solvers.micro.extended.lanes import SECTOR_BATCH, Lanes, Proposals, Sectors
from phenomig_cli.solvers.micro.extended.laws import DIRECTION, Laws
from phenomig_cli.solvers.micro.extended.weights import (
    ACCEPTANCE,
    AZIMUTH,
    DISTANCE,
    HEADING_MARGIN,
    HEIGHT,
    felt,
    weigh,
)
from phenomig_cli.solvers.micro.kernel_data import KernelData

_FIRST_CUTS = (2, 32, 8)  # of the azimuth, by dimension
_FIRST_HEIGHTS = 4  # on a sphere


@on_demand
def search_heading(data: KernelData, laws: Laws, cells: Cells, lanes: Lanes, lane: int) -> None:
    """Write the lane's `new_heading`."""
    sectors, axes = lanes.sectors, len(data.program.sides)
    proposals, draws = sectors.proposals, sectors.proposals.draws
    _copy_cell(lanes.proposals, lane, proposals)
    count = changed = _first_sectors(axes, sectors)
    while count + SECTOR_BATCH <= len(sectors.ceiling):
        _find_ceilings(data, laws, sectors, lanes.enclosure, changed)
        if not _accumulate(sectors, count) > 0:
            break
        _propose(sectors, count, cells.streams, lane)
        weigh(data, laws, proposals, lanes, lane)
        for i in range(SECTOR_BATCH):
            if proposals.weight[i] > draws[ACCEPTANCE, i] * sectors.ceiling[sectors.picked[i]]:
                _adopt(proposals, i, lanes, lane)
                return
        has_distance = laws.ecm_steers and data.turning.direction_ray.kind != EDGE
        changed = _halve_failures(sectors, count, axes, has_distance)
        count += changed // 2
    else:
        cells.cursor[UNPROVEN] += 1
    for side in (AZIMUTH, HEIGHT):
        draws[side, 0] = next_uniform(cells.streams, lane)
    draw_directions(axes, draws[AZIMUTH], draws[HEIGHT], proposals.heading, len(proposals.radius))
    _adopt(proposals, 0, lanes, lane)


@inlined
def _copy_cell(source: Proposals, lane: int, target: Proposals) -> None:
    for i in range(SECTOR_BATCH):
        target.radius[i] = source.radius[lane]
        for axis in range(3):
            target.old_heading[axis, i] = source.old_heading[axis, lane]
        for row in range(len(source.local.points)):
            target.local.points[row, i] = source.local.points[row, lane]


@inlined
def _adopt(proposals: Proposals, number: int, lanes: Lanes, lane: int) -> None:
    for axis in range(3):
        lanes.new_heading[axis, lane] = proposals.heading[axis, number]


@inlined
def _first_sectors(axes: int, sectors: Sectors) -> int:
    cuts, heights = _FIRST_CUTS[axes - 1], _FIRST_HEIGHTS if axes == 3 else 1
    for number in range(cuts * heights):
        for end in range(2):
            corner = sectors.corners[number, end]
            corner[AZIMUTH], corner[HEIGHT] = (number % cuts + end) / cuts, number // cuts + end
            corner[HEIGHT], corner[DISTANCE] = corner[HEIGHT] / heights, end
        sectors.changed[number] = number
    return cuts * heights


@inlined
def _accumulate(sectors: Sectors, count: int) -> float:
    total = 0.0
    for number in range(count):
        mass, corners = sectors.ceiling[number], sectors.corners[number]
        for side in range(3):
            mass *= corners[HIGH, side] - corners[LOW, side]
        sectors.cumulative[number] = total = total + mass
    return total


@inlined
def _propose(sectors: Sectors, count: int, streams: Array, lane: int) -> None:
    draws = sectors.proposals.draws
    for i in range(SECTOR_BATCH):
        target, low, high = (
            next_uniform(streams, lane) * sectors.cumulative[count - 1],
            0,
            count - 1,
        )
        while low < high:
            middle = (low + high) >> 1
            low, high = (
                (low, middle) if target <= sectors.cumulative[middle] else (middle + 1, high)
            )
        sectors.picked[i], corners = low, sectors.corners[low]
        for side in range(3):
            width = corners[HIGH, side] - corners[LOW, side]
            draws[side, i] = corners[LOW, side] + width * next_uniform(streams, lane)
        draws[ACCEPTANCE, i] = next_uniform(streams, lane)


@inlined
def _halve_failures(sectors: Sectors, count: int, axes: int, has_distance: bool) -> int:
    """Halve each proposal's sector across its longest side. Returns how many sectors changed."""
    changed, corners = 0, sectors.corners
    lengths = (math.tau * (axes > 1), math.pi * (axes == 3), 1.0 * has_distance)  # in radii
    for i in range(SECTOR_BATCH):
        old, new, longest, cut = sectors.picked[i], count + changed // 2, 0.0, -1
        for side in range(3):
            length = lengths[side] * (corners[old, HIGH, side] - corners[old, LOW, side])
            longest, cut = (length, side) if length > longest else (longest, cut)
            corners[new, LOW, side] = corners[old, LOW, side]
            corners[new, HIGH, side] = corners[old, HIGH, side]
        cut = DISTANCE if cut < 0 else cut  # on a line, with nothing left to cut
        middle = (corners[old, LOW, cut] + corners[old, HIGH, cut]) / 2
        # The half with the failure keeps its number, so that it can be halved again.
        kept = HIGH if sectors.proposals.draws[cut, i] > middle else LOW
        corners[old, 1 - kept, cut] = corners[new, kept, cut] = middle
        sectors.changed[changed], sectors.changed[changed + 1] = old, new
        changed += 2
    return changed


@loop
def _find_ceilings(
    data: KernelData, laws: Laws, sectors: Sectors, enclosure: Enclosure, changed: int
) -> None:
    program, extremes, cell = data.program, data.guide.extremes, sectors.proposals
    boxes, most, radius = enclosure.boxes, enclosure.result[HIGH], cell.radius[0]
    for i in range(changed):
        _box_state(cell, sectors.corners[sectors.changed[i]], len(program.sides), boxes, i)
    enclose(program, extremes, DIRECTION, enclosure, changed)
    for i in range(changed):
        sectors.ceiling[sectors.changed[i]] = lesser(greater(most[i], 0.0), extremes.huge)
    if not laws.ecm_steers:
        return
    for i in range(changed):
        corners = sectors.corners[sectors.changed[i]]
        _box_sensed(data.turning.direction_ray, radius, corners, len(program.sides), boxes, i)
    enclose(program, extremes, ECM, enclosure, changed)
    for i in range(changed):
        ceiling = sectors.ceiling[sectors.changed[i]] * felt(most[i])
        # A sector that was halved twice in a round is listed twice, and must be multiplied once.
        sectors.found[i] = lesser(ceiling, extremes.huge)
    for i in range(changed):
        sectors.ceiling[sectors.changed[i]] = sectors.found[i]


@inlined
def _cone(corners: Floats, axes: int) -> Any:
    """A sector's middle heading, and how far from it any of its headings can be."""
    azimuth = (corners[LOW, AZIMUTH] + corners[HIGH, AZIMUTH]) / 2
    if axes == 1:
        return (1.0 if azimuth < 0.5 else -1.0, 0.0, 0.0), 0.0
    cos, sin = unit_vector(f4(azimuth))
    spread = math.pi * (corners[HIGH, AZIMUTH] - corners[LOW, AZIMUTH]) + HEADING_MARGIN
    if axes == 2:
        return (cos * 1.0, sin * 1.0, 0.0), spread
    top, bottom = math.acos(2 * corners[HIGH, HEIGHT] - 1), math.acos(2 * corners[LOW, HEIGHT] - 1)
    ring, rise = math.sin((top + bottom) / 2), math.cos((top + bottom) / 2)
    return (ring * cos, ring * sin, rise), ring * spread + (bottom - top) / 2 + HEADING_MARGIN


@inlined
def _box_state(cell: Proposals, corners: Floats, axes: int, boxes: Floats, i: int) -> None:
    """The box of the cell's states with a heading in this sector."""
    points, (middle, spread), straight = cell.local.points, _cone(corners, axes), 0.0
    for row in range(len(points)):
        boxes[LOW, row, i] = boxes[HIGH, row, i] = points[row, 0]
    for axis in range(axes):
        straight += middle[axis] * cell.old_heading[axis, 0]
        for end, sign in ((LOW, -1.0), (HIGH, 1.0)):
            along = lesser(greater(middle[axis] + sign * spread, -1.0), 1.0)
            boxes[end, HEADING + axis, i] = along
            boxes[end, AHEAD + axis, i] = points[axis, 0] + cell.radius[0] * along
    boxes[LOW, STRAIGHT, i] = greater(straight - spread, -1.0)
    boxes[HIGH, STRAIGHT, i] = lesser(straight + spread, 1.0)


@inlined
def _box_sensed(ray: Ray, radius: Any, corners: Floats, axes: int, boxes: Floats, i: int) -> None:
    """Move a box of states to the points at which its headings sense the ECM."""
    first = distance_at(ray, radius, np.float32(corners[LOW, DISTANCE]))
    last = distance_at(ray, radius, np.float32(corners[HIGH, DISTANCE]))
    for axis in range(axes):
        least, most = boxes[LOW, HEADING + axis, i], boxes[HIGH, HEADING + axis, i]
        boxes[LOW, axis, i] += lesser(first * least, last * least)
        boxes[HIGH, axis, i] += greater(first * most, last * most)
