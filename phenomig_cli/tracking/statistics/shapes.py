"""What tracks show with no model: step speeds, turning angles and straightness."""

from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.tracking.tracks import Tracks


@dataclass(frozen=True, eq=False)
class Shapes:
    """The first two arrays have an entry for each step or turn, and the rest for each branch."""

    step_speeds: Floats
    angles: Floats  # in degrees, between steps that follow each other and both move
    steps: Floats
    speed_sums: Floats
    turns: Floats
    angle_sums: Floats
    path_length: Floats  # straight across any gap
    straightness: Floats  # NaN for a cell that never moves
    forward_index: Floats  # (branch, axis)


def shapes_of(tracks: Tracks) -> Shapes:
    vectors, steps = tracks.step_vectors, tracks.steps
    lengths = np.linalg.norm(vectors, axis=1)
    turns = np.flatnonzero((np.diff(steps) == 1) & (lengths[1:] > 0) & (lengths[:-1] > 0))
    cosines = (
        (vectors[turns] * vectors[turns + 1]).sum(axis=1) / lengths[turns] / lengths[turns + 1]
    )
    angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
    links = tracks.links
    path = tracks.by_branch(links, np.linalg.norm(np.diff(tracks.moving, axis=0)[links], axis=1))
    index = tracks.net / np.where(path > 0, path, np.nan)[:, None]
    return Shapes(
        step_speeds=lengths / tracks.interval,
        angles=angles,
        steps=tracks.by_branch(steps),
        speed_sums=tracks.by_branch(steps, lengths / tracks.interval),
        turns=tracks.by_branch(steps[turns]),
        angle_sums=tracks.by_branch(steps[turns], angles),
        path_length=path,
        straightness=np.linalg.norm(index, axis=1),
        forward_index=index,
    )
