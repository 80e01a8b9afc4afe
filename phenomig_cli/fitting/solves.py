"""The solves of a fit: on threads or on a cluster, and never the same one twice.

A fit is deterministic. So it resumes by starting again, with the finished solves from a journal.
They are always read back from there, since those of a long table would not fit in memory.
"""

import base64
import contextlib
import hashlib
import json
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError, ScenarioError
from phenomig_cli.fitting.contract import Approximation, Approximations, ForbiddenError, Values
from phenomig_cli.fitting.data.base import DataSet
from phenomig_cli.fitting.memory import Memory
from phenomig_cli.fitting.model.base import Options
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.sweeps.cluster.link import Cluster
from phenomig_cli.sweeps.cluster.site import Site

_REMOTE_TASKS = 256  # waited for at once, which keeps a large cluster busy
# For the progress bar: the share of a fit's time before and after each stage, and the solves that
# it usually takes for each parameter and data set.
_STAGES = {"searching": (0.0, 0.5, 24), "refining": (0.5, 0.8, 8), "intervals": (0.8, 1.0, 8)}


class Solves:
    """The `Model` of a fit, made of the simulation of each data set."""

    def __init__(
        self,
        problem: FitProblem,
        goal: Goal,
        monitor: Monitor,
        threads: int,
        journal: Path,
        cluster: Cluster | None = None,
        beside: "Solves | None" = None,
    ) -> None:
        """It shares the threads of one that it is `beside`, as every thread keeps some memory."""
        self.data = data = [*problem.data, *problem.held_out]
        self._label = f"fit {problem.name}".strip()
        self.monitor, self.stop, self.journal = monitor, monitor.stop, journal
        asked, seeds = problem.settings.solver, (each.entry.seed for each in data)
        self._options = [Options(asked, goal, seed, monitor, threads, self._once) for seed in seeds]
        self._size, self._stage = len(problem.space) * len(data), ("searching", 0)
        self._memory, self._space = Memory(data), problem.space
        self._refusals: set[tuple[tuple[float, ...], str]] = set()  # points, each with its reason
        self.at_once = _REMOTE_TASKS if cluster else threads
        self._pool: ThreadPoolExecutor = (
            beside._pool if beside is not None else ThreadPoolExecutor(self.at_once)
        )
        self._futures: dict[str, Future[int]] = {}
        self._lock, self._known = threading.Lock(), _index(journal)
        self._cluster, self._sent = cluster, list(map(cluster.share, data)) if cluster else []
        if self._known:
            monitor.note(f"Continuing, with {len(self._known)} solves already done.")

    def close(self) -> None:
        if self._cluster:
            self._cluster.abandoned.set()
        self._pool.shutdown(cancel_futures=True)

    def __len__(self) -> int:
        return len(self._futures)

    def begin(self, stage: str) -> None:
        self._stage = stage, len(self)

    def _report_progress(self) -> None:
        """Half way through a stage after half its usual solves, and never at its end."""
        (low, high, usual), done = _STAGES[self._stage[0]], len(self) - self._stage[1]
        share = done / (done + usual * self._size / 2)
        self.monitor.progress(f"{self._label}: {self._stage[0]}", low + (high - low) * share)

    def rough(self, number: int, values: Values, solver: str | None) -> Approximation:
        return self.data[number].simulation.rough(values, solver, self._options[number])

    def refined(self, number: int, values: Values, expected: Floats) -> Approximations:
        data, options = self.data[number], self._options[number]
        try:
            return data.simulation.refined(values, data.cells_measured(expected), options)
        except (ScenarioError, RunError) as error:
            self._refuse(values, _reason(error))
            raise ForbiddenError(_reason(error)) from None

    def _refuse(self, values: Values, reason: str) -> None:
        point = tuple(each.coordinate(values[each.key]) for each in self._space.parameters)
        with self._lock:
            self._refusals.add((point, reason))

    def refusal_near(self, points: Sequence[Floats], distance: float) -> str:
        with self._lock:
            gaps = [(np.abs(p - at).max(), at, why) for at, why in self._refusals for p in points]
        gap, point, reason = min(gaps, default=(math.inf, (), ""))
        return f"at {self._space.shown(np.array(point))}: {reason}" if gap <= distance else ""

    def held(self, number: int, values: Values, how: Approximation) -> Approximation:
        return self.data[number].simulation.held(values, how)

    def price(self, number: int, values: Values, how: Approximation) -> float:
        try:
            return self.data[number].simulation.cost(values, how).seconds * len(how.seeds)
        except ScenarioError:  # nothing is solved there, and `request` will say so
            return 0.0
        except OverflowError:
            return math.inf

    def request(
        self, number: int, values: Values, how: Approximation
    ) -> Callable[[], Floats | None]:
        own = {key: values[key] for key in self.data[number].keys}
        futures = [self._start(number, own, replace(how, seeds=(seed,))) for seed in how.seeds]

        def batches() -> Floats | None:
            found = [self._read(future.result()) for future in futures]
            if refused := [each for each in found if isinstance(each, dict)]:
                self._refuse(values, refused[0]["reason"])
                return None
            return np.array([np.frombuffer(base64.b64decode(each), "<f8") for each in found])

        return batches

    def _start(self, number: int, values: Values, how: Approximation) -> Future[int]:
        def work() -> str | dict[str, str]:
            data = self.data[number]
            if self._cluster:
                found = self._cluster.call(_predict_at, self._sent[number], values, how)
            else:
                found = _predict(data, values, how, self.monitor.stop, self._memory)
            if isinstance(found, str):
                return {"reason": found}
            return base64.b64encode(found.astype("<f8").data).decode()

        with self._lock:
            if (name := repr((number, values, how))) not in self._futures:
                self._futures[name] = self._pool.submit(self._entered, name, work)
            return self._futures[name]

    def _once(self, name: str, work: Callable[[], Any]) -> Any:
        """What the work gives, as plain data, unless the journal has it."""
        return self._read(self._entered(name, work))

    def _entered(self, name: str, work: Callable[[], Any]) -> int:
        """Where the journal has it."""
        self.monitor.poll()
        if (key := hashlib.sha256(name.encode()).hexdigest()[:24]) in self._known:
            return self._known[key]
        line = json.dumps([key, work()]).encode()
        with self._lock:
            with self.journal.open("ab") as stream:
                stream.write(b"\n")
                place = stream.tell()
                stream.write(line)
            self._report_progress()
        return place

    def _read(self, place: int) -> Any:
        with self.journal.open("rb") as stream:
            stream.seek(place)
            return json.loads(stream.readline())[1]


def _predict_at(site: Site, data: DataSet, values: Values, how: Approximation) -> Floats | str:
    return _predict(data, values, how, site.monitor.stop, Memory([]))


def _predict(
    data: DataSet, values: Values, how: Approximation, stop: threading.Event, memory: Memory
) -> Floats | str:
    """The prediction, or why there is none."""
    try:
        with memory.reserved(data.simulation.cost(values, how)):
            return data.predict(values, how, stop)
    except (ScenarioError, RunError) as error:
        return _reason(error)


def _reason(error: ScenarioError | RunError) -> str:
    first = error.problems[0] if isinstance(error, ScenarioError) else None
    text = f"{first.key}: {first.message}" if first else str(error)
    return text + " In a fit, set `fit.solver: meso`." * ("`phenomig meso`" in text)


def _index(journal: Path) -> dict[str, int]:
    """Where each whole line begins, by its key."""
    known, place = {}, 0
    with contextlib.suppress(FileNotFoundError), journal.open("rb") as stream:
        for line in stream:
            with contextlib.suppress(ValueError, TypeError):  # a kill may cut a line short
                key, _ = json.loads(line)
                known[key] = place
            place += len(line)
    return known
