"""Which route takes the next step, and when the search stops.

It takes the cheapest offer that should meet the tolerance in the time left. Failing that, it takes
the most accurate one. It stops when an answer meets the tolerance, when no offer is worth taking,
or when a solve overruns the time limit. Once a pattern is seen to grow from noise, no resolution
would meet a tolerance, so it gives one sample of cells and no estimate.

Offers are compared by modelled prices, so the same command gives the same answer on any machine.
The clock decides only what no longer fits within the time limit.
"""

import contextlib
import math
from typing import Any

from phenomig_cli.analysis.accuracy import Answer, checked_by_pilot
from phenomig_cli.common.errors import InputError, ScenarioError
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice import report
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.choice.ladder import Ladder
from phenomig_cli.running.choice.route import Offer, Route
from phenomig_cli.running.choice.sampling import Sampling
from phenomig_cli.running.choice.trials import OutOfTimeError, Trials
from phenomig_cli.solvers import SOLVERS, datasheet
from phenomig_cli.store.result import Result

_WORTHWHILE = 0.85  # of the present error: a step short of the tolerance must promise this or less
_ROUNDING = 1.001  # times the tolerance, within which a predicted error meets it
_LARGEST_BUDGET = 1e30  # seconds; it is finite, so that an infinite price is always beyond it
_PRICE_ERROR = 3  # most solves take within this factor of their price (docs/numerics.md)


def candidates(environment: Environment) -> list[str]:
    """The solvers that approximate the cells, and can take this scenario."""
    obstacles = {}
    for name in SOLVERS:
        if fidelity := datasheet(name).fidelity:
            setting = environment.with_numerics(**fidelity.sections(environment.scenario))
            obstacles[name] = datasheet(name).refusals(setting, name)
    if all(obstacles.values()):
        raise ScenarioError(problem for each in obstacles.values() for problem in each)
    return [name for name, found in obstacles.items() if not found]


class Search:
    def __init__(
        self, environment: Environment, goal: Goal, trials: Trials, solvers: list[str]
    ) -> None:
        self.goal, self.trials = goal, trials
        ladders = [Ladder(environment, s, goal, trials) for s in solvers if not SOLVERS[s].samples]
        samplings = [Sampling(environment, s, goal, trials) for s in solvers if SOLVERS[s].samples]
        self.ladders, self.sampling = ladders, next(iter(samplings), None)
        self.routes: list[Route] = [*ladders, *samplings]

    def conclude(self) -> tuple[Result, dict[str, Any]]:
        """The most accurate result, and what its provenance gains."""
        best = self._first_answer()
        if best and not self.trials.saw_pattern:
            best = self._improved(best)
        if best and self.trials.saw_pattern and not self.sampling:  # a fit takes only grid solvers
            return best.result, report.record_of_pattern(best.result, self.ladders[0])
        if best is None or self.trials.saw_pattern:
            return self._one_pattern()
        further = self._quickest_without_limit() if best.error > self.goal.tolerance else None
        return best.result, report.record(best, self.routes, further)

    def _improved(self, best: Answer) -> Answer:
        self.trials.end_overtime()
        with contextlib.suppress(OutOfTimeError):
            while best.error > self.goal.tolerance and (offer := self._improvement(best)):
                offer.take()
                best = self._best() or best
                if self.trials.saw_pattern:
                    break
        return best

    def _one_pattern(self) -> tuple[Result, dict[str, Any]]:
        route = self.sampling
        assert route is not None
        seconds = (self.goal.time_limit - self.trials.elapsed) / _PRICE_ERROR
        try:
            result = route.as_asked(seconds / self.trials.pace(route.solver))
        except OutOfTimeError:
            raise report.no_answer(route, route.least_price()) from None
        return result, report.record_of_pattern(result, route)

    def _first_answer(self) -> Answer | None:
        """None if a pattern shows before there is one, and a sampler can draw it."""
        while (best := self._best()) is None and not (self.trials.saw_pattern and self.sampling):
            route, offer = self._first_offer()
            try:
                offer.take()
            except OutOfTimeError:
                raise report.no_answer(route, offer.price) from None
        return best

    def _first_offer(self) -> tuple[Route, Offer]:
        """Make for the tolerance if that is safely in time, and else for the quickest answer."""
        if enough := self._enough(self._offers(self.goal.time_limit / _PRICE_ERROR)):
            return min(enough.items(), key=lambda pair: pair[1].price)
        route = min(self.routes, key=lambda r: r.least_price() * self.trials.pace(r.solver))
        if (price := route.least_price()) < math.inf and (offer := route.offer(price)):
            return route, offer
        raise InputError("no solver fits into the memory. Raise grid.spacing or time.save_every.")

    def _improvement(self, best: Answer) -> Offer | None:
        """The next step, or None if none that fits into the time left is worth taking."""
        offers = self._offers(self.goal.time_limit - self.trials.elapsed)
        if enough := self._enough(offers):
            return min(enough.values(), key=lambda offer: offer.price)
        closest = min(offers.values(), key=lambda offer: offer.error, default=None)
        return closest if closest and closest.error <= _WORTHWHILE * best.error else None

    def _offers(self, seconds: float) -> dict[Route, Offer]:
        """What each route can do within so many seconds on this machine."""
        pace = self.trials.pace
        budgets = {r: min(seconds / pace(r.solver), _LARGEST_BUDGET) for r in self.routes}
        return {r: offer for r, budget in budgets.items() if (offer := r.offer(budget))}

    def _enough(self, offers: dict[Route, Offer]) -> dict[Route, Offer]:
        return {r: o for r, o in offers.items() if o.error <= self.goal.tolerance * _ROUNDING}

    def _best(self) -> Answer | None:
        """The answer with the least error, once the last sample has checked the grid solutions."""
        answers = [ladder.answer for ladder in self.ladders if ladder.answer]
        if sampling := self.sampling:
            sampling.grid_answer = min(answers, key=lambda answer: answer.error, default=None)
            if pilot := sampling.answer:
                check = pilot.result, sampling.widths, self.goal.tolerance
                answers = [*(checked_by_pilot(answer, *check) for answer in answers), pilot]
        return min(answers, key=lambda answer: answer.error, default=None)

    def _quickest_without_limit(self) -> tuple[float, str] | None:
        """The seconds in which the tolerance could still be met, and the solver."""
        offers, pace = self._enough(self._offers(math.inf)).items(), self.trials.pace
        return min(((o.price * pace(r.solver), r.solver) for r, o in offers), default=None)
