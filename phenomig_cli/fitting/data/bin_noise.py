"""The noise in counts and densities: that of the cells themselves, and that of measuring.

Their covariance is G F G + diag(extra). F is that of one first cell's `Fluctuations`, and the
diagonal gain G scales it to the data. The rest is estimated from the residuals. F takes the cells
as independent, so it is raised by the most that their interactions may amplify noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from phenomig_cli.analysis.fit_views import BinsView
from phenomig_cli.common.arrays import Array, Floats, by_group, grouped, ranks
from phenomig_cli.common.patterns import PATTERN_GAIN
from phenomig_cli.fitting.contract import BY_CHANCE, Noise, Weights
from phenomig_cli.fitting.data.fluctuations import Fluctuations
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.data.wide_misses import wide_miss
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.scenario.biology import Units

# A pattern is looked for in few stretches of the table, where it stands out from the noise.
_PLACES = 8  # along one axis; fewer along each of several
_SPANS = 4  # of time
_FEWEST_EXPECTED = 5  # cells in a stretch, the usual rule for a χ² test
# Counts that scatter more than cells would are a misfit, if that is both unlikely and large.
_SCATTER_BY_CHANCE = 1e-3  # below the other tests' level, as its χ² law is only approximate
_NOTABLE_SCATTER = 1.5  # times the variance
_CELL_SHARES = np.linspace(0, 0.98, 15)  # of the noise in densities, tried in turn
_LEAST_MEAN_SQUARE = 0.5  # of weighted residuals: less means a fit closer than any solver is exact
_LEAST_SIZE = 1e-3  # of that mean square, so that no share can win by a variance of 0


class BinTable(NamedTuple):
    name: str
    rows: Measurements
    bins: Bins
    counts: bool  # or else densities
    totals: Array | None  # for each count, its group, if the counts give each group's total
    units: Units


@dataclass
class BinNoise(Noise):
    table: BinTable
    expected: Floats
    residuals: Floats
    inverse_sd: Floats  # the misfit's weights
    cells: Fluctuations
    gain: Floats
    parameters: int  # that were fitted
    raised: Floats | float = 1.0  # the factor by which interactions may raise each variance

    def __post_init__(self) -> None:
        table, expected, residuals, weights = (
            self.table,
            self.expected,
            self.residuals,
            self.inverse_sd,
        )
        self.replicates, self.times = ranks(table.rows.replicate), ranks(table.rows.time)
        totals = 0 if table.totals is None else table.totals.max() + 1
        self.residual_freedom = max(len(expected) - self.parameters - totals, 1)
        self.extra = np.zeros(len(expected))
        self.amplification = float(np.max(self.raised))
        raised = np.minimum(self.raised, PATTERN_GAIN)
        modelled = self.cells.variances * (self.gain * weights) ** 2
        if table.counts:
            self._estimate_for_counts(modelled * raised, (residuals * weights) ** 2)
        else:
            self._estimate_for_densities(modelled, (residuals * weights) ** 2)
            self.extra *= raised  # neighbours share amplified noise, which the residuals understate
        self.gain = self.gain * np.sqrt(raised)
        stretch = self._stretches()
        enough = np.bincount(stretch, expected) > _FEWEST_EXPECTED if table.counts else slice(None)
        self.contrasts = by_group(weights, stretch)[:, enough]
        if not table.counts or (self.extra.any() and self.replicates.any()):
            self.misfit, self.chance = wide_miss(table.rows, residuals, stretch)

    def _estimate_for_counts(self, modelled: Floats, squares: Floats) -> None:
        """Pearson's test for overdispersion, on weighted variances and squared residuals.

        A Poisson residual of weighted variance v and weight w has a square of variance 2v² + vw².
        Over T times, their sum's is 1 to T times that of independent ones, since the same cells
        are counted. √T is taken, and Satterthwaite's rule gives the degrees of freedom.
        """
        ratio = squares.sum() / (modelled.sum() or 1) * len(squares) / self.residual_freedom
        variance = (2 * modelled**2 + modelled * self.inverse_sd**2).sum()
        variance *= (self.times.max() + 1) ** 0.5
        freedom = 2 * modelled.sum() ** 2 / (variance or 1) * self.residual_freedom / len(squares)
        chance = chdtrc(freedom, ratio * freedom) if freedom else 1
        if chance < BY_CHANCE:
            self.extra = (ratio - 1) * modelled / self.inverse_sd**2
        if chance < _SCATTER_BY_CHANCE and ratio > _NOTABLE_SCATTER and not self.replicates.any():
            self.chance = float(chance)
            self.misfit = (
                f"the counts scatter {ratio**0.5:.2g} times more about it than cells would"
            )

    def _estimate_for_densities(self, modelled: Floats, squares: Floats) -> None:
        """The size of the noise, and the cells' share in it, by maximum likelihood.

        Half the residuals' degrees of freedom are claimed for it, as they are not independent.
        """
        scale, shares, mean = modelled.mean() or 1, _CELL_SHARES[:, None], squares.mean()
        shapes = 1 - shares + shares * modelled / scale
        sizes = np.maximum((squares / shapes).mean(axis=1), _LEAST_SIZE * mean + 1e-300)
        best = (np.log(sizes) + np.log(shapes).mean(axis=1)).argmin()
        size = sizes[best] * max(1, _LEAST_MEAN_SQUARE / (mean or 1))
        size = size * len(squares) / self.residual_freedom
        self.gain = self.gain * np.sqrt(size * shares[best] / scale)
        self.extra = size * (1 - shares[best]) / self.inverse_sd**2
        self.freedom = max(self.residual_freedom / 2, 1)

    def _stretches(self) -> Array:
        """For each measurement, the number of its part of the table."""
        bins, number = self.table.bins, grouped(self.times, _SPANS)
        axes = [axis for axis, count in enumerate(bins.shape) if count > 1]
        for axis in axes:
            index = np.unravel_index(self.table.rows.bin, bins.shape)[axis]
            number = number * _PLACES + grouped(index, _PLACES // len(axes))
        return ranks(number)

    def _times_covariance(self, weights: Floats) -> Floats:
        """A total that the counts give themselves takes its noise out of the residuals."""
        if (totals := self.table.totals) is not None:
            shares = self.expected / (np.bincount(totals, self.expected) + 1e-300)[totals]
            weights = weights - np.bincount(totals, shares * weights)[totals]
        found: Floats = self.extra * weights + self.gain * self.cells.times(self.gain * weights)
        return found if totals is None else found - shares * np.bincount(totals, found)[totals]

    def covariance(self, weights: Weights) -> Floats:
        """A sum at a time, since a long table's would not all fit in memory."""
        count = weights.shape[1]
        rows = [self._times_covariance(weights @ unit) @ weights for unit in np.eye(count)]
        return np.reshape(rows, (count, count))

    def by_repeat(self, weights: Weights) -> Floats:
        return self.by_replicate(weights)

    def by_replicate(self, weights: Weights) -> Floats:
        parts = by_group(self.residuals, self.replicates).T @ sparse.csc_array(weights)
        return np.asarray(parts.toarray())

    @property
    def gap(self) -> float:
        return float(np.abs(self.residuals).sum() / (np.abs(self.table.rows.value).sum() or 1))

    def pattern_size(self, sums: Floats) -> float:
        return float(np.abs(sums).sum() / ((self.expected @ self.contrasts).sum() or 1))

    def view(self) -> BinsView:
        name, rows, bins, counts, _, units = self.table
        sd = np.sqrt(self.cells.variances * self.gain**2 + self.extra).clip(1e-300)
        indices = enumerate(np.unravel_index(rows.bin, bins.shape))
        return BinsView(
            name=name,
            units=units,
            counts=counts,
            time=rows.time,
            centres={axis: bins.centres(axis)[i] for axis, i in indices if bins.shape[axis] > 1},
            replicate=rows.replicate,
            observed=rows.value,
            expected=self.expected,
            residuals=self.residuals / (1 / self.inverse_sd if counts else sd),
            covariance=self.covariance,
        )
