"""Whether tracks suit the layout better when they are mirrored, as by a flipped axis."""

from itertools import combinations, product

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.scenario.base import AXES
from phenomig_cli.tracking.moments.zones import Zones
from phenomig_cli.tracking.tracks import Tracks

# What a mirroring must gain in the log-likelihood.
_CLEARLY = 2.0  # times the root of the sum of the tracks' squared gains
_NOTABLE = 0.01  # for each step, so that a large film's trivial gain is let be
_BETTER = 1.05  # times that of a simpler mirroring, which wins a tie


def better_mirrored(tracks: Tracks, points: Floats, zones: Zones, grid: Grid) -> str:
    """The mirroring in words that lets the substrates tell most about the steps, or ''."""
    grid, steps = grid.with_shape(tuple(zones.shape.tolist())), tracks.steps
    main, squares = zones.substrates, ((points[steps + 1] - points[steps]) ** 2).sum(axis=1)
    middles, family = (points[steps + 1] + points[steps]) / 2, tracks.family[tracks.branch[steps]]

    def scores(axes: tuple[int, ...], swapped: bool) -> Floats:
        shares = (middles - grid.lower) / grid.extent
        shares[:, :2] = shares[:, 1::-1] if swapped else shares[:, :2]
        shares[:, axes] = 1 - shares[:, axes]
        places = [grid.confined(a, x) for a, x in enumerate((grid.lower + shares * grid.extent).T)]
        substrates = main[grid.cells_at(np.stack(places, axis=1))]
        return np.bincount(family, _likelihoods(squares, substrates)).astype(float)

    given, best, found = scores((), False), _NOTABLE * len(steps), ""
    mirrorings = [each for count in range(3) for each in combinations(range(grid.ndim), count)]
    for swapped, axes in product((False, True)[: grid.ndim], mirrorings):
        gains = scores(axes, swapped) - given
        if gains.sum() > max(_CLEARLY * np.sqrt((gains**2).sum()), _BETTER * best):
            names = " and ".join(AXES[axis] for axis in axes)
            best = gains.sum()
            found = "with x1 and x2 swapped" if swapped else f"mirrored along {names}"
    return found


def _likelihoods(squares: Floats, substrates: Array) -> Floats:
    """The logarithm of each step's, if every substrate has a mean square of its own."""
    sums = np.bincount(substrates, squares) + squares.mean()
    means = (sums / (np.bincount(substrates) + 1))[substrates]
    return np.asarray(-np.log(means) - squares / means)
