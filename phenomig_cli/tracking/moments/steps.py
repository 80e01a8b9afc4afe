"""Sums over the steps of tracks, in each group of steps.

Apart from the squares and shifts, all are of smooth and bounded scores. So no single step weighs
much, and their means follow the parameters evenly. For a step Δ over one frame, with a typical
length m, they are made of

    its pace     u = |Δ|² / (|Δ|² + m²), less the mean of that in the measured tracks;
    its heading  h = Δ / √(|Δ|² + (m / 4)²), which fades where a step is too short to have one.
"""

import math
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.jit.compiled import inlined, kernel
from phenomig_cli.tracking.moments.zones import MOST_GUIDES, Zones

MOST_LAGS = 7  # of 1, 2, 4, … frames. Longer ones tell of walls, and no more of turning
MOST_RINGS = 6  # distances at one lag, beyond which displacements are counted
LINES = 3 + MOST_GUIDES  # along which steps are measured: the axes, and then the guides' slopes
_FADING = 1 / 16  # of the squared typical step: a heading has faded by half at this square
_FORGOTTEN = 4  # steps, beyond which earlier ones tell of the cell and no longer of its flight

# The sums at each lag. The first three are of displacements, and the rest of steps so far apart.
PAIRS = 0  # their number
SQUARE = 1  # one for each axis
BEYOND = SQUARE + 3  # one for each ring r: |Δ|⁴ / (|Δ|⁴ + r⁴), a smooth count of those beyond it
STEP_PAIRS = BEYOND + MOST_RINGS  # the number of pairs of steps so far apart
LASTING = STEP_PAIRS + 1  # u u′
COURSE = LASTING + 1  # h·h′
AT_A_LAG = COURSE + 1
# The sums over single steps, which follow those of all the lags.
SHIFT = MOST_LAGS * AT_A_LAG  # Δ along each line
PACED = SHIFT + LINES  # u h along each line
HELD = PACED + LINES  # h + h′ along each line, times the next turn's h·h′ less its mean
SLANT = HELD + LINES  # h₁² − h₂², and then 2 h₁ h₂
SHARP = SLANT + 2  # the next turn's (h·h′)²
COUPLED = SHARP + 1  # its h·h′, less the mean, times the mean u of the two steps
OWN = COUPLED + 1  # u, times the mean u of the cell's earlier steps
OLDER = OWN + 1  # the number of those
SUMS = OLDER + 1

# The rows of the workspace, by point. The first three hold its place.
_PACE, _HEADING = 3, 4
ROWS = _HEADING + 3


class Frames(NamedTuple):
    """When some tracks were seen. Arrays go by point."""

    starts: Array  # each track's first point, and then the number of points
    frame: Array
    partner: Array  # (point, lag): the point so many frames later, or −1


class Scores(NamedTuple):
    """What the scores take from the measured tracks."""

    squared_step: float  # m²
    mean_pace: float
    mean_course: float  # of h·h′ for steps that follow each other
    rings: Floats  # (lag, ring): r⁴, and then 0 for each ring that is not used


class Measuring(NamedTuple):
    """How some tracks were measured."""

    frames: Frames
    period: Array  # by point: the group of its time
    lattice: Floats  # by track: the spacing to which x1 and x2 were rounded, or 0


def frames_of(track: Array, frame: Array, lags: Array) -> Frames:
    """The points are sorted by track and then by frame."""
    keys = track * (frame.max() + lags.max() + 1) + frame
    later = np.searchsorted(keys, keys[:, None] + lags).clip(max=len(keys) - 1)
    starts = np.append(np.flatnonzero(np.diff(track, prepend=-1)), len(track))
    return Frames(starts, frame, np.where(keys[later] == keys[:, None] + lags, later, -1))


@kernel
def measure(
    paths: Floats, first: int, measuring: Measuring, phases: Floats, places: Floats
) -> None:
    """Add to the errors in `places` one copy of each track, and round it as the track was.

    `paths` is (frame, path, axis), with the copies from `first` on. `phases` is (track, 2): where
    each truly was within its square of the lattice.
    """
    frames = measuring.frames
    for track in range(len(frames.starts) - 1):
        spacing = measuring.lattice[track]
        for point in range(frames.starts[track], frames.starts[track + 1]):
            for axis in range(paths.shape[2]):
                x = places[point, axis] + paths[frames.frame[point], first + track, axis]
                if spacing and axis < 2:
                    phase = phases[track, axis]
                    x = (math.floor(x / spacing + phase + 0.5) - phase) * spacing
                places[point, axis] = x


@kernel
def add_steps(
    measuring: Measuring, zones: Zones, scores: Scores, work: Floats, run: Floats, sums: Floats
) -> None:
    """`work` is (point, ROWS), and comes with the places. `run` is SUMS zeros, and stays so.

    `sums` is (track, group, sum), where one track may stand for all. Steps gather in `run` for as
    long as they are in the same groups.
    """
    frames = measuring.frames
    for track in range(len(frames.starts) - 1):
        own, begin, end = (
            sums[min(track, len(sums) - 1)],
            frames.starts[track],
            frames.starts[track + 1],
        )
        for point in range(begin, end):
            _score_step(work, point, frames.partner[point, 0], scores)
        pixel, period, paces, older = _pixel(zones, work, begin), measuring.period[begin], 0.0, 0
        for point in range(begin, end):
            here = _pixel(zones, work, point)
            if zones.kind[here] != zones.kind[pixel] or measuring.period[point] != period:
                _flush(run, zones.groups[zones.kind[pixel]], period, own)
            pixel, period = here, measuring.period[point]
            if point - _FORGOTTEN >= begin and frames.partner[point - _FORGOTTEN, 0] >= 0:
                paces, older = paces + work[point - _FORGOTTEN, _PACE], older + 1
            _add_lags(frames, zones, scores, work, point, run)
            if frames.partner[point, 0] >= 0 and _is_within(zones.boxes[0], work, point):
                _add_step(frames, zones, scores, work, point, pixel, run)
                if older >= _FORGOTTEN:
                    run[OWN] += work[point, _PACE] * paces / older
                    run[OLDER] += 1
        _flush(run, zones.groups[zones.kind[pixel]], period, own)


@inlined
def _flush(run: Floats, groups: Array, period: int, sums: Floats) -> None:
    for n in range(len(groups) + 1):
        group = sums[groups[n] if n < len(groups) else period]
        for column in range(SUMS):
            group[column] += run[column]
    for column in range(SUMS):
        run[column] = 0


@inlined
def _pixel(zones: Zones, places: Floats, point: int) -> int:
    pixel = 0
    for axis in range(len(zones.shape)):
        index = math.floor((places[point, axis] - zones.lower[axis]) / zones.spacing[axis])
        count = zones.shape[axis]
        if index < 0 or index >= count:
            index = index % count if zones.periodic[axis] else min(max(index, 0), count - 1)
        pixel = pixel * count + index
    return pixel


@inlined
def _is_within(box: Floats, places: Floats, point: int) -> bool:
    within = True
    for axis in range(len(box)):
        within &= box[axis, 0] < places[point, axis] < box[axis, 1]
    return within


@inlined
def _score_step(work: Floats, point: int, later: int, scores: Scores) -> None:
    if later < 0:
        return
    square = 0.0
    for axis in range(3):
        square += (work[later, axis] - work[point, axis]) ** 2
    work[point, _PACE] = square / (square + scores.squared_step) - scores.mean_pace
    scale = 1 / math.sqrt(square + _FADING * scores.squared_step)
    for axis in range(3):
        work[point, _HEADING + axis] = scale * (work[later, axis] - work[point, axis])


@inlined
def _course(work: Floats, point: int, later: int) -> float:
    course = 0.0
    for axis in range(3):
        course += work[point, _HEADING + axis] * work[later, _HEADING + axis]
    return course


@inlined
def _add_lags(
    frames: Frames, zones: Zones, scores: Scores, work: Floats, point: int, run: Floats
) -> None:
    for lag in range(frames.partner.shape[1]):
        later, at, square = frames.partner[point, lag], lag * AT_A_LAG, 0.0
        if later < 0 or (zones.is_cropped and not _is_within(zones.boxes[lag], work, point)):
            continue
        run[at + PAIRS] += 1
        for axis in range(3):
            along = (work[later, axis] - work[point, axis]) ** 2
            run[at + SQUARE + axis] += along
            square += along
        for ring in range(MOST_RINGS):
            if not scores.rings[lag, ring]:
                break
            run[at + BEYOND + ring] += square * square / (square * square + scores.rings[lag, ring])
        if frames.partner[point, 0] >= 0 and frames.partner[later, 0] >= 0:
            run[at + STEP_PAIRS] += 1
            run[at + LASTING] += work[point, _PACE] * work[later, _PACE]
            run[at + COURSE] += _course(work, point, later)


@inlined
def _add_step(
    frames: Frames, zones: Zones, scores: Scores, work: Floats, point: int, pixel: int, run: Floats
) -> None:
    later, pace, held = frames.partner[point, 0], work[point, _PACE], 0.0
    if frames.partner[later, 0] >= 0:
        course = _course(work, point, later)
        held = course - scores.mean_course
        run[SHARP] += course * course
        run[COUPLED] += held * (pace + work[later, _PACE]) / 2
    for axis in range(len(zones.shape)):
        shift, heading = work[later, axis] - work[point, axis], work[point, _HEADING + axis]
        both = held * (heading + work[later, _HEADING + axis])
        _add_along(run, axis, shift, pace * heading, both)
        for guide in range(zones.slopes.shape[1]):
            slope = zones.slopes[pixel, guide, axis]
            _add_along(run, 3 + guide, slope * shift, slope * pace * heading, slope * both)
    run[SLANT] += work[point, _HEADING] ** 2 - work[point, _HEADING + 1] ** 2
    run[SLANT + 1] += 2 * work[point, _HEADING] * work[point, _HEADING + 1]


@inlined
def _add_along(run: Floats, line: int, shift: float, paced: float, held: float) -> None:
    run[SHIFT + line] += shift
    run[PACED + line] += paced
    run[HELD + line] += held


def workspace(places: Floats) -> Floats:
    work = np.zeros((len(places), ROWS))
    work[:, : places.shape[1]] = places
    return work
