"""What a mean hides: differences over time, and between cells. In µm and hours."""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.scenario.base import AXES
from phenomig_cli.tracking.periods import equal_periods, film_starts
from phenomig_cli.tracking.statistics.resampling import (
    FEWEST,
    SIGNED,
    UNKNOWN,
    BootstrapEstimate,
    Resampling,
)
from phenomig_cli.tracking.statistics.shapes import Shapes
from phenomig_cli.tracking.tracks import Tracks

_MOST_PERIODS = 12  # enough to see a field reverse several times
_FEWEST_TRACKS = 10  # in a period that is tested, as fewer understate their own scatter
_LEAST_CHANGE = 0.1  # of the mean step speed: less is not worth a warning
_FEWEST_STEPS = 10  # in a track, so that each half has a mean speed that owes little to the other
_LEAST_SPREAD = 0.15  # of the speeds, over their mean: less adds only 2% to the diffusivity


class Periods(NamedTuple):
    rows: list[dict[str, Any]]  # for each: `start`, `end`, `steps`, `step_speed` and `drift`
    warnings: list[str]


def over_time(tracks: Tracks, shapes: Shapes, resampling: Resampling) -> Periods:
    """Speed and drift in equal periods. Films are laid side by side, from their first frames."""
    if not len(tracks.steps):
        return Periods([], [])
    branch = tracks.branch[tracks.steps]
    period, edges = _periods(tracks)
    counts = resampling.sums_in(branch, period, None)
    velocities = (along / tracks.interval for along in tracks.step_vectors.T)
    sums = [resampling.sums_in(branch, period, each) for each in (shapes.step_speeds, *velocities)]
    speed, *drift = (each / np.where(counts > 0, counts, np.nan) for each in sums)
    rows = [
        {
            "start": float(edges[n]),
            "end": float(edges[n + 1]),
            "steps": int(counts[0, n]),
            "step_speed": resampling.estimate(speed[:, n]),
            "drift": [resampling.estimate(along[:, n], SIGNED) for along in drift],
        }
        for n in np.flatnonzero(counts[0])
    ]
    is_first = (np.diff(branch, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0)
    tested = np.flatnonzero(np.bincount(period[is_first]) >= _FEWEST_TRACKS)
    if len(tested) < 2:
        return Periods(rows, [])
    means = np.stack([speed, *drift], axis=1)[..., tested]  # (row, measure, period)
    total = np.maximum(counts[:, tested].sum(axis=1), 1)[:, None, None]
    overall = np.stack(sums, axis=1)[..., tested].sum(axis=2, keepdims=True) / total
    changes = (means - overall).reshape(len(means), -1)
    sizes = np.abs(changes[0]) * resampling.beyond_chance(changes)
    changed = sizes.reshape(-1, len(tested)).max(axis=1) > _LEAST_CHANGE * overall[0, 0]
    names = ["step speed", *(f"drift along {AXES[axis]}" for axis in tracks.axes)]
    middles = (edges[tested] + edges[tested + 1]) / 2
    words = [_change(names[n], means[0, n], middles) for n in np.flatnonzero(changed)]
    warning = (
        f"the motion changes over time: {'; '.join(words)}. The values shown are means over the "
        "whole time, and --since and --until choose a part."
    )
    return Periods(rows, [warning] if words else [])


def _periods(tracks: Tracks) -> tuple[Array, Floats]:
    """The period of each step, and the times between the periods."""
    starts = film_starts(tracks)
    since = tracks.time[tracks.steps] - starts[tracks.film][tracks.branch[tracks.steps]]
    frame = np.round(since / tracks.interval)
    period, edges = equal_periods(frame, frame.max() + 1, _MOST_PERIODS)
    return period, starts.min() + edges * tracks.interval


def _change(name: str, values: Floats, times: Floats) -> str:
    first, last = sorted([values.argmin(), values.argmax()])
    return (
        f"the {name} is {values[first]:.3g} um/h at {times[first]:.3g} h, and {values[last]:.3g} "
        f"at {times[last]:.3g} h"
    )


def speed_spread(
    tracks: Tracks, shapes: Shapes, resampling: Resampling
) -> tuple[BootstrapEstimate, list[str]]:
    """The standard deviation of the cells' own speeds in a film, over their mean; and a warning.

    Its square is the covariance of the mean step speeds in the two halves of a track. Chance adds
    nothing to that, as it does to the variance of the speeds of whole tracks.
    """
    long = shapes.steps >= _FEWEST_STEPS
    if long.sum() < FEWEST or not shapes.speed_sums[long].any():
        return UNKNOWN, []
    branch = tracks.branch[tracks.steps]
    firsts, in_early = np.cumsum(shapes.steps) - shapes.steps, shapes.steps // 2
    is_early = np.arange(len(branch)) < (firsts + in_early)[branch]
    early_sums = tracks.by_branch(tracks.steps, shapes.step_speeds * is_early)
    early = early_sums / np.maximum(in_early, 1)
    late = (shapes.speed_sums - early_sums) / np.maximum(shapes.steps - in_early, 1)
    # Films with too few tracks for a mean of their own are taken together.
    film = np.where(np.bincount(tracks.film, long)[tracks.film] >= FEWEST, tracks.film + 1, 0)
    count = np.maximum(np.bincount(film, long)[film], 1)
    early_mean, late_mean = (np.bincount(film, half * long)[film] / count for half in (early, late))
    products = (early - early_mean) * (late - late_mean) * count / np.maximum(count - 1, 1)
    counted = long.astype(float)
    mean = resampling.ratio((early + late) / 2 * counted, counted)
    squares = resampling.ratio(products * counted, counted) / np.where(mean > 0, mean, np.nan) ** 2
    spread = resampling.estimate(squares, SIGNED)
    value, lower, upper = (
        end and math.sqrt(max(end, 0)) for end in (spread.value, spread.lower, spread.upper)
    )
    found = BootstrapEstimate(value or 0.0, lower, upper)
    if not (found.value > _LEAST_SPREAD and resampling.beyond_chance(squares[:, None])[0]):
        return found, []
    return found, [
        f"some cells stay faster than others: their speeds spread by {found.value:.0%} of the "
        "mean. On one substrate that takes a trait and a rule on speed. The speed shown is the "
        "root mean square over all cells."
    ]
