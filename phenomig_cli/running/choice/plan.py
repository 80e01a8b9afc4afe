"""A chosen solver's answer, in memory or in a run file."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from phenomig_cli.analysis.results import Run
from phenomig_cli.common.errors import RunError
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.choice.search import Search, candidates
from phenomig_cli.running.choice.trials import Trials
from phenomig_cli.running.job import thread_count
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.plan import Plan, usable_path
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.numerics import Refine
from phenomig_cli.solvers import AUTO, datasheet
from phenomig_cli.solvers.contract import Builder
from phenomig_cli.store.files import sidecar
from phenomig_cli.store.identity import RUNS, default_path, run_key
from phenomig_cli.store.result import Result
from phenomig_cli.store.writer import RunWriter


def choose(
    environment: Environment,
    goal: Goal,
    monitor: Monitor,
    threads: int | None = None,
    folder: Path | None = None,
) -> Result:
    """Search for the answer that meets the goal. With no folder for the trials, it is in memory."""
    trials = Trials(monitor, thread_count(threads), goal.time_limit, folder)
    result, record = Search(environment, goal, trials, candidates(environment)).conclude()
    scenario = environment.scenario
    for asked, name, solver in (
        (scenario.micro.tracks, "micro.tracks", "micro"),
        (scenario.output.phenotype_distribution, "output.phenotype_distribution", "meso"),
    ):
        if asked and result.solver != solver:
            monitor.note(
                f"`{result.solver}` was chosen, which ignores {name}. For that, use `{solver}`."
            )
    result.provenance |= record
    return result


@dataclass(frozen=True)
class AutoPlan(Plan):
    """Its trials wait in a hidden folder beside the run file, and the best becomes that file."""

    goal: Goal

    @property
    def doubts(self) -> list[str]:
        return []

    def finished(self) -> Run | None:
        """A run that missed the tolerance counts as finished, unless there is now more time."""
        if (run := super().finished()) is None:
            return None
        accuracy = run.provenance["accuracy"]
        is_final = accuracy["tolerance_met"] or accuracy["time_limit"] >= self.goal.time_limit
        return run if is_final else None

    def _write(self, writer: RunWriter, monitor: Monitor, builder: Builder | None) -> None:
        folder = sidecar(self.path, "trials")
        result = choose(self.environment, self.goal, monitor, self.threads, folder)
        assert result.path is not None
        writer.take_over(result.path, result.provenance)
        shutil.rmtree(folder, ignore_errors=True)


def plan_for(
    environment: Environment,
    solver: str,
    goal: Goal,
    path: Path | None = None,
    threads: int | None = None,
    folder: Path = RUNS,
) -> Plan:
    """The plan for a named solver, or for `auto`, which alone heeds the goal."""
    if solver != AUTO:
        return Plan.of(environment, solver, path, threads, folder)
    scenario, threads = environment.scenario, thread_count(threads)
    settings = scenario.micro.model_dump(include={"seed", "tracks", "track_every"})
    settings |= scenario.output.model_dump() | {"goal": [goal.tolerance, goal.widths(environment)]}
    key = run_key(scenario, AUTO, settings)
    # The cost is not known before the search. That of the smallest candidate stands for it.
    plain = environment.with_numerics(refine=Refine(grid=(1,)))
    least = min(
        (datasheet(s).cost(plain, 1) for s in candidates(environment)), key=lambda c: c.memory
    )
    cost = replace(least, seconds=min(least.seconds, goal.time_limit))
    path = usable_path(path or default_path(scenario, AUTO, key, folder))
    return AutoPlan(environment, AUTO, threads, cost, path, key, goal)


class Order(NamedTuple):
    """A plan as plain data, for another process."""

    scenario: Scenario
    solver: str
    goal: Goal
    key: str

    @classmethod
    def of(cls, plan: Plan) -> "Order":
        goal = plan.goal if isinstance(plan, AutoPlan) else Goal()
        return cls(plan.environment.scenario, plan.solver, goal, plan.key)

    def plan(self, path: Path | None = None, threads: int = 1) -> Plan:
        plan = plan_for(Environment.of(self.scenario), self.solver, self.goal, path, threads)
        if plan.key != self.key:
            raise RunError(
                "a worker has another version of phenomig. Install the same one everywhere."
            )
        return plan
