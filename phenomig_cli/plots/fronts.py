"""A front or a pulse: its profile, its travel, its shape, and the phenotypes in it."""

import numpy as np
from matplotlib.figure import Figure

from phenomig_cli.analysis.fronts import profile_of, waves
from phenomig_cli.common.errors import InputError
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import COLOURS, axis_label, new_figure, time_label, unit
from phenomig_cli.store.result import time_index

_PROFILES = 5  # of each run, which shades of one colour can still tell apart
_MOST_TIMES = 60  # at which the front is found, as each reads a snapshot
_EMPTY = 1e-3  # of the peak density: below it there are too few cells to show their phenotype


def front_figure(plot: Plot, times: list[float]) -> Figure:
    scenario, found = plot.runs[0].scenario, [waves(run) for run in plot.runs]
    name = plot.along or max(
        found[0], key=lambda a: abs(found[0][a].measures()["speed"] or 0), default=""
    )
    for run, own in zip(plot.runs, found, strict=True):
        if name not in own:
            raise InputError(
                f"{run.path} has no front along {name or 'any axis'}: that takes a closed axis, "
                "on which the density falls below half of its highest value."
            )
    figure, axis = new_figure(9.5, 6.8), scenario.axes.index(name)
    (profiles, travel), (shape, by_phenotype) = figure.subplots(2, 2)
    gap, top = found[0][name].limit < np.inf, 0.0
    for which, (run, wave) in enumerate(zip(plot.runs, (own[name] for own in found), strict=True)):
        colour, last = COLOURS[which % len(COLOURS)], time_index(run, times[-1])
        for index in np.unique(np.linspace(0, last, _PROFILES).round().astype(int)):
            edges, density, _, phenotype = profile_of(run, axis, index)
            x, top = (edges[1:] + edges[:-1]) / 2, max(top, np.nanmax(density))
            profiles.plot(x, density, color=colour, alpha=0.25 + 0.75 * index / max(last, 1))
        by_phenotype.plot(
            x, np.where(density > _EMPTY * np.nanmax(density), phenotype, np.nan), color=colour
        )
        by_phenotype.axvline(wave.position(last), color=colour, linestyle=":", linewidth=1)
        indices = np.unique(np.linspace(0, last, _MOST_TIMES).round().astype(int))
        speed = f"{wave.speed(last):.3g} {unit(scenario, 1, -1)}"
        travel.plot(
            run.time[indices],
            list(map(wave.position, indices)),
            ".-",
            color=colour,
            label=f"{plot.labels[which]}: {speed}",
        )
        shape.plot(
            run.time[indices],
            list(map(wave.open_share if gap else wave.width, indices)),
            ".-",
            color=colour,
        )
    time, place, now = (
        f"$t$ ({unit(scenario, 0, 1)})",
        axis_label(scenario, axis),
        time_label(scenario, times[-1]),
    )
    profiles.set(
        xlabel=place,
        ylabel=plot.label,
        ylim=(0, 1.05 * top),
        title=f"from the start (pale) to {now}",
    )
    travel.set(xlabel=time, ylabel=place, title="where the front is at half height")
    travel.legend()
    shape.set(
        xlabel=time, ylim=(0, None), title="how open the gap is" if gap else "how wide the front is"
    )
    shape.set_ylabel("share of the first gap" if gap else f"width ({unit(scenario, 1)})")
    by_phenotype.set(
        xlabel=place,
        xlim=profiles.get_xlim(),
        ylabel="mean phenotype",
        ylim=(-0.02, 1.02),
        title=f"at {now}; the front is dotted",
    )
    return figure
