"""The figure of `phenomig tracks`: a row for each set, on shared scales."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.plots import panels
from phenomig_cli.plots.style import (
    COLOURS,
    axis_label,
    name_types,
    new_figure,
    plain,
    type_colours,
    unit_label,
)
from phenomig_cli.plots.tracks import MOST_TRACKS, Lines, draw_lines, wrapped
from phenomig_cli.plots.views import Cut
from phenomig_cli.plots.walls import WallPainter
from phenomig_cli.tracking.statistics.places import placed
from phenomig_cli.tracking.statistics.report import TrackStatistics

_PETALS = 16  # of a rose of directions: a multiple of 4, so that one is centred on each axis
_FEW_PAIRS = (
    0.05  # of the most pairs of points at any lag: with fewer, the MSD is too noisy to draw
)
_MOST_LAGS = 60  # that get a dot, evenly spread on the logarithmic axis
_MOST_CURVES = 60  # of single tracks behind the MSD
_DRIFT_STYLES = {"x1": ("0.1", ">"), "x2": ("0.45", "^"), "x3": ("tab:brown", "x")}
_WIDE_RANGE = 300  # lags that span a larger factor are labelled only at powers of ten
_LEAST_P = 0.001  # a smaller p-value is written as below it, as is usual


def motion_figure(sets: Sequence[TrackStatistics], colour_by: str | None = None) -> Figure:
    has_types = any("cell_type" in each.basis.source.inherited for each in sets)
    colour_by = colour_by or ("type" if has_types else "time")
    if colour_by not in ("time", "phenotype", "type"):
        raise InputError("paths are coloured by time or by phenotype, or by type.")
    if colour_by == "type" and not has_types:
        raise InputError("only a run with `cell_types` has tracks by type. Use --colour time.")
    if colour_by == "phenotype" and all(s.basis.source.tracks.phenotype is None for s in sets):
        raise InputError("only simulated tracks have a phenotype. Use --colour time.")
    figure = new_figure(17.5, 3.6 * len(sets))
    rows = figure.subfigures(len(sets), squeeze=False)[:, 0]
    reach = max(np.abs(_from_origin(each)[:, each.basis.source.tracks.axes]).max() for each in sets)
    roses = list(map(_rose, sets))
    speeds = np.concatenate([_over_time(each).ravel() for each in sets])
    for number, (row, found) in enumerate(zip(rows, sets, strict=True)):
        colour, count = COLOURS[number % len(COLOURS)], found.tracks
        shown = f"; {MOST_TRACKS} are drawn" if count > MOST_TRACKS else ""
        row.suptitle(f"{plain(found.name)}: {count} tracks{shown}", color=colour, fontweight="bold")
        _draw_from_origin(row.add_subplot(1, 5, 1), found, 1.05 * reach, colour)
        _draw_in_place(row, row.add_subplot(1, 5, 2), found, colour_by)
        _draw_msd(row.add_subplot(1, 5, 3), sets, number)
        _draw_over_time(row.add_subplot(1, 5, 4), found, speeds, colour)
        _draw_rose(
            row.add_subplot(1, 5, 5, projection="polar"),
            found,
            roses[number],
            np.max(roses),
            colour,
        )
    return figure


def _chosen(found: TrackStatistics) -> Array:
    """The points of an even sample of the tracks."""
    sample = np.linspace(0, found.tracks - 1, min(found.tracks, MOST_TRACKS)).round()
    return np.flatnonzero(np.isin(found.basis.source.tracks.branch, sample))


def _from_origin(found: TrackStatistics) -> Floats:
    tracks, points = found.basis.source.tracks, _chosen(found)
    moved = tracks.position[points] - tracks.position[tracks.starts[tracks.branch[points]]]
    return np.asarray(moved / found.basis.units.sizes[0])


def _plane(found: TrackStatistics, points: Floats, times: Floats, axes: Axes) -> Floats:
    """The points in the first two axes of motion, or in the only one against time. Sets labels."""
    moving, units = found.basis.source.tracks.axes[:2], found.basis.units
    labels = [f"$x_{axis + 1}$ ({unit_label(units, 1)})" for axis in moving]
    if len(moving) == 1:
        axes.set(xlabel=f"$t$ ({unit_label(units, 0, 1)})", ylabel=labels[0])
        return np.column_stack([times / units.sizes[1], points[:, moving[0]]])
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    return points[:, moving]


def _draw_from_origin(axes: Axes, found: TrackStatistics, reach: float, colour: str) -> None:
    tracks, points = found.basis.source.tracks, _chosen(found)
    places = _plane(found, _from_origin(found), tracks.frame[points] * tracks.interval, axes)
    last = np.flatnonzero(np.diff(tracks.branch[points], append=-1))
    axes.plot(
        *np.insert(places, last + 1, np.nan, axis=0).T,
        color=colour,
        linewidth=0.5,
        alpha=0.55,
        rasterized=True,
    )
    axes.plot(*places[last].T, "o", color="0.15", markersize=1.8)
    axes.axhline(0, color="0.5", linewidth=0.5)
    axes.set(ylim=(-reach, reach), title="paths from a common origin")
    if len(found.axes) > 1:
        axes.axvline(0, color="0.5", linewidth=0.5)
        axes.set_xlim(-reach, reach)


def _draw_in_place(row: Any, axes: Axes, found: TrackStatistics, colour_by: str) -> None:
    tracks, environment, units = (
        found.basis.source.tracks,
        found.basis.environment,
        found.basis.units,
    )
    points, laps = _chosen(found), None
    colours: str | Colormap = "viridis"
    values, names = tracks.time[points] / units.sizes[1], []
    scale, label = Normalize(values.min(), values.max()), f"$t$ ({unit_label(units, 0, 1)})"
    if colour_by == "phenotype" and tracks.phenotype is not None:
        values, colours, scale, label = (
            tracks.phenotype[points],
            "plasma",
            Normalize(0, 1),
            "phenotype",
        )
    source = found.basis.source
    if colour_by == "type" and source.scenario and source.scenario.cell_types:
        names, types = list(source.scenario.cell_types), source.inherited["cell_type"]
        values = np.fromiter(map(names.index, types), float)[tracks.branch[points]]
        label, (colours, scale) = "", type_colours(names)
    if environment is None:
        places = _plane(found, tracks.position[points] / units.sizes[0], tracks.time[points], axes)
    else:
        places, laps = wrapped(placed(tracks, environment)[points], environment.grid)
        if environment.grid.ndim == 1:
            places = _plane(found, places, tracks.time[points], axes)
            axes.set_ylabel(axis_label(environment.scenario, 0))
    drawn = draw_lines(
        axes, Lines(tracks.branch[points], places[:, :2], values), scale, colours, laps
    )
    if environment is not None:
        depth = (
            {2: float(np.median(environment.grid.confined(2, places[:, 2])))}
            if places.shape[1] > 2
            else {}
        )
        cut = Cut(environment.scenario, depth)
        if environment.grid.ndim > 1:
            panels.outline_substrates(
                axes, cut, np.moveaxis(environment.substrate_fractions(), 0, -1), "0.3"
            )
        if environment.walls:
            WallPainter(environment.walls).paint(axes, cut, upright=True)
        if environment.grid.ndim > 1:
            panels.frame(axes, cut)
    axes.set_title("paths in place")
    name_types(row.colorbar(drawn, ax=axes, label=label, shrink=0.8), names)


def _draw_each_msd(axes: Axes, found: TrackStatistics) -> None:
    """Behind the mean, within its limits."""
    sample = np.unique(np.linspace(0, found.tracks - 1, _MOST_CURVES).round().astype(int))
    own = found.basis.msd_by_branch[sample] / found.basis.units.sizes[0] ** 2
    lags, limits = found.frame_time * 2.0 ** np.arange(own.shape[1]), axes.axis()
    lines = axes.plot(lags, np.where(own > 0, own, np.nan).T, color="0.8", lw=0.5, zorder=0)
    lines[0].set_label("single tracks")
    axes.axis(limits)


def _over_time(found: TrackStatistics) -> Floats:
    """(period, step speed and then each drift, value and ends)."""
    measures = [[period["step_speed"], *period["drift"]] for period in found.over_time]
    ends = [[(each.value, each.lower, each.upper) for each in period] for period in measures]
    return np.array(ends, float).reshape(-1, 1 + len(found.axes), 3)


def _draw_over_time(axes: Axes, found: TrackStatistics, speeds: Floats, colour: str) -> None:
    """`speeds` are all those of the figure, which set the scale."""
    times = [(period["start"] + period["end"]) / 2 for period in found.over_time]
    styles = [("step speed", colour, "o")]
    styles += [(f"drift along $x_{axis[1]}$", *_DRIFT_STYLES[axis]) for axis in found.axes]
    for (label, own, marker), ends in zip(styles, _over_time(found).swapaxes(0, 1), strict=True):
        axes.fill_between(times, ends[:, 1], ends[:, 2], color=own, alpha=0.2, lw=0)
        axes.plot(times, ends[:, 0], marker=marker, markersize=3, color=own, lw=1, label=label)
    axes.axhline(0, color="0.5", linewidth=0.5)
    low, high = np.nanmin([0, *speeds]), np.nanmax([0, *speeds]) or 1
    units = found.basis.units
    axes.set(xlabel=f"$t$ ({unit_label(units, 0, 1)})", ylabel=unit_label(units, 1, -1))
    axes.set(ylim=(low - 0.05 * (high - low), high + 0.45 * (high - low)), box_aspect=1)
    axes.set_title("speed and drift, with 95% intervals")
    axes.legend(loc="upper left")


def _draw_msd(axes: Axes, sets: Sequence[TrackStatistics], own: int) -> None:
    for number, found in enumerate(sets):
        colour = COLOURS[number % len(COLOURS)]
        sound = (found.pairs >= _FEW_PAIRS * found.pairs.max()) & (found.msd > 0)
        lag, fitted = found.lag[sound], found.lag[sound] <= found.longest_lag_fitted * (1 + 1e-9)
        if number != own:
            axes.loglog(lag, found.msd[sound], color=colour, linewidth=0.8, alpha=0.7)
            continue
        axes.fill_between(
            lag,
            found.msd_lower[sound],
            found.msd_upper[sound],
            color=colour,
            alpha=0.25,
            lw=0,
            label="95% interval",
        )
        marked = np.unique(np.geomspace(1, len(lag), _MOST_LAGS).round().astype(int)) - 1
        axes.loglog(
            lag[marked], found.msd[sound][marked], "o", color=colour, markersize=2.5, label="tracks"
        )
        axes.loglog(
            lag[fitted],
            found.msd_fit[sound][fitted],
            color="black",
            linewidth=1,
            label="model, as fitted",
        )
        axes.loglog(lag, found.msd_fit[sound], ":", color="black", linewidth=1, label="and beyond")
    _draw_each_msd(axes, sets[own])
    units = sets[own].basis.units
    axes.set(xlabel=f"lag ({unit_label(units, 0, 1)})", ylabel=f"MSD ({unit_label(units, 2)})")
    axes.set(title="mean squared displacement", box_aspect=1)
    axes.legend(loc="upper left")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1, 3) if lag[-1] < _WIDE_RANGE * lag[0] else (1,))
    )
    axes.xaxis.set_major_formatter("{x:g}")


def _rose(found: TrackStatistics) -> Floats:
    """The share of the tracks that end in each direction from their start."""
    net = np.pad(found.basis.source.tracks.net, [(0, 0), (0, 1)])[:, :2]
    net = net[net.any(axis=1)]
    petals = np.round(np.arctan2(net[:, 1], net[:, 0]) / math.tau * _PETALS).astype(int) % _PETALS
    return np.asarray(np.bincount(petals, minlength=_PETALS) / max(len(net), 1))


def _draw_rose(axes: Any, found: TrackStatistics, shares: Floats, top: float, colour: str) -> None:
    """Draw the shares as petals. Their areas, not their lengths, go with the shares."""
    width = math.tau / _PETALS
    axes.bar(
        np.arange(_PETALS) * width,
        np.sqrt(shares),
        width,
        color=colour,
        edgecolor="white",
        alpha=0.85,
    )
    names = [f"$x_{axis[1]}$" for axis in found.axes[:2]]
    labels = [f"{sign}{name}" if name else "" for sign in "+−" for name in [*names, ""][:2]]
    axes.set_xticks(np.arange(4) * math.tau / 4, labels)
    rings = [share for share in (0.02, 0.05, 0.1, 0.2, 0.5) if share <= 1.1 * top][-3:]
    axes.set_yticks(np.sqrt(rings), [f"{share:.0%}" for share in rings], fontsize=7)
    p_value = found.direction_p_value
    test = (
        ""
        if math.isnan(p_value)
        else f"; $p$ < {_LEAST_P}"
        if p_value < _LEAST_P
        else f"; $p$ = {p_value:.2g}"
    )
    axes.set(ylim=(0, math.sqrt(1.1 * top) or 1), title=f"where tracks end{test}")
