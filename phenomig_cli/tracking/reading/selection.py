"""Leaves out what the user asks to, counts it, and takes out the stage's drift."""

from dataclasses import dataclass, replace

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.readers.trackers.remarks import Remark, Setting, TrackError
from phenomig_cli.tracking.quality import reaches, step_lengths
from phenomig_cli.tracking.reading.calibration import JITTER
from phenomig_cli.tracking.tracks import Tracks

_ROUNDING = 1e-3  # frames: a time so near a limit is taken to be at it


@dataclass(frozen=True)
class Selection:
    """In µm and hours. They are applied in this order."""

    since: float | None = None
    until: float | None = None
    max_step: float | None = None  # for each frame that a step spans
    remove_drift: bool = False
    min_duration: float | None = None
    min_displacement: float | None = None  # the furthest that a track gets from its start


EVERYTHING = Selection()


def selected(tracks: Tracks, selection: Selection) -> Tracks:
    """Raises TrackError if nothing is left."""
    slack = _ROUNDING * tracks.interval
    if selection.since is not None or selection.until is not None:
        since = -np.inf if selection.since is None else selection.since
        until = np.inf if selection.until is None else selection.until
        within = (tracks.time > since - slack) & (tracks.time < until + slack)
        span = f"Their times run from {tracks.time.min():.4g} to {tracks.time.max():.4g} h."
        tracks = _keeping(tracks, within, None, "outside the window of time", span)
    if selection.max_step is not None:
        tracks = _cut_at_jumps(tracks, selection.max_step)
    if selection.remove_drift:
        tracks = _without_drift(tracks)
    if (least := selection.min_duration) is not None:
        long = tracks.durations > least - slack
        tracks = _keeping(tracks, long[tracks.branch], None, f"that last under {least:.4g} h")
    if (least := selection.min_displacement) is not None:
        moving = reaches(tracks) >= least
        tracks = _keeping(tracks, moving[tracks.branch], None, f"that stay within {least:.4g} um")
    return tracks


def _keeping(tracks: Tracks, points: Array, cuts: Array | None, why: str, hint: str = "") -> Tracks:
    kept = tracks.keeping(points, cuts)
    lost = len(tracks.branches) - len(kept.branches)
    counts = f"{len(tracks.time) - len(kept.time)} of {len(tracks.time)} points"
    if cuts is None:
        counts = f"{lost} of {len(tracks.branches)} tracks, and {counts} in all,"
    if not kept.branches:
        cause = f"no track is left: the options leave out {counts} {why}."
        raise TrackError(Remark((f"{cause} {hint}".strip(),)))
    return _noting(kept, f"left out {counts} {why}.")


def _noting(tracks: Tracks, *words: str | Setting) -> Tracks:
    return replace(tracks, notes=[*tracks.notes, Remark(words)])


def _long_arrivals(tracks: Tracks, longest: float) -> Array:
    """By point: whether the step to it is longer."""
    found = np.zeros(len(tracks.time), bool)
    found[tracks.links + 1] = step_lengths(tracks, tracks.moving) > longest
    return found


def _cut_at_jumps(tracks: Tracks, longest: float) -> Tracks:
    """A single point that a track jumps to and from becomes a gap. At other jumps it is cut."""
    arrivals = _long_arrivals(tracks, longest)
    strays = np.flatnonzero(arrivals[:-1] & arrivals[1:])
    apart = np.linalg.norm(tracks.moving[strays + 1] - tracks.moving[strays - 1], axis=1)
    strays = strays[apart <= longest * (tracks.frame[strays + 1] - tracks.frame[strays - 1])]
    strays = strays[np.diff(strays, prepend=-2) > 1]
    points = np.ones(len(arrivals), bool)
    points[strays] = arrivals[strays] = arrivals[strays + 1] = False
    why = (
        f"beside steps of over {longest:.4g} um, and cut the tracks at {arrivals.sum()} such steps"
    )
    return _keeping(tracks, points, arrivals, why)


def _without_drift(tracks: Tracks) -> Tracks:
    """Subtract from each step the mean step of all the cells of its film, in that frame.

    The mean of n cells holds 1/n of each one's own motion, so what is left is enlarged to make up
    for that. A step that no other cell shares cannot be told from the drift, and is cut out.
    """
    frames = _frames_through_films(tracks)
    counts = np.bincount(frames[tracks.steps], minlength=frames.max() + 1)
    steps = np.diff(tracks.position, axis=0)[tracks.steps]
    sums = [np.bincount(frames[tracks.steps], along, len(counts)) for along in steps.T]
    means = np.stack(sums, axis=1) / np.maximum(counts, 1)[:, None]
    drift = (np.cumsum(means, axis=0) - means)[frames]
    unknown: Array = (np.cumsum(counts < 2) - (counts < 2))[frames]
    shared = np.maximum(counts[frames[:-1]], 2)[:, None]
    own_steps = np.diff(tracks.position - drift, axis=0) * np.sqrt(shared / (shared - 1))
    walked = np.vstack([np.zeros(drift.shape[1]), np.cumsum(own_steps, axis=0)])
    film = tracks.film[tracks.branch]
    at_film_start = np.zeros((len(tracks.films), drift.shape[1]))
    latest_first = np.argsort(-frames)
    at_film_start[film[latest_first]] = drift[latest_first]
    drift -= at_film_start[film]
    firsts = tracks.starts[tracks.branch]
    steady = replace(tracks, position=(tracks.position - drift - walked)[firsts] + walked)
    cuts: Array = np.diff(unknown, prepend=0) != 0
    if cuts[tracks.links + 1].any():
        why = f"where no other cell shows the drift, and cut {cuts[tracks.links + 1].sum()} steps"
        steady = _keeping(steady, np.ones(len(cuts), bool), cuts, why)
    return _noting(
        steady,
        f"took out the motion that the cells of a film share, up to "
        f"{np.linalg.norm(drift, axis=1).max():.3g} um. With it goes any true drift of theirs.",
    )


def _frames_through_films(tracks: Tracks) -> Array:
    """By point: the rank of its frame, counted through one film after another."""
    film = tracks.film[tracks.branch]
    order = np.lexsort((tracks.time, film))
    is_new = (np.diff(film[order]) != 0) | (np.diff(tracks.time[order]) > JITTER * tracks.interval)
    frames = np.zeros(len(order), np.int64)
    frames[order[1:]] = np.cumsum(is_new)
    return frames
