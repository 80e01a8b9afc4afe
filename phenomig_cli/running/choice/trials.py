"""Trials, which are the solves behind a choice: priced, kept, and stopped at the time limit."""

import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

from phenomig_cli.common import machine
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.job import Job
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.plan import Plan
from phenomig_cli.solvers import datasheet
from phenomig_cli.store.result import Result, grows_pattern

_OVERHEAD = 0.02  # seconds to set up any solve, which the solvers' costs leave out
_MEMORY_SHARE = 0.9  # of what is available, as a solve's need is only an estimate
_GRACE = 1.1  # times the limit: a trial that is nearly done may finish
_OVERTIME = 1.2  # times the limit, while there is no answer at all
_LEAST_OVERTIME = 3.5  # seconds, in which an ordinary assay has a rough answer on a slow machine


class OutOfTimeError(Exception):
    """A solve was given up at the time limit."""


class Trials:
    """With a folder, each solve is a run file there, so that a second try reuses and resumes it."""

    def __init__(self, monitor: Monitor, threads: int, limit: float, folder: Path | None) -> None:
        self.monitor, self.threads, self.limit, self.folder = monitor, threads, limit, folder
        self._deadline = max(_OVERTIME * limit, _LEAST_OVERTIME)
        self._start, self._memory = _clock(), machine.available_memory()
        self.saw_pattern = False  # whether one has grown from noise in any trial
        self._paces: dict[str, tuple[float, float]] = {}  # by solver: the dearest price, its time

    @property
    def elapsed(self) -> float:
        return _clock() - self._start

    def end_overtime(self) -> None:
        """Hold later trials to the shorter deadline, now that there is an answer."""
        self._deadline = _GRACE * self.limit

    def price(self, environment: Environment, solver: str) -> float:
        """Modelled seconds on one core, the same on any machine; infinite if memory is short."""
        cost = datasheet(solver).cost(environment, 1)
        fits = cost.memory + cost.disk * (self.folder is None) < _MEMORY_SHARE * self._memory
        return cost.seconds + _OVERHEAD if fits else math.inf

    def pace(self, solver: str) -> float:
        """The seconds that this machine takes for each second of a price."""
        price, seconds = self._paces.get(solver, (1.0, 1.0))
        return seconds / price

    def solve(self, environment: Environment, solver: str, keep: bool = True) -> Result:
        """Pass `keep=False` if the environment differs from its scenario, which keys run files."""
        result = self._solve(environment, solver, keep)
        self.saw_pattern |= grows_pattern(result)
        return result

    def _solve(self, environment: Environment, solver: str, keep: bool) -> Result:
        watch, begun = _Watch(self.monitor, self._is_late), self.elapsed
        try:
            if self.folder is None or not keep:
                result: Result = Job.checked(environment, solver, self.threads).solve(watch)
            else:
                plan = Plan.of(environment, solver, None, self.threads, self.folder)
                if plan.path.exists():  # it is reused or resumed, so its time tells no pace
                    return plan.execute(watch)
                result = plan.execute(watch)
        except KeyboardInterrupt:
            self.monitor.poll()
            raise OutOfTimeError from None
        record = self.price(environment, solver), self.elapsed - begun
        if record[0] < math.inf:
            self._paces[solver] = max(record, self._paces.get(solver, record))
        return result

    def _is_late(self) -> bool:
        return self.elapsed > self._deadline


class PricedTrials(Trials):
    """Trials in memory whose clock is the sum of their prices, so that no machine differs."""

    def __init__(self, monitor: Monitor, threads: int, limit: float) -> None:
        quiet = Monitor()
        quiet.stop = monitor.stop
        super().__init__(quiet, threads, limit, None)
        self._spent = 0.0

    @property
    def elapsed(self) -> float:
        return self._spent

    def solve(self, environment: Environment, solver: str, keep: bool = True) -> Result:
        result = super().solve(environment, solver, keep)
        self._spent += min(self.price(environment, solver), self.limit)
        return result

    def pace(self, solver: str) -> float:
        return 1.0

    def _is_late(self) -> bool:
        return False


def _clock() -> float:
    """Seconds on a clock that stands still while kernels compile."""
    from phenomig_cli.jit.cache import seconds_compiling

    return time.monotonic() - seconds_compiling()


class _Watch(Monitor):
    """Passes on the progress of a trial, and asks it to stop when the time is up."""

    def __init__(self, outer: Monitor, is_late: Callable[[], bool]) -> None:
        class Deadline(threading.Event):
            def is_set(self) -> bool:
                return outer.stop.is_set() or is_late()

        self.outer, self.stop, self.saving = outer, Deadline(), outer.saving

    def note(self, message: str) -> None:
        if not message.startswith(("Reusing", "Estimated")):
            self.outer.note(message)

    def progress(self, label: str, done: float) -> None:
        self.outer.progress(label, done)
