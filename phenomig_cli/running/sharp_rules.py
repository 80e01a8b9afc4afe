"""Refuses a rule that alone would make a run take hours."""

import numpy as np

from phenomig_cli.common import wording
from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.states import factor, in_words, typical_states
from phenomig_cli.solvers import datasheet
from phenomig_cli.solvers.costs import TOO_LONG

_SLOWING = 100  # times the price without it: a rule that costs less is not what makes a run long


def refuse_sharp_rule(environment: Environment, solver: str) -> None:
    """Raises ScenarioError if the run is too long, and would be short without one of its rules."""
    scenario, cost = environment.scenario, datasheet(solver).cost

    def seconds_without(law: str) -> float:
        assert scenario.rules is not None
        rules = scenario.rules.model_copy(update={law: None})
        return cost(
            environment.with_values(scenario.model_copy(update={"rules": rules})), 1
        ).seconds

    seconds = cost(environment, 1).seconds
    least, law = min((seconds_without(law), law) for law in environment.rules)
    if seconds < max(TOO_LONG, _SLOWING * least):
        return
    state = typical_states(environment)
    values = np.broadcast_to(factor(environment, law, state), len(state[0]))
    extreme = np.abs(np.log(values + 1e-300) * (values > 0)).argmax()
    where = in_words(environment, environment.rules[law], {k: v[extreme] for k, v in state.items()})
    message = (
        f"it is so sharp that `{solver}` would take {wording.duration(seconds)}, against "
        f"{wording.duration(least)} without it. It is {values[extreme]:.3g}{where}. Keep it nearer "
        "to 1, as with min(…, 100)."
    )
    raise ScenarioError([scenario.origin.problem(("rules", law), message)])
