"""Finds the states in which a rule is negative, not finite or unbounded."""

import math
from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import Problem
from phenomig_cli.fields.formulas import AHEAD, HEADING, STRAIGHT, evaluate
from phenomig_cli.fields.intervals import bounds
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import TURNOVER
from phenomig_cli.model.growth import best_net_rate
from phenomig_cli.model.live import LIVE_AHEAD, ahead, here, rows_among
from phenomig_cli.model.live_ranges import first_places
from phenomig_cli.model.rules import BY_HEADING, ROUNDING, Rule
from phenomig_cli.model.states import (
    cube_dimensions,
    facing,
    fault_in_words,
    first_fault,
    in_words,
    possible_states,
)
from phenomig_cli.readers import limits

# The search for a rule's extremes: a sample of all states, and then ever smaller boxes about the
# most extreme state so far.
_SAMPLES = 8192
_ON_ROUND_NUMBERS = 0.3  # the share of their coordinates on eighths of the range, ends included
_SAMPLES_PER_BOX = 128
_BOXES = 24
_NARROWING = 0.3  # of each box against the last, which leaves 3e-13 of the range at the end
# From the middle box to the last, a smooth rule has long settled. Even a logarithm's pole doubles.
_UNSETTLED = 1.5
_UNEVEN = 0.01  # of a live field: a difference between here and ahead that any run will meet
_SMALLEST_WEIGHT = 1e-300  # of a heading. Double precision ends near it


def rule_problems(environment: Environment) -> list[Problem]:
    faults = {law: next(_faults(environment, rule), "") for law, rule in environment.rules.items()}
    if not any(faults.values()):
        faults = _endless_growth(environment)
    origin = environment.scenario.origin
    problems = [origin.problem(("rules", law), fault) for law, fault in faults.items() if fault]
    for change in environment.assay.cue_changes:
        values = evaluate(change.formula, state := first_places(environment))
        if (wrong := ~np.isfinite(values)).any():
            fault = first_fault(environment, change, values, wrong, state)
            problems.append(origin.problem(("cues", change.law, "change"), fault))
    return problems


def _endless_growth(environment: Environment) -> dict[str, str]:
    growth, laws = environment.scenario.turnover, [x for x in TURNOVER if x in environment.rules]
    if not (growth and laws) or growth.capacity or environment.live_laws & set(laws):
        return {}
    doublings = best_net_rate(environment) * environment.scenario.time.duration / math.log(2)
    message = (
        f"with it, some cells would double {doublings:.3g} times. Check it and the unit of "
        "growth.rate, or set growth.capacity."
    )
    return {laws[0]: message} if doublings > limits.DOUBLINGS else {}


def enclosed(environment: Environment, rule: Rule) -> tuple[float, float]:
    """Bounds on a rule in every state, by interval arithmetic. They may be far too wide."""
    grid, ends = environment.grid, np.array([[0.0], [1.0]]).repeat(cube_dimensions(environment), 1)
    box = {key: (row.min(), row.max()) for key, row in possible_states(environment, ends).items()}
    box |= dict.fromkeys(range(HEADING, STRAIGHT + 1), (-1.0, 1.0))
    for axis, sides in enumerate(zip(grid.lower, grid.upper, strict=True)):
        box[axis] = box[AHEAD + axis] = sides
    with np.errstate(all="ignore"):
        least, most = bounds(rule.formula, {k: tuple(np.array([v]).T) for k, v in box.items()})
    return float(np.min(least)), float(np.max(most))


def largest_found(environment: Environment, rule: Rule) -> float:
    return _zoomed(environment, rule, 1, sample_cube(environment))[1][-1]


def sample_cube(environment: Environment) -> Floats:
    """Points for `possible_states`, many of them at the ends of a range."""
    rng = np.random.default_rng(0)
    cube = rng.random((_SAMPLES, cube_dimensions(environment)))
    return np.where(rng.random(cube.shape) < _ON_ROUND_NUMBERS, np.round(8 * cube) / 8, cube)


def _faults(environment: Environment, rule: Rule) -> Iterator[str]:
    cube, (least, most) = sample_cube(environment), enclosed(environment, rule)
    is_bounded = least >= 0 and most <= limits.MAGNITUDE
    slack = max(rule.slack * min(most, 1) if most > 0 else 0, ROUNDING)  # less for a small rule
    yield from _bare_differences(environment, rule, cube)
    for sign in (-1, 1):
        point, extremes = _zoomed(environment, rule, sign, cube, 0 if is_bounded else _BOXES)
        value, state = extremes[-1], possible_states(environment, point[None])
        if not np.isfinite(value) or (value < -slack and rule.law != "phenotype"):
            yield fault_in_words(environment, rule, value, state)
        elif rule.law != "phenotype" and sign > 0 and _is_unbounded(rule, extremes):
            where = in_words(environment, rule, state)
            yield f"it has no bound: it reaches {value:.3g}{where}. Limit it, as with min(…, 100)."
    if rule.law == "direction" and (vanishing := _underflow(environment, rule, cube)) is not None:
        where = in_words(environment, rule, possible_states(environment, vanishing[None]))
        yield (
            f"every heading's weight is too small to hold{where}. Only ratios of weights count, so "
            "take a difference in exp(…), as in ahead(scent) - scent."
        )


def _bare_differences(environment: Environment, rule: Rule, cube: Floats) -> Iterator[str]:
    """The possible states have each live field even, which hides a rule such as ahead(c) - c."""
    for row in rows_among(rule.reads & LIVE_AHEAD) if rule.law != "phenotype" else ():
        state = possible_states(environment, cube)
        raised = state[here(row)] + _UNEVEN * (np.abs(state[here(row)]).max() or 1)
        if evaluate(rule.formula, state | {here(row): raised, ahead(row): raised}).any():
            continue
        for uneven in (state | {here(row): raised}, state | {ahead(row): raised}):
            if (wrong := (values := evaluate(rule.formula, uneven)) < 0).any():
                yield first_fault(environment, rule, values, wrong, uneven)
                return


def _zoomed(
    environment: Environment, rule: Rule, sign: int, cube: Floats, boxes: int = _BOXES
) -> tuple[Floats, list[float]]:
    """The most extreme point found, and the extreme value in the sample and then in each box.

    A value that is not finite is the most extreme.
    """
    extremes, rng = [], np.random.default_rng(0)
    for box in range(1, boxes + 2):
        values = evaluate(rule.formula, possible_states(environment, cube))
        best = np.where(np.isfinite(values), sign * values, np.inf).argmax()
        point = cube[best]
        extremes.append(float(values[best]))
        steps = rng.uniform(-1, 1, (_SAMPLES_PER_BOX, len(point))) * _NARROWING**box
        cube = np.vstack([point, np.clip(point + steps, 0, 1)])
    return point, extremes


def _is_unbounded(rule: Rule, extremes: list[float]) -> bool:
    too_large = extremes[-1] > limits.MAGNITUDE and rule.law != "direction"
    return too_large or extremes[-1] > _UNSETTLED * max(extremes[len(extremes) // 2], ROUNDING)


def _underflow(environment: Environment, rule: Rule, cube: Floats) -> Floats | None:
    """A point at which exp(…) rounds to 0 for a heading and for its opposite."""
    if rule.formula.op != "exp" or not rule.reads & BY_HEADING:
        return None
    state = possible_states(environment, cube)
    heading = np.array([state[HEADING + axis] for axis in range(environment.grid.ndim)])
    back = facing(environment, state | {STRAIGHT: -state[STRAIGHT]}, -heading)
    weights = np.maximum(evaluate(rule.formula, state), evaluate(rule.formula, back))
    return cube[weights.argmin()] if weights.min() < _SMALLEST_WEIGHT else None
