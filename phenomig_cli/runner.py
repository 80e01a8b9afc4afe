"""From a scenario to a run file: reuse it, continue it, or refuse before anything is written."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from phenomig_cli import machine, wording
from phenomig_cli.errors import InputError, RunError, ScenarioError
from phenomig_cli.job import Job
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.validation import input_warnings, kernel_warnings, validate
from phenomig_cli.monitor import Monitor
from phenomig_cli.scenario import Scenario, load_file
from phenomig_cli.scenario.loader import PartialScenarioError
from phenomig_cli.solvers import SOLVERS, Solver, SolverName, build
from phenomig_cli.solvers.costs import Cost, estimate
from phenomig_cli.solvers.suitability import doubts, obstacles
from phenomig_cli.store.files import exclusive, require_replaceable
from phenomig_cli.store.identity import default_path, run_key
from phenomig_cli.store.reader import COMPLETE, Run, stored_scenario
from phenomig_cli.store.writer import RunWriter, existing_run
from phenomig_cli.threads import Team

Builder = Callable[[Environment, Team], Solver]
_LONG_SECONDS = 5.0
_NOT_SCENARIOS = (".png", ".tif", ".tiff", ".npy", ".csv", ".pdf")


def is_run_file(path: Path) -> bool:
    if path.suffix.lower() in (".h5", ".hdf5", ".nc"):
        return True
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(4) == b"\x89HDF"
    return False


def load_scenario(path: Path, settings: Sequence[str] = ()) -> Scenario:
    """From a YAML file, or from the run file that holds it."""
    if path.suffix.lower() in _NOT_SCENARIOS:
        raise InputError(f"{path} is not a scenario. Name it in one, as {{type: file, path: …}}.")
    try:
        return (
            stored_scenario(Run(path), settings) if is_run_file(path) else load_file(path, settings)
        )
    except PartialScenarioError as error:  # report the fields' mistakes with the rest
        try:
            checked_environment(error.partial)
        except ScenarioError as more:
            raise ScenarioError([*error.problems, *more.problems]) from None
        raise ScenarioError(error.problems) from None


def checked_environment(scenario: Scenario) -> Environment:
    environment = Environment.of(scenario)
    validate(environment)
    return environment


def scenario_warnings(environment: Environment) -> list[str]:
    return [
        *environment.scenario.origin.warnings,
        *input_warnings(environment),
        *kernel_warnings(environment),
    ]


@dataclass(frozen=True)
class Plan:
    """A run that has been checked, and not yet started."""

    environment: Environment
    solver: SolverName
    path: Path
    threads: int
    key: str
    cost: Cost

    @classmethod
    def of(
        cls,
        environment: Environment,
        solver: SolverName,
        path: Path | None = None,
        threads: int | None = None,
    ) -> "Plan":
        if solver not in SOLVERS:
            raise InputError(f"there is no solver {solver!r}. Choose from {', '.join(SOLVERS)}.")
        if threads is not None and threads < 1:
            raise InputError("the number of threads must be at least 1.")
        if problems := list(obstacles(environment, solver)):
            raise ScenarioError(problems)
        scenario, cores = environment.scenario, machine.available_cores()
        threads = min(threads or cores, 4 * cores)
        path = path or default_path(scenario, solver)
        if path.suffix.lower() in (*_NOT_SCENARIOS, ".yaml", ".yml") or path.name == "-":
            raise InputError(f"{path} is no name for a run file. End it in .h5.")
        # Write through a link, not over it.
        path = Path(os.path.realpath(path)) if path.is_symlink() else path
        cost = estimate(environment, solver, min(threads, cores))
        return cls(environment, solver, path, threads, run_key(scenario, solver), cost)

    def doubts(self, spelled: str = "SCENARIO") -> list[str]:
        return list(doubts(self.environment, self.solver, spelled))

    def warnings(self, spelled: str = "SCENARIO") -> list[str]:
        return scenario_warnings(self.environment) + self.doubts(spelled)

    def finished(self) -> Run | None:
        run = existing_run(self.path, self.key)
        return run if run and run.status == COMPLETE else None

    def require_memory(self) -> None:
        if self.cost.memory > (available := machine.available_memory()):
            raise InputError(
                f"`{self.solver}` would need about {wording.size(self.cost.memory)} of memory, and "
                f"{wording.size(available)} is available. {self.cost.memory_advice}."
            )

    def require_room(self, force: bool = False) -> None:
        """Refuse a path that is taken, or a disk that is too small."""
        ours = existing_run(self.path, self.key)
        require_replaceable(self.path, force or ours is not None)
        needed = 2 * self.cost.disk  # the finished file is a copy of the growing one
        if ours and ours.status != COMPLETE:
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
            time.sleep(0.1)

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
        self.require_memory()
        self.require_room(force)
        with self.writer(monitor) as writer:
            if force or not self.finished():
                self.require_room(force)  # another command may have come first
                self._solve(writer, monitor, builder or functools.partial(build, self.solver))
            return Run(self.path)

    def _solve(self, writer: RunWriter, monitor: Monitor, builder: Builder) -> None:
        from phenomig_cli.compiled import on_compile

        if self.cost.seconds > _LONG_SECONDS:
            monitor.note(
                f"Estimated time: {wording.duration(self.cost.seconds)} on {self.threads} threads."
            )
        announce = functools.cache(monitor.note)
        with on_compile(
            lambda: announce("Compiling the kernels. This happens once, and takes 10 to 30 s.")
        ):
            try:
                Job(self.environment, self.solver, writer, monitor).run(
                    lambda team: builder(self.environment, team), self.threads
                )
            except MemoryError:
                raise RunError(f"the memory ran out. {self.cost.memory_advice}.") from None
