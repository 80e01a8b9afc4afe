"""Intervals from a bootstrap that draws whole tracks, and from the scatter between films.

The steps of a track are not independent, and nor are the tracks of a film. A jackknife over films
gives a second variance. What it has beyond the bootstrap's is the films' own, as in a model of
random effects, and is added with Student's t for so few films.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtrit

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.tracking.tracks import Tracks

DRAWS = 1000  # so that 25 lie beyond each end of an interval
FEWEST = 5  # independent tracks; four can be drawn in only 35 ways, too few for a tail of 2.5%
_TAIL = 0.025  # the chance beyond each end of a 95% interval
_MOST_GROUPS = 2000  # more tracks than this are drawn in random groups, to the same effect
_MOST_BATCHES = 50  # more films than this are left out several at a time, likewise
_FALSE_ALARMS = 0.005  # the chance that `beyond_chance` finds anything where there is nothing
_FEW_TRACKS = 8  # with so many its limit is doubled, as few tracks understate their own scatter

# The values that a measure can take.
POSITIVE = (0.0, math.inf)
SIGNED = (-math.inf, math.inf)
SHARE = (0.0, 1.0)


@dataclass(frozen=True)
class BootstrapEstimate:
    """A value with its 95% interval, read by attribute or by key.

    Attributes:
        value: for the tracks as they were measured; NaN if they cannot give it.
        lower: the interval's lower end, or None if the tracks cannot give one.
        upper: its upper end, likewise.
    """

    value: float
    lower: float | None
    upper: float | None

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def scaled(self, factor: float) -> "BootstrapEstimate":
        lower, upper = (end and end * factor for end in (self.lower, self.upper))
        return BootstrapEstimate(self.value * factor, lower, upper)


UNKNOWN = BootstrapEstimate(math.nan, None, None)


def ratio_of(above: BootstrapEstimate, below: BootstrapEstimate) -> BootstrapEstimate:
    """Of two independent estimates, from the logarithms of their intervals' ends.

    This is the method of Zou and Donner (2008, doi:10.1002/sim.3095).
    """
    if not (above.value > 0 and below.value > 0):
        return UNKNOWN

    def factor(own: float | None, other: float | None) -> float | None:
        if not own or not other:
            return None
        return math.exp(math.hypot(math.log(own / above.value), math.log(other / below.value)))

    value = above.value / below.value
    down, up = factor(above.lower, below.upper), factor(above.upper, below.lower)
    return BootstrapEstimate(value, down and value / down, up and value * up)


class Resampling:
    """Every result has a row for each of the `weights`.

    Row 0 is for the tracks as they are. Then come the draws, and then a row without each film.
    """

    def __init__(self, tracks: Tracks) -> None:
        family, film = tracks.family, tracks.film
        rng, families = np.random.default_rng(0), int(family.max()) + 1
        self.batches = min(int(film.max()) + 1, _MOST_BATCHES)
        batch, groups = film % self.batches, rng.permutation(families)[family]
        self._shares = np.bincount(batch, tracks.durations) / tracks.durations.sum()
        if families > _MOST_GROUPS:
            groups = groups % (_MOST_GROUPS // self.batches) * self.batches + batch
        self.groups: Array = np.unique(groups, return_inverse=True)[1]
        self.count = int(self.groups.max()) + 1
        self.enough = self.count >= FEWEST
        self.draws = slice(1, 1 + DRAWS * self.enough)
        drawn = rng.multinomial(
            self.count, np.full(self.count, 1 / self.count), DRAWS * self.enough
        )
        without = np.ones((self.batches, self.count))
        without[batch, self.groups] = 0
        self.weights: Floats = np.vstack(
            [np.ones(self.count), drawn, without[: self.batches * (self.batches > 1)]]
        )

    def sums(self, by_branch: Floats) -> Floats:
        if by_branch.ndim == 1:
            return self.weights @ np.bincount(self.groups, by_branch, self.count)
        return np.stack(list(map(self.sums, by_branch.T)), axis=1)

    def sums_in(self, branch: Array, column: Array, values: Floats | None) -> Floats:
        """(row, column): the sums, or the count, of values that each have a branch and a column."""
        columns = int(column.max()) + 1
        by_group = np.bincount(self.groups[branch] * columns + column, values, self.count * columns)
        return self.weights @ by_group.reshape(self.count, columns)

    def ratio(self, above: Floats, below: Floats) -> Floats:
        """The ratio of two sums over branches, or NaN in a draw that has nothing to divide by."""
        bottom = self.sums(below)
        return np.asarray((self.sums(above).T / np.where(bottom > 0, bottom, np.nan)).T)

    def estimate(self, values: Floats, limits: tuple[float, float] = POSITIVE) -> BootstrapEstimate:
        return _estimate(values[0], self.band(values, limits))

    def estimate_in_these_films(self, values: Floats) -> BootstrapEstimate:
        """With no allowance for the scatter between films."""
        return _estimate(values[0], self._band_of_tracks(values))

    def band(self, values: Floats, limits: tuple[float, float] = POSITIVE) -> Floats:
        """The two ends of the interval."""
        ends = self._band_of_tracks(values)
        if self.batches == 1:
            return ends
        known = np.concatenate([ends, values[:1], values[self.draws.stop :]])
        by_logs = (limits == POSITIVE) & (known > 0).all(axis=0)
        known = np.where(by_logs, np.log(np.where(by_logs, known, 1)), known)
        between = self._between_films(known[3:] - known[2], _variance(known[:2]))
        added = stdtrit(self.batches - 1, _TAIL) ** 2 * between
        lower, upper = np.sqrt((known[:2] - known[2]) ** 2 + added)
        wider = np.stack([known[2] - lower, known[2] + upper])
        wider = np.where(by_logs, np.exp(np.where(by_logs, wider, 0)), wider)
        return np.asarray(np.where(added > 0, wider.clip(*limits), ends))

    def films_p_value(self, values: Floats) -> float:
        """For Cochran's test that films differ only as much as their tracks explain."""
        within, shares = _variance(self._band_of_tracks(values)), self._shares
        apart = (values[0] - values[self.draws.stop :]) * (1 - shares) / shares
        return (
            float(chdtrc(self.batches - 1, shares @ apart**2 / within)) if within > 0 else math.nan
        )

    def _between_films(self, changes: Floats, within: Floats) -> Floats:
        """The variance that the films add, from the `changes` when each is left out.

        With the films' shares w, Σ (1 − w) change² has the mean `within` + τ² Σ w² (1 − 2w + Σ w²)
        / (1 − w), where τ² is the variance between films. They add τ² Σ w².
        """
        shares, squares = self._shares, self._shares @ self._shares
        excess = np.fmax((1 - shares) @ changes**2 - within, 0)
        return np.asarray(
            excess * squares / (shares**2 @ ((1 - 2 * shares + squares) / (1 - shares)))
        )

    def beyond_chance(self, values: Floats) -> Array:
        """Which columns differ from 0, allowing for their number (Westfall and Young, 1993)."""
        if not self.enough:
            return np.zeros(values.shape[1], bool)
        changes = np.nan_to_num(values[self.draws] - values[0])
        scatter = changes.std(axis=0) + 1e-12 * np.nan_to_num(np.abs(values[0])) + 1e-300
        limit = np.quantile(np.abs(changes / scatter).max(axis=1), 1 - _FALSE_ALARMS)
        return np.asarray(np.abs(values[0]) > limit * (1 + _FEW_TRACKS / self.count) * scatter)

    def _band_of_tracks(self, values: Floats) -> Floats:
        """The two ends of the expanded percentile interval (Hesterberg, 2015, arXiv:1411.5279).

        Few tracks understate their own scatter, so the percentiles are moved out by Student's t.
        """
        if not self.enough:
            return np.full((2, *values.shape[1:]), np.nan)
        tail = ndtr(stdtrit(self.count - 1, _TAIL) * math.sqrt(self.count / (self.count - 1)))
        ordered = np.sort(values[self.draws], axis=0)  # with any NaN last
        ranks = np.multiply.outer([tail, 1 - tail], np.isfinite(ordered).sum(axis=0) - 1)
        ends = np.take_along_axis(ordered, np.round(ranks).astype(int), axis=0)
        return np.stack([np.fmin(ends[0], values[0]), np.fmax(ends[1], values[0])])


def _variance(ends: Floats) -> Floats:
    """That which gives an interval with these ends."""
    return np.asarray(((ends[1] - ends[0]) / (2 * ndtri(_TAIL))) ** 2)


def _estimate(value: float, ends: Floats) -> BootstrapEstimate:
    lower, upper = (float(end) if np.isfinite(end) else None for end in ends)
    return BootstrapEstimate(float(value), lower, upper)
