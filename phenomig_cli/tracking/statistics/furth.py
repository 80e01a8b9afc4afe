"""The model's speed and persistence time, from the mean squared displacement.

On one substrate, MSD(t) = 2 v² P (t − P (1 − e^(−t/P))) + 2 d σ² (Fürth, 1920), with d axes and a
position error σ on each. It holds at the frames' own lags, so the turns that they hide are allowed
for. At a given P it is linear in the rest, so the fit searches over P alone.
"""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.tracking.statistics.lags import LagSums
from phenomig_cli.tracking.statistics.resampling import Resampling

# The search for P: an even scan of its logarithm, and then finer scans around the best.
_SHORTEST = 0.02  # frames; far below what the frames resolve, where the MSD is a straight line
_LONGEST = 100  # times the longest lag fitted; far above what that resolves, where it is a parabola
_TRIALS = 160  # in the first scan, which puts them about 7% apart
_REFINEMENTS = 3  # each is ten times finer than the last
# Which lags are fitted. `studies/track_intervals.py` measures the coverage that these give.
_LEAST_LAGS = 12  # frames, which the fit reaches out to however short P is
_PERSISTENCE_TIMES = 5  # that it reaches out to; by then the MSD is within 1% of a straight line
_ROUNDS = 3  # of fitting P, and choosing the lags again from it
_MOST_LAGS = 48  # to bound the work; neighbouring long lags share nearly all their steps
_FEWEST_PAIRS = 0.1  # at a lag, as a share of the most at any
_UNKNOWNS = 3  # v, P and σ


class FurthFit(NamedTuple):
    """Times are in frames. The first three have an entry for each draw of `Resampling`."""

    slope: Floats  # 2 v² P
    persistence: Floats
    offset: Floats  # 2 d σ²
    lags: Array  # those fitted

    def curve(self, lags: Array) -> Floats:
        """The MSD that was fitted to the measured tracks."""
        return np.asarray(self.slope[0] * shape(lags, self.persistence[0]) + self.offset[0])

    def curves(self, lags: Floats) -> Floats:
        """The MSD that was fitted to each draw, as (draw, lag)."""
        rise = self.slope[:, None] * shape(lags, self.persistence[:, None])
        return np.asarray(rise + self.offset[:, None])


def shape(lags: Floats, persistence: Floats) -> Floats:
    """t − P (1 − e^(−t/P))."""
    return np.asarray(lags + persistence * np.expm1(-lags / persistence))


def sound_lags(sums: LagSums, longest: float = np.inf) -> Array:
    """The lags that have enough pairs of points, thinned where there are many."""
    pairs = sums.pairs.sum(axis=0)[1:]
    lags = 1 + np.flatnonzero(pairs >= _FEWEST_PAIRS * pairs.max())
    lags = lags[: max(int((lags <= longest).sum()), _UNKNOWNS)]
    if len(lags) > _MOST_LAGS:
        lags = lags[np.unique(np.geomspace(1, len(lags), _MOST_LAGS).round().astype(int)) - 1]
    return lags


def drawn_means(sums: LagSums, lags: Array, resampling: Resampling) -> Floats:
    """The MSD as (draw, lag). A draw with no pair at a lag takes the mean of all tracks there."""
    total, pairs = (resampling.weights @ each[:, lags].toarray() for each in sums[:2])
    return np.asarray(np.where(pairs > 0, total / np.maximum(pairs, 1), total[0] / pairs[0]))


def fit_furth(sums: LagSums, resampling: Resampling, offset: float | None) -> FurthFit | None:
    """`offset` is 2 d σ², if that is known. Returns None if there are fewer lags than unknowns."""
    longest, fit = float(_LEAST_LAGS), None
    for _ in range(_ROUNDS):
        lags = sound_lags(sums, longest)
        if len(lags) < _UNKNOWNS - (offset is not None):
            return None
        if fit is None or not np.array_equal(lags, fit.lags):
            means = drawn_means(sums, lags, resampling)
            # A mean's variance goes as its square, over the pairs that do not overlap.
            variances = (
                np.maximum(means[0], 1e-12 * means[0].max()) ** 2
                * lags
                / sums.pairs.sum(axis=0)[lags]
            )
            fit = _least_squares(lags, means, variances.min() / variances, offset)
        longest = max(_LEAST_LAGS, _PERSISTENCE_TIMES * fit.persistence[0])
    return fit


def _least_squares(lags: Array, means: Floats, weights: Floats, offset: float | None) -> FurthFit:
    logs = np.linspace(np.log(_SHORTEST), np.log(_LONGEST * lags[-1]), _TRIALS)
    best, step = np.full(1, logs.mean()), logs[1] - logs[0]  # all draws share the first trials
    for trials in (
        logs - logs.mean(),
        *(np.linspace(-1, 1, 21) * step / 10**i for i in range(_REFINEMENTS)),
    ):
        tried = (best[:, None] + trials).clip(logs[0], logs[-1])
        shapes = shape(lags.astype(float), np.exp(tried)[..., None])  # (draw, trial, lag)
        slope, constant = _linear_part(shapes, means[:, None], weights, offset)
        misses = (slope[..., None] * shapes + constant[..., None] - means[:, None]) ** 2 @ weights
        chosen = np.arange(len(means)), misses.argmin(axis=1)
        best = np.broadcast_to(tried, misses.shape)[chosen]
    return FurthFit(slope[chosen], np.exp(best), constant[chosen], lags)


def _linear_part(
    shapes: Floats, means: Floats, weights: Floats, offset: float | None
) -> tuple[Floats, Floats]:
    """The best slope and constant, neither of them negative."""
    weights = weights / weights.sum()
    constant = np.full((len(means), shapes.shape[1]), offset or 0.0)
    if offset is None:
        centred = shapes - (shapes @ weights)[..., None]
        slope = np.maximum((centred * means) @ weights / (centred**2 @ weights), 0)
        constant = np.maximum(means @ weights - slope * (shapes @ weights), 0)
    slope = (shapes * (means - constant[..., None])) @ weights / (shapes**2 @ weights)
    return np.maximum(slope, 0), constant
