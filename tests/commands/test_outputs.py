"""Pictures, and exports read back by other readers on a grid that is not square."""

import csv
import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat
from support import invoke, small, write

import phenomig_cli as phenomig
from phenomig_cli.plots.runs import Plot

LINE = {"domain": {"x1": [0, 2]}, "ecm": "1 + x1", "initial": "x1", "grid": {"spacing": 0.1}}
CUBE = {
    "domain": {"x1": [0, 2], "x2": [-1, 2], "x3": [1, 2]},
    "initial": "x1 + x3",
    "grid": {"spacing": 0.25},
}
SHAPES = {"1D": LINE, "2D": {}, "3D": CUBE}


def value_at(run, name, points, index=-1):
    cells = [
        np.abs(run[axis] - points[:, [number]]).argmin(axis=1)
        for number, axis in enumerate(run.scenario.axes)
    ]
    return run[name, index][tuple(cells)]


@pytest.mark.parametrize("shape", SHAPES)
def test_exports(shape):
    run = phenomig.run(small(**SHAPES[shape]), output="run.h5")
    for kind in ("csv", "vtk", "mat"):
        invoke("export", "run.h5", "--to", kind)
    with open("run.csv", newline="") as stream:
        rows = [row for row in csv.DictReader(stream) if row["time"] == "0.5"]
    points = np.array([[float(row[axis]) for axis in run.scenario.axes] for row in rows])
    assert len(rows) == run["density", 0].size
    np.testing.assert_array_equal(
        [float(row["density"]) for row in rows], value_at(run, "density", points, 1)
    )

    mesh = meshio.read("run.vtk")
    points = mesh.points[mesh.cells[0].data].mean(axis=1)
    np.testing.assert_array_equal(
        mesh.cell_data["density"][0].ravel(), value_at(run, "density", points)
    )
    np.testing.assert_array_equal(
        mesh.cell_data["drift"][0][:, : len(run.scenario.axes)], value_at(run, "drift", points)
    )

    contents = loadmat("run.mat", squeeze_me=True)
    np.testing.assert_array_equal(contents["density"], run["density"])
    assert list(contents["substrate"]) == ["fast", "slow"]


def test_a_vtk_series_and_no_overwriting():
    run = phenomig.run(small(), "micro", output="run.h5")
    invoke("export", "run.h5", "--to", "vtk", "--series")
    files = json.loads(Path("run.vtk.series").read_text())["files"]
    assert [entry["time"] for entry in files] == [0, 0.5, 1]
    assert meshio.read(files[1]["name"]).cell_data["count"][0].max() == run["count", 1].max()
    assert "--force" in invoke("export", "run.h5", "--to", "vtk", "--series", status=2).stderr
    assert (
        "run file"
        in invoke("export", "run.h5", "--to", "csv", "-o", "run.h5", "--force", status=2).stderr
    )


@pytest.mark.parametrize(
    ("shape", "solver", "kind"),
    [
        *((shape, "micro", kind) for shape in SHAPES for kind in ("density", "section", "tracks")),
        *((shape, "macro", "drift") for shape in SHAPES),
        ("2D", "micro", "distribution"),
        *(("2D", "meso", kind) for kind in ("velocity", "phenotype", "distribution")),
    ],
)
def test_every_kind_draws(shape, solver, kind):
    extras = {"micro": {"cells": 500, "tracks": 5}, "output": {"phenotype_distribution": True}}
    run = phenomig.run(small(**SHAPES[shape], **extras), solver)
    invoke("plot", run.path, "--kind", kind, "-o", "picture.png")
    assert (
        np.ptp(np.asarray(Image.open("picture.png").convert("RGB"), int), axis=-1).max() > 100
    )  # colour


def test_maps_share_a_scale_and_have_x2_upwards():
    runs = [phenomig.run(small(initial=f"{height}*(x2 > 1)*(x1 < 1)")) for height in (1, 3)]
    images = [
        axes.images[0] for axes in Plot(runs, "density", [0], {}).figure([0]).axes if axes.images
    ]
    assert [image.get_clim() for image in images] == [(0, pytest.approx(3))] * 2
    assert (images[0].origin, images[0].get_extent()) == ("lower", [0, 2, -1, 2])
    assert images[0].get_array()[-1, 0] == 1
    assert images[0].axes.get_ylabel() == "$x_2$ (100 µm)"


def test_formats_and_text_that_stays_text():
    name = r"$\nocommand{$ <b>"
    write(name=name, substrates={name: {"speed": 1}, "_b": {"speed": 2}}, layout="stripes")
    invoke("macro", "small.yaml", "-o", "run.h5")
    for suffix in ("pdf", "svg", "gif", "svg"):  # our own pictures may be redrawn
        invoke("plot", "run.h5", "-o", f"picture.{suffix}")
    assert Path("picture.pdf").read_bytes().startswith(b"%PDF")
    assert "<b>" not in Path("picture.svg").read_text("utf-8")
    assert Image.open("picture.gif").n_frames == 3


@pytest.mark.parametrize("shape", SHAPES)
def test_preview_never_replaces_a_picture_of_the_user(shape):
    invoke("check", write(**SHAPES[shape]), "--plot", "preview.png")
    assert Image.open("preview.png").width > 1000
    Image.new("L", (2, 2)).save("mine.png")
    assert "--force" in invoke("check", "small.yaml", "--plot", "mine.png", status=2).stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--kind", "tracks"], "micro.tracks"),
        (["--time", "0.7"], "nearest is at 0.5"),
        (["--at", "x1=9"], "outside"),
        (["-o", "picture.doc"], ".png"),
    ],
)
def test_bad_plot_requests(words, message):
    assert message in invoke("plot", phenomig.run(small()).path, *words, status=2).stderr
