"""Discrete velocities, and the turning kernel T on them."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.jit.octets import WIDTH
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.directions import circle
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.sensor import Sensor
from phenomig_cli.solvers.meso.tilting import tilted
from phenomig_cli.solvers.nodes import SpeedNodes
from phenomig_cli.solvers.relaxation import sample_points

_NO_SPREAD = 1e-3  # a variance this small, in top speeds squared, moves no cell far
_SAMPLES_PER_TASK = 400_000  # few enough that Ctrl-C is heard between tasks


class VelocityGrid:
    """Ordered by direction, then by speed."""

    def __init__(self, dimensions: int, count: int, speeds: Floats) -> None:
        self.speeds, self.directions = speeds, _mirror_symmetric(dimensions, count)
        self.sectors = len(self.directions)
        self.vectors = (self.directions[:, None] * speeds[:, None]).reshape(-1, dimensions)
        self.padded = np.pad(self.vectors, [(0, -len(self.vectors) % WIDTH), (0, 0)])

    def mirrored(self, axis: int) -> Array:
        """The number of each velocity's reflection in a wall across the axis."""
        flipped = self.directions * (1 - 2 * np.eye(self.directions.shape[1])[axis])
        partner = (flipped @ self.directions.T).argmax(axis=1)
        count = len(self.speeds)
        padding = np.arange(len(self.vectors), len(self.padded))
        return np.append(partner[:, None] * count + np.arange(count), padding)


class Velocities(VelocityGrid):
    """Those of the paper's cells, with their T."""

    def __init__(self, environment: Environment, count: int) -> None:
        self.environment = environment
        self.speed_nodes = SpeedNodes.of(environment, environment.scenario.meso.speeds)
        super().__init__(environment.grid.ndim, count, self.speed_nodes.values)
        self.sensor = Sensor(environment, self.sectors)

    def turning(
        self, centres: Floats, phenotypes: Floats, time: float, team: Team, out: Floats
    ) -> Floats:
        """Fill (cell, phenotype, velocity) with T, averaged over the grid cells at these centres.

        Returns (cell, phenotype): by what share of T's narrowest spread its moments are missed.
        """
        mismatch, out = np.empty(out.shape[:2]), out[..., : len(self.vectors)]
        batch = max(1, _SAMPLES_PER_TASK // (len(phenotypes) * self.sensor.samples_per_moment))

        def fill(first: int) -> None:
            cells = slice(first, first + batch)
            places = list(sample_points(self.environment, centres[cells]))
            sums = self.sensor.moments(places[0], phenotypes, time, True)
            for points in places[1:]:
                more = self.sensor.moments(points, phenotypes, time, True)
                for total, values in zip(sums, more, strict=True):
                    total += values
            mean, second, _, by_direction = (total / len(places) for total in sums)
            chance, speed, square = np.moveaxis(by_direction, 2, 0)
            some = np.maximum(chance, 1e-300)
            chances = chance[..., None] * self.speed_nodes.distribution(speed / some, square / some)
            out[cells] = self._with_moments(chances.reshape(*mean.shape[:2], -1), mean, second)
            mismatch[cells] = self._mismatch(out[cells], mean, second)

        team.map(fill, range(0, len(centres), batch))
        return mismatch

    def _mismatch(self, chances: Floats, mean: Floats, second: Floats) -> Floats:
        vectors, least = self.vectors, _NO_SPREAD * (self.environment.top_speed or 1.0) ** 2
        squares = (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)
        have, wanted = chances @ vectors, second - mean[..., None] * mean[..., None, :]
        spread = (chances @ squares).reshape(second.shape) - have[..., None] * have[..., None, :]
        first, last, shear = wanted[..., 0, 0], wanted[..., -1, -1], wanted[..., 0, 1:].sum(axis=-1)
        narrowest = np.maximum((first + last) / 2 - np.hypot((first - last) / 2, shear), least)
        misses = np.abs(spread - wanted).max(axis=(-1, -2)) + ((have - mean) ** 2).sum(axis=-1)
        return np.asarray(np.minimum(misses / narrowest, 1))

    def _with_moments(self, chances: Floats, mean: Floats, second: Floats) -> Floats:
        scale = self.environment.top_speed or 1.0
        unit, (rows, columns) = self.vectors / scale, np.triu_indices(mean.shape[-1])
        features = np.hstack([unit, unit[:, rows] * unit[:, columns]])
        wanted = np.concatenate([mean / scale, second[..., rows, columns] / scale**2], -1)
        flat = chances.reshape(-1, len(unit)), features, wanted.reshape(-1, features.shape[1])
        return tilted(*flat).reshape(chances.shape)


def _mirror_symmetric(dimensions: int, count: int) -> Floats:
    """(direction, axis): unit vectors whose reflections match to the last bit, as mass needs."""
    if dimensions == 1:
        return np.array([[1.0], [-1.0]])
    quadrant = circle(count)[:, : count // 4, 0].T
    half = np.vstack([quadrant, quadrant[::-1] * [-1, 1]])
    return np.vstack([half, -half])
