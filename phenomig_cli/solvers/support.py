"""What a solver takes beyond the paper's model, and its refusal of the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

from phenomig_cli.common.errors import Problem
from phenomig_cli.fields.formulas import depends_on
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import LIVE_HERE
from phenomig_cli.model.rules import PLACE_AND_TIME
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.scenario.rules import Rules

_LOCAL = PLACE_AND_TIME | LIVE_HERE


@dataclass(frozen=True)
class Support:
    """By default, nothing."""

    name: str = ""  # of the solver or its option, where that is not just the solver's
    laws: tuple[str, ...] = ()  # that a rule may change
    reads_cells: bool = False  # whether a rule may read a cell's own state, and look ahead
    evolving_cues: bool = False
    cell_types: bool = False
    gamma_speeds: bool = False
    instead: str = ""  # advice, if not to use another solver

    def refusals(self, environment: Environment, solver: str) -> Iterator[Problem]:
        others = "`phenomig micro`" + " or `phenomig meso`" * (environment.grid.ndim < 3)
        for path, reason in self._lacks(environment):
            message = f"{self.name or f'`{solver}`'} {reason}. {self.instead or f'Use {others}'}."
            yield environment.scenario.origin.problem(path, message)

    def _lacks(self, environment: Environment) -> Iterator[tuple[KeyPath, str]]:
        scenario = environment.scenario
        for law, rule in environment.rules.items():
            own = [name for name, term in rule.terms.items() if depends_on(term) - _LOCAL]
            if law not in self.laws:
                yield ("rules", law), f"takes no rule on {law}"
            elif own and not self.reads_cells:
                reason = (
                    "takes rules that read only place, time, parameters, and cues or density there"
                )
                yield ("rules", law), f"{reason}, and this one reads {own[0]}"
        for name in () if self.evolving_cues else scenario.evolving_cues:
            yield ("cues", name), "takes no evolving cue"
        if scenario.cell_types and not self.cell_types:
            yield ("cell_types",), "has cells of one type"
        if scenario.speed_distribution.type == "gamma" and not self.gamma_speeds:
            yield ("speed_distribution",), "takes no gamma speeds"


EVERYTHING = Support(
    laws=tuple(Rules.model_fields),
    reads_cells=True,
    evolving_cues=True,
    cell_types=True,
    gamma_speeds=True,
)
