"""Guaranteed bounds on a formula over boxes, by interval arithmetic."""

import math
from functools import reduce
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import NEGLIGIBLE, OPERATIONS, Blend, LookupTable
from phenomig_cli.scenario.expression import Formula

Interval = tuple[Any, Any]


def bounds(node: Formula, box: dict[int, Interval]) -> Interval:
    """An interval that holds the formula's values over each box."""
    match node.op:
        case "constant":
            return (value := np.float64(node.data)), value
        case "variable":
            return box[node.data]
        case "steps":
            first, last = (np.searchsorted(node.data.edges, end) for end in box[node.data.axis])
            return _ranges(node.data.values, [(first, last)])
        case "table":
            return _table_bounds(node.data, box)
        case "blend":
            return _blend_bounds(node.data, [bounds(weight, box) for weight in node.args])
    lower, upper = _combine(node.op, [bounds(argument, box) for argument in node.args])
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # in place of NaN


def _blend_bounds(mix: Blend, weights: list[Interval]) -> Interval:
    """Neither weights nor values are negative, and a mean lies between its values."""
    totals = [sum(np.maximum(weight[end], 0) for weight in weights) for end in (0, 1)]
    sums = [
        sum(np.maximum(w[end], 0) * value for w, value in zip(weights, mix.values, strict=True))
        for end in (0, 1)
    ]
    lower = np.fmax(sums[0] / totals[1], min(mix.values))
    upper = np.fmin(sums[1] / totals[0], max(mix.values))
    maybe_bare, bare = (total <= NEGLIGIBLE for total in totals)
    lower = np.where(maybe_bare, np.minimum(lower, mix.fallback), lower)
    upper = np.where(maybe_bare, np.maximum(upper, mix.fallback), upper)
    return np.where(bare, mix.fallback, lower), np.where(bare, mix.fallback, upper)


def _table_bounds(data: LookupTable, box: dict[int, Interval]) -> Interval:
    spans = []
    for axis, lower, upper, n in zip(
        data.axes, data.lower, data.upper, data.values.shape, strict=True
    ):
        start, end = ((side - lower) * n / (upper - lower) for side in box[axis])
        margin = 0.5 if data.blended else 0.0
        first, last = (np.clip(p, 0, n - 1).astype(int) for p in (start - margin, end + margin))
        spans.append((first, last))
    return _ranges(data.values, spans)


def _ranges(values: Floats, spans: list[Interval]) -> Interval:
    """Least and greatest value between a first and a last index along each axis."""
    lower = upper = values
    for axis, (first, last) in enumerate(spans):
        pieces = [slice(a, b + 1) for a, b in zip(first.ravel(), last.ravel(), strict=True)]
        before = (slice(None),) * axis
        lower = np.stack([lower[(*before, piece)].min(axis) for piece in pieces], axis)
        upper = np.stack([upper[(*before, piece)].max(axis) for piece in pieces], axis)
    shape = np.broadcast_shapes(*(first.shape for first, _ in spans))
    return lower.reshape(shape), upper.reshape(shape)


def _corners(op: str, a: Interval, b: Interval) -> Interval:
    values = [OPERATIONS[op](x, y) for x in _ends(a) for y in _ends(b)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _ends(a: Interval) -> tuple[Any, ...]:
    return a[:1] if a[0] is a[1] else a


def _magnitude(a: Interval) -> Interval:
    return np.maximum(0, np.maximum(a[0], -a[1])), np.maximum(-a[0], a[1])


def _unless(unknown: Any, interval: Interval) -> Interval:
    return np.where(unknown, -np.inf, interval[0]), np.where(unknown, np.inf, interval[1])


def _sine(a: Interval) -> Interval:
    def passes(phase: float) -> Any:
        return np.floor((a[1] - phase) / math.tau) >= (a[0] - phase) / math.tau

    ends = np.sin(a[0]), np.sin(a[1])
    lower = np.where(passes(-math.pi / 2), -1, np.minimum(*ends))
    return lower, np.where(passes(math.pi / 2), 1, np.maximum(*ends))


def _power(a: Interval, b: Interval) -> Interval:
    whole = (b[0] == b[1]) & (b[0] == np.floor(b[0]))
    even, odd = whole & (b[0] % 2 == 0), whole & (b[0] % 2 == 1)
    base = [
        np.where(even, m, np.where(odd, x, np.maximum(x, 0)))
        for m, x in zip(_magnitude(a), a, strict=True)
    ]
    unknown = (odd & (b[0] < 0) & (a[0] <= 0) & (a[1] >= 0)) | ((a[0] < 0) & (b[0] < b[1]))
    return _unless(unknown, _corners("power", (base[0], base[1]), b))


def _unary(op: str, a: Interval) -> Interval:
    function = OPERATIONS[op]
    match op:
        case "log" | "sqrt":
            return function(np.maximum(a[0], 0)), function(a[1])
        case "abs":
            return _magnitude(a)
        case "sin":
            return _sine(a)
        case "cos":
            return _sine((a[0] + math.pi / 2, a[1] + math.pi / 2))
        case "tan":
            pole = np.floor(a[0] / math.pi + 0.5) != np.floor(a[1] / math.pi + 0.5)
            return _unless(pole, (np.tan(a[0]), np.tan(a[1])))
    return function(a[0]), function(a[1])  # exp, tanh and floor never fall


def _combine(op: str, arguments: list[Interval]) -> Interval:
    a, b, function = arguments[0], arguments[-1], OPERATIONS[op]
    if len(arguments) == 1:
        return _unary(op, a)
    match op:
        case "add" | "min" | "max":
            return function(a[0], b[0]), function(a[1], b[1])
        case "subtract" | "multiply" | "less" | "at_most":
            return _corners(op, a, b)
        case "divide":
            return _unless((b[0] <= 0) & (b[1] >= 0), _corners(op, a, b))
        case "hypot":
            least, most = map(function, _magnitude(a), _magnitude(b))
            return least, most
        case "power":
            return _power(a, b)
        case "equal":
            same = (a[0] == a[1]) & (a[1] == b[0]) & (b[0] == b[1])
            return 1.0 * same, 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))
        case "mod":
            one_period = (b[0] == b[1]) & (np.floor(a[0] / b[0]) == np.floor(a[1] / b[0]))
            lower: Any = np.where(one_period, np.mod(a[0], b[0]), np.minimum(b[0], 0))
            return lower, np.where(one_period, np.mod(a[1], b[0]), np.maximum(b[1], 0))
        case "atan2":
            cut = (a[0] <= 0) & (a[1] >= 0) & (b[0] <= 0)
            least, most = _corners(op, a, b)
            return np.where(cut, -math.pi, least), np.where(cut, math.pi, most)
    yes, always, never = arguments[1], (a[0] > 0) | (a[1] < 0), (a[0] == 0) & (a[1] == 0)
    lower = np.where(always, yes[0], np.where(never, b[0], np.minimum(yes[0], b[0])))
    return lower, np.where(always, yes[1], np.where(never, b[1], np.maximum(yes[1], b[1])))
