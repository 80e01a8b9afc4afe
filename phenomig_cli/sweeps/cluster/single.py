"""One run on a cluster: split by cells if it has any, and else whole on one worker."""

import math
import time
from typing import Any

from phenomig_cli.analysis.results import Run
from phenomig_cli.common.dataset import State
from phenomig_cli.common.errors import InputError, RunError
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.plan import Order
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.plan import Plan
from phenomig_cli.solvers import SOLVERS
from phenomig_cli.solvers.contract import SLICE_SECONDS, Builder, Solver
from phenomig_cli.solvers.micro.datasheet import sampler_for
from phenomig_cli.solvers.micro.sizes import is_one_colony
from phenomig_cli.sweeps.cluster.link import Cluster, connect
from phenomig_cli.sweeps.cluster.site import Site
from phenomig_cli.sweeps.cluster.whole import run_remotely

_TASK_SECONDS = 10  # of work in one task, which is all that is lost with its worker
_TASKS_PER_THREAD = 4  # at least, so that a slow worker does not hold up the end
_MOST_TASKS = 10_000  # as the scheduler keeps and places each one


def execute(plan: Plan, address: str, force: bool, monitor: Monitor) -> Run:
    is_sampled = plan.solver in SOLVERS and SOLVERS[plan.solver].samples
    if is_sampled and is_one_colony(plan.environment.scenario):
        raise InputError(
            "these cells interact or share a cue, through growth.capacity, a density or an "
            "evolving cue. So they cannot be split among workers. Remove --scheduler to use this "
            "machine's threads, or sweep micro.seed, which gives each worker a whole run."
        )
    with connect(address, monitor) as cluster:
        if is_sampled:
            return plan.execute(monitor, force, _remote_walk(plan, cluster))
        plan.require_writable(force)
        for _, failure in run_remotely([plan], cluster, force):
            if failure is not None:
                raise RunError(failure)
    return Run(plan.path)


def _count_groups(site: Site, order: Order, groups: range) -> State:
    with Team(stop=site.monitor.stop) as team:
        walk = sampler_for(order.scenario)(order.plan().environment, team)
        walk.waiting = [groups]
        while walk.waiting or walk.under_way:
            site.monitor.poll()
            walk.simulate(time.monotonic() + SLICE_SECONDS)
    return walk.results()


def _remote_walk(plan: Plan, cluster: Cluster) -> Builder:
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
                for future in cluster.finished(self.futures):
                    self.add_results(cluster.result(future))
                    self.waiting.remove(self.futures.pop(future))
                    future.release()

        def _submit(self) -> dict[Any, range]:
            slots = max(1, sum(cluster.slots.values()))
            by_time = plan.cost.seconds * plan.threads / _TASK_SECONDS
            tasks = min(_MOST_TASKS, max(_TASKS_PER_THREAD * slots, by_time))
            size = math.ceil(self.groups / tasks)
            self.waiting = [r[i : i + size] for r in self.waiting for i in range(0, len(r), size)]
            return {cluster.submit(_count_groups, Order.of(plan), r): r for r in self.waiting}

    def build(environment: Environment, team: Team) -> Solver:
        return RemoteWalk(environment, team)

    return build
