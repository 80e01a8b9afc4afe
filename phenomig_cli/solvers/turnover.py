"""Division and death on the grid, over a span that is short compared with both."""

import math
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.jit.compiled import inlined, kernel, reduction
from phenomig_cli.jit.elementary import greater
from phenomig_cli.scenario.biology import Growth


class Change(NamedTuple):
    survival: Floats  # (node, grid cell): the share of the cells that are still alive
    newborn: Floats  # likewise, the amount born within the span and still alive
    turnover: Floats  # all births, and all deaths


def change(
    growth: Growth, amounts: Floats, phenotypes: Floats, open_fraction: Floats, span: float
) -> Change:
    """What a span of growth does: exact but for the crowding, which is taken half way.

    `amounts` are (node, grid cell). `phenotypes` and `open_fraction` broadcast to that.
    """
    shape = amounts.shape
    found = Change(np.empty(shape), np.empty(shape), np.zeros(2))
    _change(
        span * np.array([growth.rate, growth.death]),
        np.ascontiguousarray(amounts),
        np.broadcast_to(phenotypes, shape).copy(),
        np.broadcast_to(open_fraction * (growth.capacity or math.inf), shape[1]).copy(),
        np.zeros((4, shape[1])),
        found,
    )
    return found


class Growing(NamedTuple):
    """Cells, and their rates with no crowding. Arrays broadcast, and start with the grid cell."""

    amounts: Floats
    division: Floats
    death: Floats


def changes_at_rates(parts: list[Growing], capacity: Floats, span: float) -> list[Change]:
    """As `change`, for rates that rules set, and parts that share a `capacity` by grid cell.

    Deaths may be as fast as they like.
    """

    def spare_after(time: float, spare: Floats) -> Floats:
        total = np.zeros(len(spare))
        for amounts, division, death in parts:
            crowded = (division.T * spare).T
            total += (amounts * np.exp(time * (crowded - death))).reshape(len(total), -1).sum(1)
        return np.maximum(1 - total / capacity, 0)

    spare = np.ones(len(parts[0].amounts))
    for time in (0, span / 2) if np.isfinite(capacity).all() else ():
        spare = spare_after(time, spare)
    changes = []
    for amounts, division, death in parts:
        births, deaths = span * (division.T * spare).T, span * death
        survival, net = np.exp(-deaths), births - deaths
        lived = amounts * np.divide(np.expm1(net), net, out=np.ones(net.shape), where=net != 0)
        turnover = np.array([(lived * births).sum(), (lived * deaths).sum()])
        changes.append(Change(survival, amounts * survival * np.expm1(births), turnover))
    return changes


@inlined
def _mean_exponential(x: float) -> float:
    """(eˣ − 1)/x, to rounding for any x up to `GROWTH_PER_SPAN`."""
    square = x * x
    rest = (1 / 120 + x * (1 / 720)) + square * (1 / 5040 + x * (1 / 40320))
    return (1 + x * (1 / 2)) + square * ((1 / 6 + x * (1 / 24)) + square * rest)


@kernel
def _change(
    rates: Floats, amounts: Floats, phenotypes: Floats, capacity: Floats, sums: Floats, out: Change
) -> None:
    """`rates` are those of division and of death, per span, at phenotypes 0 and 1."""
    total, births, deaths, spare = sums[0], sums[1], sums[2], sums[3]
    for node in range(len(amounts)):
        _add_weighted(total, amounts[node], phenotypes[node], 1.0, 1.0)
        _add_weighted(births, amounts[node], phenotypes[node], rates[0, 0], rates[0, 1])
        _add_weighted(deaths, amounts[node], phenotypes[node], rates[1, 0], rates[1, 1])
    for i in range(len(spare)):
        crowded_births = births[i] * greater(1 - total[i] / capacity[i], 0.0)
        half_way = total[i] + (crowded_births - deaths[i]) / 2
        spare[i] = greater(1 - half_way / capacity[i], 0.0)
    for node in range(len(amounts)):
        _renew(rates, amounts[node], phenotypes[node], spare, node, out)


@inlined
def _add_weighted(sums: Floats, amounts: Floats, y: Floats, low: float, high: float) -> None:
    for i in range(len(sums)):
        sums[i] += amounts[i] * (low + (high - low) * y[i])


@reduction
def _renew(
    rates: Floats, amounts: Floats, y: Floats, spare: Floats, node: int, out: Change
) -> None:
    least_rate, rate_range = rates[0, 0], rates[0, 1] - rates[0, 0]
    least_death, death_range = rates[1, 0], rates[1, 1] - rates[1, 0]
    survival, newborn, born, dead = out.survival[node], out.newborn[node], 0.0, 0.0
    for i in range(len(amounts)):
        rate, death = spare[i] * (least_rate + rate_range * y[i]), least_death + death_range * y[i]
        survival[i] = alive = 1 - death * _mean_exponential(-death)
        newborn[i] = amounts[i] * alive * rate * _mean_exponential(rate)
        mean = amounts[i] * _mean_exponential(rate - death)
        born, dead = born + rate * mean, dead + death * mean
    out.turnover[0] += born
    out.turnover[1] += dead
