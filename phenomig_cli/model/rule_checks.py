"""Finds the states in which a rule is negative, not finite or unbounded."""

from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import Problem
from phenomig_cli.fields.formulas import HEADING, STRAIGHT, evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.rules import BY_HEADING, Rule
from phenomig_cli.model.states import (
    ROUNDING,
    cube_dimensions,
    facing,
    fault_in_words,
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
_SMALLEST_WEIGHT = 1e-300  # of a heading. Double precision ends near it


def rule_problems(environment: Environment) -> Iterator[Problem]:
    for law, rule in environment.rules.items():
        if fault := next(_faults(environment, rule), None):
            yield environment.scenario.origin.problem(("rules", law), fault)


def _faults(environment: Environment, rule: Rule) -> Iterator[str]:
    rng = np.random.default_rng(0)
    cube = rng.random((_SAMPLES, cube_dimensions(environment)))
    cube = np.where(rng.random(cube.shape) < _ON_ROUND_NUMBERS, np.round(8 * cube) / 8, cube)
    sampled = _values(environment, rule, cube)
    for sign in (-1, 1):
        point, extremes = _zoomed(environment, rule, sign, cube[_best(sampled, sign)], rng)
        value, state = extremes[-1], possible_states(environment, point[None])
        if not np.isfinite(value) or (value < -ROUNDING and rule.law != "phenotype"):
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


def _values(environment: Environment, rule: Rule, cube: Floats) -> Floats:
    return np.broadcast_to(evaluate(rule.formula, possible_states(environment, cube)), len(cube))


def _best(values: Floats, sign: int) -> int:
    """The most extreme value's index. One that is not finite comes first."""
    return int(np.where(np.isfinite(values), sign * values, np.inf).argmax())


def _zoomed(
    environment: Environment, rule: Rule, sign: int, point: Floats, rng: np.random.Generator
) -> tuple[Floats, list[float]]:
    """The most extreme point found near this one, and the extreme value in each box."""
    extremes = []
    for box in range(1, _BOXES + 1):
        steps = rng.uniform(-1, 1, (_SAMPLES_PER_BOX, len(point))) * _NARROWING**box
        cube = np.vstack([point, np.clip(point + steps, 0, 1)])
        values = _values(environment, rule, cube)
        point = cube[best := _best(values, sign)]
        extremes.append(float(values[best]))
    return point, extremes


def _is_unbounded(rule: Rule, extremes: list[float]) -> bool:
    too_large = extremes[-1] > limits.MAGNITUDE and rule.law != "direction"
    return too_large or extremes[-1] > _UNSETTLED * max(extremes[_BOXES // 2], ROUNDING)


def _underflow(environment: Environment, rule: Rule, cube: Floats) -> Floats | None:
    """A point at which exp(…) rounds to 0 for a heading and for its opposite."""
    if rule.formula.op != "exp" or not rule.reads & BY_HEADING:
        return None
    state = possible_states(environment, cube)
    heading = np.array([state[HEADING + axis] for axis in range(environment.grid.ndim)])
    back = facing(environment, state | {STRAIGHT: -state[STRAIGHT]}, -heading)
    weights = np.maximum(evaluate(rule.formula, state), evaluate(rule.formula, back))
    return cube[weights.argmin()] if weights.min() < _SMALLEST_WEIGHT else None
