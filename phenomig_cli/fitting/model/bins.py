"""Where a table's bins lie in the domain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid, integrals
from phenomig_cli.model.walls import Walls

_ROUNDING = 0.045  # of a bin, by which a written centre may be off
_ON_THE_GRID = 1e-3  # of a bin: edges so near those of a grid are taken to be the same
_NEXT_BIN = 1.5  # times the least gap between centres: a wider gap has skipped a bin


@dataclass(frozen=True)
class Bins:
    """Every combination of some intervals along each axis. They do not overlap."""

    grid: Grid
    edges: list[Floats]  # by axis: (bin, 2)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.edges))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def widths(self) -> list[float]:
        narrowest = [np.diff(edges).min() for edges in self.edges]
        return list(map(float, np.minimum(narrowest, self.grid.extent)))

    def centres(self, axis: int) -> Floats:
        return np.asarray(self.edges[axis].mean(axis=1))

    def tiles(self, axis: int) -> bool:
        """Whether they are the cells of some grid along this axis."""
        even = self.grid.with_shape(self.shape).edges(axis)
        misses = self.edges[axis] - np.column_stack([even[:-1], even[1:]])
        return bool(np.abs(misses).max() <= _ON_THE_GRID * self.widths[axis])

    def masses(self, densities: Floats) -> Floats:
        """From (…, grid cells) to (…, bin)."""
        before = densities.ndim - self.grid.ndim
        for axis, edges in enumerate(self.edges):
            grid = self.grid.with_shape(densities.shape[before:])
            lines = grid.edges(axis)
            densities = integrals(densities, lines, edges, before + axis, grid.centres(axis))
        return densities.reshape(*densities.shape[:before], -1)

    @cached_property
    def volumes(self) -> Floats:
        """Of their parts in the domain."""
        return self.masses(np.ones((1,) * self.grid.ndim))

    def open_volumes(self, walls: Walls | None) -> Floats:
        return self.masses(walls.openings.fraction) if walls else self.volumes

    def shares_of_dish(self, walls: Walls | None) -> Floats:
        """Of all that is open in the domain."""
        whole = self.grid.extent.prod() * (walls.openings.fraction.mean() if walls else 1)
        return np.asarray(self.open_volumes(walls) / whole)

    def holding(self, points: Floats) -> Array:
        """The bin of each point (…, axis), or −1."""
        number, inside = np.zeros(points.shape[:-1], int), np.isfinite(points[..., 0])
        for axis, edges in enumerate(self.edges):
            x = self.grid.confined(axis, points[..., axis])
            index = np.searchsorted(edges[:, 0], x, "right") - 1
            inside &= (index >= 0) & (x < edges[index, 1])
            number = number * len(edges) + index
        return np.where(inside, number, -1)


def intervals(
    centres: Floats, width: float | None, lower: float, upper: float
) -> tuple[Floats, Array]:
    """The bins along one axis, and the bin of each centre. Raises ValueError."""
    distinct, index = np.unique((centres / (upper - lower)).round(9), return_inverse=True)
    distinct = np.bincount(index, centres) / np.bincount(index)
    gaps = np.diff(distinct)
    if width is not None:
        if gaps.min(initial=width) < (1 - _ROUNDING) * width:
            raise ValueError(
                f"some bins are {gaps.min():.4g} apart, so they overlap. Lower bin_width."
            )
        return distinct[:, None] + np.array([-0.5, 0.5]) * width, index
    if not len(gaps):
        return np.array([[lower, upper]]), index
    steps = np.append(0, np.cumsum((gaps / np.median(gaps[gaps < _NEXT_BIN * gaps.min()])).round()))
    width, first = np.polyfit(steps, distinct, 1)
    if np.abs(first + width * steps - distinct).max() < _ROUNDING * width:
        whole = (upper - lower) / max(1, round((upper - lower) / width))
        tiling = lower + whole * (round((first - lower) / whole - 0.5) + 0.5 + steps)
        if np.abs(tiling - distinct).max() < _ROUNDING * width:
            width, first = whole, tiling[0]
        return first + width * (steps[:, None] + np.array([-0.5, 0.5])), index
    lines = [lower]
    for centre in distinct:  # bins of unequal widths that fill the axis
        lines.append(2 * centre - lines[-1])
    if np.diff(lines).min() <= 0 or abs(lines[-1] - upper) > _ROUNDING * np.diff(lines).min():
        raise ValueError(
            "its positions are not the centres of evenly spaced bins. Give `bin_width`, or, if "
            "they are single cells, count them in bins first."
        )
    return np.stack([lines[:-1], lines[1:]], axis=1), index
