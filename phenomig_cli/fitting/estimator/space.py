"""The values that a fit varies, and the coordinates in which it searches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Floats

# The standard deviation, in a coordinate, of a pull towards the first guess. At a factor of 150 it
# moves nothing that the data fix, and it keeps every step finite where they do not.
PRIOR_SD = 5.0
# Widths of the linear part of a scale that fit between its bounds.
_FEWEST_WIDTHS = 3  # so that the bounds are over 1 apart in the coordinate
_MOST_WIDTHS = 50  # and under 8, even from a first guess of 0


@dataclass(frozen=True)
class Parameter:
    """A step of 0.1 in its coordinate is a change of about 10%."""

    key: str
    paths: tuple[tuple[str | int, ...], ...]  # in the scenario; none for a data set's own
    first: float
    lower: float
    upper: float
    length_power: int = 0
    time_power: int = 0
    natural: tuple[bool, bool] = (False, False)  # the bounds beyond which no value has a meaning

    @property
    def _linear_width(self) -> float:
        """Where the bounds hold 0, the scale is linear below this."""
        width = self.upper - self.lower
        return min(max(abs(self.first) / 2, width / _MOST_WIDTHS), width / _FEWEST_WIDTHS)

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.lower > 0 else math.asinh(value / self._linear_width)

    def value(self, coordinate: float) -> float:
        value = (
            math.exp(coordinate) if self.lower > 0 else self._linear_width * math.sinh(coordinate)
        )
        return min(max(float(f"{value:.12g}"), self.lower), self.upper)

    def slope(self, coordinate: float) -> float:
        """That of the value."""
        return (
            math.exp(coordinate) if self.lower > 0 else self._linear_width * math.cosh(coordinate)
        )

    def beyond(self, coordinates: Sequence[float | None]) -> str:
        """In words, the values outside a lower and an upper coordinate, where there is one."""
        sides = zip(("below", "above"), coordinates, strict=True)
        return " or ".join(f"{side} {self.value(u):.3g}" for side, u in sides if u is not None)


class Space:
    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = list(parameters)
        self.lower, self.first, self.upper = np.array(
            [[p.coordinate(x) for x in (p.lower, p.first, p.upper)] for p in parameters]
        ).T

    def __len__(self) -> int:
        return len(self.parameters)

    def clip(self, point: Floats) -> Floats:
        return np.asarray(np.clip(point, self.lower, self.upper))

    def limits(self, point: Floats) -> Floats:
        """(2, coordinate): the steps from the point to the lower and to the upper bounds."""
        return np.array([self.lower - point, self.upper - point])

    def values(self, point: Floats) -> dict[str, float]:
        return {p.key: p.value(u) for p, u in zip(self.parameters, point, strict=True)}

    def shown(self, point: Floats) -> str:
        pairs = zip(self.parameters, point, strict=True)
        return ", ".join(f"{p.key} = {p.value(u):.3g}" for p, u in pairs if p.paths)


def farthest(holds: Callable[[float], bool], start: float, bound: float, halvings: int) -> float:
    """The last number from `start` towards `bound` for which something holds, by bisection."""
    if holds(bound):
        return bound
    for _ in range(halvings):
        middle = (start + bound) / 2
        start, bound = (middle, bound) if holds(middle) else (start, middle)
    return start
