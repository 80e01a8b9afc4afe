"""The four things that can happen to a cell in flight, and their rates."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import PHENOTYPE, depends_on
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.states import CellState, factor
from phenomig_cli.scenario.biology import Growth

TURNOVER = ("division", "death")
EVENTS = ("turning", "switching", *TURNOVER)


def phenotypes_vary(environment: Environment) -> bool:
    """Whether a switch can change a cell's phenotype."""
    rule = environment.rules.get("phenotype")
    target = rule.formula if rule else environment.phenotype
    return environment.scenario.kernel.type != "dirac" or bool(depends_on(target))


@once
def base_rates(environment: Environment) -> Floats:
    """(event, 2): each rate before its rule, at phenotype 0, and its rise to phenotype 1.

    Switches that change nothing are left out.
    """
    scenario, growth = environment.scenario, environment.scenario.growth or Growth()
    switching = scenario.switching_rate * phenotypes_vary(environment)
    ends = np.array([[scenario.turning_rate] * 2, [switching] * 2, growth.rate, growth.death])
    return np.diff(ends, prepend=0)


def rate_of(environment: Environment, event: str, state: CellState) -> Floats:
    """With length 1 along the axes of the state that it ignores. Divisions are uncrowded."""
    least, rise = base_rates(environment)[EVENTS.index(event)]
    base = least + rise * state[PHENOTYPE] if rise else least
    return np.asarray(base * factor(environment, event, state))


def net_rate(environment: Environment, state: CellState) -> Floats:
    """Divisions with no crowding, less deaths."""
    return rate_of(environment, "division", state) - rate_of(environment, "death", state)
