"""Everything that `phenomig tracks` reports about one set of tracks."""

import json
import math
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.biology import Units
from phenomig_cli.tracking.quality import jump_warnings
from phenomig_cli.tracking.statistics import furth, places
from phenomig_cli.tracking.statistics.differences import over_time, speed_spread
from phenomig_cli.tracking.statistics.directions import (
    alignment_of,
    alignment_warnings,
    direction_test,
)
from phenomig_cli.tracking.statistics.distributions import compare_displacements
from phenomig_cli.tracking.statistics.films import by_film, notes_on_films
from phenomig_cli.tracking.statistics.lags import squared_displacements, step_products
from phenomig_cli.tracking.statistics.resampling import (
    FEWEST,
    SHARE,
    SIGNED,
    BootstrapEstimate,
    Resampling,
    ratio_of,
)
from phenomig_cli.tracking.statistics.shapes import Shapes, shapes_of
from phenomig_cli.tracking.statistics.walk import PersistentWalk, fit_walk
from phenomig_cli.tracking.tracks import TrackSet

_MOST_BAND_LAGS = 300  # at which the MSD is resampled, to bound memory; the band is interpolated
_SPEED_BINS = 20  # of a histogram, from 0 to the fastest step
_ANGLE_BINS = 18  # of 10° each
COMPARED = (
    "speed",
    "persistence_time",
    "diffusivity",
    "step_speed",
    "turning_angle",
    "straightness",
)
# The powers of length and of time in the measures that are given by place, period or film.
_DIMENSIONS = {
    "speed": (1, -1),
    "step_speed": (1, -1),
    "drift": (1, -1),
    "diffusivity": (2, -1),
    "persistence_time": (0, 1),
    "start": (0, 1),
    "end": (0, 1),
}


@dataclass(frozen=True, eq=False)
class Basis:
    """What the figures rest on, in µm and hours, for pictures and tables."""

    source: TrackSet
    shapes: Shapes
    msd_by_branch: Floats  # (branch, n), at a lag of 2ⁿ frames
    environment: Environment | None
    units: Units


@dataclass(frozen=True, eq=False)
class TrackStatistics:
    """The statistics of one set of tracks, read by attribute or by key.

    Lengths are in `length_unit` and times in `time_unit`. Each estimate has a `value`, and a 95%
    interval from `lower` to `upper`.

    Attributes:
        name: of the set, from its first file.
        files: those that were pooled in it.
        length_unit, time_unit: as they were asked for.
        axes: those along which cells move. Vectors have an entry for each, and x2 runs up.
        tracks, points: their numbers. Each part between two divisions counts as a track.
        frame_time: the time between frames.
        lag: the times over which the next five are taken.
        msd: the mean squared displacement.
        msd_lower, msd_upper: its 95% band.
        msd_fit: the model's curve for it.
        pairs: the number of pairs of points in it.
        longest_lag_fitted: how far the model was fitted, or NaN if it was not.
        velocity_lag, velocity_autocorrelation: the mean product of two steps' velocities, by lag.
        speed, persistence_time, diffusivity, position_error: estimates of the model's values. The
            speed is a root mean square, and the persistence time is a scenario's `epsilon`.
        separable: whether the frames are close enough to tell speed from persistence.
        model_describes: whether the MSD and the distribution of displacements follow the model;
            None with too few tracks.
        gap: the largest difference between its share of displacements beyond a distance and
            the measured one, over 1, 4 or 12 frames.
        step_speed, turning_angle: means over steps of one frame. Angles are in degrees.
        step_speed_histogram, turning_angle_histogram: their `edges` and `counts`.
        straightness: a track's displacement over the length of its path, as a mean over tracks.
        drift: the mean velocity.
        forward_migration_index: the straightness along each axis.
        direction_p_value: for Hotelling's test that whole tracks have no mean displacement.
        alignment_p_value: for the test that, apart from any drift, cells spread equally all ways.
        alignment_ratio, alignment_axis: the largest spread along any line over the smallest, and
            the direction of the largest.
        speed_spread: the standard deviation of the cells' own speeds, over their mean.
        steady: whether the step speed and the drift stay the same over time, as far as is seen.
        over_time: for each period, its `start`, `end`, `steps`, `step_speed` and `drift`.
        films: for each, its `name`, `tracks`, `speed`, `persistence_time`, `diffusivity`,
            `step_speed` and `drift`. All other intervals include the scatter between films.
        substrates, regions: by name, the `steps` and `tracks` there, with their `share`,
            `step_speed`, `speed` and `drift`. They are empty without a scenario.
        scenario_lines: the YAML that these values imply.
        notes: what was left out.
        warnings: reasons to doubt the result.
        basis: internal.
        others: the statistics of any further sets.
        ratios: in each of the `others`, its speed and other means over those of the first set.
    """

    name: str
    files: list[str]
    length_unit: str
    time_unit: str
    axes: list[str]
    tracks: int
    points: int
    frame_time: float
    lag: Floats
    msd: Floats
    msd_lower: Floats
    msd_upper: Floats
    msd_fit: Floats
    pairs: Floats
    longest_lag_fitted: float
    velocity_lag: Floats
    velocity_autocorrelation: Floats
    speed: BootstrapEstimate
    persistence_time: BootstrapEstimate
    diffusivity: BootstrapEstimate
    position_error: BootstrapEstimate
    separable: bool
    model_describes: bool | None
    gap: float
    step_speed: BootstrapEstimate
    step_speed_histogram: dict[str, Floats]
    turning_angle: BootstrapEstimate
    turning_angle_histogram: dict[str, Floats]
    straightness: BootstrapEstimate
    drift: list[BootstrapEstimate]
    forward_migration_index: list[BootstrapEstimate]
    direction_p_value: float
    alignment_p_value: float
    alignment_ratio: float
    alignment_axis: Floats
    speed_spread: BootstrapEstimate
    steady: bool
    over_time: list[dict[str, Any]]
    films: list[dict[str, Any]]
    substrates: dict[str, dict[str, Any]]
    regions: dict[str, dict[str, Any]]
    scenario_lines: str
    notes: list[str]
    warnings: list[str]
    basis: Basis
    others: tuple["TrackStatistics", ...] = ()
    ratios: dict[str, BootstrapEstimate] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def as_dict(self) -> dict[str, Any]:
        """All but `basis`, as plain lists and numbers."""

        def plain(value: Any) -> Any:
            if isinstance(value, TrackStatistics):
                return value.as_dict()
            if is_dataclass(value) and not isinstance(value, type):
                return asdict(value)
            if isinstance(value, dict):
                return {key: plain(item) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return list(map(plain, value))
            return value.tolist() if isinstance(value, np.ndarray) else value

        return {f.name: plain(self[f.name]) for f in fields(self) if f.name != "basis"}


def statistics(
    source: TrackSet, units: Units, environment: Environment | None, position_error: float | None
) -> TrackStatistics:
    tracks, (length, time) = source.tracks, units.sizes
    resampling = Resampling(tracks)
    shapes, pace = shapes_of(tracks), time / length
    sums = squared_displacements(tracks, tracks.moving, resampling.groups)
    drift, p_value = resampling.ratio(tracks.net, tracks.durations), direction_test(tracks)
    periods, alignment = over_time(tracks, shapes, resampling), alignment_of(tracks, drift[0])
    spread, on_spread = speed_spread(tracks, shapes, resampling)
    walk = fit_walk(tracks, sums, resampling, drift, p_value, position_error, not periods.warnings)
    comparison = compare_displacements(tracks, resampling, walk)
    causes = periods.warnings + alignment_warnings(alignment, tracks.axes)
    if comparison.warning:  # which would only guess at a cause that is known
        own = () if causes else (comparison.warning,)
        walk = replace(walk, describes=False, warnings=walk.warnings + own)
    pairs = sums.pairs.sum(axis=0)
    lags = 1 + np.flatnonzero(pairs[1:])
    shown = lags[np.unique(np.geomspace(1, len(lags), _MOST_BAND_LAGS).round().astype(int)) - 1]
    shown = lags if len(lags) <= _MOST_BAND_LAGS else shown
    msd, means = sums.mean()[lags], furth.drawn_means(sums, shown, resampling)
    lower, upper = (
        msd * np.interp(lags, shown, end / (means[0] + 1e-300)) for end in resampling.band(means)
    )
    curve = np.full(len(lags), np.nan)
    if fit := walk.fit:
        curve = fit.curve(lags) + walk.drift_squared * (lags * tracks.interval) ** 2
    products = step_products(tracks, resampling.groups).mean()
    moved = np.isfinite(shapes.straightness)
    indices = resampling.ratio(np.nan_to_num(shapes.forward_index), 1.0 * moved)
    located = {"substrates": dict[str, Any](), "regions": dict[str, Any]()}
    warnings = [each.text() for each in tracks.warnings]
    warnings += [*_doubts(source, resampling), *walk.warnings, *on_spread, *causes]
    if environment:
        warnings = places.stray_warnings(tracks, environment) + warnings
        located = places.by_place(tracks, environment, resampling, walk)
    lines = _scenario_lines(walk, located["substrates"])
    films = by_film(tracks, shapes, resampling, walk, position_error)
    return TrackStatistics(
        name=source.name,
        files=source.files,
        length_unit=units.length,
        time_unit=units.time,
        axes=[AXES[axis] for axis in tracks.axes],
        tracks=len(tracks.branches),
        points=len(tracks.frame),
        frame_time=tracks.interval / time,
        lag=lags * tracks.interval / time,
        msd=msd / length**2,
        msd_lower=lower / length**2,
        msd_upper=upper / length**2,
        msd_fit=curve / length**2,
        pairs=pairs[lags].astype(np.int64),
        longest_lag_fitted=float(fit.lags[-1] * tracks.interval / time) if fit else math.nan,
        velocity_lag=np.flatnonzero(np.isfinite(products)) * tracks.interval / time,
        velocity_autocorrelation=products[np.isfinite(products)] * (pace / tracks.interval) ** 2,
        speed=walk.speed.scaled(pace),
        persistence_time=walk.persistence_time.scaled(1 / time),
        diffusivity=walk.diffusivity.scaled(pace / length),
        position_error=walk.position_error.scaled(1 / length),
        separable=walk.separable,
        model_describes=walk.describes,
        gap=comparison.gap,
        step_speed=resampling.estimate(resampling.ratio(shapes.speed_sums, shapes.steps) * pace),
        step_speed_histogram=_histogram(
            shapes.step_speeds * pace, _SPEED_BINS, shapes.step_speeds.max(initial=0) * pace
        ),
        turning_angle=resampling.estimate(
            resampling.ratio(shapes.angle_sums, shapes.turns), (0, 180)
        ),
        turning_angle_histogram=_histogram(shapes.angles, _ANGLE_BINS, 180),
        straightness=resampling.estimate(
            resampling.ratio(np.nan_to_num(shapes.straightness), 1.0 * moved), SHARE
        ),
        drift=[resampling.estimate(column * pace, SIGNED) for column in drift.T],
        forward_migration_index=[resampling.estimate(along, (-1, 1)) for along in indices.T],
        direction_p_value=p_value,
        alignment_p_value=alignment.p_value,
        alignment_ratio=alignment.ratio,
        alignment_axis=alignment.longest,
        speed_spread=spread,
        steady=not periods.warnings,
        over_time=[_in_units(each, units) for each in periods.rows],
        films=[_in_units(each, units) for each in films],
        substrates={name: _in_units(own, units) for name, own in located["substrates"].items()},
        regions={name: _in_units(own, units) for name, own in located["regions"].items()},
        scenario_lines=lines,
        notes=[note.text() for note in tracks.notes] + notes_on_films(tracks, shapes, resampling),
        warnings=warnings,
        basis=Basis(source, shapes, sums.by_branch, environment, units),
    )


def _histogram(values: Floats, bins: int, top: float) -> dict[str, Any]:
    counts, edges = np.histogram(values, bins, (0, top or 1))
    return {"edges": edges, "counts": counts}


def _doubts(source: TrackSet, resampling: Resampling) -> list[str]:
    jumps = [] if source.scenario else jump_warnings(source.tracks, source.tracks.moving)
    few = f"intervals take {FEWEST} unrelated tracks, and there are {resampling.count}."
    return [each.text() for each in jumps] + [few] * (not resampling.enough)


def _in_units(measures: dict[str, Any], units: Units) -> dict[str, Any]:
    """From µm and hours."""

    def scaled(value: Any, factor: float) -> Any:
        if isinstance(value, list):
            return [each.scaled(factor) for each in value]
        return value.scaled(factor) if isinstance(value, BootstrapEstimate) else value * factor

    length, time = units.sizes
    return measures | {
        key: scaled(measures[key], length ** -powers[0] * time ** -powers[1])
        for key, powers in _DIMENSIONS.items()
        if key in measures
    }


def beside(first: TrackStatistics, others: list[TrackStatistics]) -> TrackStatistics:
    """The first set with the others, each of which gains its ratios to the first."""
    compared = (
        replace(other, ratios={key: ratio_of(other[key], first[key]) for key in COMPARED})
        for other in others
    )
    return replace(first, others=tuple(compared))


def _scenario_lines(walk: PersistentWalk, substrates: dict[str, dict[str, Any]]) -> str:
    """YAML for a scenario with these values. Each has its unit, so that it suits any scenario."""
    if walk.fit is None:
        return ""
    speeds = {name: found["speed"].value for name, found in substrates.items() if found["steps"]}
    speeds = (
        speeds if len(substrates) > 1 else {next(iter(substrates), "substrate"): walk.speed.value}
    )
    lines = [] if walk.separable else ["# Only speed² × epsilon is known: these are one such pair."]
    lines += ["# The model of free cells does not describe the tracks."] * (walk.describes is False)
    lines += ["substrates:"]
    for name, speed in speeds.items():
        key = (
            name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)
        )
        lines.append(f"  {key}: {{speed: {speed:.3g} um/h}}")
    return "\n".join([*lines, f"epsilon: {walk.persistence_time.value:.3g} h"])
