"""The cells that start where they sense no speed at all, and so never move.

They are set aside. On the grid they would mix with the moving cells of any grid cell that they
share, and be carried off with them.
"""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.averages import inside_a_cell
from phenomig_cli.fields.formulas import TIME, evaluate
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import Population
from phenomig_cli.solvers.macro.coefficients import Coefficients, from_lines

_SAMPLES = {1: 64, 2: 8, 3: 4}  # along each axis of a grid cell
_CELLS_PER_TASK = 64  # few enough that Ctrl-C is heard between tasks


def still_density(population: Population, fields: Coefficients, team: Team) -> Floats:
    environment = population.environment
    grid, still = environment.grid, np.zeros(environment.grid.size)
    partly = np.zeros(grid.shape, bool)
    if "speed" in population.laws and TIME in environment.rules["speed"].reads:
        population = population.without("speed")  # a cell that it stops may go on later
    may_rest = "speed" in population.laws or environment.speeds[0] == 0
    for axis, along in enumerate(fields.axes if may_rest else ()):
        found = np.zeros(along.rough.shape)
        found[along.rough] = (along.fine_diffusion == 0).any(axis=1)
        partly |= from_lines(found, grid, axis) > 0
    shape = (_SAMPLES[grid.ndim],) * grid.ndim
    inside = inside_a_cell(grid, shape)
    cells = np.flatnonzero(partly)
    centres = grid.points()[cells] if len(cells) else np.empty((0, grid.ndim))

    def fill(first: int) -> None:
        part = slice(first, first + _CELLS_PER_TASK)
        points = centres[part, None] + inside
        local = population.local(points)
        resting = ~local.covariance.any(axis=(-1, -2)) & ~local.mean.any(axis=-1)
        start = evaluate(environment.initial, list(np.moveaxis(points, -1, 0))).clip(0) + 1e-300
        start = np.broadcast_to(start, resting.shape)
        still[cells[part]] = (start * resting).sum(axis=1) / start.sum(axis=1)

    team.map(fill, range(0, len(cells), _CELLS_PER_TASK))
    return np.asarray(still.reshape(grid.shape) * environment.initial_density)
