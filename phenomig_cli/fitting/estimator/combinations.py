"""Products of powers that the data fix, among parameters that they do not."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.estimator.uncertainty import Uncertainty

_KNOWN = 0.35  # the largest standard error of a product's logarithm: a factor of 2 at 95%
_CLEAR_GAP = 4.0  # times that error, or more, the other directions must have
_LEAST_POWER = 0.15  # of the largest: a factor with less is taken to be noise in the Jacobian
_NEARLY_WHOLE = 0.16  # as a share of a power, so that 1.73 to 2.38 reads as a square
_SHORT_VALLEY = 0.5  # in logarithms: a shorter one says too little about its own direction
_SUPERSCRIPTS = str.maketrans("0123456789-.", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻·")

UnitOf = Callable[[float, float], str]  # names the unit with these powers of length and of time


@dataclass(frozen=True)
class Combination:
    name: str
    powers: dict[str, float]  # by key
    value: float
    lower: float
    upper: float
    unit: str


def combinations(
    uncertainty: Uncertainty, best: Floats, loose: list[int], valley: list[Floats], unit: UnitOf
) -> list[Combination]:
    """Among the `loose` parameters, with all the others fitted too.

    They are the eigenvectors of the covariance of the logarithms that are far better known than
    the rest. The `valley` holds other points that fit about as well, and a product must
    hold along all of it.
    """
    space, inverse = uncertainty.linear.space, uncertainty.linear.inverse
    values = np.array(list(space.values(best).values()))
    loose = [k for k in loose if values[k] > 0 and space.parameters[k].paths]
    if len(loose) < 2:
        return []
    # d(log value)/d(coordinate), for a coordinate that is a logarithm or an inverse sinh.
    slopes = [1 if space.parameters[k].lower > 0 else 1 / math.tanh(best[k]) for k in loose]
    to_logs = np.eye(len(space))[:, loose] * slopes
    variances, vectors = np.linalg.eigh(to_logs.T @ inverse @ to_logs)
    errors = np.sqrt(variances * uncertainty.inflation(to_logs @ vectors))
    gaps = errors[1:] / errors[:-1] * (errors[:-1] < _KNOWN)
    if gaps.max() < _CLEAR_GAP:
        return []
    found, parameters = [], [space.parameters[k] for k in loose]
    ratios = np.array([list(space.values(p).values()) for p in valley])[:, loose] / values[loose]
    offsets = np.log(ratios[(ratios > 0).all(axis=1)])
    for row in _sparse_rows(vectors[:, : np.flatnonzero(gaps >= _CLEAR_GAP)[-1] + 1].T):
        if np.count_nonzero(powers := _tidy(_along(offsets, row))) < 2:
            continue
        exact = row * (powers @ row) / (row @ row)
        reach = math.exp(Z * math.sqrt(uncertainty.variances(to_logs @ exact[:, None])[0]))
        value = float(np.prod(np.take(values, loose) ** powers))
        spread = np.exp(offsets @ powers)
        used = [(p, float(power)) for p, power in zip(parameters, powers, strict=True) if power]
        lower = value * float(spread.min(initial=1 / reach))
        upper = value * float(spread.max(initial=reach))
        name = _product([(_short_name(p, space.parameters), power) for p, power in used])
        dimensions = powers @ [(p.length_power, p.time_power) for p in parameters]
        by_key = {p.key: power for p, power in used}
        found.append(Combination(name, by_key, value, lower, upper, unit(*dimensions)))
    return found


def _sparse_rows(rows: Floats) -> Floats:
    """The same span, with each row free of the others' leading parameters."""
    leads = qr(rows, pivoting=True)[2][: len(rows)]
    return np.asarray(np.linalg.solve(rows[:, leads], rows))


def _along(offsets: Floats, row: Floats) -> Floats:
    """The powers whose product varies least along a curved valley, by ridge regression."""
    free = np.abs(row) > _LEAST_POWER * np.abs(row).max()
    row, offsets = row * free, offsets - offsets.mean(axis=0)
    free[np.abs(row).argmax()] = False
    own = offsets[:, free]
    row[free] -= np.linalg.solve(
        own.T @ own + _SHORT_VALLEY**2 * np.eye(free.sum()), own.T @ offsets @ row
    )
    return np.asarray(row)


def _tidy(row: Floats) -> Floats:
    """With a smallest power of 1, and whole powers where they are close."""
    row = np.where(np.abs(row) > _LEAST_POWER * np.abs(row).max(), row, 0)
    row = row / np.abs(row[row != 0]).min()
    is_whole = np.abs(row - row.round()) < _NEARLY_WHOLE * np.abs(row)
    return np.asarray(np.where(is_whole, row.round(), row.round(1)))


def _product(factors: list[tuple[str, float]]) -> str:
    def raised(name: str, power: float) -> str:
        return name if power == 1 else name + f"{power:g}".translate(_SUPERSCRIPTS)

    factors = sorted(factors, key=lambda factor: -abs(factor[1]))
    above = " × ".join(raised(name, power) for name, power in factors if power > 0) or "1"
    return " / ".join([above, *(raised(name, -power) for name, power in factors if power < 0)])


def _short_name(parameter: Parameter, among: list[Parameter]) -> str:
    path = parameter.paths[0]
    if sum(p.paths == parameter.paths for p in among) > 1:  # it has a value for each condition
        return parameter.key
    if path == ("epsilon",):
        return "ε"
    if path[0] != "substrates":
        return parameter.key
    is_alone = sum(bool(p.paths) and p.paths[0][-1] == path[-1] for p in among) == 1
    return str(path[-1]) if is_alone else f"{path[1]} {path[-1]}"
