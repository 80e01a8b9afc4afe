"""A cohort's laws on its nodes, averaged over each grid cell.

Arrays have length 1 along whatever they do not depend on, so that a rule that is the same
everywhere takes no memory.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import NEGLIGIBLE, PHENOTYPE, STRAIGHT, TIME, depends_on, evaluate
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import EVENTS, rate_of
from phenomig_cli.model.phenotypes import PhenotypeNodes
from phenomig_cli.model.rules import PLACE
from phenomig_cli.model.sensor import Sensor
from phenomig_cli.model.states import CellState, facing, factor, required_factor
from phenomig_cli.solvers.meso.extended.cohorts import Cohort
from phenomig_cli.solvers.meso.extended.quadrature import headings_by_sector
from phenomig_cli.solvers.meso.extended.speeds import base_speeds, spread_of
from phenomig_cli.solvers.relaxation import sample_points

_VALUES_PER_TASK = 2_000_000  # in its largest array: few enough for the cache, and for Ctrl-C
_EVEN = 1e-9  # sectors whose chances differ by less are all alike
_SLOW = 0.01  # of the top speed: a miss among slower cells moves none of them far


class NodeLaws(NamedTuple):
    """Each array starts with (grid cell, phenotype node)."""

    headings: Floats  # (old direction, new direction): the chances after a turn
    speeds: Floats  # (old direction, new direction, speed): likewise, for that direction
    turning: Floats  # (direction): the rate, and likewise for the next three
    switching: Floats
    division: Floats
    death: Floats
    switches: Floats  # (direction, new node): the chances after a switch
    flows: Floats  # the same, times its rate
    square_miss: Floats  # the share by which the nodes miss the mean square of a new speed


class _Sensed(NamedTuple):
    """(grid cell, phenotype node, direction): what a cell senses, before any rule."""

    chances: Floats
    speeds: Floats  # (base speed) their chances
    is_bare: Array  # whether there is no ECM in reach


class LawMaker:
    def __init__(
        self, environment: Environment, nodes: PhenotypeNodes, directions: Floats, centres: Floats
    ) -> None:
        self.environment, self.nodes, self.centres = environment, nodes, centres
        self.sensor = Sensor(environment, len(directions))
        self.headings = headings_by_sector(environment, len(directions))
        self.straight = np.tensordot(directions, self.headings, 1).clip(-1, 1)

    def laws(self, cohorts: list[Cohort], time: float, team: Team) -> list[NodeLaws]:
        remembers = any(STRAIGHT in rule.reads for rule in self.environment.rules.values())
        speeds = max(len(cohort.speeds.values) for cohort in cohorts)
        size = len(self.nodes.values) * self.headings[0].size * speeds
        size *= len(self.straight) if remembers else 1
        # Every task has two cells or more, so that a length of 1 can only mean "the same for all".
        tasks = min(len(self.centres) * size // _VALUES_PER_TASK + 1, len(self.centres) // 2 or 1)
        varies = any(depends_on(field) & PLACE for field in self.environment.felt_fields)
        parts = np.array_split(self.centres, tasks) if varies else [self.centres[:1]]
        found = team.map(lambda centres: self._in_cells(cohorts, centres, time), parts)
        return [
            NodeLaws(*map(_joined, zip(*each, strict=True))) for each in zip(*found, strict=True)
        ]

    def _in_cells(self, cohorts: list[Cohort], centres: Floats, time: float) -> list[NodeLaws]:
        sums: list[list[Floats]] = [[np.zeros(())] * len(NodeLaws._fields) for _ in cohorts]
        places = list(sample_points(self.environment, centres))
        for points in places:
            state = self._state(points, time)
            sensed = self._sensed(points, state)
            for total, cohort in zip(sums, cohorts, strict=True):
                more = self._at_points(cohort, state | cohort.inherited, sensed)
                total[:] = map(np.add, total, more)
        means = (NodeLaws(*(values / len(places) for values in total)) for total in sums)
        return [each._replace(speeds=_normalised(each.speeds)) for each in means]

    def _state(self, points: Floats, time: float) -> CellState:
        """(grid cell, phenotype node, old direction, direction, sample)."""
        state: CellState = {a: x[:, None, None, None, None] for a, x in enumerate(points.T)}
        state[PHENOTYPE] = self.nodes.values[:, None, None, None]
        state[TIME], state[STRAIGHT] = np.array(time), self.straight
        return facing(self.environment, state, self.headings)

    def _sensed(self, points: Floats, state: CellState) -> _Sensed:
        environment, time = self.environment, float(state[TIME])
        varies = (depends_on(environment.ecm) | depends_on(environment.speed)) & PLACE
        found = self.sensor.moments(points if varies else points[:1], self.nodes.values, time, True)
        chances, speed, square = np.moveaxis(found.by_direction, 2, 0)
        some = np.maximum(chances, 1e-300)
        speeds = base_speeds(environment).distribution(speed / some, square / some)
        is_even = np.ptp(chances, axis=-1, keepdims=True) < _EVEN
        ecm = np.max(np.broadcast_arrays(*self._ecm_probes(state)), axis=0)[:, :, 0, :1, 0]
        return _Sensed(chances, speeds, is_even & (ecm < NEGLIGIBLE))

    def _ecm_probes(self, state: CellState) -> Iterator[Floats]:
        """The sensor makes all directions alike both in an even ECM and in none."""
        environment, grid = self.environment, self.environment.grid
        radius = np.interp(state[PHENOTYPE], (0, 1), environment.scenario.sensing.radius)
        for share in (1,) if environment.scenario.sensing.weight.type == "edge" else (0, 0.5, 1):
            points = [state[axis] for axis in range(grid.ndim)]
            points[0] = grid.confined(0, points[0] + share * radius)
            yield evaluate(environment.ecm, points, float(state[TIME]))

    def _at_points(self, cohort: Cohort, state: CellState, sensed: _Sensed) -> NodeLaws:
        """Its `speeds` are weighted by the chance of their direction, ready to be averaged."""
        environment = self.environment
        for law in environment.rules:
            required_factor(environment, law, state)
        weights = factor(environment, "direction", state)
        weights = weights / (weights.max(axis=(-1, -2), keepdims=True) + 1e-300)
        headings = sensed.chances[:, :, None] * weights.mean(axis=-1)
        headings = _normalised(headings * ~sensed.is_bare[:, :, None])
        speeds, miss = self._speeds(
            cohort, state, sensed, _normalised(weights.mean(2, keepdims=True))
        )
        chances = headings if speeds.shape[2] > 1 else headings.mean(axis=2, keepdims=True)
        turning, switching, division, death = (
            rate_of(environment, event, state)[:, :, 0] for event in EVENTS
        )
        switches = self._switches(state)
        return NodeLaws(
            headings=headings,
            speeds=speeds * (chances[..., None] + 1e-300),
            turning=turning.mean(axis=-1),
            switching=switching.mean(axis=-1),
            division=division.mean(axis=-1),
            death=death.mean(axis=-1),
            switches=switches.mean(axis=-2),
            flows=(switching[..., None] * switches).mean(axis=-2),
            square_miss=(miss * chances).sum(axis=-1).mean(axis=-1),
        )

    def _speeds(
        self, cohort: Cohort, state: CellState, sensed: _Sensed, samples: Floats
    ) -> tuple[Floats, Floats]:
        """The chances of each speed for each direction, and their miss of the mean square.

        `samples` weigh the headings within a sector.
        """
        base, factors = (
            base_speeds(self.environment).values,
            factor(self.environment, "speed", state),
        )
        samples = samples if factors.shape[-1] > 1 else np.ones(1)
        table = cohort.speeds.at(factors[..., None] * base)  # (…, sample, base speed, speed)
        table = (table * samples[..., None, None]).sum(axis=-3)
        speeds = (sensed.speeds[:, :, None, :, None] @ table)[..., 0, :]
        wanted = (sensed.speeds @ base**2)[:, :, None] * (factors**2 * samples).sum(axis=-1)
        wanted = wanted * (1 + spread_of(self.environment) ** 2)
        usual = (
            wanted.mean(axis=-1, keepdims=True) + (_SLOW * cohort.speeds.values[-1]) ** 2 + 1e-300
        )
        return speeds, np.abs(speeds @ cohort.speeds.values**2 - wanted) / usual

    def _switches(self, state: CellState) -> Floats:
        """(grid cell, phenotype node, direction, sample, new node)."""
        environment, memory = self.environment, self.nodes.memory
        rule = environment.rules.get("phenotype")
        target = evaluate(rule.formula if rule else environment.phenotype, state).clip(0, 1)
        centres = target + memory * (state[PHENOTYPE] - target) if memory else target
        return self.nodes.around(centres)[:, :, 0]


def _normalised(weights: Floats) -> Floats:
    """Along the last axis. If none has weight, all are alike."""
    weights = weights + (weights.sum(axis=-1, keepdims=True) == 0)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _joined(parts: tuple[Floats, ...]) -> Floats:
    return np.ascontiguousarray(np.concatenate(parts) if len(parts[0]) > 1 else parts[0])
