"""Formulas as data for the compiled interpreter, so that no scenario needs compiling.

Programs work in box coordinates: lengths from the lower corner over the longest side, and time
over the end time. That keeps single precision exact enough in any units.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from enum import IntEnum, auto
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import (
    AHEAD,
    INHERITED,
    PHENOTYPE,
    TIME,
    LookupTable,
    Steps,
    depends_on,
    evaluate,
)
from phenomig_cli.fields.grid import Grid
from phenomig_cli.jit.memory import aligned
from phenomig_cli.scenario.expression import Formula, apply

_MARGIN = 8  # roundings of a coordinate, for `Program.margin`


class Op(IntEnum):
    """What an instruction leaves in its slot. `a` and `b` are its two real operands."""

    CONSTANT = auto()  # a
    VARIABLE = auto()  # a × coordinate + b
    AFFINE = auto()  # a × slot + b
    UNARY = auto()  # a function of the slot
    BINARY = auto()  # a function of the slot and the next
    WHERE = auto()  # the next slot where this one is not 0, else the one after
    STEPS = auto()  # the value between two edges
    TABLE_AXIS = auto()  # nothing: it describes an axis of the table that follows
    NEAREST = auto()  # a table's value
    BLENDED = auto()  # a table's value, interpolated
    ACCUMULATE = auto()  # a weighted sum, with the sum of the weights in the next slot
    MEAN = auto()  # their ratio, or a where the weights vanish. No value exceeds b


# A formula's operation has the same name, in lower case.
class Unary(IntEnum):
    SQUARE = auto()
    SQRT = auto()
    ABS = auto()
    FLOOR = auto()
    SIN = auto()
    TAN = auto()
    EXP = auto()
    LOG = auto()
    TANH = auto()


class Binary(IntEnum):
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MOD = auto()
    POWER = auto()
    MIN = auto()
    MAX = auto()
    LESS = auto()
    AT_MOST = auto()
    EQUAL = auto()
    ATAN2 = auto()


class _Instruction(NamedTuple):
    operation: int
    slot: int  # on the stack
    function: int = 0  # a Unary or a Binary; or 1 + the row of a table that is live
    axis: int = 0  # the coordinate that it reads
    start: int = 0  # in the program's data
    size: int = 0  # edges, entries along an axis, axes of a table, or terms summed so far
    stride: int = 0


OPERATION, SLOT, FUNCTION, AXIS, START, SIZE, STRIDE = map(
    _Instruction._fields.index, ("operation", "slot", "function", "axis", "start", "size", "stride")
)


class Program(NamedTuple):
    """Stack-machine code for several fields."""

    starts: Array  # where each field's instructions begin, and the last one's end
    code: Array  # a row for each instruction
    operands: Array  # per instruction: two real numbers
    data: Array  # tables and stripe edges
    sides: Array  # of the domain
    periodic: Array
    margin: Any  # a wall is sensed from this far inside, in case a field jumps right on it


class Workspace(NamedTuple):
    """One thread's workspace for evaluating a program at a block of points."""

    points: Array  # one row per coordinate
    stack: Array
    result: Array  # the stack's first row
    offsets: Array  # into a table


def box_length(grid: Grid) -> float:
    return float(grid.extent.max())


def to_box(grid: Grid, positions: Floats) -> Floats:
    return np.asarray((positions - np.array(grid.lower)) / box_length(grid))


def coordinates_of(program: Program) -> int:
    """How many coordinates a point needs: those of a field, or all of a cell's."""
    last = int(program.code[:, AXIS].max())
    return PHENOTYPE + 1 if last <= PHENOTYPE else max(last + 1, INHERITED)


def workspace(program: Program, lanes: int) -> Workspace:
    depth = int(program.code[:, SLOT].max()) + 5  # a blended table keeps its weights above itself
    real = program.data.dtype
    stack = aligned((depth, lanes), real)
    return Workspace(
        points=aligned((coordinates_of(program), lanes), real),
        stack=stack,
        result=stack[0],
        offsets=aligned(lanes, np.int32),
    )


def assemble(grid: Grid, end: float, fields: Mapping[int, Formula], real: Any) -> Program:
    """`fields` holds each formula under the number that kernels will ask for."""
    assembler, starts = _Assembler(grid, end), [0]
    for number in range(max(fields) + 1):
        if number in fields:
            assembler.emit(fields[number], 0)
        starts.append(len(assembler.code))
    with np.errstate(over="ignore"):
        return Program(
            starts=np.array(starts),
            code=np.array(assembler.code),
            operands=np.array(assembler.operands).astype(real),
            data=np.concatenate(assembler.data, dtype=real),
            sides=(grid.extent / box_length(grid)).astype(real),
            periodic=np.array(grid.periodic),
            margin=real(_MARGIN * np.finfo(real).eps),
        )


class _Assembler:
    def __init__(self, grid: Grid, end: float) -> None:
        self.code: list[_Instruction] = []
        self.operands: list[tuple[float, float]] = []
        self.data: list[Floats] = [np.zeros(1)]
        self.origin: dict[int, float] = defaultdict(float)
        self.unit: dict[int, float] = defaultdict(lambda: 1.0, {TIME: end})
        for first, (axis, lower) in product((0, AHEAD), enumerate(grid.lower)):
            self.origin[first + axis], self.unit[first + axis] = lower, box_length(grid)

    def add(self, operation: Op, slot: int, a: float = 0, b: float = 0, **details: int) -> None:
        self.code.append(_Instruction(operation, slot, **details))
        self.operands.append((a, b))

    def store(self, values: Floats) -> int:
        self.data.append(values.ravel())
        return sum(map(len, self.data[:-1]))

    def emit(self, node: Formula, slot: int) -> None:
        """Append code that leaves the node's value in the slot."""
        fixed = [None if depends_on(a) else float(evaluate(a, {})) for a in node.args]
        if not depends_on(node):
            self.add(Op.CONSTANT, slot, a=float(evaluate(node, {})))
        elif node.op == "variable":
            axis = node.data
            self.add(Op.VARIABLE, slot, a=self.unit[axis], b=self.origin[axis], axis=axis)
        elif node.op == "steps":
            self.steps(node.data, slot)
        elif node.op == "table":
            self.table(node.data, slot)
        elif node.op == "blend":
            for count, (weight, value) in enumerate(zip(node.args, node.data.values, strict=True)):
                self.emit(weight, slot + 2)
                self.add(Op.ACCUMULATE, slot, a=value, size=count)
            self.add(Op.MEAN, slot, a=node.data.fallback, b=max(node.data.values))
        elif (line := _as_line(node.op, fixed)) is not None:
            self.emit(node.args[fixed.index(None)], slot)
            self.rescale(slot, *line)
        elif node.op == "power" and fixed[1] in (0.5, 2, 4):
            self.emit(node.args[0], slot)
            for _ in range(2 if fixed[1] == 4 else 1):
                self.add(Op.UNARY, slot, function=Unary.SQRT if fixed[1] == 0.5 else Unary.SQUARE)
        elif (simpler := _rewritten(node, fixed)) is not None:
            self.emit(simpler, slot)
        else:
            self.call(node, slot)

    def call(self, node: Formula, slot: int) -> None:
        for offset, argument in enumerate(node.args):
            self.emit(argument, slot + offset)
        if node.op == "where":
            self.add(Op.WHERE, slot)
        elif len(node.args) == 1:
            self.add(Op.UNARY, slot, function=Unary[node.op.upper()])
        else:
            self.add(Op.BINARY, slot, function=Binary[node.op.upper()])

    def rescale(self, slot: int, scale: float, shift: float) -> None:
        """Apply scale × value + shift, within the last instruction where that can be done."""
        operation, (a, b) = self.code[-1].operation, self.operands[-1]
        if operation in (Op.VARIABLE, Op.AFFINE):
            self.operands[-1] = (a * scale, b * scale + shift)
        elif operation in (Op.STEPS, Op.NEAREST, Op.BLENDED) and not self.code[-1].function:
            self.data[-1] = self.data[-1] * scale + shift
        else:
            self.add(Op.AFFINE, slot, a=scale, b=shift)

    def steps(self, steps: Steps, slot: int) -> None:
        start = self.store((steps.edges - self.origin[steps.axis]) / self.unit[steps.axis])
        self.store(steps.values)
        self.add(Op.STEPS, slot, axis=steps.axis, start=start, size=len(steps.edges))

    def table(self, table: LookupTable, slot: int) -> None:
        shape = table.values.shape
        for index, axis in enumerate(table.axes):
            per_unit = shape[index] / (table.upper[index] - table.lower[index])
            self.add(
                Op.TABLE_AXIS,
                slot,
                a=self.unit[axis] * per_unit,
                b=(self.origin[axis] - table.lower[index]) * per_unit,
                axis=axis,
                size=shape[index],
                stride=math.prod(shape[index + 1 :]),
            )
        operation = Op.BLENDED if table.blended else Op.NEAREST
        start = self.store(table.values)
        self.add(operation, slot, function=1 + table.live_row, size=len(shape), start=start)


def _rewritten(node: Formula, fixed: list[float | None]) -> Formula | None:
    """The same value in operations that the interpreter has, or that it does more exactly."""
    if node.op in ("less", "at_most") and any(fixed):  # x − c keeps more digits than x
        return apply(node.op, apply("subtract", *node.args), 0)
    if node.op == "cos":
        return apply("sin", apply("add", node.args[0], math.pi / 2))
    if node.op == "hypot":
        return apply("sqrt", apply("add", *(apply("power", a, 2) for a in node.args)))
    return None


def _as_line(op: str, fixed: list[float | None]) -> tuple[float, float] | None:
    """Scale and shift, where the operation has one varying argument and is affine in it."""
    match op, fixed:
        case "add", [None, float(c)] | [float(c), None]:
            return 1, c
        case "multiply", [None, float(c)] | [float(c), None]:
            return c, 0
        case "subtract", [None, float(c)]:
            return 1, -c
        case "subtract", [float(c), None]:
            return -1, c
        case "divide", [None, float(c)] if c:
            return 1 / c, 0
    return None
