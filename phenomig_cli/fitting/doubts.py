"""The warnings and notes of a finished fit."""

from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.wording import percent
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.problem import FitProblem


def warnings(problem: FitProblem, inference: Inference, tolerance: float) -> Iterator[str]:
    yield from _about_solvers(problem, inference, tolerance)
    if not inference.is_settled:
        yield (
            "the search did not settle, so a better fit may exist. Raise fit.starts, or start "
            "from these values."
        )
    noises, agreements = inference.uncertainty.noises, inference.uncertainty.agreements
    for data, noise, agreement in zip(problem.data, noises, agreements, strict=True):
        if agreement.misfit:
            yield (
                f"the best fit does not describe the data in {data.entry.name}: "
                f"{agreement.misfit}. The intervals are widened for that, but the model may lack "
                f"something. Look at the figure, and check {data.suspects}."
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
    for k, parameter in enumerate(space.parameters):
        pairs = zip(inference.box, (space.lower, space.upper), strict=True)
        if left_out := parameter.beyond([None if a[k] == b[k] else a[k] for a, b in pairs]):
            yield (
                f"No start was drawn with {parameter.key} {left_out}, where solves are slow. To "
                "look for another answer there, put the first guess there."
            )
