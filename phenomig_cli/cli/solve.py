"""The commands that run one solver."""

from collections.abc import Callable

from phenomig_cli.cli.options import (
    Force,
    Json,
    Output,
    Quiet,
    ScenarioFile,
    Scheduler,
    Settings,
    Threads,
)
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.solvers import SOLVERS


def solver_command(solver: str) -> Callable[..., None]:
    def command(
        source: ScenarioFile,
        settings: Settings = None,
        output: Output = None,
        threads: Threads = None,
        scheduler: Scheduler = None,
        force: Force = False,
        quiet: Quiet = False,
        as_json: Json = False,
    ) -> None:
        terminal = Terminal(quiet, as_json)

        def work() -> None:
            from phenomig_cli.cli import shared
            from phenomig_cli.running.loading import checked_environment, load_scenario
            from phenomig_cli.running.plan import Plan

            scenario = load_scenario(source, settings or ())
            terminal.describe(scenario)
            plan = Plan.of(checked_environment(scenario), solver, output, threads)
            terminal.facts["path"] = str(plan.path)
            for message in plan.warnings():
                terminal.warn(message)
            shared.show_summary(
                terminal, shared.execute(terminal, plan, force, scheduler), scenario
            )

        terminal.conduct(work)

    command.__name__, command.__doc__ = solver, SOLVERS[solver].summary
    return command
