"""Figures of one or several runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from phenomig_cli.arrays import Floats
from phenomig_cli.errors import InputError
from phenomig_cli.plots import panels
from phenomig_cli.plots.style import (
    COLOURS,
    SIGNATURE,
    axis_label,
    new_figure,
    plain,
    time_label,
    unit,
)
from phenomig_cli.plots.views import Cut, default_cuts, run_labels, substrate_fractions
from phenomig_cli.store.files import replacing
from phenomig_cli.store.reader import Run, time_index

# For each kind: the variables that can show it, its label and its colours.
_KINDS = {
    "density": (("density",), "cell density", "viridis"),
    "section": (("density",), "cell density", "viridis"),
    "phenotype": (("mean_phenotype",), "mean phenotype", "plasma"),
    "drift": (("drift", "mean_velocity"), "drift", "cividis"),
    "velocity": (("mean_velocity",), "mean velocity", "cividis"),
    "tracks": (("track_position",), "phenotype", "plasma"),
    "distribution": (("phenotype_distribution", "phenotype_histogram"), "probability density", ""),
}
_HOW_TO_GET = {
    "drift": "Use a run of `macro`, `reduced` or `meso`.",
    "velocity": "Use a run of `meso`, `fast_turning` or `fast_switching`.",
    "tracks": "Run `micro` with --set micro.tracks=20.",
    "distribution": "Run `micro`, or `meso` with --set output.phenotype_distribution=true.",
}
_MOST_PANELS, _MOST_FRAMES, _MOST_TRACKS = 48, 100, 200


@dataclass
class Plot:
    """One kind of picture of some runs. Every panel, at every time, shares one scale."""

    runs: list[Run]
    kind: str
    times: list[float]
    at: Mapping[int, float]

    def __post_init__(self) -> None:
        options, self.label, self.colours = _KINDS[self.kind]
        self.labels, first = run_labels(self.runs), self.runs[0]
        self.variables = {}
        for run in self.runs:
            if not any(name in run for name in options):
                raise InputError(
                    f"{run.path} holds no {self.kind}. {_HOW_TO_GET.get(self.kind, '')}"
                )
            if (
                run.scenario.axes != first.scenario.axes
                or run.scenario.units.sizes != first.scenario.units.sizes
            ):
                raise InputError(
                    f"{first.path} and {run.path} differ in dimension or units. Plot them apart."
                )
            self.variables[run] = next(name for name in options if name in run)
        free = 1 if self.kind == "section" else 2
        self.cuts = default_cuts(first, time_index(first, self.times[-1]), self.at, free)
        self.is_vector = self.kind in ("drift", "velocity")
        self.is_map = len(first.scenario.axes) - len(self.cuts[0]) == 2
        if self.is_vector:
            self.label += f" ({unit(first.scenario, 1, -1)})"
        self.scale = Normalize(0, 1) if self.colours in ("plasma", "") else self._shared_scale()

    def _values(self, run: Run, time: float) -> Floats:
        return run[self.variables[run], time_index(run, time)]

    def _shared_scale(self) -> Normalize:
        highest = 0.0
        for run, time, at in product(self.runs, self.times, self.cuts):
            values = Cut(run.scenario, at).of(self._values(run, time))
            values = np.linalg.norm(values, axis=-1) if self.is_vector else values
            highest = max(highest, float(np.nan_to_num(values).max()))
        return Normalize(0, highest or 1)

    def figure(self, times: list[float]) -> Figure:
        if self.kind == "distribution":
            return self._distributions(times)
        return self._maps(times) if self.is_map or self.kind == "tracks" else self._lines(times)

    def _maps(self, times: list[float]) -> Figure:
        cells = list(product(range(len(self.runs)), times, self.cuts))
        if len(cells) > _MOST_PANELS:
            raise InputError(
                f"that makes {len(cells)} panels, and the limit is {_MOST_PANELS}. Try a GIF."
            )
        columns = (
            len(self.cuts)
            if len(self.cuts) > 1
            else len(times)
            if len(times) > 1
            else len(self.runs)
        )
        columns = min(columns, 6)
        rows = -(-len(cells) // columns)
        shape = (
            panels.height_to_width(Cut(self.runs[0].scenario, self.cuts[0])) if self.is_map else 0.7
        )
        width = 2.9 / shape**0.5
        figure = new_figure(columns * (width + 0.6) + 0.9, rows * (width * shape + 1.0))
        for number, (which, time, at) in enumerate(cells, 1):
            run, axes = self.runs[which], figure.add_subplot(rows, columns, number)
            cut = Cut(run.scenario, at)
            image = (
                self._tracks(axes, run, cut, time)
                if self.kind == "tracks"
                else self._map(axes, run, cut, time)
            )
            where = "" if self.kind == "tracks" else cut.label
            axes.set_title(
                f"{self.labels[which]}\n"
                + ", ".join(filter(None, (time_label(run.scenario, time), where)))
            )
        figure.colorbar(image, ax=figure.axes, label=self.label, shrink=0.8 / rows**0.5)
        return figure

    def _map(self, axes: Axes, run: Run, cut: Cut, time: float) -> Any:
        values = self._values(run, time)
        size = np.linalg.norm(values, axis=-1) if self.is_vector else values
        image = panels.draw_map(axes, cut, size, self.scale, self.colours)
        if self.is_vector:
            panels.draw_arrows(axes, cut, values)
        panels.outline_substrates(axes, cut, substrate_fractions(run, time_index(run, time)))
        return image

    def _tracks(self, axes: Axes, run: Run, cut: Cut, time: float) -> Any:
        index = time_index(run, time)
        paths = run["track_position"][: index + 1, :_MOST_TRACKS]
        if self.is_map:
            x, y = (paths[..., axis] for axis in cut.free)
            panels.frame(axes, cut)
            panels.outline_substrates(axes, cut, substrate_fractions(run, index), "0.3")
        else:
            x, y = np.broadcast_arrays(run.time[: index + 1, None], paths[..., cut.free[0]])
            axes.set(
                xlabel=f"$t$ ({unit(run.scenario, 0, 1)})",
                ylabel=axis_label(run.scenario, cut.free[0]),
            )
        wraps = ((np.abs(np.diff(paths, axis=0)) > cut.grid.extent / 2) & cut.grid.periodic).any(
            axis=-1
        )
        segments = (
            np.stack([x[:-1], x[1:], np.full(wraps.shape, np.nan)]),
            np.stack([y[:-1], y[1:], y[1:]]),
        )
        axes.plot(*(part[:, ~wraps].T.ravel() for part in segments), color="0.45", linewidth=0.5)
        phenotype = run["track_phenotype", index][:_MOST_TRACKS]
        return axes.scatter(
            x[-1],
            y[-1],
            14,
            phenotype,
            cmap=self.colours,
            norm=self.scale,
            edgecolors="0.2",
            linewidths=0.4,
            zorder=3,
        )

    def _lines(self, times: list[float]) -> Figure:
        figure = new_figure(4.4 * len(self.cuts) + 1.4, 3.3)
        for number, at in enumerate(self.cuts, 1):
            axes = figure.add_subplot(1, len(self.cuts), number)
            for (which, run), (order, time) in product(enumerate(self.runs), enumerate(times, 1)):
                cut, values = Cut(run.scenario, at), self._values(run, time)
                noisy = self.variables[run] == "density" and "density_stderr" in run
                panels.draw_line(
                    axes,
                    cut,
                    values[..., cut.free[0]] if self.is_vector else values,
                    run["density_stderr", time_index(run, time)] if noisy else None,
                    color=COLOURS[which % len(COLOURS)],
                    alpha=0.25 + 0.75 * order / len(times),
                    zorder=2 if noisy else 3,
                    label=f"{self.labels[which]}, {time_label(run.scenario, time)}",
                )
            top = 1.08 * float(self.scale.vmax or 1)
            axes.set(
                ylabel=self.label,
                title=cut.label,
                ylim=(-top if self.is_vector else -0.02 * top, top),
            )
            panels.outline_substrates(
                axes, cut, substrate_fractions(run, time_index(run, times[-1])), "0.5"
            )
        figure.legend(
            *axes.get_legend_handles_labels(),
            loc="outside lower center",
            ncols=min(2, len(self.runs)),
        )
        return figure

    def _distributions(self, times: list[float]) -> Figure:
        figure = new_figure(3.6 * len(times) + 0.4, 2.9 * len(self.runs))
        for number, ((which, run), time) in enumerate(product(enumerate(self.runs), times), 1):
            axes, values = (
                figure.add_subplot(len(self.runs), len(times), number),
                self._values(run, time),
            )
            if run.solver == "micro":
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
            title = f"{self.labels[which]}, {time_label(run.scenario, time)}"
            axes.set(
                xlim=(-0.02, 1.02),
                ylim=(0, None),
                xlabel="phenotype $y$",
                ylabel=self.label,
                title=title,
            )
            axes.legend()
        return figure

    def save_animation(self, path: Path) -> None:
        frames, layout = [], None
        for time in self.times:
            figure = self.figure([time])
            figure.set_dpi(90)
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
                duration=150,
                loop=0,
                comment=SIGNATURE,
            )


def common_times(runs: list[Run]) -> list[float]:
    """At most `_MOST_FRAMES` of the times that every run saved, with the first and the last."""
    times = [
        float(t)
        for t in runs[0].time
        if all(np.isclose(run.time, t, 1e-9, 0).any() for run in runs)
    ]
    return [times[round(i)] for i in np.linspace(0, len(times) - 1, min(len(times), _MOST_FRAMES))]
