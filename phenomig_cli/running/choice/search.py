"""Takes the cheapest next step among the solvers, until one meets the tolerance or time is up.

Steps are chosen by modelled prices, so the same command gives the same answer on any machine. The
clock decides only what no longer fits within the time limit.
"""

import math
from typing import Any, NamedTuple

from phenomig_cli.common import wording
from phenomig_cli.common.errors import InputError, ScenarioError
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.goal import Answer, Goal, Offer, Route
from phenomig_cli.running.choice.ladder import Ladder
from phenomig_cli.running.choice.sampling import Sampling
from phenomig_cli.running.choice.trials import OutOfTimeError, Trials
from phenomig_cli.solvers import SOLVERS, traits
from phenomig_cli.store.result import Result

_WORTHWHILE = 0.85  # of the present error, for a step that will not reach the tolerance
_BOUNDLESS = 1e30


class Choice(NamedTuple):
    result: Result
    record: dict[str, Any]
    """What its provenance gains."""


def candidates(environment: Environment) -> list[str]:
    """The solvers that approximate the cells, and can take this scenario."""
    faithful = [name for name in SOLVERS if traits(name).fidelity]
    obstacles = {}
    for name in faithful:
        own = traits(name)
        assert own.fidelity is not None
        setting = environment.with_numerics(**own.fidelity.sections(environment.scenario))
        obstacles[name] = list(own.obstacles(setting))
    if all(obstacles.values()):
        raise ScenarioError(problem for each in obstacles.values() for problem in each)
    return [name for name in faithful if not obstacles[name]]


class Search:
    def __init__(
        self, environment: Environment, goal: Goal, trials: Trials, solvers: list[str]
    ) -> None:
        self.environment, self.goal, self.trials = environment, goal, trials
        self.ladders = [
            Ladder(environment, s, goal, trials) for s in solvers if not SOLVERS[s].samples
        ]
        self.cells = next(
            (Sampling(environment, s, goal, trials) for s in solvers if SOLVERS[s].samples), None
        )
        self.routes: list[Route] = [*self.ladders, *filter(None, [self.cells])]

    def conclude(self) -> Choice:
        best = None
        while best is None or best.error > self.goal.tolerance:
            self.trials.may_stop = best is not None
            if (offer := self._next(best)) is None:
                break
            try:
                offer.take()
            except OutOfTimeError:
                break
            best = self._best()
        if best is None:
            raise InputError(
                "no solver fits into the memory. Raise grid.spacing or time.save_every."
            )
        return Choice(best.result, self._record(best))

    def _best(self) -> Answer | None:
        answers = [ladder.answer for ladder in self.ladders if ladder.answer]
        if cells := self.cells:
            cells.rival = min(answers, key=lambda answer: answer.error, default=None)
            answers = [*map(cells.checked, answers), *filter(None, [cells.answer])]
        return min(answers, key=lambda answer: answer.error, default=None)

    def _next(self, best: Answer | None) -> Offer | None:
        left = self.goal.time_limit - self.trials.elapsed
        while True:
            offers = [
                r.offer(min(left / self.trials.pace(r.solver), _BOUNDLESS)) for r in self.routes
            ]
            found = [offer for offer in offers if offer]
            if found or best or left > _BOUNDLESS:
                break
            left = max(4 * left, 0.1)  # there must be an answer, however late
        if enough := [offer for offer in found if offer.error <= self.goal.tolerance * 1.001]:
            return min(enough, key=lambda offer: offer.price)
        closest = min(found, key=lambda offer: offer.error, default=None)
        return None if closest and best and closest.error > _WORTHWHILE * best.error else closest

    def _record(self, best: Answer) -> dict[str, Any]:
        goal, solver, warnings = self.goal, best.result.solver, list(best.warnings)
        reasons = [route.excuse() for route in self.routes if route.solver != solver]
        is_met, more = best.error <= goal.tolerance, None
        why = (
            "the cheapest way found to meet the tolerance"
            if is_met
            else "the best within the time limit"
        )
        if not is_met:
            more, advice = self._what_more_costs()
            warnings.append(
                f"the estimated error, {wording.percent(best.error)}, is beyond the tolerance of "
                f"{wording.percent(goal.tolerance)}. {advice}"
            )
        names = self.environment.scenario.substrates, self.environment.regions
        return {
            "warnings": warnings,
            "duration": round(self.trials.elapsed, 3),
            "accuracy": {
                "error_estimate": best.error,
                "error_sources": best.sources,
                "tolerance": goal.tolerance,
                "tolerance_met": is_met,
                "bin_widths": goal.widths(self.environment),
                "time_limit": goal.time_limit,
                "seconds_needed": more,
                "choice": f"Chose `{solver}` {best.setting}, as {why}"
                + (f": {', and '.join(reasons)}." if reasons else "."),
                "share_error": dict(zip(names[0], best.bars.shares.tolist(), strict=True)),
                "region_error": dict(zip(names[1], best.bars.regions.tolist(), strict=True)),
                "mass_error": float(best.bars.mass) if self.environment.scenario.turnover else 0.0,
            },
        }

    def _what_more_costs(self) -> tuple[float | None, str]:
        seconds, solver = math.inf, ""
        for route in self.routes:
            if (offer := route.offer(_BOUNDLESS)) and offer.error <= self.goal.tolerance * 1.001:
                seconds, solver = min(
                    (seconds, solver), (offer.price * self.trials.pace(route.solver), route.solver)
                )
        if not solver:
            return (
                None,
                "No solver is likely to meet it here. Raise the tolerance, or widen the bins.",
            )
        # The limit has just proved too short, whatever the price says.
        seconds = max(seconds + self.trials.elapsed, 2 * self.goal.time_limit)
        return seconds, (
            f"Meeting it should take about {wording.duration(seconds)}, with `{solver}`. Raise the "
            "time limit, or widen the bins."
        )
