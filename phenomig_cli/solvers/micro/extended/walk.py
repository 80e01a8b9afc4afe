"""`micro` with the extended engine: it runs the kernel, and counts the cells by type."""

import weakref
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.cell_types import TypesApart
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.rules import CELL_TYPE
from phenomig_cli.model.states import CellState
from phenomig_cli.scenario.expression import Formula
from phenomig_cli.solvers.census import type_variables
from phenomig_cli.solvers.micro.batch import FOUNDER, POSITION
from phenomig_cli.solvers.micro.colony import Colony, Interval
from phenomig_cli.solvers.micro.extended.failures import PASSES_PER_CALL, check_journey
from phenomig_cli.solvers.micro.extended.founders import draw_founders, path_variables
from phenomig_cli.solvers.micro.extended.interval import ExtendedInterval
from phenomig_cli.solvers.micro.extended.journey import Journey, Lifelong, travel
from phenomig_cli.solvers.micro.extended.lanes import UNDER_WAY, new_lanes
from phenomig_cli.solvers.micro.extended.laws import RuleFields
from phenomig_cli.solvers.micro.kernel_data import KernelData, kernel_data
from phenomig_cli.solvers.micro.table_walk import TableWalk
from phenomig_cli.solvers.micro.tallies import cells_holding

_POSITION_UNIT = 2**22  # per box length: positions are summed as whole numbers, in any order


class ExtendedWalk(TableWalk):
    def __init__(
        self, environment: Environment, team: Team, tables: dict[int, Formula] | None = None
    ) -> None:
        self.rule_fields = fields = RuleFields(environment, tables or {})
        super().__init__(environment, team, kernel_data(environment, fields.fields))
        self.laws, self.start_data = fields.laws(), self._start_data()
        self._lanes = [
            new_lanes(self.data.program, cells, scratch)
            for cells, (scratch, _) in zip(self._blocks, self._workspaces, strict=True)
        ]
        # By a weak reference, or a fit's finished walks would wait for the garbage collector.
        own = partial(ExtendedWalk._draw_heritage, weakref.proxy(self))
        self._heritage = lru_cache(team.size)(own)
        shape = len(self.tallies.count), len(environment.scenario.cell_types or ())
        self.type_count = np.zeros((*shape, environment.grid.size), np.int64)
        self.type_position = np.zeros((*shape, environment.grid.ndim), np.int64)

    def _start_data(self) -> list[KernelData]:
        """For each type if any has an `initial` of its own, and else none."""
        environment = self.environment
        if environment.given_points is not None or not isinstance(environment.cells, TypesApart):
            return []
        fields, starts = self.rule_fields.fields, environment.cells.starts
        each = (kernel_data(replace(environment, cells=start), fields) for start in starts)
        # A type has no fixed number of cells, so each of them draws its measured position.
        return [data._replace(schedule=data.schedule._replace(in_turn=0)) for data in each]

    def _draw_heritage(self, colony: int) -> tuple[CellState, Lifelong]:
        numbers = self._founders(colony)
        founders = draw_founders(self.environment, colony, numbers)
        return founders, Lifelong(self.rule_fields.lifelong(founders), numbers.start)

    def _starts(self, colony: int) -> list[tuple[KernelData, Array]]:
        types = self._heritage(colony)[0][CELL_TYPE]
        apart = [(data, np.flatnonzero(types == n)) for n, data in enumerate(self.start_data)]
        return apart or [(self.data, np.arange(len(types)))]

    def _interval(
        self, colony: Colony, data: KernelData, thread: int, part: tuple[float, float] | None = None
    ) -> Interval:
        starts = partial(self._starts, colony.number)
        go = partial(self._travel, colony.number, thread)
        return ExtendedInterval(
            colony, self.environment.scenario, data, self.crowding, starts, go, part
        )

    def _as_read(self, cell: CellState) -> CellState:
        """Its state with all that the rules read, for an error."""
        return cell

    def _travel(self, colony: int, thread: int, data: KernelData, journey: Journey) -> None:
        founders, lifelong = self._heritage(colony)

        def travel_part(thread: int, part: slice) -> None:
            own = journey._replace(
                chosen=journey.chosen[part],
                times=journey.times[part],
                outcomes=journey.outcomes[part],
                first=journey.first + part.start,
            )
            before, lanes = own.times.copy(), self._lanes[thread]
            cells, scratch = self._blocks[thread], self._workspaces[thread][0]
            travel(data, self.laws, cells, scratch, lanes, own, lifelong, PASSES_PER_CALL)
            check_journey(
                self.environment,
                own,
                before,
                lanes,
                founders,
                lifelong.first_founder,
                self._as_read,
            )
            if self.team.stop.is_set() and (own.outcomes == UNDER_WAY).any():
                raise KeyboardInterrupt  # the stop may be far off. The last checkpoint stands

        self._in_parts(thread, len(journey.chosen), travel_part)

    def _tally(self, colony: Colony, save: int) -> None:
        super()._tally(colony, save)
        if not (count := self.type_count.shape[1]):
            return
        rows, grid = colony.rows, self.environment.grid
        founders, lifelong = self._heritage(colony.number)
        types = founders[CELL_TYPE].astype(int)[
            rows[:, FOUNDER].astype(int) - lifelong.first_founder
        ]
        counts = np.bincount(types * grid.size + cells_holding(grid, rows), None, count * grid.size)
        places = (np.round(rows[:, POSITION + axis] * _POSITION_UNIT) for axis in range(grid.ndim))
        sums = np.column_stack([np.bincount(types, each, count) for each in places])
        with self._lock:
            self.type_count[save] += counts.reshape(count, -1)
            self.type_position[save] += sums.astype(np.int64)

    def _totals(self) -> State:
        by_type = {"type_count": self.type_count, "type_position": self.type_position}
        return super()._totals() | by_type

    def _snapshot(self, save: int) -> Variables:
        environment, grid, counts = self.environment, self.environment.grid, self.type_count[save]
        per_cell = self.mass / environment.scenario.micro.cells / grid.cell_volume
        with np.errstate(invalid="ignore"):
            means: Floats = self.type_position[save] / counts.sum(axis=1, keepdims=True)
        positions = grid.lower + means * (box_length(grid) / _POSITION_UNIT)
        densities = per_cell * counts.reshape(len(counts), *grid.shape)
        return super()._snapshot(save) | type_variables(environment, densities, positions)

    def late_constants(self) -> Variables:
        paths, tracks = super().late_constants(), self.environment.scenario.micro.tracks
        if not tracks:
            return paths
        drawn = [self._heritage(colony)[0] for colony in range(-(-tracks // self.size))]
        founders = {key: np.concatenate([each[key] for each in drawn]) for key in drawn[0]}
        mothers = paths["path_mother"].values if "path_mother" in paths else np.full(tracks, -1)
        return paths | path_variables(self.environment, founders, mothers)
