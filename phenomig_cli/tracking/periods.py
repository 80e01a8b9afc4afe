"""The time of some tracks, cut into equal periods."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.tracking.tracks import Tracks

_FEWEST_FRAMES = 3  # in a period


def film_starts(tracks: Tracks) -> Floats:
    """The first time of each film."""
    starts = np.full(len(tracks.films), np.inf)
    np.minimum.at(starts, tracks.film, tracks.time[tracks.starts[:-1]])
    return starts


def equal_periods(frame: Floats, last: float, most: int) -> tuple[Array, Floats]:
    """The period of each frame, and the frames that bound the periods, from 0 to `last`."""
    count = int(np.clip(last // _FEWEST_FRAMES, 1, most))
    edges = np.round(np.linspace(0, last, count + 1))
    return np.searchsorted(edges, frame, "right").clip(1, count) - 1, edges
