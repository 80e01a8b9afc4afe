"""How rules read live fields, which are given as (row, grid…) values at the centres.

Between the centres a field is linear. Beyond the domain, it is read as the ECM is.
"""

from collections.abc import Iterable

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import AHEAD, TIME, LookupTable, evaluate
from phenomig_cli.fields.grid import Grid
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import LIVE_AHEAD, here, row_of
from phenomig_cli.model.rules import PLACE, Rule
from phenomig_cli.model.states import CellState
from phenomig_cli.scenario.expression import Formula
from phenomig_cli.solvers.relaxation import sample_points


def with_border(grid: Grid, field: Floats) -> Floats:
    """With one more grid cell at each end of every axis."""
    for axis, (count, periodic) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        field = field.take(np.arange(-1, count + 1), axis, mode="wrap" if periodic else "clip")
    return field


def as_table(grid: Grid, fields: Floats, coordinate: int) -> Formula:
    """What this live coordinate reads, as a formula in the place or the place ahead."""
    first, row = AHEAD if coordinate in LIVE_AHEAD else 0, row_of(coordinate)
    axes, values = tuple(range(first, first + grid.ndim)), with_border(grid, fields[row])
    corners = tuple(grid.lower - grid.spacing), tuple(grid.upper + grid.spacing)
    return Formula("table", data=LookupTable(values, axes, *corners, blended=True, live_row=row))


def read_by(cells: CellState, grid: Grid, fields: Floats, coordinates: Iterable[int]) -> CellState:
    """Their states, with the values that they read."""
    return cells | {key: evaluate(as_table(grid, fields, key), cells) for key in coordinates}


def shifted(grid: Grid, field: Floats, offset: Floats) -> Floats:
    """The values at one offset from every centre."""
    for axis, squares in enumerate(offset / grid.spacing):
        whole, mode = np.floor(squares), "wrap" if grid.periodic[axis] else "clip"
        lower = np.arange(grid.shape[axis]) + int(whole)
        below, above = (field.take(lower + step, axis, mode=mode) for step in (0, 1))  # type: ignore[call-overload]
        above -= below
        above *= squares - whole
        field = np.add(above, below, out=above)
    return field


class LocalReader:
    """Gives a rule that reads nothing of a cell its states in some grid cells: (sample, cell)."""

    def __init__(self, environment: Environment, centres: Floats) -> None:
        points = np.stack(list(sample_points(environment, centres)))
        self._samples = dict(enumerate(np.moveaxis(points, -1, 0)))

    def states(self, rule: Rule, fields: Floats, time: float) -> CellState:
        """`fields` are (row, cell)."""
        live = {here(row): values[None] for row, values in enumerate(fields)}
        return live | {TIME: np.array(time)} | (self._samples if rule.reads & PLACE else {})
