"""The files of a fit's folder."""

import functools
import itertools
import json
import operator
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.analysis.fit_panels import FitView, ProfileView, row_of
from phenomig_cli.analysis.fit_storage import PANELS, packed
from phenomig_cli.analysis.fit_views import BinsView, TracksView
from phenomig_cli.common.wording import csv_table
from phenomig_cli.fitting.contest import Entrant
from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.data.track_misses import label_of
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.fitting.results import REPORT, FitResult, scenario_names, stem_of
from phenomig_cli.fitting.verdicts import judge
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.numbers import with_numbers
from phenomig_cli.scenario.schema import as_yaml

TABLE, FIGURE, CURVES, RESIDUALS = "parameters.csv", "fit.png", "curves.csv", "residuals.csv"
COPIES = "inputs"  # the folder for the files that the fitted scenarios read
_BEST = "fitted"  # the stem of the best model's scenarios


def names_of(largest: FitProblem) -> set[str]:
    """Of all the files that the fit may write, but for the copies."""
    names = {REPORT, TABLE, FIGURE, CURVES, RESIDUALS, PANELS}
    for problem in (largest, *largest.rivals):
        for stem in [_BEST, stem_of(problem)] if problem.name else [_BEST]:
            names |= {f"{stem}.yaml", *scenario_names(problem, stem).values()}
    return names


def files_of(entrants: list[Entrant], result: FitResult, view: FitView) -> dict[str, bytes]:
    """All but the figure, by name."""
    scenarios, files = _scenarios(entrants[0], _BEST), dict[str, bytes]()
    for entrant in entrants if result.models else ():
        scenarios |= _scenarios(entrant, stem_of(entrant.problem))
    for name, scenario in scenarios.items():
        files[name] = _portable(scenario, files, result.path).encode()
    return files | {
        TABLE: _table(result),
        CURVES: csv_table(_curves(view)),
        RESIDUALS: csv_table(_residuals(_views(entrants[0]))),
        PANELS: packed(view),
        REPORT: json.dumps(result.stored(), indent=1, ensure_ascii=False).encode(),
    }


def _scenarios(entrant: Entrant, stem: str) -> dict[str, Scenario]:
    problem = entrant.problem
    values = problem.space.values(entrant.inference.best)
    # In reverse, so that a separate key ends with the value of its first condition.
    numbers = {path: values[p.key] for p in reversed(problem.space.parameters) for path in p.paths}
    scenarios, names = (
        {f"{stem}.yaml": with_numbers(problem.scenario, numbers)},
        scenario_names(problem, stem),
    )
    later = {each.entry.number: each for each in problem.held_out}
    for data in (each for each in problem.data if each.entry.number in names):
        whole = later.get(data.entry.number, data)  # so that it runs to the last time of all
        scenarios[names[data.entry.number]] = whole.with_own_start(
            data.entry.experiment.scenario_at(values)
        )
    return scenarios


def _portable(scenario: Scenario, files: dict[str, bytes], folder: Path) -> str:
    """Its text. The files that it reads are added under the names that the text gives them."""
    changes = {"fit": None, "name": f"{scenario.name[:190]}_fitted"}
    data: Any = scenario.model_copy(update=changes).resolved()
    for section, key in (key.split(".") for key in scenario.derived_keys()):
        del data[section][key]
    for path, spec in scenario.named_fields():
        if source := getattr(spec, "path", None):
            content = scenario.origin.inputs[source]
            name = _name_for_copy(Path(source).name, content, files, folder)
            files[name], functools.reduce(operator.getitem, path, data)["path"] = content, name
    return as_yaml(data)


def _name_for_copy(name: str, content: bytes, files: dict[str, bytes], folder: Path) -> str:
    """One that is free, or has this content. Other scenarios may name what is there already."""

    def serves(name: str) -> bool:
        path = folder / name
        is_same = path.is_file() and path.read_bytes() == content
        return files.get(name, content) == content and (is_same or not os.path.lexists(path))

    numbered = (f"{number}-{name}" for number in itertools.count(1))
    return next(filter(serves, (f"{COPIES}/{each}" for each in itertools.chain([name], numbered))))


def _table(result: FitResult) -> bytes:
    columns = ("value", "lower", "upper", "unit", "identifiable", "verdict")
    made, ratios = result.provenance, {f"ratio of {k}": x for k, x in result.ratios.items()}
    hashes = " ".join(f"{Path(path).name}:{digest}" for path, digest in made["data_hashes"].items())
    about = [made["versions"]["phenomig"], made["start_time"], made["seed"], hashes]
    rows: list[list[Any]] = [
        ["parameter", *columns, "phenomig", "start_time", "seed", "data_sha256", "describes"]
    ]
    for key, each in (result.parameters | ratios).items():
        rows.append([key, *(getattr(each, column) for column in columns), *about, result.describes])
    return csv_table(rows)


def _curves(view: FitView) -> Iterator[list[Any]]:
    yield ["data", "x_label", "y_label", "curve", "x", "measured", "fitted", "lower", "upper"]
    for name, panel in ((row.name, panel) for row in view.data for panel in row.panels):
        for label, *columns in panel.curves:
            for x, *values in np.column_stack(columns).tolist():
                place = panel.ticks[round(x)] if panel.ticks else x
                yield [name, panel.x_label, panel.y_label, label, place, *values]


def _residuals(views: list[BinsView | TracksView]) -> Iterator[list[Any]]:
    """The last column is in standard deviations."""
    yield ["data", "summary", "time", *AXES, "replicate", "measured", "fitted", "residual"]
    for view in views:
        blank = itertools.repeat(None)
        columns: list[Any]
        if isinstance(view, BinsView):
            what = itertools.repeat("count" if view.counts else "density")
            places = [view.centres.get(axis, blank) for axis in range(len(AXES))]
            columns = [what, view.time, *places, view.replicate]
        else:
            columns = [map(label_of, view.meanings), *[blank] * (len(AXES) + 2)]
        columns += [view.observed, view.expected, view.residuals]
        yield from ([view.name, *row] for row in zip(*columns, strict=False))


def _views(entrant: Entrant) -> list[BinsView | TracksView]:
    noises = [*entrant.inference.uncertainty.noises, *(each.noise for each in entrant.held_out)]
    return [noise.view() for noise in noises]


def view_of(entrants: list[Entrant], result: FitResult) -> FitView:
    problem, inference, profiles = entrants[0].problem, entrants[0].inference, []
    estimates = judge(problem.space, inference, problem.scenario.units)[0]
    for k, parameter in enumerate(problem.space.parameters):
        found, points = estimates[parameter.key], inference.profiles[k].points
        label = parameter.key.removeprefix("fit.") + f" ({found.unit})" * bool(found.unit)
        values = np.array([parameter.value(each.point[k]) for each in points])
        rises = np.array([each.rise for each in points])
        profiles.append(ProfileView(label, values, rises, found.value, (found.lower, found.upper)))
    verdicts = [
        f"NOT described: {row['misses']}" if row["misses"] else "described" for row in result.data
    ]
    verdicts += [f"predicted with a gap of {row['gap']:.2g}" for row in result.hold_out]
    rows = [row_of(*each) for each in zip(_views(entrants[0]), verdicts, strict=True)]
    return FitView(rows, profiles, Z**2, problem.name, result.describes)
