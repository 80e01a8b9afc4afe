"""A plot as a still figure, or as an animation."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from PIL import Image

from phenomig_cli.plots.curves import (
    distributions_figure,
    draw_lines,
    profiles_figure,
    regions_figure,
    shares_figure,
)
from phenomig_cli.plots.fronts import front_figure
from phenomig_cli.plots.maps import draw_maps
from phenomig_cli.plots.runs import Plot
from phenomig_cli.plots.style import SIGNATURE, new_figure
from phenomig_cli.store.files import replacing

_FRAME_DPI = 90  # less than a still's, as all frames are held in memory
_FRAME_MILLISECONDS = 150


def draw(plot: Plot, times: list[float]) -> Figure:
    special = {
        "distribution": distributions_figure,
        "profile": profiles_figure,
        "regions": regions_figure,
        "shares": shares_figure,
        "front": front_figure,
    }
    if plot.kind in special:
        return special[plot.kind](plot, times)
    figure, count = new_figure(1, 1), len(plot.parts) or 1
    rows = iter(figure.subfigures(count, squeeze=False)[:, 0] if plot.parts else ())

    def next_row(width: float, height: float) -> Figure | SubFigure:
        figure.set_size_inches(width, count * height)
        return next(rows, figure)

    fill = draw_maps if plot.is_map or plot.kind == "tracks" else draw_lines
    for part in plot.parts or [plot]:
        fill(part, times, next_row)
    return figure


def save_animation(plot: Plot, path: Path) -> None:
    frames, layout = [], None
    for time in plot.times:
        figure = draw(plot, [time])
        figure.set_dpi(_FRAME_DPI)
        if layout:  # laid out once: faster, and the frames do not jitter
            figure.set_layout_engine("none")
            for axes, box in zip(figure.axes, layout, strict=True):
                axes.set_position(box)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
        layout = layout or [axes.get_position(original=True) for axes in figure.axes]
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))  # type: ignore[no-untyped-call]
    with replacing(path) as draft:
        frames[0].save(
            draft,
            "GIF",
            save_all=True,
            append_images=frames[1:],
            duration=_FRAME_MILLISECONDS,
            loop=0,
            comment=SIGNATURE,
        )
