"""Diffusion among the open grid cells, with no flux through a wall or a closed end.

Arrays here have an entry for each open grid cell along their last axis.
"""

import math
from collections.abc import Callable
from functools import lru_cache, reduce

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import distance_transform_edt
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg, splu

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.model.environment import Environment

_RESIDUAL = 1e-6  # at which conjugate gradients stop, as a share of the first guess's
_MOST_ITERATIONS = 5000  # a maze in 3D needs hundreds; anything else, about ten
# The preconditioner solves exactly for a shift that is rounded to powers of this. So one
# factorisation serves for many steps, and still follows from the present step alone.
_SHIFT_BASE = 8.0
_FACTORISATIONS = 4  # that are kept
_SMOOTHING_PASSES = 3  # implicit steps among walls, which come within 15% of a Gaussian's noise


class Laplacian:
    def __init__(self, environment: Environment) -> None:
        self.grid, self.walls = environment.grid, environment.walls
        fraction = environment.open_fraction
        self.open = np.flatnonzero(fraction > 0)
        self.volumes = fraction.ravel()[self.open]
        self._weights = self.volumes / self.volumes.sum()
        nearest = distance_transform_edt(fraction == 0, self.grid.spacing, False, True)
        self._nearest = np.searchsorted(self.open, np.ravel_multi_index(nearest, fraction.shape))
        self._outflow = self._outflow_matrix()
        self._compartments = connected_components(self._outflow != 0, directed=False)[1]
        self._eigenvalues = self._spectrum()
        self._factorised = lru_cache(_FACTORISATIONS)(self._factorise)

    def inside(self, values: Floats) -> Floats:
        """From (…, grid…)."""
        flat = values.reshape(*values.shape[: -self.grid.ndim], self.grid.size)
        return flat[..., self.open] if self.walls else flat

    def on_grid(self, values: Floats) -> Floats:
        """To (…, grid…). A closed grid cell takes the value of the nearest open one."""
        if self.walls:
            return np.asarray(values[..., self._nearest])
        return values.reshape(*values.shape[:-1], *self.grid.shape)

    def mean(self, values: Floats) -> Floats:
        """Over what is open."""
        return np.asarray(np.einsum("...i,i", values, self._weights))

    def solve(self, shift: Floats | float, source: Floats, guess: Floats) -> Floats:
        """x from (shift − Δ) x = source, for a positive shift."""
        diagonal, size = self.volumes * shift, (len(source), len(source))

        def applied(values: Floats) -> Floats:
            return np.asarray(diagonal * values + self._outflow @ values)

        residual = self.volumes * source - applied(guess)
        scale = np.abs(residual).max() or 1.0  # so that no unit makes its squares underflow
        inverse = LinearOperator(size, self._preconditioner(shift), dtype=float)
        operator = LinearOperator(size, applied, dtype=float)
        step, failed = cg(
            operator, residual / scale, rtol=_RESIDUAL, maxiter=_MOST_ITERATIONS, M=inverse
        )
        if failed:
            raise RunError("diffusion among these walls could not be solved. Raise grid.spacing.")
        found, parts = guess + scale * step, self._compartments
        # Under fast diffusion the residual hardly shows an error in a compartment's total.
        lacking = np.bincount(parts, self.volumes * source - diagonal * found)
        return np.asarray(found + (lacking / np.bincount(parts, diagonal))[parts])

    def smoothed(self, values: Floats, width: float) -> Floats:
        """(row, open cell) values, spread out to this standard deviation along each axis."""
        if not width:
            return values
        if not self.walls:
            damping = np.exp(-(width**2) / 2 * self._eigenvalues)
            return self.inside(self._filtered(self.on_grid(values), damping))
        shift = 2 * _SMOOTHING_PASSES / width**2
        for _ in range(_SMOOTHING_PASSES):
            values = np.array([self.solve(shift, shift * row, row) for row in values])
        return values

    def _outflow_matrix(self) -> sparse.csr_array:
        """−Δ, times the open share of each grid cell."""
        grid, numbers = self.grid, np.arange(self.grid.size).reshape(self.grid.shape)
        links = sparse.csr_array((grid.size, grid.size))
        for axis, spacing in enumerate(grid.spacing):
            aperture = self.walls.apertures[axis].copy() if self.walls else np.ones(grid.shape)
            np.moveaxis(aperture, axis, 0)[-1] *= grid.periodic[axis]
            ends = numbers.ravel(), np.roll(numbers, -1, axis).ravel()
            links += sparse.csr_array((aperture.ravel() / spacing**2, ends), links.shape)
        links = (links + links.T)[self.open][:, self.open]
        return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)

    def _spectrum(self) -> Floats:
        """The eigenvalues of −Δ with no walls, as `_filtered` orders them."""
        grid, along = self.grid, []
        last_periodic = max(np.flatnonzero(grid.periodic), default=None)
        for axis, (count, spacing) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
            modes = np.arange(count // 2 + 1 if axis == last_periodic else count)
            angles = (2 if grid.periodic[axis] else 1) * math.pi * modes / count
            along.append((2 * np.sin(angles / 2) / spacing) ** 2)
        return np.asarray(reduce(np.add.outer, along))

    def _filtered(self, values: Floats, factors: Floats) -> Floats:
        """With each mode multiplied: cosines along a closed axis, and waves on a periodic one."""
        axes = range(-self.grid.ndim, 0)
        closed = [axis for axis in axes if not self.grid.periodic[axis]]
        periodic = [axis for axis in axes if self.grid.periodic[axis]]
        values = fft.dctn(values, axes=closed)
        if periodic:
            lengths = [self.grid.shape[axis] for axis in periodic]
            values = fft.irfftn(fft.rfftn(values, axes=periodic) * factors, lengths, periodic)
        return np.asarray(fft.idctn(values if periodic else values * factors, axes=closed))

    def _preconditioner(self, shift: Floats | float) -> Callable[[Floats], Floats]:
        """A transform where the shift is even and no wall is in the way, or LU is too dear."""
        least = float(np.min(shift))
        powers = np.floor(np.log(shift / least) / math.log(_SHIFT_BASE))
        if self.grid.ndim < 3 and (self.walls or powers.any()):
            if np.ndim(shift):
                least = _SHIFT_BASE ** round(math.log(least, _SHIFT_BASE))
            return self._factorised((self.volumes * least * _SHIFT_BASE**powers).tobytes())
        factors = 1 / (np.mean(shift) + self._eigenvalues)

        def by_transform(residual: Floats) -> Floats:
            whole = np.zeros(self.grid.shape)
            whole.reshape(-1)[self.open] = residual
            return self.inside(self._filtered(whole, factors))

        return by_transform

    def _factorise(self, diagonal: bytes) -> Callable[[Floats], Floats]:
        matrix = sparse.csc_array(self._outflow + sparse.diags_array(np.frombuffer(diagonal)))
        factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return factors.solve  # type: ignore[no-any-return]
