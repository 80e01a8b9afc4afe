"""A tracker's files, laid over a scenario and checked against it."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.fitting.data.base import SCALE_ADVICE, STRAYS, Entry
from phenomig_cli.fitting.data.track_assumptions import (
    filmed_condition,
    sampling_doubts,
    steps_follow_the_layout,
    why_only_from_the_start,
)
from phenomig_cli.fitting.data.track_cohorts import cohorts_of, periods_of, summing_for
from phenomig_cli.fitting.data.tracked import LinearPositionError, PositionError, TrackedSet
from phenomig_cli.fitting.memory import require_memory_to_read
from phenomig_cli.fitting.model.condition import Condition, for_times
from phenomig_cli.fitting.model.paths import PathSimulation
from phenomig_cli.model.environment import Environment
from phenomig_cli.readers.trackers.remarks import Setting, TrackError, spelled
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.fit import TrackData
from phenomig_cli.scenario.numerics import Time
from phenomig_cli.scenario.paths import on_disk
from phenomig_cli.tracking.moments.field_of_view import counted_within, leaky_axes
from phenomig_cli.tracking.moments.mirrored import better_mirrored
from phenomig_cli.tracking.moments.steps import MOST_LAGS, frames_of, workspace
from phenomig_cli.tracking.moments.summaries import Groups, Wanted, summaries_for
from phenomig_cli.tracking.moments.zones import zones_of
from phenomig_cli.tracking.quality import jump_warnings
from phenomig_cli.tracking.reading.calibration import Scales
from phenomig_cli.tracking.reading.selection import Selection
from phenomig_cli.tracking.reading.sources import track_sets
from phenomig_cli.tracking.statistics.places import placed
from phenomig_cli.tracking.tracks import Tracks

_FEWEST_TRACKS = 3  # whose scatter can be told
_MOST_DRAWN = 20_000  # points, beyond which the figure is black
_FEWEST_CLEAR = 200  # steps far from the edges, which give a mean square to about 10%
_OFTEN_IN_WALLS = 0.3  # of the points: more than jitter explains, however shallow
_ROUND_THE_AXIS = 0.7  # of a periodic axis: a longer step is a short one across its seam
# How far a point may lie beyond the open domain, and still be put on its edge.
_JITTER_IN_ERRORS = 3  # if the position error is given
_JITTER_IN_STEPS = 0.7  # or else: the largest error that the steps would allow
_DOMAIN_SLACK = 0.002  # of the domain: a pixel or two in its size
_WALL_SLACK = 0.6  # of a grid square, within which an outline is drawn
_FIRST_ERROR = 0.2  # of the largest position error: the first guess
_ONE_FRAME = 1.01  # intervals, with a margin for rounding
# Sections whose numbers can shape the distributions of steps and turns.
_SHAPING = ("speed_distribution", "traits", "cell_types", "parameters")
_KEYS = {each: f"`{each.name.lower()}`" for each in Setting} | {
    Setting.KEEP_APART: "Give each its own entry"
}


def read_tracked(spec: TrackData, entry: Entry) -> TrackedSet:
    condition, warnings = entry.experiment, entry.warnings
    require_memory_to_read(condition.environment)
    environment, hour = condition.environment, condition.scenario.units.sizes[1]
    tracks, points = _laid_over(spec, entry)
    step = float(np.sqrt(np.mean((points[tracks.steps + 1] - points[tracks.steps]) ** 2)))
    if not step:
        raise ValueError("no cell in it moves.")
    error = spec.position_error
    jitter = _JITTER_IN_STEPS * step if error is None else _JITTER_IN_ERRORS * error
    inside, kept = _in_the_open(points, jitter, entry)
    filmed, rivals = filmed_condition(condition), list(map(filmed_condition, entry.rivals))
    start = max(condition.scenario.time.start, entry.times[0], *filter(None, [spec.since]))
    if start > condition.scenario.time.start:
        _check_late_start(rivals, start, warnings)
    if reason := next(filter(None, (why_only_from_the_start(r.environment) for r in rivals)), ""):
        kept &= _from_the_start(tracks, kept, start, hour, reason, warnings)
    kept &= np.bincount(tracks.branch, kept)[tracks.branch] > 1
    chosen = tracks.keeping(kept)
    if (count := len(chosen.branches)) < _FEWEST_TRACKS:
        raise ValueError(f"it has {count} usable tracks, and a fit needs {_FEWEST_TRACKS}.")
    spans = chosen.frame[chosen.starts[1:] - 1]
    lags = 2 ** np.arange(MOST_LAGS)
    lags = lags[lags <= max(np.median(spans[chosen.branch]) / 2, min(spans.max(), 2))]
    boxes = _counted_within(tracks, points, lags, entry)
    models = sorted((each.environment for each in entry.rivals), key=lambda m: -len(m.present))
    zones, guides = zones_of(models, inside[kept], boxes)
    warnings += sampling_doubts(environment, zones.is_cropped)
    is_plain = steps_follow_the_layout(environment)
    if is_plain and (turn := better_mirrored(tracks, points, zones, environment.grid)):
        warnings.append(
            f"its steps suit the layout clearly better {turn}, so the values by substrate are "
            "likely to be wrong. Check `orientation` and `columns`, and that the layout is the "
            "right way round."
        )
    changes = any(each.environment.changes for each in rivals)
    period, periods = periods_of(chosen, changes, condition.scenario.units)
    groups = Groups(list(models[0].scenario.substrates), guides, periods)
    cohorts, order = cohorts_of(
        chosen,
        points[kept],
        inside[kept],
        groups.first_period + period,
        lags,
        condition.scenario.units,
    )
    summing = summing_for(
        cohorts, zones, groups, frames_of(chosen.branch, chosen.frame, lags), points[kept]
    )
    measured = np.concatenate([summing.sums(c.measuring, workspace(c.points)) for c in cohorts])
    shapes = any(own[0][0] in _SHAPING for each in rivals for own in each.paths.values())
    wanted = Wanted(shapes or len(rivals) > 1, changes, shares=not zones.is_cropped)
    summaries = summaries_for(measured, groups, tracks.axes, summing.scores.rings, wanted)
    most = step / np.sqrt(2)  # if the steps were nothing but the errors at their two ends
    key, interval = f"fit.data.{entry.number}.position_error", tracks.interval / hour
    # Rounded steps of no length become rarer in proportion to the error, and not to its square.
    is_linear = wanted.shapes and any(c.measuring.lattice.any() for c in cohorts)
    kind = LinearPositionError if is_linear else PositionError
    estimated = kind(key, (), _FIRST_ERROR * most, 0, most, 1, 0, (True, True))
    clock = Time(start=start, end=start + interval * spans.max())
    scenario = for_times(filmed.scenario.model_copy(update={"time": clock}), [clock.end])
    filmed = Condition(scenario, filmed.paths, filmed)
    return TrackedSet(
        entry=entry,
        condition=filmed,
        simulation=PathSimulation(filmed, [c.film for c in cohorts], interval, len(chosen.frame)),
        own_parameters=[estimated] if error is None else [],
        observed=summaries.of(measured.sum(axis=0)),
        cohorts=cohorts,
        summing=summing,
        summaries=summaries,
        measured=measured,
        family=chosen.family[order],
        film=chosen.film[order],
        drawn=np.insert(inside[kept], chosen.starts[:-1], np.nan, axis=0)[:_MOST_DRAWN],
        substrate_names=groups.substrates,
        position_error=estimated if error is None else error,
    )


def _laid_over(spec: TrackData, entry: Entry) -> tuple[Tracks, Floats]:
    """The tracks, and their points in the scenario's coordinates."""
    environment, (length, time) = (
        entry.experiment.environment,
        entry.experiment.scenario.units.sizes,
    )
    try:
        tracks = _read(spec, length, time, entry.times)
        points = _unwrapped(placed(tracks, environment), tracks.branch, environment)
    except TrackError as refusal:
        raise ValueError(refusal.text(_KEYS)) from None
    except InputError as refusal:
        raise ValueError(str(refusal)) from None
    doubts = (*tracks.warnings, *jump_warnings(tracks, points * length))
    entry.warnings.extend(spelled(doubt.words, _KEYS) for doubt in doubts)
    entry.notes.extend(spelled(note.words, _KEYS) for note in tracks.notes)
    if not len(tracks.steps):
        raise ValueError("no track in it is seen in two frames that follow each other.")
    return tracks, points


def _counted_within(tracks: Tracks, points: Floats, lags: Array, entry: Entry) -> Floats:
    leaky = leaky_axes(tracks, points, entry.experiment.environment.grid.periodic)
    boxes, starts = counted_within(tracks, points, lags, leaky), points[tracks.steps]
    clear = ((boxes[0, :, 0] < starts) & (starts < boxes[0, :, 1])).all(axis=1)
    leaving = f"cells leave the field of view along {' and '.join(AXES[axis] for axis in leaky)}"
    if leaky and clear.sum() < _FEWEST_CLEAR:
        entry.warnings.append(
            f"{leaving}, and too few steps lie far from its edges. So all are used, and epsilon "
            "may be off by a half. Film a larger field."
        )
        return counted_within(tracks, points, lags, [])
    if leaky:
        entry.notes.append(f"{leaving}, so only the steps far from its edges are used.")
    return boxes


def _read(spec: TrackData, length: float, time: float, window: tuple[float, float]) -> Tracks:
    since = max(window[0], -np.inf if spec.since is None else spec.since)
    until = min(window[1], np.inf if spec.until is None else spec.until)
    scales = Scales(
        length=spec.length_scale and spec.length_scale * length,
        time=spec.time_scale and spec.time_scale * time,
        depth=spec.z_scale and spec.z_scale * length,
        orientation=spec.orientation,
        columns=spec.columns.model_dump(exclude_none=True),
        sheets=spec.sheet or (),
        bare=(length, time),
    )
    selection = Selection(
        since=since * time if np.isfinite(since) else None,
        until=until * time if np.isfinite(until) else None,
        max_step=spec.max_step and spec.max_step * length,
        remove_drift=spec.remove_drift,
        min_duration=spec.min_duration and spec.min_duration * time,
        min_displacement=spec.min_displacement and spec.min_displacement * length,
    )
    sets = track_sets(list(map(on_disk, spec.path)), [scales] * len(spec.path), selection)
    if len(sets) > 1:
        raise ValueError("a run file cannot be pooled. Give it an entry of its own in `data`.")
    return sets[0].tracks


def _unwrapped(points: Floats, branch: Array, environment: Environment) -> Floats:
    """A step over most of a periodic axis went round it."""
    grid = environment.grid
    steps = np.diff(points, axis=0, prepend=points[:1]) / grid.extent
    is_step = (np.diff(branch, prepend=-1) == 0)[:, None]
    jumps = steps.round() * (np.abs(steps) > _ROUND_THE_AXIS) * grid.periodic * is_step
    return np.asarray(points - np.cumsum(jumps, axis=0) * grid.extent)


def _in_the_open(points: Floats, jitter: float, entry: Entry) -> tuple[Floats, Array]:
    """The nearest open places, and which points are close enough to theirs."""
    grid, walls = entry.experiment.environment.grid, entry.experiment.environment.walls
    inside = np.stack([grid.confined(axis, x) for axis, x in enumerate(points.T)], axis=1)
    is_far = np.abs(points - inside) > max(jitter, _DOMAIN_SLACK * grid.extent.max())
    outside = (is_far & ~np.array(grid.periodic)).any(axis=1)
    nearest = walls.nearest_open(inside) if walls else inside
    depth = np.linalg.norm(nearest - inside, axis=1) * ~outside
    walled = depth > np.hypot(jitter, _WALL_SLACK * grid.spacing.max())
    entry.report_strays(outside.mean(), "of its points lie outside the domain")
    entry.report_strays(walled.mean(), "of its points lie inside walls")
    if (share := np.mean(depth > 0)) > _OFTEN_IN_WALLS and walled.mean() <= STRAYS:
        entry.warnings.append(f"{share:.0%} of its points lie just inside walls. {SCALE_ADVICE}")
    return nearest, ~(outside | walled)


def _check_late_start(filmed: list[Condition], start: float, warnings: list[str]) -> None:
    """The copies start then, in a dish that is still as it was at `time.start`."""
    if any(each.environment.types_start_apart for each in filmed):
        raise ValueError(
            f"it does not say which type its cells are at t = {start:g}, and some `cell_types` "
            "have an `initial` of their own. Use the tracks from `time.start` on, with neither "
            "`since` nor `hold_out.after`."
        )
    if any(each.scenario.evolving_cues for each in filmed):
        warnings.append(
            f"the evolving cues start from their `initial` at t = {start:g}, and lose what "
            f"happened since t = {filmed[0].scenario.time.start:g}. Use the tracks from then on, "
            "with neither `since` nor `hold_out.after`."
        )


def _from_the_start(
    tracks: Tracks, kept: Array, start: float, hour: float, reason: str, warnings: list[str]
) -> Array:
    """The points from the start on, of the tracks that were seen within a frame of it."""
    since_start = tracks.time - start * hour
    kept = kept & (since_start > -tracks.interval / 2)
    on_time = np.zeros(len(tracks.branches), bool)
    on_time[tracks.branch[kept & (since_start < tracks.interval * _ONE_FRAME)]] = True
    if not on_time.all():
        warnings.append(
            f"{reason}, so the {np.sum(~on_time)} tracks that were not seen at "
            f"its start, t = {start:g}, are left out. `time.start` sets that time, or a later "
            "`since` or `hold_out.after`."
        )
    return np.asarray(kept & on_time[tracks.branch])
