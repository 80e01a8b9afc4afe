"""The tracks of a `micro` result."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.fields.grid import Grid
from phenomig_cli.store.result import Result, named

# Of a periodic axis. Unwrapping folds any step over a half, so one near that may have been folded.
_AMBIGUOUS_STEP = 0.4


class StoredPaths(NamedTuple):
    """The paths of the tracked cells, in the scenario's units."""

    time: Floats
    position: Floats  # (frame, track, axis), unwrapped; NaN before its birth and after its death
    phenotype: Floats
    doubts: list[str]
    mother: Array | None = None  # by track, if cells divide; −1 for a founder
    inherited: Mapping[str, Array] = {}  # by column of a table: each track's type and traits


def _inherited(run: Result) -> dict[str, Array]:
    """The prefix keeps a trait's name from being taken for another column, or for a formula."""
    columns = {"cell_type": run["cell_type"][run["path_type"]]} if "path_type" in run else {}
    if "path_trait" in run:
        pairs = zip(run["trait"], run["path_trait"].T, strict=True)
        columns |= {f"trait_{name}": values for name, values in pairs}
    return columns


def paths_of(run: Result) -> StoredPaths:
    if "track_position" not in run:
        raise InputError(f"{named(run)} holds no tracks. Run `micro` with --set micro.tracks=200.")
    if "path_position" in run:
        mother = run["path_mother"] if run.scenario.turnover else None
        return StoredPaths(
            run["frame_time"],
            run["path_position"],
            run["path_phenotype"],
            [],
            mother,
            _inherited(run),
        )
    # A file of the first release has only the wrapped positions, at the saved times.
    grid, position, doubts = Grid.of(run.scenario), run["track_position"], []
    for axis in np.flatnonzero(grid.periodic):
        position[..., axis] = np.unwrap(position[..., axis], period=grid.extent[axis], axis=0)
        longest_step = np.abs(np.diff(position[..., axis], axis=0)).max(initial=0)
        if longest_step > _AMBIGUOUS_STEP * grid.extent[axis]:
            doubts.append(
                f"{named(run)} does not say how often its cells went round x{axis + 1}, so some "
                "steps may be too short. Run it again."
            )
    return StoredPaths(run.time, position, run["track_phenotype"], doubts)
