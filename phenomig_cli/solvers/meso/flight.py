"""Lays a box with no walls in it out for the kernels."""

from itertools import pairwise

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.threads import Team
from phenomig_cli.solvers.ghosts import LAYERS, layers
from phenomig_cli.solvers.meso import kernels
from phenomig_cli.solvers.meso.velocities import VelocityGrid


class BoxFlight:
    """Each thread has a block of whole rows."""

    def __init__(
        self, grid: Grid, velocities: VelocityGrid, phenotypes: int, team: Team, threads: int
    ) -> None:
        self.grid, self.velocities, self.team = grid, velocities, team
        self.cells = np.arange(grid.size)
        self.f: Floats = aligned((grid.size, phenotypes, len(velocities.padded)), float)
        self.rows = self.f.reshape(grid.shape[0], -1)
        self.box = self.f.reshape(grid.shape[0], -1, self.f[0].size)
        cuts = np.unique(np.linspace(0, grid.shape[0], threads + 1).astype(int)).tolist()
        columns = grid.shape[-1] * (grid.ndim - 1)  # a line has no second sweep
        self.sweeps = [
            (
                self._sweep(0, *ends, self.rows.shape[1]),
                self._sweep(grid.ndim - 1, 0, columns, self.f[0].size),
            )
            for ends in pairwise(cuts)
        ]

    def _sweep(self, axis: int, first: int, stop: int, width: int) -> kernels.Sweep:
        grid, (_, phenotypes, count) = self.grid, self.f.shape
        beyond = {layer.cell: layer for layer in layers(grid.shape[axis], grid.periodic[axis])}
        cells = [*range(first - LAYERS, first), *range(stop, stop + LAYERS)]
        same = np.arange(phenotypes * count, dtype=np.uint64).reshape(phenotypes, count)
        mirrored = same[:, self.velocities.mirrored(axis)]
        order = [mirrored if cell in beyond and beyond[cell].mirrored else same for cell in cells]
        return kernels.Sweep(
            first=first,
            stop=stop,
            speed=np.tile(self.velocities.padded[:, axis] / grid.spacing[axis], phenotypes),
            ghosts=np.array([beyond[cell].near if cell in beyond else cell for cell in cells]),
            order=np.array([each.ravel() for each in order]),
            work=aligned((kernels.SWEEP_ROWS, width), float),
        )

    def fly(self, step: float) -> None:
        none = np.zeros((0, 0, 0))
        relaxation = kernels.Relaxation(turning=none, switching=none, memory=False, survival=1.0)
        self.fly_and_relax(step, relaxation, [np.zeros((0, 0))] * len(self.sweeps))

    def fly_and_relax(
        self, step: float, relaxation: kernels.Relaxation, workspaces: list[Floats]
    ) -> None:
        def work(thread: int) -> None:
            kernels.advance(
                self.box, self.rows, *self.sweeps[thread], step, relaxation, workspaces[thread]
            )

        for down, _ in self.sweeps:
            kernels.gather(self.rows, down)
        self.team.together(work, len(self.sweeps))
