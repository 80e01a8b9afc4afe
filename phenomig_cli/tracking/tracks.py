"""Tracks in order, in µm and hours, and the steps in them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import shown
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
    films: list[str]  # their names. Each is a replicate
    film: Array  # by branch: a number in `films`
    branch: Array  # a number in `branches`
    frame: Array  # counted from the first of each branch
    time: Floats
    position: Floats  # (point, axis), with every axis that the file has
    axes: list[int]  # those along which the cells move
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
    def links(self) -> Array:
        """The points that have another one after them, perhaps beyond a gap."""
        return np.flatnonzero(np.diff(self.branch) == 0)

    @cached_property
    def moving(self) -> Floats:
        """The positions on the `axes`."""
        is_all = len(self.axes) == self.position.shape[1]
        return self.position if is_all else np.ascontiguousarray(self.position[:, self.axes])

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

    def name_of(self, branch: int) -> str:
        """Its track, as a message names it."""
        own, is_pooled = self.branches[branch], self.branches[0].file != self.branches[-1].file
        return shown(own.track) + f" of {PurePath(own.file).name}" * is_pooled

    def keeping(self, points: Array, cuts: Array | None = None) -> "Tracks":
        """Only the points that are true, less any left alone. A point in `cuts` starts a branch."""
        is_first = np.diff(self.branch, prepend=-1) != 0
        part = np.cumsum(is_first if cuts is None else is_first | cuts)
        kept = np.flatnonzero(points & (np.bincount(part, points)[part] > 1))
        _, firsts, branch = np.unique(part[kept], return_index=True, return_inverse=True)
        before = self.branch[kept[firsts]]
        films, film = np.unique(self.film[before], return_inverse=True)
        return replace(
            self,
            branches=list(_numbered([self.branches[n] for n in before])),
            family=np.unique(self.family[before], return_inverse=True)[1],
            films=[self.films[n] for n in films],
            film=film,
            branch=branch,
            frame=self.frame[kept] - self.frame[kept[firsts]][branch],
            time=self.time[kept],
            position=self.position[kept],
            from_top_left=self.from_top_left[before],
            phenotype=None if self.phenotype is None else self.phenotype[kept],
        )


def _numbered(branches: list[Branch]) -> Iterator[Branch]:
    counts = Counter[tuple[str, str]]()
    for file, track, _ in branches:
        counts[file, track] += 1
        yield Branch(file, track, counts[file, track])


def moving_axes(position: Floats, branch: Array) -> list[int]:
    """The axes along which anything moves by more than rounding."""
    is_link = np.diff(branch) == 0
    moves = np.array([np.abs(np.diff(along)[is_link]).sum() for along in position.T])
    least = max(_STILL * moves.max(), 1 / limits.MAGNITUDE)
    return [int(axis) for axis in np.flatnonzero(moves > least)]


@dataclass(frozen=True)
class TrackSet:
    """The tracks of one condition: pooled files of measurements, or one run."""

    name: str
    files: list[str]
    tracks: Tracks
    scenario: Scenario | None = None  # the one that was simulated, if they come from a run
    inherited: dict[str, Array] = field(default_factory=dict)  # as in `StoredPaths`, by branch
    # The files as they were named, each with the scales given for its lengths, its times and its z.
    named: list[tuple[Path, tuple[float | None, ...]]] = field(default_factory=list)
