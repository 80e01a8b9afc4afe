"""A job with a run file: reuse it, continue it, or refuse before anything is written."""

import contextlib
import functools
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from phenomig_cli.analysis.results import Run
from phenomig_cli.common import machine, wording
from phenomig_cli.common.errors import InputError, RunError
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.job import Job
from phenomig_cli.running.loading import NOT_SCENARIOS
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.scenario import Scenario
from phenomig_cli.solvers import AUTO, datasheet
from phenomig_cli.solvers.contract import Builder
from phenomig_cli.store.files import exclusive, require_replaceable
from phenomig_cli.store.identity import RUNS, default_path, run_key
from phenomig_cli.store.result import COMPLETE
from phenomig_cli.store.writer import RunWriter

_LOCK_POLL = 0.1  # seconds between tries for a path that another command holds


def key_for(scenario: Scenario, solver: str) -> str:
    return run_key(scenario, solver, datasheet(solver).settings(scenario))


def usable_path(path: Path) -> Path:
    if path.suffix.lower() in (*NOT_SCENARIOS, ".yaml", ".yml") or path.name == "-":
        raise InputError(f"{path} is no name for a run file. End it in .h5.")
    # Write through a link, not over it.
    return Path(os.path.realpath(path)) if path.is_symlink() else path


@dataclass(frozen=True)
class Plan(Job):
    path: Path
    key: str

    @classmethod
    def of(
        cls,
        environment: Environment,
        solver: str,
        path: Path | None = None,
        threads: int | None = None,
        folder: Path = RUNS,
    ) -> "Plan":
        """Without a path, the run is named after its key and goes into the folder."""
        job, key = Job.checked(environment, solver, threads), key_for(environment.scenario, solver)
        path = usable_path(path or default_path(environment.scenario, solver, key, folder))
        return cls(**vars(job), path=path, key=key)

    def finished(self) -> Run | None:
        run = Run.with_key(self.path, self.key)
        return run if run and run.status == COMPLETE else None

    def require_writable(self, force: bool = False) -> None:
        """Refuse a path that is taken, or a disk that is too small."""
        ours = Run.with_key(self.path, self.key)
        # An unfinished run may be its own scenario: going on with it loses nothing.
        continues = ours is not None and ours.status != COMPLETE
        inputs = [] if continues else self.environment.scenario.files
        require_replaceable(self.path, force or ours is not None, inputs)
        needed = 2 * self.cost.disk  # the finished file is a copy of the growing one
        if continues:
            needed -= self.path.stat().st_size
        if needed > (free := machine.free_disk(self.path)):
            raise InputError(
                f"`{self.solver}` would need about {wording.size(needed)} of disk for {self.path}, "
                f"and {wording.size(free)} is free. {self.cost.disk_advice}, or free some space."
            )

    @contextlib.contextmanager
    def writer(self, monitor: Monitor) -> Iterator[RunWriter]:
        """Sole access to the path, after any other command on it has ended."""
        announce = functools.cache(monitor.note)

        def wait() -> None:
            announce(f"Waiting for another command that is writing {self.path}.")
            monitor.poll()
            time.sleep(_LOCK_POLL)

        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with exclusive(self.path, wait):
                yield RunWriter(self.path, self.key)
        except OSError as error:
            raise RunError(
                f"cannot write {self.path}: {error.strerror or error}. Once that is mended, the "
                "same command goes on from its last checkpoint."
            ) from None

    def execute(self, monitor: Monitor, force: bool = False, builder: Builder | None = None) -> Run:
        if not force and (run := self.finished()):
            monitor.note(f"Reusing {self.path}.")
            return run
        if self.solver != AUTO:  # whose search passes over the trials that do not fit
            self.require_memory()
        self.require_writable(force)
        with self.writer(monitor) as writer:
            if force or not self.finished():
                self.require_writable(force)  # another command may have come first
                self._write(writer, monitor, builder)
            return Run(self.path)

    def _write(self, writer: RunWriter, monitor: Monitor, builder: Builder | None) -> None:
        self.solve_into(writer, monitor, builder)
