"""How far another solver, at the fitted values, would move them."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.estimator.linearisation import variance_of_mean
from phenomig_cli.fitting.estimator.uncertainty import Uncertainty

# A shift matters if it exceeds the standard error, taken between these two. In a coordinate.
_LEAST_SHIFT = 0.01  # no solver is held to less
_LARGE_SHIFT = 0.05  # worth a word, however wide the interval
_UNKNOWN = 1.0  # the standard error from which a value is not known, and so cannot shift
_STANDARD_ERRORS = 2  # of the simulated cells, that a gap must exceed to count


class Discrepancy(NamedTuple):
    gap: float  # between the two solvers' summaries, as a share of them
    shift: Floats  # of the coordinates
    matters: Array  # for each parameter


def discrepancies(uncertainty: Uncertainty) -> dict[int, Discrepancy]:
    """By data set. A bias that simulated cells show, in a solver of our choice, is uncertainty."""
    linear, found = uncertainty.linear, {}
    errors = np.sqrt(uncertainty.variances(np.eye(len(linear.space))))
    values = linear.space.values(linear.point)
    is_known = np.sqrt(np.diag(linear.inverse)) < _UNKNOWN
    for number, (data, chosen) in enumerate(zip(linear.data, linear.chosen, strict=True)):
        check = chosen.check
        if check is None or (batches := linear.model.request(number, values, check)()) is None:
            continue
        gaps = np.array([data.expected(batch) for batch in batches]) - linear.expected[number]
        shift = -_beyond_noise(gaps @ uncertainty.influences[number])
        if check.cells and not chosen.is_imposed:
            uncertainty.biases = np.vstack([uncertainty.biases, shift])
        found[number] = Discrepancy(
            gap=np.abs(_beyond_noise(gaps)).sum() / linear.expected[number].sum(),
            shift=shift,
            matters=is_known & (np.abs(shift) > np.clip(errors, _LEAST_SHIFT, _LARGE_SHIFT)),
        )
    return found


def _beyond_noise(batches: Floats) -> Floats:
    """Their mean, with its noise taken off in quadrature."""
    mean = batches.mean(axis=0)
    squares = mean**2 - _STANDARD_ERRORS**2 * variance_of_mean(batches)
    return np.asarray(np.sign(mean) * np.sqrt(squares.clip(0)))
