"""Evaluates a program at a block of points: each instruction is one vector loop over the block.

The same code serves single and double precision, as the program's arrays decide.
"""

import math
from typing import Any

import numpy as np

from phenomig_cli.arrays import Array
from phenomig_cli.compiled import formula, loop, never_inline, pasted
from phenomig_cli.model import program as op
from phenomig_cli.model.elementary import chosen, either, exponential, f4, greater, i4, lesser, sine
from phenomig_cli.model.formulas import NEGLIGIBLE
from phenomig_cli.model.program import Program, Workspace

u4 = np.uint32
_FEW_EDGES = 24
_FRESH = f4(0)  # adding it makes a new value, which LLVM cannot write with a slow masked store


@formula
def _wrapped(x: Any, side: Any) -> Any:
    return x - side * np.floor(x * (f4(1) / side))


@formula
def clamped(x: Any, side: Any, margin: Any) -> Any:
    return lesser(greater(x, margin), side - margin)


@formula
def confine(program: Program, work: Workspace, count: int) -> None:
    """Move points outside the domain to the nearest wall, or wrap them."""
    for axis in range(len(program.sides)):
        row, side = work.points[axis], program.sides[axis]
        if program.periodic[axis]:
            for i in range(count):
                row[i] = _wrapped(row[i], side)
        else:
            for i in range(count):
                row[i] = clamped(row[i], side, program.margin)


@formula
def reach(
    program: Program, starts: Array, distance: Array, direction: Array, work: Workspace
) -> None:
    """Set the points to start + distance × direction, confined, in one pass."""
    for axis in range(len(program.sides)):
        row, start, along, side = (
            work.points[axis],
            starts[axis],
            direction[axis],
            program.sides[axis],
        )
        if program.periodic[axis]:
            for i in range(len(distance)):
                row[i] = _wrapped(start[i] + distance[i] * along[i], side)
        else:
            for i in range(len(distance)):
                row[i] = clamped(start[i] + distance[i] * along[i], side, program.margin)


@pasted
def evaluate(program: Program, field: int, work: Workspace, count: int) -> None:
    """Leave the field's values at the first `count` points in `work.result`."""
    _execute(program, np.int64(field), work, np.int64(count))  # casts: one compilation, not many


@loop
def _execute(program: Program, field: Any, work: Workspace, count: Any) -> None:
    never_inline()
    code, stack = program.code, work.stack
    for line in range(program.starts[field], program.starts[field + 1]):
        kind, slot, first = code[line, 0], code[line, 1], code[line, 2]
        a, b = program.operands[line, 0], program.operands[line, 1]
        top, above, higher = stack[slot], stack[slot + 1], stack[slot + 2]
        if kind == op.VARIABLE:
            row = work.points[first]
            for i in range(count):
                top[i] = a * row[i] + b
        elif kind == op.STEPS:
            _steps(program.data[code[line, 3] :], code[line, 4], work.points[first], top, count)
        elif kind == op.CONSTANT:
            for i in range(count):
                top[i] = a
        elif kind == op.AFFINE:
            for i in range(count):
                top[i] = a * top[i] + b
        elif kind >= op.ADD:
            _binary(kind, top, above, count)
        elif kind >= op.SQUARE:
            _unary(kind, top, count)
        elif kind == op.NEAREST:
            _nearest(program, line, work, count)
        elif kind == op.BLENDED:
            _blended(program, line, work, count)
        elif kind == op.ACCUMULATE:
            for i in range(count):
                top[i] = a * higher[i] + chosen(first > 0, top[i], b)
            for i in range(count):
                above[i] = higher[i] + chosen(first > 0, above[i], b)
        elif kind == op.MEAN:
            for i in range(count):
                top[i] = chosen(above[i] > f4(NEGLIGIBLE), top[i] / above[i], a)
        elif kind == op.WHERE:
            for i in range(count):
                top[i] = chosen(top[i] != f4(0), above[i], higher[i])


@formula
def _unary(kind: int, x: Array, count: int) -> None:
    if kind == op.SQUARE:
        for i in range(count):
            x[i] *= x[i]
    elif kind == op.ABS:
        for i in range(count):
            x[i] = abs(x[i])
    elif kind == op.SQRT:  # rounding may take an argument just below zero
        for i in range(count):
            x[i] = np.sqrt(greater(f4(0), x[i]))
    elif kind == op.FLOOR:
        for i in range(count):
            x[i] = np.floor(x[i])
    elif kind == op.SIN:
        for i in range(count):
            x[i] = sine(x[i])
    elif kind == op.EXP:
        for i in range(count):
            x[i] = exponential(x[i])
    elif kind == op.TANH:
        for i in range(count):
            x[i] = 1 - 2 / (exponential(2.0 * x[i]) + 1)
    else:
        for i in range(count):
            x[i] = math.log(x[i]) if kind == op.LOG else math.tan(x[i])


@formula
def _binary(kind: int, x: Array, y: Array, count: int) -> None:
    if kind == op.ADD:
        for i in range(count):
            x[i] += y[i]
    elif kind == op.SUBTRACT:
        for i in range(count):
            x[i] -= y[i]
    elif kind == op.MULTIPLY:
        for i in range(count):
            x[i] *= y[i]
    elif kind == op.DIVIDE:
        for i in range(count):
            x[i] /= y[i]
    elif kind == op.MIN or kind == op.MAX:
        for i in range(count):
            x[i] = (lesser(x[i], y[i]) if kind == op.MIN else greater(x[i], y[i])) + _FRESH
    elif kind <= op.EQUAL:
        below, same = f4(kind != op.EQUAL), f4(kind != op.LESS)
        for i in range(count):
            x[i] = below * f4(x[i] < y[i]) + same * f4(x[i] == y[i])
    elif kind == op.MOD:
        for i in range(count):
            x[i] -= y[i] * np.floor(x[i] / y[i])
    else:
        for i in range(count):
            x[i] = x[i] ** y[i] if kind == op.POWER else math.atan2(x[i], y[i])


@formula
def _steps(data: Array, edges: int, x: Array, out: Array, count: int) -> None:
    """`data` holds the edges, then the values between them."""
    if edges > _FEW_EDGES:
        for i in range(count):
            low, high = 0, edges
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if x[i] > data[middle] else (low, middle)
            out[i] = data[edges + low]
        return
    first, before, after = data[0], data[edges], data[edges + 1]
    second, last = (data[1], data[edges + 2]) if edges > 1 else (first, after)
    for i in range(count):
        out[i] = last if x[i] > second else after if x[i] > first else before
    for index in range(2, edges):
        edge, value = data[index], data[edges + index + 1]
        for i in range(count):
            out[i] = either(x[i] > edge, value, out[i])


@formula
def _nearest(program: Program, line: int, work: Workspace, count: int) -> None:
    """The table's axes are described by the instructions just before this one."""
    code, index = program.code, work.offsets
    first = line - code[line, 2]
    for axis in range(first, line):
        row, last, stride = work.points[code[axis, 2]], i4(code[axis, 3] - 1), i4(code[axis, 4])
        a, b = program.operands[axis, 0], program.operands[axis, 1]
        for i in range(count):
            cell = lesser(greater(i4(a * row[i] + b), i4(0)), last)
            index[i] = i4(cell * stride) + (index[i] if axis > first else i4(0))
    values, out = program.data[code[line, 3] :], work.stack[code[line, 1]]
    for i in range(count):
        out[i] = values[u4(index[i])]


@loop
def _blended(program: Program, line: int, work: Workspace, count: int) -> None:
    code, index, stack = program.code, work.offsets, work.stack
    slot, axes = code[line, 1], code[line, 2]
    first = line - axes
    for axis in range(first, line):
        row, last, stride = work.points[code[axis, 2]], i4(code[axis, 3] - 2), i4(code[axis, 4])
        a, b = program.operands[axis, 0], program.operands[axis, 1] - f4(0.5)
        fraction = stack[slot + 1 + axis - first]
        for i in range(count):
            position = a * row[i] + b
            cell = lesser(greater(i4(position), i4(0)), last)
            fraction[i] = lesser(greater(position - f4(cell), f4(0)), f4(1))
            index[i] = i4(cell * stride) + (index[i] if axis > first else i4(0))
    values, out, along = program.data[code[line, 3] :], stack[slot], stack[slot + axes]
    outer, middle = stack[slot + 1], stack[slot + 2]
    rows, columns = u4(code[first, 4]), u4(code[line - 2, 4] if axes == 3 else 0)
    for i in range(count):
        at = u4(index[i])
        value = _between(values, at, along[i])
        if axes == 3:
            value += middle[i] * (_between(values, at + columns, along[i]) - value)
        if axes > 1:
            far = _between(values, at + rows, along[i])
            if axes == 3:
                far += middle[i] * (_between(values, at + rows + columns, along[i]) - far)
            value += outer[i] * (far - value)
        out[i] = value


@formula
def _between(values: Array, at: Any, fraction: Any) -> Any:
    return values[at] + fraction * (values[at + u4(1)] - values[at])
