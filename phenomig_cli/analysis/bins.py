"""Two runs in the same units and the same bins."""

import math
from functools import reduce

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.fields.grid import Grid, halvings, rebin
from phenomig_cli.store.cell_types import type_densities, type_names
from phenomig_cli.store.result import Result, noise_gain, simulated_cells

_PRIOR_FAMILIES = 20  # the weight of the mean over all bins, in one bin's `clumping`


class Aligned:
    """A run in the units of another.

    If it is taken `by_type`, each cell type has bins of its own. They lie along a first axis, in
    the other run's order.
    """

    def __init__(self, run: Result, like: Result, by_type: bool = False) -> None:
        self.run = run
        self._types = [type_names(run).index(name) for name in type_names(like)] if by_type else []
        self.length, duration = np.divide(run.scenario.units.sizes, like.scenario.units.sizes)
        self.time = run.time * duration
        grid = Grid.of(run.scenario)
        self.edges = [grid.edges(axis) * self.length for axis in range(grid.ndim)]
        self.cells = run.scenario.micro.cells if "count" in run else math.inf
        self._read: tuple[int, Floats] = -1, np.empty(0)

    def index(self, time: float) -> int | None:
        """The index of this saved time, or None if the run does not have it."""
        nearest = int(np.abs(self.time - time).argmin())
        rounding = 1e-9 * abs(time - self.time[0]) + 1e-13 * abs(time)
        return nearest if abs(self.time[nearest] - time) <= rounding else None

    def binned(self, time: float, bins: list[Floats]) -> Floats:
        """The mean density in each bin, given the edges along each axis."""
        index = self.index(time)
        assert index is not None
        if self._read[0] != index:
            run, types = self.run, self._types
            self._read = (
                index,
                type_densities(run, index)[types] if types else run["density", index],
            )
        values = self._read[1]
        pairs = zip(self.edges, bins, strict=True)
        for axis, (source, target) in enumerate(pairs, values.ndim - len(bins)):
            values = rebin(values, source, target, axis)
        return values

    def independent(self, time: float) -> float:
        """The effective number of independent cells. Relatives and interactions lower it."""
        cells, index = self.cells, self.index(time)
        assert index is not None
        if "family_squares" in self.run:
            squares = max(self.run["family_squares", index][-1], 1)
            cells = simulated_cells(self.run)[index] ** 2 / squares
        return max(1.0, cells / self.noise_gain(time))

    def noise_gain(self, time: float) -> float:
        return noise_gain(self.run, self.index(time) or 0)

    def clumping(self, time: float, bins: list[Floats]) -> tuple[Floats, float]:
        """The factor by which relatives raise the variance of a count: by bin, and for the domain.

        It is the mean number of a cell's family, itself included, that are counted with it.
        """
        index, shape = self.index(time), tuple(len(edges) - 1 for edges in self.edges)
        if "family_squares" not in self.run or index is None:
            return np.ones([len(edges) - 1 for edges in bins]), 1.0
        counts, shapes = self.run["count", index].astype(float), halvings(shape)
        squares = np.split(
            self.run["family_squares", index], np.cumsum(list(map(math.prod, shapes)))
        )
        ratios = [(b[1] - b[0]) / (e[1] - e[0]) for b, e in zip(bins, self.edges, strict=True)]
        level = min(max(math.log2(max(ratios)), 0), len(shapes) - 1)
        found = []
        for whole in (math.floor(level), math.ceil(level)):
            binned, own = counts, squares[whole].reshape(shapes[whole])
            for axis, count in enumerate(shape):
                binned = np.add.reduceat(binned, np.arange(0, count, 2**whole), axis)
            usual = max(own.sum() / max(counts.sum(), 1), 1)
            local = (own + _PRIOR_FAMILIES * usual**2) / (binned + _PRIOR_FAMILIES * usual)
            for axis, (edges, target) in enumerate(zip(self.edges, bins, strict=True)):
                local = rebin(local, np.append(edges[: -1 : 2**whole], edges[-1]), target, axis)
            found.append(local)
        between = found[0] + (level % 1) * (found[1] - found[0])
        if self._types:
            between = 1 + np.multiply.outer(self._excess_by_type(index), np.maximum(between - 1, 0))
        return between, max(float(squares[-2][0] / max(counts.sum(), 1)), 1.0)

    def _excess_by_type(self, index: int) -> Floats:
        """How many times the mean number of relatives each type's cells are taken to have.

        A run does not say whose the large families are. The noise is greatest if every type adds
        as much variance as any other, so the rare ones are allowed that.
        """
        shares = self.run["type_share", index][self._types]
        return np.maximum(1 / np.where(shares > 0, shares * np.count_nonzero(shares), 1), 1)

    def variance_factor(self, bins: list[Floats]) -> Floats:
        """A bin's variance over its count: below 1 where bins cut grid cells and share counts."""
        factors = [
            rebin(1 / np.diff(source), source, target, 0, power=2) * np.diff(target)
            for source, target in zip(self.edges, bins, strict=True)
        ]
        return reduce(np.multiply.outer, factors)


def bin_edges(side: Aligned, widths: list[float]) -> list[Floats]:
    """Edges along each axis, from its lower end. The last bin may be narrower than the rest."""
    counts = [
        max(1, math.ceil((e[-1] - e[0]) / w - 1e-6))
        for e, w in zip(side.edges, widths, strict=True)
    ]
    return [
        np.append(e[0] + w * np.arange(n), e[-1])
        for e, w, n in zip(side.edges, widths, counts, strict=True)
    ]


def volumes(bins: list[Floats]) -> Floats:
    return reduce(np.multiply.outer, map(np.diff, bins))


def require_bin_width(width: float | None, spacing: float) -> None:
    if width is not None and not spacing * (1 - 1e-9) <= width < math.inf:
        raise InputError(
            f"bins {width:g} wide do not fit the grid. Use a width of {spacing:g} or more."
        )
