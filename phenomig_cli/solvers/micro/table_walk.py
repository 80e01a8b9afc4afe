"""`micro` for cells that are kept as rows of a table, so that they can divide and die.

Colonies are shared among threads or workers as blocks are. But cells that interact are all one
colony, and the threads share each of its flights.
"""

import math
import threading
import time
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from phenomig_cli.common import machine
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.common.errors import RunError
from phenomig_cli.jit.streams import LANES
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.micro import block, families
from phenomig_cli.solvers.micro.batch import NAME, PHENOTYPE, POSITION, Batch
from phenomig_cli.solvers.micro.block import UNPLACED, UNPROVEN
from phenomig_cli.solvers.micro.colony import Colony, Interval, PlainInterval
from phenomig_cli.solvers.micro.crowding import Crowding
from phenomig_cli.solvers.micro.kernel_data import KernelData, kernel_data
from phenomig_cli.solvers.micro.lineage import Lineage
from phenomig_cli.solvers.micro.sizes import BYTES_PER_CELL, founders_per_colony, is_one_colony
from phenomig_cli.solvers.micro.solver import NOT_FINITE, UNPLACED_CELLS, Sampler
from phenomig_cli.solvers.micro.tallies import add_records
from phenomig_cli.solvers.micro.walk import walk

_CELLS_PER_CALL = 32 * LANES  # the part of a batch that a thread takes at once
_ENDLESS = 2**62  # passes: the stops are close enough to keep every call short
_WATCHED = 2**20  # cells, beyond which the memory is checked
_STILL_TO_ALLOCATE = 0.6  # of BYTES_PER_CELL, as a cell's row is in memory already


class TableWalk(Sampler[Colony]):
    def __init__(self, environment: Environment, team: Team, data: KernelData) -> None:
        self.size, growth = founders_per_colony(environment), environment.scenario.turnover
        colonies = math.ceil(environment.scenario.micro.cells / self.size)
        super().__init__(environment, team, colonies, data)
        self.crowding = Crowding(environment) if growth and growth.crowds else None
        self.is_one_colony = is_one_colony(environment.scenario)
        self.families = families.new_families(environment) if growth else None
        self.lineage = Lineage()
        self._blocks = [block.new_cells(0) for _ in range(team.size)]

    @abstractmethod
    def _interval(self, colony: Colony, data: KernelData, thread: int) -> Interval:
        """The colony's next interval, as this thread will take it."""

    def _founders(self, number: int) -> range:
        cells = self.environment.scenario.micro.cells
        return range(number * self.size, min((number + 1) * self.size, cells))

    def _begin(self, number: int) -> Colony:
        tracks = self.environment.scenario.micro.tracks
        return Colony.founded(number, self._founders(number), tracks)

    def _data_for(self, colony: Colony) -> KernelData:
        tracked = colony.number * self.size < self.environment.scenario.micro.tracks
        return self.tracked_data if tracked else self.data

    def _done(self, colony: Colony) -> float:
        return float(self._data_for(colony).schedule.times[max(colony.interval - 1, 0)])

    def simulate(self, deadline: float) -> None:
        if self.is_one_colony:
            self._work(0, deadline)
        else:
            super().simulate(deadline)

    def _work(self, thread: int, deadline: float) -> None:
        while (colony := self._take()) is not None:
            data = self._data_for(colony)
            self._require_memory(len(colony.rows))
            if self._go_on(colony, data, thread):
                stop = colony.interval - 1
                if (frame := data.schedule.frames[stop]) >= 0 and data is self.tracked_data:
                    colony.lineage.sight(colony.rows, frame, data.flight.sides)
                if (save := data.schedule.saves[stop]) >= 0:
                    self._tally(colony, save)
            with self._lock:
                if colony.interval < len(data.schedule.times):
                    self.under_way.append(colony)
                else:
                    self.lineage.add(colony.lineage.tables())
            if time.monotonic() > deadline:
                return

    def _go_on(self, colony: Colony, data: KernelData, thread: int) -> bool:
        """Fly one interval. Returns whether that has reached a stop."""
        if not len(colony.rows):  # all have died, and nothing happens until the next save
            colony.interval += int(np.argmax(data.schedule.saves[colony.interval :] >= 0))
        self._interval(colony, data, thread).run()
        return True

    def _require_memory(self, cells: int) -> None:
        if (
            cells > _WATCHED
            and _STILL_TO_ALLOCATE * BYTES_PER_CELL * cells > machine.available_memory()
        ):
            raise RunError(
                f"the {cells:,} simulated cells are about to fill the memory. Lower micro.cells."
            )

    def _in_parts(self, thread: int, cells: int, fly: Callable[[int, slice], None]) -> None:
        """Call `fly` with a thread and each part of so many cells. All threads share one colony."""
        starts, taking = iter(range(0, cells, _CELLS_PER_CALL)), threading.Lock()

        def work(thread: int) -> None:
            cursor = self._blocks[thread].cursor
            while True:
                with taking:
                    first = next(starts, None)
                if first is None:
                    return
                cursor[:] = 0
                fly(thread, slice(first, first + _CELLS_PER_CALL))
                if cursor[UNPLACED]:
                    raise RunError(UNPLACED_CELLS)
                with self._lock:
                    self.tallies.unproven[0] += cursor[UNPROVEN]

        if self.is_one_colony:
            self.team.together(work, min(self.team.size, cells // _CELLS_PER_CALL + 1))
        else:
            work(thread)

    def _tally(self, colony: Colony, save: int) -> None:
        environment, rows = self.environment, colony.rows
        if self.families:
            with self._lock:
                self.families.turnover[save] += colony.born, colony.dead
        self._keep_founders(colony, save)
        if not len(rows):
            return
        records, founders = families.as_records(
            environment, rows, environment.scenario.time.elapsed[save]
        )
        if self.families:
            squares = families.family_squares(environment, rows, founders)
            regions = families.region_squares(
                founders, records.shares[:, len(environment.shares) :]
            )
            with self._lock:
                self.families.squares[save] += squares
                self.families.region_squares[save] += regions
        untracked, shape = environment.scenario.micro.tracks, np.array(environment.grid.shape)
        whole = len(rows) // LANES
        with self._lock:
            for blocks, lanes in ((slice(whole), LANES), (slice(whole, None), len(rows) % LANES)):
                part = block.Records(*(values[blocks] for values in records))
                saves, cells = np.full(len(part.speed), save), (untracked, untracked + lanes)
                if not add_records(
                    self.tallies, part, saves, cells, shape, self.data.flight.sides, self.top_speed
                ):
                    raise RunError(NOT_FINITE)

    def _keep_founders(self, colony: Colony, save: int) -> None:
        """`track_position` has the founders alone, and NaN once they have died."""
        tracks: Floats = self.tallies.tracks[save]
        tracks[colony.number * self.size : (colony.number + 1) * self.size] = np.nan
        if colony.number * self.size >= len(tracks):
            return
        rows = colony.rows[(colony.rows[:, NAME] >= 0) & (colony.rows[:, NAME] < len(tracks))]
        columns = [*range(POSITION, POSITION + self.environment.grid.ndim), PHENOTYPE]
        tracks[rows[:, NAME].astype(int)] = rows[:, columns]

    def _snapshot(self, save: int) -> Variables:
        plain = super()._snapshot(save)
        if self.families is None:
            return plain
        return families.with_families(self.environment, plain, self.families, save, self.mass)

    def late_constants(self) -> Variables:
        return self.lineage.variables(self.environment)

    def _totals(self) -> State:
        return super()._totals() | (self.families._asdict() if self.families else {})

    def results(self) -> State:
        return super().results() | self.lineage.tables()

    def add_results(self, results: State) -> None:
        super().add_results(results)
        self.lineage.add(results)

    def _packed(self, colony: Colony) -> State:
        counts = np.array([colony.number, colony.interval, colony.extra, colony.born, colony.dead])
        return {
            "counts": counts,
            "rows": colony.rows,
            "levels": colony.levels,
        } | colony.lineage.tables()

    def _unpacked(self, state: State) -> Colony:
        number, interval, extra, born, dead = map(int, state["counts"])
        colony = Colony(number, state["rows"], interval, extra, born, dead, state["levels"])
        colony.lineage.add(state)
        return colony


class GrowingWalk(TableWalk):
    """The paper's cells, dividing and dying."""

    def __init__(self, environment: Environment, team: Team) -> None:
        super().__init__(environment, team, kernel_data(environment))

    def _interval(self, colony: Colony, data: KernelData, thread: int) -> Interval:
        def fly(batch: Batch) -> None:
            def fly_part(thread: int, part: slice) -> None:
                own = batch._replace(
                    chosen=batch.chosen[part],
                    left=batch.left[part],
                    early=batch.early[part],
                    first=batch.first + part.start,
                )
                walk(data, self._blocks[thread], *self._workspaces[thread], own, _ENDLESS)

            self._in_parts(thread, len(batch.chosen), fly_part)

        return PlainInterval(colony, self.environment.scenario, data, self.crowding, fly)
