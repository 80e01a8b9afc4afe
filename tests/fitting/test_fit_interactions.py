"""Fits of cells that feel each other, or change a cue."""

from threading import Event

import numpy as np
import pytest
from fits import (
    CENTRES,
    LINE,
    SPEED,
    by_time,
    counts,
    diffused,
    film,
    fit,
    holds,
    problem,
    scenario,
    table,
)
from support import long

import phenomig_cli as phenomig
from phenomig_cli.fitting.contract import Approximation, Fitted
from phenomig_cli.fitting.data.track_assumptions import steps_follow_the_layout
from phenomig_cli.fitting.model.densities import DensitySimulation

pytestmark = [pytest.mark.usefixtures("blank_pictures"), pytest.mark.filterwarnings("ignore")]

TRACKS = {"type": "tracks", "path": "tracks.csv", "position_error": 0}
COUNTS = {"type": "counts", "path": "counts.csv"}
MEASURED = COUNTS | {"start": "data"}
CROWD = {"parameters.crowd": 20, "rules.turning": "1 / (1 + density / crowd)"}
EATEN = {"type": "evolving", "initial": 1, "diffusion": 500, "change": "-uptake * density * food"}
FOOD = {"parameters.uptake": 0.01, "cues.food": EATEN}
FADING = {"cues.food": {"type": "evolving", "initial": "x1 / 1000", "change": "-food"}}
BUILDING_UP = {"type": "evolving", "change": "0.025"}
MACRO = Approximation("macro", (25,))


@pytest.fixture(autouse=True)
def few_pairs(monkeypatch):
    monkeypatch.setattr("phenomig_cli.fitting.data.fluctuations._MOST_PAIRS", 512)


def rough_fit(*arguments, **options):
    """For what does not depend on the grid."""
    return phenomig.fit(scenario(*arguments, **options), threads=1, tolerance=0.5)


def simulated(changes):
    """Counts of the very cells that `micro` moves, at 10 and 20 h."""
    numerics = {"time": {"end": 20, "save_every": 10}, "micro.cells": changes["population"]}
    assay = phenomig.load(LINE, changes | numerics)
    cells = 10 * phenomig.solve(assay, "micro", threads=1)["density"].reshape(3, 25, 4).sum(2)
    by_time("counts.csv", "time,x1,count", {10: cells[1].round(), 20: cells[2].round()})


def replicates(*sizes):
    rows = [
        (t, x, round(size * share), number)
        for number, size in enumerate(sizes)
        for t in (0, 10)
        for x, share in zip(CENTRES, diffused(t), strict=True)
    ]
    table("counts.csv", "time,x1,count,replicate", rows)


def noise_of(data, how=MACRO):
    prediction = data.predict({SPEED: 60}, how, Event())
    data.reweigh({SPEED: 60}, expected := data.expected(prediction), Event())
    return data.noise(Fitted({SPEED: 60}, prediction, expected, how), Event())


@pytest.mark.parametrize("changes", [CROWD, FOOD | {"rules.direction": "exp(ahead(food))"}])
def test_tracks_of_cells_that_feel_each_other_are_refused(changes):
    film()
    with pytest.raises(phenomig.ScenarioError, match="Fit counts or densities"):
        problem(TRACKS, changes=changes)


@pytest.mark.parametrize(
    ("changes", "cues", "kept"),
    [
        (FOOD | {"rules.division": "food / (1 + density)", "growth.rate": 0.1}, [], 40),
        (FADING | {"rules.speed": "1 + food"}, ["food"], 25),
        (
            FADING
            | {"cues.scent": {"type": "evolving", "change": "food"}, "rules.speed": "1 + scent"}
            | {"cues.waste": {"type": "evolving", "change": "density"}},
            ["food", "scent"],
            25,
        ),
    ],
)
def test_copies_of_tracks_keep_only_the_cues_that_move_them(changes, cues, kept):
    film(late=15)
    [data] = problem(TRACKS, {SPEED: [5, 300], "cues.food.diffusion": [0, 900]}, changes).data
    assert (list(data.condition.scenario.evolving_cues), len(data.measured)) == (cues, kept)
    assert steps_follow_the_layout(data.condition.environment) == (not cues)
    values = {SPEED: 30, "cues.food.diffusion": 1}
    assert np.isfinite(data.predict(values, Approximation("micro", cells=2), Event())).all()


def test_a_measured_start_keeps_the_unit_of_density_in_the_fitted_scenario():
    replicates(5000)
    found = problem(MEASURED, changes=CROWD)
    [data] = found.data
    fitted = phenomig.solve(data.with_own_start(found.scenario), threads=1)["density"][0]
    assert fitted.max() == pytest.approx(5000 * diffused(0).max(), rel=0.05)
    assert any("`density` in rules" in note for note in found.notes)


def test_replicates_of_unlike_seeding_are_solved_apart():
    replicates(4000, 6000)
    assert problem(MEASURED, changes=CROWD).data[0].solves_each_start
    assert not problem(MEASURED).data[0].solves_each_start


@pytest.mark.parametrize(("second", "warns"), [(4100, False), (8000, True)])
def test_one_density_cannot_stand_for_two_seedings(second, warns):
    replicates(4000, second)
    warnings = rough_fit(COUNTS, changes=CROWD | {SPEED: 60}).warnings
    assert any("one density stands for" in warning for warning in warnings) == warns


def test_a_cue_that_starts_late_is_warned_of():
    counts(diffused)
    assert any("lose what happened" in w for w in problem(MEASURED, changes=FOOD).warnings)


def test_an_axis_that_only_a_change_reads_keeps_its_grid():
    counts(diffused)
    changes = {"initial": 1, "cues.food": {"type": "evolving", "change": "x1 < 300"}}
    assert problem(COUNTS, changes=changes).data[0].simulation._grids.near([50]) == (50,)


@pytest.mark.parametrize("changes", [CROWD, FADING | {"rules.speed": "1 + food"}])
def test_micro_corrects_no_solver_where_rules_read_live_fields(changes):
    counts(diffused)
    assert problem(COUNTS, changes=changes).data[0].simulation._micro({SPEED: 60}, 100, 0) is None


@pytest.mark.parametrize(
    "key", ["cues.food.diffusion", "cues.food.initial", "parameters.uptake", "population"]
)
def test_the_numbers_of_a_cue_change_the_prediction(key):
    counts(diffused)
    changes = FOOD | {"rules.speed": "1 + food", "population": 100}
    found = problem(COUNTS, {key: [1e-3, 1e4]}, changes)
    first = found.space.parameters[0].first
    a, b = (found.data[0].predict({key: x * first}, MACRO, Event()) for x in (1, 3))
    assert np.abs(a / a.sum() - b / b.sum()).sum() > 1e-3


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"rules.speed": "1 / (1 + grip * density)"}, "runs backwards"),
        ({"rules.speed": "1 - grip * food", "cues.food": BUILDING_UP}, "negative"),
    ],
)
def test_values_that_cannot_be_solved_hold_a_fit_back_and_are_named(changes, reason):
    """The data have hardly spread. The first is refused at once, the second during a solve."""
    counts(lambda t: diffused(t, 1))
    changes = changes | {"parameters.grip": 0.7}
    found = rough_fit(COUNTS, {"parameters.grip": [0.1, 100]}, changes, solver="macro")
    assert any("held back" in warning and reason in warning for warning in found.warnings)
    assert not found.parameters["parameters.grip"].identifiable


def test_the_noise_of_few_simulated_cells_breaks_no_rule():
    counts(diffused)
    dish = {"domain.x2": [0, 1000], "initial": 1, "growth.rate": 0.01}
    [data] = problem(COUNTS, changes=dish | {"rules.division": "20 * (1 - density)"}).data
    assert noise_of(data, Approximation("macro", (1, 1))).cells.variances.any()


@pytest.mark.parametrize("kind", ["counts", "densities"])
def test_amplified_noise_raises_the_covariance(kind, monkeypatch):
    changes = {"initial": 1, "population": 2000, "growth.rate": 0.02, "rules.division": "density/2"}
    value = "count" if kind == "counts" else "density"
    by_time("counts.csv", f"time,x1,{value}", {20: np.full(25, 133 if kind == "counts" else 3.4)})
    [data] = problem(COUNTS | {"type": kind}, changes=changes).data
    noise, left = noise_of(data), (CENTRES[:, None] < 500) * 1.0
    monkeypatch.setattr(DensitySimulation, "noise_gains", lambda *_: np.ones(2))
    assert noise.amplification > 1.5
    expected = noise.amplification * noise_of(data).covariance(left)
    assert noise.covariance(left) == pytest.approx(expected)


def test_a_pattern_from_noise_leaves_no_interval():
    by_time("counts.csv", "time,x1,count", {5: np.full(25, 80)})
    sticky = {"initial": 1, "population": 2000, "epsilon": 0.5}
    found = rough_fit(
        COUNTS, {"population": [500, 9000]}, sticky | {"rules.direction": "ahead(density)^4"}
    )
    estimate = found.parameters["population"]
    assert (estimate.lower, estimate.upper, estimate.identifiable) == (None, None, False)
    assert sum("pattern grows" in warning for warning in found.warnings) == 1
    assert found.data[0]["error_estimate"] is None


@pytest.mark.parametrize(
    ("key", "truth", "changes"),
    [
        ("parameters.crowd", 20, CROWD),
        long("parameters.uptake", 0.01, FOOD | {"rules.direction": "exp(2 * ahead(food))"}),
    ],
)
def test_counts_give_the_strength_of_an_interaction(key, truth, changes):
    changes = changes | {"population": 5000, "epsilon": 0.1}
    simulated(changes)
    found = fit(COUNTS, {key: [truth / 30, truth * 30]}, changes | {key: 2 * truth})
    assert holds(found.parameters[key], truth)
    assert found.describes
