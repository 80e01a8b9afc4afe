"""GEFF, the Graph Exchange File Format: spots are its nodes, and links its edges."""

from pathlib import Path

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import units
from phenomig_cli.readers.text import keyword, shown
from phenomig_cli.readers.trackers.geff_axes import Axes, Axis, axes_of
from phenomig_cli.readers.trackers.geff_graph import Graph
from phenomig_cli.readers.trackers.lineages import lineages
from phenomig_cli.readers.trackers.spots import Spots

OWN_MARK = "phenomig"  # the key in the metadata's `extra` of a store that `export` wrote
NO_MOTHER = -1
_CHOSEN = ("solution", "selected")  # true for the candidates that a tracker's solver kept
_MOST_MERGES = 0.2  # of the linked spots. Cells seldom merge, and candidate links nearly always do
_MOST_LISTED = 6  # names of properties in a note


def read_geff(store: Path) -> Spots:
    """Raises ValueError with the cause and the fix."""
    graph = Graph(store)
    axes = axes_of(graph)
    position, length_unit, z_in_slices = _positions(axes.space)
    time = axes.time.shifted
    left_out: list[str] = []
    chosen, links = _chosen(graph, left_out)
    known = np.isfinite(position).all(axis=1) & np.isfinite(time)
    _count(left_out, (chosen & ~known).sum(), "spots with no position or time")
    links = _in_time(_bridged(_in_time(links, time, left_out), known), time, left_out)
    kept = chosen & known
    links = (np.cumsum(kept) - 1)[links]
    _require_tracks(links)
    track, firsts = lineages(links, int(kept.sum()))
    frame = _frames(graph, axes.time)
    has_times = not axes.time.counts_frames or axes.time.size(units.TIME)
    spots = Spots(
        program="GEFF",
        names=_names(graph, np.flatnonzero(kept)[firsts]),
        track=track,
        position=position[kept],
        time=time[kept] if has_times else None,
        frame=None if frame is None else frame[kept],
        length_unit=length_unit,
        time_unit=axes.time.stored_unit(units.TIME),
        as_picture=axes.as_picture,
        z_in_slices=z_in_slices,
        links=links,
        left_out=left_out,
        hint=" ".join(axis.doubt for axis in (axes.time, *axes.space) if axis.doubt),
    )
    if OWN_MARK in graph.metadata.extra and {"track", "mother"} <= set(graph.properties):
        _as_simulated(spots, graph, kept)
    else:
        left_out += _unread(graph, axes)
    return spots


def _count(left_out: list[str], number: int, what: str) -> None:
    if number:
        left_out.append(f"{number} {what}")


def _positions(space: list[Axis]) -> tuple[Floats, str, bool]:
    """The positions in the unit of the first axis, that unit, and whether z is not in it."""
    across, *others = [axis for axis in space if not np.isnan(axis.values).all()] or space
    columns, unit, z_in_slices = [across.shifted], across.stored_unit(units.LENGTH), False
    first_size = across.size(units.LENGTH)
    for axis in others:
        size = axis.size(units.LENGTH)
        if size and first_size:
            columns.append(axis.shifted * (size / first_size))
        elif len(columns) == 2:
            columns.append(axis.shifted)
            z_in_slices = True
        elif axis.unit == across.unit or not (axis.unit and across.unit):
            columns.append(axis.shifted * (axis.scale / across.scale))
            unit = unit if axis.unit else ""
        else:
            raise ValueError(
                f"its axis {shown(across.name)} is in {shown(across.unit)} and {shown(axis.name)} "
                f"in {shown(axis.unit)}, which cannot be compared. Save both in one unit."
            )
    return np.column_stack(columns), unit, z_in_slices


def _frames(graph: Graph, time: Axis) -> Floats | None:
    if time.counts_frames:
        return time.shifted
    for name in graph.properties:
        if keyword(name) == "frame" and graph.holds_numbers(name):
            frame = graph.numbers(name)
            if frame.ndim == 1 and np.isfinite(frame).all() and frame.any():
                return frame
    return None


def _chosen(graph: Graph, left_out: list[str]) -> tuple[Array, Array]:
    """Which nodes are in the tracker's solution, and its links. Most stores hold nothing else."""
    nodes, edges = np.ones(len(graph.ids), bool), np.ones(len(graph.links), bool)
    for name in _CHOSEN:
        if graph.holds_numbers(name):
            nodes &= graph.numbers(name) != 0
        if name in graph.edge_properties:
            edges &= graph.edge_numbers(name) != 0
    edges &= nodes[graph.links].all(axis=1)
    _count(left_out, (~nodes).sum(), "spots that the tracker rejected")
    _count(left_out, (~edges).sum(), "links that the tracker rejected")
    return nodes, graph.links[edges]


def _in_time(links: Array, time: Floats, left_out: list[str]) -> Array:
    """Each link once, from its earlier spot. An undirected graph lists them either way round."""
    span = np.diff(time[links])[:, 0]
    _count(left_out, (span == 0).sum(), "links within one frame")
    links = np.where((span < 0)[:, None], links[:, ::-1], links)[span != 0]
    pairs = np.unique(links[:, 0] * len(time) + links[:, 1])
    return np.column_stack(np.divmod(pairs, max(len(time), 1)))


def _bridged(links: Array, known: Array) -> Array:
    """Links that pass over the spots which are not known, so that those leave a gap in a track."""
    before = np.arange(len(known))  # for each spot, the last known one on its way
    into_unknown = links[~known[links[:, 1]]]
    before[into_unknown[:, 1]] = into_unknown[:, 0]
    for _ in range(len(into_unknown).bit_length()):  # each round doubles the reach
        before = before[before]
    links = np.column_stack([before[links[:, 0]], links[:, 1]])
    return np.asarray(links[known[links].all(axis=1)])


def _require_tracks(links: Array) -> None:
    arriving = np.bincount(links[:, 1])
    if (merges := np.sum(arriving > 1)) > max(_MOST_MERGES * np.count_nonzero(arriving), 1):
        raise ValueError(
            f"{merges} of its spots follow from several others, so its edges seem to be candidates "
            "for links. Save the tracker's solution."
        )


def _names(graph: Graph, firsts: Array) -> list[str]:
    """The store's own numbers for its lineages if those differ, or else their first nodes' ids."""
    labels = graph.metadata.track_node_props or {}
    for name in filter(None, (labels.get("lineage"), labels.get("tracklet"))):
        if graph.holds_numbers(name):
            own = graph.numbers(name)[firsts]
            if own.ndim == 1 and len(np.unique(own[np.isfinite(own)])) == len(firsts):
                return [f"{number:.15g}" for number in own]
    return [f"node {number}" for number in graph.ids[firsts]]


def _unread(graph: Graph, axes: Axes) -> list[str]:
    read = {axis.name for axis in (axes.time, *axes.space) if not np.isnan(axis.values).all()}
    read |= {*_CHOSEN, *(graph.metadata.track_node_props or {}).values()}
    unread = []
    for owner, properties in (("spots", graph.properties), ("links", graph.edge_properties)):
        if names := [shown(n) for n in properties if n not in read and keyword(n) != "frame"]:
            more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
            unread.append(f"properties of the {owner} ({', '.join(names[:_MOST_LISTED])}{more})")
    return unread


def _as_simulated(spots: Spots, graph: Graph, kept: Array) -> None:
    """Takes the tracks as a run file has them: a mother's goes on through her divisions."""
    assert spots.links is not None
    own, mother = (np.nan_to_num(graph.numbers(name)[kept]) for name in ("track", "mother"))
    numbers, firsts, track = np.unique(own, return_index=True, return_inverse=True)
    within = track[spots.links[:, 0]] == track[spots.links[:, 1]]
    if not np.isin(spots.links[~within, 1], firsts[mother[firsts] != NO_MOTHER]).all():
        return  # another program has linked them anew
    spots.program, spots.stated_units = "phenomig", True
    spots.names, spots.track, spots.links = (
        [f"{n:.0f}" for n in numbers],
        track,
        spots.links[within],
    )
    has_mother = np.isin(mother[firsts], numbers)
    pairs = zip(numbers[has_mother], mother[firsts][has_mother], strict=True)
    spots.mothers = {f"{daughter:.0f}": f"{parent:.0f}" for daughter, parent in pairs}
    if graph.holds_numbers("phenotype"):
        spots.phenotype = graph.numbers("phenotype")[kept]
