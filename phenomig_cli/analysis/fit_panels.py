"""The panels that show each kind of data against its fit."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from phenomig_cli.analysis.fit_views import BinsView, Feature, Meaning, TracksView
from phenomig_cli.common.arrays import Array, Floats, by_group, grouped

BAND = 1.96  # standard deviations on each side, which hold 95%
_MOST_CURVES = 6  # in a panel, each with a colour of its own
_MOST_POINTS = 60  # on a curve, so that they do not touch
_LARGEST_LOG = 300  # of a mean square that is drawn: the band of a hopeless fit would overflow
_MOST_DOTS = 5000  # of residuals, beyond which they merge
_DISTANCES = 16  # on a curve of the distribution of displacements
_DRAWN_SHARES = (0.02, 0.995)  # of the displacements, between which it is drawn
_MARGIN = 1.3  # the factor by which it reaches beyond those
_ANGLE_BINS = 9  # of 20° each
_SIDE_BY_SIDE = 0.4  # of the way between two ticks: the width over which substrates are spread


class Curve(NamedTuple):
    label: str
    x: Floats
    measured: Floats
    fitted: Floats
    lower: Floats  # 95% of measurements should lie in this band
    upper: Floats


class Panel(NamedTuple):
    x_label: str
    y_label: str
    curves: list[Curve]
    logarithmic: str = ""  # the axes that are
    ticks: tuple[str, ...] = ()  # names for x = 0, 1, …


class Overlay(NamedTuple):
    """Tracks on the layout of a flat domain."""

    substrates: Array  # (x1, x2): the number of each pixel's, or −1 in a wall
    names: list[str]
    extent: tuple[float, float, float, float]
    unit: str
    points: Floats  # (point, axis), with NaN between tracks


class Residuals(NamedTuple):
    x_label: str
    x: Floats
    values: Floats  # in standard deviations
    ticks: tuple[str, ...] = ()  # as in a panel


class DataRow(NamedTuple):
    name: str
    verdict: str
    panels: list[Panel]
    residuals: Residuals
    overlay: Overlay | None = None


class ProfileView(NamedTuple):
    label: str
    values: Floats
    misfits: Floats  # the rise in χ², with the other parameters fitted again
    best: float
    interval: tuple[float | None, float | None]


class FitView(NamedTuple):
    """All that the picture of a fit shows."""

    data: list[DataRow]
    profiles: list[ProfileView]
    limit: float  # of a 95% interval
    model: str  # its name, if it has rivals
    describes: bool


def row_of(view: BinsView | TracksView, verdict: str) -> DataRow:
    return _bins_row(view, verdict) if isinstance(view, BinsView) else _tracks_row(view, verdict)


def _bins_row(view: BinsView, verdict: str) -> DataRow:
    units, what, times = view.units, "cells" if view.counts else "density", np.unique(view.time)
    shown = times[np.unique(np.linspace(0, len(times) - 1, _MOST_CURVES).round()).astype(int)]
    panels = [
        Panel(
            f"x{axis + 1} ({units.length})",
            what,
            [_curve(view, f"t = {t:g} {units.time}", x, view.time == t) for t in shown],
        )
        for axis, x in view.centres.items()
    ]
    if not panels:
        curve = _curve(view, "", view.time, np.ones(len(view.time), bool))
        panels.append(Panel(f"time ({units.time})", what, [curve]))
    every = -(-len(view.residuals) // _MOST_DOTS)
    residuals = Residuals(f"fitted {what}", view.expected[::every], view.residuals[::every])
    return DataRow(view.name, verdict, panels, residuals)


def _curve(view: BinsView, label: str, x: Floats, chosen: Array) -> Curve:
    """Counts are added across the other axes, and densities averaged; so are replicates."""
    groups = grouped(x, _MOST_POINTS)
    members = by_group(1.0 * chosen, groups)[:, np.unique(groups[chosen])]
    means = (members / members.sum(axis=0)).tocsc()
    weights = members / len(np.unique(view.replicate[chosen])) if view.counts else means
    fitted, reach = (
        view.expected @ weights,
        BAND * np.sqrt(np.diag(view.covariance(weights)).clip(0)),
    )
    return Curve(
        label, x @ means, view.observed @ weights, fitted, (fitted - reach).clip(0), fitted + reach
    )


def _tracks_row(view: TracksView, verdict: str) -> DataRow:
    panels = [_spreads(view), _distances(view), _angles(view), _drifts(view), _periods(view)]
    features = list(dict.fromkeys(meaning.feature for meaning in view.meanings))
    column = np.array([features.index(meaning.feature) for meaning in view.meanings])
    rank = np.array([np.sum(column[:n] == own) for n, own in enumerate(column)])
    within = (rank + 0.5) / np.bincount(column)[column]
    residuals = Residuals(
        "", column + _SIDE_BY_SIDE * (within - 0.5), view.residuals, tuple(map(str, features))
    )
    return DataRow(view.name, verdict, [p for p in panels if p.curves], residuals, _overlay(view))


def _banded(view: TracksView, feature: Feature, frames: int = 0) -> list[tuple[Meaning, Floats]]:
    """Each summary of a feature: as measured, as fitted, and the ends of its band."""
    rows = np.array([view.observed, *(view.expected + z * view.sd for z in (0, -BAND, BAND))])
    pairs = zip(view.meanings, rows.T, strict=True)
    return [(m, row) for m, row in pairs if m.feature is feature and frames in (0, m.frames)]


def _where(meaning: Meaning, view: TracksView) -> str:
    return "" if len(view.names) == 1 and meaning.where.startswith("on ") else meaning.where


def _spreads(view: TracksView) -> Panel:
    units, by_label = view.environment.scenario.units, defaultdict(list)
    for meaning, row in _banded(view, Feature.SPREAD):
        label = f"{meaning.line} {_where(meaning, view)}".strip()
        by_label[label].append(
            [meaning.frames * view.interval, *np.exp(row.clip(max=_LARGEST_LOG))]
        )
    curves = [Curve(label, *np.transpose(rows)) for label, rows in by_label.items()]
    return Panel(
        f"lag ({units.time})", f"mean squared displacement ({units.label(2)})", curves, "xy"
    )


def _distances(view: TracksView) -> Panel:
    (measured, modelled), units, curves = view.lengths, view.environment.scenario.units, []
    for frames, lengths in measured.items():
        if frames in modelled and lengths[-1] > 0:
            moved = lengths[lengths > 0]
            low, high = np.quantile(moved, _DRAWN_SHARES)
            x = np.geomspace(low / _MARGIN, high * _MARGIN, _DISTANCES)
            own, other = (
                1 - np.searchsorted(each, x) / len(each) for each in (lengths, modelled[frames])
            )
            label = f"in {frames * view.interval:.3g} {units.time}"
            curves.append(Curve(label, x, own, other, *np.full((2, len(x)), np.nan)))
    return Panel(f"distance ({units.length})", "share of the cells that go further", curves, "x")


def _angles(view: TracksView) -> Panel:
    edges, curves = np.linspace(0, 180, _ANGLE_BINS + 1), []
    if all(map(len, view.angles)):
        own, other = (np.histogram(each, edges)[0] / len(each) for each in view.angles)
        middles = (edges[1:] + edges[:-1]) / 2
        curves.append(Curve("", middles, own, other, *np.full((2, len(own)), np.nan)))
    return Panel("turn between two steps (degrees)", "share of the turns", curves)


def _drifts(view: TracksView) -> Panel:
    found = [each for each in _banded(view, Feature.DRIFT) if each[0].where.startswith("on ")]
    lines, places = (
        list(dict.fromkeys(m.line for m, _ in found)),
        list(dict.fromkeys(m.where for m, _ in found)),
    )
    curves = []
    for number, place in enumerate(places):
        own = [(meaning, row) for meaning, row in found if meaning.where == place]
        x = np.array([lines.index(meaning.line) for meaning, _ in own])
        x = x + _SIDE_BY_SIDE * ((number + 0.5) / len(places) - 0.5)
        rows = np.transpose([row for _, row in own]) / view.interval
        curves.append(Curve(_where(own[0][0], view), x, *rows))
    unit = view.environment.scenario.units.label(1, -1)
    return Panel("", f"drift ({unit})", curves, ticks=tuple(lines))


def _periods(view: TracksView) -> Panel:
    found, units = _banded(view, Feature.PERIOD_SPREAD, frames=1), view.environment.scenario.units
    rows = np.exp(np.transpose([row for _, row in found]).clip(max=_LARGEST_LOG) / 2)
    ticks = tuple(meaning.where.removeprefix("from ").rpartition(" ")[0] for meaning, _ in found)
    curves = [Curve("", np.arange(len(found), dtype=float), *rows)] if found else []
    return Panel(
        f"time ({units.time})", f"root mean square step ({units.length})", curves, ticks=ticks
    )


def _overlay(view: TracksView) -> Overlay | None:
    environment, substrates, points = view.environment, view.substrates, view.points.copy()
    if environment.grid.ndim != 2:
        return None
    grid, scenario = environment.grid.with_shape(substrates.shape), environment.scenario
    if environment.walls:
        closed = environment.walls.closed(grid.points()).reshape(grid.shape)
        substrates = np.where(closed, -1, substrates)
    crosses_seam = (np.abs(np.diff(points, axis=0)) > grid.extent / 2).any(axis=1)
    points[1:][crosses_seam] = np.nan
    extent = grid.lower[0], grid.upper[0], grid.lower[1], grid.upper[1]
    return Overlay(substrates, list(view.names), extent, scenario.units.length, points)
