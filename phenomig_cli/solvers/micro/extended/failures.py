"""Errors for a rule that goes wrong, or is too sharp, in a state that no check had found."""

from collections.abc import Callable

import numpy as np

from phenomig_cli.common import wording
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.formulas import AHEAD, INHERITED, PHENOTYPE, STRAIGHT, TIME, evaluate
from phenomig_cli.fields.program import box_length
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import EVENTS
from phenomig_cli.model.states import CellState, facing, fault_in_words, in_words
from phenomig_cli.solvers.costs import TOO_LONG
from phenomig_cli.solvers.micro.batch import FOUNDER, NEXT_VELOCITY, POSITION
from phenomig_cli.solvers.micro.batch import PHENOTYPE as PHENOTYPE_COLUMN
from phenomig_cli.solvers.micro.extended.journey import Journey
from phenomig_cli.solvers.micro.extended.lanes import (
    FAULTY_CELL,
    FAULTY_FIELD,
    FAULTY_STATE,
    FAULTY_VALUE,
    UNDER_WAY,
    Lanes,
)
from phenomig_cli.solvers.micro.extended.laws import LAWS, TURNING
from phenomig_cli.solvers.micro.solver import NOT_FINITE

PASSES_PER_CALL = 100_000  # of the kernel: several times what the cells of one call should need
_SECONDS_PER_CALL = 1.0  # that so many take, roughly


def check_journey(
    environment: Environment,
    journey: Journey,
    before: Floats,
    lanes: Lanes,
    founders: CellState,
    first_founder: int,
    as_read: Callable[[CellState], CellState],
) -> None:
    """Raises RunError. `before` holds the cells' clocks before the call."""

    def heritage(cell: int) -> CellState:
        founder = int(journey.rows[journey.chosen[cell], FOUNDER]) - first_founder
        return {key: np.asarray(values[founder]) for key, values in founders.items()}

    fault, unfinished = lanes.fault, np.flatnonzero(journey.outcomes == UNDER_WAY)
    if fault[FAULTY_FIELD]:
        if (law := LAWS[int(fault[FAULTY_FIELD]) - TURNING]) not in environment.rules:
            raise RunError(NOT_FINITE)
        state = _unboxed(environment, fault[FAULTY_STATE:]) | heritage(int(fault[FAULTY_CELL]))
        raise RunError(
            f"rules.{law}: {_fault(environment, law, fault[FAULTY_VALUE], as_read(state))}"
        )
    gained = float((journey.times - before).sum()) + 1e-300
    seconds = _SECONDS_PER_CALL * float((1 - journey.times[unfinished]).sum()) / gained
    if seconds > TOO_LONG:
        slowest = int(unfinished[0])
        row = journey.rows[journey.chosen[slowest]]
        state = _in_flight(environment, row, journey.times[slowest]) | heritage(slowest)
        raise RunError(_too_sharp(environment, as_read(state), seconds))


def _fault(environment: Environment, law: str, found: float, state: CellState) -> str:
    rule = environment.rules[law]
    if found < 0 and 1 < (value := evaluate(rule.formula, state).item()) < np.inf:
        where = in_words(environment, rule, state)
        return f"no bound was found, and it is {value:.3g}{where}. Set one, as with min(…, 100)."
    return fault_in_words(environment, rule, found, state)


def _unboxed(environment: Environment, coordinates: Floats) -> CellState:
    """A column of the kernel's coordinates, in the scenario's units."""
    grid, state = environment.grid, dict(enumerate(map(np.asarray, coordinates[:INHERITED])))
    for axis, lower in enumerate(grid.lower):
        for key in (axis, AHEAD + axis):
            state[key] = lower + state[key] * box_length(grid)
    return state | {TIME: state[TIME] * environment.scenario.time.duration}


def _in_flight(environment: Environment, row: Floats, clock: float) -> CellState:
    coordinates = np.zeros(INHERITED)
    coordinates[:TIME], coordinates[TIME] = row[POSITION:][:TIME], clock
    coordinates[PHENOTYPE], coordinates[STRAIGHT] = row[PHENOTYPE_COLUMN], 1
    heading = row[NEXT_VELOCITY:][: environment.grid.ndim]
    return facing(environment, _unboxed(environment, coordinates), heading)


def _too_sharp(environment: Environment, state: CellState, seconds: float) -> str:
    rates = [rule for law, rule in environment.rules.items() if law in EVENTS]
    names = " or ".join(f"rules.{rule.law}{in_words(environment, rule, state)}" for rule in rates)
    return (
        f"{names or 'a rate'} is so sharp that the run would take "
        f"{wording.duration(seconds)}. Limit it, as with min(…, 100)."
    )
