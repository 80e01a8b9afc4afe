"""Which properties of a GEFF store are the time and the position, and what they count in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers import units
from phenomig_cli.readers.text import keyword, shown
from phenomig_cli.readers.trackers.geff_graph import DamagedStoreError, Graph

_TIME = re.compile(r"(position_)?(t|time|time_?point|frame)")
_SPACE = re.compile(r"(?:position_?|pos_|centroid_)?(x[123]|[xyz])")
_PLACES = {"x": 0, "y": 1, "z": 2, "x1": 0, "x2": 1, "x3": 2}
_VECTORS = ("pos", "position", "coords", "centroid")  # whole positions, in a store with no axes
_SAME = 1e-6  # relative: a range in the metadata may have been rounded to single precision


@dataclass(frozen=True)
class Axis:
    """A stored value means `value * scale + offset`, in `unit`."""

    name: str
    values: Floats
    unit: str = ""  # empty if the store does not say
    scale: float = 1.0
    offset: float = 0.0
    counts_frames: bool = False
    doubt: str = ""  # why a unit that the store names is not believed

    @property
    def shifted(self) -> Floats:
        """The stored values with the offset, so that a user's scale applies to what is stored."""
        return self.values + self.offset / self.scale

    def size(self, dimension: units.Dimension) -> float | None:
        """What a stored 1 means, in µm or hours."""
        if self.unit.lower().startswith("in"):  # inches are a default, not a calibration
            return None
        try:
            return self.scale * units.measure(self.unit, dimension) or None
        except ValueError:
            return None

    def stored_unit(self, dimension: units.Dimension) -> str:
        """What a stored 1 means, in words."""
        if self.scale == 1 or (size := self.size(dimension)) is None:
            return self.unit
        return f"{size:.15g} {'um' if dimension.length else 'h'}"


class Axes(NamedTuple):
    time: Axis
    space: list[Axis]  # across, then down or up, then depth
    as_picture: bool


def axes_of(graph: Graph) -> Axes:
    listed = graph.metadata.axes or []
    kinds = {axis.name: axis.type for axis in listed}
    times = _of_kind("time", _TIME, kinds, graph.properties)
    places = _of_kind("space", _SPACE, kinds, graph.properties)
    if places:
        space = [_axis(graph, name, "space") for name in _ordered(places, graph.metadata)]
    else:
        space = _from_vector(graph)
    if not times or not space:
        raise ValueError(
            f"it does not say which property is the {'position' if times else 'time'}. Its nodes "
            f"have {', '.join(map(shown, graph.properties)) or 'none'}. Save it with its axes."
        )
    clocks = [_axis(graph, name, "time") for name in times]
    time = next((clock for clock in clocks if clock.size(units.TIME)), clocks[0])
    return Axes(time, space, as_picture=keyword(space[0].name) != "x1")


def _of_kind(
    kind: str, usual: re.Pattern[str], kinds: dict[str, Any], properties: Sequence[str]
) -> list[str]:
    """The axes of this type, or of none and a usual name. Failing those, such properties."""
    axes = [
        name
        for name, own in kinds.items()
        if own == kind or (own is None and usual.fullmatch(keyword(name)))
    ]
    return axes or [name for name in properties if usual.fullmatch(keyword(name))]


def _ordered(names: list[str], metadata: Any) -> list[str]:
    """By their names, or else as a viewer is told to show them, or else as a picture's: z, y, x."""
    matches = [_SPACE.fullmatch(keyword(name)) for name in names]
    places = {_PLACES[match[1]]: name for match, name in zip(matches, names, strict=True) if match}
    if len(places) == len(names):
        return [places[place] for place in sorted(places)]
    if len(names) > _PLACES["z"] + 1 or all(matches):
        raise ValueError(
            f"it is not clear which of {', '.join(map(shown, names))} are the position. Save it "
            "with at most three axes in space."
        )
    if hints := metadata.display_hints:
        hinted = [hints.display_horizontal, hints.display_vertical, hints.display_depth]
        if sorted(filter(None, hinted)) == sorted(names):
            return hinted[: len(names)]
    others = [name for name in names if name not in places.values()]
    return [places.get(place) or others.pop() for place in range(len(names))]


def _from_vector(graph: Graph) -> list[Axis]:
    for name in graph.properties:
        if keyword(name) in _VECTORS and (values := graph.numbers(name)).ndim == 2:
            _require_no_lost_chunk(graph, Axis(name, values), None, "space")
            return [Axis(name, column, _unit_of(graph, name)) for column in values.T[::-1]]
    return []


def _unit_of(graph: Graph, name: str) -> str:
    described = graph.metadata.node_props_metadata.get(name)
    return str(described.unit or "") if described else ""


def _axis(graph: Graph, name: str, kind: str) -> Axis:
    stated = next((axis for axis in graph.metadata.axes or () if axis.name == name), None)
    unit = (stated and stated.unit) or _unit_of(graph, name)
    frames = keyword(unit or name).removesuffix("s") == "frame"
    axis = Axis(name, graph.numbers(name), unit, counts_frames=frames)
    if axis.values.ndim != 1:
        raise DamagedStoreError(f"its axis {shown(name)} has several values for each node")
    _require_no_lost_chunk(graph, axis, stated, kind)
    return axis if stated is None else _scaled(axis, stated, kind)


def _scaled(axis: Axis, stated: Any, kind: str) -> Axis:
    scale, offset = 1.0 if stated.scale is None else stated.scale, stated.offset or 0.0
    if not (scale and np.isfinite([scale, offset]).all()):
        raise DamagedStoreError(f"its axis {shown(axis.name)} has the scale {scale:g}")
    has_real_unit = axis.size(units.TIME if kind == "time" else units.LENGTH)
    unit = stated.scaled_unit or axis.unit
    if scale != 1 and not stated.scaled_unit:
        doubt = f"Its axis {shown(axis.name)} has the scale {scale:g}, but no unit for the result."
        if has_real_unit:  # trackers differ in whether that is the unit before scaling or after
            return replace(axis, unit="", doubt=doubt)
        axis = replace(axis, doubt=doubt)
    values = axis.values if scale > 0 else -axis.values
    return replace(axis, values=values, unit=unit, scale=abs(scale), offset=offset)


def _require_no_lost_chunk(graph: Graph, axis: Axis, stated: Any, kind: str) -> None:
    """Absent files are believed only if they stand for zeros that a film may well have."""
    if not graph.lacks_chunks(axis.name) or not len(known := axis.values[~np.isnan(axis.values)]):
        return
    is_flat, is_first_frame = not np.ptp(known), kind == "time" and (np.diff(known) >= 0).all()
    if stated is not None and stated.min is not None:
        spans_its_range = np.allclose([known.min(), known.max()], [stated.min, stated.max], _SAME)
        is_believed = spans_its_range and (is_flat or is_first_frame)
    else:
        is_believed = keyword(axis.name).endswith(("z", "x3")) if is_flat else is_first_frame
    if not is_believed:
        raise DamagedStoreError(f"files with the values of {shown(axis.name)} are missing")
