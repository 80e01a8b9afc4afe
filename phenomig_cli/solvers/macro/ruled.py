"""What rules mean for `macro`: which it takes, their epochs, and the extremes that they cause."""

from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.errors import Problem
from phenomig_cli.common.wording import distrust
from phenomig_cli.fields.formulas import TIME, evaluate
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.fields.sampling import lattice, sample_times
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import TURNOVER, phenotypes_vary
from phenomig_cli.model.local_factors import local_factor
from phenomig_cli.model.states import factor_range
from phenomig_cli.scenario import Scenario
from phenomig_cli.solvers.rule_epochs import Epochs, epochs_of
from phenomig_cli.solvers.support import Support

_MOTION = ("speed", "turning")
_FLIGHTS_PER_EPOCH = 1.0  # with fewer, a rule rises or falls within about 25 flights


def support(scenario: Scenario) -> Support:
    if scenario.closure in ("fast_turning", "fast_switching"):
        return Support(name=f"the closure `{scenario.closure}`")
    return Support(laws=(*_MOTION, *TURNOVER), gamma_speeds=True)


def epochs_for(environment: Environment) -> Epochs:
    return epochs_of(environment, [local_factor(environment, law) for law in environment.rules])


usual_epochs = once(epochs_for)


def motion_changes(environment: Environment) -> bool:
    return any(TIME in rule.reads for law, rule in environment.rules.items() if law in _MOTION)


def obstacles(environment: Environment, name: str) -> Iterator[Problem]:
    """The equation needs cells that forget their heading and their phenotype."""
    scenario, cure = environment.scenario, "Use `phenomig micro`"
    cure += " or `phenomig meso`" * (environment.grid.ndim < 3)
    needs_switches = name == "reduced" or scenario.closure != "fast_turning"
    if not scenario.switching_rate and needs_switches and phenotypes_vary(environment):
        message = f"`{name}` takes the phenotypes to be in equilibrium, which needs switches."
        yield scenario.origin.problem(("rates", "switching"), f"{message} {cure}.")
    if "turning" in environment.rules and not _least_turning(environment) > 0:
        message = f"it falls to 0, and `{name}` cannot describe cells that never turn. {cure}."
        yield scenario.origin.problem(("rules", "turning"), message)


@once
def _least_turning(environment: Environment) -> float:
    field = environment.rules["turning"].formula
    points = open_mesh(lattice(environment.grid, [field], walls=True))
    times = sample_times(environment.scenario.time.duration, [field])
    return float(np.min([evaluate(field, points, time).min() for time in times]))


def doubts(environment: Environment, instead: str) -> Iterator[str]:
    scenario, epochs = environment.scenario, usual_epochs(environment)
    flights = (
        scenario.time.duration * scenario.turning_rate * factor_range(environment, "turning").mean
    )
    hurried = motion_changes(environment) and len(epochs.ends) * _FLIGHTS_PER_EPOCH > flights
    if hurried or not epochs.is_followed:
        yield distrust("the rules change within a few flights", "macro", f"Use {instead}.")
