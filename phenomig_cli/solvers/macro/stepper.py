"""Lays a scheme out for the compiled stencil, chooses the step, and shares the cells out."""

import math

import numpy as np

from phenomig_cli.arrays import Array, Floats
from phenomig_cli.errors import RunError
from phenomig_cli.model.grid import Grid
from phenomig_cli.model.program import aligned
from phenomig_cli.solvers.barrier import new_barrier
from phenomig_cli.solvers.macro.coefficients import from_lines
from phenomig_cli.solvers.macro.faces import Faces
from phenomig_cli.solvers.macro.stencil import (
    CORRECTION,
    FITTED,
    SHEAR,
    UPWIND,
    Part,
    Stages,
    Stencil,
    march,
)
from phenomig_cli.threads import Team

_GHOSTS = 2
_CELLS_PER_THREAD = 8000  # with fewer, meeting after each stage costs more than it gains
_SLACK = 0.25  # of the fastest cell's outflow, shared among a cell's faces
_TRACE = 1e-11
_SAFETY = 0.999

# Four stages, third order, and non-negative for twice Euler's step (Kraaijevanger, 1991).
SSP = Stages(
    np.array([0, 1, 2, 1]), np.array([1, 2, 1, 0]), np.full(4, 0.5), np.array([1, 1, 1 / 3, 1]), 0.0
)
# The second stage only copies the result back.
EULER = Stages(np.array([0, 1]), np.array([1, 0]), np.array([1.0, 0.0]), np.ones(2), 1.0)


class Stepper:
    def __init__(
        self, grid: Grid, faces: list[Faces], method: int, stages: Stages, team: Team
    ) -> None:
        self.grid, self.stages, self.team = grid, stages, team
        self.shape = tuple(n + 2 * _GHOSTS for n in grid.shape)
        self.stencil, outflow = self._lay_out(faces, method)
        if not math.isfinite(outflow):
            raise RunError("the drift or the diffusion is not finite. Check the fields.")
        self.max_step = _SAFETY / max(outflow * stages.length.max(), 1e-200)
        self.buffers = aligned((3, math.prod(self.shape)), float)
        self.density: Floats = self.buffers[0].reshape(self.shape)[
            (slice(_GHOSTS, -_GHOSTS),) * grid.ndim
        ]
        threads = max(1, min(team.size, grid.size // _CELLS_PER_THREAD, grid.shape[0] // _GHOSTS))
        self.parts = self._share_out(threads)

    def march(self, step: float, count: int) -> None:
        barrier = new_barrier(len(self.parts))

        def work(thread: int) -> None:
            march(self.stencil, self.stages, self.parts[thread], self.buffers, step, count, barrier)

        self.team.together(work, len(self.parts))

    def _lay_out(self, faces: list[Faces], method: int) -> tuple[Stencil, float]:
        """The stencil, and the largest share of a cell that can leave it per unit time."""
        grid, size = self.grid, math.prod(self.shape)
        rates = aligned((3, grid.ndim, size), float)
        cross = aligned((grid.ndim, len(faces[0].cross), size), float)
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(grid.ndim)])
        outflow = np.zeros(size)
        for axis, across in enumerate(faces):
            for rate, values in zip(
                rates, (across.forward, across.backward, across.lean), strict=True
            ):
                rate[axis] = self._padded(values, axis)
            for slot, values in enumerate(across.cross):
                cross[axis, slot] = self._padded(values, axis)
            outflow += rates[0, axis] + np.roll(rates[1, axis], strides[axis])
        fastest = float(outflow.max())
        rates[:2][rates[:2] < 1e-100 * fastest] = 0
        # Rounding leaves traces where symmetry says 0, and they would cost whole loops.
        rates[2][np.abs(rates[2]) < _TRACE * (1 if method == FITTED else fastest)] = 0
        cross[np.abs(cross) < _TRACE * fastest] = 0
        boost = {FITTED: 1.25, UPWIND: 1.0}.get(method, 2.0)
        slack = _SLACK * fastest / (2 * grid.ndim)
        stencil = Stencil(strides, rates[0], rates[1], rates[2], cross, method, boost, slack)
        return stencil, (boost + _SLACK) * fastest

    def _padded(self, values: Floats, axis: int) -> Floats:
        """(line, face) values in the flat layout. Nothing crosses a wall."""
        if self.grid.periodic[axis]:
            lines = np.pad(values[:, :-1], [(0, 0), (_GHOSTS - 1, _GHOSTS + 1)], "wrap")
        else:
            lines = np.pad(values[:, 1:-1], [(0, 0), (_GHOSTS, _GHOSTS + 1)])
        padding = [
            (0, 0) if other == axis else (_GHOSTS, _GHOSTS) for other in range(self.grid.ndim)
        ]
        return np.pad(from_lines(lines, self.grid, axis), padding).ravel()

    def _share_out(self, threads: int) -> list[Part]:
        """Whole slabs of the first axis. Each thread fills the ghosts that copy its own cells."""
        slab, ghosts = int(self.stencil.strides[0]), self._ghosts()
        cuts = (np.linspace(0, self.grid.shape[0], threads + 1).astype(int) + _GHOSTS) * slab
        tile = max(1024, 6 * slab)
        parts = []
        for thread, (start, stop) in enumerate(
            zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True)
        ):
            own = ghosts[(ghosts[:, 1] >= start) & (ghosts[:, 1] < stop)]
            tiles = [slice(at - slab, min(at + tile, stop)) for at in range(start, stop, tile)]
            needs, room = (
                np.array(list(map(self._needs, tiles))),
                aligned((self.grid.ndim, tile + slab), float),
            )
            parts.append(Part(thread, start, stop, tile, needs, own, room))
        return parts

    def _needs(self, faces: slice) -> Array:
        stencil = self.stencil
        corrected = stencil.lean[:, faces].any(axis=1) & (stencil.method != UPWIND)
        return np.asarray(
            SHEAR * stencil.cross[..., faces].any(axis=(1, 2)) + CORRECTION * corrected
        )

    def _ghosts(self) -> Array:
        """Periodic copies, and linear extrapolation at walls; last axis first, for the corners."""
        index, rules = np.arange(math.prod(self.shape)).reshape(self.shape), []
        for axis in reversed(range(self.grid.ndim)):
            layers = np.moveaxis(index[(slice(_GHOSTS, -_GHOSTS),) * axis], axis, 0)
            cells, inner = self.grid.shape[axis], layers[_GHOSTS:-_GHOSTS]
            if self.grid.periodic[axis]:
                outside = (*range(-_GHOSTS, 0), *range(cells, cells + _GHOSTS))
                triples = [(cell, cell % cells, cell % cells) for cell in outside]
            else:
                triples = [(-1, 0, min(1, cells - 1)), (cells, cells - 1, max(cells - 2, 0))]
            for ghost, near, far in triples:
                rules.append(
                    np.stack([layers[ghost + _GHOSTS], inner[near], inner[far]], -1).reshape(-1, 3)
                )
        return np.concatenate(rules).astype(np.uint64)
