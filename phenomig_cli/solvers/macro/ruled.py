"""What rules mean for `macro`: which it takes, their epochs, and the extremes that they cause."""

from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import Problem
from phenomig_cli.common.wording import distrust
from phenomig_cli.fields.formulas import TIME, depends_on, evaluate
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.fields.sampling import lattice, sample_times
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import TURNOVER, phenotypes_vary
from phenomig_cli.model.live import ALL_CELLS, here
from phenomig_cli.model.local_factors import local_factor
from phenomig_cli.model.rule_checks import sample_cube
from phenomig_cli.model.states import (
    CellState,
    factor,
    factor_range,
    in_words,
    one_of,
    possible_states,
)
from phenomig_cli.scenario import Scenario
from phenomig_cli.solvers.rule_epochs import Epochs, epochs_of
from phenomig_cli.solvers.support import Support

MOTION = ("speed", "turning")
_NUDGE = 1e-6  # of the density, to take a slope
_BACKWARDS = 1e-4  # of the plain diffusivity: a smaller negative one is the error of that slope
_STOPPED = 1e-9  # of the largest square speed: slower cells go nowhere, either way
_FLIGHTS_PER_EPOCH = 1.0  # with fewer, a rule rises or falls within about 25 flights


def support(scenario: Scenario) -> Support:
    if scenario.closure in ("fast_turning", "fast_switching"):
        return Support(name=f"the closure `{scenario.closure}`")
    return Support(laws=(*MOTION, *TURNOVER), evolving_cues=True, gamma_speeds=True)


def epochs_for(environment: Environment) -> Epochs:
    return epochs_of(environment, [local_factor(environment, law) for law in environment.rules])


usual_epochs = once(epochs_for)


def motion_changes(environment: Environment) -> bool:
    """Whether the closure must be worked out anew in each epoch."""
    return any(TIME in depends_on(local_factor(environment, law)) for law in MOTION)


def obstacles(environment: Environment, name: str) -> Iterator[Problem]:
    """The equation needs cells that forget their heading and their phenotype."""
    scenario, cure = environment.scenario, _instead(environment)
    needs_switches = name == "reduced" or scenario.closure != "fast_turning"
    if not scenario.switching_rate and needs_switches and phenotypes_vary(environment):
        message = f"`{name}` takes the phenotypes to be in equilibrium, which needs switches."
        yield scenario.origin.problem(("rates", "switching"), f"{message} {cure}.")
    if "turning" in environment.rules and not _least_turning(environment) > 0:
        yield scenario.origin.problem(("rules", "turning"), never_turning(environment, name))
    is_usual = scenario.macro.scheme.type == "fitted" and scenario.closure == "consistent"
    if environment.live_laws & set(MOTION) and not is_usual:
        message = (
            "a rule on speed or turning that reads a density or an evolving cue needs the scheme "
            "`fitted` and the closure `consistent`. Remove macro.scheme and macro.closure."
        )
        yield scenario.origin.problem(("macro",), message)
    if "speed" in environment.live_laws:
        state = possible_states(environment, sample_cube(environment))
        square = factor(environment, "speed", state) ** 2
        if words := why_backwards(
            environment, state, square, crowding_slope(environment, state, square)
        ):
            yield scenario.origin.problem(("rules", "speed"), words)


def _instead(environment: Environment) -> str:
    return "Use `phenomig micro`" + " or `phenomig meso`" * (environment.grid.ndim < 3)


def never_turning(environment: Environment, name: str) -> str:
    cure = _instead(environment)
    return f"it falls to 0, and `{name}` cannot describe cells that never turn. {cure}."


def crowding_slope(environment: Environment, state: CellState, square: Floats) -> Floats:
    """ρ ∂s²/∂ρ, given the square of the factor s on the speed."""
    if (key := here(ALL_CELLS)) not in environment.rules["speed"].reads:
        return np.zeros(1)
    thinner = state | {key: state[key] * (1 - _NUDGE)}
    return (square - factor(environment, "speed", thinner) ** 2) / _NUDGE


def why_backwards(environment: Environment, state: CellState, square: Floats, slope: Floats) -> str:
    """The diffusivity goes as ∂(s²ρ)/∂ρ. This is '' unless that is negative."""
    backwards = (square + slope < -_BACKWARDS * square) & (square > _STOPPED * square.max())
    if not backwards.any():
        return ""
    where = in_words(environment, environment.rules["speed"], one_of(state, backwards))
    return (
        f"cells slow down so much in a crowd{where} that they would gather by themselves. The "
        f"equation of `macro` then runs backwards, and has no solution. {_instead(environment)}."
    )


@once
def _least_turning(environment: Environment) -> float:
    field = environment.rules["turning"].formula
    if "turning" in environment.live_laws:
        return float(evaluate(field, possible_states(environment, sample_cube(environment))).min())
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
