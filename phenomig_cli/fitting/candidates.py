"""The models of a fit: each one's scenario and parameters, and its experiment for each data set."""

from dataclasses import dataclass, replace
from functools import partial

from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.model.condition import Condition, as_settings, overridden
from phenomig_cli.fitting.parameters import Varied, varied
from phenomig_cli.readers.text import listed, suggestion
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.scenario import Scenario, with_settings
from phenomig_cli.scenario.fit import Fit, Rival
from phenomig_cli.scenario.keys import split_key
from phenomig_cli.scenario.numbers import names_in

AT = "@"  # between a separate key and its condition
_NAMED_ON_USE = ("parameters", "traits")  # a model's rules may read these if it only varies them


@dataclass(frozen=True)
class Candidate:
    name: str  # empty, unless the fit has `models`
    scenario: Scenario  # at the first guess
    parameters: list[Parameter]  # one for each condition, where a key is separate
    experiments: list[Condition]  # for each entry of `data`
    notes: list[str]


def candidates_of(given: Scenario, settings: Fit) -> list[Candidate]:
    """Raises ScenarioError."""
    _require_conditions(given, settings)
    found, problems, like = list[Candidate](), [], None
    for name, rival in (settings.models or {"": Rival()}).items():
        try:
            found.append(_candidate(given, settings, name, rival, like))
            like = found[-1].experiments[0]
        except ScenarioError as error:
            problems += [each for each in error.problems if each not in problems]
    if problems:
        raise ScenarioError(problems)
    return found


def _mistake(given: Scenario, place: KeyPath, message: str) -> ScenarioError:
    return ScenarioError([given.origin.problem(("fit", *place), message)])


def _require_conditions(given: Scenario, settings: Fit) -> None:
    keys = [*settings.vary, *(key for rival in settings.models.values() for key in rival.vary)]
    for key in settings.separate:
        if _parts(key, given) not in [_parts(each, given) for each in keys]:
            message = f"{key} is in no `vary`.{suggestion(key, keys)} Give it bounds there."
            raise _mistake(given, ("separate",), message)
    for number, spec in enumerate(settings.data):
        if settings.separate and spec.condition is None:
            raise _mistake(given, ("data", number), "`fit.separate` needs a `condition` here.")
    fitted = {spec.condition for spec in settings.data if spec.hold_out is not True}
    if not fitted:
        raise _mistake(given, ("data",), "all the data are held out, so none is left to fit.")
    unfitted = sorted({s.condition or "" for s in settings.data if s.condition not in fitted})
    if unfitted and settings.separate:
        message = f"all the data of {listed(unfitted)} are held out, so it has no values."
        raise _mistake(given, ("separate",), message)


def _parts(key: str, scenario: Scenario) -> list[str]:
    return [str(part).casefold() for part in split_key(key, names_in(scenario))]


def _candidate(
    given: Scenario, settings: Fit, name: str, rival: Rival, like: Condition | None
) -> Candidate:
    def entry(place: KeyPath, key: str, bounds: tuple[str, str]) -> Varied:
        return Varied(bounds, partial(given.origin.problem, ("fit", *place, "vary", key)))

    taken = [_parts(key, given) for key in (*rival.set, *rival.vary)]
    vary = {
        key: entry((), key, bounds)
        for key, bounds in settings.vary.items()
        if not any(_parts(key, given)[: len(parts)] == parts for parts in taken)
    }
    vary |= {key: entry(("models", name), key, bounds) for key, bounds in rival.vary.items()}
    if not vary:
        place: KeyPath = ("models", name) if name else ("vary",)
        raise _mistake(given, place, "nothing is varied. Add `vary`, as in {epsilon: [0.1, 5]}.")
    scenario, shared, notes = varied(*_as_set(given, name, rival, vary))
    separate = [_parts(key, given) for key in settings.separate]
    parameters, experiments, problems = dict[str, Parameter](), list[Condition](), []
    for number, spec in enumerate(settings.data):
        own = [
            replace(p, key=f"{p.key}{AT}{spec.condition}")
            if _parts(p.key, given) in separate
            else p
            for p in shared
        ]
        try:
            like = Condition(*overridden(scenario, spec.set, own), like)
        except ScenarioError as error:
            if not spec.set and not name:
                raise
            place = ("data", number, "set") if spec.set else ("models", name)
            problems += [
                given.origin.problem(("fit", *place), f"{p.key}: {p.message}")
                for p in error.problems
            ]
            continue
        experiments.append(like)
        parameters |= {p.key: p for p in own if p.key in like.paths and spec.hold_out is not True}
    for key in () if problems else vary:
        own_keys = [each for each in parameters if each == key or each.startswith(key + AT)]
        if cause := _without_effect(own_keys, experiments, settings.solver):
            problems.append(vary[key].problem(cause))
    if problems:
        raise ScenarioError(problems)
    _require_values_to_predict(given, experiments, parameters)
    order = [p.paths for p in shared]
    ordered = sorted(parameters.values(), key=lambda p: order.index(p.paths))
    return Candidate(name, scenario, ordered, experiments, notes)


def _require_values_to_predict(
    given: Scenario, experiments: list[Condition], fitted: dict[str, Parameter]
) -> None:
    for number, experiment in enumerate(experiments):
        if unknown := [key for key in experiment.paths if key not in fitted]:
            message = (
                f"it is held out, and no other data give {listed(unknown)}. Fix that here with "
                "`set`, or fit these data too."
            )
            raise _mistake(given, ("data", number), message)


def _as_set(
    given: Scenario, name: str, rival: Rival, vary: dict[str, Varied]
) -> tuple[Scenario, dict[str, Varied]]:
    """The scenario with a model's `set`, and with any parameter or trait that only it names."""
    known, settings = list(map(str.casefold, names_in(given))), []
    named = [_parts(key, given)[:2] for key in rival.set]
    for key, entry in vary.items():
        section, own, *_ = [*_parts(key, given), ""]
        if (
            rival.set
            and section in _NAMED_ON_USE
            and own not in known
            and not ([section, own] in named or [section] in named)
        ):
            settings += [f"{key.rpartition('.')[0]}.type=lognormal"] * (section == "traits")
            settings.append(f"{key}={entry.bounds[0]}")
            vary = vary | {key: entry._replace(has_guess=False)}
    try:
        return with_settings(given, [*settings, *as_settings(rival.set)]), vary
    except ScenarioError as error:
        place = ("fit", "models", name, "set")
        raise ScenarioError(
            given.origin.problem(place, f"{p.key}: {p.message}") for p in error.problems
        ) from None


def _without_effect(keys: list[str], experiments: list[Condition], solver: str) -> str:
    """Why nothing can depend on a varied number, which has these keys, if that is plain."""
    free = [(each, each.paths[key]) for each in experiments for key in keys if key in each.paths]
    if not free:
        return "every entry of `data` fixes it with `set`. Leave it out here, or there."
    rates = (each.scenario.rates for each, _ in free)
    is_default_rate = free[0][1] == (("epsilon",),) and solver != "reduced"
    if is_default_rate and all(r.turning and r.switching for r in rates):
        return "both `rates` are set, and take its place. Vary rates.turning or rates.switching."
    return ""
