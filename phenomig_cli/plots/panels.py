"""What goes into one pair of axes: a map, a line, arrows, or the outline of the substrates."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from scipy import ndimage

from phenomig_cli.common.arrays import Floats
from phenomig_cli.plots.style import axis_label, plain
from phenomig_cli.plots.views import Cut

_MOST_NAMES = 8  # of substrates or stripes in one panel, as more would overlap
_ARROWS = 22  # along the longer side of a panel
_FLATTEST = 0.2  # a panel's height over its width
_TALLEST = 4  # likewise
# A substrate's name goes where it hides least of the map, among the places deep inside it.
_DEEP = 0.5  # of the greatest distance from the substrate's edge
_HIDING_COST = 10  # the weight of the map's value there, against that of the depth; both are 0 to 1


def frame(axes: Axes, cut: Cut) -> None:
    across, up = cut.free
    grid = cut.grid
    axes.set(xlim=(grid.lower[across], grid.upper[across]), ylim=(grid.lower[up], grid.upper[up]))
    axes.set(xlabel=axis_label(cut.scenario, across), ylabel=axis_label(cut.scenario, up))
    axes.set_box_aspect(height_to_width(cut))


def height_to_width(cut: Cut) -> float:
    """A panel's shape: true to scale, unless that would make it a sliver."""
    across, up = cut.grid.extent[cut.free]
    return float(np.clip(up / across, _FLATTEST, _TALLEST))


def draw_map(
    axes: Axes, cut: Cut, values: Floats, scale: Normalize, colours: str | Colormap = "viridis"
) -> Any:
    extent: Any = [end for axis in cut.free for end in (cut.grid.lower[axis], cut.grid.upper[axis])]
    image = axes.imshow(
        cut.of(values).T,
        cmap=colours,
        norm=scale,
        origin="lower",
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )
    axes.set_facecolor("0.85")
    frame(axes, cut)
    return image


def draw_arrows(axes: Axes, cut: Cut, vectors: Floats) -> None:
    """Draw arrows of one length, as the colour beneath them gives the vectors' size."""
    skips = [
        max(1, round(cut.grid.extent[cut.free].max() / _ARROWS / cut.grid.spacing[a]))
        for a in cut.free
    ]
    across, up = (slice(skip // 2, None, skip) for skip in skips)
    shown = cut.of(vectors)[across, up][..., cut.free]
    with np.errstate(invalid="ignore"):
        shown = shown / np.linalg.norm(shown, axis=-1, keepdims=True)
    x, y = cut.grid.centres(cut.free[0])[across], cut.grid.centres(cut.free[1])[up]
    axes.quiver(
        x,
        y,
        *shown.T,
        color="white",
        pivot="middle",
        angles="xy",
        scale=9,
        scale_units="inches",
        units="inches",
        width=0.01,
    )


def draw_line(
    axes: Axes, cut: Cut, values: Floats, errors: Floats | None = None, **style: Any
) -> None:
    """Draw values as a curve, or as points with bars if they have sampling errors."""
    [axis] = cut.free
    x = cut.grid.centres(axis)
    if errors is None:
        axes.plot(x, cut.of(values), linewidth=1.3, **style)
    else:
        axes.errorbar(
            x, cut.of(values), cut.of(errors), fmt="o", markersize=1.8, elinewidth=0.6, **style
        )
    axes.set(
        xlim=(cut.grid.lower[axis], cut.grid.upper[axis]), xlabel=axis_label(cut.scenario, axis)
    )


def outline_substrates(axes: Axes, cut: Cut, fractions: Floats, colour: str = "white") -> None:
    """Draw where the main substrate changes, and name the regions."""
    names, shares = list(cut.scenario.substrates), cut.of(fractions)
    main = shares.argmax(axis=-1)
    if main.min() == main.max():
        return
    for place, axis in enumerate(cut.free):
        line = np.moveaxis(main, place, 0).reshape(main.shape[place], -1)
        if (line == line[:, :1]).all():
            _outline_stripes(axes, cut.grid.edges(axis), line[:, 0], names, place == 0, colour)
            return
    x, y = (cut.grid.centres(axis) for axis in cut.free)
    halo = [
        patheffects.withStroke(linewidth=1.6, foreground="0.15" if colour == "white" else "white")
    ]
    shade: Any = 0.0  # the map's values, from 0 to 1
    for image in axes.images:
        shade = np.ma.filled(image.norm(np.ma.asarray(image.get_array())), 0).T
    for number in np.unique(main)[:_MOST_NAMES]:
        lead = shares[..., number] - np.delete(shares, number, axis=-1).max(axis=-1)
        axes.contour(x, y, lead.T, levels=[0], colors=colour, linewidths=0.6)
        depth = ndimage.distance_transform_edt(np.pad(main == number, 1))[1:-1, 1:-1]
        depth = depth / depth.max()
        score = np.where(depth >= _DEEP, depth - _HIDING_COST * shade, -np.inf)
        i, j = divmod(int(score.argmax()), depth.shape[1])
        axes.text(
            x[i],
            y[j],
            plain(names[number]),
            color=colour,
            ha="center",
            va="center",
            fontsize=7,
            path_effects=halo,
            clip_on=True,
        )


def _outline_stripes(
    axes: Axes, edges: Floats, main: Any, names: list[str], upright: bool, colour: str
) -> None:
    starts = np.flatnonzero(np.diff(main, prepend=-1))
    ends = edges[[*starts, len(main)]]
    for edge in ends[1:-1]:
        (axes.axvline if upright else axes.axhline)(
            edge, color=colour, linewidth=0.7, linestyle=(0, (4, 3))
        )
    if len(starts) <= _MOST_NAMES:
        side = axes.secondary_xaxis("top") if upright else axes.secondary_yaxis("right")
        labels = [plain(names[number]) for number in main[starts]]
        turned: Any = {} if upright else {"rotation": 90, "va": "center"}
        side.set_ticks((ends[1:] + ends[:-1]) / 2, labels, fontsize=7, **turned)
        side.tick_params(length=0, pad=2)
