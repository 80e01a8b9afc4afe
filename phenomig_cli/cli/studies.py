"""The commands that work on several runs: compare, sweep and converge."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from phenomig_cli.cli.options import (
    Bin,
    Force,
    Json,
    Picture,
    Quiet,
    ScenarioFile,
    Scheduler,
    Settings,
    Threads,
    TimeLimit,
    Tolerance,
)
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common.errors import InputError, ScenarioError
from phenomig_cli.solvers import AUTO, SOLVERS

if TYPE_CHECKING:
    from phenomig_cli.scenario import Scenario

    AnySolver = str
    GridSolver = str
else:  # Typer takes its choices from an enumeration
    AnySolver = StrEnum("AnySolver", [*SOLVERS, AUTO])
    GridSolver = StrEnum("GridSolver", [name for name in SOLVERS if not SOLVERS[name].samples])
Planned = TypeVar("Planned")
_USUAL = "Default: macro, or meso if the rules need it."
_BEYOND_MACRO = ("rules", "cell_types", "speed_distribution")  # keys that only `meso` takes in full


def _with_grid_solver(asked: str | None, plan: Callable[[str], Planned]) -> Planned:
    """The plan for the solver that was asked for, or else for the usual one."""
    try:
        return plan(str(asked or "macro"))
    except ScenarioError as error:
        if asked or not any(problem.key.startswith(_BEYOND_MACRO) for problem in error.problems):
            raise
    return plan("meso")


def compare(
    first: Annotated[
        Path, Argument(metavar="SCENARIO|RUN", help="A scenario to run both ways, or a run file.")
    ],
    second: Annotated[
        Path | None, Argument(metavar="[RUN]", help="The run file to measure against.")
    ] = None,
    settings: Settings = None,
    solver: Annotated[
        GridSolver | None,
        Option(case_sensitive=False, help=f"What to compare with micro. {_USUAL}"),
    ] = None,
    width: Bin = None,
    picture: Picture = None,
    threads: Threads = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Compare micro with macro on a scenario, or any two runs."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli.analysis.bins import require_bin_width
        from phenomig_cli.analysis.comparison import compare_runs
        from phenomig_cli.cli import reports, shared
        from phenomig_cli.running.loading import (
            checked_environment,
            load_scenario,
            scenario_warnings,
        )
        from phenomig_cli.running.plan import Plan
        from phenomig_cli.scenario.options import length_option

        if second and settings:
            raise InputError(
                "--set changes a scenario, and these are two finished runs. Remove it."
            )
        runs = [shared.open_run(terminal, path) for path in (first, second)] if second else []
        scenario = runs[0].scenario if runs else load_scenario(first, settings or ())
        if picture:
            from phenomig_cli.plots import style, summaries

            inputs = [*scenario.files, *(file for run in runs for file in run.scenario.files)]
            style.require_picture_path(picture, force, inputs)
        bin_width = None if width is None else length_option("--bin", width, scenario)
        if not runs:
            terminal.describe(scenario)
            require_bin_width(bin_width, min(scenario.grid.spacing))
            environment = checked_environment(scenario)
            plan_of = partial(Plan.of, environment, threads=threads)
            plans = [_with_grid_solver(solver, plan_of), plan_of("micro")]
            for message in scenario_warnings(environment):
                terminal.warn(message)
            for message in plans[0].doubts:
                terminal.warn(message)
            plans[1].require_memory()
            runs = [shared.execute(terminal, plan, force) for plan in plans][::-1]
        comparison = compare_runs(runs[0], runs[1], bin_width)
        for run in runs if second else ():
            for message in run.warnings:
                terminal.warn(message)
        reports.report_comparison(terminal, comparison, runs)
        if picture:
            with style.house_style():
                style.save(summaries.comparison_figure(comparison), picture)

    terminal.conduct(work)


def sweep(
    scenario: ScenarioFile,
    over: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="V1,V2,... or log:FIRST:LAST:COUNT or lin:FIRST:LAST:COUNT. Repeatable.",
        ),
    ],
    solvers: Annotated[
        list[AnySolver] | None,
        Option("--solver", case_sensitive=False, help=f"Repeatable. {_USUAL}"),
    ] = None,
    settings: Settings = None,
    folder: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="Default: runs/NAME-sweep-HASH.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Local processes. Default: one per core.")
    ] = None,
    scheduler: Scheduler = None,
    width: Bin = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Run every combination of some values, and summarise them."""
    terminal = Terminal(quiet, as_json)

    def work() -> int:
        from phenomig_cli.analysis.bins import require_bin_width
        from phenomig_cli.cli import reports
        from phenomig_cli.running.choice.goal import Goal
        from phenomig_cli.scenario.options import length_option
        from phenomig_cli.sweeps.points import plan_sweep
        from phenomig_cli.sweeps.sweep import run_sweep, tabulate

        names = list(dict.fromkeys(str(solver) for solver in solvers or ()))

        def goal(each: "Scenario") -> Goal:
            return Goal.read(each, names, tolerance, width if AUTO in names else None, time_limit)

        plan = partial(plan_sweep, scenario, settings or [], over, folder=folder, goal=goal)
        points, place = plan(names) if names else _with_grid_solver(None, lambda one: plan([one]))
        scenarios = [next(iter(point.plans.values())).environment.scenario for point in points]
        bin_width = None if width is None else length_option("--bin", width, scenarios[0])
        require_bin_width(bin_width, max(min(each.grid.spacing) for each in scenarios))
        reports.require_own_summaries(place, force, {f for each in scenarios for f in each.files})
        terminal.describe(scenarios[0])
        reports.warn_about_sweep(terminal, points)
        failures = run_sweep(points, workers, scheduler, force, terminal)
        reports.report_sweep(
            terminal,
            tabulate(points, failures, bin_width),
            list(points[0].values),
            scenarios[0],
            place,
        )
        return 1 if failures else 0

    terminal.conduct(work)


def converge(
    scenario: ScenarioFile,
    settings: Settings = None,
    solver: Annotated[
        GridSolver | None, Option(case_sensitive=False, help=f"The solver to refine. {_USUAL}")
    ] = None,
    levels: Annotated[
        int, Option(min=3, max=10, metavar="N", help="Grids, each twice as fine.")
    ] = 3,
    threads: Threads = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Refine the grid, directions and steps, to estimate the error and the order."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli.analysis.convergence import convergence
        from phenomig_cli.cli import reports, shared
        from phenomig_cli.sweeps.refinement import plan_refinement

        plan_of = partial(plan_refinement, scenario, settings or [], levels=levels, threads=threads)
        grids, others = _with_grid_solver(solver, plan_of)
        terminal.describe(grids[0].environment.scenario)
        for message in grids[0].warnings():
            terminal.warn(message)
        runs = [shared.execute(terminal, grids[0])]
        runs += [shared.execute(terminal, plan, warn=False) for plan in grids[1:]]
        refined = {
            what: shared.execute(terminal, plan, warn=False) for what, plan in others.items()
        }
        reports.report_convergence(terminal, convergence(runs, refined))

    terminal.conduct(work)
