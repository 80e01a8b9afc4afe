"""Takes one block of cells from its start to the end time, a bounded number of passes a call.

The interval before each stop, to save or to take a frame, is cut into pieces. In a pass, every
cell of the block turns if it is due to, and then flies to its next turn or to the end of the piece.
"""

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.formulas import TIME
from phenomig_cli.fields.interpreter import evaluate
from phenomig_cli.fields.program import Program
from phenomig_cli.jit.compiled import inlined, kernel, loop, never_inline
from phenomig_cli.jit.references import by_reference
from phenomig_cli.jit.streams import LANES, rekey
from phenomig_cli.solvers.micro.batch import Batch, load, store
from phenomig_cli.solvers.micro.block import (
    FLYING,
    INTERVAL,
    PIECE,
    RECORDS,
    Cells,
    Records,
    Scratch,
)
from phenomig_cli.solvers.micro.bounce import bounce
from phenomig_cli.solvers.micro.flight import locate, move, plan, set_clocks, settle, switch
from phenomig_cli.solvers.micro.kernel_data import (
    EVENTS_PER_PIECE,
    FIRST_SHARE,
    FIXED_STEPS,
    KernelData,
)
from phenomig_cli.solvers.micro.start import start
from phenomig_cli.solvers.micro.turning import turn


@kernel
def walk(
    data: KernelData, cells: Cells, scratch: Scratch, records: Records, batch: Batch, passes: int
) -> int:
    """Advance a block, and return how many stops were passed and recorded.

    Given a batch, it takes those cells through one interval instead, with the block as workspace.
    """
    return _walk(
        by_reference(data),
        by_reference(cells),
        by_reference(scratch),
        by_reference(records),
        by_reference(batch),
        passes,
    )


@loop
def _walk(
    data: KernelData, cells: Cells, scratch: Scratch, records: Records, batch: Batch, passes: int
) -> int:
    never_inline()
    cursor, recorded, taken = cells.cursor, 0, 0
    while passes > 0 and recorded < RECORDS and cursor[INTERVAL] < len(data.schedule.times):
        if len(batch.chosen):
            if taken >= len(batch.chosen):
                break
            load(batch, taken, data.schedule.seed, cells)
        interval, end = cursor[INTERVAL], 0.0
        if interval == 0:  # before the first save, it takes no time
            start(data, cells, scratch)
        else:
            passes, end = _fly_piece(data, cells, scratch, passes)
            if cursor[FLYING]:
                break
        for axis in range(len(data.flight.sides)):
            settle(axis, data.flight.sides[axis], data.program.periodic[axis], cells, scratch)
        if len(batch.chosen):
            store(cells, taken, batch)
            taken += LANES
            continue
        cursor[PIECE] += 1
        if cursor[PIECE] * EVENTS_PER_PIECE >= data.schedule.steps[interval]:
            _fill(scratch.local.points[TIME], end)
            _record(data.program, cells, scratch, records, recorded)
            recorded += 1
            cursor[INTERVAL], cursor[PIECE] = interval + 1, 0
    return recorded


@inlined
def _fly_piece(data: KernelData, cells: Cells, scratch: Scratch, passes: int) -> tuple[int, float]:
    """Go on with the piece at the cursor. Returns the passes left, and when the piece ends."""
    program, flight, schedule, cursor = data.program, data.flight, data.schedule, cells.cursor
    interval, piece, fixed = cursor[INTERVAL], cursor[PIECE], flight.method == FIXED_STEPS
    total, before = schedule.steps[interval], schedule.times[interval - 1]
    step = (schedule.times[interval] - before) / total
    steps = min(EVENTS_PER_PIECE, total - piece * EVENTS_PER_PIECE)
    end = before + step * (piece * EVENTS_PER_PIECE + steps)
    if not cursor[FLYING]:
        rekey(cells.streams, schedule.seed, cells.first[0], interval, piece)
        _fill(cells.left, steps if fixed else steps * step)
        cursor[FLYING] = 1
    locate(cells, scratch)
    left = passes
    while left > 0 and cursor[FLYING]:
        left -= 1
        if flight.time_matters:
            set_clocks(scratch, end, step if fixed else 1.0, cells)
        turn(data, cells, scratch, cells.next_velocity if fixed else cells.velocity)
        cursor[FLYING] = plan(flight, cells, scratch.rows, step)
        if len(data.facets.bins):
            bounce(data.facets, program.periodic, fixed, cells, scratch)
        if flight.switches_matter:
            switch(program, flight, cells, scratch)
        move(flight, program.periodic, cells, scratch)
    return left, end


@inlined
def _fill(row: Array, value: float) -> None:
    for i in range(LANES):
        row[i] = value


@inlined
def _record(program: Program, cells: Cells, scratch: Scratch, records: Records, slot: int) -> None:
    for i in range(LANES):
        records.phenotype[slot, i] = cells.phenotype[i]
    x, y, z = cells.velocity[0], cells.velocity[1], cells.velocity[2]
    for i in range(LANES):
        records.speed[slot, i] = np.sqrt(x[i] * x[i] + y[i] * y[i] + z[i] * z[i])
    for axis in range(3):
        for i in range(LANES):
            records.position[slot, axis, i] = cells.position[axis, i]
        for i in range(LANES):
            records.laps[slot, axis, i] = cells.laps[axis, i]
    for number in range(records.shares.shape[1]):
        evaluate(program, FIRST_SHARE + number, scratch.local, LANES)
        for i in range(LANES):
            records.shares[slot, number, i] = scratch.local.result[i]
