"""The picture of a fit: data against it, residuals, and profiles."""

import io
import math
import re
import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator

from phenomig_cli.analysis.fit_panels import (
    BAND,
    DataRow,
    FitView,
    Overlay,
    Panel,
    ProfileView,
    Residuals,
)
from phenomig_cli.common.wording import printable
from phenomig_cli.plots import style

_COLUMNS = 4  # of panels
_MISFIT = "firebrick"
_TITLE_WIDTH = 165  # characters
_LEVEL_TICKS = 28  # characters that fit side by side under a panel
_DECADES_WITH_STEPS = 2.3  # over more, only the powers of ten have room for a label
_WIDE_RANGE = 5  # a profile over a larger factor gets a logarithmic axis
_ABOVE = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 2,
    "columnspacing": 0.5,
    "handletextpad": 0.2,
}


def fit_picture(view: FitView) -> bytes:
    """A PNG."""
    with style.house_style():
        fit_figure(view).savefig(
            png := io.BytesIO(), format="png", dpi=130, metadata={"Software": style.SIGNATURE}
        )
    return png.getvalue()


def fit_figure(view: FitView) -> Figure:
    counts = [len(data.panels) + 1 + (data.overlay is not None) for data in view.data]
    titles = [_title(data, view.model) for data in view.data]
    heights = [
        3.0 * math.ceil(count / _COLUMNS) + 0.2 * len(title.splitlines())
        for count, title in zip(counts, titles, strict=True)
    ]
    lines = math.ceil(len(view.profiles) / _COLUMNS)
    heights.append(2.1 * lines + 0.3)
    figure = style.new_figure(12.5, sum(heights))
    *rows, last = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for row, data, count, title in zip(rows, view.data, counts, titles, strict=True):
        row.suptitle(title, color=_MISFIT if data.verdict.startswith("NOT") else None, fontsize=10)
        _draw_data(row, data, count)
    title = "Profiles: the interval is where the curve lies under the dashed line"
    title += ". The model does not describe the data, so these values are rough" * (
        not view.describes
    )
    last.suptitle(title, color=None if view.describes else _MISFIT, fontsize=10)
    for number, profile in enumerate(view.profiles, 1):
        axes = last.add_subplot(lines, max(3, min(len(view.profiles), _COLUMNS)), number)
        _draw_profile(axes, profile, view.limit)
    return figure


def _title(data: DataRow, model: str) -> str:
    fit = f"the model {style.plain(model)}" if model else "the fit"
    title = f"{style.plain(data.name)}: data (dots) and {fit} (lines), with a band for 95% of data"
    verdict = textwrap.wrap(f"They are {printable(data.verdict)}.", _TITLE_WIDTH)
    return "\n".join([title, *(line.replace("$", r"\$") for line in verdict)])


def _draw_data(row: Any, data: DataRow, count: int) -> None:
    """The residuals come last, and take the rest of their line."""
    columns = min(count, _COLUMNS)
    grid = row.add_gridspec(math.ceil(count / columns), columns)
    axes = [row.add_subplot(grid[divmod(n, columns)]) for n in range(count - 1)]
    if data.overlay:
        _draw_overlay(axes.pop(0), data.overlay)
    for each, panel in zip(axes, data.panels, strict=True):
        _draw_panel(each, panel)
    _draw_residuals(row.add_subplot(grid[-1, (count - 1) % columns :]), data.residuals)


def _label(text: str) -> str:
    return re.sub(r"\bum\b", "µm", style.plain(text)).replace("^2", "²").replace("^3", "³")


def _draw_overlay(axes: Any, overlay: Overlay) -> None:
    colours = np.resize([to_rgb(each) for each in style.COLOURS], (len(overlay.names), 3))
    colours = np.vstack([1 - 0.35 * (1 - colours), [0.6] * 3])  # pale, and grey for the walls
    axes.imshow(colours[overlay.substrates.T], extent=overlay.extent, origin="lower")
    axes.plot(*overlay.points.T, color="0.1", linewidth=0.4)
    axes.set(xlabel=_label(f"x1 ({overlay.unit})"), ylabel=_label(f"x2 ({overlay.unit})"))
    axes.legend(
        [Patch(color=tuple(each)) for each in colours[:-1]], map(_label, overlay.names), **_ABOVE
    )


def _draw_panel(axes: Any, panel: Panel) -> None:
    for number, curve in enumerate(panel.curves):
        colour = style.COLOURS[number % len(style.COLOURS)]
        axes.plot(
            curve.x, curve.measured, "o", color=colour, markersize=3, label=_label(curve.label)
        )
        if panel.ticks or len(curve.x) == 1:
            axes.vlines(curve.x, curve.lower, curve.upper, colour, linewidth=10, alpha=0.2)
            axes.plot(curve.x, curve.fitted, "_", color=colour, markersize=10)
        else:
            axes.fill_between(
                curve.x, curve.lower, curve.upper, color=colour, alpha=0.2, linewidth=0
            )
            axes.plot(curve.x, curve.fitted, color=colour, linewidth=1)
    axes.set(xlabel=_label(panel.x_label), ylabel=_label(panel.y_label))
    if "y" in panel.logarithmic:
        axes.set_yscale("log")
    if "x" in panel.logarithmic:
        axes.set_xscale("log")
        is_wide = np.ptp(np.log10(axes.get_xlim())) > _DECADES_WITH_STEPS
        locator = LogLocator(subs=(1,) if is_wide else (1, 2, 5))
        axes.xaxis.set(major_locator=locator, major_formatter="{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    _name_ticks(axes, panel.ticks)
    if any(curve.label for curve in panel.curves):
        axes.legend(**_ABOVE)


def _name_ticks(axes: Any, ticks: tuple[str, ...]) -> None:
    if ticks:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        is_long = sum(map(len, ticks)) > _LEVEL_TICKS
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
        axes.set_xticks(range(len(ticks)), list(map(_label, ticks)), **slant)


def _draw_residuals(axes: Any, residuals: Residuals) -> None:
    axes.axhspan(-BAND, BAND, color="0.92")
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(residuals.x, residuals.values, "o", color="0.2", markersize=2)
    axes.set(xlabel=_label(residuals.x_label), ylabel="data − fit (standard deviations)")
    _name_ticks(axes, residuals.ticks)


def _draw_profile(axes: Any, profile: ProfileView, limit: float) -> None:
    values, roots = (
        profile.values,
        np.sign(profile.values - profile.best) * np.sqrt(profile.misfits.clip(0)),
    )
    between = np.union1d(np.linspace(values[0], values[-1], 100), values)
    low, high = (
        edge if end is None else end
        for end, edge in zip(profile.interval, values[[0, -1]], strict=True)
    )
    axes.axvspan(low, high, color=style.COLOURS[0], alpha=0.12, linewidth=0)
    axes.plot(between, np.interp(between, values, roots) ** 2, color=style.COLOURS[0])
    axes.plot(values, roots**2, "o", color=style.COLOURS[0], markersize=3)
    axes.axhline(limit, color="0.4", linestyle="--", linewidth=0.8)
    axes.axvline(profile.best, color="0.2", linewidth=0.8)
    axes.set(xlabel=_label(profile.label), ylabel="rise in misfit", ylim=(-0.2, 2 * limit))
    axes.locator_params("x", nbins=5)
    if 0 < _WIDE_RANGE * values.min() < values.max():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
