"""The paths of single cells."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from phenomig_cli.plots import panels
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import (
    axis_label,
    unit,
)
from phenomig_cli.plots.views import Cut, substrate_fractions
from phenomig_cli.store.reader import Run
from phenomig_cli.store.result import time_index

_MOST_TRACKS = 200


def draw_tracks(plot: Plot, axes: Axes, run: Run, cut: Cut, time: float) -> Any:
    index = time_index(run, time)
    paths = run["track_position"][: index + 1, :_MOST_TRACKS]
    if plot.is_map:
        x, y = (paths[..., axis] for axis in cut.free)
        panels.frame(axes, cut)
        panels.outline_substrates(axes, cut, substrate_fractions(run, index), "0.3")
    else:
        x, y = np.broadcast_arrays(run.time[: index + 1, None], paths[..., cut.free[0]])
        axes.set(
            xlabel=f"$t$ ({unit(run.scenario, 0, 1)})",
            ylabel=axis_label(run.scenario, cut.free[0]),
        )
    wraps = ((np.abs(np.diff(paths, axis=0)) > cut.grid.extent / 2) & cut.grid.periodic).any(
        axis=-1
    )
    segments = (
        np.stack([x[:-1], x[1:], np.full(wraps.shape, np.nan)]),
        np.stack([y[:-1], y[1:], y[1:]]),
    )
    axes.plot(*(part[:, ~wraps].T.ravel() for part in segments), color="0.45", linewidth=0.5)
    phenotype = run["track_phenotype", index][:_MOST_TRACKS]
    return axes.scatter(
        x[-1],
        y[-1],
        14,
        phenotype,
        cmap=plot.colours,
        norm=plot.scale,
        edgecolors="0.2",
        linewidths=0.4,
        zorder=3,
    )
