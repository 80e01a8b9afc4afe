"""Drift and diffusion on the grid, resolved inside the cells where they change fast.

Each axis j is surveyed along lines through the cells' centres. That gives a_j and row j of A along
the line, but a_j also holds derivatives along the other axes, such as −ε ∂_k D_jk, and a cell's
mean of U_j also varies across the line. A survey along k sees both, so it hands them over as its
*sideways* terms, one for each other component j of the drift:

- the terms of a_j in ∂_k, averaged over the cell;
- in a cell with sub-cells, the mean of U_j along k less its value at the centre.

Their sum over k ≠ j is added to a_j, evenly over the cell.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import AlongLines, Closure, logarithmic_means

_ROUGH = 0.04  # a second difference this large, beside the value, calls for sub-cells
_STILL = 1e-9  # of the spread of the velocities: a bend in U below this is rounding
_SUB_CELLS = {1: 32, 2: 16, 3: 8}  # along a rough cell, by dimension
_FEWEST_SUB_CELLS = 4
_RADII_PER_CELL = 2.000001  # a wider cell gets more sub-cells. The excess is for rounding
_MOST_MULTIPLE = 4  # of `_SUB_CELLS`, for such a cell
_ALIASED = 2  # cells: stripes narrower than this can look the same from every face
# Tasks are short enough that Ctrl-C is heard between them.
_SAMPLES_PER_TASK = 4_000_000  # of the fields
_POINTS_PER_TASK = 8192  # at most
_FEWEST_POINTS = 64


@dataclass
class AxisCoefficients:
    """The components along one axis. Arrays are (line, cell), for the lines along that axis."""

    drift: Floats
    diffusion: Floats
    face_drift: Floats  # (line, face)
    face_mean: Floats  # likewise: U, the part of the drift that holds no derivative
    rough: Array  # which cells are resolved below
    fine_drift: Floats  # (rough cell, sub-cell)
    fine_diffusion: Floats


@dataclass
class Coefficients:
    drift: Floats  # (cells…, component)
    diffusion: Floats  # (cells…, row, column)
    axes: list[AxisCoefficients]
    speed: Floats  # the mean of |v|


def as_lines(values: Floats, grid: Grid, axis: int) -> Floats:
    """(cells…, rest…) as (line, cell along the axis, rest…)."""
    moved = np.moveaxis(values, axis, grid.ndim - 1)
    return moved.reshape(-1, *moved.shape[grid.ndim - 1 :])


def from_lines(values: Floats, grid: Grid, axis: int) -> Floats:
    others = [n for other, n in enumerate(grid.shape) if other != axis]
    return np.moveaxis(values.reshape(*others, *values.shape[1:]), grid.ndim - 1, axis)


def face_points(grid: Grid, axis: int) -> Floats:
    """(line, face, coordinate): the middle of every face across the axis."""
    lines = [grid.edges(a) if a == axis else grid.centres(a) for a in range(grid.ndim)]
    return as_lines(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), grid, axis)


class _Survey(NamedTuple):
    own: AxisCoefficients
    sideways: Floats  # what it adds to the other drifts
    row: Floats  # of A
    speed: Floats


def coefficients(closure: Closure, grid: Grid, team: Team) -> Coefficients:
    surveys = [_survey(closure, grid, axis, team) for axis in range(grid.ndim)]
    for axis, (own, *_) in enumerate(surveys):
        # The other axes add their derivatives, and the variation across this line.
        extra = np.zeros(grid.shape)
        for other, (_, sideways, *_) in enumerate(surveys):
            if other != axis:
                extra += from_lines(sideways[..., axis], grid, other)
        extra = as_lines(extra, grid, axis)
        own.drift += extra
        own.fine_drift += extra[own.rough][:, None]
        own.face_drift += on_faces(extra, grid.periodic[axis])
    axes = [survey.own for survey in surveys]
    drift = np.stack([from_lines(own.drift, grid, axis) for axis, own in enumerate(axes)], axis=-1)
    rows = [from_lines(survey.row, grid, axis) for axis, survey in enumerate(surveys)]
    speed = np.mean([from_lines(s.speed, grid, axis) for axis, s in enumerate(surveys)], axis=0)
    return Coefficients(drift, np.stack(rows, axis=-2), axes, speed)


def on_faces(values: Floats, periodic: bool) -> Floats:
    """(line, face): the mean of the two cells beside each face."""
    padded = np.pad(values, [(0, 0), (1, 1)], "wrap" if periodic else "edge")
    return (padded[:, 1:] + padded[:, :-1]) / 2


def _survey(closure: Closure, grid: Grid, axis: int, team: Team) -> _Survey:
    width, points = grid.spacing[axis], face_points(grid, axis)
    coarse = _sample(closure, points, axis, team)
    rough = _is_rough(coarse, axis, width, grid.periodic[axis])
    if closure.turning_varies:
        rough |= _is_rough(
            replace(coarse, covariance=coarse.diffusion), axis, width, grid.periodic[axis]
        )
    rough |= closure.population.environment.narrowest_stripe(axis) < _ALIASED * width
    smallest_radius = closure.population.environment.scenario.sensing.radius[0]
    count = _SUB_CELLS[grid.ndim] * min(
        _MOST_MULTIPLE, math.ceil(width / smallest_radius / _RADII_PER_CELL)
    )
    count //= 1 if closure.population.is_dirac else 2  # a spread of radii blurs the layers
    count = max(_FEWEST_SUB_CELLS, 2 * (count // closure.population.environment.parts[axis] // 2))
    inside = points[:, :-1][rough][:, None] + np.outer(
        np.linspace(0, width, count + 1), np.eye(grid.ndim)[axis]
    )
    fine = _sample(closure, inside, axis, team)

    mean, increments, row = (
        _gap_means(coarse.mean),
        coarse.increments,
        _gap_means(coarse.diffusion[..., axis, :]),
    )
    fine_mean = _gap_means(fine.mean)
    mean[rough] = fine_mean.mean(axis=1)
    increments[rough] = fine.increments.sum(axis=1)
    row[rough] = _gap_means(fine.diffusion[..., axis, :]).mean(axis=1)
    speed = _gap_means(coarse.speed)
    speed[rough] = _gap_means(fine.speed).mean(axis=1)
    sideways = increments / width
    sideways[rough] += mean[rough] - fine.mean[:, count // 2]
    derivatives = increments[..., axis] / width
    own = AxisCoefficients(
        drift=mean[..., axis] + derivatives,
        diffusion=logarithmic_means(coarse.diffusion[..., axis, axis]),
        face_drift=coarse.mean[..., axis] + on_faces(derivatives, grid.periodic[axis]),
        face_mean=coarse.mean[..., axis],
        rough=rough,
        fine_drift=fine_mean[..., axis] + fine.increments[..., axis] * (count / width),
        fine_diffusion=logarithmic_means(fine.diffusion[..., axis, axis]),
    )
    return _Survey(own, sideways, row, speed)


def _sample(closure: Closure, points: Floats, axis: int, team: Team) -> AlongLines:
    """The closure at these points, in tasks short enough to interrupt even if a line is long."""
    budget = min(
        _POINTS_PER_TASK,
        max(_FEWEST_POINTS, _SAMPLES_PER_TASK // closure.population.samples_per_point),
    )
    lines, length, dimensions = points.shape
    whole = AlongLines(
        mean=np.empty(points.shape),
        covariance=np.empty((*points.shape, dimensions)),
        speed=np.empty((lines, length)),
        diffusion=np.empty((*points.shape, dimensions)),
        increments=np.empty((lines, length - 1, dimensions)),
    )
    batch = max(1, budget // length)

    def fill(corner: tuple[int, int]) -> None:
        rows, first = slice(corner[0], corner[0] + batch), corner[1]
        part = closure.along(points[rows, first : first + budget + 1], axis)
        # Two tasks both read the point between them, and only the later one writes it.
        own = budget + (first + budget >= length - 1)
        whole.mean[rows, first : first + own] = part.mean[:, :own]
        whole.covariance[rows, first : first + own] = part.covariance[:, :own]
        whole.speed[rows, first : first + own] = part.speed[:, :own]
        whole.diffusion[rows, first : first + own] = part.diffusion[:, :own]
        whole.increments[rows, first : first + budget] = part.increments

    team.map(fill, [(i, j) for i in range(0, lines, batch) for j in range(0, length - 1, budget)])
    return whole


def _is_rough(faces: AlongLines, axis: int, width: float, periodic: bool) -> Array:
    def bend(values: Floats) -> Floats:
        if periodic:
            return np.abs(
                np.diff(np.concatenate([values[:, -2:-1], values, values[:, 1:2]], 1), 2, 1)
            )
        if values.shape[1] < 3:
            return np.full((len(values), 2, *values.shape[2:]), np.inf)
        curvature = np.abs(np.diff(values, 2, axis=1))
        return np.concatenate([curvature[:, :1], curvature, curvature[:, -1:]], axis=1)

    variance = faces.covariance[..., axis, axis]
    speed = np.abs(faces.mean).max(axis=-1) + faces.diffusion[..., axis, axis] / width
    rough = bend(faces.mean).max(axis=-1) > _ROUGH * speed + _STILL * np.sqrt(np.abs(variance))
    rough |= bend(variance) > _ROUGH * np.abs(variance)
    return np.asarray(rough[:, 1:] | rough[:, :-1])


def _gap_means(values: Floats) -> Floats:
    return (values[:, 1:] + values[:, :-1]) / 2
