"""The result of a fit in a few plain sentences."""

import math

from phenomig_cli.common.wording import rounded
from phenomig_cli.fitting.candidates import AT
from phenomig_cli.fitting.contest import Entrant
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.verdicts import Estimate


def answer(
    entrants: list[Entrant],
    ties: list[str],
    values: dict[str, Estimate],
    ratios: dict[str, Estimate],
) -> str:
    """`entrants` come best first, and `ties` are the names of those as good as the best."""
    parameters = {p.key: p for p in entrants[0].problem.space.parameters if p.paths}
    is_alone = len(entrants[0].problem.scenario.substrates) == 1
    told = [
        f"{_meaning(parameters[key], is_alone)} {_shown(each)}"
        for key, each in values.items()
        if each.lower is not None or each.upper is not None
    ]
    unknown = [key for key, each in values.items() if each.lower is None and each.upper is None]
    sentences = [*_ranking(entrants, ties), _agreement(entrants[0])]
    sentences += [f"With 95% intervals, {_in_turn(told, ';')}."] * bool(told)
    sentences += [f"The data leave {_in_turn(unknown)} open."] * bool(unknown)
    firsts: dict[str, str] = {}
    for name, ratio in ratios.items():
        key, _, condition = name.partition(AT)
        first = firsts.setdefault(key, condition)
        if math.isnan(ratio.value):
            sentences += [f"Under {first}, {key} is 0, so it has no ratios."] * (condition == first)
        elif condition != first:
            sentences.append(
                f"Under {condition}, {key} is {_shown(ratio)} times that under {first}."
            )
    return " ".join(sentences)


def _ranking(entrants: list[Entrant], ties: list[str]) -> list[str]:
    ranked = [each.problem.name for each in entrants]
    failed = [name for name in entrants[0].problem.settings.models if name not in ranked]
    sentences = [f"{_named(failed)} could not be fitted."] * bool(failed)
    if ties:
        sentences.append(f"The data cannot tell `{ranked[0]}` from {_named(ties)}.")
    elif len(ranked) > 1:
        others = "the other " * bool(failed)
        sentences.append(f"Of {others}{len(ranked)} models, the data favour `{ranked[0]}`.")
    return sentences


def _named(models: list[str]) -> str:
    return _in_turn([f"`{name}`" for name in models])


def _agreement(best: Entrant) -> str:
    uncertainty, subject = (
        best.inference.uncertainty,
        f"`{best.problem.name}`" if best.problem.name else "The model",
    )
    pairs = zip(best.problem.data, uncertainty.agreements, strict=True)
    if not (missed := [(data.entry.name, each.misfit) for data, each in pairs if each.misfit]):
        return f"{subject} describes the data."
    where = f"{missed[0][0]} and {len(missed) - 1} more" if missed[1:] else missed[0][0]
    return f"{subject} does not describe {where}, so its values are rough: {missed[0][1]}."


def _meaning(parameter: Parameter, has_one_substrate: bool) -> str:
    """The start of a clause, which its value ends."""
    (section, *rest), (key, _, condition) = parameter.paths[0], parameter.key.partition(AT)
    words = f"{key} is"
    if (section, rest[1:]) == ("substrates", ["speed"]):
        words = "cells move at" if has_one_substrate else f"on {rest[0]} cells move at"
    elif section == "epsilon":
        words = "they turn every"
    elif (section, rest[1:]) == ("traits", ["cv"]):
        words = f"their {rest[0]} has a standard deviation, over its mean, of"
    elif (section, rest) == ("speed_distribution", ["cv"]):
        words = "a cell's speed from flight to flight has a standard deviation, over its mean, of"
    elif section == "parameters":
        words = f"the {rest[0]} is"
    return f"under {condition} " * bool(condition) + words


def _shown(estimate: Estimate) -> str:
    lower, upper = (
        end if end is None else f"{rounded(end):g}" for end in (estimate.lower, estimate.upper)
    )
    ends = (
        f"{lower} to {upper}" if lower and upper else f"over {lower}" if lower else f"under {upper}"
    )
    value = f"{rounded(estimate.value):g} {estimate.unit}".strip()
    return f"{value} ({ends if lower or upper else 'not determined'})"


def _in_turn(parts: list[str], mark: str = ",") -> str:
    last = f"{mark} and " if mark != "," else " and "
    return last.join(filter(None, [f"{mark} ".join(parts[:-1]), *parts[-1:]]))
