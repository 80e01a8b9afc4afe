"""Bounds on a program's field over a block of boxes: the compiled twin of `intervals`.

Each instruction maps intervals to an interval that holds all its possible values. Rounding is not
directed, so callers widen their boxes by a margin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.extremes import Extremes, steps_range, table_range
from phenomig_cli.fields.formulas import AHEAD, NEGLIGIBLE, TIME
from phenomig_cli.fields.interpreter import apply_unary, clamped
from phenomig_cli.fields.program import (
    AXIS,
    FUNCTION,
    OPERATION,
    SIZE,
    SLOT,
    Binary,
    Op,
    Program,
    Unary,
    coordinates_of,
)
from phenomig_cli.jit.compiled import inlined, loop, never_inline
from phenomig_cli.jit.elementary import chosen, f4, greater, lesser
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.on_demand import on_demand

f8 = np.float64
_FIRST_FUNCTION_SEAM = 2**6  # its bit, after those of the three axes, here and ahead
_LAST_SEAM = 2**10  # later jumps are bounded whole, since each seam doubles the work
_TINY = f8(1e-300)
LOW, HIGH = 0, 1  # the first index of every array here


class Enclosure(NamedTuple):
    """One thread's workspace. Fill `boxes`, call `enclose`, and read `result`."""

    boxes: Array  # (end, coordinate, box); they may reach outside the domain
    inside: Array  # the part of each that is being bounded
    stack: Array  # (end, slot, box)
    result: Array  # (end, box)


def new_enclosure(program: Program, size: int) -> Enclosure:
    real, depth = program.data.dtype, int(program.code[:, SLOT].max()) + 3
    return Enclosure(
        boxes=aligned((2, coordinates_of(program), size), real),
        inside=aligned((2, coordinates_of(program), size), real),
        stack=aligned((2, depth, size), real),
        result=aligned((2, size), real),
    )


@loop
def enclose(program: Program, extremes: Extremes, field: Any, work: Enclosure, count: Any) -> None:
    """A box across a seam is bounded in parts, one for each side of each seam.

    Seams are the ends of periodic axes, and the jumps of `mod`, `floor` and `atan2`. Bounded whole,
    `abs(x1 % 100 - 50) < 15` would seem to hold a lane at every multiple of 100, however small the
    box. Each seam has a bit in `part`, which is set for its upper side.
    """
    never_inline()
    least, most, huge = work.result[LOW], work.result[HIGH], extremes.huge
    part, seams = 0, 0
    while True:
        seams |= _confine(program, work, part, count)
        seams |= _execute(program, extremes, field, work, part, count)
        low, high = work.stack[LOW, 0], work.stack[HIGH, 0]
        for i in range(count):
            least[i] = lesser(chosen(part > 0, least[i], huge), _or_else(low[i], -huge))
        for i in range(count):
            most[i] = greater(chosen(part > 0, most[i], -huge), _or_else(high[i], huge))
        if part == seams:
            break
        part = (part - seams) & seams  # the next number whose bits are all among those of `seams`


@inlined
def _or_else(value: Any, unknown: Any) -> Any:
    return unknown if value != value else value


@inlined
def _confine(program: Program, work: Enclosure, part: int, count: int) -> int:
    """Clamp or wrap the boxes into the domain. Returns the bits of the seams that they cross."""
    seams, margin = 0, program.margin
    for row in range(work.boxes.shape[1]):
        start, end = work.boxes[LOW, row], work.boxes[HIGH, row]
        low, high = work.inside[LOW, row], work.inside[HIGH, row]
        axis, bit = (row - AHEAD, row - AHEAD + TIME) if row >= AHEAD else (row, row)
        if axis >= len(program.sides):  # it is no coordinate of a place
            for i in range(count if row >= TIME else 0):
                low[i], high[i] = start[i], end[i]
            continue
        side = program.sides[axis]
        if program.periodic[axis]:
            for i in range(count):
                shift = side * np.floor(start[i] / side)
                low[i], high[i] = start[i] - shift, end[i] - shift
                if high[i] > side:
                    seams |= 1 << bit
                    if part >> bit & 1:
                        low[i], high[i] = 0, high[i] - side
                    high[i] = lesser(high[i], side)
        else:
            for i in range(count):
                low[i], high[i] = clamped(start[i], side, margin), clamped(end[i], side, margin)
    return seams


@inlined
def _execute(  # noqa: C901 (a flat switch)
    program: Program, extremes: Extremes, field: int, work: Enclosure, part: int, count: int
) -> int:
    code, stack, seams, bit = program.code, work.stack, 0, _FIRST_FUNCTION_SEAM
    for line in range(program.starts[field], program.starts[field + 1]):
        kind, slot = code[line, OPERATION], code[line, SLOT]
        a, b = program.operands[line, 0], program.operands[line, 1]
        low, high = stack[LOW, slot], stack[HIGH, slot]
        next_low, next_high = stack[LOW, slot + 1], stack[HIGH, slot + 1]
        if kind == Op.VARIABLE:
            start, end = work.inside[LOW, code[line, AXIS]], work.inside[HIGH, code[line, AXIS]]
            for i in range(count):
                low[i], high[i] = _ordered(a * start[i] + b, a * end[i] + b)
        elif kind == Op.AFFINE:
            for i in range(count):
                low[i], high[i] = _ordered(a * low[i] + b, a * high[i] + b)
        elif kind == Op.CONSTANT:
            for i in range(count):
                low[i] = high[i] = a
        elif _has_seam(kind, code[line, FUNCTION]) and bit <= _LAST_SEAM:
            function = code[line, FUNCTION] if kind == Op.BINARY else 0
            seams |= bit * _one_side(
                function, part & bit > 0, low, high, next_low, next_high, count
            )
            bit *= 2
        elif kind == Op.UNARY:
            _unary(code[line, FUNCTION], low, high, next_low, extremes.huge, count)
        elif kind == Op.BINARY:
            _binary(code[line, FUNCTION], low, high, next_low, next_high, extremes.huge, count)
        elif kind == Op.STEPS:
            steps_range(program, line, work.inside, low, high, count)
        elif kind == Op.NEAREST or kind == Op.BLENDED:
            table_range(program, extremes, line, work.inside, low, high, count)
        elif kind != Op.TABLE_AXIS:
            _mixing(kind, a, b, code[line, SIZE] > 0, stack, slot, count)
    return seams


@inlined
def _has_seam(kind: int, function: int) -> bool:
    if kind == Op.BINARY:
        return function == Binary.MOD or function == Binary.ATAN2
    return kind == Op.UNARY and function == Unary.FLOOR


@on_demand
def _one_side(
    binary: int, upper: bool, x0: Array, x1: Array, y0: Array, y1: Array, count: int
) -> bool:
    """As `_binary`, or else `floor`, on one side of any single jump. Returns if there is one."""
    crossed = False
    if binary == Binary.MOD:
        for i in range(count):
            first = np.floor(lesser(x0[i] / y0[i], x0[i] / y1[i]))
            last = np.floor(greater(x1[i] / y0[i], x1[i] / y1[i]))
            known, periods = (y0[i] > f4(0)) & (last - first <= f4(1)), chosen(upper, last, first)
            least, most = lesser(y0[i], f4(0)), greater(y1[i], f4(0))
            shortest, longest = _ordered(periods * y0[i], periods * y1[i])
            x0[i] = chosen(known, greater(x0[i] - longest, least), least)
            x1[i] = chosen(known, lesser(x1[i] - shortest, most), most)
            crossed |= known & (last != first)
    elif binary == Binary.ATAN2:
        for i in range(count):
            low, high = f8(x0[i]), f8(x1[i])
            if low <= 0 <= high and y1[i] < 0:
                low, high = (_TINY, high + _TINY) if upper else (low - _TINY, -_TINY)
                crossed = True
            x0[i], x1[i] = _rare(binary, low, high, f8(y0[i]), f8(y1[i]), math.pi)
    else:
        for i in range(count):
            first, last = np.floor(x0[i]), np.floor(x1[i])
            single = last - first == f4(1)
            x0[i], x1[i] = (
                chosen(single & upper, last, first),
                chosen(single & (not upper), first, last),
            )
            crossed |= single
    return crossed


@inlined
def _ordered(a: Any, b: Any) -> Any:
    return lesser(a, b), greater(a, b)


@inlined
def _hull(a: Any, b: Any, c: Any, d: Any, huge: Any) -> Any:
    """The least and greatest of four, kept finite so that a later product with 0 is not NaN."""
    low, high = lesser(lesser(a, b), lesser(c, d)), greater(greater(a, b), greater(c, d))
    return lesser(greater(low, -huge), huge), greater(lesser(high, huge), -huge)


@on_demand
def _mixing(kind: int, a: Any, b: Any, adding: bool, stack: Array, slot: int, n: int) -> None:
    """The instructions that choose among values. Weights and mixed values are not negative."""
    low, high = stack[LOW, slot], stack[HIGH, slot]
    low2, high2 = stack[LOW, slot + 1], stack[HIGH, slot + 1]
    low3, high3 = stack[LOW, slot + 2], stack[HIGH, slot + 2]
    if kind == Op.ACCUMULATE:
        for end in range(2):
            total, weights, weight = stack[end, slot], stack[end, slot + 1], stack[end, slot + 2]
            for i in range(n):
                share = greater(weight[i], f4(0))
                total[i] = a * share + chosen(adding, total[i], f4(0))
                weights[i] = share + chosen(adding, weights[i], f4(0))
    elif kind == Op.MEAN:
        for i in range(n):
            some, always = high2[i] > f4(NEGLIGIBLE), low2[i] > f4(NEGLIGIBLE)
            least, most = low[i] / high2[i], lesser(high[i] / low2[i], b)
            low[i] = chosen(always, least, chosen(some, lesser(least, a), a))
            high[i] = chosen(always, most, chosen(some, greater(a, b), a))
    else:
        for i in range(n):
            always, never = (low[i] > 0) | (high[i] < 0), (low[i] == 0) & (high[i] == 0)
            low[i] = chosen(always, low2[i], chosen(never, low3[i], lesser(low2[i], low3[i])))
            high[i] = chosen(always, high2[i], chosen(never, high3[i], greater(high2[i], high3[i])))


@on_demand
def _unary(  # noqa: C901 (a flat switch)
    kind: int, low: Array, high: Array, turning: Array, huge: Any, count: int
) -> None:
    """Between its turning points and poles, each function is bounded by its values at the ends."""
    if kind == Unary.ABS or kind == Unary.SQUARE:
        for i in range(count):
            low[i], high[i] = greater(f4(0), greater(low[i], -high[i])), greater(-low[i], high[i])
    elif kind == Unary.LOG:
        for i in range(count):
            low[i] = greater(low[i], f4(0))
    elif kind == Unary.SIN or kind == Unary.TAN:
        for i in range(count):  # both have them at π/2 + kπ: note 1 for any even k, and 2 for odd
            first, last = np.ceil(low[i] / math.pi - 0.5), np.floor(high[i] / math.pi - 0.5)
            alone = 1 + first - 2 * np.floor(first / 2)
            turning[i] = chosen(last > first, 3.0, chosen(last == first, alone, 0.0))
    for ends in (low, high):
        apply_unary(kind, ends, count)
    if kind == Unary.SIN or kind == Unary.TAN:
        for i in range(count):
            low[i], high[i] = _ordered(low[i], high[i])
            if kind == Unary.TAN and turning[i]:
                low[i], high[i] = -huge, huge
            elif turning[i]:
                low[i], high[i] = (
                    (low[i] if turning[i] == 1 else -1),
                    (high[i] if turning[i] == 2 else 1),
                )
    elif kind == Unary.EXP or kind == Unary.LOG or kind == Unary.SQUARE:
        for i in range(count):
            low[i], high[i] = _hull(low[i], low[i], high[i], high[i], huge)


@on_demand
def _binary(  # noqa: C901 (a flat switch)
    kind: int, x0: Array, x1: Array, y0: Array, y1: Array, huge: Any, count: int
) -> None:
    """Replace [x0, x1] with bounds on the function of that and [y0, y1]."""
    if kind == Binary.ADD:
        for i in range(count):
            x0[i], x1[i] = x0[i] + y0[i], x1[i] + y1[i]
    elif kind == Binary.SUBTRACT:
        for i in range(count):
            x0[i], x1[i] = x0[i] - y1[i], x1[i] - y0[i]
    elif kind == Binary.MULTIPLY:
        for i in range(count):
            x0[i], x1[i] = _hull(x0[i] * y0[i], x0[i] * y1[i], x1[i] * y0[i], x1[i] * y1[i], huge)
    elif kind == Binary.MIN:
        for i in range(count):
            x0[i], x1[i] = lesser(x0[i], y0[i]) + f4(0), lesser(x1[i], y1[i]) + f4(0)
    elif kind == Binary.MAX:
        for i in range(count):
            x0[i], x1[i] = greater(x0[i], y0[i]) + f4(0), greater(x1[i], y1[i]) + f4(0)
    elif kind == Binary.LESS:
        for i in range(count):
            x0[i], x1[i] = f4(x1[i] < y0[i]), f4(x0[i] < y1[i])
    elif kind == Binary.AT_MOST:
        for i in range(count):
            x0[i], x1[i] = f4(x1[i] <= y0[i]), f4(x0[i] <= y1[i])
    elif kind == Binary.MOD:
        for i in range(count):
            periods = np.floor(x0[i] / y0[i])
            same, shift = (y0[i] == y1[i]) & (periods == np.floor(x1[i] / y0[i])), periods * y0[i]
            x0[i] = chosen(same, x0[i] - shift, lesser(y0[i], f4(0)))
            x1[i] = chosen(same, x1[i] - shift, greater(y1[i], f4(0)))
    else:
        for i in range(count):
            x0[i], x1[i] = _rare(kind, f8(x0[i]), f8(x1[i]), f8(y0[i]), f8(y1[i]), f8(huge))


@loop
def _rare(kind: int, x0: float, x1: float, y0: float, y1: float, huge: float) -> Any:
    if kind == Binary.EQUAL:
        return 1.0 * (x0 == x1 == y0 == y1), 1.0 * (x0 <= y1 and y0 <= x1)
    if kind == Binary.DIVIDE:
        if y0 <= 0 <= y1:
            return -huge, huge
        return _hull(x0 / y0, x0 / y1, x1 / y0, x1 / y1, huge)
    if kind == Binary.ATAN2:
        if x0 <= 0 <= x1 and y0 <= 0:
            return -math.pi, math.pi
        return _hull(
            math.atan2(x0, y0), math.atan2(x0, y1), math.atan2(x1, y0), math.atan2(x1, y1), huge
        )
    parity = y0 % 2 if y0 == y1 else 0.5  # of the exponent
    if (parity == 1 and y0 < 0 and x0 <= 0 <= x1) or (x0 < 0 and y0 < y1):
        return -huge, huge
    if parity == 0:
        x0, x1 = max(0.0, x0, -x1), max(-x0, x1)
    elif parity != 1:
        x0, x1 = max(x0, 0.0), max(x1, 0.0)
    return _hull(x0**y0, x0**y1, x1**y0, x1**y1, huge)
