"""Figures of a comparison and of a sweep."""

import contextlib
import math
from collections import defaultdict
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from phenomig_cli.analysis.bins import Aligned, bin_edges
from phenomig_cli.analysis.comparison import Comparison
from phenomig_cli.plots.style import (
    COLOURS,
    amount_label,
    axis_label,
    new_figure,
    plain,
    time_label,
    unit,
)
from phenomig_cli.plots.views import run_labels
from phenomig_cli.scenario import Scenario

_MOST_LEGEND_ENTRIES = 24  # of each kind; more would outgrow the panels
_MOST_COLUMNS = 6  # of a sweep's panels, each about 3 inches wide
_WIDE_RANGE = 30  # swept values that span a larger factor get a logarithmic axis
_MARKERS = "s^DvP<X>ph"
_SOLVER_STYLES: dict[str, dict[str, Any]] = {
    "macro": {"linestyle": "-"},
    "reduced": {"linestyle": "-."},
    "meso": {"linestyle": "--"},
    "micro": {"linestyle": "none", "fillstyle": "full", "markersize": 3},
    "auto": {"linestyle": (0, (8, 2))},
    "noise floor": {"linestyle": ":", "marker": "none"},
}
_PLAIN_CURVE: dict[str, Any] = {
    "color": "0.2",
    "linewidth": 1,
    "marker": "o",
    "markersize": 5,
    "fillstyle": "none",
}


class _Curve(NamedTuple):
    setting: str  # the values of the swept keys after the first
    subject: str  # a substrate, a region, a cell type or an axis
    solver: str


_Curves = dict[_Curve, list[tuple[str, float]]]
_Styles = dict[str, dict[str, Any]]


def comparison_figure(comparison: Comparison) -> Figure:
    scenario, time = comparison.runs[0].scenario, comparison.time
    figure = new_figure(3.3 * (2 + len(scenario.axes)), 3.3)
    gap, shares, *profiles = figure.subplots(1, 2 + len(scenario.axes))
    time_axis = f"$t$ ({unit(scenario, 0, 1)})"
    gap.plot(
        time, 100 * np.array(comparison.l1), "o-", color="black", markersize=3, label="measured"
    )
    if any(comparison.noise):
        gap.fill_between(
            time, 100 * np.array(comparison.noise_limit), color="0.9", label="within noise"
        )
        gap.plot(time, 100 * np.array(comparison.noise), "--", color="0.5", label="sampling alone")
    if comparison.l1_by_type:
        by_type: dict[str, Any] = {"color": COLOURS[2], "markersize": 3}
        gap.plot(time, 100 * np.array(comparison.l1_by_type), "s-", label="by cell type", **by_type)
        if any(comparison.noise):
            noise = 100 * np.array(comparison.noise_by_type)
            gap.plot(time, noise, "--", label="its sampling alone", **by_type)
    gap.set(xlabel=time_axis, ylabel="relative $L^1$ distance (%)", ylim=(0, None))
    gap.legend(frameon=True)
    sides = [Aligned(run, comparison.runs[0]) for run in comparison.runs]
    bins = bin_edges(sides[0], comparison.bin_widths)
    for which, (side, label) in enumerate(
        zip(sides, run_labels(list(comparison.runs)), strict=True)
    ):
        style: dict[str, Any] = {"color": COLOURS[1 - which], "markersize": 2.5, "elinewidth": 0.7}
        style["fmt"] = "o" if "count" in side.run else "-"
        for name, both in comparison.substrates.items():
            shares.errorbar(time, both[which]["share"], both[which]["share_stderr"], **style)
            if which:
                end = (time[-1], both[which]["share"][-1])
                shares.annotate(plain(name), end, (0, 5), textcoords="offset points", ha="right")
        density = side.binned(time[-1], bins)
        for axis, axes in enumerate(profiles):
            profile = np.moveaxis(density, axis, 0)
            for other in reversed([edges for a, edges in enumerate(bins) if a != axis]):
                profile = np.average(profile, -1, np.diff(other))
            widths = np.diff(bins[axis])
            errors = np.sqrt(profile * (profile @ widths) / widths / side.independent(time[-1]))
            entry = None if axis else label
            if "count" in side.run:
                axes.errorbar(bins[axis][:-1] + widths / 2, profile, errors, label=entry, **style)
            else:
                axes.stairs(profile, bins[axis], color=style["color"], baseline=None, label=entry)
            axes.set(
                xlabel=axis_label(scenario, axis),
                ylabel="mean cell density",
                title=time_label(scenario, time[-1]),
            )
    shares.set(xlabel=time_axis, ylabel="share of cells", ylim=(-0.03, 1.1))
    figure.legend(*profiles[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def sweep_figure(rows: list[dict[str, Any]], keys: list[str], scenario: Scenario) -> Figure:
    """Measures against the first swept key, with a curve for each value of the others."""
    measures = {
        "share_": "share of cells",
        "mean_speed_": f"cells' mean speed ({unit(scenario, 1, -1)})",
        "speed_": f"drift of the cells' centre ({unit(scenario, 1, -1)})",
        "peak": "peak density",
    }
    extras = {
        "growth_factor": "cells, over those at the start",
        "front_speed_": f"speed of the front ({unit(scenario, 1, -1)})",
        "type_share_": "share of each cell type",
    }
    for number, axis in enumerate(scenario.axes):
        extras[f"type_mean_{axis}_"] = f"each type's mean {axis_label(scenario, number)}"
    measures |= {
        p: label for p, label in extras.items() if any(c.startswith(p) for row in rows for c in row)
    }
    if scenario.regions:
        measures["region_"] = amount_label(scenario) + " in the region"
    if any("l1" in row for row in rows):
        measures["l1"] = "relative $L^1$ distance from micro"
    panels = [_curves(rows, keys, prefix) for prefix in measures]
    styles = _styles([curve for curves in panels for curve in curves])
    lines = math.ceil(len(measures) / _MOST_COLUMNS)
    columns = math.ceil(len(measures) / lines)
    figure = new_figure(3.3 * columns, 3.2 * lines + 1)
    label = f"$\\varepsilon$ ({unit(scenario, 0, 1)})" if keys[0] == "epsilon" else plain(keys[0])
    for number, (curves, measure) in enumerate(zip(panels, measures.values(), strict=True), 1):
        axes = figure.add_subplot(lines, columns, number)
        _draw_curves(axes, curves, styles)
        axes.set(xlabel=label, ylabel=measure)
        axes.set_ylim(min(0, axes.dataLim.y0), 1.1 * max(axes.get_ylim()[1], 0))
    if entries := [entry for kind in styles for entry in _legend_entries(kind)]:
        figure.legend(handles=entries, loc="outside lower center", ncols=columns)
    return figure


def _curves(rows: list[dict[str, Any]], keys: list[str], prefix: str) -> _Curves:
    """The curves of the columns whose names start with the prefix."""
    curves = defaultdict(list)
    for row in rows:
        x, setting = row[keys[0]], ", ".join(f"{key} = {row[key]}" for key in keys[1:])
        for column in (c for c in row if c not in keys and c.startswith(prefix)):
            subject = column.removeprefix(prefix)
            curves[_Curve(setting, subject, row["solver"])].append((x, row[column]))
        if prefix == "l1" and "noise" in row:
            curves[_Curve(setting, "", "noise floor")].append((x, row["noise"]))
    return curves


def _styles(curves: list[_Curve]) -> tuple[_Styles, _Styles, _Styles]:
    """For all panels: a colour for each setting, a marker for each subject, a line for each solver.

    With one swept key there are no settings, and the subjects take the colours too.
    """
    settings = list(dict.fromkeys(curve.setting for curve in curves if curve.setting))
    subjects = list(dict.fromkeys(curve.subject for curve in curves if curve.subject))
    by_setting: _Styles = {name: {} for name in settings}
    by_subject: _Styles = {s: {"marker": m} for s, m in zip(subjects, cycle(_MARKERS))}
    coloured = by_setting or by_subject
    ramp = colormaps["viridis"](np.linspace(0, 0.9, len(coloured)))  # its end is too pale
    for number, style in enumerate(coloured.values()):
        style["color"] = COLOURS[number] if len(coloured) <= len(COLOURS) else tuple(ramp[number])
    return by_setting, by_subject, {c.solver: _SOLVER_STYLES[c.solver] for c in curves}


def _legend_entries(styles: _Styles) -> list[Line2D]:
    names = list(styles)
    spaced = np.linspace(0, len(names) - 1, min(len(names), _MOST_LEGEND_ENTRIES)).astype(int)
    return [
        Line2D([], [], label=plain(names[i]), **_PLAIN_CURVE | styles[names[i]]) for i in spaced
    ]


def _draw_curves(axes: Axes, curves: _Curves, styles: tuple[_Styles, ...]) -> None:
    place: dict[str, Any] = {x: plain(x) for points in curves.values() for x, _ in points}
    with contextlib.suppress(ValueError):
        place = {value: float(value) for value in place}
        curves = {
            name: sorted(xy, key=lambda point: place[point[0]]) for name, xy in curves.items()
        }
        if place and 0 < _WIDE_RANGE * min(place.values()) <= max(place.values()):
            axes.set_xscale("log")
    for curve, points in curves.items():
        style = dict(_PLAIN_CURVE)
        for name, kind in zip(curve, styles, strict=True):
            style |= kind.get(name, {})
        label = ", ".join(plain(name) for name in curve if name)
        axes.plot([place[x] for x, _ in points], [y for _, y in points], label=label, **style)
