"""How counts of the same cells at several times vary together, from simulated cells."""

import threading
from typing import Any

import numpy as np
from scipy import sparse

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.condition import Values, solve
from phenomig_cli.fitting.data.binned import Binned
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import largest_multiple
from phenomig_cli.scenario.numerics import Micro
from phenomig_cli.solvers import traits

_MOST_PAIRS, _FEWEST_PAIRS, _SECONDS, _MOST_POSITIONS = 8192, 512, 1.0, 4e6


def fluctuations(data: Binned, values: Values, seed: int, stop: threading.Event) -> Any:
    """A sparse F, for which FᵀF is the covariance of what one first cell adds to each count.

    Each row is the difference between two cells, with their descendants. Where the start was
    measured, both start at one place, since that chance is already in the data.
    """
    environment, pairs = data.condition.at(values), _MOST_PAIRS
    positions = 2.0 * len(environment.scenario.time.saved)
    positions *= largest_multiple(environment) if environment.scenario.turnover else 1

    def tracked(cells: int) -> Environment:
        return environment.with_numerics(micro=Micro(cells=cells, tracks=cells, seed=seed))

    while pairs > _FEWEST_PAIRS and (
        traits("micro").cost(tracked(2 * pairs), 1).seconds > _SECONDS
        or pairs * positions > _MOST_POSITIONS
    ):
        pairs //= 2
    setting = tracked(2 * pairs)
    if data.spec.start == "data" or environment.start_points is not None:
        setting = setting.started_from(_starts(environment, pairs, np.random.default_rng(seed)))
    paths = solve(setting, "micro", stop)
    places = data.bins.holding(paths["path_position"])
    mother = paths.get("path_mother", np.full(places.shape[1], -1))
    root = np.where(mother < 0, np.arange(len(mother)), mother)
    while (root != root[root]).any():
        root = root[root]
    time, path = np.nonzero(places >= 0)
    twin, pair = np.divmod((np.cumsum(mother < 0) - 1)[root[path]], pairs)
    return sparse.csr_array(
        ((1 - 2 * twin) / np.sqrt(2 * pairs), (pair, time * data.bins.size + places[time, path])),
        (pairs, len(places) * data.bins.size),
    )


def _starts(environment: Environment, count: int, rng: np.random.Generator) -> Floats:
    if environment.start_points is not None:
        return np.asarray(rng.choice(environment.start_points, count))
    grid, density = environment.grid, environment.initial_density.ravel()
    cells = rng.choice(grid.size, count, p=density / density.sum())
    points = grid.points()[cells] + grid.spacing * rng.uniform(-0.5, 0.5, (count, grid.ndim))
    return environment.walls.nearest_open(points) if environment.walls else points
