"""The command that fits a scenario to measurements."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from phenomig_cli.fitting.results import FitResult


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
        _show(
            terminal,
            fit_into(problem, goal, terminal, fit_picture, folder, threads, scheduler, force),
        )

    terminal.conduct(work)


def _show(terminal: Terminal, result: "FitResult") -> None:
    def number(value: float | None) -> str:
        return "?" if value is None else f"{value:.4g}"

    terminal.facts |= result.summary()
    for data in result.data:
        terminal.show(f"{data['name']}: against {data['choice']}.")
        if error := data.get("position_error"):
            terminal.show(f"  Its position error is about {error['value']:.2g} {error['unit']}.")
    terminal.show()
    terminal.table(
        ["parameter", "value", "95% interval", "unit", "verdict"],
        [
            [
                key,
                number(p.value),
                f"{number(p.lower)} to {number(p.upper)}",
                p.unit,
                p.verdict.partition(":")[0],
            ]
            for key, p in result.parameters.items()
        ],
    )
    terminal.show()
    for key, each in result.parameters.items():
        if not each.identifiable:
            terminal.show(f"{key} is {each.verdict}\n")
    terminal.show(f"The fitted scenario is {result.scenario}. Look at fit.png in the same folder.")
    for message in result.warnings:
        terminal.warn(message)
