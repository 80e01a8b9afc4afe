"""The command that fits a scenario to measurements."""

from pathlib import Path
from typing import Annotated

from typer import Option

from phenomig_cli.cli.options import (
    Force,
    Json,
    Quiet,
    ScenarioFile,
    Scheduler,
    Settings,
    Threads,
    Tolerance,
)
from phenomig_cli.cli.terminal import Terminal


def fit(
    source: ScenarioFile,
    settings: Settings = None,
    folder: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="Default: runs/NAME-fit-HASH.")
    ] = None,
    tolerance: Tolerance = None,
    time_limit: Annotated[
        str | None, Option(metavar="T", help="For choosing a resolution. Default: 2 min.")
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Fit the scenario's `fit.vary` to counts, densities or tracks, with intervals."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli.cli.fit_report import show_fit
        from phenomig_cli.fitting.folder import fit_into
        from phenomig_cli.fitting.problem import FitProblem
        from phenomig_cli.plots.fits import fit_picture
        from phenomig_cli.running.choice.goal import Goal
        from phenomig_cli.running.loading import load_scenario
        from phenomig_cli.solvers import AUTO

        scenario = load_scenario(source, settings or ())
        terminal.describe(scenario)
        goal, problem = (
            Goal.read(scenario, [AUTO], tolerance, None, time_limit),
            FitProblem.of(scenario),
        )
        for message in problem.notes:
            terminal.note(message)
        for message in problem.warnings:
            terminal.warn(message)
        show_fit(
            terminal,
            fit_into(problem, goal, terminal, fit_picture, folder, threads, scheduler, force),
        )

    terminal.conduct(work)
