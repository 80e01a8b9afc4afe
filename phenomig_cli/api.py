"""The Python API, for notebooks and scripts."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phenomig_cli.monitor import Monitor
from phenomig_cli.runner import Plan, checked_environment, load_scenario
from phenomig_cli.scenario import Scenario, load_text, with_settings
from phenomig_cli.solvers import SolverName
from phenomig_cli.store.reader import Run, open_with_results

if TYPE_CHECKING:
    from phenomig_cli.analysis.comparison import Comparison

PathLike = str | os.PathLike[str]
Source = PathLike | Scenario | Mapping[str, Any]


def _as_yaml(value: Any) -> str:
    """JSON is YAML. NumPy values and paths become plain ones."""
    return json.dumps(
        value, ensure_ascii=False, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)
    )


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario from a YAML file, a run file, a dict or another scenario.

    `overrides` maps dotted keys to values, as `--set` does. Raises ScenarioError.
    """
    settings = [f"{key}={_as_yaml(value)}" for key, value in (overrides or {}).items()]
    if isinstance(source, Scenario):
        return with_settings(source, settings)
    if isinstance(source, Mapping):
        return load_text(_as_yaml(dict(source)), settings=settings)
    return load_scenario(Path(source), settings)


def run(
    scenario: Source,
    solver: SolverName = "macro",
    *,
    output: PathLike | None = None,
    threads: int | None = None,
    force: bool = False,
) -> Run:
    """Run `macro`, `reduced`, `micro` or `meso`, reusing or continuing a run as the commands do."""
    path = None if output is None else Path(output)
    plan, monitor = Plan.of(checked_environment(load(scenario)), solver, path, threads), Monitor()
    for message in plan.warnings():
        monitor.warn(message)
    return monitor.supervise(lambda: plan.execute(monitor, force))


def open(path: PathLike) -> Run:
    """A run file. Raises InputError if it is foreign, damaged or of a newer format."""
    return Run(path)


def compare(first: PathLike, second: PathLike, *, bin_width: float | None = None) -> "Comparison":
    """The distance between two runs or run files at their common times."""
    from phenomig_cli.analysis.comparison import compare_runs

    return compare_runs(open_with_results(first), open_with_results(second), bin_width)
