"""The price of one event in the extended engine, calibrated as `solvers/costs.py` says."""

import numpy as np

from phenomig_cli.fields.formulas import HEADING, STRAIGHT
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import EVENTS
from phenomig_cli.model.live import LIVE
from phenomig_cli.model.rules import BY_HEADING, PLACE_AHEAD, PLACE_AND_TIME
from phenomig_cli.model.states import facing, factor, typical_states
from phenomig_cli.solvers.micro.sparseness import plain_acceptance

PROPOSALS = 3  # of a heading in each pass, which then accept 2 in 3 under exp(2 * straight)
MOST_PASSES = 24  # that a cell waits, before `sectors` finds its heading for about as much again
# In nanoseconds, for one pass of one cell.
_NS_PER_AXIS = 5
_NS_PER_OPERATION = 0.4  # of a formula
_NS_TO_LOOK_UP = 6  # a live field
_NS_PER_PROPOSAL = 3
_NS_TO_DRAW = 7  # a phenotype or a speed from a distribution
_NS_TO_BOUND = 15  # a rule by interval arithmetic, besides three times its operations
_NULL_CANDIDATES = 1.5  # passes for each event, where rates vary along a flight
_STATES, _HEADINGS = 256, 64  # of the typical ones, to estimate the acceptance


@once
def nanoseconds_per_event(environment: Environment) -> float:
    scenario, rules = environment.scenario, environment.rules
    sizes = {
        law: _NS_PER_OPERATION * len(rule.formula.walk()) + _NS_TO_LOOK_UP * len(rule.reads & LIVE)
        for law, rule in rules.items()
    }
    fields = _NS_PER_OPERATION * len(environment.speed.walk() + environment.phenotype.walk())
    draws = (scenario.kernel.type != "dirac") + (scenario.speed_distribution.type != "dirac")
    nanoseconds = _NS_PER_AXIS * environment.grid.ndim + fields + sum(sizes.values())
    nanoseconds += _NS_TO_DRAW * draws
    bounded = [law for law, rule in rules.items() if rule.reads & _bounded_if_read(law)]
    nanoseconds += sum(_NS_TO_BOUND + 3 * sizes[law] for law in bounded)
    passes = _NULL_CANDIDATES if set(bounded) & set(EVENTS) else 1.0
    acceptance = plain_acceptance(environment) * _acceptance(environment)
    if acceptance < 1 or "direction" in environment.live_laws:
        weighing = sizes.get("direction", 0) + _NS_PER_OPERATION * len(environment.ecm.walk())
        nanoseconds += PROPOSALS * (_NS_PER_PROPOSAL + weighing)
        passes += min(1 / (1 - (1 - max(acceptance, 1e-6)) ** PROPOSALS), 2 * MOST_PASSES) - 1
    return nanoseconds * passes


def _bounded_if_read(law: str) -> frozenset[int]:
    if law in EVENTS:
        return PLACE_AND_TIME | BY_HEADING | LIVE
    return PLACE_AND_TIME | PLACE_AHEAD | LIVE if law == "direction" else frozenset()


def _acceptance(environment: Environment) -> float:
    """The share of uniform proposals that the rule on direction accepts."""
    typical = typical_states(environment)
    headings = np.array([typical[HEADING + a][:_HEADINGS] for a in range(environment.grid.ndim)])
    state = facing(
        environment, {key: row[:_STATES, None] for key, row in typical.items()}, headings
    )
    weights = factor(environment, "direction", state | {STRAIGHT: typical[STRAIGHT][-_HEADINGS:]})
    weights = weights + 1e-300
    return float(1 / (weights.max(axis=1) / weights.mean(axis=1)).mean())
