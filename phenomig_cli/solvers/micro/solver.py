"""Shares blocks of cells among threads. Only the blocks under way are ever in memory."""

import threading
import time
from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.dataset import State, Variable, Variables
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.streams import LANES
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.micro import block
from phenomig_cli.solvers.micro.block import INTERVAL, PIECE, UNPLACED, UNPROVEN, Cells
from phenomig_cli.solvers.micro.rules import EVENTS_PER_PIECE, Rules, rules, tracked
from phenomig_cli.solvers.micro.tallies import (
    PHENOTYPE_BINS,
    add_frames,
    add_records,
    new_tallies,
    paths,
    snapshot,
)
from phenomig_cli.solvers.micro.walk import walk

_PASSES_PER_CALL = 1500
_UNPROVEN_SHARE = 1e-3


class Walk:
    def __init__(self, environment: Environment, team: Team) -> None:
        self.environment, self.team = environment, team
        self.rules = rules(environment)
        self.tracked_rules = tracked(self.rules, environment.scenario)
        self.tallies = new_tallies(environment)
        self.mass = float(environment.initial_density.sum()) * environment.grid.cell_volume
        pace = environment.scenario.time.end / box_length(environment.grid)
        self.top_speed = environment.top_speed * pace or 1.0
        self.blocks = block.blocks_needed(environment.scenario.micro.cells)
        self.waiting = [range(self.blocks)]  # blocks that have not started
        self.under_way: list[Cells] = []
        self.saved = 0
        self._lock = threading.Lock()
        self._rooms = [
            (
                block.new_scratch(self.rules.program),
                block.new_records(len(environment.shares) + len(environment.regions)),
            )
            for _ in range(team.size)
        ]

    @property
    def progress(self) -> float:
        left = float(sum(map(len, self.waiting)))
        for cells in self.under_way:
            times, steps = (schedule := self._rules_for(cells).schedule).times, schedule.steps
            interval, piece = cells.cursor[INTERVAL], cells.cursor[PIECE]
            within = piece * EVENTS_PER_PIECE / steps[interval]
            left += 1 - np.interp(interval - 1 + within, range(len(times)), times) * (interval > 0)
        return 1 - left / self.blocks

    def _rules_for(self, cells: Cells) -> Rules:
        return self.tracked_rules if cells.first[0] < self.tallies.paths.shape[1] else self.rules

    def constants(self) -> Variables:
        centres = (np.arange(PHENOTYPE_BINS) + 0.5) / PHENOTYPE_BINS
        return {"phenotype_bin": Variable(("phenotype_bin",), centres, "centre of a phenotype bin")}

    def late_constants(self) -> Variables:
        return paths(self.environment, self.tallies.paths)

    def template(self) -> Variables:
        return snapshot(self.environment, self.tallies, 0, self.mass)

    def advance(self, deadline: float) -> Iterator[Variables]:
        self.simulate(deadline)
        while not (self.waiting or self.under_way) and self.saved < len(self.tallies.count):
            self.saved += 1
            yield snapshot(self.environment, self.tallies, self.saved - 1, self.mass)
            if time.monotonic() > deadline:
                return

    def warnings(self) -> list[str]:
        scenario = self.environment.scenario
        turns = self.blocks * LANES * (1 + scenario.turning_rate * scenario.time.end)
        if (share := self.tallies.unproven[0] / turns) < _UNPROVEN_SHARE:
            return []
        return [
            f"in {share:.1%} of the turns no ECM was found in reach, though some could not be "
            "ruled out, and the direction was drawn evenly. If `ecm` has specks that small, "
            "widen them."
        ]

    def simulate(self, deadline: float) -> None:
        self.team.together(lambda thread: self._work(thread, deadline), self.team.size)

    def _work(self, thread: int, deadline: float) -> None:
        scratch, records = self._rooms[thread]
        total, shape = self.environment.scenario.micro.cells, np.array(self.environment.grid.shape)
        while (cells := self._take()) is not None:
            first, before = int(cells.first[0]), int(cells.cursor[INTERVAL])
            own = self._rules_for(cells)
            stops = slice(before, before + walk(own, cells, scratch, records, _PASSES_PER_CALL))
            saves = own.schedule.saves[stops]
            lanes = first, min(first + LANES, total)
            if cells.cursor[UNPLACED]:
                raise RunError(
                    "almost all of `initial` lies inside `walls`. Move it into the open."
                )
            with self._lock:
                if not add_records(
                    self.tallies,
                    records,
                    saves,
                    lanes,
                    shape,
                    self.rules.flight.sides,
                    self.top_speed,
                ):
                    raise RunError(
                        "a cell's position or phenotype stopped being finite. Look for a place "
                        "where a concentration is not finite."
                    )
                if own is self.tracked_rules:
                    add_frames(
                        self.tallies, records, own.schedule.frames[stops], first, own.flight.sides
                    )
                if stops.stop < len(own.schedule.times):
                    self.under_way.append(cells)
                else:
                    self.tallies.unproven[0] += cells.cursor[UNPROVEN]
            if time.monotonic() > deadline:
                return

    def _take(self) -> Cells | None:
        with self._lock:
            if self.under_way:
                return self.under_way.pop()
            if not self.waiting:
                return None
            numbers = self.waiting.pop(0)
            if len(numbers) > 1:
                self.waiting.insert(0, numbers[1:])
            return block.new_cells(numbers[0])

    def state(self) -> State:
        ranges = np.array([(numbers.start, numbers.stop) for numbers in self.waiting], np.int64)
        blocks = {
            f"cells_{name}": np.array([getattr(cells, name) for cells in self.under_way])
            for name in Cells._fields
        }
        return self.tallies._asdict() | blocks | {"waiting": ranges, "saved": np.array(self.saved)}

    def restore(self, state: State) -> None:
        for name, values in self.tallies._asdict().items():
            values[...] = state[name]
        self.waiting = [range(start, stop) for start, stop in state["waiting"]]
        self.under_way = [block.new_cells(0) for _ in state["cells_first"]]
        for index, cells in enumerate(self.under_way):
            for name, values in cells._asdict().items():
                values[...] = state[f"cells_{name}"][index]
        self.saved = int(state["saved"])
