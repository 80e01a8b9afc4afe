"""Figures of a comparison and of a sweep."""

import contextlib
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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

_MOST_LEGEND_ENTRIES = 12
_LINES = {
    "macro": "o-",
    "reduced": "D-.",
    "meso": "^--",
    "micro": "x",
    "auto": "s-",
    "noise floor": ":",
}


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
    }
    measures |= {
        p: label for p, label in extras.items() if any(c.startswith(p) for row in rows for c in row)
    }
    if scenario.regions:
        measures["region_"] = amount_label(scenario) + " in the region"
    if any("l1" in row for row in rows):
        measures["l1"] = "relative $L^1$ distance from micro"
    figure = new_figure(3.3 * len(measures), 4.6)
    subjects: list[str] = []
    label = f"$\\varepsilon$ ({unit(scenario, 0, 1)})" if keys[0] == "epsilon" else plain(keys[0])
    for number, (prefix, measure) in enumerate(measures.items(), 1):
        axes, curves = figure.add_subplot(1, len(measures), number), defaultdict(list)
        for row in rows:
            others = [f"{key} = {row[key]}" for key in keys[1:]]
            for column in (c for c in row if c not in keys and c.startswith(prefix)):
                subject = ", ".join(filter(None, [column.removeprefix(prefix), *others]))
                curves[subject, row["solver"]].append((row[keys[0]], row[column]))
            if prefix == "l1" and "noise" in row:
                curves[", ".join(others), "noise floor"].append((row[keys[0]], row["noise"]))
        _draw_curves(axes, curves, subjects)
        axes.set(xlabel=label, ylabel=measure)
        axes.set_ylim(min(0, axes.dataLim.y0), 1.1 * max(axes.get_ylim()[1], 0))
        if 0 < len(curves) <= _MOST_LEGEND_ENTRIES:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), fontsize=7)
    return figure


def _draw_curves(
    axes: Axes, curves: dict[tuple[str, str], list[tuple[str, float]]], subjects: list[str]
) -> None:
    """Colour tells the subjects apart, and the line's style the solvers."""
    place: dict[str, Any] = {x: plain(x) for points in curves.values() for x, _ in points}
    with contextlib.suppress(ValueError):
        place = {value: float(value) for value in place}
        curves = {
            name: sorted(xy, key=lambda point: place[point[0]]) for name, xy in curves.items()
        }
        if place and 0 < 30 * min(place.values()) <= max(place.values()):
            axes.set_xscale("log")
    subjects += [s for s in dict.fromkeys(s for s, _ in curves) if s not in subjects]
    for (subject, solver), points in curves.items():
        axes.plot(
            [place[x] for x, _ in points],
            [y for _, y in points],
            _LINES[solver],
            color=COLOURS[subjects.index(subject) % len(COLOURS)] if subject else "0.2",
            linewidth=1,
            markersize=4,
            fillstyle="none",
            label=", ".join(filter(None, [plain(subject), solver])),
        )
