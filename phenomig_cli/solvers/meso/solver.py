"""∂ₜf + v·∇f = μ (T ∫f dv − f) + λ (∫K f dy − f)."""

import bisect

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers import structured
from phenomig_cli.solvers.marching import SplitMarching
from phenomig_cli.solvers.meso import kernels
from phenomig_cli.solvers.meso.cut_flight import CutFlight
from phenomig_cli.solvers.meso.epochs import epochs
from phenomig_cli.solvers.meso.flight import BoxFlight
from phenomig_cli.solvers.meso.resolution import UNKNOWNS_PER_THREAD, resolution, steps_per_call
from phenomig_cli.solvers.meso.roughness import STEEPEST_AT_WALLS, roughness
from phenomig_cli.solvers.meso.velocities import Velocities
from phenomig_cli.solvers.nodes import phenotype_nodes
from phenomig_cli.solvers.relaxation import Switching, trapezoidal_survival

# The share of T's spread that the velocities miss, where errors of 5% set in among the assays of
# `make studies`.
_MISMATCH = 0.25


class Kinetic(SplitMarching):
    steepest_at_walls = STEEPEST_AT_WALLS
    only_slanted_walls = False

    def __init__(self, environment: Environment, team: Team) -> None:
        super().__init__(environment)
        grid, self.team = environment.grid, team
        chosen = resolution(environment)
        self.nodes = phenotype_nodes(environment)
        self.velocities = Velocities(environment, chosen.directions)
        self.worst_mismatch = np.zeros(1)  # over the cells, at any save
        sizes = self.velocities, len(self.nodes.values), team
        unknowns = grid.size * len(self.nodes.values) * len(self.velocities.padded)
        self.threads = max(1, min(team.size, unknowns // UNKNOWNS_PER_THREAD))
        self.flight = (
            CutFlight(environment.walls, *sizes, self.threads)
            if environment.walls
            else BoxFlight(grid, *sizes, self.threads)
        )
        self.f, self.turning = self.flight.f, aligned(self.flight.f.shape, float)
        self.cuts = np.linspace(0, len(self.f), self.threads + 1).astype(int).tolist()
        self.workspaces = [aligned((3, self.f[0].size), float) for _ in range(self.threads)]
        self.centres = grid.points()[self.flight.cells]
        self.max_step = chosen.step
        self.field_epochs = epochs(environment)
        self.steps_per_call = 1 if environment.changing_fields else steps_per_call(self.f.size)
        self._sense(0.0)
        self._start_at_equilibrium()

    def _sense(self, time: float) -> None:
        self.sensed_at = time
        self.mismatch = self.velocities.turning(
            self.centres, self.nodes.values, time, self.team, self.turning
        )
        self.switching = Switching(self.environment, self.nodes, self.centres, time)

    def _start_at_equilibrium(self) -> None:
        """Solve μ (T ρ π − f) + λ (P f − f) = 0 in every grid cell."""
        scenario, identity = self.environment.scenario, np.eye(len(self.nodes.values))
        amounts = (
            self.environment.initial_density.reshape(-1, 1)[self.flight.cells]
            * self.switching.stationary
        )
        ratio = scenario.switching_rate / scenario.turning_rate
        resolvent = np.maximum(
            np.linalg.inv(identity + ratio * (identity - self.switching.transitions())), 0
        )
        resolvent *= (amounts / resolvent.sum(axis=1))[:, None]
        np.matmul(resolvent, self.turning, out=self.f)

    def arrays(self) -> State:
        return {"f": self.f, "worst_mismatch": self.worst_mismatch}

    def fly_and_relax(self, step: float, share: float, time: float) -> None:
        if isinstance(self.flight, BoxFlight):
            self.flight.fly_and_relax(step, self._relaxation(step, share, time), self.workspaces)
        else:
            self.flight.fly(step)
            self.relax(step, share, time)

    def relax(self, step: float, share: float, time: float) -> None:
        relaxation = self._relaxation(step, share, time)

        def work(thread: int) -> None:
            first, stop = self.cuts[thread : thread + 2]
            kernels.relax(self.f, relaxation, first, stop, self.workspaces[thread])

        self.team.together(work, self.threads)

    def _relaxation(self, step: float, share: float, time: float) -> kernels.Relaxation:
        middle = time if self.field_epochs is None else 0.0
        if self.field_epochs:
            epoch = bisect.bisect(self.field_epochs, time)
            middle = (self.field_epochs[epoch - 1] + self.field_epochs[epoch]) / 2
        if middle != self.sensed_at:
            self._sense(middle)
        survival = trapezoidal_survival(self.environment.scenario.turning_rate, step) ** (share / 2)
        return kernels.Relaxation(
            turning=self.turning,
            switching=self.switching.propagator(step, share),
            memory=bool(self.nodes.memory),
            survival=survival,
        )

    def _amounts(self) -> Floats:
        """(cell, phenotype): f summed over the velocities."""
        amounts = np.empty(self.f.shape[:2])
        kernels.sum_velocities(self.f, amounts)
        return amounts

    def _sums(self, values: Floats) -> Floats:
        """(cell, …): the sum of f times a function of the velocity."""
        by_entry = np.concatenate([values] * self.f.shape[1])
        return self.f.reshape(len(self.f), -1) @ by_entry

    def grow(self, span: float) -> None:
        amounts, walls = self._amounts(), self.environment.walls
        fraction = walls.openings.fraction.ravel()[self.flight.cells] if walls else np.ones(1)
        found = self.change(amounts.T, self.nodes.values[:, None], fraction, span)
        kernels.renew(self.f, self.turning, found.survival, found.newborn)

    def fields(self) -> Variables:
        amounts, flux = self._amounts(), self._sums(self.velocities.padded)
        mismatch = (amounts * self.mismatch).sum() / (amounts.sum() or 1)
        np.maximum(self.worst_mismatch, mismatch, out=self.worst_mismatch)
        return structured.snapshot(
            self.environment, self.nodes, self._on_grid(amounts), self._on_grid(flux)
        )

    def _on_grid(self, values: Floats) -> Floats:
        return structured.on_grid(self.environment, self.flight.cells, values)

    def mean_speed(self) -> Floats:
        speeds = np.linalg.norm(self.velocities.padded, axis=1)
        sums = self._sums(np.column_stack([speeds, np.ones(len(speeds))]))
        mean = np.nan_to_num(structured.per_cell(*sums.T))
        return self._on_grid(mean).reshape(self.environment.grid.shape)

    def unresolved(self, density: Floats) -> float:
        return roughness(self.environment, density, self.clear_of_walls(density))

    def warnings(self) -> list[str]:
        found = super().warnings() + self.velocities.sensor.warnings()
        if self.worst_mismatch[0] > _MISMATCH:
            key = "meso.speeds"
            if self.environment.grid.ndim == 2:
                key = f"meso.directions above {self.velocities.sectors}"
            found.append(
                "the velocities of `meso` are too few for the way the cells turn: they miss its "
                f"spread by {self.worst_mismatch[0]:.0%}. Raise {key}, or use `phenomig micro`."
            )
        return found

    def constants(self) -> Variables:
        return structured.phenotype_axis(self.nodes)
