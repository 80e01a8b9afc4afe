"""Division at the rate r(y) (1 − ρ/capacity)₊, and death at the rate d(y)."""

import math

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import INHERITED, TIME
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import TURNOVER, net_rate
from phenomig_cli.model.live import ALL_CELLS
from phenomig_cli.model.states import factor_range, typical_ranges, typical_states
from phenomig_cli.scenario.biology import Growth

# The fastest rate, times the longest span over which a grid solver applies it at once.
GROWTH_PER_SPAN = 0.025
LARGEST_EXPONENT = 500  # of a growth factor, so that it cannot overflow
_FOUNDERS, _TIMES, _SITUATIONS = 64, 16, 256  # of the typical states, to estimate growth by rules


def by_phenotype(ends: tuple[float, float], phenotypes: Floats) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * phenotypes


def spare_capacity(growth: Growth, density: Floats) -> Floats:
    """The share of the capacity that is unused, at a density per open area."""
    return np.maximum(1 - density / (growth.capacity or math.inf), 0)


def fastest_growth(environment: Environment) -> float:
    """The rate of division or death that steps and stops must be short against.

    A rule may kill very fast in one region. Deaths are exact at any rate, so that is left out.
    """
    growth = environment.scenario.growth or Growth()
    division, death = (factor_range(environment, law) for law in TURNOVER)
    return max(max(growth.rate) * division.most, max(growth.death) * death.median)


def front_width(environment: Environment) -> float:
    """The width √(D/r) of a front of growing cells, on the slowest ground that they move on."""
    scenario, moving = environment.scenario, [speed for speed in environment.speeds if speed]
    if not (scenario.turnover and max(scenario.turnover.rate) and moving):
        return math.inf
    speed, turning, division = (
        factor_range(environment, law).mean or 1 for law in ("speed", "turning", "division")
    )
    rates = scenario.turning_rate * turning * max(scenario.turnover.rate) * division
    return moving[0] * speed / math.sqrt(environment.grid.ndim * rates)


def best_net_rate(environment: Environment) -> float:
    """Divisions less deaths with no crowding, for the phenotype that does best."""
    scenario, growth = environment.scenario, environment.scenario.turnover
    if growth is None:
        return 0.0
    if {*TURNOVER, "phenotype"} & set(environment.rules):
        return _best_net_rate_by_rules(environment)
    uniform = scenario.kernel.type == "dirac"
    phenotypes = np.array(environment.phenotypes if uniform else [0.0, 1.0])
    net = by_phenotype(growth.rate, phenotypes) - by_phenotype(growth.death, phenotypes)
    return float(net.max())


@once
def _best_net_rate_by_rules(environment: Environment) -> float:
    """For families that keep their type and traits, and are always in the best situation."""
    typical, duration = typical_states(environment), environment.scenario.time.duration
    state = {
        key: row[:_FOUNDERS, None, None] if key >= INHERITED else row[:_SITUATIONS]
        for key, row in typical.items()
    }
    state[TIME] = (np.arange(_TIMES)[:, None] + 0.5) * (duration / _TIMES)
    exponents = net_rate(environment, state).max(axis=2).mean(axis=1) * duration
    return float(np.logaddexp.reduce(exponents) - math.log(len(exponents))) / duration


def mean_multiple(environment: Environment) -> float:
    """The time average of the population over its first size.

    The cells multiply or die out freely, until `largest_multiple` stops them.
    """
    exponent = best_net_rate(environment) * environment.scenario.time.duration
    if exponent <= 0:
        return math.expm1(exponent) / exponent if exponent else 1.0
    largest = largest_multiple(environment)
    return (largest - 1) / exponent + largest * (1 - math.log(largest) / exponent)


def largest_multiple(environment: Environment) -> float:
    """An estimate from above of the largest population, over its first size."""
    scenario, growth = environment.scenario, environment.scenario.turnover
    if growth is None:
        return 1.0
    free = math.exp(
        min(max(best_net_rate(environment), 0) * scenario.time.duration, LARGEST_EXPONENT)
    )
    ceiling = growth.capacity or math.inf
    if environment.live_laws & set(TURNOVER):  # which may stop growth as a capacity does
        ceiling = min(ceiling, typical_ranges(environment)[ALL_CELLS, 1])
    if ceiling == math.inf:
        return free
    start = environment.initial_density
    full = np.maximum(start, ceiling * environment.open_fraction)
    return min(free, float(full.sum() / start.sum()))
