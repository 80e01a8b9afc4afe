"""One solver on one scenario: checked, priced, and solved."""

import functools
from dataclasses import dataclass

from phenomig_cli.analysis.results import Solution
from phenomig_cli.common import machine, wording
from phenomig_cli.common.errors import InputError, RunError, ScenarioError
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.loading import scenario_warnings
from phenomig_cli.running.loop import Loop, Writer
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.sharp_rules import refuse_sharp_rule
from phenomig_cli.solvers import AUTO, SOLVERS, datasheet
from phenomig_cli.solvers.contract import Builder
from phenomig_cli.solvers.costs import TOO_LONG, Cost
from phenomig_cli.store.memory import MemoryWriter

COMPILING = "Compiling the solver. This happens once, and can take half a minute."
_LONG_SECONDS = 5.0  # a solve that should take longer says so first
_MOST_THREADS_PER_CORE = 4  # more would only cost memory


def thread_count(asked: int | None) -> int:
    if asked is not None and asked < 1:
        raise InputError("the number of threads must be at least 1.")
    return min(asked or machine.usual_threads(), _MOST_THREADS_PER_CORE * machine.available_cores())


@dataclass(frozen=True)
class Job:
    """A solve that has been checked, and not yet started."""

    environment: Environment
    solver: str
    threads: int
    cost: Cost

    @staticmethod
    def checked(environment: Environment, solver: str, threads: int | None = None) -> "Job":
        if solver not in SOLVERS:
            raise InputError(
                f"there is no solver {solver!r}. Choose from {', '.join([*SOLVERS, AUTO])}."
            )
        threads = thread_count(threads)
        if problems := datasheet(solver).refusals(environment, solver):
            raise ScenarioError(problems)
        cost = datasheet(solver).cost(environment, min(threads, machine.available_cores()))
        if environment.rules and cost.seconds * threads > TOO_LONG:
            refuse_sharp_rule(environment, solver)
        return Job(environment=environment, solver=solver, threads=threads, cost=cost)

    @functools.cached_property
    def doubts(self) -> list[str]:
        """The solver's warnings that are known before it starts. The result has the rest too."""
        return list(datasheet(self.solver).doubts(self.environment))

    def warnings(self) -> list[str]:
        return scenario_warnings(self.environment) + self.doubts

    def require_memory(self, results_too: bool = False) -> None:
        needed = self.cost.memory + self.cost.disk * results_too
        if needed > (available := machine.available_memory()):
            cost = self.cost
            advice = cost.memory_advice if needed < 2 * cost.memory else cost.disk_advice
            raise InputError(
                f"`{self.solver}` would need about {wording.size(needed)} of memory, and "
                f"{wording.size(available)} is available. {advice}."
            )

    def solve(self, monitor: Monitor) -> Solution:
        self.require_memory(results_too=True)
        writer = MemoryWriter()
        self.solve_into(writer, monitor)
        return Solution(self.environment.scenario, self.solver, writer)

    def solve_into(self, writer: Writer, monitor: Monitor, builder: Builder | None = None) -> None:
        from phenomig_cli.jit.compiled import on_compile

        if self.cost.seconds > _LONG_SECONDS:
            monitor.note(
                f"Estimated time: {wording.duration(self.cost.seconds)} on {self.threads} threads."
            )
        announce = functools.cache(monitor.note)
        with on_compile(lambda: announce(COMPILING)):
            try:
                loop = Loop(self.environment, self.solver, writer, monitor)
                loop.run(builder or datasheet(self.solver).build, self.threads, self.doubts)
            except MemoryError:
                raise RunError(f"the memory ran out. {self.cost.memory_advice}.") from None
