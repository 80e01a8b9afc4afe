"""Conditions, rival models, data that are held out, and what a fit's folder keeps."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from fits import (
    CENTRES,
    DISH,
    SPEED,
    by_time,
    diffused,
    exact_counts,
    fit,
    flights,
    holds,
    problem,
    saved_tracks,
    table,
)
from support import ROOT, invoke, invoke_json

import phenomig_cli as phenomig
from phenomig_cli.fitting.estimator.procedure import Estimator
from phenomig_cli.fitting.problem import FitProblem

pytestmark = [pytest.mark.usefixtures("blank_pictures"), pytest.mark.filterwarnings("ignore")]
COUNTS = {"type": "counts", "path": "counts.csv"}
GRID = {"solver": "macro"}
LAGGING = {"set": {"rules.speed": "t > lag"}, "vary": {"parameters.lag": [0.01, 9]}}


def conditions():
    return [
        {"type": "counts", "path": exact_counts(f"{name}.csv", diffusivity), "condition": name}
        for name, diffusivity in (("control", 180), ("Drug A", 45))
    ]


def test_a_separate_key_has_a_value_for_each_condition_and_a_ratio():
    found = fit(conditions(), separate=[SPEED], **GRID)
    control, drug = (found.parameters[f"{SPEED}@{name}"] for name in ("control", "Drug A"))
    assert holds(control, 60) and holds(drug, 30) and len(found.parameters) == 2
    ratio = found.ratios[f"{SPEED}@Drug A"]
    assert holds(ratio, 0.5) and found.ratios[f"{SPEED}@control"].value == 1
    reach = np.hypot(*(np.log(each.upper / each.lower) for each in (control, drug)))
    assert np.log(ratio.upper / ratio.lower) == pytest.approx(reach, rel=0.05)
    speeds = [
        phenomig.load(found.path / row["scenario"]).substrates["glass"].speed for row in found.data
    ]
    assert speeds == [control.value, drug.value]
    assert "Under Drug A, substrates.glass.speed is 0.5" in found.answer


def test_a_ratio_is_known_where_its_two_values_are_not():
    vary = {SPEED: [5, 300], "epsilon": [0.01, 0.1]}
    found = fit(conditions(), vary, separate=SPEED, **GRID)
    assert not found.parameters[f"{SPEED}@control"].identifiable
    assert holds(found.ratios[f"{SPEED}@Drug A"], 0.5)


def test_a_ratio_of_values_that_may_be_0():
    changes = {SPEED: 60, "parameters.gain": 0.5, "rules.speed": "gain"}
    found = fit(
        conditions(), {"parameters.gain": [0, 3]}, changes, separate="parameters.gain", **GRID
    )
    ratio = found.ratios["parameters.gain@Drug A"]
    assert holds(ratio, 0.5) and ratio.upper - ratio.lower < 0.05


def test_there_is_no_ratio_to_a_value_of_0():
    changes = {SPEED: 55, "parameters.drag": 0.5, "rules.speed": "1 / (1 + drag)"}
    found = fit(
        conditions(), {"parameters.drag": [0, 3]}, changes, separate="parameters.drag", **GRID
    )
    assert "Under control, parameters.drag is 0, so it has no ratios." in found.answer
    assert "nan" not in found.answer
    stored = json.loads((found.path / "fit.json").read_text("utf-8"))
    assert stored["ratios"]["parameters.drag@Drug A"]["value"] is None
    assert "nan" not in invoke("info", found.path).stdout


def test_data_that_are_held_out_cannot_need_a_value_that_no_others_give():
    control, drug = conditions()
    held = COUNTS | {"path": exact_counts(), "condition": "Drug A", "hold_out": True}
    with pytest.raises(phenomig.ScenarioError, match=r"data\[2\].*speed@Drug A"):
        problem([control, drug | {"set": {SPEED: 30}}, held], separate=SPEED)


def test_the_order_of_a_set_does_not_tell_experiments_apart():
    keys = [("epsilon", 0.04), ("initial.sigma", 30)]
    data = [
        COUNTS | {"path": exact_counts(f"{order}.csv"), "set": dict(keys[::order])}
        for order in (1, -1)
    ]
    assert len({each.experiment for each in problem(data).data}) == 1


@pytest.mark.parametrize("as_files", [False, True])
def test_dishes_that_differ_widen_an_interval_as_student_s_t(as_files):
    speeds = np.array([54, 60, 66])
    rows = [
        [
            (t, x, round(5000 * share), n)
            for t in (10, 20, 40)
            for x, share in zip(CENTRES, diffused(t, v * v / 20), strict=True)
        ]
        for n, v in enumerate(speeds)
    ]
    parts = rows if as_files else [[row for own in rows for row in own]]
    data = [
        COUNTS | {"path": table(f"{n}.csv", "time,x1,count,replicate", own)}
        for n, own in enumerate(parts)
    ]
    found = fit(data, **GRID).parameters[SPEED]
    assert np.log(found.upper / found.lower) / 2 == pytest.approx(4.3 * 0.1 / np.sqrt(3), rel=0.2)


def lagged(lag, cells=2e4):
    by_time(
        "counts.csv",
        "time,x1,count",
        {t: (cells * diffused(t - lag)).round() for t in (10, 20, 40)},
    )


def test_the_true_model_wins_and_predicts_what_it_did_not_see():
    lagged(6)
    data = COUNTS | {"hold_out": {"after": "20 h"}}
    found = fit(data, models={"plain": None, "Lag": LAGGING}, **GRID)
    lag, plain = found.models
    assert (lag["name"], lag["score"], found.preferred) == ("Lag", 0, "Lag") and plain["score"] > 50
    assert holds(found.parameters["parameters.lag"], 6) and list(plain["parameters"]) == [SPEED]
    assert lag["describes"] and not plain["describes"]
    assert found.hold_out[0]["gap"] < 0.01 < 0.05 < plain["hold_out"][0]["gap"]
    assert phenomig.load(plain["scenario"]).rules is None
    assert phenomig.load(found.scenario).to_yaml() == phenomig.load(lag["scenario"]).to_yaml()
    assert [len(each.observed) for each in (*problem(data).data, *problem(data).held_out)] == [
        50,
        25,
    ]


def test_a_model_that_holds_another_is_no_worse_and_not_needed():
    lagged(0)
    plain, lag = (found := fit(COUNTS, models={"lag": LAGGING, "plain": {}}, **GRID)).models
    assert found.preferred == "plain" and lag["misfit"] < plain["misfit"] + 1
    assert lag["score"] == pytest.approx(2, abs=0.5)


def test_the_data_cannot_tell_two_ways_to_one_diffusivity():
    exact_counts()
    models = {"speed": {}, "turns": {"set": {SPEED: 50}, "vary": {"epsilon": [0.01, 1]}}}
    found = fit(COUNTS, models=models, **GRID)
    assert found.preferred is None and "cannot tell" in found.answer
    assert sorted(key for model in found.models for key in model["parameters"]) == [
        "epsilon",
        SPEED,
    ]


def test_no_model_is_favoured_while_another_could_not_be_fitted(monkeypatch):
    def settle(self, known=None, settle=Estimator.settle):
        if [p.key for p in self.space.parameters] == ["epsilon"]:
            raise phenomig.InputError("it would take too long.")
        return settle(self, known)

    monkeypatch.setattr(Estimator, "settle", settle)
    lagged(6)
    turns = {"set": {SPEED: 50}, "vary": {"epsilon": [0.01, 1]}}
    found = fit(COUNTS, models={"plain": {}, "lag": LAGGING, "turns": turns}, **GRID)
    assert found.preferred is None
    assert found.answer.startswith("`turns` could not be fitted. Of the other 2 models, the data")


def tracks_in_a_dish(keys, changes=None):
    data = {"type": "tracks", "path": saved_tracks(flights(30, 20))} | keys
    settings = {"vary": {"epsilon": [0.1, 5]}, "data": [data]}
    return FitProblem.of(phenomig.load(DISH | {"fit": settings}, changes))


@pytest.mark.parametrize("later", [{"since": "2 h"}, {"hold_out": {"after": "2 h"}}])
def test_later_tracks_do_not_take_the_first_state_of_the_dish_in_silence(later):
    drug = {"type": "evolving", "initial": 1, "change": "-drug"}
    fading = {"cues.drug": drug, "rules.speed": "1 / (1 + drug)"}
    assert tracks_in_a_dish({}, fading).warnings == []
    [warning] = tracks_in_a_dish(later, fading).warnings
    assert "cues start from their `initial` at t = 2" in warning
    apart = {"cell_types": {"left": {"initial": "x1 < 500"}, "right": {"initial": "x1 > 500"}}}
    with pytest.raises(phenomig.ScenarioError, match="which type its cells are at t = 2"):
        tracks_in_a_dish(later, apart)


def test_a_refusal_names_the_part_of_the_tracks_that_is_held_out():
    with pytest.raises(phenomig.ScenarioError, match=r"after `hold_out.after`, it has too few"):
        tracks_in_a_dish({"hold_out": {"after": "4.5 h"}})


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({}, {"separate": [SPEED]}, "needs a `condition`"),
        ({"condition": "a"}, {"separate": ["epsilon"]}, "epsilon is in no `vary`"),
        ({"vary": {SPEED: [1, 2]}}, {}, "list its key in `fit.separate`"),
        ({"hold_out": True}, {}, "none is left to fit"),
        ({"hold_out": {"after": 40}}, {}, "no time to hold out"),
        ({}, {"models": {"a": {"set": {SPEED: 3}}}}, r"models.a: nothing is varied"),
        ({}, {"models": {"a": {"set": {"rules.speed": "pep"}}}}, r"models.a.set: .*pep"),
        ({}, {"models": {"a": {"vary": {"epsilon": [2, 1]}}}}, r"models.a.vary.epsilon: the first"),
        ({}, {"models": {"a": {}, "b": {"set": {"domain.x1": [0, 800]}}}}, "cannot be compared"),
    ],
)
def test_mistakes_are_refused_at_their_place(data, options, words):
    exact_counts()
    with pytest.raises(phenomig.ScenarioError, match=words):
        problem(COUNTS | data, **options)


def test_the_folder_keeps_curves_residuals_and_the_joint_uncertainty():
    exact_counts()
    found = fit(COUNTS, {SPEED: [5, 300], "initial.sigma": [10, 100]}, **GRID)
    folder = Path(shutil.move(found.path, "moved"))
    rows = list(csv.DictReader((folder / "residuals.csv").read_text("utf-8").splitlines()))
    fitted = np.array([float(row["fitted"]) for row in rows]).reshape(3, -1)
    np.testing.assert_allclose(fitted, [5000 * diffused(t) for t in (10, 20, 40)], atol=6)
    curves = list(csv.DictReader((folder / "curves.csv").read_text("utf-8").splitlines()))
    assert [row["fitted"] for row in curves] == [row["fitted"] for row in rows]
    speed, covariance = found.parameters[SPEED], np.array(found.uncertainty["covariance"])
    assert 2 * 1.96 * covariance[0, 0] ** 0.5 == pytest.approx(speed.upper - speed.lower, rel=0.05)
    assert found.uncertainty["correlation"][0][1] < -0.3
    assert invoke_json("info", folder)["parameters"] == json.loads(
        json.dumps(found.summary()["parameters"])
    )
    assert invoke_json("plot", folder)["path"] == str(folder / "fit.png")
    invoke("plot", folder, "-o", "again.pdf")
    assert Path("again.pdf").read_bytes().startswith(b"%PDF")


def test_info_and_plot_read_the_folder_of_a_release():
    folder = shutil.copytree(ROOT / "tests" / "data" / "fit-folder", "fit")
    assert "substrates.glass.speed" in invoke("info", folder).stdout
    assert Path(invoke_json("plot", folder)["path"]).is_file()
    assert "fit.png" in invoke("plot", folder, "-o", "a.pdf", status=2).stderr


def test_a_draft_has_the_files_their_options_and_the_direction_that_they_show():
    Path("out").mkdir()
    paths = flights(40, 30) + np.outer(np.arange(30), [0, 3])
    files = [saved_tracks(paths, "a.csv"), "--versus", saved_tracks(flights(40, 30), "b.csv")]
    invoke("tracks", *files, "--min-duration", "1 h", "--draft", "out/draft.yaml")
    written = yaml.safe_load(Path("out/draft.yaml").read_text("utf-8"))
    assert [each["path"] for each in written["fit"]["data"]] == [["../a.csv"], ["../b.csv"]]
    assert written["fit"]["data"][1]["min_duration"] == "1 h"
    assert "1 * h2" in written["rules"]["direction"]
    largest = FitProblem.of(phenomig.load("out/draft.yaml"))
    assert {"parameters.bias@a", "epsilon@b", "parameters.memory"} < {
        p.key for p in largest.space.parameters
    }
    assert {"plain", "unequal", "uneven", "memory"} < {each.name for each in largest.rivals}
    assert largest.warnings == []
    assert "exists" in invoke("tracks", *files, "--draft", "out/draft.yaml", status=2).stderr


@pytest.mark.validation
def test_two_commands_go_from_tracks_to_a_described_population():
    invoke("tracks", saved_tracks(flights(100, 30, vigour=0.5)), "--draft", "draft.yaml")
    found = phenomig.fit("draft.yaml")
    assert found.describes and "unequal" in found.models[0]["name"]
    assert holds(found.parameters["traits.vigour.cv"], 0.5)
