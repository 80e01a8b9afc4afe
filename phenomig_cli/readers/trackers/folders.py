"""Tracks that are kept in a folder of files: GEFF, and the Cell Tracking Challenge's."""

import contextlib
from pathlib import Path

from phenomig_cli.readers.trackers.challenge import MASKS_OF, masks_beside, read_challenge
from phenomig_cli.readers.trackers.geff import read_geff
from phenomig_cli.readers.trackers.geff_stores import ZARR_FILES, is_chunk, is_group, stores_in
from phenomig_cli.readers.trackers.spots import Spots

_TEXT_PLACES = ("*", "*/*", "*/TRA/*")  # from `TRA`, from `01_GT`, and from a whole data set
_MOST_LISTED = 12  # sets of tracks in a refusal


def read_folder(path: Path) -> Spots | None:
    """None if the path is an ordinary file. Raises ValueError with the cause and the fix."""
    try:
        if (source := _source(path)) is None:
            return None
        return read_geff(source) if source.is_dir() else read_challenge(source)
    except OSError as error:
        raise ValueError(f"cannot read {error.filename or 'it'}: {error.strerror}.") from None


def files_behind(path: Path) -> list[Path]:
    """The files whose contents are read under this name. For most names, that is just the one."""
    with contextlib.suppress(ValueError, OSError):  # `read_folder` reports those
        if (source := _source(path)) and source.is_dir():
            parts = (source / "nodes", source / "edges")
            files = [*source.iterdir(), *(file for part in parts for file in part.rglob("*"))]
            return sorted(file for file in files if _is_zarrs(file))
        if source:
            return [source, *(file for _, file in masks_beside(source))]
    return [path]


def _is_zarrs(file: Path) -> bool:
    return is_chunk(file) or (file.name in ZARR_FILES and file.is_file())


def _source(path: Path) -> Path | None:
    """The GEFF store, or the Challenge's text file, that the path stands for."""
    if path.is_file() and path.name.lower() in MASKS_OF:
        return path
    if path.is_file() and path.name in ZARR_FILES:  # a dialogue may only let one pick files
        path = path.parent
    if not path.is_dir():
        return None
    found = stores_in(path)
    if found != [path] and not is_group(path):
        texts = (file for place in _TEXT_PLACES for file in sorted(path.glob(place)))
        found += [file for file in texts if file.name.lower() in MASKS_OF and file.is_file()]
    if not found:
        raise ValueError(
            "this is a folder with no GEFF store in it, and no man_track.txt or res_track.txt of "
            "the Cell Tracking Challenge. Name such a folder, or a tracker's file."
        )
    if len(found) > 1:
        listed = ", ".join(map(str, found[:_MOST_LISTED])) + ", …" * (len(found) > _MOST_LISTED)
        raise ValueError(f"it holds {len(found)} sets of tracks: {listed}. Name those to read.")
    return found[0]
