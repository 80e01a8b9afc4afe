"""What a fit reports."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.common.errors import InputError
from phenomig_cli.common.wording import file_stem
from phenomig_cli.fitting import doubts
from phenomig_cli.fitting.answer import answer
from phenomig_cli.fitting.contest import Entrant
from phenomig_cli.fitting.estimator.ranking import ties_with_best
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.fitting.ratios import ratios_of
from phenomig_cli.fitting.verdicts import Estimate, judge

REPORT, SCENARIO = "fit.json", "fitted.yaml"


@dataclass(frozen=True)
class FitResult:
    """Its fields are those of `phenomig fit --json`. With several models, they are the best one's.

    Attributes:
        parameters: for each varied key, its value, 95% interval, unit and verdict. A separate key
            has one for each condition, as KEY@CONDITION.
        combinations: each product of parameters that the data fix, where they do not fix those.
        describes: whether the fit describes every data set.
        data: for each data set, its solver, gap, test of misfit and fitted scenario.
        warnings: reasons to doubt the result.
        notes: what was assumed or left out.
        scenario: the file of the fitted scenario.
        path: the fit's folder.
        provenance: versions, hashes, the seed and the time taken.
        answer: the result in a few sentences.
        ratios: for each KEY@CONDITION, its estimate over that of the first condition. Its value is
            NaN if that is 0.
        models: best first, each with its `name`, `score`, `describes`, `gap`, `misfit`,
            `parameters`, `hold_out` and `scenario`. It is empty unless the fit has `models`.
        preferred: the name of the best model, or None if the data cannot tell.
        hold_out: for each data set that was held out, its `name`, `gap` and `misfit`.
        uncertainty: the joint one of the parameters: their `keys`, `covariance` and `correlation`,
            and for each the points of its `profiles`.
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
    answer: str = ""
    ratios: dict[str, Estimate] = field(default_factory=dict)
    models: list[dict[str, Any]] = field(default_factory=list)
    preferred: str | None = None
    hold_out: list[dict[str, Any]] = field(default_factory=list)
    uncertainty: dict[str, Any] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        return asdict(self) | {"scenario": str(self.scenario), "path": str(self.path)}

    def stored(self) -> dict[str, Any]:
        """Without the place of the folder, which may be moved."""
        found = asdict(self)
        del found["path"], found["scenario"]
        for model in found["models"]:
            model["scenario"] = Path(model["scenario"]).name
        for ratio in found["ratios"].values():  # JSON has no NaN
            ratio["value"] = None if math.isnan(ratio["value"]) else ratio["value"]
        return found

    @classmethod
    def read(cls, folder: Path) -> "FitResult":
        try:
            found = json.loads((folder / REPORT).read_text("utf-8"))
            for ratio in found.get("ratios", {}).values():
                ratio["value"] = math.nan if ratio["value"] is None else ratio["value"]
            for name in ("parameters", "ratios"):
                found[name] = {key: Estimate(**each) for key, each in found.get(name, {}).items()}
            for model in found.get("models", ()):
                model["scenario"] = str(folder / model["scenario"])
            return cls(**found | {"scenario": folder / SCENARIO, "path": folder})
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise InputError(f"{folder / REPORT} is not the whole report of a fit.") from None


def conclusions(
    entrants: list[Entrant],
    failures: list[str],
    tolerance: float,
    folder: Path,
    provenance: dict[str, Any],
) -> FitResult:
    """`entrants` come best first."""
    problem, inference = entrants[0].problem, entrants[0].inference
    estimates, products = judge(problem.space, inference, problem.scenario.units)
    data, spaces = _data_rows(entrants[0], estimates), [each.problem.space for each in entrants]
    ties = [entrants[n].problem.name for n in ties_with_best([e.score for e in entrants], spaces)]
    parameters, ratios = _varied(problem, estimates), ratios_of(problem.space, inference, estimates)
    return FitResult(
        parameters=parameters,
        combinations=list(map(asdict, products)),
        describes=all(row["describes"] for row in data),
        data=data,
        warnings=[*problem.warnings, *failures, *doubts.warnings(problem, inference, tolerance)],
        notes=[*problem.notes, *doubts.notes(problem, inference)],
        scenario=folder / SCENARIO,
        path=folder,
        provenance=provenance,
        answer=answer(entrants, ties, parameters, ratios),
        ratios=ratios,
        models=[_model_row(each, folder) for each in entrants if problem.settings.models],
        preferred=None if ties or failures else problem.name or None,
        hold_out=_held_out_rows(entrants[0]),
        uncertainty=_joint_uncertainty(entrants[0]),
    )


def _varied(problem: FitProblem, estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    return {p.key: estimates[p.key] for p in problem.space.parameters if p.paths}


def _data_rows(entrant: Entrant, estimates: dict[str, Estimate]) -> list[dict[str, Any]]:
    problem, uncertainty, rows = entrant.problem, entrant.inference.uncertainty, []
    names = scenario_names(problem)
    for number, each in enumerate(problem.data):
        chosen, agreement = uncertainty.linear.chosen[number], uncertainty.agreements[number]
        noise, spec = uncertainty.noises[number], problem.settings.data[each.entry.number]
        row: dict[str, Any] = {
            "name": each.entry.name,
            "type": spec.type,
            "condition": spec.condition,
            "solver": chosen.working.solver,
            "choice": chosen.choice,
            "error_estimate": None if noise.is_patterned else chosen.error,
            "describes": not agreement.misfit,
            "misses": agreement.misfit,
            "gap": noise.gap,
            "p_value": agreement.chance,
            "scenario": names.get(each.entry.number, SCENARIO),
        }
        for parameter in each.own_parameters:
            row["position_error"] = asdict(estimates[parameter.key])
        rows.append(row)
    return rows


def _model_row(entrant: Entrant, folder: Path) -> dict[str, Any]:
    problem, uncertainty = entrant.problem, entrant.inference.uncertainty
    estimates = judge(problem.space, entrant.inference, problem.scenario.units)[0]
    return {
        "name": problem.name,
        "score": entrant.score,
        "describes": not any(each.misfit for each in uncertainty.agreements),
        "gap": max(noise.gap for noise in uncertainty.noises),
        "misfit": entrant.inference.misfit,
        "parameters": {key: asdict(each) for key, each in _varied(problem, estimates).items()},
        "hold_out": _held_out_rows(entrant),
        "scenario": str(folder / f"{stem_of(problem)}.yaml"),
    }


def _held_out_rows(entrant: Entrant) -> list[dict[str, Any]]:
    return [{"name": e.name, "gap": e.noise.gap, "misfit": e.misfit} for e in entrant.held_out]


def _joint_uncertainty(entrant: Entrant) -> dict[str, Any]:
    space, inference = entrant.problem.space, entrant.inference
    sd = np.sqrt(np.diag(inference.covariance)) + 1e-300
    slopes = np.array([p.slope(u) for p, u in zip(space.parameters, inference.best, strict=True)])
    return {
        "keys": [p.key for p in space.parameters],
        "covariance": (inference.covariance * np.outer(slopes, slopes)).tolist(),
        "correlation": (inference.covariance / sd / sd[:, None]).tolist(),
        "profiles": [
            [{"values": list(space.values(x.point).values()), "rise": x.rise} for x in each.points]
            for each in inference.profiles
        ],
    }


def stem_of(problem: FitProblem) -> str:
    """That of the files of a model among rivals. Its number keeps like names apart."""
    return f"model{list(problem.settings.models).index(problem.name)}-{file_stem(problem.name)}"


def scenario_names(problem: FitProblem, stem: str = "fitted") -> dict[int, str]:
    """For the data sets that differ from the scenario. The first measured start becomes its own."""
    specs = {each.entry.number: problem.settings.data[each.entry.number] for each in problem.data}
    own_start = {each.entry.number for each in problem.data if each.has_own_start}
    first = next(iter(specs.values())).condition
    differ = {
        n for n, s in specs.items() if s.set or (problem.settings.separate and s.condition != first)
    }
    starts = sorted(own_start - differ)
    names = {n: f"{stem}-{n}.yaml" for n in specs if n in differ or own_start}
    return names | dict.fromkeys(starts[:1], f"{stem}.yaml")
