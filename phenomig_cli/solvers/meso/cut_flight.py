"""Lays the open cells out for the kernels of flight among walls."""

from itertools import pairwise

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.outlines.openings import wall_normals
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.walls import Walls
from phenomig_cli.solvers.meso import cut_kernels
from phenomig_cli.solvers.meso.cut_kernels import CutSweep, Late, Reflections, Uneven
from phenomig_cli.solvers.meso.velocities import VelocityGrid

_ROUNDING = 1e-14  # of a cell's wall: a pair of directions with less of it is dropped


class CutFlight:
    """Flight among walls. The closed ends of the domain count as walls too."""

    def __init__(
        self, walls: Walls, velocities: VelocityGrid, phenotypes: int, team: Team, threads: int
    ) -> None:
        self.grid, self.team = walls.grid, team
        grid, fraction = walls.grid, walls.openings.fraction
        # A plane never leaves a face more open than this, and so a late share always fits.
        self.apertures = [
            np.minimum(aperture, fraction + np.roll(fraction, -1, axis))
            for axis, aperture in enumerate(walls.apertures)
        ]
        self.early = [
            np.minimum(aperture[..., None], np.stack([fraction, np.roll(fraction, -1, axis)], -1))
            for axis, aperture in enumerate(self.apertures)
        ]
        uneven, gains = fraction < 1, []
        for axis, early in enumerate(self.early):
            lower = np.roll(early, 1, axis)
            gains.append((lower - early) * [1, -1])
            uneven |= (np.minimum(lower, early) < 1).any(axis=-1)
            if grid.periodic[axis]:  # the end of a line still needs the old values of its start
                np.moveaxis(uneven, axis, 0)[:2] = True
        self.open, self.is_uneven = fraction > 0, uneven & (fraction > 0)
        self.cells, count = np.flatnonzero(self.open), int(self.is_uneven.sum())
        self.rows = np.cumsum(self.open).reshape(grid.shape) - 1
        self.numbers = np.cumsum(self.is_uneven).reshape(grid.shape) - 1
        speeds = np.tile(velocities.padded / grid.spacing, (phenotypes, 1)).T
        self.pool = aligned((len(self.cells) + count, speeds.shape[1]), float)
        self.f: Floats = self.pool[: len(self.cells)].reshape(len(self.cells), phenotypes, -1)
        self.uneven = Uneven(
            cell=self.rows[self.is_uneven],
            fraction=fraction[self.is_uneven],
            gains=np.stack(gains, axis=-2)[self.is_uneven],
            speeds=np.ascontiguousarray(speeds),
        )
        self.sweeps = [self._plan_sweep(axis, threads) for axis in range(grid.ndim)]
        self.fluxes = [aligned((2, speeds.shape[1]), float) for _ in range(threads)]
        self.reflections = _reflections(
            wall_normals(self.apertures)[self.is_uneven], grid.spacing, velocities
        )
        self.late = self._plan_late()

    def _plan_sweep(self, axis: int, threads: int) -> list[CutSweep]:
        """A sweep along the axis for each thread, of whole lines."""

        def lines(values: Array) -> Array:
            """(line, entry, …), where the first entry repeats the last cell for its upper face."""
            moved = np.moveaxis(values, axis, self.grid.ndim - 1)
            moved = moved.reshape(-1, *moved.shape[self.grid.ndim - 1 :])
            return np.concatenate([moved[:, -1:], moved], axis=1)

        def ahead(values: Array, cells: int) -> Array:
            return np.roll(values, -cells, axis)

        own = np.where(self.is_uneven, len(self.cells) + self.numbers, self.rows).clip(0)
        joined = self.apertures[axis] > 0
        right = np.where(joined, ahead(own, 1), own)
        before = np.where(ahead(joined, -1), ahead(own, -1), own)
        after = np.where(joined & ahead(joined, 1), ahead(own, 2), right)
        rows = lines(np.stack([before, own, right, after, self.rows], axis=-1)) * self.pool.shape[1]
        rows[:, 0, cut_kernels.TARGET] = -1
        whole = joined & ~self.is_uneven & ~ahead(self.is_uneven, 1)
        early, kept = lines(np.where(whole[..., None], -1.0, self.early[axis])), lines(self.open)
        uneven, numbers = lines(self.is_uneven), lines(self.numbers)
        kept[:, 0], uneven[:, 0] = kept.any(axis=1), False
        work = np.cumsum(kept.sum(axis=1))
        cuts = np.searchsorted(work, np.arange(1, threads) * work[-1] / threads)
        return [
            CutSweep(
                axis=axis,
                rows=rows[a:b][kept[a:b]],
                early=early[a:b][kept[a:b]],
                uneven=numbers[a:b][uneven[a:b]],
            )
            for a, b in pairwise([0, *cuts, len(kept)])
        ]

    def _plan_late(self) -> Late:
        found = []
        for axis, (aperture, early) in enumerate(zip(self.apertures, self.early, strict=True)):
            for way, sign in ((cut_kernels.FORWARD, 1), (cut_kernels.BACKWARD, -1)):
                rest = np.roll(aperture - early[..., way], way, axis)  # by the donor
                some = rest > 0
                receiver = np.roll(self.rows, -sign, axis)[some]
                found.append((self.numbers[some], receiver, 0 * receiver + axis, sign * rest[some]))
        return Late(*map(np.concatenate, zip(*found, strict=True)))

    def fly(self, step: float) -> None:
        for plans in self.sweeps:
            self._sweep(plans, step)
        cut_kernels.finish(self.pool, self.uneven, self.reflections, self.late, step)

    def _sweep(self, plans: list[CutSweep], step: float) -> None:
        def work(thread: int) -> None:
            cut_kernels.sweep(self.pool, self.uneven, plans[thread], step, self.fluxes[thread])

        self.team.together(work, len(plans))


def _reflections(normals: Floats, spacing: Floats, velocities: VelocityGrid) -> Reflections:
    """Match what arrives with what leaves, in the order of their speeds along the wall.

    Each direction then gets exactly its share, and as nearly its mirror image as that allows.
    """
    directions, count = velocities.directions, len(velocities.directions)
    areas = normals / spacing
    along = (areas[:, ::-1] * [1, -1][: areas.shape[1]]) @ directions.T
    order = np.argsort(along, axis=1, kind="stable")
    inwards = np.take_along_axis(areas @ directions.T, order, axis=1)
    ends = np.hstack([np.cumsum(np.maximum(sign * inwards, 0), axis=1) for sign in (1, -1)])
    merged = np.argsort(ends, axis=1, kind="stable")
    area = np.diff(np.take_along_axis(ends, merged, axis=1), axis=1, prepend=0)
    passed: list[Array] = [
        np.cumsum(side, axis=1) - side for side in (merged < count, merged >= count)
    ]
    area[(np.maximum(*passed) >= count) | (area < _ROUNDING * ends[:, -1:])] = 0
    largest = np.argsort(-area, axis=1, kind="stable")[:, :count]
    source, target = (
        np.take_along_axis(order, np.take_along_axis(each, largest, axis=1).clip(0, count - 1), 1)
        for each in passed
    )
    return Reflections(
        source=source,
        target=target,
        area=np.take_along_axis(area, largest, axis=1),
        normals=normals,
        speeds=velocities.speeds,
        velocities=len(velocities.padded),
    )
