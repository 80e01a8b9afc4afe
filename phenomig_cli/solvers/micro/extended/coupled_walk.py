"""`micro` with live fields. All the cells are one colony, which flies from interval to interval."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.fields.extremes import rewrite_live_table
from phenomig_cli.fields.formulas import PHENOTYPE, TIME
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.compiled import kernel
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import rows_among
from phenomig_cli.model.rules import CELL_TYPE
from phenomig_cli.model.states import CellState
from phenomig_cli.solvers.coupling.readings import as_table, read_by, with_border
from phenomig_cli.solvers.micro.batch import FOUNDER, POSITION
from phenomig_cli.solvers.micro.batch import PHENOTYPE as PHENOTYPE_COLUMN
from phenomig_cli.solvers.micro.colony import Colony
from phenomig_cli.solvers.micro.extended.mean_field import MeanField
from phenomig_cli.solvers.micro.extended.walk import ExtendedWalk
from phenomig_cli.solvers.micro.kernel_data import KernelData
from phenomig_cli.solvers.micro.sizes import field_parts
from phenomig_cli.solvers.micro.tallies import flat_index

_REVIEWED_CELLS = 512  # on which the errors of the fields are measured


class CoupledWalk(ExtendedWalk):
    def __init__(self, environment: Environment, team: Team) -> None:
        self.field = MeanField(environment.subdivided(field_parts(environment)))
        self.field_grid, self.held = self.field.environment.grid, self.field.held()
        tables = {key: as_table(self.field_grid, self.held, key) for key in environment.live_reads}
        super().__init__(environment, team, tables)
        scenario, types = environment.scenario, self._heritage(0)[0][CELL_TYPE].astype(np.int16)
        halves = np.random.default_rng(scenario.micro.seed).integers(
            2, size=len(types), dtype=np.int16
        )
        self.kinds = 2 * types + halves  # by founder
        self.cues = np.zeros(
            (len(scenario.time.saved), len(scenario.evolving_cues), *environment.grid.shape)
        )

    def _done(self, colony: Colony) -> float:
        return self.field.interval[0] / self.field.duration

    def _go_on(self, colony: Colony, data: KernelData, thread: int) -> bool:
        field, stop = self.field, data.schedule.times[colony.interval]
        if not colony.interval:
            self._interval(colony, data, thread).run()
            field.start(self._counts(colony), self._sample(colony))
            return True
        field.plan(stop * field.duration)
        now, end = field.interval
        self._hold(field.held())
        part = now / field.duration, stop if end == stop * field.duration else end / field.duration
        (interval := self._interval(colony, data, thread, part)).run()
        if field.is_due_for_review():
            field.review(self._counts(colony), self._sample(colony))
        else:
            field.take(self._counts(colony))
        return bool(interval.reaches_stop)

    def _hold(self, fields: Floats) -> None:
        self.held = fields
        for row in rows_among(self.environment.live_reads):
            values = with_border(self.field_grid, fields[row])
            rewrite_live_table(self.data.program, self.data.guide.extremes, row, values)

    def _as_read(self, cell: CellState) -> CellState:
        return read_by(cell, self.field_grid, self.held, self.environment.live_reads)

    def _counts(self, colony: Colony) -> Floats:
        """(type, half, grid…)."""
        shape, types = self.field_grid.shape, len(self.environment.scenario.cell_types or ()) or 1
        counts = np.zeros(2 * types * self.field_grid.size)
        _count(colony.rows, self.kinds, self.data.flight.sides, np.array(shape), counts)
        return counts.reshape(types, 2, *shape)

    def _sample(self, colony: Colony) -> CellState:
        grid, count = self.environment.grid, min(_REVIEWED_CELLS, len(colony.rows))
        rows = colony.rows[np.random.default_rng(0).choice(len(colony.rows), count, replace=False)]
        founders = rows[:, FOUNDER].astype(int)
        cells = {key: values[founders] for key, values in self._heritage(0)[0].items()}
        for axis, lower in enumerate(grid.lower):
            cells[axis] = lower + rows[:, POSITION + axis] * box_length(grid)
        return cells | {
            PHENOTYPE: rows[:, PHENOTYPE_COLUMN],
            TIME: np.array(self.field.interval[1]),
        }

    def _tally(self, colony: Colony, save: int) -> None:
        super()._tally(colony, save)
        self.cues[save] = self.field.saved_cues()

    def _snapshot(self, save: int) -> Variables:
        variables, time = super()._snapshot(save), self.environment.scenario.time.elapsed[save]
        for name in {"density_stderr", "region_mass_stderr"} & set(variables):
            error = variables[name]
            variables[name] = error._replace(values=error.values * self.field.gain_at(time) ** 0.5)
        return variables | self.field.variables(time, self.cues[save])

    def warnings(self) -> list[str]:
        return super().warnings() + self.field.warnings()

    def state(self) -> State:
        return super().state() | self.field.arrays() | {"cues": self.cues}

    def restore(self, state: State) -> None:
        super().restore(state)
        for name, values in (self.field.arrays() | {"cues": self.cues}).items():
            values[...] = state[name]


@kernel
def _count(rows: Floats, kinds: Array, sides: Floats, shape: Array, counts: Floats) -> None:
    for cell in range(len(rows)):
        row = rows[cell]
        index = int(kinds[int(row[FOUNDER])])
        for axis in range(len(shape)):
            index = flat_index(index, row[POSITION + axis], sides[axis], shape[axis])
        counts[index] += 1
