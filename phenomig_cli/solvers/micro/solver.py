"""Shares groups of cells among threads. Only the groups under way are ever in memory."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from phenomig_cli.common.dataset import State, Variable, Variables
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.streams import LANES
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.micro import block
from phenomig_cli.solvers.micro.batch import no_batch
from phenomig_cli.solvers.micro.block import INTERVAL, PIECE, UNPLACED, UNPROVEN, Cells
from phenomig_cli.solvers.micro.kernel_data import (
    EVENTS_PER_PIECE,
    KernelData,
    kernel_data,
    tracked,
)
from phenomig_cli.solvers.micro.sizes import speed_scale
from phenomig_cli.solvers.micro.tallies import (
    PHENOTYPE_BINS,
    add_frames,
    add_records,
    new_tallies,
    paths,
    snapshot,
)
from phenomig_cli.solvers.micro.walk import walk

Group = TypeVar("Group")
UNPLACED_CELLS = "almost all of `initial` lies inside `walls`. Move it into the open."
NOT_FINITE = (
    "a cell's position or phenotype stopped being finite. Look for a place where a concentration "
    "is not finite."
)
_PASSES_PER_CALL = 1500  # of the kernel, which hears neither a deadline nor Ctrl-C
_UNPROVEN_SHARE = 1e-3  # of all turns: warn if as many gave up their search for ECM


class Sampler(ABC, Generic[Group]):
    """Numbered groups that are independent, and whose results add up in any order."""

    def __init__(self, environment: Environment, team: Team, groups: int, data: KernelData) -> None:
        self.environment, self.team, self.groups = environment, team, groups
        self.data, self.tracked_data = data, tracked(data, environment)
        self.tallies = new_tallies(environment)
        self.mass = environment.initial_mass
        pace = environment.scenario.time.duration / box_length(environment.grid)
        self.top_speed = speed_scale(environment) * pace or 1.0
        self.waiting = [range(groups)]  # those that have not started
        self.under_way: list[Group] = []
        self.saved = 0
        self._lock = threading.Lock()
        shares = len(environment.shares) + len(environment.regions)
        self._workspaces = [
            (block.new_scratch(self.data.program), block.new_records(shares))
            for _ in range(team.size)
        ]

    @abstractmethod
    def _begin(self, number: int) -> Group: ...

    @abstractmethod
    def _done(self, group: Group) -> float:
        """The share of its time that it has flown."""

    @abstractmethod
    def _work(self, thread: int, deadline: float) -> None: ...

    @abstractmethod
    def _packed(self, group: Group) -> State: ...

    @abstractmethod
    def _unpacked(self, state: State) -> Group: ...

    @abstractmethod
    def late_constants(self) -> Variables: ...

    @property
    def progress(self) -> float:
        left = sum(map(len, self.waiting)) + sum(1 - self._done(group) for group in self.under_way)
        return 1 - left / self.groups

    def constants(self) -> Variables:
        centres = (np.arange(PHENOTYPE_BINS) + 0.5) / PHENOTYPE_BINS
        return {"phenotype_bin": Variable(("phenotype_bin",), centres, "centre of a phenotype bin")}

    def _snapshot(self, save: int) -> Variables:
        return snapshot(self.environment, self.tallies, save, self.mass)

    def template(self) -> Variables:
        return self._snapshot(0)

    def advance(self, deadline: float) -> Iterator[Variables]:
        self.simulate(deadline)
        while not (self.waiting or self.under_way) and self.saved < len(self.tallies.count):
            self.saved += 1
            yield self._snapshot(self.saved - 1)
            if time.monotonic() > deadline:
                return

    def warnings(self) -> list[str]:
        scenario = self.environment.scenario
        cells = max(LANES, self.tallies.count.sum() / len(self.tallies.count))
        turns = cells * (1 + scenario.turning_rate * scenario.time.duration)
        if (share := self.tallies.unproven[0] / turns) < _UNPROVEN_SHARE:
            return []
        found, keys = "ECM was found in reach", "`ecm`"
        if "direction" in self.environment.rules:
            found, keys = "heading with any weight was found", "`ecm` or `rules.direction`"
        return [
            f"in {share:.1%} of the turns no {found}, though some could not be ruled out, and the "
            f"direction was drawn evenly. If {keys} has specks that small, widen them."
        ]

    def simulate(self, deadline: float) -> None:
        self.team.together(lambda thread: self._work(thread, deadline), self.team.size)

    def _take(self) -> Group | None:
        with self._lock:
            if self.under_way:
                return self.under_way.pop()
            if not self.waiting:
                return None
            numbers = self.waiting.pop(0)
            if len(numbers) > 1:
                self.waiting.insert(0, numbers[1:])
            return self._begin(numbers[0])

    def _totals(self) -> State:
        """The arrays that groups add to."""
        return self.tallies._asdict()

    def results(self) -> State:
        """All that has been counted so far."""
        return self._totals()

    def add_results(self, results: State) -> None:
        for name, total in self._totals().items():
            total += results[name]

    def state(self) -> State:
        ranges = np.array([(numbers.start, numbers.stop) for numbers in self.waiting], np.int64)
        groups = {
            f"group {index} {name}": values
            for index, group in enumerate(self.under_way)
            for name, values in self._packed(group).items()
        }
        counts = np.array([self.saved, len(self.under_way)])
        return self.results() | groups | {"waiting": ranges, "counts": counts}

    def restore(self, state: State) -> None:
        """Go on from a state. This sampler must have counted nothing yet."""
        self.add_results(state)
        self.waiting = [range(start, stop) for start, stop in state["waiting"]]
        self.saved, under_way = map(int, state["counts"])
        for prefix in (f"group {index} " for index in range(under_way)):
            own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
            self.under_way.append(self._unpacked(own))


class Walk(Sampler[Cells]):
    """Cells that neither divide nor die, in blocks that each keep their own."""

    def __init__(self, environment: Environment, team: Team) -> None:
        blocks = block.blocks_needed(environment.scenario.micro.cells)
        super().__init__(environment, team, blocks, kernel_data(environment))

    def _begin(self, number: int) -> Cells:
        return block.new_cells(number)

    def _data_for(self, cells: Cells) -> KernelData:
        return self.tracked_data if cells.first[0] < self.tallies.paths.shape[1] else self.data

    def _done(self, cells: Cells) -> float:
        schedule, interval = self._data_for(cells).schedule, cells.cursor[INTERVAL]
        within = cells.cursor[PIECE] * EVENTS_PER_PIECE / schedule.steps[interval]
        stops = range(len(schedule.times))
        return float(np.interp(interval - 1 + within, stops, schedule.times) * (interval > 0))

    def late_constants(self) -> Variables:
        return paths(self.environment, self.tallies.paths)

    def _work(self, thread: int, deadline: float) -> None:
        (scratch, records), batch = self._workspaces[thread], no_batch()
        total, shape = self.environment.scenario.micro.cells, np.array(self.environment.grid.shape)
        while (cells := self._take()) is not None:
            first, before, own = (
                int(cells.first[0]),
                int(cells.cursor[INTERVAL]),
                self._data_for(cells),
            )
            stops = slice(
                before, before + walk(own, cells, scratch, records, batch, _PASSES_PER_CALL)
            )
            saves, lanes, sides = (
                own.schedule.saves[stops],
                (first, min(first + LANES, total)),
                own.flight.sides,
            )
            if cells.cursor[UNPLACED]:
                raise RunError(UNPLACED_CELLS)
            with self._lock:
                if not add_records(
                    self.tallies, records, saves, lanes, shape, sides, self.top_speed
                ):
                    raise RunError(NOT_FINITE)
                if own is self.tracked_data:
                    add_frames(self.tallies, records, own.schedule.frames[stops], first, sides)
                if stops.stop < len(own.schedule.times):
                    self.under_way.append(cells)
                else:
                    self.tallies.unproven[0] += cells.cursor[UNPROVEN]
            if time.monotonic() > deadline:
                return

    def _packed(self, cells: Cells) -> State:
        return cells._asdict()

    def _unpacked(self, state: State) -> Cells:
        cells = block.new_cells(0)
        for name, values in cells._asdict().items():
            values[...] = state[name]
        return cells
