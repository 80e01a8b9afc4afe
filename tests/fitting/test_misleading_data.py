"""Data that would give a wrong answer with a straight face."""

import numpy as np
import pytest
from fits import (
    CENTRES,
    EDGES,
    SPEED,
    by_time,
    diffused,
    exact_counts,
    filmed_in_a_window,
    fit,
    holds,
    problem,
    table,
    walkers,
)

import phenomig_cli as phenomig
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.data.wide_misses import wide_miss

pytestmark = pytest.mark.usefixtures("blank_pictures")

TRACKS = {"type": "tracks", "path": "t.csv", "time_scale": "10 min"}
WINDOW = {"domain": {"x1": [0, 300], "x2": [0, 300]}, "initial": 1}


def write(rows, header="track,frame,x1,x2"):
    table("t.csv", header, [(int(track), int(frame), *place) for track, frame, *place in rows])


def test_cells_that_leave_the_view_are_noticed_and_lost_tracks_are_not():
    rng = np.random.default_rng(0)
    write(filmed_in_a_window(rng, 200, 40, 1 / 6, 50, 1, 300))
    for changes in (WINDOW, WINDOW | {"domain": {"x1": [-500, 900], "x2": [-500, 900]}}):
        assert "leave the field of view along x1 and x2" in problem(TRACKS, None, changes).notes[-1]
    places, ends = walkers(rng, 200, np.arange(40) / 6, 50, 1), rng.integers(5, 41, 200)
    write([(c, f, places[f, c]) for c in range(200) for f in range(ends[c])], "track,frame,x1")
    assert problem(TRACKS).notes == []


def test_a_view_too_small_for_its_steps_is_reported():
    write(filmed_in_a_window(np.random.default_rng(0), 150, 30, 1 / 6, 50, 1, 20))
    assert "Film a larger field" in problem(TRACKS, None, WINDOW).warnings[-1]


@pytest.mark.validation
def test_persistence_is_right_though_cells_leave_the_view():
    """Counting every step, as if the cells bounced, puts it a third too high."""
    write(filmed_in_a_window(np.random.default_rng(1), 900, 73, 1 / 6, 50, 1, 300))
    vary = {SPEED: [5, 300], "epsilon": [0.03, 5]}
    result = fit(TRACKS | {"position_error": 0}, vary, WINDOW | {"epsilon": 0.5})
    assert holds(result.parameters[SPEED], 50) and holds(result.parameters["epsilon"], 1)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("fast", "mirrored", "axes"),
    [(3, (), ""), (3, (1,), "x2"), (3, (0,), "x1"), (3, (0, 1), "x1 and x2"), (1, (1,), "")],
)
def test_mirrored_tracks_are_reported(fast, mirrored, axes):
    rng = np.random.default_rng(0)
    starts = rng.uniform(20, 280, (80, 1, 2))
    speeds = np.where((starts < [170, 120]).all(axis=2, keepdims=True), fast, 1)
    places = starts + (speeds * rng.normal(0, 0.5, (80, 20, 2))).cumsum(axis=1)
    places[..., mirrored] = 300 - places[..., mirrored]
    write([(c, f, *places[c, f]) for c, f in np.ndindex(80, 20)])
    layout = {"type": "fields", "concentrations": {"gel": "x1 < 170 and x2 < 120"}}
    changes = {"substrates.gel": {"speed": 9}, "layout": layout | {"background": "glass"}}
    found = problem(TRACKS, None, WINDOW | changes).warnings
    assert [f"mirrored along {axes}," in each for each in found] == [True] * bool(axes)


def test_swapped_axes_are_reported_and_a_moving_layout_is_no_cause():
    rng = np.random.default_rng(0)
    starts = rng.uniform(20, 280, (25, 1, 2))
    places = starts + np.where(starts[..., :1] < 150, 2, 0.5) * rng.normal(size=(25, 20, 2)).cumsum(
        1
    )
    write([(c, f, *places[c, f, ::-1]) for c, f in np.ndindex(25, 20)])
    for gel, expected in (("x1 < 150", 1), ("x1 < 150 + t", 0)):
        layout = {"type": "fields", "concentrations": {"gel": gel}, "background": "glass"}
        found = problem(TRACKS, None, WINDOW | {"substrates.gel": {"speed": 9}, "layout": layout})
        assert sum("x1 and x2 swapped" in each for each in found.warnings) == expected


def test_cells_that_do_not_move_are_reported():
    rng = np.random.default_rng(0)
    places = walkers(rng, 60, np.arange(20) / 6, 40, 0.5)
    places[:, :20] = places[0, :20]
    places += rng.normal(0, 0.5, places.shape)
    write([(c, f, places[f, c]) for c, f in np.ndindex(60, 20)], "track,frame,x1")
    result = fit(TRACKS | {"position_error": 0.5}, None, {"epsilon": 0.5})
    assert any("differ in speed" in each for each in result.warnings)


def test_unlike_replicates_crowd_from_their_own_starts():
    times, starts = np.arange(0, 73, 12.0)[:, None], np.array([50, 200, 1000])
    counts = 2000 / (1 + (2000 / starts - 1) * np.exp(-0.05 * times))
    table("c.csv", "time,a,b,c", np.hstack([times, counts.round()]))
    data = {"type": "counts", "path": "c.csv", "start": "data", "columns": {"count": list("abc")}}
    vary = {"growth.rate": [0.005, 0.5], "growth.capacity": [100, 10_000]}
    result = fit(data, vary, {"growth": {"rate": 0.03, "capacity": 1000}}, solver="macro")
    assert result.parameters["growth.rate"].value == pytest.approx(0.05, rel=0.01)
    assert result.parameters["growth.capacity"].value == pytest.approx(2000, rel=0.01)
    assert any("1000 times the number of cells" in note for note in result.notes)


@pytest.mark.rendered
def test_replicates_that_stop_early_or_begin_empty_do_not_drag_the_rest():
    starts = {"a": 0, "b": 200, "c": 1000}
    rows = [
        (t, name, round(n * np.exp(0.05 * t)))
        for t in range(0, 73, 12)
        for name, n in starts.items()
    ]
    table("c.csv", "time,replicate,count", [row for row in rows if row[0] <= 24 or row[1] != "c"])
    data = {"type": "counts", "path": "c.csv", "start": "data"}
    # Uncrowded totals do not depend on motion, and simulating their noise pays for every turn.
    changes = {"growth.rate": 0.03, "epsilon": 1, SPEED: 1.5}
    result = fit(data, {"growth.rate": [0.005, 0.5]}, changes, solver="macro")
    assert result.parameters["growth.rate"].value == pytest.approx(0.05, rel=0.01)
    assert "1 of its 3 replicates had no cells" in result.warnings[0]
    table("c.csv", "time,replicate,count", rows[1:])
    assert "had no row at the first time" in problem(data).warnings[0]


def test_a_prediction_from_counted_cells_is_in_cells():
    result = fit({"type": "counts", "path": exact_counts(), "start": "data"}, solver="macro")
    assert phenomig.solve(result.scenario)["mass", -1] == pytest.approx(5000, abs=5)
    assert any("√2" in note for note in result.notes)


def test_densities_with_the_wrong_total_are_not_described():
    by_time("d.csv", "time,x1,density", {40: 2000 * diffused(40) / 40})
    result = fit({"type": "densities", "path": "d.csv"}, None, {"population": 3000}, solver="macro")
    assert not result.describes and result.data[0]["p_value"] < 0.005
    assert "1.5 times as many cells" in result.warnings[-1]


def test_replicates_on_the_wrong_scale_are_not_described():
    rng = np.random.default_rng(0)
    starts, values = rng.uniform(380, 620, 12_000), {}
    for time in (0, 6, 12, 24):
        places = starts + rng.normal(0, np.sqrt(900 * time), len(starts))
        values[time] = np.array([np.histogram(places[:n], EDGES)[0] for n in (2000, 4000, None)]).T
    by_time("c.csv", "time,x1,a,b,c", values)
    data = {"type": "counts", "path": "c.csv", "columns": {"count": list("abc")}}
    changes = {"epsilon": 0.5, "initial": "abs(x1 - 500) < 120"}
    result = fit(data | {"length_scale": 0.8}, None, changes, solver="macro")
    assert not result.describes and "over whole stretches" in result.warnings[-1]


@pytest.mark.parametrize("frames", [1, 24])
@pytest.mark.parametrize("replicates", [1, 2, 4])
def test_noise_alone_is_seldom_taken_for_a_miss(replicates, frames):
    """The cells stand still, so that every frame has the same noise."""
    rng, alarms = np.random.default_rng(0), 0
    replicate, time, bins = np.indices((replicates, frames, len(CENTRES))).reshape(3, -1)
    stretch = np.unique(time // 6 * 100 + bins // 4, return_inverse=True)[1]
    means = 30 * diffused(40)
    for _ in range(300):
        values = rng.poisson(means, (replicates, len(means)))[replicate, bins].astype(float)
        rows = Measurements(values, 1.0 * time, bins, replicate, 1 + values)
        alarms += bool(wide_miss(rows, values - means[bins], stretch)[0])
    assert alarms <= 3


@pytest.mark.parametrize(
    ("data", "key", "changes", "message"),
    [
        ({"set": {SPEED: 3}}, SPEED, {}, "fixes it with `set`"),
        ({}, "epsilon", {"rates": {"turning": 2, "switching": 2}}, "Vary rates.turning"),
        ({}, "ecm.slope", {}, "`ecm` has no `slope`"),
    ],
)
def test_a_key_that_can_have_no_effect_is_refused(data, key, changes, message):
    with pytest.raises(phenomig.ScenarioError, match=message):
        problem({"type": "counts", "path": exact_counts()} | data, {key: [0.1, 9]}, changes)


def test_reduced_uses_epsilon_whatever_the_rates():
    data, rates = {"type": "counts", "path": exact_counts()}, {"turning": 2, "switching": 2}
    found = problem(data, {"epsilon": [0.01, 900]}, {"rates": rates}, solver="reduced")
    assert found.data[0].keys == ["epsilon"]


def test_a_speed_that_leans_on_the_bound_of_epsilon_is_not_determined():
    places = walkers(np.random.default_rng(1), 20_000, (6, 12, 24), 20, 3)
    counts = {t: np.histogram(x, EDGES)[0] for t, x in zip((6, 12, 24), places, strict=True)}
    by_time("c.csv", "time,x1,count", counts)
    vary = {SPEED: [5, 300], "epsilon": [0.1, 1.5]}
    result = fit({"type": "counts", "path": "c.csv"}, vary, {"epsilon": 1}, solver="meso")
    speed = result.parameters[SPEED]
    assert speed.value > 24 and speed.lower is None
    assert speed.verdict.startswith("known only in a combination")
