"""A preview of a scenario before anything is run."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from phenomig_cli.model.averages import cell_averages
from phenomig_cli.model.environment import Environment
from phenomig_cli.plots import panels
from phenomig_cli.plots.style import COLOURS, new_figure, unit
from phenomig_cli.plots.views import Cut


def layout_figure(environment: Environment) -> Figure:
    scenario, grid = environment.scenario, environment.grid
    initial = environment.initial_density()
    peak = np.unravel_index(initial.argmax(), grid.shape)
    cut = Cut(scenario, {1: float(grid.centres(1)[peak[1]])} if grid.ndim == 3 else {})
    fractions = np.moveaxis(environment.substrate_fractions(), 0, -1)
    fields = {
        f"speed ({unit(scenario, 1, -1)})": (cell_averages(environment.speed, grid), "cividis"),
        "induced phenotype": (cell_averages(environment.phenotype, grid), "plasma"),
        "ECM density": (cell_averages(environment.ecm, grid), "magma"),
        "initial cell density": (initial, "viridis"),
    }
    shape = panels.height_to_width(cut) if grid.ndim > 1 else 0.8
    width = 2.4 / shape**0.5
    figure = new_figure(4 * (width + 0.65), width * shape + (1.4 if grid.ndim > 1 else 0.7))
    for number, (label, (values, colours)) in enumerate(fields.items(), 1):
        axes, top = (
            figure.add_subplot(1, 4, number),
            1 if colours == "plasma" else values.max() or 1,
        )
        if grid.ndim == 1:
            panels.draw_line(axes, cut, values)
            axes.set(ylabel=label, ylim=(-0.02 * top, 1.08 * top))
        else:
            image = panels.draw_map(axes, cut, values, Normalize(0, top), colours)
            figure.colorbar(image, ax=axes, label=label, location="bottom", shrink=0.85, aspect=14)
            axes.set_title(cut.label)
        panels.outline_substrates(axes, cut, fractions, "0.5" if grid.ndim == 1 else "white")
    if grid.ndim > 1:
        x, y = (
            grid.lower[a] + grid.extent[a] * share
            for a, share in zip(cut.free, (0.5, 0.82), strict=True)
        )
        for radius in scenario.sensing.radius:
            axes.add_patch(Circle((x, y), radius, fill=False, color=COLOURS[4], linewidth=1))
        above = (x, y + scenario.sensing.radius[1])
        axes.annotate(
            "sensing radii",
            above,
            (0, 3),
            textcoords="offset points",
            ha="center",
            color=COLOURS[4],
            fontsize=7,
        )
    return figure
