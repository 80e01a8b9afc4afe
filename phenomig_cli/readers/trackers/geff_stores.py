"""Finding GEFF stores on the disk, which needs no library, and asking for the one that reads them.

A store is a Zarr group, so a folder, that has `geff` among its attributes.
"""

import importlib
import json
from pathlib import Path
from typing import Any

ZARR_FILES = {".zgroup", ".zattrs", ".zmetadata", "zarr.json"}  # those of format 2, and of 3
_DEEPEST = 8  # groups within groups: a plate's wells and fields take 3, and a link may loop


def require_library() -> None:
    try:
        importlib.import_module("geff")
    except ImportError:
        raise ValueError(
            'GEFF needs the extra `geff`. In the phenomig folder: pip install ".[geff]"'
        ) from None


def is_store(folder: Path) -> bool:
    attributes = _json(folder / "zarr.json").get("attributes") or _json(folder / ".zattrs")
    return isinstance(attributes, dict) and "geff" in attributes


def is_chunk(file: Path) -> bool:
    """Whether it holds a part of an array. Its name is then its place in that."""
    return file.is_file() and file.name.replace(".", "").isdigit()


def is_group(folder: Path) -> bool:
    return (folder / ".zgroup").is_file() or _json(folder / "zarr.json").get("node_type") == "group"


def stores_in(folder: Path, depth: int = _DEEPEST) -> list[Path]:
    """The folder itself if it is a store, or else those among the groups in it."""
    # One whose attributes are damaged must not be passed over for its neighbour.
    if is_store(folder) or ((folder / "nodes").is_dir() and (folder / "edges").is_dir()):
        return [folder]
    inner = [each for each in sorted(folder.glob("[!.]*/")) if depth and not _is_other_data(each)]
    return [store for each in inner for store in stores_in(each, depth - 1)]


def _is_other_data(folder: Path) -> bool:
    """An array may hold a million files, and a plain folder anything."""
    return not (is_group(folder) or (folder / "nodes").is_dir())


def _json(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}
