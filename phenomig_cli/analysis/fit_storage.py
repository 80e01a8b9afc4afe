"""The picture of a fit as a file of plain numbers, from which it can be drawn again."""

import gzip
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.analysis.fit_panels import (
    Curve,
    DataRow,
    FitView,
    Overlay,
    Panel,
    ProfileView,
    Residuals,
)
from phenomig_cli.common.errors import InputError

PANELS = "panels.json.gz"
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Curve, DataRow, FitView, Overlay, Panel, ProfileView, Residuals)
}


def packed(view: FitView) -> bytes:
    return gzip.compress(json.dumps(_plain(view)).encode(), compresslevel=1, mtime=0)


def view_in(folder: Path) -> FitView:
    try:
        view: FitView = json.loads(
            gzip.decompress((folder / PANELS).read_bytes()), object_hook=_typed
        )
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error):
        raise InputError(
            f"{folder} has no whole {PANELS} to draw from. Look at its fit.png, or fit again."
        ) from None
    return view


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"kind": "array", "values": value.tolist()}
    if type(value).__name__ in _KINDS:
        return {"kind": type(value).__name__} | {k: _plain(x) for k, x in value._asdict().items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _typed(found: dict[str, Any]) -> Any:
    kind = found.pop("kind")
    return np.array(found["values"]) if kind == "array" else _KINDS[kind](**found)
