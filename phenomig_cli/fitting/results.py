"""What a fit reports, and the folder that keeps it."""

import functools
import itertools
import json
import operator
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.analysis.fit_views import FitView, ProfileView
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.wording import csv_table
from phenomig_cli.fitting import doubts
from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.fitting.verdicts import Estimate, judge
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.numbers import with_numbers
from phenomig_cli.scenario.schema import as_yaml

REPORT, TABLE, FIGURE, SCENARIO = "fit.json", "parameters.csv", "fit.png", "fitted.yaml"
COPIES = "inputs"  # the folder for the files that the fitted scenarios read


@dataclass(frozen=True)
class FitResult:
    """Its fields are those of `phenomig fit --json`.

    Attributes:
        parameters: for each key of `fit.vary`, its value, 95% interval, unit and verdict.
        combinations: each product of parameters that the data fix, where they do not fix those.
        describes: whether the fit describes every data set.
        data: for each data set, its solver, the test of its misfit and its fitted scenario.
        warnings: reasons to doubt the result.
        notes: what was assumed or left out.
        scenario: the file of the fitted scenario.
        path: the fit's folder.
        provenance: versions, hashes, the seed and the time taken.
    """

    parameters: dict[str, Estimate]
    combinations: list[dict[str, Any]]
    describes: bool
    data: list[dict[str, Any]]
    warnings: list[str]
    notes: list[str]
    scenario: Path
    path: Path
    provenance: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        return asdict(self) | {"scenario": str(self.scenario), "path": str(self.path)}

    @classmethod
    def read(cls, folder: Path) -> "FitResult":
        found = json.loads((folder / REPORT).read_text("utf-8"))
        parameters = {key: Estimate(**each) for key, each in found["parameters"].items()}
        places = {"scenario": folder / SCENARIO, "path": folder}
        return cls(**found | places | {"parameters": parameters})


def conclusions(
    problem: FitProblem,
    inference: Inference,
    tolerance: float,
    folder: Path,
    provenance: dict[str, Any],
) -> tuple[FitResult, FitView]:
    uncertainty, names, data = inference.uncertainty, scenario_names(problem), []
    estimates, products = judge(problem.space, inference, problem.scenario.units)
    for number, each in enumerate(problem.data):
        chosen, agreement = uncertainty.linear.chosen[number], uncertainty.agreements[number]
        row: dict[str, Any] = {
            "name": each.entry.name,
            "type": problem.settings.data[number].type,
            "solver": chosen.working.solver,
            "choice": chosen.choice,
            "error_estimate": None if uncertainty.noises[number].is_patterned else chosen.error,
            "describes": not agreement.misfit,
            "p_value": agreement.chance,
            "scenario": names.get(number, SCENARIO),
        }
        for parameter in each.own_parameters:
            row["position_error"] = asdict(estimates[parameter.key])
        data.append(row)
    result = FitResult(
        parameters={key: estimates[key] for key in problem.settings.vary},
        combinations=list(map(asdict, products)),
        describes=all(row["describes"] for row in data),
        data=data,
        warnings=[*problem.warnings, *doubts.warnings(problem, inference, tolerance)],
        notes=[*problem.notes, *doubts.notes(problem, inference)],
        scenario=folder / SCENARIO,
        path=folder,
        provenance=provenance,
    )
    return result, _view(problem, inference, estimates)


def scenario_names(problem: FitProblem) -> dict[int, str]:
    """For the data sets that differ from the scenario. The first measured start becomes its own."""
    specs = list(enumerate(problem.settings.data))
    starts = [n for n, spec in specs if problem.data[n].has_own_start and not spec.set]
    names = {n: f"fitted-{n}.yaml" for n, spec in specs if spec.set or starts}
    return names | dict.fromkeys(starts[:1], SCENARIO)


def files_of(problem: FitProblem, best: Floats, result: FitResult) -> dict[str, bytes]:
    """All but the figure, by name."""
    values = problem.space.values(best)
    numbers = {path: values[p.key] for p in problem.space.parameters for path in p.paths}
    scenarios = {SCENARIO: with_numbers(problem.scenario, numbers)}
    for number, name in scenario_names(problem).items():
        fitted = problem.data[number].entry.experiment.scenario_at(values)
        scenarios[name] = problem.data[number].with_own_start(fitted)
    files: dict[str, bytes] = {}
    for name, scenario in scenarios.items():
        files[name] = _portable(scenario, files, result.path).encode()
    report = asdict(result)
    del report["path"], report["scenario"]  # the folder may be moved
    text = json.dumps(report, indent=1, ensure_ascii=False)
    return files | {TABLE: _table(result), REPORT: text.encode()}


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
    made = result.provenance
    hashes = " ".join(f"{Path(path).name}:{digest}" for path, digest in made["data_hashes"].items())
    about = [made["versions"]["phenomig"], made["start_time"], made["seed"], hashes]
    rows = [["parameter", *columns, "phenomig", "start_time", "seed", "data_sha256"]]
    for key, each in result.parameters.items():
        rows.append([key, *(getattr(each, column) for column in columns), *about])
    return csv_table(rows)


def _view(problem: FitProblem, inference: Inference, estimates: dict[str, Estimate]) -> FitView:
    profiles = []
    for k, parameter in enumerate(problem.space.parameters):
        found, points = estimates[parameter.key], inference.profiles[k].points
        label = parameter.key.removeprefix("fit.") + f" ({found.unit})" * bool(found.unit)
        values = np.array([parameter.value(each.point[k]) for each in points])
        rises = np.array([each.rise for each in points])
        profiles.append(ProfileView(label, values, rises, found.value, (found.lower, found.upper)))
    return FitView([noise.view() for noise in inference.uncertainty.noises], profiles, Z**2)
