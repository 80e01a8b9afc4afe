"""Formulas as data for the compiled interpreter, so that no scenario needs compiling.

Programs work in box coordinates: lengths from the lower corner over the longest side, and time
over the end time. That keeps single precision exact enough in any units.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.arrays import Array, Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.formulas import TIME, Steps, Table, depends_on, evaluate
from phenomig_cli.scenario.expression import Formula, apply

(CONSTANT, VARIABLE, AFFINE, STEPS, NEAREST, BLENDED, TABLE_AXIS, ACCUMULATE, MEAN, WHERE) = range(
    10
)
(SQUARE, SIN, EXP, TANH, SQRT, ABS, FLOOR, LOG, TAN) = range(10, 19)
(ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, LESS, AT_MOST, EQUAL, MOD, POWER, ATAN2) = range(19, 31)
_PLAIN = {
    **{"sin": SIN, "exp": EXP, "tanh": TANH, "sqrt": SQRT, "abs": ABS, "floor": FLOOR},
    **{"log": LOG, "tan": TAN, "add": ADD, "subtract": SUBTRACT, "multiply": MULTIPLY},
    **{"divide": DIVIDE, "min": MIN, "max": MAX, "less": LESS, "at_most": AT_MOST},
    **{"equal": EQUAL, "mod": MOD, "power": POWER, "atan2": ATAN2, "where": WHERE},
}
ECM, SPEED = 0, 1  # the first two fields of every program
COORDINATES = 5


class Program(NamedTuple):
    """Stack-machine code for several fields."""

    starts: Array  # where each field's instructions begin, and the last one's end
    code: Array  # per instruction: operation, stack slot and three whole numbers
    operands: Array  # per instruction: two real numbers
    data: Array  # tables and stripe edges
    sides: Array  # of the domain
    periodic: Array
    margin: Any  # a wall is sensed from this far inside, in case a field jumps right on it


class Workspace(NamedTuple):
    """One thread's room for evaluating a program at a block of points."""

    points: Array  # one row per coordinate
    stack: Array
    result: Array  # the stack's first row
    offsets: Array  # into a table


def box_length(environment: Environment) -> float:
    return float(environment.grid.extent.max())


def to_box(environment: Environment, positions: Floats) -> Floats:
    return np.asarray((positions - np.array(environment.grid.lower)) / box_length(environment))


def workspace(program: Program, lanes: int) -> Workspace:
    depth = int(program.code[:, 1].max()) + 5  # a blended table keeps its weights above itself
    real = program.data.dtype
    stack = aligned((depth, lanes), real)
    return Workspace(aligned((COORDINATES, lanes), real), stack, stack[0], aligned(lanes, np.int32))


def aligned(shape: Any, dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 128, np.uint8)
    start = -raw.ctypes.data % 64
    return np.ndarray(shape, dtype, raw, start)


def assemble(environment: Environment, extra: Sequence[Formula], real: Any) -> Program:
    """A program for the ECM, the speed in box lengths per end time, and then `extra`."""
    assembler, starts = _Assembler(environment), [0]
    pace = environment.scenario.time.end / box_length(environment)
    for formula in (environment.ecm, apply("multiply", environment.speed, pace), *extra):
        assembler.emit(formula, 0)
        starts.append(len(assembler.code))
    with np.errstate(over="ignore"):
        return Program(
            np.array(starts),
            np.array(assembler.code),
            np.array(assembler.operands).astype(real),
            np.concatenate(assembler.data, dtype=real),
            (environment.grid.extent / box_length(environment)).astype(real),
            np.array(environment.grid.periodic),
            real(8 * np.finfo(real).eps),
        )


class _Assembler:
    def __init__(self, environment: Environment) -> None:
        self.code: list[tuple[int, ...]] = []
        self.operands: list[tuple[float, float]] = []
        self.data: list[Floats] = [np.zeros(1)]
        self.origin, self.unit = np.zeros(COORDINATES), np.ones(COORDINATES)
        self.origin[: environment.grid.ndim] = environment.grid.lower
        self.unit[:TIME] = box_length(environment)
        self.unit[TIME] = environment.scenario.time.end

    def add(
        self, op: int, slot: int, whole: Sequence[int] = (), a: float = 0, b: float = 0
    ) -> None:
        self.code.append((op, slot, *whole, *[0] * (3 - len(whole))))
        self.operands.append((a, b))

    def store(self, values: Floats) -> int:
        self.data.append(values.ravel())
        return sum(map(len, self.data[:-1]))

    def emit(self, node: Formula, slot: int) -> None:
        """Append code that leaves the node's value in the slot."""
        fixed = [None if depends_on(a) else float(evaluate(a, {})) for a in node.args]
        if not depends_on(node):
            self.add(CONSTANT, slot, a=float(evaluate(node, {})))
        elif node.op == "variable":
            self.add(VARIABLE, slot, [node.data], self.unit[node.data], self.origin[node.data])
        elif node.op == "steps":
            self.steps(node.data, slot)
        elif node.op == "table":
            self.table(node.data, slot)
        elif node.op == "blend":
            for count, (weight, value) in enumerate(zip(node.args, node.data.values, strict=True)):
                self.emit(weight, slot + 2)
                self.add(ACCUMULATE, slot, [count], value)
            self.add(MEAN, slot, a=node.data.fallback)
        elif (line := _as_line(node.op, fixed)) is not None:
            self.emit(node.args[fixed.index(None)], slot)
            self.rescale(slot, *line)
        elif node.op == "power" and fixed[1] in (0.5, 2, 4):
            self.emit(node.args[0], slot)
            for _ in range(2 if fixed[1] == 4 else 1):
                self.add(SQRT if fixed[1] == 0.5 else SQUARE, slot)
        elif node.op in ("less", "at_most") and any(fixed):  # x − c keeps more digits than x
            self.emit(apply(node.op, apply("subtract", *node.args), 0), slot)
        elif node.op == "cos":
            self.emit(apply("sin", apply("add", node.args[0], math.pi / 2)), slot)
        elif node.op == "hypot":
            self.emit(apply("sqrt", apply("add", *(apply("power", a, 2) for a in node.args))), slot)
        else:
            for offset, argument in enumerate(node.args):
                self.emit(argument, slot + offset)
            self.add(_PLAIN[node.op], slot)

    def rescale(self, slot: int, scale: float, shift: float) -> None:
        """Apply scale × value + shift, within the last instruction where that can be done."""
        op, (a, b) = self.code[-1][0], self.operands[-1]
        if op in (VARIABLE, AFFINE):
            self.operands[-1] = (a * scale, b * scale + shift)
        elif op in (STEPS, NEAREST, BLENDED):
            self.data[-1] = self.data[-1] * scale + shift
        else:
            self.add(AFFINE, slot, a=scale, b=shift)

    def steps(self, steps: Steps, slot: int) -> None:
        start = self.store((steps.edges - self.origin[steps.axis]) / self.unit[steps.axis])
        self.store(steps.values)
        self.add(STEPS, slot, [steps.axis, start, len(steps.edges)])

    def table(self, table: Table, slot: int) -> None:
        shape = table.values.shape
        for index, axis in enumerate(table.axes):
            per_unit = shape[index] / (table.upper[index] - table.lower[index])
            layout = [axis, shape[index], math.prod(shape[index + 1 :])]
            shift = (self.origin[axis] - table.lower[index]) * per_unit
            self.add(TABLE_AXIS, slot, layout, self.unit[axis] * per_unit, shift)
        self.add(
            BLENDED if table.blended else NEAREST, slot, [len(shape), self.store(table.values)]
        )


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
