"""The one solve loop: from a first step or a checkpoint to the last snapshot."""

import time

import numpy as np

from phenomig_cli.common.dataset import Variable, Variables
from phenomig_cli.common.errors import PartialRunError, RunError
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.solvers import SOLVERS
from phenomig_cli.solvers.contract import SLICE_SECONDS, Builder, Solver
from phenomig_cli.store.identity import provenance
from phenomig_cli.store.memory import MemoryWriter
from phenomig_cli.store.writer import RunWriter

CHECKPOINT_SECONDS = 15.0  # between checkpoints: the most work that a kill can lose

Writer = RunWriter | MemoryWriter  # where the snapshots go


class Loop:
    def __init__(
        self, environment: Environment, name: str, writer: Writer, monitor: Monitor
    ) -> None:
        self.environment, self.name, self.writer, self.monitor = environment, name, writer, monitor
        self.scenario = environment.scenario
        self._clock = time.monotonic()

    def run(self, build: Builder, threads: int, doubts: list[str]) -> None:
        writer, monitor = self.writer, self.monitor
        seed = self.scenario.micro.seed if SOLVERS[self.name].samples else None
        writer.provenance = provenance(self.scenario, seed, threads) | {"warnings": doubts}
        with Team(threads, monitor.stop) as team:
            solver = build(self.environment, team)
            if (state := writer.resume()) is not None:
                solver.restore(state)
                monitor.note(f"Continuing from the checkpoint, at {solver.progress:.0%}.")
            else:
                constants = self._constants() | solver.constants()
                template = self._measured(solver.template(), 0)
                writer.begin(self.scenario, self.name, constants, template, monitor.poll)
            del state
            try:
                self._advance(solver)
            except RunError as error:
                if writer.path is None:
                    raise
                raise PartialRunError(str(error), writer.saved, writer.path) from None
        writer.provenance["warnings"] = doubts + solver.warnings()
        self._count_time()
        writer.finish(self.scenario, solver.late_constants())

    def _advance(self, solver: Solver) -> None:
        writer, monitor, checkpointed = self.writer, self.monitor, time.monotonic()
        snapshots = len(self.scenario.time.saved)
        while writer.saved < snapshots:
            for snapshot in solver.advance(time.monotonic() + SLICE_SECONDS):
                writer.append(self._measured(snapshot, writer.saved))
            monitor.progress(self.name, solver.progress)
            stopping = monitor.stop.is_set()
            if stopping or time.monotonic() > checkpointed + CHECKPOINT_SECONDS:
                self._count_time()
                with monitor.saving:
                    writer.checkpoint(solver.state)
                checkpointed = time.monotonic()
            if stopping:
                raise KeyboardInterrupt

    def _count_time(self) -> None:
        before, self._clock = self._clock, time.monotonic()
        self.writer.provenance["duration"] = round(
            self.writer.provenance["duration"] + self._clock - before, 3
        )

    def _constants(self) -> Variables:
        grid, axes = self.environment.grid, self.scenario.axes
        names = np.array(list(self.scenario.substrates), object)
        constants = {"time": Variable(("time",), np.array(self.scenario.time.saved), "time", 0, 1)}
        constants |= {
            name: Variable((name,), grid.centres(a), "centre of a grid square", 1)
            for a, name in enumerate(axes)
        }
        constants["substrate"] = Variable(("substrate",), names, "substrate")
        constants["component"] = Variable(
            ("component",), np.arange(1, grid.ndim + 1), "axis number"
        )
        if regions := self.environment.regions:
            constants["region"] = Variable(("region",), np.array(list(regions), object), "region")
        if types := self.scenario.cell_types:
            constants["cell_type"] = Variable(("cell_type",), np.array([*types], object), "type")
        if cues := self.scenario.evolving_cues:
            constants["cue_name"] = Variable(("cue_name",), np.array([*cues], object), "cue")
        if walls := self.environment.walls:
            meaning = "share of each grid square that the walls leave open"
            constants["open_fraction"] = Variable(axes, walls.openings.fraction, meaning)
        return constants if self.environment.layout_changes else constants | self._fractions(0)

    def _fractions(self, time: float) -> Variables:
        dimensions = ("substrate", *self.scenario.axes)
        values = self.environment.substrate_fractions(time)
        return {"substrate_fraction": Variable(dimensions, values, "share w of each substrate")}

    def _measured(self, snapshot: Variables, index: int) -> Variables:
        if self.environment.layout_changes:
            snapshot = snapshot | self._fractions(self.scenario.time.elapsed[index])
        grid = self.environment.grid
        mass = np.array(snapshot["density"].values.sum() * grid.cell_volume)
        return snapshot | {"mass": Variable((), mass, "total mass", grid.ndim)}
