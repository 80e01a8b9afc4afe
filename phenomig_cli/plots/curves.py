"""Sections and profiles of runs, their regions and cell types over time, and their phenotypes."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from phenomig_cli.analysis.fronts import AxialProfile, profile_of
from phenomig_cli.common.arrays import Floats
from phenomig_cli.plots import panels
from phenomig_cli.plots.densities import CELLS_PER_BIN
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import (
    COLOURS,
    Canvas,
    amount_label,
    axis_label,
    new_figure,
    plain,
    time_label,
    type_colours,
    unit,
)
from phenomig_cli.plots.views import Cut, substrate_fractions
from phenomig_cli.store.cell_types import type_names
from phenomig_cli.store.result import Result, time_index

_DASHES = ("-", "--", ":", "-.")  # tell runs apart, where colours are taken
_MOST_ERROR = 0.5  # relative, that of four cells: a bin with more does not set the scale


def draw_lines(plot: Plot, times: list[float], canvas: Canvas) -> None:
    figure = canvas(4.4 * len(plot.cuts) + 1.4, 3.3)
    for number, at in enumerate(plot.cuts, 1):
        axes = figure.add_subplot(1, len(plot.cuts), number)
        for (which, run), (order, time) in product(enumerate(plot.runs), enumerate(times, 1)):
            cut, values = Cut(run.scenario, at), plot.values(run, time)
            noisy = plot.variables[run] == "density" and "density_stderr" in run
            panels.draw_line(
                axes,
                cut,
                values[..., cut.free[0]] if plot.is_vector else values,
                _errors(run, time_index(run, time), values) if noisy else None,
                color=COLOURS[which % len(COLOURS)],
                alpha=0.25 + 0.75 * order / len(times),
                zorder=2 if noisy else 3,
                label=f"{plot.labels[which]}, {time_label(run.scenario, time)}",
            )
        top = 1.08 * float(plot.scale.vmax or 1)
        axes.set(
            ylabel=plot.label,
            title=cut.label,
            ylim=(-top if plot.is_vector or plot.scale.vmin else -0.02 * top, top),
        )
        plot.paint_walls(axes, run, cut)
        panels.outline_substrates(
            axes, cut, substrate_fractions(run, time_index(run, times[-1])), "0.5"
        )
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(2, len(plot.runs)),
    )


def _errors(run: Result, index: int, shown: Floats) -> Floats:
    """The standard errors of the density as it is shown, which is per open area."""
    return run["density_stderr", index] * shown / np.maximum(run["density", index], 1e-300)


def _highest(profile: AxialProfile) -> float:
    """The top of a profile's bars, but for those of a cell or two in a sliver between walls."""
    sure = profile.error <= _MOST_ERROR * profile.density
    return float(np.nanmax((profile.density + profile.error)[sure if sure.any() else ~sure]))


def profiles_figure(plot: Plot, times: list[float]) -> Figure:
    """The density along an axis, averaged over all that is open across it."""
    names = plot.runs[0].scenario.axes
    shown = [names.index(plot.along)] if plot.along else range(len(names))
    figure = new_figure(4.4 * len(shown) + 1.4, 3.3)
    for number, axis in enumerate(shown, 1):
        axes = figure.add_subplot(1, len(shown), number)
        for (which, run), (order, time) in product(enumerate(plot.runs), enumerate(times, 1)):
            edges, profile, error, _ = profile_of(run, axis, time_index(run, time), CELLS_PER_BIN)
            style: dict[str, Any] = {
                "color": COLOURS[which % len(COLOURS)],
                "alpha": 0.25 + 0.75 * order / len(times),
                "label": f"{plot.labels[which]}, {time_label(run.scenario, time)}",
            }
            middles = (edges[1:] + edges[:-1]) / 2
            if "count" in run:
                axes.errorbar(
                    middles, profile, error, fmt="o", markersize=2.5, elinewidth=0.6, **style
                )
            else:
                axes.plot(middles, profile, linewidth=1.3, **style)
        # The frames of an animation share their scale.
        top = max(
            _highest(profile_of(r, axis, time_index(r, t), CELLS_PER_BIN))
            for r in plot.runs
            for t in plot.times
        )
        across = " and ".join(f"$x_{other + 1}$" for other in range(len(names)) if other != axis)
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1.08 * top or 1), ylabel=plot.label)
        axes.set(
            xlabel=axis_label(run.scenario, axis), title=across and f"averaged across {across}"
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=min(2, len(plot.runs))
    )
    return figure


def regions_figure(plot: Plot, times: list[float]) -> Figure:
    """The cells in each region up to the last time. Colours tell regions apart, and dashes runs."""
    figure, scenario = new_figure(5.6, 3.6), plot.runs[0].scenario
    axes, names = (
        figure.add_subplot(),
        list(dict.fromkeys(n for r in plot.runs for n in r["region"])),
    )
    for which, run in enumerate(plot.runs):
        shown = slice(time_index(run, times[-1]) + 1)
        masses, time = run["region_mass"][shown], run.time[shown]
        for number, name in enumerate(run["region"]):
            colour, mass = COLOURS[names.index(name) % len(COLOURS)], masses[:, number]
            label = plain(name) + (f": {plot.labels[which]}" if len(plot.runs) > 1 else "")
            axes.plot(time, mass, _DASHES[which % len(_DASHES)], color=colour, label=label)
            if "region_mass_stderr" in run:
                error = run["region_mass_stderr"][shown, number]
                axes.fill_between(time, mass - error, mass + error, color=colour, alpha=0.2, lw=0)
    top = max(run["region_mass"].max() for run in plot.runs)
    start = min(run.time[0] for run in plot.runs)
    axes.set(
        xlim=(start, plot.times[-1] if plot.times[-1] > start else None), ylim=(0, 1.2 * top or 1)
    )
    axes.set(
        xlabel=f"$t$ ({unit(scenario, 0, 1)})", ylabel=f"{amount_label(scenario)} in the region"
    )
    axes.set_title(plot.labels[0] if len(plot.runs) == 1 else "")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def shares_figure(plot: Plot, times: list[float]) -> Figure:
    """Each cell type's share up to the last time."""
    figure = new_figure(5.6, 3.6)
    axes, names = (
        figure.add_subplot(),
        [*dict.fromkeys(n for r in plot.runs for n in type_names(r))],
    )
    colours, _ = type_colours(names)
    for which, run in enumerate(plot.runs):
        shown, dashes = slice(time_index(run, times[-1]) + 1), _DASHES[which % len(_DASHES)]
        for name, share in zip(type_names(run), run["type_share"][shown].T, strict=True):
            label = plain(name) + (f": {plot.labels[which]}" if len(plot.runs) > 1 else "")
            axes.plot(run.time[shown], share, dashes, color=colours(names.index(name)), label=label)
    start, end = min(run.time[0] for run in plot.runs), plot.times[-1]
    axes.set(xlim=(start, end if end > start else None), ylim=(0, 1.02), ylabel=plot.label)
    axes.set_xlabel(f"$t$ ({unit(plot.runs[0].scenario, 0, 1)})")
    axes.set_title(plot.labels[0] if len(plot.runs) == 1 else "")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def distributions_figure(plot: Plot, times: list[float]) -> Figure:
    figure = new_figure(3.6 * len(times) + 0.4, 2.9 * len(plot.runs))
    for number, ((which, run), time) in enumerate(product(enumerate(plot.runs), times), 1):
        axes, values = (
            figure.add_subplot(len(plot.runs), len(times), number),
            plot.values(run, time),
        )
        if "phenotype_histogram" in run:
            y, weights = run["phenotype_bin"], 1 / values.shape[1]
            errors = np.sqrt(values)
        else:
            fractions = run["substrate_fraction", time_index(run, time)]
            y, weights = run["phenotype"], run["phenotype_weight"]
            values = np.tensordot(fractions, values, fractions.ndim - 1)
            errors = 0 * values
        for name, counts, error in zip(run["substrate"], values, errors, strict=True):
            if total := (counts * weights).sum():
                axes.errorbar(
                    y, counts / total, error / total, fmt="o-", markersize=3, label=plain(name)
                )
        title = f"{plot.labels[which]}, {time_label(run.scenario, time)}"
        axes.set(
            xlim=(-0.02, 1.02),
            ylim=(0, None),
            xlabel="phenotype $y$",
            ylabel=plot.label,
            title=title,
        )
        axes.legend()
    return figure
