"""Exports, read back by other readers on a grid that is not square."""

import csv
import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.io import loadmat
from support import SHAPES, invoke, small

import phenomig_cli as phenomig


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
