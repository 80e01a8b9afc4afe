"""∂ₜN + ∇·(N u) = λ (∫K N dy − N): the limit of frequent turns."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import Population
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers import structured
from phenomig_cli.solvers.macro.coefficients import face_points, from_lines
from phenomig_cli.solvers.macro.faces import stencil_method, upwind_faces
from phenomig_cli.solvers.macro.stepper import EULER, SSP, Stepper
from phenomig_cli.solvers.marching import SplitMarching
from phenomig_cli.solvers.nodes import phenotype_nodes
from phenomig_cli.solvers.relaxation import Switching


class FastTurning(SplitMarching):
    def __init__(self, environment: Environment, team: Team) -> None:
        super().__init__(environment)
        grid, options = environment.grid, environment.scenario.macro
        self.nodes = phenotype_nodes(environment)
        population = Population(environment)
        self.sensor = population.sensor

        def along(line: Floats) -> Floats:
            return population.velocities(line, self.nodes.values)[0]

        # For each axis, (line, face, node): the velocity across the faces.
        normal = [
            np.stack(team.map(along, face_points(grid, axis)))[..., axis]
            for axis in range(grid.ndim)
        ]
        centred = [
            from_lines((u[:, 1:] + u[:, :-1]) / 2, grid, axis) for axis, u in enumerate(normal)
        ]
        self.velocities = np.stack(centred, axis=-1).reshape(grid.size, -1, grid.ndim)
        method = stencil_method(options.scheme, diffuses=False)
        self.steppers = [
            Stepper(
                grid,
                [
                    upwind_faces(u[..., node], 0.0, width)
                    for u, width in zip(normal, grid.spacing, strict=True)
                ],
                method,
                EULER if options.integrator == "euler" else SSP,
                team,
            )
            for node in range(len(self.nodes.values))
        ]
        self.max_step = min(stepper.max_step for stepper in self.steppers)
        self.switching = Switching(environment, self.nodes)
        self._scatter(environment.initial_density.reshape(-1, 1) * self.switching.stationary)

    def _gather(self) -> Floats:
        """N, as (cell, node)."""
        return np.stack([stepper.density.ravel() for stepper in self.steppers], axis=-1)

    def _scatter(self, amounts: Floats) -> None:
        for stepper, values in zip(self.steppers, amounts.T, strict=True):
            stepper.density[...] = values.reshape(stepper.density.shape)

    def arrays(self) -> State:
        return {f"node_{index}": stepper.density for index, stepper in enumerate(self.steppers)}

    def fly(self, step: float) -> None:
        for stepper in self.steppers:
            stepper.march(step, 1)

    def relax(self, step: float, share: float, time: float) -> None:
        self._scatter(
            np.einsum("ckl,cl->ck", self.switching.propagator(step, share), self._gather())
        )

    def fields(self) -> Variables:
        amounts = self._gather()
        flux = np.einsum("ck,cki->ci", amounts, self.velocities)
        return structured.snapshot(self.environment, self.nodes, amounts, flux)

    def warnings(self) -> list[str]:
        return super().warnings() + self.sensor.warnings()

    def constants(self) -> Variables:
        return structured.phenotype_axis(self.nodes)
