"""The keys of `fit.vary`, read and checked against the scenario."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from phenomig_cli.common.errors import InputError, Problem, ScenarioError
from phenomig_cli.fitting.estimator.space import Parameter, farthest
from phenomig_cli.readers.text import NUMBER, plain_minus
from phenomig_cli.readers.units import dimension_of
from phenomig_cli.scenario import Scenario, with_settings
from phenomig_cli.scenario.base import AnyQuantity
from phenomig_cli.scenario.keys import split_key
from phenomig_cli.scenario.numbers import names_in, numbers_at, with_numbers
from phenomig_cli.scenario.options import context_of, quantity

_SET_UP = (
    *("units", "domain", "pixel_size", "time", "grid", "regions"),
    *("macro", "micro", "meso", "refine", "output"),
)
_HALVINGS = 20  # which find the edge of the valid values to a millionth of the bounds' width
_JUST_BEYOND = 2e-6  # of that width: past such an edge
_NO_WIDTH = 1e-4  # of it: where no more is valid, the bounds are refused


class Varied(NamedTuple):
    """One entry of a `vary`."""

    bounds: tuple[str, str]
    problem: Callable[[str], Problem]  # a mistake at its place in the file
    has_guess: bool = True  # false if its value in the scenario only stands in for one


def varied(
    scenario: Scenario, vary: Mapping[str, Varied]
) -> tuple[Scenario, list[Parameter], list[str]]:
    """The scenario at the first guess, its parameters, and notes. Raises ScenarioError."""
    found, problems, notes = list[Parameter](), list[Problem](), list[str]()
    for key, entry in vary.items():
        try:
            scenario, parameter = _read(scenario, key, entry, notes)
            if twin := next((p.key for p in found if set(p.paths) & set(parameter.paths)), None):
                raise ValueError(f"{twin} names the same number. Keep one of the two.")
            found.append(parameter)
        except (ValueError, InputError) as error:
            problems.append(entry.problem(_cause(error)))
    if problems:
        raise ScenarioError(problems)
    scenario = with_numbers(scenario, {path: p.first for p in found for path in p.paths})
    for number, parameter in enumerate(found):
        try:
            found[number] = _within_the_rules(scenario, parameter, found, notes)
        except ScenarioError as error:
            problems.append(vary[parameter.key].problem(_cause(error)))
    if problems:
        raise ScenarioError(problems)
    return scenario, found, notes


def _cause(error: Exception) -> str:
    return error.problems[0].message if isinstance(error, ScenarioError) else str(error)


def _read(
    scenario: Scenario, key: str, entry: Varied, notes: list[str]
) -> tuple[Scenario, Parameter]:
    bounds = entry.bounds
    if split_key(key, names_in(scenario))[0] == "fit":
        raise ValueError(
            "to let a value differ between data sets, give each a `condition`, and list the "
            "value's own key in `fit.separate` too."
        )
    if split_key(key, names_in(scenario))[0] in _SET_UP:
        raise ValueError("it says how to simulate, and not how cells behave. Leave it out.")
    if split_key(key, names_in(scenario)) == ("initial", "time"):
        raise ValueError("it picks one of an earlier run's saved times, and cannot vary.")
    is_unset = numbers_at(scenario, key) is None
    if is_unset:
        scenario = _with_key(scenario, key, bounds)
    if (numbers := numbers_at(scenario, key)) is None:
        raise ValueError("it is not a number that can vary. Name one, such as epsilon.")
    if len(set(numbers.values.values())) > 1 and not is_unset:
        raise ValueError(f"its entries differ. Name one of them, as {key}.0 or {key}.1.")
    lower, upper = (quantity(numbers.kind, "a bound", b, context_of(scenario)) for b in bounds)
    if not lower < upper:
        raise ValueError("the first bound must be below the second. Write [lowest, highest].")
    first = next(iter(numbers.values.values()))
    is_unset |= not entry.has_guess
    if is_unset or not lower <= first <= upper:
        middle = math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
        if not is_unset:
            notes.append(f"{key} is outside its bounds, so the search starts from {middle:.3g}.")
        first = middle
    powers = numbers.length_power, numbers.time_power
    if numbers.kind == AnyQuantity:
        powers = _powers_in(bounds, scenario)
    return scenario, Parameter(key, tuple(numbers.values), first, lower, upper, *powers)


def _powers_in(bounds: tuple[str, str], scenario: Scenario) -> tuple[int, int]:
    """Of length and time, for a number that may have any unit. Only its bounds can tell them."""
    texts = (plain_minus(str(bound)).strip() for bound in bounds)
    with_units = (
        text for text in texts if re.match(NUMBER, text) and not re.fullmatch(NUMBER, text)
    )
    found = {dimension_of(text, context_of(scenario).pixel_size)[:2] for text in with_units}
    if len(found) > 1:
        raise ValueError("its bounds have different kinds of unit. Give both the same kind.")
    return found.pop() if found else (0, 0)


def _with_key(scenario: Scenario, key: str, bounds: tuple[str, str]) -> Scenario:
    """An entry of an unset pair, such as growth.rate.1, makes the pair."""
    *steps, entry = map(str, split_key(key, names_in(scenario)))
    whole = ".".join(steps)
    key = whole if entry.isdecimal() else key
    with contextlib.suppress(ScenarioError):
        return with_settings(scenario, [f"{key}={bounds[0]}"])
    try:
        return with_settings(scenario, [f"{key}={bounds[1]}"])
    except ScenarioError as error:
        if "is not a choice here" not in _cause(error):
            raise
        raise ValueError(
            f"`{whole}` has no `{entry}` now. Write it out in the scenario, with its `type`."
        ) from None


def _within_the_rules(
    scenario: Scenario, parameter: Parameter, others: list[Parameter], notes: list[str]
) -> Parameter:
    """With each bound moved in to where the scenario is still valid."""
    scenario = _with_partners_apart(scenario, parameter, others)

    def allows(value: float) -> bool:
        try:
            return bool(with_numbers(scenario, dict.fromkeys(parameter.paths, value)))
        except ScenarioError:
            return False

    bounds, natural, width = [], [], parameter.upper - parameter.lower
    for bound, outwards in ((parameter.lower, -1), (parameter.upper, 1)):
        bounds.append(farthest(allows, parameter.first, bound, _HALVINGS))
        natural.append(not allows(bounds[-1] + outwards * _JUST_BEYOND * width))
    lower, upper = bounds
    if upper - lower < _NO_WIDTH * width:
        for bound in (parameter.lower, parameter.upper):
            with_numbers(scenario, dict.fromkeys(parameter.paths, bound))  # which says why
    if bounds != [parameter.lower, parameter.upper]:
        notes.append(f"The scenario allows {parameter.key} only from {lower:.3g} to {upper:.3g}.")
    return replace(parameter, lower=lower, upper=upper, natural=(natural[0], natural[1]))


def _with_partners_apart(
    scenario: Scenario, parameter: Parameter, others: list[Parameter]
) -> Scenario:
    """With the earlier entries of its list at their lowest, and the later at their highest."""
    *home, entry = parameter.paths[0]
    for other in others if isinstance(entry, int) else ():
        if other is parameter or list(other.paths[0][:-1]) != home:
            continue
        bound = other.lower if other.paths < parameter.paths else other.upper
        with contextlib.suppress(ScenarioError):
            scenario = with_numbers(scenario, dict.fromkeys(other.paths, bound))
    return scenario
