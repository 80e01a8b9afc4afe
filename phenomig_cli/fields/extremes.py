"""The least and greatest values of a program's tables and steps over boxes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.program import AXIS, FUNCTION, OPERATION, SIZE, START, Op, Program
from phenomig_cli.jit.compiled import inlined
from phenomig_cli.jit.elementary import greater, lesser
from phenomig_cli.jit.on_demand import on_demand

_LEVELS = 32  # of halving, enough for any table that fits in memory
_HEADROOM = 1024  # `huge` is so many times below the largest number, so that sums stay finite


class Extremes(NamedTuple):
    """A pyramid for each table: the least and greatest entry in blocks of 2, 4, 8, … a side."""

    starts: Array  # (instruction, level); level 0 is the table itself
    lowest: Array
    highest: Array
    huge: Any  # stands for infinity


def extremes_of(program: Program) -> Extremes:
    code, real = program.code, program.data.dtype
    starts, size = np.zeros((len(code), _LEVELS), np.int64), 1
    lowest, highest = [np.zeros(1, real)], [np.zeros(1, real)]
    for line in np.flatnonzero(np.isin(code[:, OPERATION], (Op.NEAREST, Op.BLENDED))):
        shape = code[line - code[line, SIZE] : line, SIZE]
        values = program.data[code[line, START] :][: shape.prod()].reshape(shape)
        for level, (low, high) in enumerate(_pyramid(values), 1):
            starts[line, level], size = size, size + low.size
            lowest.append(low)
            highest.append(high)
    return Extremes(
        starts=starts,
        lowest=np.concatenate(lowest),
        highest=np.concatenate(highest),
        huge=real.type(np.finfo(real).max / _HEADROOM),
    )


def _pyramid(values: Array) -> Iterator[tuple[Array, Array]]:
    low = high = values
    for _ in range(1, max(values.shape).bit_length()):
        for axis, length in enumerate(low.shape):
            pairs = np.arange(0, length, 2)
            low = np.minimum.reduceat(low, pairs, axis)
            high = np.maximum.reduceat(high, pairs, axis)
        yield low.ravel(), high.ravel()


def rewrite_live_table(program: Program, extremes: Extremes, row: int, values: Array) -> None:
    """Give new values, of the same shape, to every table of this live field."""
    code, levels = program.code, list(_pyramid(values))
    for line in np.flatnonzero((code[:, OPERATION] == Op.BLENDED) & (code[:, FUNCTION] == 1 + row)):
        program.data[code[line, START] :][: values.size] = values.ravel()
        for start, (low, high) in zip(extremes.starts[line, 1:], levels, strict=False):
            extremes.lowest[start : start + low.size] = low
            extremes.highest[start : start + low.size] = high


@on_demand
def steps_range(
    program: Program, line: int, boxes: Array, low: Array, high: Array, count: int
) -> None:
    code = program.code
    edges, axis, data = code[line, SIZE], code[line, AXIS], program.data[code[line, START] :]
    for i in range(count):
        step, last = 0, edges
        while step < last:
            middle = (step + last) >> 1
            step, last = (middle + 1, last) if boxes[0, axis, i] > data[middle] else (step, middle)
        low[i] = high[i] = data[edges + step]
        while step < edges and boxes[1, axis, i] > data[step]:
            step += 1
            low[i], high[i] = (
                lesser(low[i], data[edges + step]),
                greater(high[i], data[edges + step]),
            )


@inlined
def _span(program: Program, line: int, back: int, boxes: Array, i: int) -> Any:
    """A box's two ends in entries, and the table's length, along its `back`th axis from last."""
    code, blended = program.code, program.code[line, OPERATION] == Op.BLENDED
    if back > code[line, SIZE]:
        return 0.0, 0.0, 1
    axis, size = code[line - back, AXIS], code[line - back, SIZE]
    a, b = program.operands[line - back, 0], program.operands[line - back, 1] - 0.5 * blended
    start = lesser(greater(a * boxes[0, axis, i] + b, 0.0), size - 1.0)
    return start, lesser(greater(a * boxes[1, axis, i] + b, 0.0), size - 1.0), size


@inlined
def _entries(span: Any, blended: bool) -> Any:
    return int(span[0]), int(np.ceil(span[1]) if blended else span[1])


@on_demand
def table_range(
    program: Program,
    extremes: Extremes,
    line: int,
    boxes: Array,
    low: Array,
    high: Array,
    count: int,
) -> None:
    """Bound a table at the finest level where a box covers at most three entries on each axis."""
    blended, values = (
        program.code[line, OPERATION] == Op.BLENDED,
        program.data[program.code[line, START] :],
    )
    for i in range(count):
        x, y, z = (
            _span(program, line, 3, boxes, i),
            _span(program, line, 2, boxes, i),
            _span(program, line, 1, boxes, i),
        )
        (x0, x1), (y0, y1), (z0, z1) = (
            _entries(x, blended),
            _entries(y, blended),
            _entries(z, blended),
        )
        level = 0
        while x1 - x0 > 2 or y1 - y0 > 2 or z1 - z0 > 2:
            x0, x1, y0, y1, z0, z1 = x0 >> 1, x1 >> 1, y0 >> 1, y1 >> 1, z0 >> 1, z1 >> 1
            level += 1
        rows, columns = ((y[2] - 1) >> level) + 1, ((z[2] - 1) >> level) + 1
        lowest = extremes.lowest[extremes.starts[line, level] :] if level else values
        highest = extremes.highest[extremes.starts[line, level] :] if level else values
        least, most, middle = extremes.huge, -extremes.huge, 0.0
        reach = (x[1] - x[0] + y[1] - y[0] + z[1] - z[0]) / 2
        within_a_pixel = blended and level == 0 and reach < 1
        for p in range(x0, x1 + 1):
            for q in range(y0, y1 + 1):
                for r in range(z0, z1 + 1):
                    at = (p * rows + q) * columns + r
                    least, most = lesser(least, lowest[at]), greater(most, highest[at])
                    if within_a_pixel:
                        middle += values[at] * _hat(x, p) * _hat(y, q) * _hat(z, r)
        low[i], high[i] = least, most
        if within_a_pixel:  # no slope exceeds the range of the entries
            change = reach * (most - least)
            low[i], high[i] = greater(least, middle - change), lesser(most, middle + change)


@inlined
def _hat(span: Any, entry: int) -> float:
    """An entry's weight at the middle of a span."""
    return greater(0.0, 1 - abs((span[0] + span[1]) / 2 - entry))  # type: ignore[no-any-return]
