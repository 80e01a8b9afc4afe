"""Whole runs, each on one worker. A run's file and checkpoint stay there until it is fetched."""

import contextlib
import shutil
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from phenomig_cli.common.errors import PartialRunError, RunError
from phenomig_cli.running.choice.plan import Order
from phenomig_cli.running.plan import Plan
from phenomig_cli.sweeps.cluster.link import Cluster
from phenomig_cli.sweeps.cluster.site import Site
from phenomig_cli.sweeps.local import Outcome, describe

_PIECE = 2**23  # bytes that are fetched at once, so that no run file is ever whole in memory
_MOST_TRIES = 4  # of a run whose worker is lost before its file has been fetched
_ABANDONED = 7 * 86400  # seconds after which a worker deletes a run that nobody has fetched


class _LostError(RunError):
    """A worker was lost with a finished run, which another can repeat."""


def run_remotely(plans: list[Plan], cluster: Cluster, force: bool) -> Iterator[Outcome]:
    holdings = cluster.ask(list(cluster.slots), _holdings)
    holders = {key: worker for worker, keys in holdings.items() for key in keys}
    if begun := sum(plan.key in holders for plan in plans):
        cluster.monitor.note(f"Continuing {begun} of the runs from the workers' checkpoints.")
    futures, tries = dict[Any, Plan](), Counter[Path]()

    def submit(plan: Plan) -> None:
        tries[plan.path] += 1
        futures[cluster.submit(_run, Order.of(plan), force, on=holders.get(plan.key))] = plan

    for plan in sorted(plans, key=lambda plan: plan.key not in holders):
        submit(plan)
    while futures:
        cluster.monitor.poll()
        for key in [key for key, worker in holders.items() if worker not in cluster.slots]:
            del holders[key]
            for future in [future for future, plan in futures.items() if plan.key == key]:
                future.release()
                submit(futures.pop(future))
        for future in cluster.finished(futures)[:1]:  # the others may be lost while it is fetched
            plan, failure = futures.pop(future), None
            holders.pop(plan.key, None)
            try:
                _fetch(plan, cluster, force, *cluster.result(future))
            except Exception as error:
                if isinstance(error, _LostError) and tries[plan.path] < _MOST_TRIES:
                    submit(plan)
                    continue
                failure = describe(error)
            finally:
                future.release()
            yield plan, failure


def _fetch(plan: Plan, cluster: Cluster, force: bool, worker: str, size: int) -> None:
    def pieces() -> Iterator[bytes]:
        for start in range(0, size, _PIECE):
            cluster.monitor.poll()
            if not (piece := cluster.ask([worker], _piece, plan.key, start, size).get(worker)):
                raise _LostError("its worker was lost before the run file had come from it.")
            yield piece

    with plan.writer(cluster.monitor) as writer:
        plan.require_writable(force)
        writer.adopt(pieces())
    with contextlib.suppress(RunError):
        cluster.ask([worker], _discard, plan.key)


def _file(site: Site, key: str) -> Path:
    return site.folder / key / "run.h5"


def _run(site: Site, order: Order, force: bool) -> tuple[str, int]:
    """Do a run on one thread, as Dask decides how many tasks a worker takes."""
    plan = order.plan(_file(site, order.key))
    try:
        return site.address, plan.execute(site.monitor, force).path.stat().st_size
    except PartialRunError as error:  # the solver failed, so there is nothing to go on from
        _discard(site, order.key)
        raise RunError(f"on {site.address}: {error.reason}") from None
    except RunError as error:
        raise RunError(f"on {site.address}: {error}") from None


def _holdings(site: Site) -> list[str]:
    for folder in list(site.folder.glob("*")):
        with contextlib.suppress(OSError):
            if time.time() > folder.stat().st_mtime + _ABANDONED:
                _discard(site, folder.name)
    return [folder.name for folder in site.folder.glob("*")]


def _piece(site: Site, key: str, start: int, size: int) -> bytes:
    with _file(site, key).open("rb") as stream:
        if stream.seek(0, 2) != size:  # another command has made it anew
            return b""
        stream.seek(start)
        return stream.read(_PIECE)


def _discard(site: Site, key: str) -> None:
    shutil.rmtree(site.folder / key, ignore_errors=True)
