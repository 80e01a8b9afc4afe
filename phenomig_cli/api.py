"""The Python API, for notebooks and scripts.

Each function imports what only it needs, so that none waits for the modules of the others.
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from phenomig_cli.analysis.results import Run, Solution, open_with_results
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.loading import checked_environment, load_scenario, scenario_warnings
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.scenario import Scenario, load_text, with_settings
from phenomig_cli.store.result import Result

if TYPE_CHECKING:
    from phenomig_cli.analysis.comparison import Comparison
    from phenomig_cli.fitting.results import FitResult
    from phenomig_cli.tracking.statistics.report import TrackStatistics

PathLike = str | os.PathLike[str]
Outcome = TypeVar("Outcome", bound="Result | FitResult")
Solved = TypeVar("Solved", bound=Result)
Source = PathLike | Scenario | Mapping[str, Any]


def _as_yaml(value: Any) -> str:
    """A value as JSON, which is also YAML. NumPy values and paths become plain ones."""
    return json.dumps(
        value, ensure_ascii=False, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)
    )


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario, and check its keys and values.

    Args:
        source: a YAML file, a run file, a dict with the keys of a YAML file, or a scenario.
        overrides: values by dotted key, as with `--set`: `{"time.end": "6 h"}`.

    Returns:
        The frozen scenario, with its keys as attributes and all numbers in its own units.

    Raises:
        ScenarioError: with every mistake that was found.
        InputError: if the file cannot be read, or is no scenario.
    """
    settings = [f"{key}={_as_yaml(value)}" for key, value in (overrides or {}).items()]
    if isinstance(source, Scenario):
        return with_settings(source, settings)
    if isinstance(source, Mapping):
        return load_text(_as_yaml(dict(source)), settings=settings)
    return load_scenario(Path(source), settings)


def run(
    scenario: Source,
    solver: str = "macro",
    *,
    output: PathLike | None = None,
    threads: int | None = None,
    force: bool = False,
    tolerance: float | None = None,
    bin_width: float | str | None = None,
    time_limit: float | str | None = None,
) -> Run:
    """Solve a scenario into a run file. The same run is reused if finished, or else continued.

    Doubts about the scenario or the result are issued as warnings, and kept in the result.

    Args:
        scenario: anything that `load` takes.
        solver: `macro`, `reduced`, `meso` or `micro`; or `auto`, to choose as `phenomig run` does.
        output: the run file. By default it is in `runs/`, named after the scenario and a digest.
        threads: how many to use. By default, one for each available core.
        force: solve again even if the run is finished, and replace any other file at `output`.
        tolerance: for `auto`, the error allowed in the density, as a share of all the cells.
            The default is 0.02.
        bin_width: for `auto`, the width of the bins in which that error is measured, in the
            scenario's unit or as text such as "25 um". By default they are the grid's squares.
        time_limit: for `auto`, in seconds or as text such as "10 min". The default is 2 minutes.

    Returns:
        The finished run.

    Raises:
        ScenarioError: if the scenario is wrong, or the solver cannot take it.
        InputError: if an argument is wrong, `output` is taken, or memory or disk is too small.
        RunError: if the run started and could not finish.
    """
    from phenomig_cli.running.choice.goal import Goal
    from phenomig_cli.running.choice.plan import plan_for

    path, environment = (
        None if output is None else Path(output),
        checked_environment(load(scenario)),
    )
    goal = Goal.read(environment.scenario, [solver], tolerance, bin_width, time_limit)
    plan = plan_for(environment, solver, goal, path, threads)
    return _solved(environment, plan.doubts, lambda monitor: plan.execute(monitor, force))


def solve(
    scenario: Source,
    solver: str = "macro",
    *,
    threads: int | None = None,
    tolerance: float | None = None,
    bin_width: float | str | None = None,
    time_limit: float | str | None = None,
) -> Solution:
    """Solve a scenario in memory, and write no file.

    Args:
        scenario, solver, threads, tolerance, bin_width, time_limit: as for `run`.

    Returns:
        The same numbers as `run` gives, read like a `Run` whose `path` is None.

    Raises:
        ScenarioError, InputError, RunError: as for `run`.
    """
    from phenomig_cli.running.choice.goal import Goal
    from phenomig_cli.running.choice.plan import choose
    from phenomig_cli.running.job import Job
    from phenomig_cli.solvers import AUTO

    environment = checked_environment(load(scenario))
    goal = Goal.read(environment.scenario, [solver], tolerance, bin_width, time_limit)
    if solver == AUTO:
        chosen = _solved(environment, [], partial(choose, environment, goal, threads=threads))
        assert isinstance(chosen, Solution)  # as its trials were given no folder
        return chosen
    job = Job.checked(environment, solver, threads)
    return _solved(environment, job.doubts, job.solve)


def _solved(
    environment: Environment, doubts: list[str], work: Callable[[Monitor], Solved]
) -> Solved:
    own = scenario_warnings(environment)
    result = _supervised(own + doubts, work)
    result.scenario_warnings = tuple(own)
    return result


def _supervised(early: list[str], work: Callable[[Monitor], Outcome]) -> Outcome:
    """Does the work, and issues each warning once: the early ones before it, and the rest after."""
    monitor = Monitor()
    for message in early:
        monitor.warn(message)
    result = monitor.supervise(lambda: work(monitor))
    for message in result.warnings:
        if message not in early:
            monitor.warn(message)
    return result


def open(path: PathLike) -> Run:
    """Open a run file, finished or not.

    Args:
        path: the file.

    Returns:
        The run, whose variables are read only when they are asked for.

    Raises:
        InputError: if the file is missing, no run file, damaged or of a newer format.
    """
    return Run(path)


def compare(
    first: PathLike | Result, second: PathLike | Result, *, bin_width: float | None = None
) -> "Comparison":
    """Measure the distance between two results, and test whether sampling noise explains it.

    Args:
        first: a run, a solution or a run file. The comparison is in its units.
        second: another, on the same domain. Distances are shares of its cells.
        bin_width: of the bins in which densities are compared. By default they are the coarser
            grid's squares, joined for `micro` until a typical one holds 1,000 cells.

    Returns:
        The comparison at every saved time that both have.

    Raises:
        InputError: if a file cannot be opened, the domains differ, no time after the start is
            saved in both, or the bins are finer than the grid.
    """
    from phenomig_cli.analysis.comparison import compare_runs

    first, second = (
        side if isinstance(side, Solution) else open_with_results(cast(PathLike, side))
        for side in (first, second)
    )
    return compare_runs(first, second, bin_width)


def tracks(
    *files: PathLike | Result,
    versus: PathLike | Result | Sequence[PathLike | Result] = (),
    length_scale: str | Sequence[str] | None = None,
    time_scale: str | Sequence[str] | None = None,
    z_scale: str | Sequence[str] | None = None,
    orientation: str | None = None,
    position_error: str | None = None,
    scenario: Source | None = None,
    length_unit: str = "um",
    time_unit: str = "h",
    output: PathLike | None = None,
    plot: PathLike | None = None,
    colour: str | None = None,
    force: bool = False,
    columns: Mapping[str, str] | None = None,
    sheet: str | Sequence[str] | None = None,
    since: str | None = None,
    until: str | None = None,
    max_step: str | None = None,
    remove_drift: bool = False,
    min_duration: str | None = None,
    min_displacement: str | None = None,
    draft: PathLike | None = None,
) -> "TrackStatistics":
    """Measure the speed, persistence and direction of tracks, as `phenomig tracks` does.

    Each scale is text with a unit, given once or as a list with one for each file.

    Args:
        *files: trackers' files, which are pooled into one set; or runs, solutions or run files of
            `micro`, each of which is a set of its own.
        versus: the files of a second condition.
        length_scale: what 1 means in the positions, such as "0.65 um".
        time_scale: the time between frames, or what 1 means in a table that has only times.
        z_scale: what 1 means in z, if that differs from `length_scale`.
        orientation: "picture" if y runs down, or "array" if up. By default columns called x and y
            mean a picture, and x1 and x2 an array.
        position_error: its standard deviation on each axis, such as "1 um". By default it is
            estimated.
        scenario: anything that `load` takes, to report by its substrates and regions.
        length_unit: of the results.
        time_unit: of the results.
        output: a CSV file for a row for each track. Beside it goes one with a row for each lag.
            Without it, no table is written.
        plot: a file for the figure. Without it, none is drawn.
        colour: of the paths in the figure: by "time", or for simulated ones by "phenotype" or
            "type". The default is the cell type if there are types, and else the time.
        force: replace files that exist at `output`, `plot` and `draft`.
        columns: a table's own titles, by their roles: track, time, frame, x, y, z, x1, x2, x3,
            film or mother. The title "none" says that no column has the role.
        sheet: those of a workbook to read, each as a film. A * stands for any letters.
        since: leave out the points before this time, such as "2 h".
        until: leave out those after this one.
        max_step: cut the tracks at steps that are longer, for each frame that they span.
        remove_drift: take out the motion that the cells of a film share.
        min_duration: leave out the tracks that are shorter.
        min_displacement: leave out those that never get so far from their start.
        draft: a file for a scenario that is ready to `fit` to these tracks, with rival models.

    Returns:
        The statistics of the first set, under the names of the command's JSON. Those of any
        further sets are its `others`. The doubts about each are also issued as warnings.

    Raises:
        InputError: if a file cannot be read or lacks a unit that no scale gives, if files cannot
            be pooled, or if `output` or `plot` is taken. Its message names arguments as flags.
    """
    from phenomig_cli.store.files import write_together
    from phenomig_cli.tracking import draft as drafts
    from phenomig_cli.tracking import tables
    from phenomig_cli.tracking.request import Request, analyse

    def listed(given: Any) -> list[Any]:
        return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]

    def text(given: Any) -> str | None:
        return None if given is None else str(given)

    request = Request(
        files=files,
        versus=listed(versus),
        length_scale=list(map(str, listed(length_scale))),
        time_scale=list(map(str, listed(time_scale))),
        z_scale=list(map(str, listed(z_scale))),
        orientation=orientation,
        columns={str(role).lower(): str(title) for role, title in (columns or {}).items()},
        sheets=list(map(str, listed(sheet))),
        since=text(since),
        until=text(until),
        max_step=text(max_step),
        remove_drift=remove_drift,
        min_duration=text(min_duration),
        min_displacement=text(min_displacement),
        position_error=text(position_error),
        length_unit=length_unit,
        time_unit=time_unit,
        environment=None if scenario is None else checked_environment(load(scenario)),
    )
    if plot is not None:
        from phenomig_cli.plots import motion, style

        style.require_picture_path(Path(plot), force, request.inputs)
    if output is not None:
        tables.require_table_paths(Path(output), request.inputs, force)
    if draft is not None:
        drafts.require_draft_path(Path(draft), request.inputs, force)
    first = analyse(request)
    sets = [first, *first.others]
    if draft is not None:
        write_together({Path(draft): drafts.draft(sets, Path(draft), request.as_fit_keys).encode()})
    if plot is not None:
        with style.house_style():
            style.save(motion.motion_figure(sets, colour), Path(plot))
    if output is not None:
        tables.write_tables(sets, Path(output))
    for message in (message for each in sets for message in each.warnings):
        Monitor().warn(message)
    return first


def fit(
    scenario: Source,
    *,
    output: PathLike | None = None,
    tolerance: float | None = None,
    time_limit: float | str | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> "FitResult":
    """Estimate parameters from measurements, as `phenomig fit` does.

    Args:
        scenario: anything that `load` takes. Its `fit` section names the parameters and the data.
        output: the folder for the results. By default it is in `runs/`.
        tolerance, time_limit: for choosing the solver and its resolution, as for `run`.
        threads: how many to use. By default, one for each available core.
        scheduler: the address of a Dask scheduler, whose workers then do the solves.
        force: fit again even if the same fit is finished, and replace another at `output`.

    Returns:
        The values with their intervals, under the names of the command's JSON. Its doubts are also
        issued as warnings.

    Raises:
        ScenarioError: if the scenario, its `fit` section or a file of data is wrong.
        InputError: if an argument is wrong, or `output` is taken.
        RunError: if the fit started and could not finish.
    """
    from phenomig_cli.fitting.folder import fit_into
    from phenomig_cli.fitting.problem import FitProblem
    from phenomig_cli.plots.fits import fit_picture
    from phenomig_cli.running.choice.goal import Goal
    from phenomig_cli.solvers import AUTO

    loaded, folder = load(scenario), None if output is None else Path(output)
    goal, problem = Goal.read(loaded, [AUTO], tolerance, None, time_limit), FitProblem.of(loaded)
    return _supervised(
        problem.warnings,
        lambda monitor: fit_into(
            problem, goal, monitor, fit_picture, folder, threads, scheduler, force
        ),
    )
