"""Tallies of a growing population. Its founders are independent, and their descendants are not.

A count's variance is Σ c² − (Σ c)² / founders, where c is what one founder's family adds to it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import Variable, Variables
from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.fields.grid import halvings
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.compiled import kernel
from phenomig_cli.jit.streams import LANES
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.census import turnover_variables
from phenomig_cli.solvers.micro.block import Records
from phenomig_cli.solvers.micro.crowding import cells_holding
from phenomig_cli.solvers.micro.herd import FOUNDER, PHENOTYPE, POSITION, VELOCITY


class Families(NamedTuple):
    """Whole numbers, by saved time."""

    squares: Array  # Σ c² in the bins of each of the grid's `halvings`, one after another
    region_squares: Array
    turnover: Array  # births and deaths


def new_families(environment: Environment) -> Families:
    times, bins = (
        len(environment.scenario.time.saved),
        sum(map(math.prod, halvings(environment.grid.shape))),
    )
    return Families(
        squares=np.zeros((times, bins), np.int64),
        region_squares=np.zeros((times, len(environment.regions)), np.int64),
        turnover=np.zeros((times, 2), np.int64),
    )


def shares_under(environment: Environment, rows: Floats, time: float) -> Floats:
    """(substrate and then region, cell)."""
    grid = environment.grid
    places = [grid.lower[a] + rows[:, POSITION + a] * box_length(grid) for a in range(grid.ndim)]
    fields = (*environment.shares, *environment.regions.values())
    return np.stack([np.broadcast_to(evaluate(field, places, time), len(rows)) for field in fields])


def as_records(rows: Floats, shares: Floats) -> Records:
    """With a block of cells in place of each stop. The last block is filled up with zeros."""

    def blocks(values: Floats, kind: type) -> Array:
        padded: Array = np.zeros((len(values), -(-len(rows) // LANES), LANES), kind)
        padded.reshape(len(values), -1)[:, : len(rows)] = values
        return np.ascontiguousarray(np.swapaxes(padded, 0, 1))

    position, velocity = (
        blocks(rows[:, POSITION : POSITION + 3].T, float),
        rows[:, VELOCITY : VELOCITY + 3],
    )
    return Records(
        position=position,
        laps=position,  # which tallies do not read
        phenotype=blocks(rows[None, :, PHENOTYPE], np.float32)[:, 0],
        speed=blocks(np.sqrt(np.einsum("ca,ca->c", velocity, velocity))[None], float)[:, 0],
        shares=blocks(shares, np.float32),
    )


@lru_cache(maxsize=1)
def _nested_bins(shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Each grid cell's code, whose bits interleave the axes; the bits that each halving drops; and
    (code, halving): the number of its bin."""
    shapes, coordinates = halvings(shape), np.indices(shape).reshape(len(shape), -1)
    codes, bits = np.zeros(math.prod(shape), np.int64), [0]
    for level, counts in enumerate(shapes[:-1]):
        splitting = [axis for axis, count in enumerate(counts) if count > 1]
        for offset, axis in enumerate(splitting):
            codes |= (coordinates[axis] >> level & 1) << (bits[-1] + offset)
        bits.append(bits[-1] + len(splitting))
    bins, first = np.zeros((2 ** bits[-1], len(shapes)), np.int32), 0
    for level, counts in enumerate(shapes):
        bins[codes, level] = first + np.ravel_multi_index(tuple(coordinates >> level), counts)
        first += math.prod(counts)
    return codes, np.array(bits), bins


def family_squares(environment: Environment, rows: Floats) -> Array:
    """One sort serves every size of bin: by founder, and then by code."""
    codes, bits, bins = _nested_bins(environment.grid.shape)
    index = cells_holding(environment.grid, rows)
    keys = np.sort(rows[:, FOUNDER].astype(np.int64) << bits[-1] | codes[index])
    squares = np.zeros(bins[0, -1] + 1, np.int64)
    _add_squares(squares, keys, bits, bins, np.zeros_like(bits))
    return squares


@kernel
def _add_squares(squares: Array, keys: Array, bits: Array, bins: Array, together: Array) -> None:
    """The nth relative in a bin adds 2n − 1 to the square of their number."""
    for cell in range(len(keys)):
        differing, code = keys[cell] ^ keys[max(cell - 1, 0)], keys[cell] & (len(bins) - 1)
        for level in range(len(bits)):
            together[level] = 1 if differing >> bits[level] else together[level] + 1
            squares[bins[code, level]] += 2 * together[level] - 1


def region_squares(rows: Floats, regions: Floats) -> Array:
    founders = (rows[:, FOUNDER] - rows[:, FOUNDER].min()).astype(np.int64)
    return np.array(
        [(np.bincount(founders[inside > 0]) ** 2).sum() for inside in regions], np.int64
    )


def with_families(
    environment: Environment, snapshot: Variables, families: Families, time: int, mass: float
) -> Variables:
    """A snapshot of independent cells, with its standard errors put right."""
    grid, founders = environment.grid, environment.scenario.micro.cells

    def error(name: str, squares: Array, counts: Floats, unit: float) -> Variable:
        return snapshot[name]._replace(
            values=unit * np.sqrt(np.maximum(squares - counts**2 / founders, 0))
        )

    share, squares = mass / founders, families.squares[time]
    counts, meaning = (
        snapshot["count"].values.astype(float),
        "sum over founders of their descendants in a bin, squared",
    )
    changed = {
        "density_stderr": error(
            "density_stderr",
            squares[: grid.size].reshape(grid.shape),
            counts,
            share / grid.cell_volume,
        ),
        "family_squares": Variable(("nested_bin",), squares, meaning),
    }
    if environment.regions:
        inside = snapshot["region_mass"].values / share
        changed["region_mass_stderr"] = error(
            "region_mass_stderr", families.region_squares[time], inside, share
        )
    born, dead = families.turnover[time] * share
    return snapshot | changed | turnover_variables(born, dead, grid.ndim)
