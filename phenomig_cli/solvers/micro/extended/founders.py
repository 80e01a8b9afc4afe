"""The types and traits of a colony's first cells, which all their descendants share."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import Variable, Variables
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.heredity import draw_trait
from phenomig_cli.model.rules import CELL_TYPE, FIRST_TRAIT
from phenomig_cli.model.states import CellState

_OWN_STREAM = (0, 1)  # ends the key of these draws, so that it differs from every interval's


def draw_founders(environment: Environment, colony: int, numbers: range) -> CellState:
    """The same every time, so that they need no place in a checkpoint."""
    rng = np.random.default_rng([environment.scenario.micro.seed, colony, *_OWN_STREAM])
    cumulative = _type_weights(environment, numbers).cumsum(axis=0)
    state = {CELL_TYPE: 1.0 * (rng.random(len(numbers)) * cumulative[-1] >= cumulative[:-1]).sum(0)}
    for number, trait in enumerate((environment.scenario.traits or {}).values(), FIRST_TRAIT):
        state[number] = draw_trait(trait, rng, len(numbers))
    return state


def _type_weights(environment: Environment, numbers: range) -> Floats:
    """(type, founder or 1). A cell that is given its place has the types that start there."""
    densities = environment.type_densities
    overall = densities.reshape(len(densities), -1).sum(axis=1, keepdims=True)
    if (points := environment.given_points) is None:
        return np.asarray(overall)
    squares = environment.grid.cells_at(points[np.array(numbers) % len(points)])
    local = np.array([density[squares] for density in densities])
    return np.where(local.any(axis=0), local, overall)


def path_variables(environment: Environment, founders: CellState, mothers: Array) -> Variables:
    """The type and traits of each track. `mothers` is −1 for a founder, and founders come first."""
    scenario, roots = environment.scenario, np.arange(len(mothers))
    while (born := mothers[roots] >= 0).any():
        roots[born] = mothers[roots[born]]
    variables = {}
    if scenario.cell_types:
        types = founders[CELL_TYPE][roots].astype(np.int64)
        variables["path_type"] = Variable(("path",), types, "its index in cell_type")
    if names := list(scenario.traits or ()):
        values = np.column_stack([founders[FIRST_TRAIT + n][roots] for n in range(len(names))])
        variables["trait"] = Variable(("trait",), np.array(names, object), "trait")
        variables["path_trait"] = Variable(("path", "trait"), values, "value of each trait")
    return variables
