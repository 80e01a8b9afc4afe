"""Sections through runs, and their distributions of phenotypes."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from phenomig_cli.plots import panels
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import (
    COLOURS,
    new_figure,
    plain,
    time_label,
)
from phenomig_cli.plots.views import Cut, substrate_fractions
from phenomig_cli.store.result import time_index


def lines_figure(plot: Plot, times: list[float]) -> Figure:
    figure = new_figure(4.4 * len(plot.cuts) + 1.4, 3.3)
    for number, at in enumerate(plot.cuts, 1):
        axes = figure.add_subplot(1, len(plot.cuts), number)
        for (which, run), (order, time) in product(enumerate(plot.runs), enumerate(times, 1)):
            cut, values = Cut(run.scenario, at), plot.values(run, time)
            noisy = plot.variables[run] == "density" and "density_stderr" in run
            panels.draw_line(
                axes,
                cut,
                values[..., cut.free[0]] if plot.is_vector else values,
                run["density_stderr", time_index(run, time)] if noisy else None,
                color=COLOURS[which % len(COLOURS)],
                alpha=0.25 + 0.75 * order / len(times),
                zorder=2 if noisy else 3,
                label=f"{plot.labels[which]}, {time_label(run.scenario, time)}",
            )
        top = 1.08 * float(plot.scale.vmax or 1)
        axes.set(
            ylabel=plot.label,
            title=cut.label,
            ylim=(-top if plot.is_vector else -0.02 * top, top),
        )
        panels.outline_substrates(
            axes, cut, substrate_fractions(run, time_index(run, times[-1])), "0.5"
        )
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(2, len(plot.runs)),
    )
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
