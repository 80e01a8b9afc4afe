"""One cohort's f: how it starts, flies, relaxes and grows."""

import math
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.phenotypes import PhenotypeNodes, hats
from phenomig_cli.model.samplers import phenotype_sampler
from phenomig_cli.solvers.meso.cut_flight import CutFlight
from phenomig_cli.solvers.meso.extended import kernels
from phenomig_cli.solvers.meso.extended.cohorts import Cohort
from phenomig_cli.solvers.meso.extended.laws import NodeLaws, Tables
from phenomig_cli.solvers.meso.flight import BoxFlight
from phenomig_cli.solvers.meso.resolution import UNKNOWNS_PER_THREAD, cohort_step
from phenomig_cli.solvers.meso.velocities import VelocityGrid
from phenomig_cli.solvers.relaxation import sample_points
from phenomig_cli.solvers.turnover import Change, Growing

MOST_FLIGHTS_PER_STEP = 2  # with more, the trapezoidal rule would turn more cells than there are
_MOST_SQUARINGS = 20  # of a matrix of switches: a million switches are far into equilibrium


class _StepShare(NamedTuple):
    """Of a step's relaxation."""

    explicit: float
    implicit: float


_WHOLE, _BEFORE_A_STOP, _AFTER_A_STOP = (
    _StepShare(0.5, 0.5),
    _StepShare(0.5, 0.0),
    _StepShare(0.0, 0.5),
)


class Distribution:
    def __init__(
        self,
        environment: Environment,
        cohort: Cohort,
        nodes: PhenotypeNodes,
        count: int,
        team: Team,
    ) -> None:
        grid, phenotypes = environment.grid, len(nodes.values)
        self.environment, self.cohort, self.nodes, self.team = environment, cohort, nodes, team
        self.velocities = velocities = VelocityGrid(grid.ndim, count, cohort.speeds.values)
        unknowns = grid.size * phenotypes * len(velocities.padded)
        threads = max(1, min(team.size, unknowns // UNKNOWNS_PER_THREAD))
        sizes = velocities, phenotypes, team, threads
        walls = environment.walls
        self.flight = CutFlight(walls, *sizes) if walls else BoxFlight(grid, *sizes)
        self.f, self.max_step = self.flight.f, cohort_step(environment, cohort)
        # The same memory as (cell, phenotype, direction, speed).
        self.by_direction = self.f[..., : len(velocities.vectors)].reshape(
            len(self.f), phenotypes, velocities.sectors, -1
        )
        self._cuts = np.linspace(0, len(self.f), threads + 1).astype(int).tolist()
        self._workspaces = [
            (
                aligned((kernels.TURN_ROWS, velocities.sectors), float),
                aligned(self.f[0].shape, float),
            )
            for _ in range(threads)
        ]
        self._relaxations: dict[_StepShare, tuple[float, kernels.Relaxation]] = {}
        self._tables = Tables()

    def obey(self, tables: Tables) -> None:
        """They replace those of the same names."""
        self._tables |= tables
        self._relaxations = {}

    @property
    def laws(self) -> NodeLaws:
        return NodeLaws(**self._tables)

    def _first_velocities(self) -> Floats:
        """(cell, phenotype, direction, speed): the chances after a turn from a uniform heading."""
        headings, speeds = self.laws.headings, self.laws.speeds
        if speeds.shape[2] == 1:
            headings = headings.mean(axis=2, keepdims=True)
        return np.asarray((headings[..., None] * speeds).mean(axis=2))

    def start(self, amounts: Floats, centres: Floats) -> None:
        """As `micro` starts a cell: it switches, turns, and may switch again."""
        laws, rounds = self.laws, phenotype_sampler(self.nodes.kernel).switches_to_forget
        switches = self._as_matrices(laws.switches)
        switched = self._induced(centres)[:, None, None] @ np.linalg.matrix_power(switches, rounds)
        f = self._turned(switched[:, :, 0]) * amounts[:, None, None, None]
        chance = np.swapaxes(laws.switching / (laws.switching + laws.turning + 1e-300), 1, 2)
        again = _switches_before_a_turn(chance[..., None], switches, rounds)
        # The letters are for cell, direction, phenotype, new phenotype and speed.
        self.by_direction[...] = np.einsum("cdpn,cpds->cnds", again, f)

    def _induced(self, centres: Floats) -> Floats:
        """(cell, phenotype): the chances of the substrate's own."""
        places, phenotype = sample_points(self.environment, centres), self.environment.phenotype
        induced = (evaluate(phenotype, list(points.T)) for points in places)
        return np.asarray(np.mean([hats(self.nodes.values, each) for each in induced], axis=0))

    def _turned(self, chances: Floats) -> Floats:
        """From (cell, old direction, phenotype) to (cell, phenotype, direction, speed)."""
        weights = np.swapaxes(chances, 1, 2)[..., None, None] / chances.shape[1]
        turned = self.laws.headings[..., None] * self.laws.speeds
        if 1 in (turned.shape[2], chances.shape[1]):  # the old direction matters to just one
            return np.asarray(weights.sum(axis=2) * self._first_velocities())
        return np.asarray((weights * turned).sum(axis=2))

    def _as_matrices(self, values: Floats) -> Floats:
        """(cell, phenotype, direction, new phenotype) as (cell, direction, phenotype, new)."""
        cells, _, directions, nodes = values.shape
        return np.swapaxes(np.broadcast_to(values, (cells, nodes, directions, nodes)), 1, 2)

    def substeps(self, step: float) -> int:
        return math.ceil(step / self.max_step * (1 - 1e-9))

    def march(self, step: float, steps: range, between_stops: int) -> None:
        """Take some of the steps from one stop to the next."""
        for done in steps:
            if done == 0:
                self._relax(step, _AFTER_A_STOP)
            self.flight.fly(step)
            self._relax(step, _BEFORE_A_STOP if done == between_stops - 1 else _WHOLE)

    def _relax(self, step: float, part: _StepShare) -> None:
        if self._relaxations.get(part, (None,))[0] != step:
            self._relaxations[part] = step, self._relaxation(step, part)
        relaxation = self._relaxations[part][1]

        def work(thread: int) -> None:
            first, stop = self._cuts[thread : thread + 2]
            kernels.relax(self.f, relaxation, first, stop, *self._workspaces[thread])

        self.team.together(work, len(self._workspaces))

    def _relaxation(self, step: float, part: _StepShare) -> kernels.Relaxation:
        laws, switches = self.laws, np.zeros((0, 0, 0, 0))
        turns, share = (
            np.minimum(laws.turning * step, MOST_FLIGHTS_PER_STEP),
            part.explicit + part.implicit,
        )
        survival = (1 - part.explicit * turns) / (1 + part.implicit * turns)
        if len(self.nodes.values) > 1 and laws.flows.any():
            switches = _propagator(self._as_matrices(laws.flows) * (step * share / 2))
            switches = np.ascontiguousarray(np.swapaxes(switches, 1, 2))
        survival = np.broadcast_to(survival, (*survival.shape[:2], self.velocities.sectors)).copy()
        return kernels.Relaxation(
            survival, part.implicit / share, laws.headings, laws.speeds, switches
        )

    def growing(self) -> Growing:
        return Growing(self.by_direction.sum(axis=-1), self.laws.division, self.laws.death)

    def grow(self, change: Change) -> None:
        self.by_direction *= change.survival[..., None]
        if self.laws.division.any():
            newborn = change.newborn.sum(axis=-1)[..., None, None]
            self.by_direction += newborn * self._first_velocities()


def _propagator(flows: Floats) -> Floats:
    """The exponential of a generator with these off-diagonal entries, by Padé and squaring."""
    identity, leaving = np.eye(flows.shape[-1]), flows.sum(axis=-1, keepdims=True)
    squarings = min(max(0, math.ceil(math.log2(leaving.max()))), _MOST_SQUARINGS)
    half = (flows - identity * leaving) / np.maximum(2.0**squarings, leaving) / 2
    matrices = np.linalg.matrix_power(
        np.linalg.solve(identity - half, identity + half), 2**squarings
    )
    matrices = np.maximum(matrices, 0)
    return np.asarray(matrices / matrices.sum(axis=-1, keepdims=True))


def _switches_before_a_turn(chance: Floats, switches: Floats, most: int) -> Floats:
    """Where a cell ends that switches with this chance at each event, up to so many times."""
    identity, once = np.eye(switches.shape[-1]), chance * switches
    last = np.linalg.matrix_power(once, most)
    fewer = np.linalg.solve(identity - once * (1 - 1e-12), identity - last)
    ends = np.maximum(fewer * np.swapaxes(1 - chance, -1, -2) + last, 0)
    return np.asarray(ends / ends.sum(axis=-1, keepdims=True))
