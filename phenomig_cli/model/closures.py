"""The drift a and diffusion A of the macroscopic equation, along lines of points.

The drift is U plus terms that each hold one derivative. A line along axis j supplies the terms in
∂_j, as increments between its points, so that jumps give finite and convergent contributions.
"""

import copy
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.averages import fine_averages
from phenomig_cli.fields.formulas import TIME, evaluate
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.local_factors import local_factor
from phenomig_cli.model.moments import Moments
from phenomig_cli.model.phenotypes import PhenotypeNodes, by_level, nodes_needed
from phenomig_cli.model.sensor import Sensor
from phenomig_cli.model.states import required_factor
from phenomig_cli.scenario.biology import GammaSpeeds
from phenomig_cli.scenario.expression import Formula

Equation = Literal["transport", "published", "consistent", "reduced"]
_NODES = 16  # Gauss nodes in the phenotype, at least
_PHENOTYPE_STEP = 0.02  # for ∂u/∂y under the Dirac kernel
_FULL_CONTRAST = 1 - 1e-6  # above this, A counts as 0 at one end of a gap
_VANISHING = math.tanh(0.75)  # the contrast at which a gap holds what a square root does
_NUDGE = 1e-7  # of a grid cell: a point is read this far to each side, in case it is on an edge


@dataclass(frozen=True)
class Local:
    """Moments at points. Every array starts with the points' own axes."""

    induced: Floats  # y_K
    chances: Floats  # π, by phenotype node
    velocities: Floats  # u, by phenotype node
    mean: Floats  # U
    covariance: Floats  # D
    speed: Floats  # the mean of |v|
    turning: Floats  # μ, with two more axes of length 1


@dataclass(frozen=True)
class AlongLines:
    """Arrays start with (line, point), or with (line, gap) for the increments."""

    mean: Floats
    covariance: Floats
    speed: Floats
    diffusion: Floats
    increments: Floats  # ∫ (the terms of a in ∂_j) dx_j


class Population:
    """Moments of T averaged over the phenotypes at equilibrium, under the rules of one time."""

    def __init__(self, environment: Environment, time: float = 0.0) -> None:
        self.environment, self.time = environment, time
        self.laws = set(environment.rules) - environment.live_laws  # those whose rules it follows
        self.sensor = Sensor(environment)
        kernel = environment.scenario.kernel
        self.is_dirac = kernel.type == "dirac"
        self.nodes = PhenotypeNodes.gauss(
            kernel, environment.scenario.refine.phenotypes * nodes_needed(kernel, _NODES)
        )

    def without(self, law: str) -> "Population":
        other = copy.copy(self)
        other.laws = self.laws - {law}
        return other

    @property
    def samples_per_point(self) -> int:
        return self.sensor.samples_per_moment * (1 if self.is_dirac else len(self.nodes.values))

    def mean_phenotype(self) -> Floats:
        """⟨y⟩, averaged over each grid cell."""
        walls, grid, field = (
            self.environment.walls,
            self.environment.grid,
            self.environment.phenotype,
        )
        mean = walls.over_open(field) if walls else fine_averages(field, grid)
        if not self.is_dirac:
            mean = by_level(
                lambda induced: self.nodes.stationary(induced) @ self.nodes.values, mean
            )
        return coarsen(mean, grid.shape)

    def velocities(self, points: Floats, phenotypes: Floats) -> Moments:
        """As `Sensor.moments`, for points with any leading axes."""
        *leading, dimensions = points.shape
        flat = phenotypes.reshape(-1, phenotypes.shape[-1])
        found = self.sensor.moments(points.reshape(-1, dimensions), flat)
        found = Moments(*(values.reshape(*leading, *values.shape[1:]) for values in found))
        if not self.environment.scenario.is_extended:
            return found
        factor, speeds = self._factor("speed", points), self.environment.scenario.speed_distribution
        square = factor**2 * (1 + speeds.cv**2 if isinstance(speeds, GammaSpeeds) else 1)
        return found._replace(
            mean=found.mean * factor[..., None, None],
            second=found.second * square[..., None, None, None],
            speed=found.speed * factor[..., None],
        )

    def _factor(self, law: str, points: Floats) -> Floats:
        if law not in self.laws:
            return np.ones(points.shape[:-1])
        state = dict(enumerate(self._nudged(points, 1))) | {TIME: np.array(self.time)}
        required_factor(self.environment, law, state)
        return np.maximum(self._on_both_sides(local_factor(self.environment, law), points), 0)

    def _on_both_sides(self, field: Formula, points: Floats) -> Floats:
        """A point exactly on an edge takes the mean of both sides, which keeps symmetries."""
        sides = (evaluate(field, self._nudged(points, sign), self.time) for sign in (1, -1))
        return np.broadcast_to(sum(sides) / 2, points.shape[:-1])

    def _nudged(self, points: Floats, sign: int) -> list[Floats]:
        grid, coordinates = self.environment.grid, []
        for axis, (nudge, extent) in enumerate(
            zip(_NUDGE * grid.spacing, grid.extent, strict=True)
        ):
            x = points[..., axis] + (sign * nudge - grid.lower[axis])
            x = x % extent if grid.periodic[axis] else np.clip(x, nudge, extent - nudge)
            coordinates.append(grid.lower[axis] + x)
        if self.environment.walls:
            return list(np.moveaxis(self.environment.underfoot(np.stack(coordinates, -1)), -1, 0))
        return coordinates

    def local(self, points: Floats) -> Local:
        induced = self._on_both_sides(self.environment.phenotype, points)
        turning = self.environment.scenario.turning_rate * self._factor("turning", points)
        if self.is_dirac:
            velocities, second, speeds, _ = self.velocities(points, induced[..., None])
            chances, mean, square = (
                np.ones((*induced.shape, 1)),
                velocities[..., 0, :],
                second[..., 0, :, :],
            )
        else:
            chances = by_level(self.nodes.stationary, induced)
            velocities, second, speeds, _ = self.velocities(points, self.nodes.values)
            mean = _average(chances, velocities)
            square = _average(chances, second.reshape(*chances.shape, -1)).reshape(*mean.shape, -1)
        return Local(
            induced=induced,
            chances=chances,
            velocities=velocities,
            mean=mean,
            covariance=square - mean[..., None] * mean[..., None, :],
            speed=(chances * speeds).sum(axis=-1),
            turning=turning[..., None, None],
        )


class Closure:
    def __init__(self, environment: Environment, equation: Equation, time: float = 0.0) -> None:
        scenario = environment.scenario
        self.equation = equation
        self.population = Population(environment, time)
        # With no switches the phenotypes are all alike, or the scenario is refused.
        self.turning, self.switching = scenario.turning_rate, scenario.switching_rate or math.inf
        self.turning_varies = "turning" in self.population.laws
        self.epsilon = scenario.epsilon or 1 / self.turning

    def along(self, points: Floats, axis: int) -> AlongLines:
        """For points (line, point, coordinate) that advance along the axis."""
        local = self.population.local(points)
        mean, covariance = local.mean, local.covariance
        compression = _middle(mean) * _step(mean[..., axis, None])
        if self.equation == "transport":
            return AlongLines(mean, covariance, local.speed, 0 * covariance, 0 * compression)
        if self.equation == "reduced":
            diffusion = np.broadcast_to(self.epsilon * np.eye(mean.shape[-1]), covariance.shape)
            return AlongLines(mean, covariance, local.speed, diffusion, -self.epsilon * compression)
        if self.equation == "published":
            inertia = compression
            spread, lag = self._published(local, axis)
        else:
            inertia = _middle(mean[..., axis, None]) * _step(mean)
            if self.population.is_dirac:
                spread, lag = self._dirac(local, points, axis)
            elif self.population.nodes.memory:
                spread, lag = self._with_memory(local, axis)
            else:
                spread, lag = self._without_memory(local, axis)
        diffusion = covariance / local.turning + spread / self.switching
        turning = self._turning_between(local, axis) if self.turning_varies else self.turning
        increments = -(_step(covariance[..., axis]) + inertia) / turning - lag / self.switching
        return AlongLines(mean, covariance, local.speed, diffusion, increments)

    def _turning_between(self, local: Local, axis: int) -> Floats:
        """μ in each gap. With this mean, ρ D stays level at rest even where D and μ both jump."""
        variance, turning = local.covariance[..., axis, axis] + 1e-150, local.turning[..., 0, 0]
        return (logarithmic_means(variance) / logarithmic_means(variance / turning))[..., None]

    # Each of these returns the phenotype's part of A and of −a, times λ. See docs/model.md.

    def _published(self, local: Local, axis: int) -> tuple[Floats, Floats]:
        if self.population.is_dirac:
            return np.zeros(1), np.zeros(1)
        carried = _middle(local.chances[..., None] * local.velocities)
        fixed_phenotype = _average(_step(local.velocities[..., axis]), carried)  # c
        overall = _middle(local.mean) * _step(local.mean[..., axis, None])
        return _variance(local) / 2, (fixed_phenotype - overall) / 2

    def _dirac(self, local: Local, points: Floats, axis: int) -> tuple[Floats, Floats]:
        if not _step(local.induced).any():
            return np.zeros(1), np.zeros(1)
        near = np.clip(local.induced[..., None] + [-_PHENOTYPE_STEP, _PHENOTYPE_STEP], 0, 1)
        velocities = self.population.velocities(points, near).mean
        slope = np.diff(velocities, axis=-2)[..., 0, :] / np.diff(near, axis=-1)
        shift = _middle(slope) * _step(local.induced)[..., None]  # G
        return np.zeros(1), _middle(local.mean[..., axis, None]) * shift

    def _without_memory(self, local: Local, axis: int) -> tuple[Floats, Floats]:
        theta = local.turning / (local.turning + self.switching)
        variance = _variance(local)
        shift = _average(_step(local.chances), _middle(local.velocities))  # G
        excess = local.chances * (local.velocities[..., axis] - local.mean[..., axis, None])
        correlation = _average(_middle(excess), _step(local.velocities))
        lag = _middle(local.mean[..., axis, None]) * shift
        lag = lag + _middle(theta)[..., 0] * (_step(variance[..., axis]) - correlation)
        return theta * variance, lag + _step(theta)[..., 0] * _middle(variance[..., axis])

    def _with_memory(self, local: Local, axis: int) -> tuple[Floats, Floats]:
        nodes = self.population.nodes
        identity = np.eye(len(nodes.values))

        def resolvent(transitions: Floats, turning: Floats | float = self.turning) -> Floats:
            system = identity + self.switching / turning * (identity - transitions)
            return np.asarray(np.linalg.inv(system))

        def fundamental(induced: Floats) -> Floats:
            backward = np.swapaxes(nodes.transitions(induced), -1, -2)
            return np.asarray(
                np.linalg.inv(identity - backward + nodes.stationary(induced)[:, None])
            )

        if self.turning_varies:
            resolvents = resolvent(by_level(nodes.transitions, local.induced), local.turning)
        else:
            resolvents = by_level(lambda y: resolvent(nodes.transitions(y)), local.induced)
        flux = resolvents @ (local.chances[..., None] * local.velocities)  # q
        head_start = by_level(fundamental, local.induced) @ _excess(local)  # χ
        spread = np.swapaxes(head_start, -1, -2) @ flux
        return spread, _average(_step(flux[..., axis]), _middle(head_start))


def _step(values: Floats) -> Floats:
    return values[:, 1:] - values[:, :-1]


def _middle(values: Floats) -> Floats:
    return (values[:, 1:] + values[:, :-1]) / 2


def _average(weights: Floats, values: Floats) -> Floats:
    """The sum over phenotype nodes of weights (…, node) times values (…, node, component)."""
    return (weights[..., None, :] @ values)[..., 0, :]


def _excess(local: Local) -> Floats:
    """δu: each phenotype's mean velocity, less that of all."""
    return local.velocities - local.mean[..., None, :]


def _variance(local: Local) -> Floats:
    """V: the covariance of the mean velocity among phenotypes."""
    excess = _excess(local)
    return np.swapaxes(local.chances[..., None] * excess, -1, -2) @ excess


def logarithmic_means(values: Floats) -> Floats:
    """With this mean of A, the drift −∂A integrates to exactly −Δ ln A, even across a jump."""
    middle = np.maximum(_middle(values), 0)
    contrast = np.abs(np.diff(values, axis=1)) / np.maximum(2 * middle, 1e-300)
    # A falls to 0 like a square root, where the sensed ring leaves the last moving substrate. That
    # holds few cells, and an infinite logarithm would make a trap of it.
    contrast = np.where(contrast > _FULL_CONTRAST, _VANISHING, np.maximum(contrast, 1e-8))
    return np.asarray(middle * contrast / np.arctanh(contrast))
