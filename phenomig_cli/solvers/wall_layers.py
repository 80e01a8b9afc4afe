"""How finely a grid must resolve the cells that the ECM or a rule presses against a wall."""

import math

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import NEGLIGIBLE, depends_on
from phenomig_cli.fields.outlines.openings import wall_normals
from phenomig_cli.fields.sampling import even_points
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.lengths import typical_flight
from phenomig_cli.model.pilot import glimpse
from phenomig_cli.model.rules import BY_HEADING
from phenomig_cli.model.states import facing, factor, typical_states, unit_vectors
from phenomig_cli.model.walls import Walls

_SLANTED = 1.001  # a normal's 1-norm over its largest component: 0.06° off an axis
_STRONGLY_DRAWN = 0.75  # the quantile, among the pilot's cells, of the drift that counts
_STATES, _HEADINGS = 256, 64  # of a pilot for the rules
_STEERING = ("direction", "speed", "turning")


def _slanted(normals: Floats) -> Array:
    sizes = np.abs(normals)
    return np.asarray(sizes.sum(axis=-1) > _SLANTED * sizes.max(axis=-1, initial=0))


@once
def slanted_width(environment: Environment) -> float:
    """The width of a lane with as much slanted wall per open area. Other walls are exact."""
    walls = environment.walls
    if walls is None:
        return math.inf
    sizes = np.linalg.norm(walls.areas, axis=1)
    slanted = sizes[_slanted(walls.areas)].sum()
    return float(walls.width * sizes.sum() / slanted) if slanted else math.inf


@once
def layer_thickness(environment: Environment) -> float:
    """The thickness of a layer against a wall: diffusion over drift, for strongly drawn cells."""
    if not (bias := max(_bias_by_ecm(environment), _bias_by_rules(environment))):
        return math.inf
    return typical_flight(environment) / environment.grid.ndim / bias


def _bias_by_ecm(environment: Environment) -> float:
    """The drift over the speed."""
    if not depends_on(environment.ecm):
        return 0.0
    directions, ecm = glimpse(environment)
    chances = np.maximum(ecm.mean(axis=2), NEGLIGIBLE)
    bias = np.linalg.norm(chances @ directions.T, axis=-1) / chances.sum(axis=-1)
    return max(float(np.quantile(bias, _STRONGLY_DRAWN)), 1e-9)


def _bias_by_rules(environment: Environment) -> float:
    """The same, where the heading changes how often, how fast or how long a cell flies."""
    if not any(rule.reads & BY_HEADING for rule in environment.rules.values()):
        return 0.0
    half = unit_vectors(environment.grid.ndim, *even_points(_HEADINGS // 2, 2).T)
    headings = np.hstack([half, -half])
    typical = {key: row[:_STATES, None] for key, row in typical_states(environment).items()}
    state = facing(environment, typical, headings)
    chance, speed, turning = (factor(environment, law, state) for law in _STEERING)
    flown = chance * speed / (turning + 1e-9) + np.full((_STATES, _HEADINGS), 1e-300)
    bias = np.linalg.norm(flown @ headings.T, axis=-1) / flown.sum(axis=-1)
    return max(float(np.quantile(bias, _STRONGLY_DRAWN)), 1e-9)


def steepness(walls: Walls, density: Floats, slanted_only: bool = False) -> float:
    """The share of all cells beside a wall, each times its squared contrast with its neighbours."""
    fraction, total = walls.openings.fraction, 0.0
    levels, normals = density / np.maximum(fraction, 1e-9), wall_normals(walls.openings.apertures)
    beside = (fraction < 1) & _slanted(normals) if slanted_only else normals.any(axis=-1)
    for axis, aperture in enumerate(walls.apertures):
        beyond = np.roll(levels, -1, axis)
        contrast = (levels - beyond) ** 2 / (levels + beyond + 1e-300)
        total += float((aperture * contrast)[beside | np.roll(beside, -1, axis)].sum())
    return total / float(density.sum())
