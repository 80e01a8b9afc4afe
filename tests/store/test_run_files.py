import hashlib
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import yaml
from PIL import Image
from support import ROOT, assert_same_run, files_here, invoke, invoke_json, small, write

import phenomig_cli as phenomig
from phenomig_cli.running.plan import key_for
from phenomig_cli.solvers import SOLVERS
from phenomig_cli.solvers.macro.stepper import Stepper

EVERYTHING = {"micro": {"cells": 500, "tracks": 3}, "output": {"phenotype_distribution": True}}


def with_picture(level=200):
    Image.fromarray(np.array([[level, 90], [30, 10]], np.uint8)).save("ecm.png")
    return write(ecm={"type": "file", "path": "ecm.png"}, **EVERYTHING)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_xarray_reads_it(solver, engine):
    run = phenomig.run(with_picture(), solver)
    with xarray.open_datatree(run.path, engine=engine) as tree:
        assert tree["inputs/file0"].values.tobytes() == Path("ecm.png").read_bytes()
    with xarray.open_dataset(run.path, engine=engine) as data:
        assert data.density.dims == ("time", "x1", "x2")
        assert data.density.dtype == np.float64
        assert (data.x1.units, data.time.units) == ("100 um", "h")
        assert list(data.substrate.values) == ["fast", "slow"]
        np.testing.assert_allclose(data.x2, np.arange(24) / 8 - 15 / 16)
        np.testing.assert_allclose(data.density.sum(["x1", "x2"]) * 0.1 * 0.125, data.mass)
        for name, dimensions in run.dimensions.items():
            assert data[name].dims == dimensions
            np.testing.assert_array_equal(data[name].values, run[name])
        assert (data.format_version, data.solver, data.status) == (1, solver, "complete")
        assert yaml.safe_load(data.scenario)["macro"]["closure"] == "published"
        provenance = json.loads(data.provenance)
    assert list(provenance["input_hashes"].values()) == [
        hashlib.sha256(Path("ecm.png").read_bytes()).hexdigest()
    ]
    assert provenance["versions"]["numpy"] == np.__version__
    assert provenance["duration"] > 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_run_file_alone_reproduces_its_run(solver):
    invoke(solver, with_picture(), "-o", "first.h5")
    for name in ("ecm.png", "small.yaml"):
        Path(name).unlink()
    invoke(solver, "first.h5", "-o", "second.h5")
    assert_same_run("first.h5", "second.h5")
    assert phenomig.load("first.h5", {"rates.switching": 1}).closure == "consistent"


def test_the_key_covers_what_changes_the_result_and_no_more():
    def changes(solver, **changed):
        return key_for(small(**changed), solver) != key_for(small(), solver)

    assert changes("macro", epsilon=0.004)
    assert changes("micro", micro={"cells": 2000, "seed": 1})
    assert not changes("macro", micro={"seed": 1}, name="other", description="words")
    assert not changes("micro", macro={"scheme": "upwind"}, epsilon="18 s")
    assert key_for(phenomig.load(with_picture(200)), "macro") != key_for(
        phenomig.load(with_picture(201)), "macro"
    )


def test_reuse_refuse_and_force():
    path = Path(invoke_json("macro", write())["path"])
    assert path.parent.name == "runs"
    assert path.name.startswith("small-macro-")
    inode = path.stat().st_ino
    assert "Reusing" in invoke("macro", "small.yaml").stderr
    assert (
        "--force"
        in invoke("macro", "small.yaml", "--set", "epsilon=1e-3", "-o", path, status=2).stderr
    )
    assert path.stat().st_ino == inode
    with h5py.File(path) as reader:
        before = reader["density"][-1]
        invoke("macro", "small.yaml", "--set", "epsilon=1e-3", "-o", path, "--force")
        np.testing.assert_array_equal(reader["density"][-1], before)
    assert phenomig.open(path).scenario.epsilon == 1e-3
    assert files_here() == [str(path), "small.yaml"]


@pytest.mark.parametrize(
    "command", [["info"], ["macro"], ["plot"], ["export", "--to", "csv"]], ids=lambda c: c[0]
)
def test_bad_run_files_are_named(command):
    invoke("macro", write(), "-o", "good.h5")
    Path("cut.h5").write_bytes(Path("good.h5").read_bytes()[:-100])
    Path("text.h5").write_text("words")
    with h5py.File("foreign.h5", "w") as file:
        file["density"] = [1]
    with h5py.File(shutil.copy("good.h5", "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    messages = {
        "cut": "truncated",
        "text": "not HDF5",
        "foreign": "not a phenomig run",
        "newer": "Upgrade",
        "absent": "no file",
    }
    for name, message in messages.items():
        assert message in invoke(*command, f"{name}.h5", status=2).stderr


def test_a_non_finite_state_stops_the_run_and_keeps_its_snapshots(monkeypatch):
    march, calls = Stepper.march, []

    def spoil(self, step, count):
        calls.append(step)
        if len(calls) == 2:
            self.density[3, 3] = np.nan
        march(self, step, count)

    whole = phenomig.run(small())
    monkeypatch.setattr(Stepper, "march", spoil)
    assert "stopped being finite" in invoke("macro", write(), "-o", "run.h5", status=1).stderr
    run = phenomig.open("run.h5")
    assert run.status == "unfinished"
    np.testing.assert_array_equal(run["density"], whole["density"][:2])


@pytest.mark.parametrize(
    ("solver", "setting", "words"),
    [
        ("macro", "grid.spacing=1e-6", ("TB of memory", "grid.spacing")),
        ("micro", "micro={cells: 1e12, tracks: 1e12}", ("of memory", "micro.tracks")),
        (
            "meso",
            "meso={directions: 4096, phenotypes: 4096, speeds: 4096}",
            ("of memory", "meso.directions"),
        ),
    ],
)
def test_too_much_memory_is_refused(solver, setting, words):
    changes = {"kernel": "uniform", "speed_distribution": {"type": "beta", "max_speed": 3}}
    message = invoke(solver, write(**changes), "--set", setting, status=2).stderr
    assert all(word in message for word in words)
    assert files_here() == ["small.yaml"]


def test_too_much_disk_is_refused():
    changes = {"grid": {"spacing": 0.002}, "time": {"end": 1, "save_every": 1e-5}}
    message = invoke("macro", write(**changes), status=2).stderr
    assert "TB of disk" in message
    assert "time.save_every" in message
    assert files_here() == ["small.yaml"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_format_1_opens_whole(solver):
    """These files stand for all that users have. Never regenerate them."""
    path = ROOT / "tests" / "data" / f"format1-{solver}.h5"
    run = phenomig.open(path)
    with h5py.File(path) as raw:
        for name in set(raw) - {"inputs", "substrate", "track", "gradient_component"}:
            np.testing.assert_array_equal(run[name], raw[name][()])
    assert (run.solver, run.status, list(run.time)) == (solver, "complete", [0, 0.5, 1])
    assert run.summary()["mass"] == pytest.approx(3)
    assert "fast" in invoke("info", path).stdout
    invoke("export", path, "--to", "mat", "-o", "run.mat")
    assert phenomig.compare(phenomig.run(path, solver), run).l1[-1] < 0.2
