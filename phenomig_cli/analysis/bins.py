"""Two runs in the same units and the same bins."""

import math
from functools import reduce

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import Grid, rebin
from phenomig_cli.store.result import Result


class Aligned:
    """A run in the units of another."""

    def __init__(self, run: Result, like: Result) -> None:
        self.run = run
        self.length, duration = np.divide(run.scenario.units.sizes, like.scenario.units.sizes)
        self.time = run.time * duration
        grid = Grid.of(run.scenario)
        self.edges = [grid.edges(axis) * self.length for axis in range(grid.ndim)]
        self.cells = run.scenario.micro.cells if "count" in run else math.inf
        self._read: tuple[int, Floats] = -1, np.empty(0)

    def index(self, time: float) -> int | None:
        nearest = int(np.abs(self.time - time).argmin())
        return nearest if math.isclose(self.time[nearest], time, rel_tol=1e-9) else None

    def binned(self, time: float, bins: list[Floats]) -> Floats:
        index = self.index(time)
        assert index is not None
        if self._read[0] != index:
            self._read = index, self.run["density", index]
        values = self._read[1]
        for axis, (source, target) in enumerate(zip(self.edges, bins, strict=True)):
            values = rebin(values, source, target, axis)
        return values

    def variance_factor(self, bins: list[Floats]) -> Floats:
        """Below 1 where bins cut grid cells, whose counts they then share."""
        factors = [
            rebin(1 / np.diff(source), source, target, 0, power=2) * np.diff(target)
            for source, target in zip(self.edges, bins, strict=True)
        ]
        return reduce(np.multiply.outer, factors)


def bin_edges(side: Aligned, widths: list[float]) -> list[Floats]:
    """From the lower wall on; the last bin is narrower where the width does not divide."""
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
