"""A cohort's laws on its nodes, averaged over each grid cell.

Arrays have length 1 along whatever they do not depend on, so that a rule that is the same
everywhere takes no memory.
"""

from collections.abc import Iterator, Set
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import NEGLIGIBLE, PHENOTYPE, STRAIGHT, TIME, depends_on, evaluate
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import EVENTS, rate_of
from phenomig_cli.model.live import LIVE_AHEAD, row_of
from phenomig_cli.model.phenotypes import PhenotypeNodes
from phenomig_cli.model.rules import PLACE, PLACE_AHEAD
from phenomig_cli.model.sensor import Sensor
from phenomig_cli.model.states import CellState, facing, factor, required_factor
from phenomig_cli.scenario.rules import Rules
from phenomig_cli.solvers.coupling.readings import shifted
from phenomig_cli.solvers.meso.extended.cohorts import Cohort
from phenomig_cli.solvers.meso.extended.quadrature import headings_by_sector
from phenomig_cli.solvers.meso.extended.speeds import base_speeds, spread_of
from phenomig_cli.solvers.relaxation import sample_points, sub_cell_offsets

_VALUES_PER_TASK = 2_000_000  # in its largest array: few enough for the cache, and for Ctrl-C
_ALL_LAWS, _SWITCHES = frozenset(Rules.model_fields), frozenset({"switching", "phenotype"})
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

    chances: Floats  # all 0 where there is no ECM in reach
    speeds: Floats  # (base speed) their chances


Tables = dict[str, Floats]  # some of the fields of `NodeLaws`


class LawMaker:
    """It works in tasks, each of a range of grid cells."""

    def __init__(
        self,
        environment: Environment,
        cohorts: list[Cohort],
        nodes: PhenotypeNodes,
        directions: Floats,
        cells: Array,
    ) -> None:
        self.environment, self.cohorts, self.nodes, self.cells = environment, cohorts, nodes, cells
        self.sensor, self.centres = (
            Sensor(environment, len(directions)),
            environment.grid.points()[cells],
        )
        self.headings = headings_by_sector(environment, len(directions))
        self.straight = np.tensordot(directions, self.headings, 1).clip(-1, 1)
        self.live = environment.live_laws
        if self.live & _SWITCHES:  # one table holds both
            self.live = self.live | _SWITCHES
        self._places = len(sub_cell_offsets(environment))  # in each grid cell
        self._tasks = self._cut_into_tasks()
        self._sensed_by_task: dict[int, _Sensed] = {}  # in the present epoch, for the live rules

    def _cut_into_tasks(self) -> list[slice]:
        environment, count = self.environment, len(self.cells)
        if not (self.live or any(depends_on(field) & PLACE for field in environment.felt_fields)):
            return [slice(0, 1)]
        remembers = any(STRAIGHT in rule.reads for rule in environment.rules.values())
        speeds = max(len(cohort.speeds.values) for cohort in self.cohorts)
        size = len(self.nodes.values) * self.headings[0].size * speeds
        size *= len(self.straight) if remembers else 1
        # Every task has two cells or more, so that a length of 1 can only mean "the same for all".
        tasks = min(count * size // _VALUES_PER_TASK + 1, count // 2 or 1)
        return [slice(*ends) for ends in pairwise(np.arange(tasks + 1) * count // tasks)]

    def for_epoch(self, time: float, team: Team) -> list[Tables]:
        """For each cohort, the tables that no live rule enters."""

        def work(task: slice) -> list[Tables]:
            places = list(sample_points(self.environment, self.centres[task]))
            sums, mean = [Tables() for _ in self.cohorts], _Sensed(*np.zeros((2, 1)))
            for points in places:
                state = self._state(points, time)
                sensed = self._sensed(points, state)
                self._add(sums, state, sensed, _ALL_LAWS - self.live)
                mean = _Sensed(*(a + b / len(places) for a, b in zip(mean, sensed, strict=True)))
            if self.live:
                self._sensed_by_task[task.start] = mean
            return _means(sums, len(places))

        return _joined(team.map(work, self._tasks))

    def for_interval(self, fields: Floats, time: float, team: Team) -> list[Tables]:
        """The other tables, at these live fields (row, grid…)."""
        environment, values = self.environment, self._live_values(fields)
        reads = set().union(*(rule.reads for rule in environment.rules.values()))
        by_place = bool(reads & (PLACE | PLACE_AHEAD)) or bool(self.live & _SWITCHES)

        def work(task: slice) -> list[Tables]:
            centres, own = self.centres[task], {key: row[task] for key, row in values.items()}
            places = list(sample_points(environment, centres)) if by_place else [centres[:1]]
            sums = [Tables() for _ in self.cohorts]
            for points in places:
                state = self._state(points, time) | own
                self._add(sums, state, self._sensed_by_task[task.start], self.live)
            return _means(sums, len(places))

        return _joined(team.map(work, self._tasks))

    def _live_values(self, fields: Floats) -> CellState:
        """Those under and ahead of the centres. They stand for the whole grid cell."""
        environment, grid, values = self.environment, self.environment.grid, {}
        radii = np.interp(self.nodes.values, (0, 1), environment.scenario.sensing.radius)
        offsets = np.multiply.outer(
            radii if np.ptp(radii) else radii[:1], np.moveaxis(self.headings, 0, -1)
        )
        for key in environment.live_reads:
            field, shape = fields[row_of(key)], (1, 1, 1)
            if key in LIVE_AHEAD:
                each = [shifted(grid, field, offset) for offset in offsets.reshape(-1, grid.ndim)]
                field, shape = np.array(each), offsets.shape[:-1]
            by_cell = field.reshape(-1, grid.size).T[self.cells]
            values[key] = by_cell.reshape(-1, shape[0], 1, *shape[1:])
        return values

    def _add(self, sums: list[Tables], state: CellState, sensed: _Sensed, laws: Set[str]) -> None:
        for total, cohort in zip(sums, self.cohorts, strict=True):
            more = self._at_points(cohort, state | cohort.inherited, sensed, laws)
            total |= {name: total[name] + x if name in total else x for name, x in more.items()}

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
        speeds = speeds if depends_on(environment.speed) else speeds[:, :, :1]
        is_even = np.ptp(chances, axis=-1, keepdims=True) < _EVEN
        ecm = np.max(np.broadcast_arrays(*self._ecm_probes(state)), axis=0)[:, :, 0, :1, 0]
        return _Sensed(chances * ~(is_even & (ecm < NEGLIGIBLE)), speeds)

    def _ecm_probes(self, state: CellState) -> Iterator[Floats]:
        """The sensor makes all directions alike both in an even ECM and in none."""
        environment, grid = self.environment, self.environment.grid
        radius = np.interp(state[PHENOTYPE], (0, 1), environment.scenario.sensing.radius)
        for share in (1,) if environment.scenario.sensing.weight.type == "edge" else (0, 0.5, 1):
            points = [state[axis] for axis in range(grid.ndim)]
            points[0] = grid.confined(0, points[0] + share * radius)
            yield evaluate(environment.ecm, points, float(state[TIME]))

    def _at_points(
        self, cohort: Cohort, state: CellState, sensed: _Sensed, laws: Set[str]
    ) -> Tables:
        """The tables of these laws."""
        environment = self.environment
        for law in laws - {"direction"}:
            required_factor(environment, law, state)
        rates = {law: rate_of(environment, law, state)[:, :, 0] for law in EVENTS if law in laws}
        tables = {law: rate.mean(axis=-1) for law, rate in rates.items()}
        if laws & _SWITCHES:
            switches = self._switches(state)
            tables["switches"] = switches.mean(axis=-2)
            tables["flows"] = (rates["switching"][..., None] * switches).mean(axis=-2)
        if laws & {"direction", "speed"}:
            tables |= self._turns(cohort, state, sensed, laws)
        return tables

    def _turns(self, cohort: Cohort, state: CellState, sensed: _Sensed, laws: Set[str]) -> Tables:
        weights = np.ones((1,) * 5)
        if "direction" in laws or "direction" not in self.live:
            weights = required_factor(self.environment, "direction", state)
        by_sector = weights.mean(axis=-1) if weights.shape[-1] > 1 else weights[..., 0]
        headings = _normalised(sensed.chances[:, :, None] * by_sector)
        tables = {"headings": headings} if "direction" in laws else {}
        if "speed" in laws:
            samples = _normalised(weights.mean(2, keepdims=True))
            speeds, miss = self._speeds(cohort, state, sensed, samples)
            chances = headings if speeds.shape[2] > 1 else headings.mean(axis=2, keepdims=True)
            # Within a grid cell, a place counts for a direction by the cells that it sends there.
            by_direction = speeds.shape[3] > 1 or self._places > 1
            tables["speeds"] = speeds * (chances[..., None] + 1e-300) if by_direction else speeds
            miss = (miss * chances).sum(axis=-1) if by_direction else miss[..., 0]
            tables["square_miss"] = miss.mean(axis=-1)
        return tables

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
    totals = np.einsum("...i->...", weights)[..., None]  # far quicker than `sum` on short rows
    if not totals.all():
        return _normalised(weights + (totals == 0))
    return np.asarray(weights / totals)


def _means(sums: list[Tables], count: int) -> list[Tables]:
    def mean(name: str, total: Floats) -> Floats:
        return _normalised(total) if name == "speeds" else total / count if count > 1 else total

    return [{name: mean(name, total) for name, total in each.items()} for each in sums]


def _joined(by_task: list[list[Tables]]) -> list[Tables]:
    def whole(parts: list[Floats]) -> Floats:
        is_split = len(parts) > 1 and len(parts[0]) > 1
        return np.ascontiguousarray(np.concatenate(parts) if is_split else parts[0])

    by_cohort = zip(*by_task, strict=True)
    return [
        {name: whole([part[name] for part in parts]) for name in parts[0]} for parts in by_cohort
    ]
