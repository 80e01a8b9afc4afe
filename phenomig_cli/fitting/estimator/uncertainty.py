"""How far the noise in the data moves the answer, and whether the fit describes the data.

The weights of the misfit may treat summaries as independent, which they are not. But to first order
each estimate is a weighted sum of summaries, and its variance is that sum's: the sandwich formula.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc, stdtrit

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.contract import BY_CHANCE, MISFIT_BY_CHANCE, Fitted, Weights, Z
from phenomig_cli.fitting.estimator.linearisation import Linearisation, variance_of_mean

_NOTABLE_GAP = 0.03  # of the summaries. A smaller misfit is near the solvers' own error
_FEWEST_CONTRASTS = 0.5  # that the fit must leave unexplained, for there to be anything to test
_EMPTY_CONTRAST = 1e-6  # of the largest standard deviation: what is left is rounding
_MANY = 1e6  # degrees of freedom, in place of infinitely many
_LEAST_INFLATION = 1e-6  # a total that cannot vary has no variance, and rounding may go below that
_FROM_DATA = 0.2  # of a variance. With less, it is the prior's, which the noise cannot lower


class Agreement(NamedTuple):
    """A test of lack of fit. The first two are variances, over those that the model gives."""

    replicates: float  # between replicates
    pattern: float  # of what they have in common, beyond that
    chance: float  # of so strong a pattern
    misfit: str  # in words, or nothing if the fit describes the data


class Uncertainty:
    def __init__(self, linear: Linearisation, best: Floats) -> None:
        expected, values = linear.extrapolated(best).means, linear.space.values(best)
        parts = zip(linear.data, linear.predictions, expected, linear.chosen, strict=True)
        self.linear, stop = linear, linear.model.stop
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
            return Agreement(1.0, 1.0, noise.chance, noise.misfit)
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
        chance, misfit = float(fdtrc(freedom, known, pattern)), noise.misfit
        if chance < MISFIT_BY_CHANCE and noise.gap(sums) > _NOTABLE_GAP and not misfit:
            misfit = f"they leave it in a pattern, by {pattern**0.5:.2g} times their noise"
        pattern = pattern if chance < BY_CHANCE else 1.0
        return Agreement(replicates, pattern, min(chance, noise.chance), misfit)

    def _simulated(self, number: int, weights: Weights) -> Floats:
        """(batch, sum): by each batch of the accurate prediction."""
        batches, data = self.linear.batches[number], self.linear.data[number]
        return np.array([data.expected(batch) @ weights for batch in batches])

    def variances(self, directions: Floats) -> Floats:
        """Along columns in the space of the coordinates, widened so that ±Z of them hold 95%."""
        total = ((self.biases @ directions) ** 2).sum(axis=0)
        for number, (noise, found) in enumerate(zip(self.noises, self.agreements, strict=True)):
            weights = self.influences[number] @ directions
            modelled = np.diag(noise.covariance(weights)) * found.replicates
            variance = modelled * found.pattern * _student(noise.freedom)
            between, count = _between(noise.by_replicate(weights))
            if count > 1:
                is_wider = _exceeds_chance(between / (modelled + 1e-300), count - 1)
                variance = np.maximum(variance, is_wider * between * _student(count - 1))
            total += variance + variance_of_mean(self._simulated(number, weights))
        return np.asarray(total)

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


def _exceeds_chance(variance_ratio: Floats, freedom: float) -> Floats:
    """A χ² test. With no degree of freedom, nothing does."""
    return np.asarray(freedom > 0 and chdtrc(freedom, variance_ratio * freedom) < BY_CHANCE)


def _student(freedom: float) -> float:
    """How much larger a variance must be taken, when it is itself an estimate."""
    return float(stdtrit(min(freedom, _MANY), 0.975) / Z) ** 2
