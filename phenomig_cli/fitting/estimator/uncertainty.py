"""How far the noise in the data moves the answer, and whether the fit describes the data.

The weights of the misfit may treat summaries as independent, which they are not. But to first order
each estimate is a weighted sum of summaries, and its variance is that sum's: the sandwich formula.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.wording import percent
from phenomig_cli.fitting.contract import (
    BY_CHANCE,
    MISFIT_BY_CHANCE,
    NOTABLE_MISS,
    Fitted,
    Miss,
    Weights,
    Z,
)
from phenomig_cli.fitting.estimator.linearisation import Linearisation, variance_of_mean

_FEATURE_BY_CHANCE = 0.02  # over all of them. Features go together, so it is far rarer in truth
_FEWEST_CONTRASTS = 0.5  # that the fit must leave unexplained, for there to be anything to test
_EMPTY_CONTRAST = 1e-6  # of the largest standard deviation: what is left is rounding
_MANY_REPLICATES = 20  # give a variance to a third
_MOST_DOUBT = 4.0  # where they do, a misfit at most doubles an interval
_MANY = 1e6  # degrees of freedom, in place of infinitely many
_LEAST_INFLATION = 1e-6  # a total that cannot vary has no variance, and rounding may go below that
_FROM_DATA = 0.2  # of a variance. With less, it is the prior's, which the noise cannot lower


class Agreement(NamedTuple):
    """A test of lack of fit. The first two are variances, over those that the model gives."""

    replicates: float  # between replicates
    pattern: float  # of what they have in common, beyond that
    chance: float  # of so strong a pattern
    miss: Miss

    @property
    def misfit(self) -> str:
        """In words, or nothing if the fit describes the data."""
        return self.miss.words


class Uncertainty:
    def __init__(self, linear: Linearisation, best: Floats) -> None:
        expected, values = linear.extrapolated(best).means, linear.space.values(best)
        parts = zip(linear.data, linear.predictions, expected, linear.chosen, strict=True)
        self.linear, self._expected, stop = linear, expected, linear.model.stop
        self.noises = [d.noise(Fitted(values, p, e, c.working), stop) for d, p, e, c in parts]
        # (summary, parameter), by data set: what each summary adds to each estimate.
        pairs = zip(linear.whitenings, linear.jacobians, strict=True)
        self.influences = [
            whitening.T @ (whitening @ each) @ linear.inverse for whitening, each in pairs
        ]
        self.agreements = [self._agreement(number, each) for number, each in enumerate(expected)]
        self.biases = np.zeros((0, len(linear.space)))  # shifts that a better solver would make

    def _agreement(self, number: int, expected: Floats) -> Agreement:
        """An F test on the sum of the squared contrasts, each in units of its own noise."""
        noise, data = self.noises[number], self.linear.data[number]
        miss, own_chance = self._miss(number)
        miss = miss._replace(words=miss.words or noise.misfit)
        own_chance = min(noise.chance, own_chance if any(miss) else 1.0)
        # The fit absorbs part of each contrast, and what it leaves weighs every summary. To stay
        # sparse, that is kept as a mix of the contrasts and the influences.
        parts = noise.contrasts, self.influences[number]
        basis = sparse.hstack([sparse.csc_array(each) for each in parts])
        of_basis, count = noise.covariance(basis), noise.contrasts.shape[1]
        sd = np.sqrt(np.diag(of_basis)[:count].clip(0))
        usable = sd > _EMPTY_CONTRAST * sd.max(initial=0)
        scaled = np.eye(count)[:, usable] / sd[usable]
        left = np.vstack([scaled, -(self.linear.jacobians[number].T @ noise.contrasts) @ scaled])
        covariance = left.T @ of_basis @ left
        if (mean := np.trace(covariance)) < _FEWEST_CONTRASTS:
            return Agreement(1.0, 1.0, own_chance, miss)
        freedom = mean**2 / (covariance**2).sum()  # Satterthwaite's, for correlated squares
        between, count = _between(noise.by_replicate(basis) @ left)
        replicates, known = between.sum() / mean, min(noise.freedom, _MANY)
        if _exceeds_chance(replicates, freedom * (count - 1)):
            known = min(known, freedom * (count - 1))
        else:
            replicates = 1.0
        sums = (data.observed - expected) @ noise.contrasts
        simulated = variance_of_mean(self._simulated(number, basis) @ left).sum() / mean
        pattern = ((sums @ scaled) ** 2).sum() / mean / (replicates + simulated)
        chance, size = float(fdtrc(freedom, known, pattern)), noise.pattern_size(sums)
        if chance < MISFIT_BY_CHANCE and not miss.words:
            words = f"they leave it in a pattern, by {pattern**0.5:.2g} times their noise"
            words += f" and {percent(size)} of their values"
            miss = Miss(words) if size > NOTABLE_MISS else Miss(trivial=miss.trivial or words)
        pattern = pattern if chance < BY_CHANCE else 1.0
        return Agreement(replicates, pattern, min(chance, own_chance), miss)

    def _simulated(self, number: int, weights: Weights) -> Floats:
        """(batch, sum): by each batch of the accurate prediction."""
        batches, data = self.linear.batches[number], self.linear.data[number]
        return np.array([data.expected(batch) @ weights for batch in batches])

    def variances(self, directions: Floats) -> Floats:
        """Along columns in the space of the coordinates, widened so that ±Z of them hold 95%."""
        weights = [influence @ directions for influence in self.influences]
        return np.asarray(
            self.variances_of_sums(weights) + ((self.biases @ directions) ** 2).sum(0)
        )

    def variances_of_sums(self, weights: Sequence[Floats], for_values: bool = True) -> Floats:
        """Likewise for sums over all the data, with (summary, sum) weights for each data set.

        Whatever scatter the replicates show beyond the model's is added, and then whatever the
        repeats of an experiment show beyond that. A misfit widens the intervals of values.
        Otherwise it counts as noise only where too few replicates show the true scatter.
        """
        variances, repeats = defaultdict[Hashable, Any](float), defaultdict(list)
        for number, (noise, found) in enumerate(zip(self.noises, self.agreements, strict=True)):
            own, experiment = weights[number], self.linear.data[number].experiment
            parts, variance = noise.by_replicate(own), np.diag(noise.covariance(own))
            if is_known := len(parts) >= _MANY_REPLICATES:
                variance = _with_scatter(variance, parts)
                variance *= min(found.pattern, _MOST_DOUBT) if for_values else 1
            else:
                variance = variance * found.replicates * found.pattern * _student(noise.freedom)
            repeats[experiment].append(noise.by_repeat(own))
            if not is_known and len(parts) > len(repeats[experiment][-1]):
                variance = _with_scatter(variance, parts)
            variances[experiment] += variance + variance_of_mean(self._simulated(number, own))
        return np.asarray(sum(_with_scatter(variances[n], np.vstack(repeats[n])) for n in repeats))

    def _deviates(self, number: int) -> tuple[Floats, float]:
        """What the best values would leave of each feature, were they free of their bounds.

        It is in standard errors, which come from the model or from the replicates, whichever is
        larger. The second result is their degrees of freedom.
        """
        linear, features = self.linear, self.noises[number].features
        assert features is not None
        absorbed = linear.jacobians[number].T @ features
        left, variance, freedom = np.zeros(len(features)), np.full(len(features), 1e-300), _MANY
        for n, (noise, influence) in enumerate(zip(self.noises, self.influences, strict=True)):
            weights = (features if n == number else 0) - influence @ absorbed
            left += (linear.data[n].observed - self._expected[n]) @ weights
            between, count = _between(noise.by_replicate(weights))
            variance += np.maximum(np.diag(noise.covariance(weights)), between * (count > 1))
            variance += variance_of_mean(self._simulated(n, weights))
            freedom = max(count - 1, 1) if n == number else freedom
        return np.asarray(left / np.sqrt(variance)), freedom

    def _miss(self, number: int) -> tuple[Miss, float]:
        """By the feature that is missed most, with its chance by Bonferroni's rule."""
        if self.noises[number].features is None:
            return Miss(), 1.0
        deviates, freedom = self._deviates(number)
        limit = -stdtrit(freedom, _FEATURE_BY_CHANCE / 2 / len(deviates))
        chance = 2 * len(deviates) * stdtr(freedom, -np.abs(deviates).max())
        return self.noises[number].miss_in(deviates, limit), float(min(chance, 1))

    def inflation(self, directions: Floats) -> Floats:
        """Those variances, over the ones that the misfit's own curvature implies."""
        inverse = self.linear.inverse
        nominal = ((self.linear.white_jacobian @ inverse @ directions) ** 2).sum(axis=0)
        with_prior = np.einsum("km,kl,lm->m", directions, inverse, directions)
        ratios = np.maximum(self.variances(directions) / (nominal + 1e-300), _LEAST_INFLATION)
        return np.asarray(np.where(nominal > _FROM_DATA * with_prior, ratios, ratios.clip(1)))


def _between(parts: Floats) -> tuple[Floats, int]:
    """The variance of the sum of some replicates' parts, and their number."""
    return parts.var(axis=0) * len(parts) ** 2 / max(len(parts) - 1, 1), len(parts)


def _with_scatter(variance: Floats, parts: Floats) -> Floats:
    """Raised by what the parts scatter beyond it, with Student's t for their number."""
    between, count = _between(parts)
    if count < 2:
        return variance
    return np.asarray(variance + _student(count - 1) * np.maximum(between - variance, 0))


def _exceeds_chance(variance_ratio: Floats, freedom: float) -> Floats:
    """A χ² test. With no degree of freedom, nothing does."""
    return np.asarray(freedom > 0 and chdtrc(freedom, variance_ratio * freedom) < BY_CHANCE)


def _student(freedom: float) -> float:
    """How much larger a variance must be taken, when it is itself an estimate."""
    return float(stdtrit(min(freedom, _MANY), 0.975) / Z) ** 2
