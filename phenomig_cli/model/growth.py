"""Division at the rate r(y) (1 − ρ/capacity)₊, and death at the rate d(y)."""

import math
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.biology import Growth


def by_phenotype(ends: tuple[float, float], phenotypes: Floats) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * phenotypes


def room_left(growth: Growth, density: Floats) -> Floats:
    """For a density per open area."""
    return np.maximum(1 - density / (growth.capacity or math.inf), 0)


class Change(NamedTuple):
    """Over a short time, by (grid cell, node)."""

    survival: Floats  # the share of the cells that are still alive
    newborn: Floats  # the amount of those born since that are
    dead: Floats


def change(
    growth: Growth, amounts: Floats, phenotypes: Floats, room: Floats, span: float
) -> Change:
    """Exact but for the crowding, which is taken half way. `room` is the share that is open."""
    rate, death = (
        by_phenotype(ends, phenotypes if ends[0] != ends[1] else np.zeros((1,) * phenotypes.ndim))
        for ends in (growth.rate, growth.death)
    )
    if growth.crowds:
        free = room_left(growth, amounts.sum(axis=1) / room)[:, None]
        half_way = (amounts * (1 + span / 2 * (rate * free - death))).sum(axis=1)
        rate = rate * room_left(growth, half_way / room)[:, None]
    survival, net = np.exp(-span * death), span * (rate - death)
    dying = span * death * (1 + net * (1 / 2 + net * (1 / 6 + net / 24))) if death.any() else 0.0
    newborn = amounts * (survival * np.expm1(span * rate))
    return Change(np.broadcast_to(survival, phenotypes.shape), newborn, amounts * dying)


def front_width(environment: Environment) -> float:
    """√(D/r), on the slowest ground that cells move on."""
    scenario, moving = environment.scenario, [speed for speed in environment.speeds if speed]
    if not (scenario.turnover and max(scenario.turnover.rate) and moving):
        return math.inf
    return moving[0] / math.sqrt(
        environment.grid.ndim * scenario.turning_rate * max(scenario.turnover.rate)
    )


def largest_multiple(environment: Environment) -> float:
    """Of the first number of cells, that there will be at any time. An estimate from above."""
    scenario, growth = environment.scenario, environment.scenario.turnover
    if growth is None:
        return 1.0
    uniform = scenario.kernel.type == "dirac"
    phenotypes = np.array(environment.phenotypes if uniform else [0.0, 1.0])
    net = (by_phenotype(growth.rate, phenotypes) - by_phenotype(growth.death, phenotypes)).max()
    free = math.exp(min(max(net, 0) * scenario.time.end, 500))
    if growth.capacity is None:
        return free
    room = environment.walls.openings.fraction if environment.walls else 1.0
    start = environment.initial_density
    return min(free, float(np.maximum(start, growth.capacity * room).sum() / start.sum()))
