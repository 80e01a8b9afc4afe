"""A run's tracks as a GEFF store, for napari, TrackMate and other programs."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.common.errors import InputError
from phenomig_cli.common.version import __version__
from phenomig_cli.readers.trackers.geff import NO_MOTHER, OWN_MARK
from phenomig_cli.readers.trackers.geff_stores import ZARR_FILES, is_store, require_library
from phenomig_cli.readers.trackers.lineages import components
from phenomig_cli.store.files import require_replaceable
from phenomig_cli.store.paths import StoredPaths
from phenomig_cli.store.result import Result

_GRAPH = {"nodes", "edges", *ZARR_FILES, ".DS_Store"}  # the last is left by macOS's Finder


def require_store_path(path: Path, force: bool, inputs: Iterable[Path]) -> None:
    """Raises InputError unless a store can be written there, at the loss of no other data."""
    try:
        require_library()
    except ValueError as error:
        raise InputError(str(error)) from None
    if not path.is_dir():
        if path.exists():
            raise InputError(f"{path} is a file, and a GEFF store is a folder. Name another.")
        require_replaceable(path, force, ())
        return
    if any(path.samefile(folder) for file in inputs for folder in file.resolve().parents):
        raise InputError(f"{path} holds one of the files being read. Write to another place.")
    if not is_store(path):
        raise InputError(
            f"{path} is a folder, and not a GEFF store, so it is never replaced. Name a new one, "
            f"such as {path / 'tracks.geff'}."
        )
    if others := sorted({entry.name for entry in path.iterdir()} - _GRAPH):
        raise InputError(f"{path} also holds {others[0]}, which would be lost. Name another.")
    if not force:
        raise InputError(f"{path} exists. Name another, or add --force to replace it.")


def write_geff(run: Result, paths: StoredPaths, path: Path) -> None:
    """A node for each track and frame, in µm and hours, as GEFF has no unit such as 100 µm."""
    from geff.core_io import write_arrays
    from geff_spec import Axis, DisplayHint, GeffMetadata

    track, frame = np.nonzero(np.isfinite(paths.phenotype.T))
    mother = np.full(paths.phenotype.shape[1], NO_MOTHER) if paths.mother is None else paths.mother
    edges, axes = _edges(track, frame, mother), run.scenario.axes
    micrometres, hours = run.scenario.units.sizes
    properties = {
        "t": paths.time[frame] * hours,
        **dict(zip(axes, paths.position[frame, track].T * micrometres, strict=True)),
        "track": track,
        "mother": mother[track],
        "lineage": components(edges, len(track)),
        "phenotype": paths.phenotype[frame, track],
        **{name: _plain(column)[track] for name, column in paths.inherited.items()},
    }
    metadata = GeffMetadata(
        directed=True,
        axes=[
            Axis(name="t", type="time", unit="hour"),
            *(Axis(name=name, type="space", unit="micrometer") for name in reversed(axes)),
        ],
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"lineage": "lineage"},
        extra={OWN_MARK: {"version": __version__, "scenario": run.scenario.name}},
    )
    if len(axes) > 1:
        metadata.display_hints = DisplayHint(
            display_horizontal="x1",
            display_vertical="x2",
            display_depth="x3" if "x3" in axes else None,
            display_time="t",
        )
    write_arrays(
        path.absolute(),
        node_ids=np.arange(len(track), dtype=np.uint64),
        node_props={name: {"values": x, "missing": None} for name, x in properties.items()},
        edge_ids=edges.astype(np.uint64),
        edge_props={},
        metadata=metadata,
    )


def _plain(column: Array) -> Array:
    return column.astype(str) if column.dtype.kind == "O" else column


def _edges(track: Array, frame: Array, mother: Array) -> Array:
    """Along each track, and to a daughter's first node from her mother's last before it.

    The nodes are in the order of track, then frame. A mother who was herself born since the last
    frame has no such node, and the nearest ancestor who has one takes her place.
    """
    followed = np.flatnonzero(np.diff(track) == 0)
    starts = np.searchsorted(track, np.arange(len(mother) + 1))
    births = []
    for daughter in np.flatnonzero((mother != NO_MOTHER) & (np.diff(starts) > 0)):
        ancestor, first = mother[daughter], starts[daughter]
        while ancestor != NO_MOTHER:
            own = frame[starts[ancestor] : starts[ancestor + 1]]
            if earlier := np.searchsorted(own, frame[first]):
                births.append((starts[ancestor] + earlier - 1, first))
                break
            ancestor = mother[ancestor]
    steps = np.column_stack([followed, followed + 1])
    return np.concatenate([steps, np.array(births, np.int64).reshape(-1, 2)])
