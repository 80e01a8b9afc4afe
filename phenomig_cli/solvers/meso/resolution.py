"""How many directions `meso` takes, and how long a step. No kernel is needed to work them out."""

import math
from dataclasses import dataclass

import numpy as np

from phenomig_cli.fields.formulas import NEGLIGIBLE, depends_on
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import phenotypes_vary
from phenomig_cli.model.lengths import typical_flight
from phenomig_cli.model.pilot import glimpse
from phenomig_cli.model.states import factor_range
from phenomig_cli.solvers.meso.beams import widest_phase
from phenomig_cli.solvers.meso.epochs import time_to_change
from phenomig_cli.solvers.meso.extended.cohorts import Cohort, cohorts_of, least_sufficient
from phenomig_cli.solvers.meso.extended.quadrature import heading_error
from phenomig_cli.solvers.wall_layers import slanted_width

UNKNOWNS_PER_THREAD = 100_000  # with fewer, waking a thread costs more than it gains
_UNKNOWNS_PER_CALL = 1_000_000  # times the steps: few enough that Ctrl-C is soon heard
_STEP_OVERHEAD = 20_000  # the fixed price of a step, in unknowns
DIRECTIONS = (16, 24, 32, 48, 64, 96, 128, 192, 256)  # to choose from: multiples of 4, for mirrors
_RIPPLE = 0.01  # of the density, that the gaps between directions may leave
_MOST_FOR_RULES = 64  # directions. Beyond that, `micro` is the better solver
_AMONG_EDGES = 32  # directions, where T jumps with the direction
_FAR_AMONG_EDGES = 64  # at edges of the ECM, if flights also outreach the sensing radius
_WALL_LOSS = 0.007  # of the spread along a lane, that inexact reflections may cost
_LOSS_WITH_FEWEST = 0.02  # the same with 16 directions, in a lane as wide as a flight is long
_NARROW_TURNS = 0.25  # the quantile, among the pilot's cells, of the variance that must be held
_LEAST_VARIANCE = 1e-5  # of the direction, which keeps the number of directions finite
_MARGIN = 1.2  # on the fewest directions that could hold it
_START_EXCESS = 0.004  # of a cohort's spreading at the end, that its first steps may add
_COURANT = 0.999  # transport is stable up to 1
_MOST_SHORTENING = 50  # of the step, against the time to cross a grid cell; it bounds the cost


@dataclass(frozen=True)
class Resolution:
    directions: int
    directions_wanted: int
    step: float
    step_for_turns: float
    step_for_changes: float


def resolution(environment: Environment) -> Resolution:
    scenario, grid = environment.scenario, environment.grid
    wanted = directions = 2
    if grid.ndim == 2:
        needed = max(
            _for_turning(environment), _for_long_flights(environment), _for_rules(environment)
        )
        needed = max(needed, _among_edges(environment), _among_walls(environment))
        wanted = next((count for count in DIRECTIONS if count >= needed), 4 * math.ceil(needed / 4))
        directions = scenario.meso.fixed_directions or min(wanted, DIRECTIONS[-1])
        directions *= scenario.refine.velocities
    if scenario.is_extended:  # whose changes end steps, and do not shorten them
        main = max(cohorts_of(environment), key=lambda cohort: cohort.weight)
        step, turns = cohort_step(environment, main), _step_for_turns(environment, main)
        return Resolution(directions, wanted, step, turns, math.inf)
    # The trapezoidal rule holds the right diffusion up to two flights a step.
    turns, changes = 2 / scenario.turning_rate, time_to_change(environment)
    return Resolution(
        directions=directions,
        directions_wanted=wanted,
        step=_step(environment, environment.top_speed, turns, changes),
        step_for_turns=turns,
        step_for_changes=changes,
    )


def _step(environment: Environment, speed: float, turns: float, changes: float) -> float:
    grid, duration = environment.grid, environment.scenario.time.duration
    # Among walls, a grid cell must hold what leaves it along both axes.
    width = 1 / np.linalg.norm(1 / grid.spacing) if environment.walls else grid.spacing.min()
    crossing = _COURANT * float(width) / max(speed, 1e-200)
    shortest = min(crossing, duration) / _MOST_SHORTENING
    return min(crossing, max(turns, shortest), max(changes, shortest / _MOST_SHORTENING))


def cohort_step(environment: Environment, cohort: Cohort) -> float:
    turns, duration = _step_for_turns(environment, cohort), environment.scenario.time.duration
    # Steps of Δt add (v Δt)²/2 to the mean square displacement, once: the share μ Δt²/(4 T) of it.
    for_start = math.sqrt(4 * _START_EXCESS * duration / max(cohort.fastest_turning, 1e-200))
    return _step(environment, cohort.speeds.values[-1], min(turns, for_start), math.inf)


def _step_for_turns(environment: Environment, cohort: Cohort) -> float:
    """Two flights, or one where switches are split from the turns."""
    return (1 if phenotypes_vary(environment) else 2) / max(cohort.fastest_turning, 1e-200)


def _among_edges(environment: Environment) -> int:
    """Directions for sharp edges, which make T jump. Long flights carry the jumps far."""
    scenario, features = environment.scenario, environment.features
    far = math.inf > typical_flight(environment) > scenario.sensing.radius[1]
    if features["ecm"].edges.any():
        return _FAR_AMONG_EDGES if far else _AMONG_EDGES
    return _AMONG_EDGES if far and features["layout"].edges.any() else 0


def _among_walls(environment: Environment) -> float:
    """Directions for slanted walls, whose mirror images fall between two of them."""
    scenario = environment.scenario
    flight = environment.top_speed * min(1 / scenario.turning_rate, scenario.time.duration / 2)
    return DIRECTIONS[0] * math.sqrt(
        _LOSS_WITH_FEWEST / _WALL_LOSS * flight / slanted_width(environment)
    )


def spacing_for_walls(environment: Environment, error: float) -> float:
    """The spacing h at which cut cells add this relative error to the spread along a lane.

    They smear, which adds about h² / (3 × flight length × lane width).
    """
    return math.sqrt(3 * error * typical_flight(environment) * slanted_width(environment))


@once
def _for_turning(environment: Environment) -> float:
    """Directions an angle h apart cannot hold a variance below h²/4 across the mean one."""
    if not depends_on(environment.ecm):
        return 0
    directions, ecm = glimpse(environment)
    chances = np.maximum(ecm.mean(axis=2), NEGLIGIBLE)
    doubled = chances @ (directions[0] + 1j * directions[1]) ** 2 / chances.sum(axis=-1)
    across = (1 - np.abs(doubled)) / 2  # the smaller eigenvalue of the mean of v̂ ⊗ v̂
    narrowest = max(np.quantile(across, _NARROW_TURNS, axis=1).min(), _LEAST_VARIANCE)
    return _MARGIN * math.pi / math.sqrt(narrowest)


def _for_long_flights(environment: Environment) -> float:
    speed = environment.top_speed * factor_range(environment, "speed").mean
    return widest_phase(environment, speed, _RIPPLE)


@once
def _for_rules(environment: Environment) -> int:
    if not environment.scenario.is_extended:
        return 0
    # The ECM's weight is a mean over each sector, which costs 16 directions 0.6% of the drift.
    choices = DIRECTIONS[bool(depends_on(environment.ecm)) : DIRECTIONS.index(_MOST_FOR_RULES) + 1]
    return least_sufficient(choices, lambda count: heading_error(environment, count))


def steps_per_call(unknowns: int) -> int:
    return max(1, _UNKNOWNS_PER_CALL // (unknowns + _STEP_OVERHEAD))
