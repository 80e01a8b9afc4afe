"""A preview of a scenario before anything is run."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Circle

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.averages import cell_averages, signed
from phenomig_cli.fields.formulas import TIME, depends_on
from phenomig_cli.model.environment import Environment
from phenomig_cli.plots import panels
from phenomig_cli.plots.style import COLOURS, new_figure, plain, time_label, unit
from phenomig_cli.plots.views import Cut
from phenomig_cli.plots.walls import WallPainter
from phenomig_cli.scenario.fields import File

_COLUMNS = 4  # of panels, as many as the fields that every scenario has
_MOST_PANELS = 12  # of cues, and again of cell types, as more would be too small to read
_MOST_PHOTOGRAPHS = 4  # side by side, under the four panels of the fields
_MOST_REGIONS = 8  # that are outlined and named, as more would hide the map
_SATURATED = 0.002  # of a photograph's pixels at each end, so that hot ones do not set its contrast
_LEAST_OPEN = 1e-3  # a smaller open fraction is raised to this before a density is divided by it


class _Panel(NamedTuple):
    label: str
    values: Floats
    colours: str
    shows_regions: bool = False  # and the sensing radii


def layout_figure(*environments: Environment) -> Figure:
    """Rows of panels for each environment: its fields and cells, and then any cues and types."""
    cuts, filled = list(map(_through_the_cells, environments)), []
    for environment, cut in zip(environments, cuts, strict=True):
        own = [*_usual_panels(environment), *_cue_panels(environment), *_type_panels(environment)]
        filled += [(environment, cut, own[n : n + _COLUMNS]) for n in range(0, len(own), _COLUMNS)]
    shapes = [panels.height_to_width(cut) if len(cut.free) > 1 else 0.0 for _, cut, _ in filled]
    heights = [2.4 * shape**0.5 + 1.4 if shape else 2.3 for shape in shapes]
    outlined = [pair for pair in zip(environments, cuts, strict=True) if _photographs(*pair)]
    heights += [4.5] * len(outlined)
    figure = new_figure(_COLUMNS * (2.4 / (shapes[0] or 1) ** 0.5 + 0.7), sum(heights))
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for row, contents in zip(rows, filled, strict=False):
        _draw_row(row, *contents)
    for row, (environment, cut) in zip(rows[len(filled) :], outlined, strict=True):
        _draw_outlines(row, environment, cut)
    return figure


def _through_the_cells(environment: Environment) -> Cut:
    if environment.grid.ndim < 3:
        return Cut(environment.scenario)
    fullest = environment.initial_density.sum(axis=(0, 2)).argmax()
    return Cut(environment.scenario, {1: float(environment.grid.centres(1)[fullest])})


def _usual_panels(environment: Environment) -> list[_Panel]:
    fields = {
        f"speed ({unit(environment.scenario, 1, -1)})": (environment.speed, "cividis"),
        "induced phenotype": (environment.phenotype, "plasma"),
        "ECM density": (environment.ecm, "magma"),
    }
    cells = _per_open_area(environment, environment.initial_density)
    return [
        *(
            _Panel(label, cell_averages(formula, environment.grid), colours)
            for label, (formula, colours) in fields.items()
        ),
        _Panel("initial cell density", cells, "viridis", shows_regions=True),
    ]


def _cue_panels(environment: Environment) -> list[_Panel]:
    """A cue that changes is shown at the start and at the end."""
    scenario, grid, found = environment.scenario, environment.grid, []
    for name in list(scenario.cues or ())[:_MOST_PANELS]:
        evolves, clock = name in scenario.evolving_cues, scenario.time
        formula = environment.fields[("cues", name, "initial") if evolves else ("cues", name)]
        changes = TIME in depends_on(formula) and not evolves
        for time in (0.0, clock.duration) if changes else (0.0,):
            when = f", {time_label(scenario, clock.start + time)}" * (changes or evolves)
            values = signed(partial(cell_averages, grid=grid, time=time), formula)
            colours = "coolwarm" if values.min() < 0 else "magma"
            found.append(_Panel(f"cue {plain(name)}{when}", values, colours))
    return found


def _type_panels(environment: Environment) -> list[_Panel]:
    names = list(environment.scenario.cell_types or ())[:_MOST_PANELS]
    return [
        _Panel(f"initial density of {plain(name)}", _per_open_area(environment, cells), "viridis")
        for name, cells in zip(names, environment.type_densities, strict=False)
    ]


def _per_open_area(environment: Environment, density: Floats) -> Floats:
    open_fraction = environment.walls.openings.fraction if environment.walls else 1
    return np.asarray(density / np.maximum(open_fraction, _LEAST_OPEN))


def _draw_row(row: SubFigure, environment: Environment, cut: Cut, shown: list[_Panel]) -> None:
    grid, fractions = environment.grid, np.moveaxis(environment.substrate_fractions(), 0, -1)
    painter = environment.walls and WallPainter(environment.walls)
    slots = row.subplots(1, _COLUMNS)
    for axes in slots[len(shown) :]:
        axes.set_axis_off()
    for axes, (label, values, colours, shows_regions) in zip(slots, shown, strict=False):
        top = 1 if colours == "plasma" else float(np.abs(values).max()) or 1
        is_signed = colours == "coolwarm"
        if grid.ndim == 1:
            panels.draw_line(axes, cut, values)
            axes.set(ylabel=label, ylim=((-1.08 if is_signed else -0.02) * top, 1.08 * top))
        else:
            image = panels.draw_map(axes, cut, values, Normalize(-top * is_signed, top), colours)
            row.colorbar(
                image, ax=axes, label=label, location="bottom", shrink=0.85, aspect=14, pad=0.03
            )
            axes.set_title(cut.label)
        is_pale = grid.ndim == 1 or is_signed
        panels.outline_substrates(axes, cut, fractions, "0.5" if is_pale else "white")
        if painter:
            painter.paint(axes, cut)
        if shows_regions and grid.ndim > 1:
            _draw_regions(axes, environment, cut)
            _draw_radii(axes, cut)


def _photographs(environment: Environment, cut: Cut) -> dict[str, tuple[Array, Array]]:
    """Each file that has a threshold, and what is above it, in the plane of the cut."""
    found, grid = {}, environment.grid
    for path, spec in environment.scenario.named_fields():
        read = environment.files[spec] if isinstance(spec, File) else None
        if read and read.photograph is not None and read.pattern is not None and grid.ndim > 1:
            plane = tuple(
                cut.cell(axis) * n // grid.shape[axis] if axis in cut.at else slice(None)
                for axis, n in enumerate(read.pattern.shape)
            )
            found[str(path[-1])] = read.photograph[plane], read.pattern[plane]
    return dict(list(found.items())[:_MOST_PHOTOGRAPHS])


def _draw_outlines(row: SubFigure, environment: Environment, cut: Cut) -> None:
    shown, grid = _photographs(environment, cut), environment.grid
    extent: Any = [end for axis in cut.free for end in (grid.lower[axis], grid.upper[axis])]
    for axes, (name, (photograph, pattern)) in zip(
        row.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True
    ):
        darkest, brightest = np.quantile(photograph, [_SATURATED, 1 - _SATURATED])
        axes.imshow(
            photograph.T,
            cmap="gray",
            vmin=darkest,
            vmax=brightest,
            origin="lower",
            extent=extent,
            aspect="auto",
        )
        if min(pattern.shape) > 1 and pattern.min() < pattern.max():
            axes.contour(
                1.0 * pattern.T,
                [0.5],
                colors=COLOURS[4],
                linewidths=0.8,
                origin="lower",
                extent=extent,
            )
        panels.frame(axes, cut)
        axes.set_title(f"{plain(name)}: the file, with the outline of its threshold")


def _draw_regions(axes: Axes, environment: Environment, cut: Cut) -> None:
    x, y = (cut.grid.centres(axis) for axis in cut.free)
    for name, region in list(environment.regions.items())[:_MOST_REGIONS]:
        inside = cut.of(cell_averages(region, cut.grid))
        if min(inside.shape) > 1 and inside.min() < 0.5 < inside.max():
            axes.contour(x, y, inside.T, [0.5], colors=COLOURS[1], linewidths=0.9, zorder=3)
            i, j = np.argwhere(inside > 0.5).T
            middle = np.hypot(i - i.mean(), j - j.mean()).argmin()
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
            axes.text(
                x[i[middle]],
                y[j[middle]],
                plain(name),
                color=COLOURS[1],
                fontsize=7,
                ha="center",
                va="center",
                bbox=box,
            )


def _draw_radii(axes: Axes, cut: Cut) -> None:
    grid, radii = cut.grid, cut.scenario.sensing.radius
    x, y = (
        grid.lower[a] + grid.extent[a] * share
        for a, share in zip(cut.free, (0.5, 0.82), strict=True)
    )
    for radius in radii:
        axes.add_patch(Circle((x, y), radius, fill=False, color=COLOURS[4], linewidth=1, zorder=3))
    axes.annotate(
        "sensing radii",
        (x, y + radii[1]),
        (0, 3),
        textcoords="offset points",
        ha="center",
        color=COLOURS[4],
        fontsize=7,
        zorder=3,
    )
