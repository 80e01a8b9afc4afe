"""Whether the displacements are distributed as those of the fitted walk. In µm and hours."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.tracking.displacements import GAP_LAGS, largest_gap
from phenomig_cli.tracking.quality import lattice_spacing
from phenomig_cli.tracking.statistics.resampling import Resampling
from phenomig_cli.tracking.statistics.walk import PersistentWalk
from phenomig_cli.tracking.tracks import Tracks

_WALKERS = 4000  # which give a share to under 1%
_SAMPLE = 50_000  # measured displacements at a lag, at most
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of those, at which smooth shares are compared
_NOTABLE = 0.06  # in such a share. A smaller one may come from the error of the fitted values
_STRONGEST_BIAS = 50.0  # of headings towards a drift, at which they all follow it


class Comparison(NamedTuple):
    gap: float = math.nan
    warning: str = ""  # if it is beyond chance, and large


def compare_displacements(
    tracks: Tracks, resampling: Resampling, walk: PersistentWalk
) -> Comparison:
    """The gap itself is sharp where steps are all alike, so the test is on smooth shares."""
    if walk.fit is None or not resampling.enough:
        return Comparison()
    paths, measured, modelled, misses = _walkers(tracks, walk), {}, {}, []
    for frames in GAP_LAGS:
        branch, lengths = _displacements(tracks, frames)
        if lengths.any():
            measured[frames] = np.sort(lengths)
            modelled[frames] = np.sort(np.linalg.norm(paths[frames] - paths[0], axis=1))
            counts = np.bincount(branch, minlength=len(tracks.branches)).astype(float)
            for distance in np.quantile(lengths[lengths > 0], _QUANTILES):
                own = np.bincount(branch, _beyond(lengths, distance), len(counts)).astype(float)
                misses.append(
                    resampling.ratio(own, counts) - _beyond(modelled[frames], distance).mean()
                )
    if not misses:
        return Comparison()
    gap, found = largest_gap(measured, modelled), np.transpose(misses)
    if not (resampling.beyond_chance(found) & (np.abs(found[0]) > _NOTABLE)).any():
        return Comparison(gap.size)
    return Comparison(
        gap.size,
        "the model of like cells at one speed does not describe these tracks: "
        f"{gap.words('um', f'{gap.frames * tracks.interval:.3g} h')}. The gap is {gap.size:.2g}. "
        "Cells may differ from each other, or their speed from flight to flight. --draft writes a "
        "fit that tries both.",
    )


def _beyond(lengths: Floats, distance: float) -> Floats:
    return 1 - 1 / (1 + (lengths / distance) ** 4)


def _displacements(tracks: Tracks, frames: int) -> tuple[Array, Floats]:
    """The branch and the length of an even sample of them."""
    keys = tracks.branch * (tracks.frame.max() + frames + 1) + tracks.frame
    every = (len(keys) // _SAMPLE) | 1  # odd, so as not to fall in step with even lengths of track
    starts = np.arange(0, len(keys), every)
    later = np.searchsorted(keys, keys[starts] + frames).clip(max=len(keys) - 1)
    starts, later = (each[keys[later] == keys[starts] + frames] for each in (starts, later))
    return tracks.branch[starts], np.linalg.norm(
        tracks.moving[later] - tracks.moving[starts], axis=1
    )


def _walkers(tracks: Tracks, walk: PersistentWalk) -> Floats:
    """(frame, walker, axis): cells with the fitted values, measured as the tracks were."""
    rng, axes, speed = np.random.default_rng(0), len(tracks.axes), walk.speed.value
    headings = rng.normal(size=(_WALKERS // 2, axes))
    headings = (
        np.vstack([headings, -headings]) / np.tile(np.linalg.norm(headings, axis=1), 2)[:, None]
    )
    chances = _towards_the_drift(headings[:, 0], math.sqrt(walk.drift_squared) / (speed or 1))
    times = tracks.interval * np.arange(max(GAP_LAGS) + 1)[:, None]
    paths, now = np.zeros((len(times), _WALKERS, axes)), np.zeros(_WALKERS)
    while (now < times[-1]).any():
        flight = rng.exponential(walk.persistence_time.value, _WALKERS)
        velocity = speed * rng.choice(headings, _WALKERS, p=chances)
        paths += np.clip(times - now, 0, flight)[..., None] * velocity
        now += flight
    spacing = lattice_spacing(tracks.step_vectors[:_SAMPLE])
    # Rounding to a lattice is a part of the fitted error, with a variance of spacing² / 12.
    error = math.sqrt(max(walk.position_error.value**2 - spacing**2 / 12, 0))
    paths += rng.normal(0, error, paths.shape)
    if spacing:
        paths[..., :2] = spacing * np.round(paths / spacing + rng.random((_WALKERS, axes)))[..., :2]
    return paths


def _towards_the_drift(cosines: Floats, mean: float) -> Floats:
    """Chances in proportion to exp(k × cosine), with this mean cosine."""

    def chances(bias: float) -> Floats:
        weights = np.exp(bias * cosines)
        return np.asarray(weights / weights.sum())

    if not 0 < mean < chances(_STRONGEST_BIAS) @ cosines:
        return chances(_STRONGEST_BIAS if mean else 0)
    return chances(brentq(lambda bias: chances(bias) @ cosines - mean, -1, _STRONGEST_BIAS))
