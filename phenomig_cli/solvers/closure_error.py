"""How far a model that treats flights as short lies from the cells.

To first order, it misplaces cells by a share of a flight. In the L1 distance, that shift is
multiplied by the total variation of the density. docs/statistics.md has the equations.
"""

import math
from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import depends_on
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.lengths import flight_stretch
from phenomig_cli.model.states import factor_range
from phenomig_cli.scenario.biology import Growth

# These are calibrated against `micro`, and checked by `make studies PARTS=estimates`.
_SHIFT = 0.3  # flights by which cells are misplaced
_SHIFT_AT_ECM_EDGES = 0.5  # flights, where the ECM jumps
_MOST_GAIN = 4.0  # by selection, as favoured cells mix with the rest; over 3.2 was not seen
_SELECTION_LAG = 1 / 8  # of lag × duration × (spread of growth rates)², lost even with no edges
_LAYER_VARIATION = 0.15  # per sensing distance: the least variation that an edge gives the density
_NARROW = 2  # grid squares: the saved density does not show a narrower feature
_NARROW_LAYER = 2.5  # widths of such a feature, over which the density is taken to vary in full


def closure_error(environment: Environment, densities: Floats | None) -> float:
    """The relative L1 error, from the density at each save. Without those, a guess from below."""
    scenario, grid = environment.scenario, environment.grid
    speed = environment.speeds[-1] * flight_stretch(environment)
    turning, switching = scenario.turning_rate, scenario.switching_rate * (1 - scenario.memory)
    switching *= factor_range(environment, "switching").least
    varied = scenario.kernel.type != "dirac" or len(environment.phenotypes) > 1
    varied = varied or "phenotype" in environment.rules
    # A cell forgets its state at the rate of its turns, or of its switches if those are slower.
    forgetting = min(turning, max(switching, 1 / scenario.time.duration)) if varied else turning
    shift = speed / math.sqrt(turning * forgetting)
    shift *= _SHIFT_AT_ECM_EDGES if environment.features["ecm"].edges.any() else _SHIFT
    has_edges = any(found.edges.any() for found in environment.features.values())
    if densities is None:
        return float(shift / (scenario.sensing.radius[1] if has_edges else grid.extent.max() / 2))
    variation = max(_variation(environment, density) for density in densities[1:])
    if has_edges:
        variation = max(variation, _hidden_variation(environment))
    selection, gain = 0.0, 1.0
    if growth := scenario.turnover:
        rate = max(growth.rate) * factor_range(environment, "division").most
        end = scenario.time.duration
        # A front runs too fast, by the chance that a cell divides before it forgets its state.
        shift += rate / forgetting * end * speed * math.sqrt(rate / turning / grid.ndim)
        contrast = np.ptp(growth.rate) + np.ptp(growth.death)
        if varied and (scenario.kernel.type != "dirac" or depends_on(environment.phenotype)):
            # Until it next switches, a cell grows at the rate of its old phenotype.
            lag = min(1 / (switching or 1e-300), end)
            lagging = contrast * end * _SELECTION_LAG + min(1, shift * variation)
            selection = contrast * lag * lagging
            gain = _gain_by_selection(growth, end, densities)
    return float(min(gain * shift * variation + selection, 2.0))  # no distance is larger


def _gain_by_selection(growth: Growth, duration: float, densities: Floats) -> float:
    """The factor by which misplaced cells of the fittest phenotype can outgrow the population."""
    fittest = np.subtract(growth.rate, growth.death).max() * duration
    lead = fittest - math.log(densities[-1].sum() / densities[0].sum() or 1e-300)
    contrast = (np.ptp(growth.rate) + np.ptp(growth.death)) * duration
    return math.exp(np.clip(min(lead, contrast), 0, math.log(_MOST_GAIN)))


def _hidden_variation(environment: Environment) -> float:
    """The variation in the layers at edges, which the saved grid may be too coarse to show."""
    scenario = environment.scenario
    weights = scenario.sensing.weight, scenario.speed_weight
    reach = min(scenario.sensing.radius[0], *(getattr(each, "decay", math.inf) for each in weights))
    widths = np.min(list(environment.widths.values()), axis=0)
    if (widths < _NARROW * environment.grid.spacing).any():
        return float(1 / min(reach, _NARROW_LAYER * widths.min()))
    return _LAYER_VARIATION / reach


def _variation(environment: Environment, density: Floats) -> float:
    """∫|∇ρ| / ∫ρ, with no step counted at a wall."""
    grid, total = environment.grid.with_shape(density.shape), 0.0
    walls = environment.walls
    if walls and walls.grid != grid:
        walls = replace(walls, grid=grid)
    fraction = walls.openings.fraction if walls else np.ones(grid.shape)
    levels = density / np.maximum(fraction, 1e-9)
    for axis, spacing in enumerate(grid.spacing):
        open_fraction = np.minimum(fraction, np.roll(fraction, -1, axis))
        steps = np.abs(np.roll(levels, -1, axis) - levels) * open_fraction
        total += (steps if grid.periodic[axis] else np.delete(steps, -1, axis)).sum() / spacing
    return float(total / (density.sum() or 1))
