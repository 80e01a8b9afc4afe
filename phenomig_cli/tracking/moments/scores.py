"""The scales of the scores in `steps`, from the measured tracks."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.tracking.moments.steps import MOST_LAGS, MOST_RINGS, Frames, Scores

_RINGED_LAGS = (0, 2, 4)  # 1, 4 and 16 frames, or the longest that there is
_OUTERMOST = (0.08, 0.96)  # quantiles of the displacements, for the rings
_RING_RATIO = 1.6  # at least, between neighbours: a smooth count cannot tell closer ones apart


def scores_of(frames: Frames, points: Floats) -> Scores:
    """Without the means, which take a first pass over the tracks."""
    rings, lags = np.zeros((MOST_LAGS, MOST_RINGS)), frames.partner.shape[1]
    for lag in {min(each, lags - 1) for each in _RINGED_LAGS}:
        if (lengths := _lengths(frames, points, lag)).any():
            inner, outer = np.quantile(lengths, _OUTERMOST)
            inner = max(inner, lengths[lengths > 0].min() / 2)  # which counts those that stay put
            outer = max(outer, _RING_RATIO * inner)
            count = min(1 + int(np.log(outer / inner) / np.log(_RING_RATIO) + 1e-9), MOST_RINGS)
            rings[lag, :count] = np.geomspace(inner, outer, count) ** 4
    steps = _lengths(frames, points, 0)
    return Scores(float(np.median(steps[steps > 0]) ** 2), 0.0, 0.0, rings)


def _lengths(frames: Frames, points: Floats, lag: int) -> Floats:
    later = frames.partner[:, lag]
    return np.asarray(np.linalg.norm(points[later] - points, axis=1)[later >= 0])
