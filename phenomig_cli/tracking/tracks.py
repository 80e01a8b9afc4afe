"""Tracks in order, in µm and hours, and the steps in them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.trackers.remarks import Remark
from phenomig_cli.scenario import Scenario

_STILL = 1e-4  # of the motion along the busiest axis: less along another is only rounding


class Branch(NamedTuple):
    """A track, or its part between two divisions."""

    file: str
    track: str
    number: int  # within its track, from 1


@dataclass(frozen=True, eq=False)
class Tracks:
    """Unbranched paths. Arrays have a row for each point, sorted by branch and then by frame.

    The axis x2 runs up, whichever way it ran in the file.
    """

    branches: list[Branch]
    family: Array  # by branch. Relatives are not independent, and are resampled together
    branch: Array  # a number in `branches`
    frame: Array  # counted from the first of each branch
    time: Floats
    position: Floats  # (point, axis), with every axis that the file has
    interval: float  # between frames
    from_top_left: Array  # by branch: whether its origin is a picture's corner
    phenotype: Floats | None = None
    notes: list[Remark] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)

    @cached_property
    def starts(self) -> Array:
        """Each branch's first point, and then the number of points."""
        return np.searchsorted(self.branch, np.arange(len(self.branches) + 1))

    @cached_property
    def steps(self) -> Array:
        """The points that have another one a frame later."""
        return np.flatnonzero((np.diff(self.branch) == 0) & (np.diff(self.frame) == 1))

    @cached_property
    def axes(self) -> list[int]:
        """The axes along which anything moves by more than rounding."""
        moves = np.abs(np.diff(self.position, axis=0)[np.diff(self.branch) == 0]).sum(axis=0)
        least = max(_STILL * moves.max(), 1 / limits.MAGNITUDE)
        return [int(axis) for axis in np.flatnonzero(moves > least)]

    @cached_property
    def moving(self) -> Floats:
        """The positions on those axes."""
        return np.ascontiguousarray(self.position[:, self.axes])

    @cached_property
    def step_vectors(self) -> Floats:
        return np.asarray(self.moving[self.steps + 1] - self.moving[self.steps])

    @cached_property
    def net(self) -> Floats:
        """(branch, axis): from the first point to the last."""
        return np.asarray(self.moving[self.starts[1:] - 1] - self.moving[self.starts[:-1]])

    @cached_property
    def durations(self) -> Floats:
        return np.asarray(self.frame[self.starts[1:] - 1] * self.interval)

    def by_branch(self, points: Array, values: Floats | None = None) -> Floats:
        """For each branch, the sum of the values at these points, or else the count of them."""
        return np.bincount(self.branch[points], values, len(self.branches)).astype(float)


@dataclass(frozen=True)
class TrackSet:
    """The tracks of one condition: pooled files of measurements, or one run."""

    name: str
    files: list[str]
    tracks: Tracks
    scenario: Scenario | None = None  # the one that was simulated, if they come from a run
    inherited: dict[str, Array] = field(default_factory=dict)  # as in `StoredPaths`, by branch
