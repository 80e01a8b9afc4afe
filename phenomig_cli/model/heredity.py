"""The distributions of traits: drawn for single cells, or as quadrature nodes."""

import math

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.scenario.rules import AnyTrait, LognormalTrait, UniformTrait

# Standard deviations at which a normal or lognormal trait is held, so that rules on it are bounded.
# It moves one cell in two million.
_CUT_OFF = 5.0
_LEAST_WEIGHT = 1e-6  # of a node that is kept. Rarer ones would only shorten the steps of `meso`


def _values(trait: AnyTrait, scores: Floats) -> Floats:
    """A score is uniform on [−1, 1] for a uniform trait, and else a standard normal variable."""
    if isinstance(trait, UniformTrait):
        return np.asarray(np.interp(scores, (-1, 1), trait.between))
    scores = np.clip(scores, -_CUT_OFF, _CUT_OFF)
    if isinstance(trait, LognormalTrait):
        variance = math.log1p(trait.cv**2)
        return np.asarray(np.exp(math.sqrt(variance) * scores - variance / 2))
    return trait.mean + trait.sd * scores


def draw_trait(trait: AnyTrait, rng: np.random.Generator, count: int) -> Floats:
    uniform = isinstance(trait, UniformTrait)
    return _values(trait, rng.uniform(-1, 1, count) if uniform else rng.standard_normal(count))


def across_range(trait: AnyTrait, shares: Floats) -> Floats:
    """From the least value that a cell can have, at 0, to the greatest, at 1."""
    return _values(trait, (2 * shares - 1) * (1 if isinstance(trait, UniformTrait) else _CUT_OFF))


def fine_nodes(trait: AnyTrait, count: int) -> tuple[Floats, Floats]:
    """Values and weights by the midpoint rule, which also suits a function that jumps."""
    shares = (np.arange(count) + 0.5) / count
    scores = 0 * shares if isinstance(trait, UniformTrait) else _CUT_OFF * (2 * shares - 1)
    weights = np.exp(-(scores**2) / 2)
    return across_range(trait, shares), weights / weights.sum()


def trait_nodes(trait: AnyTrait, count: int) -> tuple[Floats, Floats]:
    """Values and weights: Gauss–Legendre for a uniform trait, and else Gauss–Hermite."""
    polynomials = np.polynomial
    uniform = isinstance(trait, UniformTrait)
    scores, weights = (
        polynomials.legendre.leggauss(count) if uniform else polynomials.hermite_e.hermegauss(count)
    )
    kept = weights > _LEAST_WEIGHT * weights.sum()
    return _values(trait, scores[kept]), weights[kept] / weights[kept].sum()
