"""The rules as data for the kernels, in box lengths and end times."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import (
    HEADING,
    INHERITED,
    NEGLIGIBLE,
    PHENOTYPE,
    STRAIGHT,
    depends_on,
    evaluate,
    substituted,
)
from phenomig_cli.fields.intervals import bounds
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import EVENTS, base_rates
from phenomig_cli.model.rule_checks import enclosed, largest_found
from phenomig_cli.model.rules import BY_HEADING, PLACE_AHEAD, PLACE_AND_TIME, Rule, held_within
from phenomig_cli.model.states import CellState
from phenomig_cli.scenario.biology import GammaSpeeds
from phenomig_cli.scenario.expression import Formula, apply, constant, variable
from phenomig_cli.solvers.micro.extended.prices import PROPOSALS
from phenomig_cli.solvers.micro.kernel_data import FIRST_LAW, FIRST_SHARE
from phenomig_cli.solvers.micro.sizes import event_rate

# The program's fields. The first seven are the rules, and the first four of those are `EVENTS`.
LAWS = (*EVENTS, "direction", "speed", "phenotype")
TURNING, SWITCHING, DIVISION, DEATH, DIRECTION, SPEED_FACTOR, PHENOTYPE_RULE = range(
    FIRST_LAW, FIRST_LAW + len(LAWS)
)
TOTAL_RATE, LARGEST_WEIGHT = range(FIRST_LAW + len(LAWS), FIRST_SHARE)
EVENTS_PER_WINDOW = (
    2.0  # expected: a longer window loosens the majorant, and a shorter wastes passes
)
_TURNS_TO_SETTLE = 8  # mean flights, by which even a heading that is held twice as long has ended
_TURNS_TO_FORGET = 30  # with memory: three times what exp(5 * straight) takes to forget a heading
_HEADROOM = 4  # times the largest value found, for a rule that interval arithmetic cannot bound


class Laws(NamedTuple):
    rates: Floats  # (event, 2): each base rate at phenotype 0, and its rise to phenotype 1
    rates_vary: bool  # along a flight
    first_window: float  # the time over which they are bounded, before it adapts
    weight_is_bounded: bool  # by the field LARGEST_WEIGHT, wherever the cell is
    ecm_steers: bool
    proposals: int
    reads_heading: bool  # whether any rule does; and likewise for the next two
    reads_straight: bool
    looks_ahead: bool
    gamma_shape: float  # of the speed; 0 if that has no gamma distribution
    settling: float  # the time for which a first cell turns on the spot, before the start


def _with_a_bound(environment: Environment, rule: Rule) -> Formula:
    """Interval arithmetic finds no bound for a / (a + b) across an edge where a gives way to b.

    Such a rule is searched for its largest value, which then has to serve. Beyond that it is made
    negative, so that a cell which gets there stops the run.
    """
    if rule.law in ("speed", "phenotype") or enclosed(environment, rule)[1] < np.inf:
        return rule.formula
    most = _HEADROOM * max(largest_found(environment, rule), 1)
    penalty = apply("multiply", apply("less", most, rule.formula), 2 * most)
    return apply("subtract", apply("min", most, rule.formula), penalty)


def _on_tables(rule: Rule, tables: Mapping[int, Formula]) -> Formula:
    """Noise may take it below 0. Whether it is truly negative is seen on smoother fields."""
    return apply("max", 0, substituted(rule.formula, tables))


class RuleFields:
    """The formulas that the kernels evaluate.

    A part that reads only a cell's type and traits never changes. It is worked out once for each
    founder, and the formulas read it as a coordinate.
    """

    def __init__(self, environment: Environment, tables: Mapping[int, Formula]) -> None:
        """`tables` stand for the live coordinates."""
        self.environment, self._lifelong = environment, list[Formula]()
        rules = {
            law: _on_tables(rule, tables) if rule.is_live else _with_a_bound(environment, rule)
            for law, rule in environment.rules.items()
        }
        given = dict.fromkeys(LAWS, constant(1)) | {"phenotype": environment.phenotype} | rules
        given["phenotype"] = held_within(given["phenotype"], 0, 1)
        self.direction = given["direction"]
        self.weight_is_bounded = not depends_on(self.direction) & {
            *PLACE_AND_TIME,
            *PLACE_AHEAD,
            PHENOTYPE,
        }
        self.rates = base_rates(environment) * environment.scenario.time.duration
        fields = {FIRST_LAW + n: given[law].rewritten(self._hoisted) for n, law in enumerate(LAWS)}
        self.fields = fields | {
            TOTAL_RATE: self._total_rate(fields),
            LARGEST_WEIGHT: variable(INHERITED + len(self._lifelong)),
        }

    def _hoisted(self, node: Formula) -> Formula | None:
        if not (reads := depends_on(node)) or min(reads) < INHERITED:
            return None
        self._lifelong.append(node)
        return variable(INHERITED + len(self._lifelong) - 1)

    def _total_rate(self, fields: dict[int, Formula]) -> Formula:
        terms = []
        for field, (least, rise) in enumerate(self.rates.tolist(), FIRST_LAW):
            by_phenotype = apply("add", apply("multiply", variable(PHENOTYPE), rise), least)
            if least or rise:
                terms.append(apply("multiply", fields[field], by_phenotype if rise else least))
        return reduce(lambda total, term: apply("add", total, term), terms)

    def lifelong(self, founders: CellState) -> Floats:
        """(founder, coordinate from INHERITED on), given their types and traits."""
        columns = [evaluate(part, founders) for part in self._lifelong]
        box = {number: (values, values) for number, values in founders.items()}
        box |= dict.fromkeys(range(HEADING, STRAIGHT + 1), (np.array(-1.0), np.array(1.0)))
        with np.errstate(all="ignore"):
            columns.append(
                bounds(self.direction, box)[1] if self.weight_is_bounded else np.zeros(1)
            )
        return np.column_stack([np.broadcast_to(c, len(founders[INHERITED])) for c in columns])

    def laws(self) -> Laws:
        environment, scenario = self.environment, self.environment.scenario
        reads = set().union(
            *map(depends_on, (self.fields[FIRST_LAW + n] for n in range(len(LAWS))))
        )
        ecm, speeds = environment.ecm, scenario.speed_distribution
        ecm_steers = bool(depends_on(ecm) or evaluate(ecm, {}) < NEGLIGIBLE)
        is_even = not (ecm_steers or depends_on(self.direction) & BY_HEADING)
        return Laws(
            rates=self.rates,
            rates_vary=bool(depends_on(self.fields[TOTAL_RATE]) & (PLACE_AND_TIME | BY_HEADING)),
            first_window=EVENTS_PER_WINDOW / (event_rate(environment) * scenario.time.duration + 1),
            weight_is_bounded=self.weight_is_bounded,
            ecm_steers=ecm_steers,
            proposals=1 if is_even else PROPOSALS,
            reads_heading=bool(reads & set(range(HEADING, STRAIGHT))),
            reads_straight=STRAIGHT in reads,
            looks_ahead=bool(reads & PLACE_AHEAD),
            gamma_shape=speeds.cv**-2 if isinstance(speeds, GammaSpeeds) and speeds.cv else 0.0,
            settling=self._settling_turns(ecm_steers)
            / (scenario.turning_rate * scenario.time.duration),
        )

    def _settling_turns(self, ecm_steers: bool) -> int:
        """0 if one turn from an even heading already gives the steady state."""
        if not self.environment.starts_steady:
            return 0
        by_direction = depends_on(self.direction)
        is_steered = ecm_steers or by_direction & BY_HEADING - {STRAIGHT}
        is_held = depends_on(self.fields[TURNING]) & BY_HEADING
        if STRAIGHT in by_direction:
            return _TURNS_TO_FORGET if is_steered or is_held else 0
        return _TURNS_TO_SETTLE if is_held else 0
