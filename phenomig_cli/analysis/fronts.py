"""A result along one axis: its profile, and the front or pulse in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.store.result import Result

# Bins, where a front is sought among simulated cells.
_CELLS_PER_BIN = 2000  # on average, which leaves about 2% of noise
_FEWEST_BINS = 12  # over the occupied part of the axis, so that few cells still show an edge
_AS_HIGH = 4  # standard errors: a bin so near the highest may be lower only by chance
# Measuring a front.
_SPEED_TIMES = 9  # saved times, at most, that are read to fit its speed
_SEARCH_STEPS = 20  # the last time with a front is sought backwards in steps of 1/this of the index
_SAMPLES_PER_BIN = 16  # so that the open length is known to a sixteenth of a bin
_MOVED = 0.02  # of the axis: a pulse that goes back by less is taken to face forwards
# Telling a sheet of cells from a pulse or a pattern.
_EMPTY = 0.25  # of a sheet's cells per length: a stretch with more is not empty
_FLAT_TOPPED = 4  # a sheet is longer than so many widths of its edge; for a Gaussian it is 2.6


class AxialProfile(NamedTuple):
    """A result in bins along one axis, averaged across the others."""

    edges: Floats
    density: Floats  # per open area, and NaN in a bin that is all wall
    error: Floats  # its standard error, if every cell were independent
    phenotype: Floats


def profile_of(
    run: Result, axis: int, index: int, cells_per_bin: float = _CELLS_PER_BIN
) -> AxialProfile:
    """At one saved time. For `micro`, grid cells are joined into bins of about `cells_per_bin`."""
    grid, density = Grid.of(run.scenario), run["density", index]
    cells, count = math.inf, grid.shape[axis]
    if "count" in run:
        cells = max(run["count", index].sum(), 1)
    occupied = max(np.moveaxis(density, axis, 0).reshape(count, -1).any(axis=1).sum(), 1)
    starts = np.arange(0, count, max(1, int(occupied / max(_FEWEST_BINS, cells / cells_per_bin))))
    amount, open_area, summed = (
        np.add.reduceat(np.moveaxis(each, axis, 0).reshape(count, -1).sum(axis=1), starts)
        for each in (
            density,
            run["open_fraction"] if "open_fraction" in run else np.ones(grid.shape),
            np.nan_to_num(run["mean_phenotype", index]) * density,
        )
    )
    open_area = np.where(open_area > 0, open_area, np.nan)
    return AxialProfile(
        edges=grid.edges(axis)[[*starts, -1]],
        density=amount / open_area,
        error=np.sqrt(amount * (amount.sum() / cells)) / open_area,
        phenotype=summed / np.where(amount > 0, amount, np.nan),
    )


class Wave:
    """A front or a pulse along one axis, measured at saved times that are given by their index.

    The front is where the profile last falls through half of its highest value. Each side of a gap
    has its own highest value, since two sheets may grow at different rates.

    Attributes:
        exists: whether the profile has such a place.
        direction: 1 or −1, the way that the cells spread.
        limit: the middle of a gap between two sheets, of which only the lower is measured; or inf.
    """

    def __init__(self, run: Result, axis: int) -> None:
        self.run, self.axis = run, axis
        self._profiles: dict[int, tuple[Floats, Floats, Floats, Floats]] = {}
        self._errors: dict[int, Floats] = {}
        (x, start, *_), (places, end, *_) = self._profile(0), self._profile(len(run.time) - 1)
        high = start > start.max() / 2
        # From an even start, cells that gather on several lanes make a pattern and no front.
        edges = np.count_nonzero(np.diff(end > end.max() / 2, prepend=False, append=False))
        self.exists = not high.all() or bool(end.min() < end.max() / 2 and edges == 2)
        self.direction, self.limit = 1, math.inf
        if high[0] and high[-1] and not high.all():
            self.limit = float(np.median(x[~high]))
        elif high[0] or high[-1]:
            self.direction = -1 if high[-1] and not high[0] else 1
        elif end.any():
            moved = np.average(places, weights=end) - np.average(x, weights=start)
            self.direction = -1 if moved < -_MOVED * np.ptp(x) else 1
        self._first_open = self._open_length(0)

    def _profile(self, index: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Centres, densities, phenotypes and widths of the bins that are open."""
        if index not in self._profiles:
            edges, density, error, phenotype = profile_of(self.run, self.axis, index)
            self._errors[index] = error[np.isfinite(density)]
            rows = np.array([(edges[1:] + edges[:-1]) / 2, density, phenotype, np.diff(edges)])
            x, density, phenotype, widths = rows[:, np.isfinite(density)]
            self._profiles[index] = x, density, phenotype, widths
        return self._profiles[index]

    def _top(self, index: int, beyond_limit: bool = False) -> float:
        x, density = self._profile(index)[:2]
        side = (x > self.limit) == beyond_limit
        if not side.any():
            return math.nan
        density, error = density[side], self._errors[index][side]
        # Among noisy bins the highest is too high, so those that may be as high are averaged.
        top = density.argmax()
        return float(density[density >= density[top] - _AS_HIGH * error[top]].mean())

    def _crossing(self, index: int, share: float, direction: int = 0) -> float:
        """Where the profile last falls through this share of its highest value, or NaN."""
        x, density = (each[:: direction or self.direction] for each in self._profile(index)[:2])
        level, seen = share * self._top(index), x <= self.limit
        x, density = x[seen], density[seen]
        above = np.flatnonzero(density > level)
        if not len(above) or above[-1] == len(x) - 1:
            return math.nan
        pair = [above[-1] + 1, above[-1]]
        return float(np.interp(level, density[pair], x[pair]))

    def position(self, index: int) -> float:
        return self._crossing(index, 0.5)

    def width(self, index: int) -> float:
        """The distance from three quarters of the highest value to one quarter."""
        return abs(self._crossing(index, 0.25) - self._crossing(index, 0.75))

    def pulse_width(self, index: int) -> float:
        """The width at half height; NaN unless the profile falls below that on both sides."""
        return (
            self._crossing(index, 0.5, 1) - self._crossing(index, 0.5, -1)
            if self.limit == math.inf
            else math.nan
        )

    def _open_length(self, index: int) -> float:
        x, density, _, widths = self._profile(index)
        fine = np.linspace(
            x[0] - widths[0] / 2, x[-1] + widths[-1] / 2, _SAMPLES_PER_BIN * len(x) + 1
        )
        places = (fine[1:] + fine[:-1]) / 2
        tops = np.where(places > self.limit, self._top(index, True), self._top(index))
        return float((np.interp(places, x, density) <= tops / 2).mean())

    def open_share(self, index: int) -> float:
        """The length that is under half of the highest value, over that at the start."""
        return self._open_length(index) / self._first_open if self._first_open else math.nan

    def speed(self, last: int) -> float:
        """The slope of the position over the later half of the time for which there is a front."""
        while last > 1 and math.isnan(self.position(last)):
            last -= 1 + last // _SEARCH_STEPS
        half_way = (self.run.time[0] + self.run.time[last]) / 2
        first = min(int(np.searchsorted(self.run.time, half_way)), max(last - 1, 0))
        indices = np.unique(np.linspace(first, last, _SPEED_TIMES).round().astype(int))
        time, position = self.run.time[indices], np.array(list(map(self.position, indices)))
        known = np.isfinite(position)
        return (
            float(np.polyfit(time[known], position[known], 1)[0]) if known.sum() > 1 else math.nan
        )

    def phenotypes(self, index: int) -> dict[str, Any]:
        """Means ahead of the front and behind it, and in each fifth of the cells from the front."""
        x, density, phenotype, widths = (each[:: -self.direction] for each in self._profile(index))
        amounts = density * widths * (x <= self.limit)
        summed, ahead = (
            np.nan_to_num(phenotype) * amounts,
            self.direction * (x - self.position(index)),
        )
        if not amounts.any():
            return {
                "phenotype_ahead": math.nan,
                "phenotype_behind": math.nan,
                "phenotype_by_fifth": [math.nan] * 5,
            }
        cells, sums = (np.cumsum([0, *each]) / amounts.sum() for each in (amounts, summed))
        means = [
            summed[side].sum() / amounts[side].sum() if amounts[side].any() else math.nan
            for side in (ahead > 0, ahead <= 0)
        ]
        return {
            "phenotype_ahead": float(means[0]),
            "phenotype_behind": float(means[1]),
            "phenotype_by_fifth": (
                5 * np.diff(np.interp(np.linspace(0, 1, 6), cells, sums))
            ).tolist(),
        }

    def kind(self) -> str | None:
        """A "gap" between two sheets, the "front" of one, or None for a pulse or a pattern."""
        x, start, *_ = self._profile(0)
        high, last = start > start.max() / 2, len(self.run.time) - 1
        if high.all() or not high.any():
            return None
        # Cells per length, as the density also dips where walls leave more open area.
        amounts = np.moveaxis(self.run["density", 0], self.axis, 0)
        centres = Grid.of(self.run.scenario).centres(self.axis)
        amounts = np.interp(x, centres, amounts.reshape(len(centres), -1).sum(axis=1))
        if amounts[~high].mean() > _EMPTY * amounts[high].mean():
            return None
        if self.limit < math.inf:
            hollows = np.diff(np.flatnonzero(high)) - 1
            return "gap" if hollows.max() > hollows.sum() / 2 else None  # one, and no stripes
        multiplies = "births" in self.run and self.run["births", last] > self.run["deaths", last]
        return "front" if multiplies or (self._is_sheet(0) and self._is_sheet(last)) else None

    def _is_sheet(self, index: int) -> bool:
        """Whether the cells behind the front reach the end of the domain, or form a plateau."""
        rearmost = self._profile(index)[1][:: self.direction][0]
        return bool(
            rearmost > self._top(index) / 2
            or self.pulse_width(index) > _FLAT_TOPPED * self.width(index)
        )

    def measures(self) -> dict[str, Any]:
        """All measures at the last time, with None for any that does not exist."""
        last = len(self.run.time) - 1
        found = {
            "position": self.position(last),
            "direction": self.direction,
            "speed": self.speed(last),
            "width": self.width(last),
            "pulse_width": self.pulse_width(last),
            "open_share": self.open_share(last),
            **self.phenotypes(last),
        }
        known = {key: None if np.isnan(value).any() else value for key, value in found.items()}
        return {"kind": self.kind(), **known}


def waves(run: Result) -> dict[str, Wave]:
    """The wave along each axis that has one. A periodic axis has none, as it has no ahead."""
    grid = Grid.of(run.scenario)
    closed = (a for a in range(grid.ndim) if not grid.periodic[a] and grid.shape[a] > 2)
    return {run.scenario.axes[a]: wave for a in closed if (wave := Wave(run, a)).exists}
