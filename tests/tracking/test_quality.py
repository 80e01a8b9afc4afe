"""Checks on tracks, and the options that leave some out."""

from pathlib import Path

import numpy as np
import pytest
from support import invoke, invoke_json
from tracking.walkers import FRAME, msd, saved, walkers

import phenomig_cli as phenomig
from phenomig_cli.fitting.problem import FitProblem


def said(found):
    return " ".join([*found.warnings, *found.notes])


def test_sound_tracks_get_no_remark():
    assert said(phenomig.tracks(saved(walkers()))) == ""


def test_a_wild_point_becomes_a_gap_and_a_wrong_link_a_cut():
    paths = walkers()
    right = paths.copy()
    paths[3, 10], right[3, 10] = 0, np.nan
    paths[5, 20:] += 150
    assert "track '3' jumps" in (words := said(phenomig.tracks(saved(paths))))
    assert "Others that jump: '5'." in words and "--max-step '56 um'" in words
    found = phenomig.tracks("a.csv", max_step="56 um")
    assert (found.tracks, found.points, found.warnings) == (41, 40 * 48 - 1, [])
    assert found.msd[0] == pytest.approx(7.5**2)
    assert found.pairs[:2].tolist() == [40 * 47 - 3, 40 * 46 - 4]
    assert "left out 1 of 1920 points" in found.notes[0] and "at 1 such steps" in found.notes[0]


def test_jumps_are_judged_by_the_cells_that_move():
    paths = walkers()
    paths[8:] = paths[8:, :1] + np.random.default_rng(0).normal(0, 0.1, (32, 48, 2))
    words = said(phenomig.tracks(saved(paths)))
    assert "32 of 40 tracks never move" in words and "jump" not in words
    paths = walkers()
    paths[np.random.default_rng(0).random(paths.shape[:2]) < 0.25] = 0
    assert "jumps" in said(phenomig.tracks(saved(paths)))


def test_cells_that_never_move_are_named_and_dropped_only_on_request():
    paths = walkers()
    paths[:8] = paths[:8, :1] + np.random.default_rng(0).normal(0, 0.5, (8, 48, 2))
    found = phenomig.tracks(saved(paths))
    assert found.tracks == 40 and "8 of 40 tracks never move" in said(found)
    assert "'0', '1', '2', '3', '4' and 3 more" in said(found)
    found = phenomig.tracks("a.csv", min_displacement="7.5 um")
    assert found.msd[4] == pytest.approx(msd(paths[8:], 5))
    assert found.notes == [
        "left out 8 of 40 tracks, and 384 of 1920 points in all, that stay within 7.5 um."
    ]


def test_a_coarse_lattice_is_found_and_a_fine_one_is_not():
    paths = walkers(speed=8)
    coarse = (paths / 2.61).round() * 2.61
    zeros = np.mean(~np.diff(coarse, axis=1).any(axis=-1))
    found = phenomig.tracks(saved(coarse.round(2)))
    assert f"a lattice of 2.61 um, and {zeros:.0%} of their steps are 0" in said(found)
    assert "lattice" not in said(phenomig.tracks(saved(paths.round(1))))


def test_short_tracks_and_a_window_of_time():
    paths = walkers()
    paths[:5, 12:] = np.nan
    saved(paths)
    long = invoke_json("tracks", "a.csv", "--min-duration", "3 h")
    assert (long["tracks"], long["msd"][3]) == (35, pytest.approx(msd(paths[5:], 4)))
    assert invoke_json("tracks", "a.csv", "--min-duration", "165 min")["tracks"] == 40
    part = invoke_json("tracks", "a.csv", "--since", "4 h", "--until", "480 min")
    assert (part["points"], part["msd"][3]) == (35 * 17, pytest.approx(msd(paths[:, 16:33], 4)))
    assert "run from 0 to 11.75 h" in invoke("tracks", "a.csv", "--since", "1 d", status=2).stderr
    assert "has no unit" in invoke("tracks", "a.csv", "--max-step", "30", status=2).stderr


@pytest.mark.parametrize("cells", [3, 40])
def test_each_film_s_stage_is_taken_out_and_the_cells_own_spread_is_kept(cells):
    rng, films = np.random.default_rng(0), [walkers(cells, 4000 // cells, seed=n) for n in range(4)]
    for paths in films:
        paths[0, 20:23] = np.nan
    shaken = [paths + rng.normal(3, 5, paths.shape[1:]).cumsum(axis=0) for paths in films]
    files = [saved(paths, f"{n}.csv") for n, paths in enumerate(shaken)]
    assert phenomig.tracks(*files).msd[0] > 2 * 7.5**2
    found = phenomig.tracks(*files, remove_drift=True)
    assert found.msd[[0, 7]] == pytest.approx([msd(np.vstack(films), n) for n in (1, 8)], rel=0.04)
    assert found.basis.source.tracks.position[0] == pytest.approx(shaken[0][0, 0])


def test_steps_that_no_other_cell_shares_are_cut_with_the_drift():
    paths = walkers(6)
    paths[1:, 30:] = np.nan
    found = phenomig.tracks(saved(paths), remove_drift=True)
    assert found.points == 6 * 30 and "where no other cell shows the drift" in said(found)


def test_a_fit_has_the_same_options():
    paths = walkers()
    paths[:5, 12:], paths[5:8], paths[9, 30] = np.nan, paths[5:8, :1], 990
    options = {"min_duration": "3 h", "min_displacement": 5, "max_step": 60, "until": 40 * FRAME}
    scenario = {
        "units": {"length": "um", "time": "h"},
        "domain": {"x1": [-200, 1200], "x2": [-200, 1200]},
        "substrates": {"glass": {"speed": 25}},
        "epsilon": 0.3,
        "time": {"end": 5},
        "sensing": {"radius": 20},
        "grid": {"spacing": 50},
        "fit": {"vary": {"epsilon": [0.05, 5]}},
    }

    def entry(**keys):
        data = [{"type": "tracks", "path": saved(paths), **keys}]
        return FitProblem.of(phenomig.load(scenario, {"fit.data": data})).data[0]

    assert "`max_step` '" in " ".join(entry().entry.warnings)
    chosen = entry(**options)
    assert len(chosen.measured) == 32 and "jumps" not in " ".join(chosen.entry.warnings)


def test_a_selection_that_leaves_nothing_says_what_it_took():
    rows = (f"{n},{f},{f / 4},{f * n},{f * f}\n" for n in range(6) for f in (0, 2, 5, 7, 10, 13))
    Path("a.csv").write_text("track,frame,t [h],x [um],y [um]\n" + "".join(rows))
    with pytest.raises(phenomig.InputError, match=r"no track is left: .* no other cell shows"):
        phenomig.tracks("a.csv", remove_drift=True)
    with pytest.raises(phenomig.InputError, match=r"leave out 6 of 6 tracks, .* last under 9 h"):
        phenomig.tracks("a.csv", min_duration="9 h")
