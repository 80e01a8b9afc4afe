"""Evolving cues in summaries, sweeps, exports and pictures."""

import csv
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from scipy.io import loadmat
from support import CONFIGS, invoke, invoke_json, solve

import phenomig_cli as phenomig
from phenomig_cli.plots.drawing import draw
from phenomig_cli.plots.runs import Plot

pytestmark = pytest.mark.usefixtures("blank_pictures")

OPEN_LENGTH = 3.25  # the wall takes one grid square of the eight, and half of the next
LEFT = 2 * math.exp(-1)  # of the food, at the end
LINE = {
    "domain": {"x1": [0, 4]},
    "substrates": {"glass": {"speed": 1}},
    "sensing": {"radius": 0.2},
    "epsilon": 0.01,
    "walls": "x1 < 0.75",
    "time": {"end": 1, "save_every": 0.5},
    "grid": {"spacing": 0.5},
    "micro": {"cells": 500},
    "cues": {
        "food": {"type": "evolving", "initial": 2, "diffusion": 1, "change": "-food"},
        "volt": {"type": "evolving", "initial": "where(x1 < 2, -300, 100)"},
    },
}
PLANE = {"domain": {"x1": [0, 4], "x2": [0, 1]}}
BOX = {"domain": {"x1": [0, 4], "x2": [0, 1], "x3": [0, 1]}}


def solved(solver="macro", output="run.h5", **changes):
    Path("cues.yaml").write_text(yaml.safe_dump(LINE | changes), "utf-8")
    invoke(solver, "cues.yaml", "-o", output, "--threads=1")
    return phenomig.open(output)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.parametrize("solver", ["macro", "meso", "micro"])
def test_the_summary_has_each_cue_outside_the_walls(solver):
    solved(solver)
    food, volt = invoke_json("info", "run.h5")["cues"].values()
    totals = {"total": LEFT * OPEN_LENGTH, "initial_total": 2 * OPEN_LENGTH}
    assert food == pytest.approx(totals | {"least": LEFT, "greatest": LEFT}, rel=0.01)
    assert (volt["least"], volt["greatest"]) == pytest.approx((-300, 100))
    assert "volt -175 -175 -300 100" in " ".join(invoke("info", "run.h5").stdout.split())


def test_a_sweep_reaches_a_cue_and_lists_it(sweeping_here):
    solved()
    invoke("sweep", "cues.yaml", "--over", "cues.volt.diffusion=0,1 mm^2/min", "-o", "sweep")
    still, mixed = rows_of("sweep/summary.csv")
    assert float(still["cue_least_volt"]) == pytest.approx(-300)
    assert float(mixed["cue_total_volt"]) == pytest.approx(-175)
    assert float(mixed["cue_greatest_volt"]) == pytest.approx(-175 / OPEN_LENGTH, rel=0.01)


def test_a_run_file_keeps_the_picture_that_a_cue_starts_from():
    solved(**PLANE)
    shutil.copy(CONFIGS / "lanes.png", "start.png")
    picture = "--set=cues.food.initial={type: file, path: start.png}"
    first = invoke_json("macro", "cues.yaml", picture, "-o", "first.h5")["cues"]["food"]
    Path("start.png").unlink()
    again = invoke_json("macro", "first.h5", "--set=cues.food.change=0")["cues"]["food"]
    assert 0 < first["initial_total"] < OPEN_LENGTH
    assert again["total"] == pytest.approx(first["initial_total"])


def test_exports_hold_each_cue():
    run = solved()
    for kind in ("csv", "vtk", "mat"):
        invoke("export", "run.h5", "--to", kind, "--time", 1)
    in_wall, *rows = rows_of("run.csv")
    assert in_wall["cue_food"] == ""
    assert [float(row["cue_volt"]) for row in rows] == pytest.approx([-300] * 3 + [100] * 4)
    data = Path("run.vtk").read_bytes().partition(b"cue_food double 1\nLOOKUP_TABLE default\n")[2]
    np.testing.assert_array_equal(np.frombuffer(data, ">f8", 8), [np.nan, *run["cue", -1][0, 1:]])
    np.testing.assert_array_equal(loadmat("run.mat")["cue"][0], run["cue", -1])


@pytest.mark.parametrize(("shape", "cuts"), [(PLANE, 1), (BOX, 3)])
def test_each_cue_is_mapped_on_its_own_scale_without_the_walls(shape, cuts):
    run = solve(phenomig.load(LINE | shape))
    figure = draw(Plot([run], "cue", [0, 1], {}), [0, 1])
    food, volt = ([i for axes in row.axes for i in axes.images[:1]] for row in figure.subfigs)
    assert len(food) == len(volt) == 2 * cuts
    assert food[-1].get_clim() == pytest.approx((0, 2))
    assert volt[-1].get_clim() == pytest.approx((-300, 300))
    last = food[cuts].get_array()
    assert last.mask[:, 0].all()
    np.testing.assert_allclose(last[:, 1:], LEFT, rtol=0.01)


def test_runs_are_matched_by_a_cues_name_and_a_line_shows_negative_values():
    runs = [solved(), solved(output="other.h5", cues={"Volt": LINE["cues"]["volt"]})]
    [axes] = draw(Plot(runs, "cue", [1], {}), [1]).axes
    for line in axes.lines[:2]:
        np.testing.assert_allclose(line.get_ydata(), [np.nan] + [-300] * 3 + [100] * 4)
    assert axes.get_ylim()[0] < -300


def test_cues_are_animated():
    solved(**PLANE)
    invoke("plot", "run.h5", "--kind", "cue", "-o", "run.gif")
    assert Image.open("run.gif").n_frames == 3


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"cues": {"scent": "x1"}}, "--kind cue", "holds no cue. Only cues with `type: evolving`"),
        ({}, "--kind cue --cue fod", "it takes food, volt"),
        ({}, "--cue food", "goes with --kind cue"),
        ({"cues": {f"c{n}": "evolving" for n in range(9)}}, "--kind cue", "Pick some with --cue"),
        ({"rules": {"speed": "food"}}, "--kind drift", "holds no drift. Use a run of `meso`"),
    ],
)
def test_a_picture_that_cannot_be_drawn_says_why(changes, options, message):
    solved(**changes)
    assert message in invoke("plot", "run.h5", *options.split(), status=2).stderr
