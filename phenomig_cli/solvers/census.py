"""Where the cells are, by substrate, by region and by type."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import Variable, Variables
from phenomig_cli.fields.averages import inside_a_cell
from phenomig_cli.fields.formulas import TIME, can_jump, depends_on, evaluate
from phenomig_cli.fields.grid import Grid
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.expression import Formula, apply

_SAMPLES = (1, 32, 8, 4)  # along each axis of a mixed cell, by the number of axes that matter
_CELLS_AT_ONCE = 4096  # to bound the memory of their samples
_JUMP = 0.2  # a grid cell is cut by an edge if a share varies by more within it
_PURE = 1 - 1e-9  # a grid cell with this much of one share has no other, but for rounding
_PURITY_POWER = 6  # weights the neighbours by their share: a half-covered one counts for 1/64
_START_SAMPLES = 2**16  # over the grid, to divide the initial density among the shares


def substrate_variables(grid: Grid, sums: Floats, speeds: Floats) -> Variables:
    """Each substrate's share of the cells, and their mean position, spread and speed.

    `sums` is (substrate, axis, power): Σ w × (a cell's distance from the lower end)^power. `speeds`
    is Σ w |v|.
    """
    totals = sums[:, 0, 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, square = (sums[..., power] / sums[..., 0] for power in (1, 2))
        speeds = speeds / totals
    by_axis = ("substrate", "component")
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    return {
        "substrate_share": Variable(
            ("substrate",), totals / (totals.sum() or 1), "share of all cells"
        ),
        "substrate_position": Variable(by_axis, np.array(grid.lower) + mean, "mean position", 1),
        "substrate_spread": Variable(by_axis, spread, "standard deviation of the position", 1),
        "substrate_speed": Variable(("substrate",), speeds, "mean speed of the cells", 1, -1),
    }


def region_variable(masses: Floats, ndim: int) -> Variables:
    return {"region_mass": Variable(("region",), masses, "cells in each region", ndim)}


def type_variables(
    environment: Environment, densities: Floats, positions: Floats | None = None
) -> Variables:
    """From (type, grid…), and the mean `positions` (type, axis) if they are known more exactly."""
    if not environment.scenario.cell_types:
        return {}
    grid, flat = environment.grid, densities.reshape(len(densities), -1)
    totals, axes = flat.sum(axis=1), environment.scenario.axes
    if positions is None:
        with np.errstate(invalid="ignore"):
            positions = np.einsum("tc,ca->ta", flat, grid.points()) / totals[:, None]
    return {
        "type_density": Variable(("cell_type", *axes), densities, "density of each cell type"),
        "type_share": Variable(("cell_type",), totals / (totals.sum() or 1), "share of all cells"),
        "type_position": Variable(("cell_type", "component"), positions, "mean position", 1),
    }


def turnover_variables(born: float, dead: float, ndim: int) -> Variables:
    return {
        "births": Variable((), np.array(born), "mass born since the start", ndim),
        "deaths": Variable((), np.array(dead), "mass that has died since the start", ndim),
    }


class Census:
    """Counts a density on the grid, in the layout and the regions of one time."""

    def __init__(self, environment: Environment, time: float = 0.0) -> None:
        self.environment, fractions = environment, environment.substrate_fractions(time)
        self.substrates = _Partition(environment, environment.shares, fractions, time)
        self.regions = []
        for region in environment.regions.values():
            inside, shares = (
                environment.over_open(region, time),
                [region, apply("subtract", 1, region)],
            )
            self.regions.append(
                _Partition(environment, shares, np.stack([inside, 1 - inside]), time)
            )

    def count(self, density: Floats, speed: Floats, at_start: bool) -> tuple[Variables, float]:
        """The variables, and the doubt about a share. `speed` is the mean in each grid cell."""
        grid = self.environment.grid
        sums, speeds, doubt = self.substrates.count(density, speed, at_start)
        variables, masses = substrate_variables(grid, sums, speeds), []
        for region in self.regions:
            sums, _, more = region.count(density, speed, at_start)
            masses.append(max(sums[0, 0, 0], 0) * grid.cell_volume)
            doubt = max(doubt, more)
        return variables | (region_variable(np.array(masses), grid.ndim) if masses else {}), doubt


class _Partition:
    """Divides the cells among shares that add up to 1.

    Where an edge cuts a grid cell, its cells need not be spread evenly. The density on each side is
    taken from the purest grid cells around. A step in the density has all of that contrast inside
    the cut cell, and a smooth slope has about its fourth root. The count takes the square root,
    and `doubt` is how far a share would move with the whole.

    A grid cell that a wall splits is sealed, so its cells are counted where they started.
    """

    def __init__(
        self, environment: Environment, shares: list[Formula], fractions: Floats, time: float
    ) -> None:
        self.environment, self.grid = environment, environment.grid
        self.shares, self.fractions, self.time = shares, fractions, time
        self.cut, self.offsets = _cut_cells(self.grid, shares, fractions, time)
        self.around = _neighbours(self.grid, self.cut)

    def count(self, density: Floats, speed: Floats, at_start: bool) -> tuple[Floats, Floats, float]:
        """The arguments of `substrate_variables`, and the doubt."""
        grid, axes = self.grid, "ijk"[: self.grid.ndim]
        if at_start and (points := self.environment.start_points) is not None:
            return *self._count_points(points, density.sum(), speed), 0.0
        even = self._in_cut_cells(self.fractions)
        likely, extreme = (self._starting_shares,) * 2 if at_start else self._shares(density)
        amounts, sums = density.ravel()[self.cut], np.empty((len(even), grid.ndim, 3))
        powers = np.arange(3)
        for axis, index in enumerate(np.unravel_index(self.cut, grid.shape)):
            centres = grid.centres(axis) - grid.lower[axis]
            profile = np.einsum(f"s{axes},{axes}->s{axes[axis]}", self.fractions, density)
            sums[:, axis] = profile @ centres[:, None] ** powers
            placed, plain = likely * amounts, even * amounts
            for power in powers if len(index) else ():
                sums[:, axis, power] += (placed - plain).sum(axis=1)
                placed, plain = (
                    placed * (centres[index] + self.offsets[axis]),
                    plain * centres[index],
                )
        # Not a matrix product, whose threads would stall on a busy machine.
        flow = (density * speed).ravel()
        speeds = np.einsum("sc,c->s", self.fractions.reshape(len(even), -1), flow)
        speeds += (likely - even) @ flow[self.cut]
        doubt = np.abs((extreme - likely) @ amounts).max() / (density.sum() or 1)
        return sums, speeds, float(doubt)

    def _count_points(self, points: Floats, total: float, speed: Floats) -> tuple[Floats, Floats]:
        weights = self._shares_at(points) * (total / len(points))
        powers = (points - self.grid.lower)[..., None] ** np.arange(3)
        return np.tensordot(weights, powers, 1), weights @ speed[self.grid.cells_at(points)]

    def _shares_at(self, points: Floats) -> Floats:
        values = (evaluate(share, list(points.T), self.time) for share in self.shares)
        return np.array([np.broadcast_to(each, len(points)) for each in values], float)

    def _in_cut_cells(self, values: Floats) -> Floats:
        return values.reshape(len(values), -1)[:, self.cut]

    @cached_property
    def _starting_shares(self) -> Floats:
        even, environment = self._in_cut_cells(self.fractions), self.environment
        if not len(self.cut):
            return even
        if (points := environment.start_points) is not None:
            cells = np.ravel_multi_index(self.grid.cells_at(points), self.grid.shape)
            starts: list[Array] = [
                np.bincount(cells, each, self.grid.size) for each in self._shares_at(points)
            ]
        else:
            products = (apply("multiply", environment.initial, share) for share in self.shares)
            starts = [environment.over_open(p, self.time, budget=_START_SAMPLES) for p in products]
        amounts = self._in_cut_cells(np.stack(starts))
        return _normalised(amounts + 1e-9 * amounts.max() * even + 1e-300 * even)

    def _shares(self, density: Floats) -> tuple[Floats, Floats]:
        """How the cells of each cut grid square divide: the likely way, and the extreme one."""
        even, walls = self._in_cut_cells(self.fractions), self.environment.walls
        if not len(self.cut):
            return even, even
        purity = self.fractions.reshape(len(even), -1)[:, self.around] ** _PURITY_POWER + 1e-100
        opened = walls.openings.fraction.ravel()[self.around] + 1e-100 if walls else 1.0
        levels = (purity * density.ravel()[self.around]).sum(axis=-1) / (purity * opened).sum(
            axis=-1
        )
        levels += 1e-100
        likely, extreme = _normalised(even * np.sqrt(levels)), _normalised(even * levels)
        if walls and (sealed := walls.sealed.ravel()[self.cut]).any():
            likely[:, sealed] = extreme[:, sealed] = self._starting_shares[:, sealed]
        return likely, extreme


def _normalised(weights: Floats) -> Floats:
    return np.asarray(weights / weights.sum(axis=0))


def _cut_cells(
    grid: Grid, shares: list[Formula], fractions: Floats, time: float
) -> tuple[Array, Floats]:
    """The cells in which a share jumps, and (axis, substrate, cell): each one's centroid there."""
    mixed = np.flatnonzero((fractions.max(axis=0) < _PURE) & any(map(can_jump, shares)))
    varying = set().union(*map(depends_on, shares))
    count = _SAMPLES[len(varying - {TIME})]
    shape = tuple(count if axis in varying else 1 for axis in range(grid.ndim))
    inside = inside_a_cell(grid, shape)
    cut, offsets = [], []
    for cells in np.array_split(mixed, len(mixed) // _CELLS_AT_ONCE + 1):
        indices = np.unravel_index(cells, grid.shape)
        points = [grid.centres(a)[index, None] + inside[:, a] for a, index in enumerate(indices)]
        values = np.stack(
            [np.broadcast_to(evaluate(s, points, time), points[0].shape) for s in shares]
        )
        jumps = np.ptp(values, axis=-1).max(axis=0) > _JUMP
        cut.append(cells[jumps])
        offsets.append(
            values[:, jumps] @ inside / (values[:, jumps].sum(axis=-1, keepdims=True) + 1e-300)
        )
    return np.concatenate(cut), np.moveaxis(np.concatenate(offsets, axis=1), -1, 0)


def _neighbours(grid: Grid, cells: Array) -> Array:
    """(cell, neighbour): each cell and those that touch it."""
    steps = np.array(list(product((-1, 0, 1), repeat=grid.ndim))).T
    indices = [
        index[:, None] + step
        for index, step in zip(np.unravel_index(cells, grid.shape), steps, strict=True)
    ]
    modes: Any = ["wrap" if periodic else "clip" for periodic in grid.periodic]
    return np.asarray(np.ravel_multi_index(indices, grid.shape, modes))
