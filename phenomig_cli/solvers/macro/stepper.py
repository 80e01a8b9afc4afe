"""Lays a scheme out for the compiled stencil, chooses the step, and shares the cells out."""

import math

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.grid import Grid
from phenomig_cli.jit.barrier import new_barrier
from phenomig_cli.jit.crew import Crew
from phenomig_cli.jit.memory import aligned
from phenomig_cli.jit.threads import Team
from phenomig_cli.solvers.ghosts import LAYERS, padded_ghosts, padded_shape, sourced_within
from phenomig_cli.solvers.macro.coefficients import from_lines
from phenomig_cli.solvers.macro.faces import Faces
from phenomig_cli.solvers.macro.stencil import (
    CORRECTION,
    CUT,
    FITTED,
    SHEAR,
    UPWIND,
    CutTerms,
    Part,
    Stages,
    Stencil,
    march,
)

_CELLS_PER_THREAD = 8000  # with fewer, meeting after each stage costs more than it gains
_SLACK = 0.25  # of the fastest cell's outflow, shared among a cell's faces
_TRACE = 1e-11  # of the fastest rate: less is rounding, where symmetry says 0
_VANISHING = 1e-100  # of the fastest rate: less is set to 0, since subnormal products are slow
_SAFETY = 0.999  # of the longest step that keeps the density non-negative, against rounding
# `Stencil.boost`: how many times its first-order flux a corrected face may carry.
_BOOST = {FITTED: 1.25, UPWIND: 1.0}
_MUSCL_BOOST = 2.0  # a limited slope can double the value at a face
# A thread takes its cells a tile at a time, so that their fluxes stay in the cache.
_LEAST_TILE = 1024  # cells
_SLABS_PER_TILE = 6  # at least, since each tile works out the fluxes of one slab again
_BUFFERS = 5  # those that an integrator leaves alone take no memory

# Four stages, third order, and non-negative for twice Euler's step (Kraaijevanger, 1991).
SSP = Stages(
    source=np.array([0, 1, 2, 1]),
    target=np.array([1, 2, 1, 0]),
    base=np.zeros(4, int),
    length=np.full(4, 0.5),
    weight=np.array([1, 1, 1 / 3, 1]),
    centring=0.0,
)
# The second stage only copies the result back.
EULER = Stages(
    source=np.array([0, 1]),
    target=np.array([1, 0]),
    base=np.zeros(2, int),
    length=np.array([1.0, 0.0]),
    weight=np.ones(2),
    centring=1.0,
)
_RATE = Stages(
    source=np.array([0]),
    target=np.array([1]),
    base=np.array([0]),
    length=np.ones(1),
    weight=np.ones(1),
    centring=0.0,
    kept=0.0,
)


class Stepper:
    def __init__(
        self,
        grid: Grid,
        faces: list[Faces],
        method: int,
        stages: Stages,
        team: Team,
        terms: CutTerms | None = None,
    ) -> None:
        self.grid, self.stages, self.team = grid, stages, team
        self.shape = padded_shape(grid)
        self.stencil = stencil = self._lay_out(faces, method, terms or CutTerms.none())
        self.heed_rates()
        # Rounding leaves traces where symmetry says 0, and they would cost whole loops.
        stencil.lean[np.abs(stencil.lean) < _TRACE * (1 if method == FITTED else self.fastest)] = 0
        stencil.cross[np.abs(stencil.cross) < _TRACE * self.fastest] = 0
        self.buffers = aligned((_BUFFERS, math.prod(self.shape)), float)
        inside = (slice(LAYERS, -LAYERS),) * grid.ndim
        self.density: Floats = self.buffers[0].reshape(self.shape)[inside]
        self._rate: Floats = self.buffers[1].reshape(self.shape)[inside]
        threads = max(1, min(team.size, grid.size // _CELLS_PER_THREAD, grid.shape[0] // LAYERS))
        self.crew, self._parts = Crew(threads), dict[int, list[Part]]()

    def heed_rates(self) -> None:
        """Find the largest share of a cell that can leave it per unit time, and the step."""
        stencil, outflow = self.stencil, np.zeros(math.prod(self.shape))
        for forward, backward, stride in zip(
            stencil.forward, stencil.backward, stencil.strides, strict=True
        ):
            outflow += forward + np.roll(backward, stride)
        self.fastest = fastest = float(outflow.max())
        if not math.isfinite(fastest):
            raise RunError("the drift or the diffusion is not finite. Check the fields.")
        for rate in (stencil.forward, stencil.backward):
            rate *= rate >= _VANISHING * fastest
        self.stencil = stencil._replace(slack=_SLACK * fastest / (2 * self.grid.ndim))
        most = (stencil.boost + _SLACK) * fastest
        self.max_step = _SAFETY / max(most * self.stages.length.max(), 1e-200)

    def march(self, step: float, count: int, stages: Stages | None = None) -> None:
        if (threads := self.crew.size) not in self._parts:
            self._parts[threads] = self._share_out(threads)
        parts, barrier, own = self._parts[threads], new_barrier(threads), stages or self.stages

        def work(thread: int) -> None:
            march(self.stencil, own, parts[thread], self.buffers, step, count, barrier)

        self.crew.run(self.team, work)

    def rate(self) -> Floats:
        """∂ₜρ at the present density. It lies in a buffer, until the next call."""
        self.march(1.0, 1, _RATE)
        return self._rate

    @property
    def diffusive_share(self) -> float:
        """The share of the fastest outflow that is diffusion: matched by a flow the other way."""
        both_ways = 2 * np.minimum(self.stencil.forward, self.stencil.backward).sum(axis=0)
        return float(both_ways.max()) / (self.fastest or 1)

    def _lay_out(self, faces: list[Faces], method: int, terms: CutTerms) -> Stencil:
        grid, size = self.grid, math.prod(self.shape)
        forward, backward, lean = aligned((3, grid.ndim, size), float)
        cross = aligned((grid.ndim, len(faces[0].cross), size), float)
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(grid.ndim)])
        for axis, across in enumerate(faces):
            forward[axis] = self.on_faces(across.forward, axis)
            backward[axis] = self.on_faces(across.backward, axis)
            lean[axis] = self.on_faces(across.lean, axis)
            for slot, values in enumerate(across.cross):
                cross[axis, slot] = self.on_faces(values, axis)
        return Stencil(
            strides=strides,
            forward=forward,
            backward=backward,
            lean=lean,
            cross=cross,
            terms=terms,
            method=method,
            boost=_BOOST.get(method, _MUSCL_BOOST),
            slack=0.0,
        )

    def in_cells(self, values: Floats) -> Floats:
        """Values on the grid in the flat layout, wrapped round so that periodic seams join."""
        for axis, count in enumerate(values.shape):
            values = values.take(np.arange(-LAYERS, count + LAYERS), axis, mode="wrap")
        return values.ravel()

    def on_faces(self, values: Floats, axis: int) -> Floats:
        """(line, face) values in the flat layout. Nothing crosses a wall."""
        if self.grid.periodic[axis]:
            lines = np.pad(values[:, :-1], [(0, 0), (LAYERS - 1, LAYERS + 1)], "wrap")
        else:
            lines = np.pad(values[:, 1:-1], [(0, 0), (LAYERS, LAYERS + 1)])
        padding = [(0, 0) if other == axis else (LAYERS, LAYERS) for other in range(self.grid.ndim)]
        return np.pad(from_lines(lines, self.grid, axis), padding).ravel()

    def _share_out(self, threads: int) -> list[Part]:
        """Give each thread whole slabs of the first axis, and the ghosts that copy its cells."""
        slab, ghosts = int(self.stencil.strides[0]), padded_ghosts(self.grid, extrapolate=True)
        cuts = (np.linspace(0, self.grid.shape[0], threads + 1).astype(int) + LAYERS) * slab
        tile = max(_LEAST_TILE, _SLABS_PER_TILE * slab)
        parts = []
        for thread, (start, stop) in enumerate(
            zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True)
        ):
            own = sourced_within(ghosts, start, stop)
            tiles = [slice(at - slab, min(at + tile, stop)) for at in range(start, stop, tile)]
            needs, flux = (
                np.array(list(map(self._needs, tiles))),
                aligned((self.grid.ndim, tile + slab), float),
            )
            parts.append(
                Part(
                    thread=thread,
                    start=start,
                    stop=stop,
                    tile=tile,
                    needs=needs,
                    ghosts=own,
                    flux=flux,
                )
            )
        return parts

    def _needs(self, faces: slice) -> Array:
        stencil = self.stencil
        corrected = stencil.lean[:, faces].any(axis=1) & (stencil.method != UPWIND)
        ends = np.add.outer(
            [faces.start, faces.stop], np.arange(self.grid.ndim) * stencil.lean.shape[1]
        )
        cut = np.diff(np.searchsorted(stencil.terms.face, ends), axis=0)[0] > 0
        sheared = stencil.cross[..., faces].any(axis=(1, 2))
        return np.asarray(SHEAR * sheared + CORRECTION * corrected + CUT * cut)
