"""The commands that run one solver."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from collections.abc import Callable

    from phenomig_cli.solvers import SolverName


def _solve(
    terminal: Terminal,
    solver: "SolverName",
    source: Path,
    settings: list[str] | None,
    output: Path | None,
    threads: int | None,
    force: bool,
    scheduler: str | None = None,
) -> None:
    from phenomig_cli.cli import shared
    from phenomig_cli.runner import Plan, checked_environment, load_scenario

    scenario = load_scenario(source, settings or ())
    plan = Plan.of(checked_environment(scenario), solver, output, threads)
    terminal.facts["path"] = str(plan.path)
    for message in plan.warnings(shared.as_typed(source, settings)):
        terminal.warn(message)
    if scheduler is None or (plan.finished() and not force):
        run = shared.execute(terminal, plan, force)
    else:
        from phenomig_cli.sweeps import cluster

        with cluster.connect(scheduler, terminal) as client:
            run = shared.execute(terminal, plan, force, cluster.remote_walk(plan, client))
    shared.show_summary(terminal, run, scenario)


def _grid_command(solver: "SolverName", description: str) -> "Callable[..., None]":
    def command(
        scenario: ScenarioFile,
        settings: Settings = None,
        output: Output = None,
        threads: Threads = None,
        force: Force = False,
        quiet: Quiet = False,
        as_json: Json = False,
    ) -> None:
        terminal = Terminal(quiet, as_json)
        terminal.conduct(
            functools.partial(_solve, terminal, solver, scenario, settings, output, threads, force)
        )

    command.__name__, command.__doc__ = solver, description
    return command


macro = _grid_command("macro", "Solve the macroscopic PDE: fast, and right for small epsilon.")
reduced = _grid_command("reduced", "Solve the paper's reduced PDE, which has plain diffusion.")
meso = _grid_command("meso", "Solve the kinetic equation: no noise, for larger epsilon.")


def micro(
    scenario: ScenarioFile,
    settings: Settings = None,
    output: Output = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Simulate single cells: exact at any epsilon, but noisy."""
    terminal = Terminal(quiet, as_json)
    terminal.conduct(
        lambda: _solve(terminal, "micro", scenario, settings, output, threads, force, scheduler)
    )
