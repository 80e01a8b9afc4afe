"""Films, conditions, and what a mean hides."""

import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import invoke, invoke_json
from tracking.walkers import FRAME, msd, saved, walkers

import phenomig_cli as phenomig
from phenomig_cli.tracking.statistics.resampling import Resampling
from studies import films


def saved_films(speeds, name="film", cells=40):
    return [
        saved(walkers(cells, speed=speed, seed=n), f"{name}{n}.csv")
        for n, speed in enumerate(speeds)
    ]


def test_films_that_differ_give_about_student_s_interval():
    found = invoke_json("tracks", *saved_films([28, 35, 42]))
    assert [film["name"] for film in found["films"]] == ["film0.csv", "film1.csv", "film2.csv"]
    assert [film["step_speed"]["value"] for film in found["films"]] == pytest.approx([28, 35, 42])
    half = stats.t.ppf(0.975, 2) * 7 / np.sqrt(3) / 35
    ends = [found["step_speed"][end] for end in ("lower", "upper")]
    assert ends == pytest.approx(35 * np.exp([-half, half]), rel=0.02)
    assert "3 films differ" in found["notes"][0]
    assert found["warnings"] == [] and found["separable"]


def test_identical_films_add_nothing_to_an_interval():
    files = [saved(walkers(), f"{n}.csv") for n in range(3)]
    apart, as_one = phenomig.tracks(*files), phenomig.tracks(saved(np.vstack([walkers()] * 3)))
    assert (apart.speed, apart.drift, apart.notes) == (as_one.speed, as_one.drift, [])


def test_a_small_film_like_the_rest_does_not_widen_an_interval():
    widenings = []
    for seed in range(0, 30, 2):
        paths = [walkers(cells, 24, seed=seed + n) for n, cells in enumerate([100, 8])]
        apart = phenomig.tracks(saved(paths[0], "a.csv"), saved(paths[1], "b.csv")).diffusivity
        whole = phenomig.tracks(saved(np.vstack(paths))).diffusivity
        widenings.append((apart.upper - apart.lower) / (whole.upper - whole.lower))
    assert np.median(widenings) == pytest.approx(1)


def test_a_file_for_each_track_gives_much_the_same_interval():
    paths = walkers(60)
    found = phenomig.tracks(*(saved(paths[n : n + 1], f"{n}.csv") for n in range(60)))
    whole = phenomig.tracks(saved(paths)).diffusivity
    assert found.diffusivity.upper - found.diffusivity.lower == pytest.approx(
        whole.upper - whole.lower, rel=0.25
    )


def test_a_second_condition_gets_ratios():
    versus = [word for file in saved_films([19, 21, 20], "drug") for word in ("--versus", file)]
    words = ["tracks", *saved_films([38, 42, 40]), *versus]
    ratios = invoke_json(*words)["others"][0]["ratios"]
    half = stats.t.ppf(0.975, 2) * 0.05 * np.sqrt(2 / 3)
    assert list(ratios["step_speed"].values()) == pytest.approx(
        0.5 * np.exp([0, -half, half]), rel=0.01
    )
    assert ratios["diffusivity"]["value"] == pytest.approx(0.25)
    assert "as a ratio to film0" in invoke(*words).stdout


def test_a_trial_of_the_study():
    row = films.trial(5)
    assert row["speed"] and row["speed ratio"] and row["speed widening"] < 2


@pytest.mark.parametrize("degrees", [0, 45, 90])
def test_cells_that_go_to_and_fro_are_aligned(degrees):
    along, across = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    found = phenomig.tracks(saved(walkers() * [1, 0.25] @ [[along, across], [-across, along]]))
    assert found.alignment_p_value < 1e-9 < 0.05 < found.direction_p_value
    assert found.alignment_ratio == pytest.approx(16, rel=0.2)
    assert found.alignment_axis == pytest.approx([along, across], abs=0.03)
    assert "aligned" in found.warnings[0]


def test_a_drift_is_no_alignment():
    found = phenomig.tracks(saved(walkers() + np.outer(np.arange(48), [10, 0])))
    assert found.direction_p_value < 1e-9 < 0.05 < found.alignment_p_value
    assert found.steady


def test_a_field_that_reverses_is_not_blamed_on_walls():
    pushes = np.where(np.arange(49) <= 24, 20.0, -20.0)
    found = phenomig.tracks(saved(walkers(80, 49) + np.outer(FRAME * pushes.cumsum(), [1, 0])))
    drifts = [period["drift"][0].value for period in found.over_time]
    assert drifts == pytest.approx([20] * 6 + [-20] * 6, abs=6)
    assert [period["start"] for period in found.over_time] == list(range(12))
    assert not found.steady and found.model_describes is False
    assert "changes over time: the drift along x1" in (words := " ".join(found.warnings))
    assert "Walls" not in words
    assert "11 to 12" in invoke("tracks", "a.csv").stdout


def test_cells_that_slow_down_are_seen_to():
    steps = np.diff(walkers(frames=49), axis=1) * np.where(np.arange(48) < 24, 1, 0.5)[:, None]
    found = phenomig.tracks(saved(np.insert(steps.cumsum(axis=1), 0, 0, axis=1)), time_unit="min")
    speeds = [period["step_speed"].value for period in found.over_time]
    assert speeds == pytest.approx([0.5] * 6 + [0.25] * 6)
    assert "the step speed is 30 um/h" in " ".join(found.warnings)


@pytest.mark.parametrize("spread", [0, 0.4])
def test_the_spread_of_speed_leaves_out_chance(spread):
    rng = np.random.default_rng(0)
    speeds = 30 * np.exp(spread * rng.normal(size=300))
    steps = np.diff(walkers(300, 13, speeds), axis=1) * rng.exponential(size=(300, 12, 1))
    found = phenomig.tracks(saved(steps.cumsum(axis=1)))
    assert found.speed_spread.lower <= speeds.std() / speeds.mean() + 1e-12
    assert speeds.std() / speeds.mean() <= found.speed_spread.upper < spread + 0.15
    assert ("stay faster" in " ".join(found.warnings)) == bool(spread)


def test_each_track_has_its_own_msd():
    paths = walkers(6, 20)
    paths[0, 5] = paths[1, 7:] = np.nan
    phenomig.tracks(saved(paths), output="each.csv")
    rows = list(csv.DictReader(Path("each.csv").read_text().splitlines()))
    for lag in (1, 4):
        own = [msd(paths[n : n + 1], lag) for n in range(6)]
        assert [float(row[f"msd_{lag}"]) for row in rows] == pytest.approx(own)
    assert rows[1]["msd_8"] == "" != rows[0]["msd_16"]


def test_a_small_film_that_is_like_a_large_one_is_seldom_said_to_differ():
    rng, film = np.random.default_rng(0), np.repeat([0, 1], [100, 8])
    steps = np.ones(len(film))
    resampling = Resampling(SimpleNamespace(family=np.arange(108), film=film, durations=steps))
    speeds = [resampling.ratio(rng.normal(30, 5, len(film)), steps) for _ in range(400)]
    alarms = np.mean([resampling.films_p_value(each) < 0.05 for each in speeds])
    assert 0.02 < alarms < 0.08


def test_a_gross_alignment_is_warned_of_in_few_tracks():
    found = phenomig.tracks(saved(walkers(5) * [1, 0.001]))
    assert found.alignment_p_value > 1e-3 and "aligned" in " ".join(found.warnings)
