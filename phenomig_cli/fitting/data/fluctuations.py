"""How counts of the same cells at several times vary together, from simulated cells."""

import math
from threading import Event
from typing import Any

import numpy as np
from scipy import sparse

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.contract import Values
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.model.condition import solve
from phenomig_cli.fitting.model.densities import DensitySimulation
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import largest_multiple
from phenomig_cli.scenario.numerics import Micro, Time
from phenomig_cli.scenario.rules import Rules
from phenomig_cli.solvers import datasheet

_MOST_PAIRS = 8192  # of simulated cells, which give a variance to about 2%
_FEWEST_PAIRS = 512  # to about 6%, where more would exceed one of the next two
_SECONDS = 1.0  # modelled, on one core
_MOST_POSITIONS = 4e6  # about 100 MB
_MOST_TIMES = 100  # with more, neighbouring times share one, as if their noise were the same
_NUMBERS_AT_ONCE = 2**21  # bounds the memory, however many replicates there are


class Fluctuations:
    """The covariance of what one first cell adds to each count. Replicates are independent.

    Within one, it is FᵀF for the sparse `differences` F. `column` has that of each measurement.
    """

    def __init__(self, differences: Any, column: Array, replicate: Array) -> None:
        used, self._column = np.unique(column, return_inverse=True)
        root = differences[:, used]
        self.variances: Floats = root.power(2).sum(axis=0)[self._column]
        is_small = len(used) ** 2 < 2 * root.nnz  # then FᵀF is quicker to apply than F twice
        self._factors = [(root.T @ root).toarray()] if is_small else [root, root.T]
        at_once = max(1, _NUMBERS_AT_ONCE // max(max(each.shape) for each in self._factors))
        batch, self._replicate = np.divmod(replicate, at_once)
        self._batches = [np.flatnonzero(batch == number) for number in np.unique(batch)]

    def times(self, vector: Floats) -> Floats:
        product, columns = np.empty(len(vector)), self._factors[0].shape[1]
        for rows in self._batches:
            count = self._replicate[rows].max() + 1
            slot = self._column[rows] * count + self._replicate[rows]
            table = np.bincount(slot, vector[rows], columns * count).reshape(columns, count)
            for factor in self._factors:
                table = factor @ table
            product[rows] = table.ravel()[slot]
        return product


def fluctuations(
    model: DensitySimulation,
    rows: Measurements,
    values: Values,
    is_measured: bool,
    seed: int,
    stop: Event,
) -> Fluctuations:
    """From the differences between pairs of cells, with their descendants.

    Where the start `is_measured`, both start at one place, as that chance is already in the data.
    """
    clock, pairs = model.condition.scenario.time, _MOST_PAIRS
    times = np.array(clock.saved)
    followed = times[:: math.ceil(len(times) / _MOST_TIMES)]
    clock = Time(start=clock.start, end=clock.end, save_at=tuple(followed[followed > clock.start]))
    rules = _never_negative(model.condition.environment)
    environment = model.condition.at(values, time=clock, rules=rules)
    positions = 2.0 * len(clock.saved)
    positions *= largest_multiple(environment) if environment.scenario.turnover else 1

    def tracked(cells: int) -> Environment:
        return environment.with_numerics(micro=Micro(cells=cells, tracks=cells, seed=seed))

    while pairs > _FEWEST_PAIRS and (
        datasheet("micro").cost(tracked(2 * pairs), 1).seconds > _SECONDS
        or pairs * positions > _MOST_POSITIONS
    ):
        pairs //= 2
    setting = tracked(2 * pairs)
    if is_measured or environment.start_points is not None:
        setting = setting.started_from(_starts(environment, pairs, np.random.default_rng(seed)))
    paths = solve(setting, "micro", stop)
    places = model.bins.holding(paths["path_position"])
    mother = paths.get("path_mother", np.full(places.shape[1], -1))
    root = np.where(mother < 0, np.arange(len(mother)), mother)
    while (root != root[root]).any():
        root = root[root]
    time, path = np.nonzero(places >= 0)
    twin, pair = np.divmod((np.cumsum(mother < 0) - 1)[root[path]], pairs)
    differences = sparse.csr_array(
        ((1 - 2 * twin) / np.sqrt(2 * pairs), (pair, time * model.bins.size + places[time, path])),
        (pairs, len(places) * model.bins.size),
    )
    column = np.searchsorted(clock.saved, rows.time) * model.bins.size + rows.bin
    return Fluctuations(differences, column, rows.replicate)


def _never_negative(environment: Environment) -> Rules | None:
    """So few cells feel a noisy density, which may pass a limit that the true one keeps to."""
    rules, texts = environment.scenario.rules, environment.scenario.rule_texts
    clipped = {law: f"max({texts[law]}, 0)" for law in environment.live_laws}
    return rules and rules.model_copy(update=clipped)


def _starts(environment: Environment, count: int, rng: np.random.Generator) -> Floats:
    if environment.start_points is not None:
        return np.asarray(rng.choice(environment.start_points, count))
    grid, density = environment.grid, environment.initial_density.ravel()
    cells = rng.choice(grid.size, count, p=density / density.sum())
    points = grid.points()[cells] + grid.spacing * rng.uniform(-0.5, 0.5, (count, grid.ndim))
    return environment.walls.nearest_open(points) if environment.walls else points
