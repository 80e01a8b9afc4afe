"""Lays a box with no walls in it out for the kernel of flight."""

import math
from itertools import product

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.threads import Team
from phenomig_cli.solvers.ghosts import Ghosts, layers
from phenomig_cli.solvers.meso import kernels
from phenomig_cli.solvers.meso.velocities import Velocities

_ROW = 512  # entries that a sweep takes at once, so that its eight rows stay in cache


class BoxFlight:
    def __init__(
        self, grid: Grid, velocities: Velocities, phenotypes: int, team: Team, threads: int
    ) -> None:
        self.grid, self.velocities, self.team, self.threads = grid, velocities, team, threads
        self.cells = np.arange(grid.size)
        self.f: Floats = aligned((grid.size, phenotypes, len(velocities.vectors)), float)
        self.sweeps = [self._plan_sweep(axis) for axis in range(grid.ndim)]

    def _plan_sweep(self, axis: int) -> tuple[Floats, kernels.Sweep, list[tuple[Array, Floats]]]:
        """A view of f by lines, the rule of flight, and each thread's tasks and room."""
        grid, velocities = self.grid, self.f.shape[2]
        lines = self.f.reshape(math.prod(grid.shape[:axis]), grid.shape[axis], -1)
        groups = min(lines.shape[2] // velocities, max(1, _ROW // velocities))
        speed = np.tile(self.velocities.vectors[:, axis] / grid.spacing[axis], groups)
        mirror = (np.arange(groups)[:, None] * velocities + self.velocities.mirrored(axis)).ravel()
        tasks = np.array(list(product(range(len(lines)), range(0, lines.shape[2], len(speed)))))
        shares = [
            (share, aligned((kernels.SWEEP_ROWS, len(speed)), float))
            for share in np.array_split(tasks, self.threads)
        ]
        ghosts = _ghosts(lines.shape[1:], grid.periodic[axis], mirror)
        return lines, kernels.Sweep(speed=speed, ghosts=ghosts), shares

    def fly(self, step: float) -> None:
        for axis in range(len(self.sweeps)):
            self._sweep(axis, step)

    def _sweep(self, axis: int, step: float) -> None:
        lines, sweep, shares = self.sweeps[axis]
        self.team.together(
            lambda thread: kernels.fly(lines, sweep, step, *shares[thread]), self.threads
        )


def _ghosts(line: tuple[int, ...], periodic: bool, mirror: Array) -> Ghosts:
    """For a line of (cells, entries). A wall turns each entry into its `mirror`."""
    (cells, stride), entries = line, np.arange(len(mirror))
    sources = [
        layer.near * stride + (mirror if layer.mirrored else entries)
        for layer in layers(cells, periodic)
    ]
    near = np.transpose(sources).ravel().astype(np.uint64)
    target = np.arange(near.size, dtype=np.uint64).reshape(len(sources), -1).T.ravel()
    return Ghosts(target=target, near=near, far=near, sign=np.ones(near.size), floor=0.0)
