"""The paths of single cells, over the pattern that they move on."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, Normalize

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.plots import panels
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import axis_label, unit
from phenomig_cli.plots.views import Cut, substrate_fractions
from phenomig_cli.store.paths import paths_of
from phenomig_cli.store.result import Result, time_index

MOST_TRACKS = 200  # in one panel, as more would hide each other
_MOST_SEGMENTS = 100_000  # in one panel. Longer paths skip points, to be drawn in good time
_MOST_VECTOR_SEGMENTS = 5000  # more are drawn as pixels, which keeps a PDF or an SVG small
_LAP_BITS = 16  # for each axis, in the one number that tells a point's laps


class Lines(NamedTuple):
    """Tracks to draw. Each array has an entry for each point, in order along the tracks."""

    track: Array
    places: Floats  # (point, 2), as drawn
    values: Floats  # that colour it


def wrapped(points: Floats, grid: Grid) -> tuple[Floats, Array]:
    """The points moved into the domain, and a number for the lap of its periodic axes of each."""
    laps = np.floor((points - grid.lower) / grid.extent) * grid.periodic
    return points - laps * grid.extent, laps @ 2.0 ** (_LAP_BITS * np.arange(grid.ndim))


def draw_lines(
    axes: Axes, lines: Lines, scale: Normalize, colours: str | Colormap, laps: Array | None = None
) -> Any:
    """Draw tracks, with a dot where each ends. No line joins two `laps` of a periodic axis."""
    last = np.diff(lines.track, append=-1) != 0
    kept = last | np.roll(last, 1) | (np.arange(len(last)) % (len(last) // _MOST_SEGMENTS + 1) == 0)
    places, values, joined = lines.places[kept], lines.values[kept], ~last[kept][:-1]
    if laps is not None:
        joined &= np.diff(laps[kept]) == 0
    segments: Any = np.stack([places[:-1], places[1:]], axis=1)[joined]
    width = float(np.clip(8 / np.sqrt(last.sum()), 0.6, 1.4))
    drawn = LineCollection(
        segments,
        cmap=colours,
        norm=scale,
        linewidths=width,
        capstyle="round",
        zorder=3,
        rasterized=len(segments) > _MOST_VECTOR_SEGMENTS,
    )
    drawn.set_array(values[1:][joined])
    axes.add_collection(drawn)
    ends = lines.places[last]
    return axes.scatter(
        ends[:, 0],
        ends[:, 1],
        9,
        lines.values[last],
        cmap=colours,
        norm=scale,
        edgecolors="0.1",
        linewidths=0.4,
        zorder=4,
    )


def draw_tracks(plot: Plot, axes: Axes, run: Result, cut: Cut, time: float) -> Any:
    index, paths = time_index(run, time), paths_of(run)
    shown = (
        slice(
            int(np.searchsorted(paths.time, run.time[index] + 1e-12 * np.ptp(run.time), "right"))
        ),
        slice(MOST_TRACKS),
    )
    track, frame = np.nonzero(np.isfinite(paths.phenotype[shown].T))
    times, (points, laps) = paths.time[frame], wrapped(paths.position[frame, track], cut.grid)
    values = times if plot.colour_by == "time" else paths.phenotype[frame, track]
    if plot.coloured_types:
        numbers = map(plot.coloured_types.index, paths.inherited["cell_type"][shown[1]])
        values = np.fromiter(numbers, float)[track]
    lines = Lines(
        track=track,
        places=points[:, cut.free]
        if plot.is_map
        else np.column_stack([times, points[:, cut.free[0]]]),
        values=values,
    )
    drawn = draw_lines(axes, lines, plot.scale, plot.colours, laps)
    if plot.is_map:
        panels.frame(axes, cut)
        panels.outline_substrates(axes, cut, substrate_fractions(run, index), "0.3")
    else:
        axes.set(
            xlabel=f"$t$ ({unit(run.scenario, 0, 1)})", ylabel=axis_label(run.scenario, cut.free[0])
        )
    return drawn
