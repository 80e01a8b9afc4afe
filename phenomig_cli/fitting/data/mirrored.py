"""Whether tracks suit the layout better when they are mirrored, as by a flipped axis."""

from itertools import combinations

import numpy as np

from phenomig_cli.analysis.motion.tracks import Tracks
from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.fitting.data.zones import Zones
from phenomig_cli.scenario.base import AXES

_CLEARLY = 3.0  # standard errors, among tracks


def better_mirrored(tracks: Tracks, points: Floats, zones: Zones, grid: Grid) -> str:
    """The axes along which mirroring lets the substrates tell most about the steps, or ''."""
    grid, steps = grid.with_shape(tuple(zones.shape.tolist())), tracks.steps
    squares = ((points[steps + 1] - points[steps]) ** 2).sum(axis=1)
    middles, family = (points[steps + 1] + points[steps]) / 2, tracks.family[tracks.branch[steps]]

    def scores(axes: tuple[int, ...]) -> Floats:
        places = middles.copy()
        for axis in range(grid.ndim):
            x = grid.lower[axis] + grid.upper[axis] - places[:, axis]
            places[:, axis] = grid.confined(axis, x if axis in axes else places[:, axis])
        substrates = zones.zone.reshape(grid.shape)[grid.cells_at(places)] // 2
        return np.bincount(family, _likelihoods(squares, substrates)).astype(float)

    given, best, found = scores(()), 0.0, ""
    for axes in (each for n in (1, 2) for each in combinations(range(grid.ndim), n)):
        gains = scores(axes) - given
        if gains.sum() > max(_CLEARLY * np.sqrt((gains**2).sum()), 1.05 * best, 1.0):
            best, found = gains.sum(), " and ".join(AXES[axis] for axis in axes)
    return found


def _likelihoods(squares: Floats, substrates: Array) -> Floats:
    """The logarithm of each step's, if every substrate has a mean square of its own."""
    sums = np.bincount(substrates, squares) + squares.mean()
    means = (sums / (np.bincount(substrates) + 1))[substrates]
    return np.asarray(-np.log(means) - squares / means)
