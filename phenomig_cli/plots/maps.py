"""Panels of maps or paths, one for each run, time and cut."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from phenomig_cli.common.errors import InputError
from phenomig_cli.plots import densities, panels
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import (
    COLOURS,
    Canvas,
    name_types,
    time_label,
)
from phenomig_cli.plots.tracks import draw_tracks
from phenomig_cli.plots.views import Cut, substrate_fractions
from phenomig_cli.store.cell_types import OneType
from phenomig_cli.store.result import Result, time_index

_MOST_COLUMNS = 6  # of panels, each about 3 inches wide
_MOST_PANELS = 8 * _MOST_COLUMNS  # more are better seen as an animation


def draw_maps(plot: Plot, times: list[float], canvas: Canvas) -> None:
    shown = list(product(range(len(plot.runs)), times, plot.cuts))
    if len(shown) > _MOST_PANELS:
        together = ", or --together" * any(isinstance(run, OneType) for run in plot.runs)
        raise InputError(
            f"that makes {len(shown)} panels, and the limit is {_MOST_PANELS}. Try a GIF{together}."
        )
    columns = (
        len(plot.cuts) if len(plot.cuts) > 1 else len(times) if len(times) > 1 else len(plot.runs)
    )
    columns = min(columns, _MOST_COLUMNS)
    rows = -(-len(shown) // columns)
    shape = panels.height_to_width(Cut(plot.runs[0].scenario, plot.cuts[0])) if plot.is_map else 0.7
    width = 2.9 / shape**0.5
    figure = canvas(columns * (width + 0.6) + 0.9, rows * (width * shape + 1.0))
    images = []
    for number, (which, time, at) in enumerate(shown, 1):
        run, axes = plot.runs[which], figure.add_subplot(rows, columns, number)
        cut = Cut(run.scenario, at)
        notes = [time_label(run.scenario, time), "" if plot.kind == "tracks" else cut.label]
        if plot.has_dots(run):
            _draw_dots(axes, run, cut, time)
            notes.append(f"{run['count', time_index(run, time)].sum()} cells")
        else:
            images.append(
                (draw_tracks if plot.kind == "tracks" else _draw_map)(plot, axes, run, cut, time)
            )
            if plot.factors[run] > 1:
                notes.append(f"bins of {plot.factors[run] * cut.grid.spacing.max():.3g}")
        plot.paint_walls(axes, run, cut, upright=True)
        axes.set_title(f"{plot.labels[which]}\n" + ", ".join(filter(None, notes)))
    if images:
        bar = figure.colorbar(images[-1], ax=figure.axes, label=plot.label, shrink=0.8 / rows**0.5)
        name_types(bar, plot.coloured_types)


def _draw_dots(axes: Axes, run: Result, cut: Cut, time: float) -> None:
    index = time_index(run, time)
    places = densities.dots(run, index)
    size = float(np.clip(2500 / max(len(places), 1), 1.5, 12))
    axes.scatter(places[:, 0], places[:, 1], size, COLOURS[0], linewidths=0, zorder=3)
    panels.frame(axes, cut)
    panels.outline_substrates(axes, cut, substrate_fractions(run, index), "0.3")


def _draw_map(plot: Plot, axes: Axes, run: Result, cut: Cut, time: float) -> Any:
    values = plot.values(run, time)
    size = np.linalg.norm(values, axis=-1) if plot.is_vector else values
    image = panels.draw_map(axes, cut, size, plot.scale, plot.colours)
    if plot.is_vector:
        panels.draw_arrows(axes, cut, values)
    panels.outline_substrates(axes, cut, substrate_fractions(run, time_index(run, time)))
    return image
