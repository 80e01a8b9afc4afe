"""Products of powers that the data fix, among parameters that they do not."""

import math
from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.parameters import Parameter
from phenomig_cli.fitting.uncertainty import Uncertainty, Z

_KNOWN, _CONTRAST = 0.35, 4.0  # the largest standard error; how much worse the rest must be known
_LEAST_POWER = 0.15
_SUPERSCRIPTS = str.maketrans("0123456789-.", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻·")


@dataclass(frozen=True)
class Combination:
    powers: dict[str, float]  # by key
    name: str
    value: float
    lower: float
    upper: float
    length_power: float
    time_power: float


def combinations(uncertainty: Uncertainty, best: Floats, loose: list[int]) -> list[Combination]:
    """Among the `loose` parameters, with all the others fitted too."""
    space, inverse = uncertainty.nearby.space, uncertainty.nearby.inverse
    values = np.array(list(space.values(best).values()))
    loose = [k for k in loose if values[k] > 0 and space.parameters[k].paths]
    if len(loose) < 2:
        return []
    to_logs = np.zeros((len(space), len(loose)))  # the change in log value, for one in a coordinate
    for column, k in enumerate(loose):
        coordinate = space.parameters[k].coordinate
        to_logs[k, column] = 1e-4 / (coordinate(values[k] * math.exp(1e-4)) - coordinate(values[k]))
    variances, vectors = np.linalg.eigh(to_logs.T @ inverse @ to_logs)
    errors = np.sqrt(variances * uncertainty.inflation(to_logs @ vectors))
    gaps = errors[1:] / errors[:-1] * (errors[:-1] < _KNOWN)
    if gaps.max() < _CONTRAST:
        return []
    found, parameters = [], [space.parameters[k] for k in loose]
    for row in _sparse_rows(vectors[:, : np.flatnonzero(gaps >= _CONTRAST)[-1] + 1].T):
        if np.count_nonzero(powers := _tidy(row)) < 2:
            continue
        exact = row * (powers @ row) / (row @ row)
        reach = math.exp(Z * math.sqrt(uncertainty.variances(to_logs @ exact[:, None])[0]))
        value = float(np.prod(np.take(values, loose) ** powers))
        used = [(p, float(power)) for p, power in zip(parameters, powers, strict=True) if power]
        found.append(
            Combination(
                powers={p.key: power for p, power in used},
                name=_product([(short_name(p, space.parameters), power) for p, power in used]),
                value=value,
                lower=value / reach,
                upper=value * reach,
                length_power=sum(p.length_power * power for p, power in used),
                time_power=sum(p.time_power * power for p, power in used),
            )
        )
    return found


def _sparse_rows(rows: Floats) -> Floats:
    """The same span, with each row free of the others' leading parameters."""
    rows, leads = rows.copy(), list[int]()
    for number in range(len(rows)):
        sizes = np.abs(rows[number:]).max(axis=0) * ~np.isin(np.arange(rows.shape[1]), leads)
        leads.append(lead := int(sizes.argmax()))
        other = number + int(np.abs(rows[number:, lead]).argmax())
        rows[[number, other]] = rows[[other, number]]
        pivot = rows[number] / rows[number, lead]
        rows -= np.outer(rows[:, lead], pivot)
        rows[number] = pivot
    return rows


def _tidy(row: Floats) -> Floats:
    """With a smallest power of 1, and whole powers where they are close."""
    row = np.where(np.abs(row) > _LEAST_POWER * np.abs(row).max(), row, 0)
    row = row / np.abs(row[row != 0]).min()
    return np.asarray(
        np.where(np.abs(row - row.round()) < 0.16 * np.abs(row), row.round(), row.round(1))
    )


def _product(factors: list[tuple[str, float]]) -> str:
    def raised(name: str, power: float) -> str:
        return name if power == 1 else name + f"{power:g}".translate(_SUPERSCRIPTS)

    factors = sorted(factors, key=lambda factor: -abs(factor[1]))
    above = " × ".join(raised(name, power) for name, power in factors if power > 0) or "1"
    return " / ".join([above, *(raised(name, -power) for name, power in factors if power < 0)])


def short_name(parameter: Parameter, among: list[Parameter]) -> str:
    path = parameter.paths[0]
    if path == ("epsilon",):
        return "ε"
    if path[0] != "substrates":
        return parameter.key
    is_alone = sum(bool(p.paths) and p.paths[0][-1] == path[-1] for p in among) == 1
    return str(path[-1]) if is_alone else f"{path[1]} {path[-1]}"
