"""Runs on local worker processes. Nothing listens on any socket."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from phenomig_cli.common.errors import PhenomigError
from phenomig_cli.common.garbage import collect_seldom
from phenomig_cli.running.choice.plan import Order
from phenomig_cli.running.job import COMPILING
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.plan import Plan

Outcome = tuple[Plan, str | None]  # a run, and why it failed
_PATIENCE = 1.0  # seconds that a worker's run gets to stop by itself, before the process ends
_POLL = 0.1  # seconds between looks at whether the command was asked to stop


def run_locally(
    plans: list[Plan], workers: int, threads: int, force: bool, monitor: Monitor
) -> Iterator[Outcome]:
    """Yield each run as it ends. A worker that dies loses only its own run, and is replaced."""
    queue, idle = list(plans), list[_Worker]()
    busy: dict[Any, tuple[_Worker, Plan]] = {}
    try:
        while queue or busy:
            while queue and len(busy) < workers:
                worker, plan = idle.pop() if idle else _Worker(), queue.pop(0)
                worker.send((Order.of(plan), plan.path, threads, force))
                busy[worker.results] = worker, plan
            monitor.poll()
            for ready in wait(list(busy), _POLL):
                worker, plan = busy[ready]
                try:
                    is_last, message = worker.results.recv()
                except (EOFError, OSError):
                    monitor.poll()
                    del busy[ready]
                    yield plan, "its worker process died, perhaps for lack of memory."
                    continue
                if is_last:
                    idle.append(busy.pop(ready)[0])
                    yield plan, message
                elif message == COMPILING:
                    monitor.note(message)
    finally:
        everyone = [*idle, *(worker for worker, _ in busy.values())]
        for worker in everyone:
            worker.orders.close()
        for worker in everyone:
            worker.process.join()


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        their_orders, self.orders = context.Pipe(duplex=False)
        self.results, their_results = context.Pipe(duplex=False)
        self.process = context.Process(
            target=_serve, args=(their_orders, their_results), daemon=True
        )
        self.process.start()
        their_orders.close()
        their_results.close()

    def send(self, order: object) -> None:
        with contextlib.suppress(OSError):  # a dead worker shows when its result is read
            self.orders.send(order)


class _Relay(Monitor):
    def __init__(self, results: Connection) -> None:
        super().__init__()
        self.results = results

    def note(self, message: str) -> None:
        self.send(False, message)

    def send(self, is_last: bool, message: str | None) -> None:
        with contextlib.suppress(OSError):
            self.results.send((is_last, message))


def _serve(orders: Connection, results: Connection) -> None:
    """Work until the pipe of orders closes, as it also does when the parent is killed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    collect_seldom()
    monitor, thread = _Relay(results), None
    with contextlib.suppress(EOFError, OSError):
        while True:
            thread = threading.Thread(target=_attend, args=(monitor, *orders.recv()), daemon=True)
            thread.start()
    monitor.stop.set()
    if thread:
        thread.join(_PATIENCE)
    monitor.saving.acquire()
    os._exit(0)


def _attend(monitor: _Relay, order: Order, path: Path, threads: int, force: bool) -> None:
    try:
        order.plan(path, threads).execute(monitor, force)
        monitor.send(True, None)
    except KeyboardInterrupt:
        return
    except Exception as error:
        monitor.send(True, describe(error))


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, PhenomigError) else f"{type(error).__name__}: {error}"
