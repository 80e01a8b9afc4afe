"""Cell averages of formulas."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import depends_on, evaluate
from phenomig_cli.fields.grid import Grid, coarsen, open_mesh, rebin
from phenomig_cli.scenario.expression import Formula, apply

FINE_CELLS = 2**19  # into which the grid is cut for an average, which bounds its time
_MOST_SPLITS = 32  # along each axis of a grid cell
_REMEMBERED = 8  # quadratures, of 4 MB at most: checks and solvers ask for the same few
_GAUSS = np.array([-0.5, 0.5]) / math.sqrt(3)


def cell_averages(
    formula: Formula, grid: Grid, time: float = 0.0, budget: int = FINE_CELLS
) -> Floats:
    return coarsen(fine_averages(formula, grid, time, budget), grid.shape)


def signed(average: Callable[[Formula], Floats], formula: Formula) -> Floats:
    """Averages are held above 0, so a formula that may be negative is taken in two parts."""
    above, below = (average(apply("max", apply("multiply", formula, sign), 0)) for sign in (1, -1))
    return above - below


def inside_a_cell(grid: Grid, shape: tuple[int, ...]) -> Floats:
    """(point, axis): an even lattice of offsets from a cell's centre."""
    return Grid(tuple(-grid.spacing / 2), tuple(grid.spacing / 2), shape, grid.periodic).points()


def fine_averages(
    formula: Formula, grid: Grid, time: float = 0.0, budget: int = FINE_CELLS
) -> Floats:
    """Averages on a refinement of the grid, with length 1 along axes that the formula ignores.

    Exact for stripes and flat pixels, and of fourth order for smooth formulas.
    """
    axes = [axis for axis in range(grid.ndim) if axis in depends_on(formula)]
    per_cell = budget / math.prod(grid.shape[axis] for axis in axes)
    splits = int(np.clip(per_cell ** (1 / max(1, len(axes))), 1, _MOST_SPLITS))
    shape = tuple(n * splits if axis in axes else 1 for axis, n in enumerate(grid.shape))
    fine, data = grid.with_shape(shape), formula.data
    if formula.op == "steps":
        target = fine.edges(data.axis)
        margin = grid.extent[data.axis]
        ends = min(target[0], data.edges[0]) - margin, max(target[-1], data.edges[-1]) + margin
        source = np.concatenate([ends[:1], data.edges, ends[1:]])
        return rebin(data.values, source, target, 0).reshape(shape)
    if formula.op == "table" and not data.blended:
        values: Floats = data.values
        for index, axis in enumerate(data.axes):
            source = np.linspace(grid.lower[axis], grid.upper[axis], values.shape[index] + 1)
            values = rebin(values, source, fine.edges(axis), index)
        return values.reshape(shape)
    nodes = formula.walk()
    if fine.size > FINE_CELLS or not all(isinstance(n.data, float | int | None) for n in nodes):
        return _quadrature(formula, fine, time)
    spelling = tuple((node.op, len(node.args), repr(node.data)) for node in nodes)
    return _remembered(_Spelled(spelling, formula), fine, time).copy()


@dataclass(frozen=True)
class _Spelled:
    """A formula of plain numbers, which equals any other with the same operations and numbers."""

    spelling: tuple[tuple[str, int, str], ...]
    formula: Formula = field(compare=False)


@lru_cache(_REMEMBERED)
def _remembered(spelled: _Spelled, fine: Grid, time: float) -> Floats:
    return _quadrature(spelled.formula, fine, time)


def _quadrature(formula: Formula, fine: Grid, time: float) -> Floats:
    """Averages over each cell, by two Gauss nodes along each axis that the formula depends on."""
    axes = [axis for axis in range(fine.ndim) if axis in depends_on(formula)]
    total = np.zeros(fine.shape)
    for corner in np.ndindex(*(2 if axis in axes else 1 for axis in range(fine.ndim))):
        lines = [fine.centres(a) + _GAUSS[side] * fine.spacing[a] for a, side in enumerate(corner)]
        total += evaluate(formula, open_mesh(lines), time)
    return np.maximum(total / 2.0 ** len(axes), 0)
