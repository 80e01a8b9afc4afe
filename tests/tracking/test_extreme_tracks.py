"""One wild point, or no motion at all, in `tracks` and in `fit`."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from support import invoke, invoke_json

import phenomig_cli as phenomig
from phenomig_cli.fitting.problem import FitProblem

TIME, X, Y = 1, 2, 3
DISH = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 1000], "x2": [0, 1000]},
    "substrates": {"glass": {"speed": 25}},
    "epsilon": 0.3,
    "time": {"end": 5},
    "sensing": {"radius": 20},
    "grid": {"spacing": 20},
    "fit": {"vary": {"epsilon": [0.05, 5]}, "data": [{"type": "tracks", "path": "t.csv"}]},
}


def walks(step=4.0):
    """Rows of ten tracks of twenty points."""
    places = 500 + step * np.random.default_rng(0).normal(size=(10, 20, 2)).cumsum(axis=1)
    track, frame = np.indices((10, 20)).reshape(2, -1)
    return np.column_stack([track, frame / 4, places.reshape(-1, 2)])


def saved(rows):
    lines = [f"{track:.0f},{time},{x},{y}" for track, time, x, y in rows]
    Path("t.csv").write_text("\n".join(["track,time (h),x1 [um],x2 [um]", *lines]))
    return "t.csv"


def with_value(column, value, rows=45):
    table = walks()
    table[rows, column] = value
    return table


@pytest.mark.parametrize("command", ["tracks", "fit"])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (with_value(Y, 1e308), "track '2' has the position 1e+308 (line 47)"),
        (with_value(TIME, -1e300), "track '2' has the time -1e+300 (line 47)"),
        (with_value(X, 1e29), "track '2' has the position 1e+29"),
        (with_value(X, 1e20, rows=slice(40, 60)), "track '2' has the position 1e+20"),
        (with_value(X, 1e7), "track '2' jumps"),
        (walks(step=0), "no cell moves"),
        (walks() * [1, 1, 1e-160, 1e-160], "no cell moves"),
        (walks() * [1, 1e9, 1, 1], "its frames are 2.5e+08 h apart"),
        (walks() * [1, 1e-300, 1, 1], "its frames are 2.5e-301 h apart"),
    ],
)
def test_impossible_tracks_are_refused(command, rows, message):
    Path("dish.yaml").write_text(yaml.safe_dump(DISH))
    source = {"tracks": saved(rows), "fit": "dish.yaml"}[command]
    assert message in invoke(command, source, status=2).stderr


def test_a_point_at_a_remote_time_is_left_out():
    found = invoke_json("tracks", saved(with_value(TIME, 1e29)))
    assert found["points"] == 199 and "1 gaps of over" in found["notes"][0]


@pytest.mark.parametrize(("x", "is_warned_of"), [(900, True), (510, False)])
def test_a_wrong_link_is_warned_of(x, is_warned_of):
    warnings = invoke_json("tracks", saved(with_value(X, x)))["warnings"]
    assert ("track '2' jumps" in " ".join(warnings)) == is_warned_of


@pytest.mark.parametrize(("boundary", "is_warned_of"), [("periodic", False), ("closed", True)])
def test_a_fit_warns_of_jumps_but_not_of_steps_round_a_periodic_axis(boundary, is_warned_of):
    rows = walks()
    rows[:, X] = (rows[:, X] - 500) % 1000
    saved(rows)
    [data] = FitProblem.of(phenomig.load(DISH, {"boundary": boundary})).data
    assert ("jumps" in " ".join(data.entry.warnings)) == is_warned_of
