"""Every model of a fit, fitted with the same weights, ranked, and tried on the data held out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.errors import InputError, RunError
from phenomig_cli.fitting.contract import Fitted, ForbiddenError, Noise, Values
from phenomig_cli.fitting.estimator.procedure import Estimator, Inference, Settled
from phenomig_cli.fitting.estimator.ranking import is_as_good, may_hold, scores_of
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.fitting.solves import Solves


@dataclass
class HeldOut:
    """How well a model predicts one data set that it did not see."""

    name: str
    misfit: float  # the mean squared residual, by weights that all the models share
    noise: Noise


@dataclass
class Entrant:
    problem: FitProblem
    inference: Inference
    score: float
    held_out: list[HeldOut]


@dataclass
class _Fit:
    problem: FitProblem
    solves: Solves
    estimator: Estimator
    settled: Settled

    @property
    def values(self) -> Values:
        return self.problem.space.values(self.settled.best)


def contest(
    largest: FitProblem, solves_of: Callable[[FitProblem], Solves], time_limit: float
) -> tuple[list[Entrant], list[str]]:
    """Best first, with a warning for each that could not be fitted. Only the best is profiled.

    The model with the most parameters is likely to be nearest to the data, so it sets the weights.
    """

    def fitted(problem: FitProblem, known: Values | None = None) -> _Fit:
        solves, settings = solves_of(problem), problem.settings
        estimator = Estimator(
            problem.space,
            problem.data,
            solves,
            settings.starts,
            settings.seed,
            time_limit,
            solves.begin,
        )
        return _Fit(problem, solves, estimator, estimator.settle(known))

    fits, failures = [fitted(largest)], []
    for problem in (largest, *largest.rivals) if largest.rivals else ():
        for data, weighed in zip(problem.data, largest.data, strict=True):
            data.keep_weights_of(weighed)
    for problem in largest.rivals:
        try:
            fits.append(fitted(problem, fits[0].values))
        except (InputError, RunError) as error:
            failures.append(f"the model `{problem.name}` is left out of the ranking: {error}")
    for fit in reversed(fits):
        _catch_up(fit, fits)
    inferences = [fit.estimator.inference(fit.settled) for fit in fits if len(fits) > 1]
    best = int(np.argmin(scores_of(inferences))) if inferences else 0
    inferences[best : best + 1] = [fits[best].estimator.profiled(fits[best].settled)]
    entrants = [
        Entrant(fit.problem, inference, score, _held_out(fit, inference, largest))
        for fit, inference, score in zip(fits, inferences, scores_of(inferences), strict=True)
    ]
    return sorted(entrants, key=lambda each: each.score), failures


def _catch_up(fit: _Fit, fits: list[_Fit]) -> None:
    """Search again from the best of the models that it may hold, if that fits better."""
    smaller = [each for each in fits if may_hold(fit.problem.space, each.problem.space)]
    held = min(smaller, key=lambda each: each.settled.misfit, default=None)
    if held and not is_as_good(fit.settled.misfit, held.settled.misfit):
        again = fit.estimator.settle(held.values)
        fit.settled = min(fit.settled, again, key=lambda each: each.misfit)


def _held_out(fit: _Fit, inference: Inference, largest: FitProblem) -> list[HeldOut]:
    """The largest model comes first, and sets the weights here too."""
    values, solves, found = fit.problem.space.values(inference.best), fit.solves, []
    errors = [values[p.key] for data in fit.problem.data for p in data.own_parameters]
    for number, data in enumerate(fit.problem.held_out, len(fit.problem.data)):
        # Tracks that were held out whole take the position error of those that were fitted.
        own = {p.key: float(np.mean(errors or 0)) for p in data.own_parameters} | values
        try:
            chosen = solves.refined(number, own, data.observed)
        except ForbiddenError as error:
            raise RunError(f"{data.entry.name} cannot be predicted: {error}") from None
        if (batches := solves.request(number, own, chosen.accurate)()) is None:
            refusal = solves.refusal_near([inference.best], np.inf)
            raise RunError(f"{data.entry.name} cannot be predicted {refusal}")
        expected = data.expected(prediction := batches.mean(axis=0))
        if fit.problem is not largest:
            data.keep_weights_of(largest.held_out[number - len(largest.data)])
        data.reweigh(own, expected, solves.stop)
        misfit = float(np.mean(data.residuals(expected, data.observed) ** 2))
        noise = data.noise(Fitted(own, prediction, expected, chosen.working), solves.stop)
        found.append(HeldOut(data.entry.name, misfit, noise))
    return found
