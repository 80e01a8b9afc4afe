"""The live fields of `micro`, from a smoothed histogram of its cells.

A narrow smoothing leaves noise, which biases a nonlinear rule. A wide one blurs the fields. Both
errors are measured now and then, and the width moves to where their sum is least.

The noise is known from a second copy of the fields, made by a random half of the families. Its
difference from the first copy has just the variance of the first copy's own noise.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variable, Variables
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import ALL_CELLS, LIVE_AHEAD, LIVE_HERE, here, row_of
from phenomig_cli.model.live_ranges import density_levels
from phenomig_cli.model.states import CellState, required_factor
from phenomig_cli.solvers.coupling.loop import Coupling
from phenomig_cli.solvers.coupling.readings import read_by
from phenomig_cli.solvers.coupling.responses import Effects, at_all_headings, effects
from phenomig_cli.solvers.micro.sizes import longest_interval

_REVIEWS = 8  # in a run
_FIRST_REVIEWS = 4  # at most, at the start, to find a width
_MOST_WIDENING = 2.0  # in one review, or narrowing
_NARROWEST = 0.5  # grid cells, which evens out the slivers that walls leave
_WIDEST = 1 / 16  # of the domain
_WIDEST_IF_AHEAD = 0.5  # of the sensing radius. More would hide what tells ahead from here
_WIDER = 3.0  # times the width: fields so smooth have little noise left
_SLIGHT = 5e-4  # an error that is not worth widening for
_LAG_ERROR = 0.002  # allowed for holding the fields still, at the miss that the loop permits
_WARNED_ERROR = 0.04  # a little short of the 5% at which other warnings start
# Of a flight, or of the longest interval. Noise hides what shorter intervals would gain.
_SHORTEST = 1 / 32
_NOISE_MARGIN = 3.0  # times the noise's mean square, which chance seldom reaches
_FEWEST_BINS = 8  # over which that is still so


class Errors(NamedTuple):
    """Of the density or a cue, as relative L1 distances."""

    noise: float
    blur: float


class MeanField(Coupling):
    copies = 2

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment)
        grid, scenario = environment.grid, environment.scenario
        self.longest = longest_interval(environment)
        self.shortest = min(self.longest, 1 / scenario.turning_rate) * _SHORTEST
        self.per_cell = environment.initial_density.sum() / scenario.micro.cells
        widest = _WIDEST * grid.extent.max()
        if any(
            key in LIVE_AHEAD and row_of(key) < self.first_cue for key in environment.live_reads
        ):
            widest = min(widest, _WIDEST_IF_AHEAD * scenario.sensing.radius[1])
        narrowest = _NARROWEST * grid.spacing.min()
        self.widths, self.width = (narrowest, max(narrowest, widest)), np.array([narrowest])
        self.errors = np.zeros((_REVIEWS, len(Errors._fields)))

    def _levels(self, counts: Floats) -> Floats:
        """(copy, row, open cell), from the counts (type, half, grid…)."""
        copies = counts.sum(axis=1), 2 * counts[:, 0]
        levels = np.array([density_levels(self.environment, self.per_cell * x) for x in copies])
        return np.maximum(self._smoothed(self.laplacian.inside(levels)), 0)

    def _smoothed(self, values: Floats, times: float = 1.0) -> Floats:
        rows = values.reshape(-1, values.shape[-1])
        return self.laplacian.smoothed(rows, times * self.width[0]).reshape(values.shape)

    def start(self, counts: Floats, cells: CellState) -> None:
        for _ in range(_FIRST_REVIEWS):
            self.fields[:, : self.first_cue] = self._levels(counts)
            if not self._rebalance(self._measured(cells)):
                return
        self.fields[:, : self.first_cue] = self._levels(counts)

    def take(self, counts: Floats) -> None:
        """End the interval."""
        self._end_interval(self._levels(counts))

    def _review_at(self, time: float) -> int:
        """How many reviews are due by this time. Each is in the middle of its share of the run."""
        return int(time / self.duration * _REVIEWS + 0.5)

    def is_due_for_review(self) -> bool:
        now, end = self.interval
        return self._review_at(end) > self._review_at(now)

    def review(self, counts: Floats, cells: CellState) -> None:
        """End the interval, measure the errors on these cells, and change the width."""
        self.take(counts)
        errors = self.errors[self._review_at(self.interval[1]) - 1] = self._measured(cells)
        if self._rebalance(errors):
            self.fields[:, : self.first_cue] = self._levels(counts)

    def _rebalance(self, errors: Errors) -> bool:
        """The error from noise goes as 1/width^d, and that from blur as width²."""
        dimensions, before = self.environment.grid.ndim, self.width[0]
        ratio = (dimensions * errors.noise / (2 * errors.blur + _SLIGHT)) ** (1 / (dimensions + 2))
        self.width[0] = np.clip(
            before * np.clip(ratio, 1 / _MOST_WIDENING, _MOST_WIDENING), *self.widths
        )
        return bool(self.width[0] != before)

    def _measured(self, cells: CellState) -> Errors:
        """The worst of those in the cells' laws, and in the change of each cue."""
        found = [self._errors_of_laws(cells), *self._errors_of_cues()]
        return Errors(*np.max(found, axis=0))

    def _errors_of_cues(self) -> Iterator[Errors]:
        """The bias in what is made of each, as a share of all that is made, lost or there."""
        (felt, other), time, mean = self.fields, self.interval[0], self.laplacian.mean
        if not self.cues:
            return
        wide = self._smoothed(felt, _WIDER)
        sharper = self._sharpened(wide)
        sharper[self.first_cue :] = wide[self.first_cue :]  # only the densities were smoothed
        mirrored = 2 * felt - other
        for values in (sharper, mirrored):
            np.maximum(values, np.minimum(felt.min(axis=1, keepdims=True), 0), out=values)
        for cue in self.cues:
            own = felt[cue.row]
            usual, more, less, smooth, sharp = (
                cue.rate(each, each[cue.row], time, False)
                for each in (felt, other, mirrored, wide, sharper)
            )
            turnover = mean(np.abs(usual - cue.rate(felt, 0 * own, time, False)))
            whole = float(
                np.max([turnover, mean(np.abs(own)) / self.duration, mean(np.abs(usual))])
            )
            biases = mean((more + less) / 2 - usual), mean(sharp - smooth)
            if whole > 0:
                yield Errors(*np.nan_to_num(np.minimum(np.abs(biases), whole) / whole))

    def _sharpened(self, wide: Floats) -> Floats:
        """Smoothing takes width²/2 × Δ off a field. That shows best at a wider width."""
        return wide + (wide - self._smoothed(wide, _WIDER)) / _WIDER**2

    def _errors_of_laws(self, cells: CellState) -> Errors:
        """Raises RunError if a rule is negative beyond noise."""
        environment, fields = self.environment, self.fields[0]
        if not (len(cells[0]) and environment.scenario.rules_feel_cells):
            return Errors(0.0, 0.0)
        state, keys = (
            at_all_headings(environment, cells),
            {*environment.live_reads, here(ALL_CELLS)},
        )

        def read(values: Floats) -> CellState:
            return read_by(state, environment.grid, self.laplacian.on_grid(values), keys)

        wide = self._smoothed(fields, _WIDER)
        smooth, felt, other = read(wide), read(fields), read(self.fields[1])
        for law in environment.live_laws:
            required_factor(environment, law, smooth)
        sharper = read(self._sharpened(wide))
        signal = effects(environment, smooth)
        usual, more, less = (
            effects(environment, felt | self._with_noise(felt, other, sign)) for sign in (0, 1, -1)
        )
        biased = Effects(*((a + b) / 2 for a, b in zip(more, less, strict=True)))
        return Errors(
            noise=signal.harm(usual, biased, self.duration),
            blur=signal.harm(signal, effects(environment, sharper), self.duration),
        )

    def _with_noise(self, felt: CellState, other: CellState, sign: int) -> CellState:
        """A density under a cell also counts that cell, which adds the variance over the mean."""
        changed = {}
        for key in self.environment.live_reads if sign else ():
            noise = other[key] - felt[key]
            is_own = key in LIVE_HERE and row_of(key) < self.first_cue
            changed[key] = (
                felt[key] + sign * noise + is_own * noise**2 / (np.abs(felt[key]) + 1e-300)
            )
        return changed

    def _steadied(self, slopes: Floats) -> Floats:
        """Extrapolating the density's noise would more than double its variance."""
        slopes[:, : self.first_cue] = self._smoothed(slopes[:, : self.first_cue], _WIDER)
        return slopes

    def _mean_square(self, values: Floats) -> float:
        """The most that shows beyond noise, in bins of any size."""
        volumes, parts = self.laplacian.volumes, np.zeros((3, self.environment.grid.size))
        parts[:, self.laplacian.open] = volumes * [
            values[0],
            values[1] - values[0],
            np.ones(len(volumes)),
        ]
        squares = (
            ((whole**2 - _NOISE_MARGIN * noise**2) / (size + 1e-300)).sum()
            for whole, noise, size in _in_wider_bins(parts.reshape(3, *self.environment.grid.shape))
        )
        return max(0.0, *squares) / float(volumes.sum())

    def error_at(self, time: float) -> float:
        measured = self.errors[: self._review_at(time)].sum() / _REVIEWS
        return math.hypot(measured, _LAG_ERROR / self.fineness**2) * (time > 0)

    def variables(self, time: float, cues: Floats) -> Variables:
        meaning = "estimated relative L1 error from the noise, smoothing and lag of live fields"
        error = Variable((), np.array(self.error_at(time)), meaning)
        return super().variables(time, cues) | {"coupling_error": error}

    def warnings(self) -> list[str]:
        if (error := self.error_at(self.duration)) <= _WARNED_ERROR:
            return super().warnings()
        dimensions, scenario = self.environment.grid.ndim, self.environment.scenario
        cells = scenario.micro.cells * (2 * error / _WARNED_ERROR) ** (1 + dimensions / 2)
        message = (
            "with so few simulated cells, the density that they feel is noisy or blurred. That "
            f"may put the result off by {min(error, 1):.0%}. Raise micro.cells to about {cells:.1g}"
        )
        return [*super().warnings(), message + ", or use `phenomig meso`" * (dimensions < 3) + "."]

    def arrays(self) -> State:
        return super().arrays() | {"smoothing": self.width, "coupling errors": self.errors}


def _in_wider_bins(sums: Floats) -> Iterator[Floats]:
    """(row, grid…) sums as they are, and then joined in pairs again and again."""
    yield sums
    while sums[0].size >= _FEWEST_BINS * 2 ** (sums.ndim - 1):
        for axis in range(1, sums.ndim):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], 2), axis)
        yield sums
