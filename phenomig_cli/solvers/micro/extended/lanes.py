"""One thread's workspace: 256 lanes, each of which holds a cell until that is done."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.enclosure import HIGH, LOW, Enclosure, new_enclosure
from phenomig_cli.fields.interpreter import evaluate
from phenomig_cli.fields.program import Program, Workspace, workspace
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import i4
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.streams import LANES
from phenomig_cli.model.rules import ROUNDING
from phenomig_cli.solvers.micro.block import Cells, Scratch

UNDER_WAY, ARRIVED, DIVIDED, DIED = range(4)  # how a cell's journey to a stop stands
SECTOR_BATCH = 32  # proposals in a round of `sectors`
_MOST_SECTORS = 4096  # after which the search for a heading gives up
_LARGEST = float(np.finfo(float).max)


class Proposals(NamedTuple):
    """Headings to weigh, each for the cell in the same column of `local`."""

    local: Workspace  # the cells' states
    work: Workspace  # the points that they sense
    heading: Array
    old_heading: Array
    radius: Array
    distance: Array  # at which the ECM is sensed
    draws: Array  # uniform numbers: for the azimuth, the height, the distance, and to accept
    weight: Floats


class Sectors(NamedTuple):
    """The workspace of `sectors`."""

    proposals: Proposals
    corners: Floats  # (sector, end, side): a box of the first three `draws`
    ceiling: Floats  # of the weight in each
    cumulative: Floats  # of ceiling × volume
    picked: Array  # the sector of each proposal
    changed: Array  # those whose ceiling is to be found
    found: Floats  # for each of those


class Lanes(NamedTuple):
    """What the lanes need besides `Cells`, whose `next_velocity` holds their headings."""

    cell: Array  # its place in the journey; −1 if the lane has none
    outcome: Array
    window: Floats  # the time over which its rates are bounded
    path: Floats  # the length that it may fly in that window
    walled: Array  # 1 where a wall may lie within that
    majorant: Floats  # of their sum, over that window
    threshold: Floats  # what is left of a uniform share of that, as each event takes its rate off
    ends_in_candidate: Array  # 1 where the flight does, and no event has yet claimed it
    happens: Array  # 1 where the event under consideration does
    ceiling: Floats  # of the weight of a heading
    accepted: Array  # 1 where it has a new heading
    new_heading: Array
    enclosure: Enclosure
    proposals: Proposals
    sectors: Sectors
    fault: Floats  # the field of a rule that went wrong, its value, the cell, and its coordinates


FAULTY_FIELD, FAULTY_VALUE, FAULTY_CELL, FAULTY_STATE = range(4)


def new_lanes(program: Program, cells: Cells, scratch: Scratch) -> Lanes:
    def row(kind: type) -> Array:
        return aligned(LANES, kind)

    size = SECTOR_BATCH
    apart = workspace(program, size), workspace(program, size), aligned((3, size), np.float32)
    return Lanes(
        cell=row(np.int64),
        outcome=row(np.int32),
        window=row(float),
        path=row(float),
        walled=row(np.int32),
        majorant=row(float),
        threshold=row(float),
        ends_in_candidate=row(np.int32),
        happens=row(np.int32),
        ceiling=row(float),
        accepted=row(np.float32),
        new_heading=aligned((3, LANES), np.float32),
        enclosure=new_enclosure(program, LANES),
        proposals=_new_proposals(scratch.local, scratch.work, cells.next_velocity),
        sectors=Sectors(
            proposals=_new_proposals(*apart),
            corners=np.zeros((_MOST_SECTORS, 2, 3)),
            ceiling=np.zeros(_MOST_SECTORS),
            cumulative=np.zeros(_MOST_SECTORS),
            picked=np.zeros(size, np.int64),
            changed=np.zeros(2 * size, np.int64),
            found=np.zeros(2 * size),
        ),
        fault=np.zeros(FAULTY_STATE + len(scratch.local.points)),
    )


def _new_proposals(local: Workspace, work: Workspace, old_heading: Array) -> Proposals:
    size = old_heading.shape[1]
    return Proposals(
        local=local,
        work=work,
        heading=aligned((3, size), np.float32),
        old_heading=old_heading,
        radius=aligned(size, np.float32),
        distance=aligned(size, np.float32),
        draws=aligned((4, size), np.float32),
        weight=aligned(size, float),
    )


@loop
def evaluate_rule(program: Program, field: int, work: Workspace, lanes: Lanes, lane: int) -> None:
    """Evaluate a rule in every column, and note the first value that is negative or not finite.

    The columns are the lanes themselves if `lane` is −1, and else states of that lane's cell.
    """
    values, faults = work.result, i4(0)
    evaluate(program, field, work, len(values))
    for i in range(len(values)):
        faults = i4(faults + i4(not _is_sound(values[i])))
    for i in range(len(values) if faults else 0):
        if not _is_sound(values[i]) and not lanes.fault[FAULTY_FIELD]:
            lanes.fault[FAULTY_FIELD], lanes.fault[FAULTY_VALUE] = field, values[i]
            lanes.fault[FAULTY_CELL] = lanes.cell[i if lane < 0 else lane]
            for row in range(len(work.points)):
                lanes.fault[FAULTY_STATE + row] = work.points[row, i]


@inlined
def _is_sound(value: float) -> bool:
    return (value >= -ROUNDING) & (value <= _LARGEST)


@loop
def box_points(points: Floats, enclosure: Enclosure) -> None:
    """Make each lane's state a box of no size."""
    for row in range(len(points)):
        source, low, high = points[row], enclosure.boxes[LOW, row], enclosure.boxes[HIGH, row]
        for i in range(LANES):
            low[i] = high[i] = source[i]
