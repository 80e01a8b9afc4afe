"""Runs on Dask distributed. Scenarios and results travel as data: no file system is shared."""

import contextlib
import logging
import math
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from phenomig_cli.common.dataset import State
from phenomig_cli.common.errors import InputError, PhenomigError, RunError
from phenomig_cli.common.sources import source_digest
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.plan import Order
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.plan import Plan
from phenomig_cli.solvers import SOLVERS
from phenomig_cli.solvers.contract import Builder, Solver
from phenomig_cli.solvers.micro.traits import sampler_for
from phenomig_cli.store.reader import Run
from phenomig_cli.sweeps.local import Outcome, describe

_CONNECT_SECONDS = 4
_TASK_SECONDS = 10
_POLL = 0.05


@contextlib.contextmanager
def connect(address: str, monitor: Monitor) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In the phenomig folder: pip install ".[cluster]"'
        ) from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786.")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"cannot reach a Dask scheduler at {address} ({error}). Check the address, that the "
            "scheduler is running, and any TLS settings."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cannot use the scheduler address {address}: {error}. Write tcp://HOST:PORT."
        ) from None
    try:
        if not client.nthreads():
            monitor.note("The scheduler has no workers yet. Waiting for them.")
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=1)


def _finished(client: Any, futures: dict[Any, Any]) -> list[Any]:
    if client.status != "running":
        raise RunError(
            "the connection to the scheduler was lost. The same command goes on from here."
        )
    done = [future for future in futures if future.done()]
    if not done:
        time.sleep(_POLL)
    return done


class Remote:
    """Calls on the workers, with large arguments sent only once."""

    def __init__(self, client: Any, monitor: Monitor) -> None:
        self.client, self.monitor = client, monitor

    def share(self, thing: object) -> Any:
        """As a task's result, so that it outlives any worker."""
        return self.client.submit(_unpacked, pickle.dumps(thing), source_digest(), pure=False)

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        future = self.client.submit(function, *arguments, pure=False)
        while not _finished(self.client, {future: None}):
            self.monitor.poll()
        try:
            return future.result()
        except PhenomigError:
            raise
        except Exception as error:
            raise RunError(f"a task failed on the cluster: {describe(error)}") from None


def _unpacked(content: bytes, digest: str) -> object:
    if digest != source_digest():
        raise RunError("a worker has another version of phenomig. Install the same one everywhere.")
    return pickle.loads(content)


def _whole_run(order: Order) -> bytes:
    """One thread a task: Dask decides how many tasks a worker takes."""
    with tempfile.TemporaryDirectory() as folder:
        return order.plan(Path(folder) / "run.h5").execute(Monitor()).path.read_bytes()


def _is_sampled(plan: Plan) -> bool:
    return plan.solver in SOLVERS and SOLVERS[plan.solver].samples


def run_remotely(
    plans: list[Plan], client: Any, force: bool, monitor: Monitor
) -> Iterator[Outcome]:
    futures = {client.submit(_whole_run, Order.of(p), pure=False): p for p in plans}
    while futures:
        monitor.poll()
        for future in _finished(client, futures):
            plan = futures.pop(future)
            try:
                content = future.result()
                with plan.writer(monitor) as writer:
                    plan.require_room(force)
                    writer.adopt(content)
                yield plan, None
            except Exception as error:
                yield plan, describe(error)
            future.release()


def execute(plan: Plan, client: Any, force: bool, monitor: Monitor) -> Run:
    """One run: split by cells if it has any, and else whole on one worker."""
    if _is_sampled(plan):
        return plan.execute(monitor, force, _remote_walk(plan, client))
    plan.require_room(force)
    for _, failure in run_remotely([plan], client, force, monitor):
        if failure is not None:
            raise RunError(failure)
    return Run(plan.path)


def require_splittable(plan: Plan) -> None:
    growth = plan.environment.scenario.turnover
    if _is_sampled(plan) and growth and growth.crowds:
        raise InputError(
            "with growth.capacity, each cell's divisions depend on all its neighbours, so the "
            "cells cannot be split among workers. Remove --scheduler to use this machine's "
            "threads, or sweep micro.seed, which gives each worker a whole run."
        )


def _count_groups(order: Order, groups: range) -> State:
    with Team() as team:
        walk = sampler_for(order.scenario)(order.plan().environment, team)
        walk.waiting = [groups]
        walk.simulate(math.inf)
    return walk.results()


def _remote_walk(plan: Plan, client: Any) -> Builder:
    """`micro`, with ranges of groups counted on the workers and their results added here."""
    local: Any = sampler_for(plan.environment.scenario)

    class RemoteWalk(local):  # type: ignore[misc]
        waiting: list[range]
        futures: dict[Any, range] | None = None

        def simulate(self, deadline: float) -> None:
            if self.under_way:  # left by a local run that this one continues
                later, self.waiting = self.waiting, []
                super().simulate(deadline)
                self.waiting = later
                return
            if self.futures is None:
                self.futures = self._submit()
            while self.futures and time.monotonic() < deadline:
                for future in _finished(client, self.futures):
                    self._collect(future, self.futures.pop(future))

        def _submit(self) -> dict[Any, range]:
            slots = max(1, sum(client.nthreads().values()))
            tasks = min(10_000, max(4 * slots, plan.cost.seconds * plan.threads / _TASK_SECONDS))
            size = math.ceil(self.groups / tasks)
            self.waiting = [r[i : i + size] for r in self.waiting for i in range(0, len(r), size)]
            return {
                client.submit(_count_groups, Order.of(plan), r, pure=False): r for r in self.waiting
            }

        def _collect(self, future: Any, groups: range) -> None:
            try:
                counted = future.result()
            except PhenomigError:
                raise
            except Exception as error:
                raise RunError(f"a task failed on the cluster: {describe(error)}") from None
            self.add_results(counted)
            self.waiting.remove(groups)
            future.release()

    def build(environment: Environment, team: Team) -> Solver:
        return RemoteWalk(environment, team)

    return build
