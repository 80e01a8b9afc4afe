"""Measured tracks, arranged for simulating their copies and summing their steps."""

from itertools import pairwise

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.data.tracked import Cohort, Summing
from phenomig_cli.fitting.model.paths import Film
from phenomig_cli.scenario.biology import Units
from phenomig_cli.tracking.moments.scores import scores_of
from phenomig_cli.tracking.moments.steps import (
    COURSE,
    STEP_PAIRS,
    Frames,
    Measuring,
    frames_of,
    workspace,
)
from phenomig_cli.tracking.moments.summaries import Groups
from phenomig_cli.tracking.moments.zones import Zones
from phenomig_cli.tracking.periods import equal_periods, film_starts
from phenomig_cli.tracking.quality import lattice_spacings
from phenomig_cli.tracking.tracks import Tracks

_PERIODS_TO_FIT = 8  # which place a sudden change to well within one of them
_PERIODS_TO_JUDGE = 3  # where nothing should change: early, middle and late


def periods_of(tracks: Tracks, are_fitted: bool, units: Units) -> tuple[Array, list[str]]:
    """Each point's period, and their names. Unless `are_fitted`, each film has its own clock."""
    starts = film_starts(tracks)
    since = tracks.time - (starts.min() if are_fitted else starts[tracks.film][tracks.branch])
    frame = np.round(since / tracks.interval)
    most = _PERIODS_TO_FIT if are_fitted else _PERIODS_TO_JUDGE
    period, edges = equal_periods(frame, frame.max(), most)
    times = (starts.min() + edges * tracks.interval) / units.sizes[1]
    names = [f"from {early:.3g} to {late:.3g} {units.time}" for early, late in pairwise(times)]
    return period, names


def cohorts_of(
    tracks: Tracks, points: Floats, inside: Floats, period: Array, lags: Array, units: Units
) -> tuple[list[Cohort], Array]:
    """With the order of the tracks in them. `inside` are the open places nearest to the points."""
    spans = tracks.frame[tracks.starts[1:] - 1]
    lattice = lattice_spacings(tracks)[tracks.film] / units.sizes[0]
    sizes = np.log2(spans.max() / spans).astype(int) // 2  # lengths within a factor of 4
    cohorts = []
    for chosen in (sizes == size for size in np.unique(sizes)):
        own = chosen[tracks.branch]
        frames = frames_of(tracks.branch[own], tracks.frame[own], lags)
        starts = Film(inside[tracks.starts[:-1][chosen]], int(spans[chosen].max()))
        cohorts.append(Cohort(starts, Measuring(frames, period[own], lattice[chosen]), points[own]))
    return cohorts, np.argsort(sizes, kind="stable")


def summing_for(
    cohorts: list[Cohort], zones: Zones, groups: Groups, frames: Frames, points: Floats
) -> Summing:
    """With its scores centred on the measured tracks, whose `frames` and `points` these are."""
    summing = Summing(zones, scores_of(frames, points), groups.size)
    total = sum(summing.sums(c.measuring, workspace(c.points), False)[0] for c in cohorts)
    total, later = np.asarray(total)[groups.first_period :].sum(axis=0), frames.partner[:, 0]
    squares = ((points[later] - points)[later >= 0] ** 2).sum(axis=1)
    scores = summing.scores._replace(
        mean_pace=float(np.mean(squares / (squares + summing.scores.squared_step))),
        mean_course=float(total[COURSE] / max(total[STEP_PAIRS], 1)),
    )
    return summing._replace(scores=scores)
