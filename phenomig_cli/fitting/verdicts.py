"""What the data say of each parameter, in words."""

from dataclasses import dataclass

import numpy as np

from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.combinations import Combination, combinations
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.estimator.space import Parameter, Space
from phenomig_cli.scenario.biology import Units

_WIDE = 1.4  # in its coordinate: an interval over a factor of 4 may hide a known product
TIED = 0.8  # a correlation, at which two parameters share two thirds of their variance
_VALLEY = 1.3 * Z**2  # the rise up to which a profile's points show it: just past the intervals
_AT_BOUND = 1e-6  # in a coordinate
_TURNS = "Tracks with frames closer together than epsilon, and several times as long,"
_WOULD_SETTLE = {
    "speed": "Tracks of cells on that substrate, with frames closer together than epsilon,",
    "epsilon": _TURNS,
    "turning": _TURNS,
    "speed_distribution": "Tracks with frames much closer together than epsilon",
    "switching": "Tracks of cells that cross between substrates under a gradient of ECM",
    "phenotype": "Tracks on each substrate under a known gradient of ECM, with the radii fixed,",
    "kernel": "Tracks on each substrate under a known gradient of ECM, with the radii fixed,",
    "sensing": "Tracks or counts across a change of speed, or under a known gradient of ECM,",
    "ecm": "Tracks under that ECM, with the sensing radius fixed,",
    "capacity": "Counts up to a time when the cells are crowded",
    "growth": "Counts over several doublings from a sparse start, with deaths measured apart,",
    "initial": "Counts at the start",
    "population": "Counts at the start",
    "traits": "Long tracks of many cells",
}
_PATTERN = "not to be trusted: at these values a pattern grows from noise."
_NAMED_FREELY = ("parameters", "cues", "traits", "cell_types")  # so a name tells nothing of its use


@dataclass(frozen=True)
class Estimate:
    """In the scenario's units. An open end of the 95% interval is None."""

    value: float
    lower: float | None
    upper: float | None
    identifiable: bool
    verdict: str
    unit: str


def judge(
    space: Space, inference: Inference, units: Units
) -> tuple[dict[str, Estimate], list[Combination]]:
    def unit_of(length_power: float, time_power: float) -> str:
        powers = round(length_power), round(time_power)
        return units.label(*powers) if any(powers) and powers == (length_power, time_power) else ""

    best, profiles, estimates = inference.best, inference.profiles, {}
    if any(noise.is_patterned for noise in inference.uncertainty.noises):
        for each, coordinate in zip(space.parameters, best, strict=True):
            unit = unit_of(each.length_power, each.time_power)
            estimates[each.key] = Estimate(
                each.value(coordinate), None, None, False, _PATTERN, unit
            )
        return estimates, []
    tied = _sides_tied_to_open_ends(space, inference)
    loose = [
        k
        for k, (low, high) in enumerate(profile.ends for profile in profiles)
        if low is None or high is None or high - low > _WIDE or {(k, 0), (k, 1)} & tied
    ]
    valley = [x.point for k in loose for x in profiles[k].points if x.rise < _VALLEY]
    inside = [p for p in valley if ((space.lower < p) & (p < space.upper))[loose].all()]
    products = combinations(inference.uncertainty, best, loose, [best, *inside], unit_of)
    for k, (parameter, profile) in enumerate(zip(space.parameters, profiles, strict=True)):
        own = [product for product in products if parameter.key in product.powers]
        ends = [
            None if end is None or (own and (k, side) in tied) else parameter.value(end)
            for side, end in enumerate(profile.ends)
        ]
        reached = np.abs(best[k] - [space.lower[k], space.upper[k]]) < _AT_BOUND
        bound = int(reached.argmax()) if reached.any() else None
        words = _verdict(parameter, ends, own, bound)
        if untried := parameter.beyond(profile.cut_short):
            words = words.replace("between its bounds", "that was tried")
            words += f" Values {untried} were not tried."
        unit = unit_of(parameter.length_power, parameter.time_power)
        estimates[parameter.key] = Estimate(
            parameter.value(best[k]),
            ends[0],
            ends[1],
            words == "determined",
            with_misfit(words, inference),
            unit,
        )
    return estimates, products


def with_misfit(verdict: str, inference: Inference) -> str:
    """A value of a model that is wrong must not pass for the cells' own."""
    if not any(each.misfit for each in inference.uncertainty.agreements):
        return verdict
    kind, colon, rest = verdict.partition(":")
    return f"{kind}, but the model does not describe the data{colon}{rest}"


def _sides_tied_to_open_ends(space: Space, inference: Inference) -> set[tuple[int, int]]:
    """Each parameter and side to which it would follow another, but for that one's bound."""
    sd = np.sqrt(np.diag(inference.covariance))
    correlations = inference.covariance / (np.outer(sd, sd) + 1e-300)
    return {
        (k, side if correlation > 0 else 1 - side)
        for other, profile in enumerate(inference.profiles)
        for side, end in enumerate(profile.ends)
        if end is None and not space.parameters[other].natural[side]
        for k, correlation in enumerate(correlations[other])
        if k != other and abs(correlation) > TIED
    }


def _verdict(
    parameter: Parameter, ends: list[float | None], products: list[Combination], bound: int | None
) -> str:
    lower, upper = ends
    steps = [str(step) for path in parameter.paths[:1] for step in (path[-1], *path[:2])]
    if parameter.paths and parameter.paths[0][0] in _NAMED_FREELY:
        steps = [str(parameter.paths[0][0])]
    cures = (_WOULD_SETTLE[step] for step in steps if step in _WOULD_SETTLE)
    cure = f"{next(cures, 'Data that depend more on it')} would settle it."
    if products:
        known = " and ".join(
            f"{p.name} = {p.value:.4g} ({p.lower:.3g} to {p.upper:.3g}) {p.unit}".strip()
            for p in products
        )
        return f"known only in a combination: the data fix only {known}. {cure}"
    if bound is not None and (lower, upper) != (None, None):
        side, value = ("lower", parameter.lower) if bound == 0 else ("upper", parameter.upper)
        widen = "Widen the bounds, or check the scales of the data."
        advice = "It can go no further." if parameter.natural[bound] else widen
        return f"at a bound: the fit is best at its {side} bound, {value:.3g}. {advice}"
    if lower is not None and upper is not None:
        return "determined"
    if lower is None and upper is None:
        return f"not determined: any value between its bounds fits these data. {cure}"
    side = f"above {lower:.3g}" if upper is None else f"below {upper:.3g}"
    return f"bounded on one side: the data say only that it is {side}. {cure}"
