"""GEFF stores, as the reference library writes them."""

import json
import shutil
import sys
from pathlib import Path

import geff
import networkx as nx
import numpy as np
import pytest
import zarr
from geff.core_io import write_arrays
from geff_spec import Axis, GeffMetadata
from support import invoke, shell

from phenomig_cli.common.errors import InputError
from phenomig_cli.readers.trackers.folders import read_folder
from phenomig_cli.tracking.reading.calibration import Scales
from phenomig_cli.tracking.reading.sources import track_sets

CELLS, FRAMES = 3, 8
WALK = 50 + np.random.default_rng(1).normal(size=(CELLS, FRAMES, 3)).cumsum(axis=1).reshape(-1, 3)
X, Y, Z = WALK.T  # µm
FRAME = np.tile(np.arange(FRAMES), CELLS)  # ten minutes apart
STEPS = np.array([(n, n + 1) for n in np.flatnonzero(FRAME < FRAMES - 1)])
UM, MINUTES = {"type": "space", "unit": "micrometer"}, {"type": "time", "unit": "minute"}
PLAIN = {"t": (10.0 * FRAME, MINUTES), "y": (Y, UM), "x": (X, UM)}
GIVEN = Scales(length=0.5, time=1 / 6)


def store(columns=PLAIN, path="a.geff", edges=STEPS, edge_props=None, zarr_format=2, **metadata):
    """Each column has its values and, if it is an axis, that axis's keys. NaN is missing."""
    ids = 7 * np.arange(CELLS * FRAMES, 0, -1)
    axes = [Axis(name=name, **keys) for name, (_, keys) in columns.items() if keys is not None]
    props = {
        name: {"values": np.nan_to_num(x), "missing": np.isnan(x) if np.isnan(x).any() else None}
        for name, (x, _) in columns.items()
    }
    metadata = {"directed": True, "node_props_metadata": {}, "edge_props_metadata": {}} | metadata
    write_arrays(
        path,
        ids,
        props,
        ids[edges],
        {name: {"values": x, "missing": None} for name, x in (edge_props or {}).items()},
        GeffMetadata(axes=axes or None, **metadata),
        zarr_format=zarr_format,
        structure_validation=False,
    )
    return Path(path)


def read(path, scales=None):
    return track_sets([path], [scales or Scales()])[0].tracks


def assert_the_walk(tracks, axes=2):
    np.testing.assert_allclose(tracks.position, (WALK * [1, -1, 1])[:, :axes])
    assert tracks.interval == pytest.approx(1 / 6)


def notes(tracks):
    return " ".join(note.text() for note in tracks.notes)


def space(unit=None, **keys):
    return {"type": "space", "unit": unit, **keys}


def pixels(scale, **keys):
    return space("pixel", scale=scale, scaled_unit="micrometer", **keys)


@pytest.mark.parametrize(
    "columns",
    [
        PLAIN,
        {"x": (X, UM), "t": (FRAME / 6, {"type": "time", "unit": "hour"}), "y": (Y, UM)},
        PLAIN | {"x": (X / 1000, space("millimeter")), "y": (Y * 1000, space("nanometer"))},
        PLAIN | {"x": ((X - 9) / 0.5, pixels(0.5, offset=9)), "y": (Y / -2, pixels(-2))},
        PLAIN | {"t": (FRAME, MINUTES | {"unit": "frame", "scale": 10, "scaled_unit": "minute"})},
        {"POSITION_X": (X, UM), "POSITION_Y": (Y, UM), "POSITION_T": PLAIN["t"]},
        {"when": PLAIN["t"], "row": (Y, UM), "column": (X, UM)},
        {name: (x, {"unit": keys["unit"]}) for name, (x, keys) in PLAIN.items()},
        {"frame": (FRAME, {"type": "time"})} | PLAIN,
    ],
)
def test_axes_in_any_order_unit_and_scale(columns):
    assert_the_walk(read(store(columns)))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_three_dimensions_in_either_format_of_zarr(zarr_format):
    assert_the_walk(read(store({"z": (Z / 4, pixels(4))} | PLAIN, zarr_format=zarr_format)), 3)
    flat = read(store({"z": (0 * Z, UM)} | PLAIN, "flat.geff", zarr_format=zarr_format))
    assert len(flat.axes) == 2


def test_display_hints_place_axes_with_other_names():
    hints = {"display_horizontal": "a", "display_vertical": "b"}
    assert_the_walk(read(store({"t": PLAIN["t"], "a": (X, UM), "b": (Y, UM)}, display_hints=hints)))


@pytest.mark.parametrize(
    "columns",
    [
        {"t": (FRAME, {"type": "time"}), "y": (2 * Y, space()), "x": (2 * X, space())},
        {"t": (FRAME, None), "y": (2 * Y, None), "x": (2 * X, None)},
        {"time": (FRAME, None), "coords": (2 * WALK[:, 1::-1], None)},
        {"t": (FRAME, MINUTES | {"unit": "frame"})}
        | {"x": (2 * X, space("pixel")), "y": (Y, space("pixel", scale=2))},
        {"t": (FRAME, MINUTES | {"scale": 10})}
        | {"x": (2 * X, UM | {"scale": 0.5}), "y": (2 * Y, UM | {"scale": 0.5})},
        {"t": (FRAME, {"type": "time"}), "x": (2 * X, UM), "y": (2 * Y, space())},
    ],
)
def test_a_unit_that_is_missing_or_unclear_is_asked_for(columns):
    path = store(columns)
    with pytest.raises(InputError, match=r"--length-scale.*--time-scale"):
        read(path)
    assert_the_walk(read(path, GIVEN))


def test_a_given_scale_replaces_that_of_the_store():
    frames = MINUTES | {"unit": "frame", "scale": 3, "scaled_unit": "minute"}
    path = store({"t": (FRAME, frames), "x": (2 * X, pixels(9)), "y": (2 * Y, pixels(9))})
    assert_the_walk(tracks := read(path, GIVEN))
    assert len(tracks.warnings) == 2


def test_z_with_no_unit_needs_its_own_scale_and_unlike_units_are_refused():
    path = store(PLAIN | {"z": (Z / 4, space("pixel"))})
    with pytest.raises(InputError, match="--z-scale"):
        read(path)
    assert_the_walk(read(path, Scales(depth=4)), 3)
    with pytest.raises(InputError, match="cannot be compared"):
        read(store(PLAIN | {"y": (Y, space("pixel"))}, "b.geff"))


def test_undirected_edges_may_be_listed_either_way_and_twice():
    edges = np.concatenate([STEPS[::2], STEPS[:, ::-1]])
    assert_the_walk(read(store(edges=edges, directed=False)))


def test_missing_values_leave_a_gap_and_are_counted():
    x, t = X.copy(), 10.0 * FRAME
    x[[2, 3]], t[12] = np.nan, np.nan
    tracks = read(store(PLAIN | {"x": (x, UM), "t": (t, MINUTES)}))
    np.testing.assert_array_equal(tracks.position[:, 0], np.delete(X, [2, 3, 12]))
    assert len(tracks.branches) == CELLS
    assert "3 spots with no position or time" in notes(tracks)


def test_a_graph_of_networkx_with_a_division_and_a_lone_spot():
    graph = nx.DiGraph([(1, 2), (2, 3), (2, 4), (3, 5), (4, 6), (8, 9)])
    for node, frame in {1: 0, 2: 1, 3: 2, 4: 2, 5: 3, 6: 3, 7: 0, 8: 0, 9: 1}.items():
        graph.add_node(node, t=frame, x=X[node], y=Y[node], area=5.0, clone=30 + (node > 6))
    geff.write(
        graph,
        "a.geff",
        GeffMetadata(
            directed=True,
            node_props_metadata={},
            edge_props_metadata={},
            track_node_props={"lineage": "clone"},
        ),
        axis_names=["t", "y", "x"],
        axis_units=["hour", "micrometer", "micrometer"],
    )
    tracks = read("a.geff")
    assert [branch.track for branch in tracks.branches] == ["30", "30", "30", "31"]
    assert tracks.family.tolist() == [0, 0, 0, 1]
    assert tracks.position[:, 0].tolist() == X[[1, 2, 2, 3, 5, 2, 4, 6, 8, 9]].tolist()
    assert "1 spots with no track" in notes(tracks)
    assert "properties of the spots ('area')" in notes(tracks)


def test_candidate_links_are_dropped_if_marked_and_else_refused():
    edges = np.concatenate([STEPS, (STEPS + np.array([0, FRAMES])) % len(X)])
    chosen = {"solution": np.arange(len(edges)) < len(STEPS)}
    assert_the_walk(tracks := read(store(edges=edges, edge_props=chosen)))
    assert f"{len(STEPS)} links that the tracker rejected" in notes(tracks)
    with pytest.raises(InputError, match="candidates"):
        read(store(path="b.geff", edges=edges))


def test_edges_between_neighbours_join_no_lineages():
    tracks = read(store(edges=np.append(STEPS, [[0, FRAMES]], axis=0)))
    assert tracks.family.tolist() == [0, 1, 2]
    assert "1 links within one frame" in notes(tracks)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_is_found_in_a_larger_one_and_several_are_listed(zarr_format):
    root = zarr.open_group("film.zarr", zarr_format=zarr_format)
    root.create_group("well").create_array("labels", shape=(2, 2), dtype="u2")
    with pytest.raises(InputError, match="no GEFF store"):
        read("film.zarr")
    store(path="film.zarr/well/tracks", zarr_format=zarr_format)
    assert_the_walk(read("film.zarr"))
    store(path="film.zarr/edited", zarr_format=zarr_format)
    with pytest.raises(InputError, match=r"2 sets of tracks: .*edited, .*well.tracks"):
        read("film.zarr")
    assert_the_walk(read("film.zarr/edited"))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_lost_or_short_file_never_changes_the_tracks(zarr_format):
    path, refusals = store(zarr_format=zarr_format), 0
    for file in filter(Path.is_file, list(path.rglob("*"))):
        whole = file.read_bytes()
        for content in (whole[:-9], None):
            file.unlink() if content is None else file.write_bytes(content)
            try:
                assert_the_walk(read(path))
            except InputError as error:
                assert "not a whole GEFF store" in str(error)
                refusals += 1
        file.write_bytes(whole)
    assert refusals > 20


def test_other_faults_are_named():
    attributes = store() / ".zattrs"
    attributes.write_text(json.dumps({"geff": {"geff_version": "0.4", "directed": True}}))
    assert "older than GEFF 1.0" in invoke("tracks", "a.geff", status=2).stderr
    shutil.rmtree("a.geff")
    with pytest.raises(InputError, match=r"which property is the time.*'x', 'y'"):
        read(store({"x": (X, UM), "y": (Y, UM)}))
    with pytest.raises(InputError, match="none of its spots"):
        read(store(path="b.geff", edges=STEPS[:0]))


def test_the_library_is_needed_only_for_a_store(monkeypatch):
    Path("a.csv").write_text(
        "track,time [h],x [um],y [um]\n" + "".join(f"1,{n},{X[n]},{Y[n]}\n" for n in range(9))
    )
    assert read_folder(Path("a.csv")) is None
    shell("tracks", "a.csv", first="import sys; sys.modules.update(geff=None, zarr=None)")
    store()
    monkeypatch.setitem(sys.modules, "geff", None)
    assert 'pip install ".[geff]"' in invoke("tracks", "a.geff", status=2).stderr
