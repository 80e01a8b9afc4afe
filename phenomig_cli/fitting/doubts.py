"""The warnings and notes of a finished fit."""

from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.wording import percent
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.problem import FitProblem

_UNLIKE_UNITS = 1.1  # times as many cells for one density: more than miscounting explains
_NOTABLE_GAIN = 1.1  # of a variance, which widens an interval by 5%


def warnings(problem: FitProblem, inference: Inference, tolerance: float) -> Iterator[str]:
    yield from _about_solvers(problem, inference, tolerance)
    yield from _about_interactions(problem, inference)
    if inference.barrier:
        yield (
            "the fit is held back by values that cannot be solved, so a better one may lie beyond "
            f"them. It stopped {inference.barrier}"
        )
    if not inference.is_settled:
        yield (
            "the search did not settle, so a better fit may exist. Raise fit.starts, or start "
            "from these values."
        )
    noises, agreements = inference.uncertainty.noises, inference.uncertainty.agreements
    for data, noise, agreement in zip(problem.data, noises, agreements, strict=True):
        if agreement.misfit:
            cure = f"Try {agreement.miss.cure}" if agreement.miss.cure else f"Check {data.suspects}"
            yield (
                f"the best fit does not describe the data in {data.entry.name}: "
                f"{agreement.misfit}. The intervals are widened for that, but the model lacks "
                f"something. Look at the figure. {cure}."
            )
        yield from filter(None, [noise.warning])
    parameters = problem.space.parameters
    for parameter, profile in zip(parameters, inference.profiles, strict=True):
        if untried := parameter.beyond(profile.cut_short):
            yield (
                f"values of {parameter.key} {untried} were not tried, as that would take too long, "
                "so its interval is left open there. Narrow the bounds, or raise --time-limit."
            )
    for k, coordinate in inference.rivals:
        yield (
            f"another start ended at {parameters[k].key} = {parameters[k].value(coordinate):.3g}, "
            "and fits about as well. Narrow the bounds to choose between the two."
        )


def _about_interactions(problem: FitProblem, inference: Inference) -> Iterator[str]:
    uncertainty = inference.uncertainty
    for data, noise in zip(problem.data, uncertainty.noises, strict=True):
        if noise.is_patterned:
            yield (
                f"{data.entry.name}: at the best values an even spread of these cells is unstable, "
                "or nearly so, and a pattern grows from chance. A fit cannot follow that, so the "
                "values may be far off, and have no intervals. Fit times before the pattern forms."
            )
    pairs = zip(problem.data, uncertainty.linear.predictions, strict=True)
    ranges = [each for data, prediction in pairs for each in data.cells_per_mass(prediction)]
    most, least = max((low for low, _ in ranges), default=0), min((x for _, x in ranges), default=1)
    if most > _UNLIKE_UNITS * least > 0:
        yield (
            f"the cells interact, and one density stands for at least {most / least:.2g} times as "
            "many cells in some counts as in others. So the values may be off. Set `population`, "
            "and give each seeding its own entry of `data` with `set`, or use `start: data`."
        )


def _about_solvers(problem: FitProblem, inference: Inference, tolerance: float) -> Iterator[str]:
    linear = inference.uncertainty.linear
    for number, chosen in enumerate(linear.chosen):
        name = problem.data[number].entry.name
        yield from (f"{name}: {message}" for message in chosen.warnings)
        if chosen.check is None or number not in inference.discrepancies:
            continue
        gap, shift, matters = inference.discrepancies[number]
        # Between two grid solvers of our own choice, a small gap may be either's error.
        if gap > tolerance or (matters.any() and (chosen.is_imposed or chosen.check.cells)):
            k = int(np.abs(shift * (matters if matters.any() else 1)).argmax())
            parameter, at = problem.space.parameters[k], linear.point[k]
            cure = (
                "Remove fit.solver to have it chosen" if chosen.is_imposed else "Lower --tolerance"
            )
            yield (
                f"`{chosen.accurate.solver}` is not right at the fitted values: for {name} it "
                f"is {percent(gap)} or more from `{chosen.check.solver}`, which would move "
                f"{parameter.key} from {parameter.value(at):.3g} to about "
                f"{parameter.value(at + shift[k]):.3g}. {cure}."
            )


def notes(problem: FitProblem, inference: Inference) -> Iterator[str]:
    space = problem.space
    for data, agreement in zip(problem.data, inference.uncertainty.agreements, strict=True):
        if agreement.miss.trivial and not agreement.misfit:
            yield (
                f"{data.entry.name}: the fit leaves a trivial misfit, which only so many data "
                f"could show: {agreement.miss.trivial}."
            )
    for data, noise in zip(problem.data, inference.uncertainty.noises, strict=True):
        if noise.amplification > _NOTABLE_GAIN and not noise.is_patterned:
            yield (
                f"{data.entry.name}: the cells' interactions may raise the variance of a count "
                f"{noise.amplification:.2g} times. The intervals are widened for that."
            )
    for k, parameter in enumerate(space.parameters):
        pairs = zip(inference.box, (space.lower, space.upper), strict=True)
        if left_out := parameter.beyond([None if a[k] == b[k] else a[k] for a, b in pairs]):
            yield (
                f"No start was drawn with {parameter.key} {left_out}, where solves are slow. To "
                "look for another answer there, put the first guess there."
            )
