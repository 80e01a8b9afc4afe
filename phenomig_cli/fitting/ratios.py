"""A separate key's value under each condition, over that under the first."""

import math

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.candidates import AT
from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.estimator.space import Space
from phenomig_cli.fitting.verdicts import TIED, Estimate, with_misfit

_UNKNOWN = 1.0  # the standard error of its logarithm, from which a ratio is not known at all
Ends = list[float | None]


def ratios_of(
    space: Space, inference: Inference, estimates: dict[str, Estimate]
) -> dict[str, Estimate]:
    found, paths = {}, [p.paths for p in space.parameters]
    is_patterned = any(noise.is_patterned for noise in inference.uncertainty.noises)
    for k, parameter in enumerate(space.parameters):
        if not parameter.paths or AT not in parameter.key:
            continue
        first = paths.index(parameter.paths)
        above, below = (estimates[space.parameters[n].key].value for n in (k, first))
        value = above / below if below else math.nan
        ends: Ends = [1.0, 1.0] if k == first else _interval(space, inference, k, first)
        ends = [None, None] if is_patterned or not below else ends
        words = ["determined", "bounded on one side", "not determined"][ends.count(None)]
        verdict = with_misfit(words, inference)
        found[parameter.key] = Estimate(value, ends[0], ends[1], None not in ends, verdict, "")
    return found


def _interval(space: Space, inference: Inference, k: int, first: int) -> Ends:
    """By logarithms where the bounds are positive, and else by Fieller's theorem."""
    own, size = [k, first], len(space)
    directions = np.eye(size)[:, own] @ [[1, 0, 1], [0, 1, -1]]
    nominal = np.einsum("km,kl,lm->m", directions, inference.uncertainty.linear.inverse, directions)
    top, bottom, apart = nominal * inference.uncertainty.inflation(directions)
    shared = (top + bottom - apart) / 2
    parameter, at = space.parameters[k], inference.best[own]
    if parameter.lower > 0:
        reach = Z * math.sqrt(apart) * np.array([-1, 1])
        ends: Ends = np.exp(at[0] - at[1] + reach).tolist() if apart < _UNKNOWN**2 else [None, None]
    else:
        slopes = np.array(list(map(parameter.slope, at)))
        covariance = np.array([[top, shared], [shared, bottom]]) * np.outer(slopes, slopes)
        ends = _fieller(np.array(list(map(parameter.value, at))), covariance)
        ends = [end and max(end, 0.0) for end in ends] if parameter.lower == 0 else ends
    if shared > TIED * math.sqrt(top * bottom):  # the ratio may be known where neither value is
        return ends
    above, below = (inference.profiles[n].ends for n in own)
    if parameter.lower < 0 and None in (*above, *below):  # either end may then be the open one
        return [None, None]
    return [None if None in (above[n], below[1 - n]) else end for n, end in enumerate(ends)]


def _fieller(values: Floats, covariance: Floats) -> Ends:
    """Every r for which the first value less r times the second is within Z errors of 0."""
    (top, shared), (_, bottom) = np.outer(values, values) - Z**2 * covariance
    if bottom <= 0:
        return [None, None]
    reach = math.sqrt(max(shared**2 - top * bottom, 0))
    return [float((shared - reach) / bottom), float((shared + reach) / bottom)]
