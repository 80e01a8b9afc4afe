"""What the search knows of a solver: its best answer so far, and the next step that it offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from phenomig_cli.analysis.accuracy import Answer
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.choice.trials import Trials
from phenomig_cli.solvers import datasheet
from phenomig_cli.store.result import Result


class Offer(NamedTuple):
    """A next step, which may be only the first of several towards a resolution."""

    error: float  # predicted for that resolution
    price: float  # of reaching it, as `Trials.price` gives it
    take: Callable[[], None]


class Route(ABC):
    """One solver at ever finer resolution, with the options that bring it closest to the cells."""

    def __init__(self, environment: Environment, solver: str, goal: Goal, trials: Trials) -> None:
        self.solver, self.goal, self.trials, own = solver, goal, trials, datasheet(solver)
        assert own.fidelity is not None
        self.fidelity, self.widths = own.fidelity, goal.widths(environment)
        self.environment = environment.with_numerics(**self.fidelity.sections(environment.scenario))
        self.answer: Answer | None = None

    @abstractmethod
    def offer(self, budget: float) -> Offer | None:
        """The way to the tolerance if its price is within the budget, and else the best that is."""

    @abstractmethod
    def least_price(self) -> float:
        """The smallest budget for which it has an offer, before its first answer."""

    @abstractmethod
    def why_passed_over(self) -> str: ...

    def _warnings(self, result: Result, environment: Environment) -> list[str]:
        """The solver's warnings, without those that its bias already puts a figure on."""
        counted = set(self.fidelity.closure_doubts(environment))
        return [message for message in result.warnings if message not in counted]
