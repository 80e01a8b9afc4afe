"""Whether a density is too rough for the grid of `meso`."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.lengths import typical_flight
from phenomig_cli.model.pilot import ecm_is_isolated

# Where errors of 5% set in, among the assays of `make studies` and for a peak at small ε.
STEEPEST_AT_WALLS = 0.008  # see `wall_layers.steepness`
_ROUGH = 0.25  # Σ |second differences of the density| × flights across a square, over Σ density
_ROUGH_IF_TRAPPED = 0.04  # the same, where the ECM traps cells in thin rings or sharp rims
_MOST_FLIGHTS = 6  # across a square, that count in it
_SLOW_GROUND = 5  # times slower than the fastest, on which they may pile up


def roughness(environment: Environment, density: Floats, clear_of_walls: Floats) -> float:
    """Transport smears a bend in the density, which matters more the shorter flights are."""
    flight = typical_flight(environment)
    bends = (
        np.nansum(np.abs(np.diff(clear_of_walls, 2, axis))) * min(spacing / flight, _MOST_FLIGHTS)
        for axis, spacing in enumerate(environment.grid.spacing)
    )
    # On slow ground, cells pile up in a thin ring where they begin to sense an edge of the ECM.
    slow = _SLOW_GROUND * environment.speeds[0] < environment.speeds[-1]
    trapped = (slow and environment.features["ecm"].edges.any()) or ecm_is_isolated(environment)
    return float(max(bends) / density.sum() / (_ROUGH_IF_TRAPPED if trapped else _ROUGH))
