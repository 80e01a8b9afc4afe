"""A scheme's faces among walls. Each carries its open share of the flux.

The flux is that of the density per open volume, as if at the cells' centres, which keeps second
order for a wall that nothing crosses (Gibou, Min and Fedkiw, 2013, doi:10.1007/s10915-012-9660-1).
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.solvers.ghosts import LAYERS, padded_shape
from phenomig_cli.solvers.macro.coefficients import Coefficients, as_lines, from_lines
from phenomig_cli.solvers.macro.faces import Faces
from phenomig_cli.solvers.macro.slivers import SHORTENING, Slivers
from phenomig_cli.solvers.macro.stencil import FITTED, Shear


def layer_weights(slivers: Slivers, fields: Coefficients, grid: Grid) -> Floats:
    """The density at a cut cell's centroid over that at its centre, in a steady layer."""
    offset = slivers.centroids * grid.spacing
    spread = np.einsum("...i,...ij,...j", offset, fields.diffusion, offset)
    climb = (fields.drift * offset).sum(axis=-1) * (offset**2).sum(axis=-1)
    exponent = np.divide(climb, spread, out=0 * climb, where=spread > 0)
    return np.asarray(np.exp(exponent.clip(-1, 1)))


def among_walls(
    grid: Grid, faces: list[Faces], method: int, slivers: Slivers, weights: Floats | float = 1.0
) -> tuple[list[Faces], Shear]:
    """Rates on the solver's contents, and the shear of the faces whose stencil a wall cuts."""
    inverse, axes = slivers.inverse / weights, range(grid.ndim)

    def uppers(values: Floats, axis: int) -> Floats:
        return from_lines(values[:, 1:], grid, axis)

    def on_all(upper: Floats, axis: int) -> Floats:
        return np.pad(as_lines(upper, grid, axis), [(0, 0), (1, 0)], "wrap")

    def outflow(shares: list[Floats]) -> Floats:
        rates = (
            uppers(faces[a].forward, a) * shares[a]
            + np.roll(uppers(faces[a].backward, a) * shares[a], 1, a)
            for a in axes
        )
        return np.asarray(sum(rates))

    limit = SHORTENING * outflow([np.sign(each) for each in slivers.apertures]).max()
    room = np.minimum(limit / np.maximum(outflow(slivers.apertures) * inverse, 1e-300), 1)
    cut, shears = [], []
    for axis, across in enumerate(faces):
        share = slivers.apertures[axis] * np.minimum(room, np.roll(room, -1, axis))
        beyond = np.roll(inverse, -1, axis)
        lean = across.lean * on_all(_even(grid, axis, share, inverse) * (share > 0), axis)
        plain = _clear(grid, slivers.apertures, inverse, axis)
        cut.append(
            replace(
                across,
                forward=across.forward * on_all(share * inverse, axis),
                backward=across.backward * on_all(share * beyond, axis),
                lean=lean if method == FITTED else lean * on_all(share * inverse, axis),
                cross=[rate * on_all(share * plain, axis) for rate in across.cross],
            )
        )
        others = [other for other in axes if other != axis]
        for other, rate in zip(others, across.cross, strict=False):
            rate = uppers(rate, axis) * share * ~plain
            shears.append(_shear(grid, slivers.apertures[other], inverse, rate, axis, other))
    if not shears:
        return cut, Shear.none()
    face, cells, factors = map(np.concatenate, zip(*shears, strict=True))
    order = np.argsort(face, kind="stable")
    return cut, Shear(face=face[order], cells=cells[order], weights=factors[order])


def _even(grid: Grid, axis: int, share: Floats, inverse: Floats) -> Array:
    """Whether the faces and cells in line are alike, so that their differences mean a slope."""
    even = np.ones(grid.shape, bool)
    for values, shifts in ((share, (1, -1)), (inverse, (1, -1, -2))):
        for shift in shifts:
            other = np.roll(values, shift, axis)
            even &= np.abs(other - values) <= 0.01 * values
    return even


def _clear(grid: Grid, apertures: list[Floats], inverse: Floats, axis: int) -> Array:
    """Whether both cells at each upper face, and those beside them, are whole and joined."""
    whole = clear = inverse == 1
    for other, shift in product(set(range(grid.ndim)) - {axis}, (0, 1)):
        clear = (
            clear
            & np.roll(apertures[other] > 0, shift, other)
            & np.roll(whole, 2 * shift - 1, other)
        )
    return np.asarray(clear & np.roll(clear, -1, axis))


def _shear(
    grid: Grid, sideways: Floats, inverse: Floats, rate: Floats, axis: int, other: int
) -> tuple[Array, Array, Floats]:
    """The slope along the other axis is the mean of the differences that cross an open face."""
    shape, size = padded_shape(grid), math.prod(padded_shape(grid))

    def padded(values: Floats) -> Floats:
        return np.pad(values, LAYERS, "wrap").ravel()

    # A periodic seam is a face at both ends of its line.
    wanted = np.pad(np.abs(rate) > 0, [(int(a == axis), 0) for a in range(grid.ndim)], "wrap")
    margins = [(LAYERS - (a == axis), LAYERS) for a in range(grid.ndim)]
    face = np.flatnonzero(np.pad(wanted, margins))
    along, across = (math.prod(shape[a + 1 :]) for a in (axis, other))
    cells = face[:, None, None] + np.add.outer([0, along], [-across, 0, across])
    below, above = np.moveaxis(padded(sideways)[cells[..., :2]], -1, 0)
    slopes = np.stack([-below, below - above, above], axis=-1) * padded(inverse)[cells]
    scale = 4 * padded(rate)[face] / np.maximum((below + above).sum(axis=1), 1e-300)
    return axis * size + face, cells.reshape(-1, 6), -scale[:, None] * slopes.reshape(-1, 6)
