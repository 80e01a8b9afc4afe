"""What every kind of measurement offers to a fit, beyond what the estimator asks."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from threading import Event
from typing import Any

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.wording import percent
from phenomig_cli.fitting.contract import Approximation, Data, Values
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.model.base import Simulation
from phenomig_cli.fitting.model.condition import Condition
from phenomig_cli.scenario import Scenario

# Shares of the data that lie where no cell can be.
STRAYS = 0.02  # are reported: fewer are the usual slips at an edge
_TOO_MANY_STRAYS = 0.5  # are refused: the scale or the orientation must be wrong
SCALE_ADVICE = "Check `length_scale` and `orientation`, and the scenario's `domain` and `walls`."


@dataclass(frozen=True)
class Entry:
    """One entry of `fit.data`. It gathers the remarks that are made while its files are read."""

    name: str
    number: int
    seed: int
    experiment: Condition  # with the scenario's own times and start
    rivals: Sequence[Condition]  # that experiment under every model, which must see the same data
    times: tuple[float, float] = (-math.inf, math.inf)  # the data after one, up to the other
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def report_strays(self, share: float, what: str, least: float = STRAYS) -> None:
        if share > _TOO_MANY_STRAYS:
            raise ValueError(f"{share:.0%} {what}. {SCALE_ADVICE}")
        if share > least:
            self.warnings.append(f"{percent(share)} {what}, and are left out. {SCALE_ADVICE}")


@dataclass(eq=False, kw_only=True)
class DataSet(Data):
    entry: Entry
    condition: Condition  # the experiment as it is simulated
    simulation: Simulation
    own_parameters: Sequence[Parameter] = ()  # which are not in the scenario
    suspects: str = "the scales and the orientation"  # to check when no fit describes it
    has_own_start: bool = False
    weights: Any = None  # in a form of its own
    are_weights_fixed: bool = False

    @property
    def keys(self) -> list[str]:
        """Those of the values that its prediction depends on."""
        return [*self.condition.paths, *(parameter.key for parameter in self.own_parameters)]

    def depends_on(self, key: str) -> bool:
        return key in self.keys

    def reweigh(self, values: Values, expected: Floats, stop: Event) -> None:
        if not self.are_weights_fixed:
            self.weights = self._weights_at(values, expected, stop)

    def keep_weights_of(self, other: "DataSet") -> None:
        """From now on. Rival models can be compared only by the same weights."""
        self.weights, self.are_weights_fixed = other.weights, True

    @abstractmethod
    def _weights_at(self, values: Values, expected: Floats, stop: Event) -> Any: ...

    def with_own_start(self, scenario: Scenario) -> Scenario:
        return scenario

    def cells_measured(self, expected: Floats) -> float:
        """So many independent cells would have its noise. 0 if its simulation need not know."""
        return 0.0

    def cells_per_mass(self, prediction: Floats) -> list[tuple[float, float]]:
        """Where the unit of density matters: the range that each replicate allows for it."""
        return []

    @abstractmethod
    def predict(self, values: Values, how: Approximation, stop: Event) -> Floats:
        """One batch. It may run on another machine, and must change nothing."""
