"""Intervals from drawing whole tracks again, since the steps of one are not independent."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from phenomig_cli.common.arrays import Array, Floats

DRAWS = 1000
FEWEST = 5  # independent tracks
_MOST_GROUPS = 2000  # more tracks than this are drawn in random groups, to the same effect


@dataclass(frozen=True)
class Estimate:
    """With its 95% interval. An end that the tracks cannot give is None."""

    value: float
    lower: float | None
    upper: float | None

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def scaled(self, factor: float) -> "Estimate":
        lower, upper = (end and end * factor for end in (self.lower, self.upper))
        return Estimate(self.value * factor, lower, upper)


class Resampling:
    """Row 0 of every result is for the tracks as they are, and the others for the draws."""

    def __init__(self, family: Array) -> None:
        rng, families = np.random.default_rng(0), int(family.max()) + 1
        self.count = min(families, _MOST_GROUPS)
        self.groups: Array = rng.permutation(families)[family] % self.count
        self.enough = self.count >= FEWEST
        drawn = rng.multinomial(self.count, np.full(self.count, 1 / self.count), DRAWS)
        self.weights: Floats = np.vstack([np.ones(self.count), drawn])

    def sums(self, by_branch: Floats) -> Floats:
        by_group = np.zeros((self.count, *by_branch.shape[1:]))
        np.add.at(by_group, self.groups, by_branch)
        return self.weights @ by_group

    def ratio(self, above: Floats, below: Floats) -> Floats:
        """Of two sums over branches. NaN in a draw that has nothing to divide by."""
        bottom = self.sums(below)
        return np.asarray((self.sums(above).T / np.where(bottom > 0, bottom, np.nan)).T)

    def band(self, values: Floats) -> Floats:
        """(end, …). Few tracks understate their own scatter, which Student's t makes up for."""
        if not self.enough:
            return np.full((2, *values.shape[1:]), np.nan)
        tail = ndtr(stdtrit(self.count - 1, 0.025) * math.sqrt(self.count / (self.count - 1)))
        ordered = np.sort(values[1:], axis=0)  # with any NaN last
        ranks = np.multiply.outer([tail, 1 - tail], np.isfinite(ordered).sum(axis=0) - 1)
        ends = np.take_along_axis(ordered, np.round(ranks).astype(int), axis=0)
        return np.stack([np.fmin(ends[0], values[0]), np.fmax(ends[1], values[0])])

    def estimate(self, values: Floats) -> Estimate:
        lower, upper = (float(end) if np.isfinite(end) else None for end in self.band(values))
        return Estimate(float(values[0]), lower, upper)
