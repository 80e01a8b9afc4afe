"""What a fit reports, and the folder that keeps it."""

import csv
import functools
import io
import itertools
import json
import operator
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from phenomig_cli.analysis.fit_views import FitView, ProfileView
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.wording import spreadsheet_text
from phenomig_cli.fitting import doubts
from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.procedure import Inference
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.fitting.verdicts import Estimate, judge, unit_of
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.numbers import with_numbers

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
        return cls(
            **found | {"parameters": parameters, "scenario": folder / SCENARIO, "path": folder}
        )


def conclusions(
    problem: FitProblem,
    inference: Inference,
    tolerance: float,
    folder: Path,
    provenance: dict[str, Any],
) -> tuple[FitResult, FitView]:
    uncertainty, units, data = inference.uncertainty, problem.scenario.units, []
    estimates, products = judge(problem.space, inference, units)
    names = dict(_scenario_names(problem))
    for number, each in enumerate(problem.data):
        chosen, agreement = uncertainty.linear.chosen[number], uncertainty.agreements[number]
        row: dict[str, Any] = {
            "name": each.entry.name,
            "type": problem.settings.data[number].type,
            "solver": chosen.working.solver,
            "choice": chosen.choice,
            "error_estimate": chosen.error,
            "describes": not agreement.misfit,
            "p_value": agreement.chance,
            "scenario": names.get(number, SCENARIO),
        }
        for parameter in each.own_parameters:
            row["position_error"] = asdict(estimates[parameter.key])
        data.append(row)
    result = FitResult(
        parameters={key: estimates[key] for key in problem.settings.vary},
        combinations=[
            {name: getattr(each, name) for name in ("name", "powers", "value", "lower", "upper")}
            | {"unit": unit_of(units, each.length_power, each.time_power)}
            for each in products
        ],
        describes=all(row["describes"] for row in data),
        data=data,
        warnings=[*problem.warnings, *doubts.warnings(problem, inference, tolerance)],
        notes=[*problem.notes, *doubts.notes(problem, inference)],
        scenario=folder / SCENARIO,
        path=folder,
        provenance=provenance,
    )
    return result, _view(problem, inference, estimates)


def file_names(problem: FitProblem) -> set[str]:
    """All that its folder will hold, but for the copies of its inputs."""
    return {REPORT, TABLE, FIGURE, SCENARIO, *dict(_scenario_names(problem)).values()}


def _scenario_names(problem: FitProblem) -> Iterator[tuple[int, str]]:
    """For the data sets that differ from the scenario. The first measured start becomes its own."""
    specs, data = problem.settings.data, problem.data
    first = next(
        (n for n, spec in enumerate(specs) if data[n].has_own_start and not spec.set), None
    )
    for number, spec in enumerate(specs):
        if spec.set or first is not None:
            yield number, SCENARIO if number == first else f"fitted-{number}.yaml"


def files_of(problem: FitProblem, best: Floats, result: FitResult) -> dict[str, bytes]:
    """All but the figure, by name."""
    values = problem.space.values(best)
    numbers = {path: values[p.key] for p in problem.space.parameters for path in p.paths}
    scenarios = {SCENARIO: with_numbers(problem.scenario, numbers)}
    for number, name in _scenario_names(problem):
        fitted = problem.data[number].entry.experiment.scenario_at(values)
        scenarios[name] = problem.data[number].with_own_start(fitted)
    files: dict[str, bytes] = {}
    for name, scenario in scenarios.items():
        files[name] = _portable(scenario, files, result.path).encode()
    report = {
        key: value for key, value in result.summary().items() if key not in ("path", "scenario")
    }
    return files | {
        TABLE: _table(result),
        REPORT: json.dumps(report, indent=1, ensure_ascii=False).encode(),
    }


def _portable(scenario: Scenario, files: dict[str, bytes], folder: Path) -> str:
    """Its text. The files that it reads are added under the names that the text gives them."""
    data: Any = scenario.model_copy(
        update={"fit": None, "name": f"{scenario.name[:190]}_fitted"}
    ).resolved()
    for section, key in (key.split(".") for key in scenario.derived_keys()):
        del data[section][key]
    for path, spec in scenario.named_fields():
        if source := getattr(spec, "path", None):
            content = scenario.origin.inputs[source]
            name = _name_for_copy(Path(source).name, content, files, folder)
            files[name], functools.reduce(operator.getitem, path, data)["path"] = content, name
    return yaml.safe_dump(
        data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )


def _name_for_copy(name: str, content: bytes, files: dict[str, bytes], folder: Path) -> str:
    """One that is free, or has this content. Other scenarios may name what is there already."""

    def serves(name: str) -> bool:
        path = folder / name
        is_same = path.is_file() and path.read_bytes() == content
        return files.get(name, content) == content and (is_same or not os.path.lexists(path))

    numbered = (f"{number}-{name}" for number in itertools.count(1))
    return next(filter(serves, (f"{COPIES}/{each}" for each in itertools.chain([name], numbered))))


def _table(result: FitResult) -> bytes:
    text, columns = io.StringIO(), ("value", "lower", "upper", "unit", "identifiable", "verdict")
    made = result.provenance
    hashes = " ".join(f"{Path(path).name}:{digest}" for path, digest in made["data_hashes"].items())
    about = [made["versions"]["phenomig"], made["start_time"], made["seed"], hashes]
    rows = [
        [key, *(getattr(each, c) for c in columns), *about]
        for key, each in result.parameters.items()
    ]
    csv.writer(text).writerows(
        [spreadsheet_text(x) if isinstance(x, str) else x for x in row]
        for row in (["parameter", *columns, "phenomig", "start_time", "seed", "data_sha256"], *rows)
    )
    return text.getvalue().encode()


def _view(problem: FitProblem, inference: Inference, estimates: dict[str, Estimate]) -> FitView:
    profiles = []
    for k, (p, profile) in enumerate(
        zip(problem.space.parameters, inference.profiles, strict=True)
    ):
        estimate = estimates[p.key]
        values = np.array([p.value(each.point[k]) for each in profile.points])
        profiles.append(
            ProfileView(
                label=p.key.removeprefix("fit.") + f" ({estimate.unit})" * bool(estimate.unit),
                values=values,
                misfits=np.array([each.rise for each in profile.points]),
                best=estimate.value,
                interval=(estimate.lower, estimate.upper),
            )
        )
    return FitView([noise.view() for noise in inference.uncertainty.noises], profiles, Z**2)
