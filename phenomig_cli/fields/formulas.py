"""Every field as a formula, and its plain evaluation in NumPy.

Formulas take numbered coordinates. A field reads x1, x2, x3 and the time since the start, which are
0 to 3. A rule may also read the state of a cell, in the coordinates named below. Negative
coordinates are the values of live fields: see `model/live.py`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.files import FileField
from phenomig_cli.fields.grid import Grid
from phenomig_cli.scenario import fields
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.expression import Formula, apply, constant, parse_expression, variable

TIME, PHENOTYPE = 3, 4
HEADING = 5  # and the next two: a unit vector
STRAIGHT = 8  # the cosine between the old heading and the new
AHEAD = 9  # and the next two: the point at the sensing radius along the heading, in the domain
INHERITED = 12  # and all later ones: numbers that a cell keeps for life, and hands on
NEGLIGIBLE = 1e-30  # less ECM or substrate is none, alike in single and double precision
CLOSED_ABOVE = 0.5  # the level of `walls`, and of a region
JUMPS = ("steps", "less", "at_most", "equal", "floor", "mod", "where", "atan2", "table")
Coordinates = Mapping[int, Any]


@dataclass(frozen=True, eq=False)
class LookupTable:
    """Values on equal cells that fill a box in some of the coordinates."""

    values: Floats
    axes: tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    blended: bool = False
    live_row: int = -1  # of a live field, whose values a program may be given anew


@dataclass(frozen=True, eq=False)
class Steps:
    """Constant between the edges along one axis."""

    axis: int
    edges: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class Blend:
    """The mean of `values`, weighted by the arguments; `fallback` where those all vanish."""

    values: Sequence[float]
    fallback: float


def steps(axis: int, edges: Floats, values: Floats) -> Formula:
    changes = np.diff(values) != 0
    if not changes.any():
        return constant(values[0])
    return Formula("steps", data=Steps(axis, edges[changes], values[np.append(True, changes)]))


def table(
    values: Floats,
    axes: Sequence[int],
    lower: Sequence[float],
    upper: Sequence[float],
    blended: bool = False,
) -> Formula:
    kept = [i for i, length in enumerate(values.shape) if length > 1]
    if not kept:
        return constant(values.item())
    data = LookupTable(
        values.reshape([values.shape[i] for i in kept]),
        tuple(axes[i] for i in kept),
        tuple(lower[i] for i in kept),
        tuple(upper[i] for i in kept),
        blended,
    )
    return Formula("table", data=data)


def blend(weights: Sequence[Formula], values: Sequence[float], fallback: float) -> Formula:
    if all(value == fallback for value in values):
        return constant(fallback)
    mixed = Formula("blend", tuple(weights), Blend(values, fallback))
    tables: list[LookupTable] = [weight.data for weight in weights if weight.op == "table"]
    if any(weight.op not in ("constant", "table") for weight in weights):
        return mixed
    if not tables:
        return constant(float(evaluate(mixed, {})))
    first = tables[0]
    if any(
        t.blended or (t.axes, t.values.shape) != (first.axes, first.values.shape) for t in tables
    ):
        return mixed
    # Pictures of one size mix once here, instead of at every lookup.
    pixels = [w.data.values if w.op == "table" else w.data for w in weights]
    return table(_mix(mixed.data, pixels), first.axes, first.lower, first.upper)


def field_formula(
    spec: fields.AnyField,
    grid: Grid,
    files: Mapping[Any, FileField],
    blended: bool = False,
    parameters: Mapping[str, float] | None = None,
) -> Formula:
    """`files` holds what was read for each field that names one."""
    match spec:
        case fields.Constant():
            return constant(spec.value)
        case fields.Expression():
            return parse_expression(spec.formula, parameters)
        case fields.Linear():
            axis = AXES.index(spec.along) if spec.along else grid.ndim - 1
            from_wall = apply("subtract", variable(axis), grid.lower[axis])
            return apply("add", apply("multiply", from_wall, spec.slope), spec.start)
        case fields.Plateau():
            return _plateau(spec, AXES.index(spec.along) if spec.along else grid.ndim - 1)
        case fields.Gaussian():
            return _gaussian(spec, grid)
        case fields.File() | fields.Points() | fields.EarlierRun():
            if isinstance(spec, fields.File) and spec.interpolation is not None:
                blended = spec.interpolation == "linear"
            return table(files[spec].values, range(grid.ndim), grid.lower, grid.upper, blended)


def starting_at(start: float, formula: Formula) -> Formula:
    """Shift a formula whose `t` reads `start` when the run begins, so that its `t` reads 0."""
    return substituted(formula, {TIME: apply("add", variable(TIME), start)}) if start else formula


def substituted(formula: Formula, values: Mapping[int, Formula]) -> Formula:
    """With formulas in place of some coordinates, which no table may read."""
    return formula.rewritten(lambda node: values.get(node.data) if node.op == "variable" else None)


def renumbered(formula: Formula, old: int, new: int) -> Formula:
    """Read the point whose three coordinates start at `new`, in place of that at `old`."""

    def moved(axis: int) -> int:
        return axis - old + new if old <= axis < old + len(AXES) else axis

    def change(node: Formula) -> Formula | None:
        match node.op:
            case "variable":
                return variable(moved(node.data))
            case "steps":
                return replace(node, data=replace(node.data, axis=moved(node.data.axis)))
            case "table":
                axes = tuple(map(moved, node.data.axes))
                return replace(node, data=replace(node.data, axes=axes))
        return None

    return formula.rewritten(change)


def _plateau(spec: fields.Plateau, axis: int) -> Formula:
    start, end = spec.between
    if not spec.shoulder:
        return steps(axis, np.array([start, end]), np.array([0, spec.height, 0]))
    distance = apply("abs", apply("subtract", variable(axis), (start + end) / 2))
    beyond = apply("max", apply("subtract", distance, (end - start) / 2 - spec.shoulder), 0)
    fall = apply("power", apply("divide", beyond, spec.shoulder), 2)
    return apply("multiply", apply("max", apply("subtract", 1, fall), 0), spec.height)


def _gaussian(spec: fields.Gaussian, grid: Grid) -> Formula:
    squares = []
    for axis in range(grid.ndim):
        offset = apply("subtract", variable(axis), spec.center[axis % len(spec.center)])
        if grid.periodic[axis]:  # to the nearest image of the centre
            period = grid.extent[axis]
            offset = apply("mod", apply("add", offset, period / 2), period)
            offset = apply("subtract", offset, period / 2)
        sigma = spec.sigma[axis % len(spec.sigma)]
        squares.append(apply("power", apply("divide", offset, sigma), 2))
    exponent = apply("multiply", reduce(lambda a, b: apply("add", a, b), squares), -0.5)
    return apply("multiply", apply("exp", exponent), spec.height)


def depends_on(formula: Formula) -> set[int]:
    axes = formula.variables()
    for node in formula.walk():
        if node.op == "table":
            axes.update(node.data.axes)
        elif node.op == "steps":
            axes.add(node.data.axis)
    return axes


def largest_parts(formula: Formula, groups: Sequence[Set[int]]) -> Iterator[Formula]:
    """Its largest parts that vary, and that each read only the coordinates of one group."""
    parts = [formula]
    while parts:
        part = parts.pop()
        reads = depends_on(part)
        if not any(reads <= group for group in groups):
            parts += part.args
        elif reads:
            yield part


def can_jump(formula: Formula) -> bool:
    # A blend falls back abruptly where its weights end.
    jumps = {*JUMPS, "max", "min", "exp"} if formula.op == "blend" else JUMPS
    return any(node.op in jumps for node in formula.walk())


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "power")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "floor", "mod", "hypot")},
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "less": lambda a, b: 1.0 * np.less(a, b),
    "at_most": lambda a, b: 1.0 * np.less_equal(a, b),
    "equal": lambda a, b: 1.0 * np.equal(a, b),
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
}


def evaluate(formula: Formula, at: Coordinates | Sequence[Any], time: float = 0.0) -> Floats:
    """Values at coordinates that broadcast; axes that the formula ignores keep length 1."""
    coordinates = {TIME: time, **(at if isinstance(at, Mapping) else dict(enumerate(at)))}
    with np.errstate(all="ignore"):
        values = np.asarray(_evaluate(formula, coordinates), dtype=np.float64)
    ndim = max(np.ndim(coordinate) for coordinate in coordinates.values())
    return values.reshape((1,) * (ndim - values.ndim) + values.shape)


def _evaluate(node: Formula, at: Coordinates) -> Any:
    match node.op:
        case "constant":
            return np.float64(node.data)
        case "variable":
            return at[node.data]
        case "steps":
            return node.data.values[np.searchsorted(node.data.edges, at[node.data.axis])]
        case "table":
            return _look_up(node.data, at)
    arguments = [_evaluate(argument, at) for argument in node.args]
    return _mix(node.data, arguments) if node.op == "blend" else OPERATIONS[node.op](*arguments)


def _mix(mix: Blend, weights: list[Any]) -> Floats:
    total = sum(weights)
    weighted = sum(weight * value for weight, value in zip(weights, mix.values, strict=True))
    return np.where(total <= NEGLIGIBLE, mix.fallback, weighted / np.maximum(total, NEGLIGIBLE))


def _look_up(data: LookupTable, at: Coordinates) -> Floats:
    corners: list[tuple[tuple[Array, ...], Any]] = [((), 1.0)]
    for axis, lower, upper, n in zip(
        data.axes, data.lower, data.upper, data.values.shape, strict=True
    ):
        position = (np.asarray(at[axis]) - lower) * (n / (upper - lower))
        if data.blended:
            position = np.clip(position - 0.5, 0, n - 1)
            index = np.minimum(position.astype(int), n - 2)
            sides = [(index, 1 - (position - index)), (index + 1, position - index)]
        else:
            sides = [(np.clip(position, 0, n - 1).astype(int), 1.0)]
        corners = [((*done, i), weight * w) for done, weight in corners for i, w in sides]
    return np.asarray(sum(data.values[indices] * weight for indices, weight in corners))
