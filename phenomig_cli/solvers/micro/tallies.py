"""Counts of cells. All are whole numbers, so the order of adding them cannot matter."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import Variable, Variables, density_variable
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.compiled import kernel
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.micro.block import Records

PHENOTYPE_BINS = 20
_PHENOTYPE_UNIT = 2**20


class Tallies(NamedTuple):
    count: Array  # type: ignore[assignment]  # (time, grid cell)
    phenotype_sum: Array
    histogram: Array  # (time, substrate, phenotype bin)
    tracks: Floats  # (time, track, axes and then the phenotype), each written by one cell


def new_tallies(environment: Environment) -> Tallies:
    scenario, grid = environment.scenario, environment.grid
    times = len(scenario.time.saved)
    return Tallies(
        count=np.zeros((times, grid.size), np.int64),
        phenotype_sum=np.zeros((times, grid.size), np.int64),
        histogram=np.zeros((times, len(scenario.substrates), PHENOTYPE_BINS), np.int64),
        tracks=np.zeros((times, scenario.micro.tracks, grid.ndim + 1)),
    )


@kernel
def add_records(
    tallies: Tallies,
    records: Records,
    saves: tuple[int, int],
    cells: tuple[int, int],
    shape: Array,
    sides: Floats,
) -> bool:
    """Tally a range of saves for a range of cells. Returns whether every cell was finite."""
    for time in range(*saves):
        slot = time - saves[0]
        for lane in range(cells[1] - cells[0]):
            phenotype, index = records.phenotype[slot, lane], 0
            tracked = cells[0] + lane < tallies.tracks.shape[1]
            if not np.isfinite(phenotype):
                return False
            for axis in range(len(shape)):
                position = records.position[slot, axis, lane]
                if not np.isfinite(position):
                    return False
                along = int(position / sides[axis] * shape[axis])
                index = index * shape[axis] + min(max(along, 0), shape[axis] - 1)
                if tracked:
                    tallies.tracks[time, cells[0] + lane, axis] = position
            if tracked:
                tallies.tracks[time, cells[0] + lane, len(shape)] = phenotype
            tallies.count[time, index] += 1
            tallies.phenotype_sum[time, index] += int(phenotype * _PHENOTYPE_UNIT + 0.5)
            level = min(max(int(phenotype * PHENOTYPE_BINS), 0), PHENOTYPE_BINS - 1)
            tallies.histogram[time, records.substrate[slot, lane], level] += 1
    return True


def snapshot(environment: Environment, tallies: Tallies, time: int, mass: float) -> Variables:
    grid, axes, cells = (
        environment.grid,
        environment.scenario.axes,
        environment.scenario.micro.cells,
    )
    count = tallies.count[time].reshape(grid.shape)
    per_cell = mass / cells / grid.cell_volume
    with np.errstate(invalid="ignore"):
        phenotype = tallies.phenotype_sum[time].reshape(grid.shape) / _PHENOTYPE_UNIT / count
    stderr = per_cell * np.sqrt(count * (1 - count / cells))
    variables = density_variable(axes, count * per_cell) | {
        "count": Variable(axes, count, "simulated cells in each grid cell"),
        "density_stderr": Variable(axes, stderr, "standard error of the density"),
        "mean_phenotype": Variable(axes, phenotype, "mean phenotype; NaN where there is no cell"),
        "phenotype_histogram": Variable(
            ("substrate", "phenotype_bin"),
            tallies.histogram[time],
            "cells by phenotype, on each place's main substrate",
        ),
    }
    if (tracks := tallies.tracks[time]).size:
        positions = np.array(grid.lower) + tracks[:, :-1] * box_length(environment.grid)
        variables["track_position"] = Variable(("track", "component"), positions, "position", 1)
        variables["track_phenotype"] = Variable(("track",), tracks[:, -1], "phenotype")
    return variables
