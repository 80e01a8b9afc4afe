"""How far apart sampling alone can put two runs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaln, ndtri

from phenomig_cli.analysis.bins import Aligned, volumes
from phenomig_cli.common.arrays import Floats

_SPARSE = 10  # cells in a bin; with more, its count's mean deviation is within 2% of a normal one
_STRAYS = 2  # cells that may turn up where almost none are expected, each adding twice its share
_FULL = 1e8  # cells in a bin: a larger count is as good as normal, and would lose digits in gammaln


class Distance(NamedTuple):
    """An L1 distance, and the mean and standard deviation that sampling would give it."""

    l1: float
    noise: float
    scatter: float
    one_cell: float  # the share of the mass that one simulated cell, or clump of relatives, carries

    def limit(self, chance: float) -> float:
        """What sampling exceeds with at most this chance.

        A sum of a few absolute deviations has a longer tail than a normal distribution. The gamma
        distribution with its mean and variance has a longer one still.
        """
        if not self.scatter:
            return self.noise + 2 * _STRAYS * self.one_cell
        shape = (self.noise / self.scatter) ** 2
        return float(self.noise * gammainccinv(shape, chance) / shape + 2 * _STRAYS * self.one_cell)


def distance(pair: tuple[Aligned, Aligned], time: float, bins: list[Floats]) -> Distance:
    """The distance between two runs at this time, either or both of which may be a sample."""
    found = _without_interactions(pair, time, bins)
    amplified = math.sqrt(max(side.noise_gain(time) for side in pair))
    return found._replace(noise=amplified * found.noise, scatter=amplified * found.scatter)


def _without_interactions(
    pair: tuple[Aligned, Aligned], time: float, bins: list[Floats]
) -> Distance:
    """Each bin adds its standard deviation to the noise, times `shape`.

    That is the ratio of its count's mean absolute deviation to its standard deviation.
    """
    first, second = masses = [side.binned(time, bins) * volumes(bins) for side in pair]
    l1 = float(np.abs(first - second).sum() / (second.sum() or first.sum() or 1))
    sampled = [side for side in pair if side.cells < math.inf]
    if not sampled:
        return Distance(l1=l1, noise=0.0, scatter=0.0, one_cell=0.0)
    if any(side.run.scenario.turnover for side in sampled):
        return _among_relatives(pair, time, bins, masses, l1)
    cells = sum(side.cells for side in sampled)
    if len(sampled) == 2:  # given a bin's total, its split between the runs is binomial
        chance = sum(side.cells * m / m.sum() for side, m in zip(pair, masses, strict=True)) / cells
        shape = _binomial_deviation(np.asarray(chance * cells), pair[0].cells / cells)
    else:
        exact = second if sampled[0] is pair[0] else first
        chance = exact / exact.sum()
        shape = _poisson_deviation(chance * cells)
    chance, factors = np.clip(chance, 0, 1), [side.variance_factor(bins) for side in sampled]
    deviation = np.sqrt(
        chance * (1 - chance) * sum(f / s.cells for f, s in zip(factors, sampled, strict=True))
    )
    # Counts that are shared out among bins are no longer whole, and are nearer to normal.
    shared = (np.min(factors, axis=0) < 1 - 1e-6) & (chance * cells < _SPARSE)
    shape = np.where(shared, np.maximum(shape, math.sqrt(2 / math.pi)), shape)
    # A cell more in one bin is a cell less in the others, which ties their deviations together.
    ties = deviation * chance / np.maximum(1 - chance, 1e-300)
    variance = ((1 - shape**2) * deviation**2).sum() + (1 - 2 / math.pi) * (
        ties.sum() ** 2 - (ties**2).sum()
    )
    return Distance(
        l1=l1,
        noise=float((shape * deviation).sum()),
        scatter=math.sqrt(max(variance, 0)),
        one_cell=1 / min(side.cells for side in sampled),
    )


def _among_relatives(
    pair: tuple[Aligned, Aligned], time: float, bins: list[Floats], masses: list[Floats], l1: float
) -> Distance:
    """The same under growth, where cells come in clumps of relatives and their number varies."""
    sampled = [side for side in pair if side.cells < math.inf]
    weights = [1.0 * (side not in sampled) if len(sampled) == 1 else side.cells for side in pair]
    expected = (weights[0] * masses[0] + weights[1] * masses[1]) / sum(weights)
    poisson, founding, reach, largest = np.zeros(expected.shape), 0.0, np.ones(expected.shape), 0.0
    for side in sampled:
        start = float((side.binned(side.time[0], bins) * volumes(bins)).sum())
        share = start / side.cells  # the mass of one cell
        clump, family = side.clumping(time, bins)
        poisson = poisson + share * clump * side.variance_factor(bins)
        founding += 1 / side.cells
        # A family that spans several bins moves their counts together.
        reach = np.maximum(reach, 1 + (1 - 1 / family) * np.maximum(family / clump - 1, 0))
        largest = max(largest, share * float(clump.max()))
    total = masses[1].sum() or masses[0].sum() or 1.0
    deviation = np.sqrt(np.maximum(expected * (poisson - founding * expected), 0)) / total
    shape = _poisson_deviation(expected / poisson)
    return Distance(
        l1=l1,
        noise=float((shape * deviation).sum()),
        scatter=math.sqrt(((1 - shape**2) * deviation**2 * reach).sum()),
        one_cell=largest / total,
    )


def _poisson_deviation(mean: Floats) -> Floats:
    """Mean absolute deviation over standard deviation: √(2/π) for full bins, less for sparse."""
    mean = np.clip(mean, 1e-300, _FULL)
    whole = np.floor(mean)
    return np.asarray(2 * np.exp((whole + 0.5) * np.log(mean) - mean - gammaln(whole + 1)))


def _binomial_deviation(trials: Floats, chance: float) -> Floats:
    """The same ratio for a binomial count, by De Moivre's formula."""
    n = np.clip(trials.round(), 1, _FULL)
    k = np.floor(n * chance) + 1
    ways = gammaln(n + 1) - gammaln(k) - gammaln(n - k + 1)
    deviation = 2 * np.exp(ways + k * math.log(chance) + (n - k + 1) * math.log1p(-chance))
    return np.asarray(np.minimum(deviation / np.sqrt(n * chance * (1 - chance)), 1))


def normal_limit(chance: float) -> float:
    """The standard deviations that are exceeded, either way, with this chance."""
    return float(-ndtri(chance / 2))


def share_limit(shares: tuple[float, float], cells: tuple[float, float], chance: float) -> float:
    """The gap between two shares that sampling exceeds with this chance.

    The second term allows for the skew of a share that rests on few cells.
    """
    weights, sigmas = [1 / count for count in cells], normal_limit(chance)
    pooled = (shares[0] * weights[1] + shares[1] * weights[0]) / sum(weights)
    return sigmas * math.sqrt(pooled * (1 - pooled) * sum(weights)) + sigmas**2 / 3 * max(weights)
