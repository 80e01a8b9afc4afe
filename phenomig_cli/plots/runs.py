"""What a picture of some runs shows: its variables, cuts and scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.model.environment import Environment
from phenomig_cli.plots import densities
from phenomig_cli.plots.style import density_label, plain, type_colours, unit
from phenomig_cli.plots.views import Cut, default_cuts, run_labels
from phenomig_cli.plots.walls import WallPainter
from phenomig_cli.readers.text import shown
from phenomig_cli.scenario.expression import as_read
from phenomig_cli.store.cell_types import OneType, type_names
from phenomig_cli.store.cues import cue_names, open_cues
from phenomig_cli.store.result import Result, time_index

# For each kind: the variables that can show it, its label and its colours.
_KINDS = {
    "density": (("density",), "cell density", "viridis"),
    "section": (("density",), "cell density", "viridis"),
    "profile": (("density",), "cell density", "viridis"),
    "front": (("density",), "cell density", "viridis"),
    "regions": (("region_mass",), "cells", ""),
    "shares": (("type_share",), "share of all cells", ""),
    "cue": (("cue",), "", "magma"),
    "phenotype": (("mean_phenotype",), "mean phenotype", "plasma"),
    "drift": (("drift", "mean_velocity"), "drift", "cividis"),
    "velocity": (("mean_velocity",), "mean velocity", "cividis"),
    "tracks": (("track_position",), "phenotype", "plasma"),
    "distribution": (("phenotype_distribution", "phenotype_histogram"), "probability density", ""),
}
_HOW_TO_GET = {
    "regions": "Add `regions` to its scenario.",
    "shares": "Add `cell_types` to its scenario.",
    "cue": "Only cues with `type: evolving` are saved. `phenomig check --plot` draws the others.",
    "drift": "Use a run of `meso`. `macro` has one unless its cells' motion follows their density "
    "or an evolving cue.",
    "velocity": "Use a run of `meso`, `fast_turning` or `fast_switching`.",
    "tracks": "Run `micro` with --set micro.tracks=20.",
    "distribution": "Run `micro`, or `meso` with --set output.phenotype_distribution=true.",
}
_BY_TYPE = ("density", "section", "profile")  # the kinds that show each cell type apart
_MOST_FRAMES = 100  # of an animation, all of which are held in memory
_MOST_CUES = 8  # in one picture, where each takes rows of its own
_SAME_TIME = 1e-9  # relative: two runs may have rounded one saved time differently


@dataclass
class Plot:
    """One kind of picture of some runs. Every panel, at every time, shares one scale.

    Cues have no common unit, so a picture of several is made of `parts`, with one cue in each.
    """

    runs: list[Result]
    kind: str
    times: list[float]
    at: Mapping[int, float]
    along: str | None = None  # the axis of a profile
    colour_by: str | None = None  # for tracks
    together: bool = False  # whether cell types are summed
    cues: Sequence[str] = ()  # by default, all that the runs share

    def __post_init__(self) -> None:
        self.colours: str | Colormap
        options, self.label, self.colours = _KINDS[self.kind]
        self.labels, first = run_labels(self.runs), self.runs[0]
        if self.kind in _BY_TYPE and not self.together:
            self._part_by_type()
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
        self._choose_cues()
        free = 1 if self.kind == "section" else 2
        self.cuts = default_cuts(first, time_index(first, self.times[-1]), self.at, free)
        self.is_vector = self.kind in ("drift", "velocity")
        self.is_map = len(first.scenario.axes) - len(self.cuts[0]) == 2
        if self.is_vector:
            self.label += f" ({unit(first.scenario, 1, -1)})"
        elif options == ("density",):
            self.label = density_label(first.scenario)
        self.is_density_map = self.kind == "density" and self.is_map
        self.factors = {
            run: densities.bin_factor(run, time_index(run, self.times[-1]))
            if self.is_density_map
            else 1
            for run in self.runs
        }
        # The types of one run share its path, and its walls.
        walled = {run.path: run.scenario for run in self.runs if run.scenario.walls is not None}
        self.walls = {
            path: WallPainter(w)
            for path, each in walled.items()
            if (w := Environment.of(each).walls)
        }
        self.scale = Normalize(0, 1) if self.colours in ("plasma", "") else self._shared_scale()
        self.coloured_types: list[str] = []
        if self.kind == "tracks":
            self._colour_tracks()
        if self.cues and (self.scale.vmin or 0) < 0:
            reach = max(-(self.scale.vmin or 0), self.scale.vmax or 0)
            self.colours, self.scale = "coolwarm", Normalize(-reach, reach)
        self.parts = [replace(self, cues=[name]) for name in self.cues if len(self.cues) > 1]

    def _choose_cues(self) -> None:
        if self.kind != "cue":
            if self.cues:
                raise InputError("--cue goes with --kind cue.")
            return
        held = [{as_read(name): name for name in cue_names(run)} for run in self.runs]
        shared = {key: name for key, name in held[0].items() if all(key in each for each in held)}
        if not shared:
            raise InputError("these runs have no evolving cue in common. Plot them apart.")
        for name in self.cues:
            if as_read(name) not in shared:
                raise InputError(f"--cue {shown(name)}: it takes {', '.join(shared.values())}.")
        self.cues = [shared[key] for key in dict.fromkeys(map(as_read, self.cues or shared))]
        if len(self.cues) > _MOST_CUES:
            raise InputError(f"one picture holds {_MOST_CUES} cues at most. Pick some with --cue.")
        self.label = f"cue {plain(self.cues[0])}"

    def _part_by_type(self) -> None:
        """Each cell type is drawn as if it were a run of its own."""
        parts: dict[Result, str] = {}
        for run, label in zip(self.runs, self.labels, strict=True):
            names = enumerate(type_names(run))
            own: dict[Result, str] = {OneType(run, n): f"{label}: {plain(x)}" for n, x in names}
            parts |= own or {run: label}
        if any(isinstance(part, OneType) for part in parts):
            self.runs, self.labels = list(parts), list(parts.values())

    def _colour_tracks(self) -> None:
        untyped = [run for run in self.runs if not type_names(run)]
        self.colour_by = self.colour_by or ("time" if untyped else "type")
        if self.colour_by == "type":
            if untyped:
                raise InputError(f"{untyped[0].path} holds no cell types. Use --colour time.")
            self.coloured_types = list(dict.fromkeys(n for r in self.runs for n in type_names(r)))
            self.label, (self.colours, self.scale) = "", type_colours(self.coloured_types)
        elif self.colour_by == "time":
            self.label, self.colours = f"$t$ ({unit(self.runs[0].scenario, 0, 1)})", "viridis"
            start = min(run.time[0] for run in self.runs)
            self.scale = Normalize(start, max(self.times) if max(self.times) > start else start + 1)

    def values(self, run: Result, time: float) -> Floats:
        if self.cues:
            cues = open_cues(run, time_index(run, time)).items()
            return next(values for name, values in cues if as_read(name) == as_read(self.cues[0]))
        if self.variables[run] == "density":
            return densities.shown_density(run, time_index(run, time), self.factors[run])
        return run[self.variables[run], time_index(run, time)]

    def has_dots(self, run: Result) -> bool:
        return self.is_density_map and densities.as_dots(run)

    def paint_walls(self, axes: Axes, run: Result, cut: Cut, upright: bool = False) -> None:
        if run.path in self.walls:
            self.walls[run.path].paint(axes, cut, upright)

    def _shared_scale(self) -> Normalize:
        lowest = highest = 0.0
        for run, time, at in product(self.runs, self.times, self.cuts):
            if self.has_dots(run):
                continue
            values = Cut(run.scenario, at).of(self.values(run, time))
            values = np.linalg.norm(values, axis=-1) if self.is_vector else values
            highest = max(highest, float(np.nan_to_num(values).max()))
            if self.cues:  # nothing else can be negative, but for rounding
                lowest = min(lowest, float(np.nan_to_num(values).min()))
        return Normalize(lowest, highest if highest > lowest else 1)


def common_times(runs: Sequence[Result]) -> list[float]:
    """At most `_MOST_FRAMES` of the times that every run saved, with the first and the last."""
    times = [
        float(t)
        for t in runs[0].time
        if all(np.isclose(run.time, t, _SAME_TIME, 0).any() for run in runs)
    ]
    if not times:
        raise InputError("these runs have no saved time in common. Plot them apart.")
    return [times[round(i)] for i in np.linspace(0, len(times) - 1, min(len(times), _MOST_FRAMES))]
