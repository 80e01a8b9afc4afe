"""The arrays of a GEFF store, from its reference library, checked for damage."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import shown
from phenomig_cli.readers.trackers.geff_stores import is_chunk, is_store, require_library

_LONGEST_REASON = 200  # characters of the library's own message
_MOST_EDGES = 3 * limits.TRACK_POINTS  # tracks have about one for each node
_MOST_COLUMNS = 3  # of a property that is read: a position in space
_BLOSC_LENGTH = slice(12, 16)  # where a chunk's header gives its length in bytes


class DamagedStoreError(ValueError):
    def __init__(self, reason: object) -> None:
        cause = " ".join(str(reason).split()).rstrip(".")[:_LONGEST_REASON]
        super().__init__(f"this is not a whole GEFF store ({cause}). Copy or save it again.")


class Graph:
    """Nodes are numbered by their rows. A property is read only when it is asked for."""

    def __init__(self, store: Path) -> None:
        require_library()
        import geff

        if not is_store(store):
            raise DamagedStoreError("its attributes, in .zattrs or zarr.json, are lost or damaged")
        self._store = store
        with _reporting_damage():
            # The library's validation would refuse a whole film for one missing position.
            self._reader = geff.GeffReader(store.absolute(), validate=False)
        self.metadata = self._reader.metadata
        self.properties = sorted(self._reader.node_prop_names)
        self.edge_properties = sorted(self._reader.edge_prop_names)
        nodes, edges = self._reader.nodes, self._reader.edges
        if nodes.size > limits.TRACK_POINTS or edges.size > 2 * _MOST_EDGES:
            raise ValueError(f"it has more than the limit of {limits.TRACK_POINTS:,} spots.")
        self.ids = self._whole(nodes)
        self.links = _rows_of(self._whole(edges), self.ids)

    def numbers(self, name: str) -> Floats:
        """A property of the nodes, with NaN where it is missing."""
        if name not in self.properties:
            raise DamagedStoreError(f"its nodes lack {shown(name)}")
        return self._numbers(name, self._arrays(name), len(self.ids))

    def edge_numbers(self, name: str) -> Floats:
        with _reporting_damage():
            self._reader.read_edge_props([name])
        return self._numbers(name, self._reader.edge_props[name], len(self.links))

    def lacks_chunks(self, name: str) -> bool:
        """Zarr writes no file for a run of zeros, and so reads a lost file as zeros."""
        values = self._arrays(name)["values"]
        with _reporting_damage():
            return bool(values.nchunks_initialized < values.nchunks)

    def holds_numbers(self, name: str) -> bool:
        return name in self.properties and self._arrays(name)["values"].dtype.kind in "biuf"

    def _arrays(self, name: str) -> Any:
        if name not in self._reader.node_props:
            with _reporting_damage():
                self._reader.read_node_props([name])
        return self._reader.node_props[name]

    def _numbers(self, name: str, arrays: Any, rows: int) -> Floats:
        stored = arrays["values"]
        fits = stored.shape[:1] == (rows,) and stored.size <= _MOST_COLUMNS * rows
        if not fits or stored.dtype.kind not in "biuf" or "data" in arrays:
            raise DamagedStoreError(f"{shown(name)} is not a number for each of {rows} rows")
        values = self._whole(stored).astype(float)
        values[np.isinf(values)] = np.nan
        if "missing" in arrays:
            if arrays["missing"].shape != (rows,):
                raise DamagedStoreError(f"the gaps in {shown(name)} do not match its values")
            values[self._whole(arrays["missing"]).astype(bool)] = np.nan
        return values

    def _whole(self, array: Any) -> Array:
        with _reporting_damage():
            if "blosc" in repr(array.compressors).lower() and not array.shards:
                _require_whole_chunks(self._store / array.path)
            return np.asarray(array[...])


def _rows_of(edges: Array, ids: Array) -> Array:
    """The edges, with the rows of their nodes in place of the ids."""
    if ids.ndim != 1 or (edges.size and edges.shape[1:] != (2,)):
        raise DamagedStoreError("its nodes or edges have the wrong shape")
    if len(np.unique(ids)) < len(ids):
        raise DamagedStoreError("several nodes have the same id")
    edges, order = edges.reshape(-1, 2).astype(ids.dtype), np.argsort(ids)
    if (edges[:, 0] == edges[:, 1]).any():  # as a lost file of edges reads
        raise DamagedStoreError("some edges join a node to itself")
    if not np.isin(edges, ids).all():
        raise DamagedStoreError("some edges join nodes that it does not hold")
    return np.asarray(order[np.searchsorted(ids[order], edges)])


def _require_whole_chunks(folder: Path) -> None:
    """Blosc trusts a chunk's header, and would decode whatever lies in memory past a short one."""
    for chunk in folder.rglob("[0-9]*"):
        if is_chunk(chunk):
            with chunk.open("rb") as stream:
                length = int.from_bytes(stream.read(_BLOSC_LENGTH.stop)[_BLOSC_LENGTH], "little")
            if not 0 < length <= chunk.stat().st_size:
                raise EOFError(f"a file in {'/'.join(folder.parts[-2:])} is cut short")


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of units that it does not list
            yield
    except MemoryError:
        raise
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "metadata"
        raise ValueError(
            f"the GEFF library refuses its {place} ({fault['msg']}). If it is older than GEFF 1.0, "
            "save it again with a newer version of its tracker."
        ) from None
    except Exception as error:  # Zarr and its codecs fail in many ways
        raise DamagedStoreError(str(error) or type(error).__name__) from None
