"""A run's tracks as GEFF."""

import shutil
import sys
from pathlib import Path

import geff
import numpy as np
import pytest
from geff.validate.data import ValidationConfig
from support import SHAPES, files_here, invoke, invoke_json, write

import phenomig_cli as phenomig
from phenomig_cli.analysis.geff_export import _edges

MICRO = {"cells": 30, "tracks": 30, "track_every": 0.05}
MIXED = {
    "growth": {"rate": 1.5},
    "cell_types": {"leader": {"share": 1}, "föllower": {"share": 2}},
    "traits": {"vigour": {"type": "lognormal", "cv": 0.4}},
    "rules": {"speed": "vigour"},
}


def exported(**changes):
    invoke("micro", write(micro=MICRO, **changes), "-o", "run.h5")
    assert invoke_json("export", "run.h5", "--to", "geff")["path"] == "run.geff"
    return phenomig.open("run.h5")


def export(*words, status=0):
    return invoke("export", "run.h5", "--to", "geff", *words, status=status).stderr


def contents():
    return {name: Path(name).read_bytes() for name in files_here()}


@pytest.mark.parametrize(
    "changes",
    [*SHAPES.values(), MIXED, {"units": {"length": "0.3 mm", "time": "min"}}],
    ids=[*SHAPES, "dividing", "other units"],
)
def test_a_store_gives_the_numbers_of_its_run(changes):
    exported(**changes)
    direct, stored = (invoke_json("tracks", name) for name in ("run.h5", "run.geff"))
    for key in ("tracks", "points", "lag", "msd", "msd_upper", "speed", "diffusivity", "drift"):
        assert stored[key] == direct[key]
    assert stored["forward_migration_index"] == direct["forward_migration_index"]
    assert stored["warnings"] == direct["warnings"]


def test_the_reference_library_validates_it_and_finds_the_divisions():
    run = exported(**MIXED)
    graph, metadata = geff.read(
        "run.geff", data_validation=ValidationConfig(graph=True, lineage=True)
    )
    units = {axis.name: axis.unit for axis in metadata.axes}
    assert units == {"t": "hour", "x1": "micrometer", "x2": "micrometer"}
    steps = [(graph.nodes[a], graph.nodes[b]) for a, b in graph.edges]
    assert [b["t"] - a["t"] for a, b in steps] == pytest.approx([0.05] * len(steps))
    births = {b["track"]: a["track"] for a, b in steps if a["track"] != b["track"]}
    mother = run["path_mother"]
    assert set(births) == set(np.flatnonzero(mother >= 0)) != set()
    assert np.mean([mother[daughter] == own for daughter, own in births.items()]) > 0.8
    last = graph.nodes[len(graph) - 1]
    assert [last["x1"], last["x2"]] == pytest.approx(100 * run["path_position"][-1, -1])
    assert last["phenotype"] == run["path_phenotype"][-1, -1]
    assert last["trait_vigour"] == run["path_trait"][-1, 0]
    assert last["cell_type"] == run["cell_type"][run["path_type"][-1]]


def test_a_daughter_whose_mother_was_not_yet_seen_hangs_from_her_grandmother():
    track, frame = np.array([0, 0, 1, 3]), np.array([0, 1, 1, 1])
    assert _edges(track, frame, np.array([-1, 0, 1, 2])).tolist() == [[0, 1], [0, 2], [0, 3]]


def test_only_a_store_is_replaced_and_only_by_force():
    exported()
    Path("photos").mkdir()
    Path("photos/a.tif").write_text("precious")
    for name in ("annotated.geff", "holder.geff"):
        shutil.copytree("run.geff", name)
    Path("annotated.geff/notes.txt").write_text("precious")
    shutil.copy("run.h5", "holder.geff/nodes")
    before = contents()
    assert "--force" in export(status=2)
    assert "--time" in export("--time", "1", "--force", status=2)
    for name, cause in {
        "photos": "not a GEFF store",
        "photos/a.tif": "is a file",
        "photos/a.tif/b.geff": "is a file",
        "annotated.geff": "notes.txt",
        ".": "being read",
        "run.h5": "run file",
        "a.csv": "End the name in .geff",
    }.items():
        assert cause in export("-o", name, "--force", status=2)
    inside = ["holder.geff/nodes/run.h5", "--to", "geff", "-o", "holder.geff", "--force"]
    assert "being read" in invoke("export", *inside, status=2).stderr
    assert contents() == before
    Path("run.geff/nodes/ids/0").unlink()
    export("--force")
    assert contents() == before


def test_a_failure_leaves_what_was_there(monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    exported()
    before = contents()
    monkeypatch.setattr(geff.GeffMetadata, "write", full_disk)  # after all the arrays
    export("--force", status=1)
    export("-o", "new.geff", status=1)
    monkeypatch.setitem(sys.modules, "geff", None)
    assert 'pip install ".[geff]"' in export("--force", status=2)
    assert contents() == before
