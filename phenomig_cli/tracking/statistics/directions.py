"""Whether cells prefer a direction, or an axis along which they go both ways."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.wording import rounded
from phenomig_cli.scenario.base import AXES
from phenomig_cli.tracking.tracks import Tracks

_SPAN = 4  # frames over which alignment is measured, so that errors of position count for little
# A p-value and a ratio of spreads that are worth a warning: slight but sure, or gross, which few
# tracks can never show surely.
_WORTH_A_WARNING = ((1e-3, 1.5), (0.1, 20))
_NEAR_AN_AXIS = 0.96  # the cosine of 15°


class Alignment(NamedTuple):
    p_value: float
    ratio: float  # of the largest mean squared displacement along any line to the smallest
    longest: Floats  # the unit vector of the largest, on the tracks' axes
    shortest: Floats


def _hotelling(samples: Floats) -> float:
    """The p-value of the test that the rows have no mean, or NaN if they are too few."""
    count, size = samples.shape
    if count <= size + 1 or not size:
        return math.nan
    mean, rounding = samples.mean(axis=0), 1e-12 * (samples**2).mean() + 1e-300
    covariance = np.atleast_2d(np.cov(samples.T)) + rounding * np.eye(size)
    score = count * mean @ np.linalg.pinv(covariance) @ mean
    return float(fdtrc(size, count - size, score * (count - size) / size / (count - 1)))


def direction_test(tracks: Tracks) -> float:
    """The p-value of Hotelling's test that whole tracks have no mean displacement.

    Unlike Rayleigh's test of their angles, it also holds on lanes.
    """
    net = np.stack([np.bincount(tracks.family, column) for column in tracks.net.T], axis=1)
    return _hotelling(net / np.sqrt(np.bincount(tracks.family, tracks.durations))[:, None])


def alignment_of(tracks: Tracks, drift: Floats) -> Alignment:
    """With Hotelling's test that a family's displacements, less the drift, are alike all ways."""
    axes, span = len(tracks.axes), int(np.clip(np.median(np.diff(tracks.starts)) // 2, 1, _SPAN))
    within = tracks.branch[span:] == tracks.branch[:-span]
    hours = tracks.interval * (tracks.frame[span:] - tracks.frame[:-span])
    moves = [
        (x[span:] - x[:-span] - speed * hours) * within
        for x, speed in zip(tracks.moving.T, drift, strict=True)
    ]
    family, spreads = (
        tracks.family[tracks.branch[span:]],
        np.zeros((tracks.family.max() + 1, axes, axes)),
    )
    for a, b in combinations_with_replacement(range(axes), 2):
        spreads[:, a, b] = spreads[:, b, a] = np.bincount(family, moves[a] * moves[b], len(spreads))
    totals = np.trace(spreads, axis1=1, axis2=2)
    if axes == 1 or not totals.any():
        return Alignment(math.nan, math.nan, *np.full((2, axes), np.nan))
    # No family may outweigh the rest, however fast it is.
    spreads = (spreads / (totals + np.median(totals[totals > 0]))[:, None, None])[totals > 0]
    sizes, lines = np.linalg.eigh(spreads.mean(axis=0))
    unequal = spreads - np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.eye(axes) / axes
    rows, columns = np.triu_indices(axes)
    lines *= np.sign(lines[np.abs(lines).argmax(axis=0), range(axes)])
    return Alignment(
        p_value=_hotelling(unequal[:, rows[:-1], columns[:-1]]),  # the last follows from the rest
        ratio=float(sizes[-1] / max(sizes[0], 1e-12 * sizes[-1])),
        longest=lines[:, -1],
        shortest=lines[:, 0],
    )


def line_name(vector: Floats, axes: list[int]) -> str:
    if np.abs(vector).max() > _NEAR_AN_AXIS:
        return AXES[axes[int(np.abs(vector).argmax())]]
    return f"({', '.join(f'{part:z.2f}' for part in vector)})"


def alignment_warnings(alignment: Alignment, axes: list[int]) -> list[str]:
    if not any(alignment.p_value < p and alignment.ratio > ratio for p, ratio in _WORTH_A_WARNING):
        return []
    longest, shortest = (line_name(line, axes) for line in (alignment.longest, alignment.shortest))
    return [
        f"the cells are aligned: they spread {rounded(alignment.ratio, 2):g} times as much "
        f"along {longest} as along {shortest}. The diffusivity is a mean over all axes."
        + " Check --z-scale, or for cells on a dish add --columns z=none."
        * (shortest == AXES[2])
    ]
