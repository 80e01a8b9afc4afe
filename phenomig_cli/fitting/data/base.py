"""What every kind of measurement offers to a fit, beyond what the estimator asks."""

from abc import abstractmethod
from dataclasses import dataclass
from threading import Event

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.contract import Approximation, Data, Values
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.model.base import Simulation
from phenomig_cli.fitting.model.condition import Condition
from phenomig_cli.scenario import Scenario

# Shares of the data that lie where no cell can be.
STRAYS = 0.02  # are reported: fewer are the usual slips at an edge
TOO_MANY_STRAYS = 0.5  # are refused: the scale or the orientation must be wrong
SCALE_ADVICE = "Check `length_scale` and `orientation`, and the scenario's `domain` and `walls`."


@dataclass(eq=False)
class DataSet(Data):
    name: str
    seed: int
    condition: Condition
    simulation: Simulation
    warnings: list[str]
    notes: list[str]

    @property
    def own_parameters(self) -> list[Parameter]:
        return []

    @property
    def suspects(self) -> str:
        """The settings to check when no fit describes it."""
        return "the scales and the orientation"

    @property
    def keys(self) -> list[str]:
        """Those of the values that its prediction depends on."""
        return [*self.condition.paths, *(parameter.key for parameter in self.own_parameters)]

    @property
    def has_own_start(self) -> bool:
        return False

    def with_own_start(self, scenario: Scenario) -> Scenario:
        return scenario

    def cells_measured(self, expected: Floats) -> float:
        """So many independent cells would have its noise. 0 if its simulation need not know."""
        return 0.0

    @abstractmethod
    def predict(self, values: Values, how: Approximation, stop: Event) -> Floats:
        """One batch. It may run on another machine, and must change nothing."""
