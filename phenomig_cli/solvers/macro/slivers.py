"""Grid cells that a wall has cut down to slivers, which would shorten every step without end.

A sliver borrows volume from its neighbours, until it holds enough for its open faces. The total
volume stays the same and so do the faces, so a uniform state and the spread along a lane are kept.
The cells in a loan are reported where the volume really is.
"""

from collections.abc import Iterator

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.model.walls import Walls
from phenomig_cli.solvers.macro.layer import Layer

SHORTENING = 1.3  # of the step, at most


def room_in(slivers: "Slivers | None") -> Floats:
    """By grid cell: what a solver's contents are divided by, for the density per open area."""
    return np.maximum(slivers.capacity.ravel(), 1e-300) if slivers else np.ones(1)


class Slivers:
    """A solver's *contents* are densities over whole grid cells, with the loans made."""

    def __init__(self, walls: Walls, layer: Layer | None = None) -> None:
        self.fraction, self.apertures = walls.openings.fraction, walls.apertures
        ndim, numbers = (
            self.fraction.ndim,
            np.arange(self.fraction.size).reshape(self.fraction.shape),
        )
        needed = sum(aperture for *_, aperture in self._faces()) / (2 * ndim * SHORTENING)
        lacking, spare = (
            np.maximum(needed - self.fraction, 0),
            np.maximum(self.fraction - needed, 0),
        )
        borrowers, lenders, weights, steps = [], [], [], []
        for axis, sign, aperture in self._faces():
            weight = aperture * np.roll(spare, -sign, axis) * (lacking > 0)
            borrowers.append(numbers[weight > 0])
            lenders.append(np.roll(numbers, -sign, axis)[weight > 0])
            weights.append(weight[weight > 0])
            steps.append(np.tile(sign * np.eye(ndim)[axis], (len(weights[-1]), 1)))
        self.borrower, self.lender = np.concatenate(borrowers), np.concatenate(lenders)
        weight, step = np.concatenate(weights), np.concatenate(steps)
        asked = (
            lacking.flat[self.borrower]
            * weight
            / self._sum(self.borrower, weight).flat[self.borrower]
        )
        granted = np.minimum(spare / np.maximum(self._sum(self.lender, asked), 1e-300), 1)
        self.loan = asked * granted.flat[self.lender]
        self.capacity = self.fraction + self._moved(self.loan)
        # What each cell holds at unit density. A loan is worth what it was to the lender.
        own = np.ones(self.fraction.shape) if layer is None else layer.in_cells
        worth = self.loan * own.flat[self.lender]
        holds = self.fraction * own - self._sum(self.lender, worth)
        worth *= 1 if layer is None else layer.across(self.borrower, step)
        holds += self._sum(self.borrower, worth)
        self.inverse = np.divide(1, holds, out=0 * holds, where=holds > 0)
        self.debts = worth * self.inverse.flat[self.borrower]  # as shares of its contents

        # Where nothing could be borrowed, as in a gap narrower than a cell, the faces shrink.
        room = np.minimum(self.capacity * (1 + 1e-9) / np.maximum(needed, 1e-300), 1)
        self.apertures = [
            aperture * np.minimum(room, np.roll(room, -1, axis))
            for axis, aperture in enumerate(self.apertures)
        ]

    def _faces(self) -> Iterator[tuple[int, int, Floats]]:
        for axis, upper in enumerate(self.apertures):
            yield axis, 1, upper
            yield axis, -1, np.roll(upper, 1, axis)

    def _sum(self, cells: Array, values: Floats) -> Floats:
        sums = np.bincount(cells, values, self.fraction.size)
        return sums.astype(float).reshape(self.fraction.shape)

    def _moved(self, amounts: Floats) -> Floats:
        return self._sum(self.borrower, amounts) - self._sum(self.lender, amounts)

    def contents(self, density: Floats) -> Floats:
        lent = self.loan / self.fraction.flat[self.lender]
        return density + self._moved(lent * density.flat[self.lender])

    def density(self, contents: Floats) -> Floats:
        owed = self.debts * contents.flat[self.borrower]
        return np.maximum(contents - self._moved(owed), 0)
