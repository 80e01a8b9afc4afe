"""Which of several models the data favour, where all were fitted with the same weights.

The score is Akaike's criterion. The weights are not the whole truth about the noise, so each
difference in misfit is first divided by the factor by which they understate the variance along the
difference between the two fits (Chandler and Bate, 2007, doi:10.1093/biomet/asm015). That allows
for correlated data, for scatter between replicates, and for what the closest model still misses.
"""

from collections.abc import Sequence

import numpy as np

from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.linearisation import variance_of_mean
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.estimator.space import Space

PER_PARAMETER = 2.0
# Two models that are D standard errors apart differ in score by D² ± 2D. Whatever D is, the wrong
# one leads by this much at most once in 40 times.
CLEAR_LEAD = Z**2
# A search among simulated cells finds the least misfit only to this share of it, plus 1.
_SEARCH_SLACK = 0.02


def excess_misfit(fit: Inference, closest: Inference) -> float:
    """How much worse a fit is than the closest, in squared standard errors."""
    own, other = (each.uncertainty.linear for each in (fit, closest))
    pairs = zip(
        own.extrapolated(fit.best).means, other.extrapolated(closest.best).means, strict=True
    )
    apart = [w @ (a - b) for w, (a, b) in zip(other.whitenings, pairs, strict=True)]
    if not (distance := sum(each @ each for each in apart)):
        return 0.0
    weights = [(w.T @ each)[:, None] for w, each in zip(other.whitenings, apart, strict=True)]
    variance = closest.uncertainty.variances_of_sums(weights, for_values=False)[0]
    # As far as the two differ only by the noise of simulated cells, their misfits do too.
    noise = sum(
        variance_of_mean((w @ np.array(list(map(data.expected, batches))).T).T).sum()
        for each in (own, other)
        for w, data, batches in zip(other.whitenings, each.data, each.batches, strict=True)
    )
    return float((fit.misfit - closest.misfit) * max(distance - noise, 0) / (variance or np.inf))


def may_hold(larger: Space, smaller: Space) -> bool:
    return {p.key for p in smaller.parameters} < {p.key for p in larger.parameters}


def is_as_good(misfit: float, other: float) -> bool:
    return misfit < other * (1 + _SEARCH_SLACK) + 1


def scores_of(fits: Sequence[Inference]) -> list[float]:
    """0 for the best. No model is charged more for its misfit than one that fits no better."""

    def fits_no_better(other: Inference, own: Inference) -> bool:
        is_held = may_hold(own.uncertainty.linear.space, other.uncertainty.linear.space)
        return is_as_good(own.misfit, other.misfit) if is_held else own.misfit <= other.misfit

    closest = min(fits, key=lambda each: each.misfit)
    excess = [(each, excess_misfit(each, closest)) for each in fits]
    scores = [
        min(x for other, x in excess if fits_no_better(other, own)) + PER_PARAMETER * len(own.best)
        for own in fits
    ]
    return [score - min(scores) for score in scores]


def ties_with_best(scores: Sequence[float], spaces: Sequence[Space]) -> list[int]:
    """The other models that the data cannot tell from the best.

    One that adds parameters to the best, only to score worse, is no tie (Arnold, 2010,
    doi:10.2193/2009-367).
    """
    best = int(np.argmin(scores))
    close = (n for n, score in enumerate(scores) if n != best and score < CLEAR_LEAD)
    return [n for n in close if not may_hold(spaces[n], spaces[best])]
