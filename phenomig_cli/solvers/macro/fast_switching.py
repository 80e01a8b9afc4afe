"""Density and momentum, closed for frequent switches:

∂ₜρ + ∇·(ρ W) = 0,  ∂ₜ(ρ W) + ∇·(ρ [W ⊗ W + D + (W − U) ⊗ (W − U)]) = μ ρ (U − W).
"""

import math

import numpy as np

from phenomig_cli.arrays import Array, Floats
from phenomig_cli.dataset import State, Variable, Variables, density_variable
from phenomig_cli.model.closures import Population
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.relaxation import sub_cell_offsets, trapezoidal_survival
from phenomig_cli.solvers import structured
from phenomig_cli.solvers.macro import momentum
from phenomig_cli.solvers.macro.coefficients import face_points, from_lines
from phenomig_cli.solvers.marching import SplitMarching
from phenomig_cli.threads import Team

_GHOSTS = 2
_POINTS_PER_TASK = 1024


class FastSwitching(SplitMarching):
    def __init__(self, environment: Environment, team: Team) -> None:
        super().__init__(environment)
        grid = environment.grid
        self.team, self.population = team, Population(environment)
        self.mean_phenotype = self.population.mean_phenotype()
        self.shape = tuple(n + 2 * _GHOSTS for n in grid.shape)
        size, density = math.prod(self.shape), environment.initial_density()
        mean, _ = self._moments(grid.points() + sub_cell_offsets(environment)[:, None])
        drift = np.zeros((3, size))
        for axis in range(grid.ndim):
            drift[1 + axis] = np.pad(
                mean[..., axis].mean(axis=0).reshape(grid.shape), _GHOSTS
            ).ravel()
        faces = np.stack([self._faces(axis) for axis in range(grid.ndim)])
        self.system = momentum.System(
            np.array([math.prod(self.shape[axis + 1 :]) for axis in range(grid.ndim)]),
            grid.spacing,
            np.pad(np.ones(grid.shape), _GHOSTS).ravel(),
            self._ghosts(),
            drift,
            faces,
            environment.top_speed,
            1e-13 * float(density.max()),
        )
        self.room = momentum.Room(
            *(np.zeros((*rows, size)) for rows in ((3,), (3,), (3,), (4,), (2, 3)))
        )
        self.conserved = np.zeros((3, size))
        self.conserved[0] = np.pad(density, _GHOSTS).ravel()
        self.conserved[1:] = self.conserved[0] * drift[1:]
        waves = (np.abs(faces[:, 0]) + np.sqrt(faces[:, 2])).max(axis=1)
        self.max_step = 0.35 / max(float((waves / grid.spacing).sum()), 1e-200)
        self.steps_per_call = max(1, 200_000 // (size + 1000))

    def _moments(self, points: Floats) -> tuple[Floats, Floats]:
        """U and D at points with any leading axes."""
        flat = points.reshape(-1, points.shape[-1])
        parts = self.team.map(
            self.population.local, np.array_split(flat, len(flat) // _POINTS_PER_TASK + 1)
        )
        mean = np.concatenate([part.mean for part in parts]).reshape(points.shape)
        return mean, np.concatenate([part.covariance for part in parts]).reshape(*points.shape, -1)

    def _faces(self, axis: int) -> Floats:
        grid = self.environment.grid
        mean, covariance = self._moments(face_points(grid, axis))
        values = np.zeros((*mean.shape[:2], 5))
        values[..., 0], values[..., 4] = mean[..., axis], 1
        values[..., 2] = np.maximum(covariance[..., axis, axis], 0)
        if grid.ndim == 2:
            values[..., 1], values[..., 3] = mean[..., 1 - axis], covariance[..., 0, 1]
        if grid.periodic[axis]:
            values[:, -1] = values[:, 0]
        else:  # W·n = 0 at a wall, which then takes the pressure D_nn + U_n²
            values[:, [0, -1], 2] += values[:, [0, -1], 0] ** 2
            values[:, [0, -1], 0] = values[:, [0, -1], 4] = 0
        padding = [(_GHOSTS - (other == axis), _GHOSTS) for other in range(grid.ndim)]
        return np.ascontiguousarray(
            np.pad(from_lines(values, grid, axis), [*padding, (0, 0)]).reshape(-1, 5).T
        )

    def _ghosts(self) -> Array:
        grid, index = self.environment.grid, np.arange(math.prod(self.shape)).reshape(self.shape)
        rules = []
        for axis, cells in enumerate(grid.shape):
            layers = np.moveaxis(index, axis, 0).reshape(self.shape[axis], -1)
            for ghost in (*range(-_GHOSTS, 0), *range(cells, cells + _GHOSTS)):
                folded = ghost % (cells if grid.periodic[axis] else 2 * cells)
                source, flip = (
                    (2 * cells - 1 - folded, 1 + axis) if folded >= cells else (folded, 0)
                )
                pair = layers[ghost + _GHOSTS], layers[source + _GHOSTS]
                rules.append(np.stack([*pair, np.full_like(pair[0], flip)], axis=-1))
        return np.concatenate(rules)

    def arrays(self) -> State:
        return {"conserved": self.conserved}

    def fly(self, step: float) -> None:
        momentum.advance(self.system, self.room, self.conserved, step)

    def relax(self, step: float, share: float, time: float) -> None:
        survival = trapezoidal_survival(self.environment.scenario.turning_rate, step) ** share
        density, flux = self.conserved[0], self.conserved[1:]
        limit = self.system.top_speed * density
        flux[...] = (
            survival * np.clip(flux, -limit, limit)
            + (1 - survival) * density * self.system.drift[1:]
        )

    def template(self) -> Variables:
        ndim = self.environment.grid.ndim
        inner = self.conserved.reshape(3, *self.shape)[
            (slice(None), *[slice(_GHOSTS, -_GHOSTS)] * ndim)
        ]
        return (
            density_variable(self.axes, inner[0])
            | structured.mean_velocity(
                self.environment, np.moveaxis(inner[1 : 1 + ndim], 0, -1), inner[0]
            )
            | {"mean_phenotype": Variable(self.axes, self.mean_phenotype, "mean phenotype")}
        )
