"""Names that hold the marks of a dotted key work wherever a key does."""

from pathlib import Path

import pytest
import yaml
from fits import LINE, exact_counts

import phenomig_cli as phenomig
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.sweeps.points import plan_sweep

NAMES = ["FN 0.5", "FN [10 ug]", "FN[high]", "coll. I", "c=0.5", "FN.b", "1.5"]


def assay(name):
    return LINE | {"substrates": {"FN 0": {"speed": 1}, name: {"speed": 30}}, "regions": {name: 1}}


@pytest.mark.parametrize("name", NAMES)
def test_overrides_and_sweeps(name):
    key = f"substrates.{name}.speed"
    changed = phenomig.load(assay(name), {key: 7, f"regions.{name}": "x1 >= 3"})
    assert changed.substrates[name].speed == 7 and list(changed.regions) == [name]
    Path("a.yaml").write_text(yaml.safe_dump(assay(name)))
    points, _ = plan_sweep(Path("a.yaml"), [], [f"{key}=2,3"], ["macro"], None)
    assert [p.plans["macro"].environment.scenario.substrates[name].speed for p in points] == [2, 3]


@pytest.mark.parametrize("name", NAMES)
def test_the_keys_of_a_fit(name):
    key = f"substrates.{name}.speed"
    data = [{"type": "counts", "path": exact_counts(f"{n}.csv")} for n in "ab"]
    data[1]["set"] = {key: 9}
    given = assay(name) | {"fit": {"vary": {key: [1, 99]}, "data": data}}
    problem = FitProblem.of(phenomig.load(given, {f"fit.vary.{key}": [5, 300]}))
    assert [(p.key, p.upper) for p in problem.space.parameters] == [(key, 300)]
    experiments = [each.entry.experiment for each in problem.data]
    speeds = [each.scenario_at({key: 50}).substrates[name].speed for each in experiments]
    assert speeds == [50, 9]


def test_a_new_name_may_hold_a_number_or_brackets():
    changes = {"regions.zone 0.5": "x1 > 3", "substrates.FN [2 ug].speed": 4}
    changed = phenomig.load(LINE, changes | {"substrates[glass].speed": 5})
    assert list(changed.regions) == ["zone 0.5"]
    assert {name: s.speed for name, s in changed.substrates.items()} == {"glass": 5, "FN [2 ug]": 4}
