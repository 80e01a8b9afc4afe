"""An outline from the places where it crosses the edges of a lattice.

This is a surface net (Gibson, 1998, doi:10.1007/BFb0056277). Each voxel gets a vertex at the mean
of its crossings, and each crossing a facet between the vertices around it. Corners of a voxel that
a wall keeps apart get a vertex each. So the net is closed however thin the wall, and a plane stays
exactly a plane.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats


class Crossings(NamedTuple):
    """The first wall on the way from an open node to the next node. Lengths are in edges."""

    node: Array  # (crossing, axis)
    axis: Array
    sign: Array
    reach: Floats

    @property
    def points(self) -> Floats:
        return np.asarray(self.node + self.steps * self.reach[:, None])

    @property
    def steps(self) -> Floats:
        return np.asarray(np.eye(self.node.shape[1])[self.axis] * self.sign[:, None])


@dataclass(frozen=True, eq=False)
class Outline:
    """Points in 1D, segments in 2D and triangles in 3D. It runs on a little beyond the domain."""

    corners: Floats  # (facet, corner, axis), from 0 to 1 across the domain
    signs: Floats  # times these, the normals point into the wall
    starts_open: bool  # whether the domain is open, if no facet lies in it
    closed_gaps: int = 0  # lattice edges that cross a gap too narrow to follow


def area_vectors(corners: Floats) -> Floats:
    """(facet, axis): each facet's size times its normal."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 3:
        return np.cross(sides[:, 0], sides[:, 1]) / 2
    return sides[:, 0, ::-1] * [1.0, -1.0] if corners.shape[2] == 2 else np.ones((len(corners), 1))


def vertex_numbers(crossings: Crossings) -> Array:
    """(crossing, voxel around it): its vertex there. Voxels go by `_around`."""
    count, ndim = crossings.node.shape
    if not count:
        return np.zeros((0, 2 ** (ndim - 1)), int)
    corners = _around(ndim)[crossings.axis]  # where the open node lies in each voxel
    corners[np.arange(count), :, crossings.axis] = (crossings.sign < 0)[:, None]
    voxels = crossings.node[:, None] - corners
    voxels -= voxels.min(axis=(0, 1))
    keys = np.ravel_multi_index(tuple(np.moveaxis(voxels, -1, 0)), voxels.max(axis=(0, 1)) + 1)
    voxel = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    corner, axis = corners @ (1 << np.arange(ndim)), crossings.axis[:, None]
    blocked = np.zeros((ndim, voxel.max() + 1, 2**ndim), bool)
    blocked[axis, voxel, corner] = blocked[axis, voxel, corner ^ (1 << axis)] = True
    groups = np.tile(np.arange(2**ndim, dtype=np.int8), (blocked.shape[1], 1))
    for _, along in product(range(2**ndim - 1), range(ndim)):
        joined = np.minimum(groups, groups[:, np.arange(2**ndim) ^ (1 << along)])
        groups = np.where(blocked[along], groups, joined)
    numbers = np.unique(voxel * 2**ndim + groups[voxel, corner], return_inverse=True)[1]
    return numbers.reshape(keys.shape)


def _around(ndim: int) -> Array:
    """(axis, voxel, axis): a node's corner in each voxel around an edge, anticlockwise about it."""
    ring = np.array([[0, 1, 1], [0, 0, 1], [0, 0, 0], [0, 1, 0]])[: 2 ** (ndim - 1), :ndim]
    return np.stack([np.roll(ring, axis, axis=1) for axis in range(ndim)])


def vertex_means(values: Floats, numbers: Array) -> Floats:
    """(vertex, column), from (crossing, column)."""
    counts = np.bincount(numbers.ravel())
    sums = np.zeros((len(counts), values.shape[1]))
    np.add.at(sums, numbers, values[:, None])
    return sums / counts[:, None]


def facets(crossings: Crossings, numbers: Array, vertices: Floats) -> tuple[Floats, Floats]:
    """Corners and signs, as in `Outline`."""
    ndim, signs = vertices.shape[1], crossings.sign.astype(float)
    if ndim == 2:
        signs *= 1 - 2 * crossings.axis
    elif ndim == 3:
        numbers, signs = numbers[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), np.repeat(signs, 2)
    corners = vertices[numbers]
    kept = np.abs(area_vectors(corners)).max(axis=1, initial=0) > math.ulp(1.0)
    return corners[kept], signs[kept]
