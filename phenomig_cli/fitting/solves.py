"""The solves of a fit: on threads or on a cluster, and never the same one twice.

A fit is deterministic. So it resumes by starting again, with the finished solves from a journal.
"""

import contextlib
import hashlib
import json
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.fitting.condition import Model, Values
from phenomig_cli.fitting.data.contract import DataSet
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.sweeps.cluster.link import Cluster
from phenomig_cli.sweeps.cluster.site import Site

_REMOTE_TASKS = 256


class Solves:
    def __init__(
        self,
        data: Sequence[DataSet],
        monitor: Monitor,
        threads: int,
        journal: Path | None = None,
        cluster: Cluster | None = None,
    ) -> None:
        self.data, self.monitor, self.threads, self.journal = data, monitor, threads, journal
        self.on_solve: Callable[[], None] = lambda: None
        self._pool = ThreadPoolExecutor(_REMOTE_TASKS if cluster else threads)
        self._futures: dict[str, Future[Any]] = {}
        self._lock, self._known = threading.Lock(), _read(journal)
        self._cluster, self._sent = cluster, list(map(cluster.share, data)) if cluster else []
        if self._known:
            monitor.note(f"Continuing, with {len(self._known)} solves already done.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._cluster:
            self._cluster.abandoned.set()
        self._pool.shutdown(cancel_futures=True)

    def __len__(self) -> int:
        return len(self._futures)

    def request(self, number: int, values: Values, model: Model) -> Callable[[], Floats | None]:
        """Start a prediction. The function waits for its batches; None is for invalid values."""
        own = {key: values[key] for key in self.data[number].keys}
        futures = [self._start(number, own, model, seed) for seed in model.seeds]

        def batches() -> Floats | None:
            found = [future.result() for future in futures]
            return None if any(each is None for each in found) else np.array(found)

        return batches

    def _start(self, number: int, values: Values, model: Model, seed: int) -> Future[Any]:
        def work() -> list[float] | None:
            if self._cluster:
                found = self._cluster.call(_predict_at, self._sent[number], values, model, seed)
            else:
                found = _predict(self.data[number], values, model, seed, self.monitor.stop)
            return None if found is None else list(found.tolist())

        with self._lock:
            if (name := repr((number, values, model, seed))) not in self._futures:
                self._futures[name] = self._pool.submit(self.once, name, work)
            return self._futures[name]

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        """What the work gives, as plain data, unless the journal has it."""
        self.monitor.poll()
        if (key := hashlib.sha256(name.encode()).hexdigest()[:24]) in self._known:
            return self._known[key]
        found = work()
        with self._lock:
            if self.journal:
                with self.journal.open("a") as stream:
                    stream.write("\n" + json.dumps([key, found]))
            self.on_solve()
        return found


def _predict_at(
    site: Site, data: DataSet, values: Values, model: Model, seed: int
) -> Floats | None:
    return _predict(data, values, model, seed, site.monitor.stop)


def _predict(
    data: DataSet, values: Values, model: Model, seed: int, stop: threading.Event
) -> Floats | None:
    try:
        return data.predict(values, model, seed, stop)
    except ScenarioError:
        return None


def _read(journal: Path | None) -> dict[str, Any]:
    known = {}
    for line in journal.read_bytes().splitlines() if journal and journal.exists() else ():
        with contextlib.suppress(ValueError, TypeError):  # a kill may cut a line short
            key, found = json.loads(line)
            known[key] = found
    return known
