"""Counts of cells. All are whole numbers, so the order of adding them cannot matter."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import Variable, Variables, density_variable
from phenomig_cli.fields.grid import Grid
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.compiled import inlined, kernel, loop
from phenomig_cli.jit.streams import LANES
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.census import region_variable, substrate_variables
from phenomig_cli.solvers.micro.block import Records
from phenomig_cli.solvers.micro.sizes import in_a_table, speed_scale

PHENOTYPE_BINS = 20  # of the saved histogram
_PHENOTYPE_UNIT = 2**20  # phenotypes are summed in fixed point, to 10⁻⁶
_DIGIT_BITS = 22  # two such digits hold a number from 0 to 1, and 10¹² of them add up in 64 bits


class Tallies(NamedTuple):
    count: Array  # type: ignore[assignment]  # (time, grid cell)
    phenotype_sum: Array
    histogram: Array  # (time, substrate, phenotype bin)
    moments: Array  # (time, substrate, axis, power, digit): sums of w × position^power
    speeds: Array  # (time, substrate, power, digit): the same for the speed, over `top_speed`
    regions: Array  # (time, region)
    unproven: Array  # turns that gave up looking for ECM
    tracks: Floats  # (time, track, axes and then the phenotype), each written by one cell
    paths: Floats  # the same by frame, and unwrapped


def new_tallies(environment: Environment) -> Tallies:
    scenario, grid = environment.scenario, environment.grid
    times, frames = (
        len(scenario.time.saved),
        0 if in_a_table(scenario) else len(scenario.track_times),
    )
    return Tallies(
        count=np.zeros((times, grid.size), np.int64),
        phenotype_sum=np.zeros((times, grid.size), np.int64),
        histogram=np.zeros((times, len(scenario.substrates), PHENOTYPE_BINS), np.int64),
        moments=np.zeros((times, len(scenario.substrates), grid.ndim, 3, 2), np.int64),
        speeds=np.zeros((times, len(scenario.substrates), 3, 2), np.int64),
        regions=np.zeros((times, len(environment.regions)), np.int64),
        unproven=np.zeros(1, np.int64),
        tracks=np.zeros((times, scenario.micro.tracks, grid.ndim + 1)),
        paths=np.zeros((frames, scenario.micro.tracks, grid.ndim + 1)),
    )


@inlined
def flat_index(before: int, position: float, side: float, count: int) -> int:
    """Extend a grid square's flat index by one axis, which has `count` squares along `side`."""
    return before * count + min(max(int(position / side * count), 0), count - 1)


def cells_holding(grid: Grid, positions: Floats) -> Array:
    """The flat index of each row's grid square. A row begins with a position in box lengths."""
    flat = np.empty(len(positions), np.int64)
    _find_cells(positions, grid.extent / box_length(grid), np.array(grid.shape), flat)
    return flat


@kernel
def _find_cells(positions: Floats, sides: Floats, shape: Array, flat: Array) -> None:
    for row in range(len(flat)):
        index = 0
        for axis in range(len(shape)):
            index = flat_index(index, positions[row, axis], sides[axis], shape[axis])
        flat[row] = index


@kernel
def add_records(
    tallies: Tallies,
    records: Records,
    saves: Array,
    cells: tuple[int, int],
    shape: Array,
    sides: Floats,
    top_speed: float,
) -> bool:
    """Tally each record that has a save's number, for a range of cells.

    Returns whether every cell was finite.
    """
    substrates = tallies.speeds.shape[1]
    for slot in range(len(saves)):
        time = saves[slot]
        if time < 0:
            continue
        for lane in range(cells[1] - cells[0]):
            phenotype, index = records.phenotype[slot, lane], 0
            tracked = cells[0] + lane < tallies.tracks.shape[1]
            if not np.isfinite(phenotype):
                return False
            for axis in range(len(shape)):
                position = records.position[slot, axis, lane]
                if not np.isfinite(position):
                    return False
                index = flat_index(index, position, sides[axis], shape[axis])
                if tracked:
                    tallies.tracks[time, cells[0] + lane, axis] = position
            if tracked:
                tallies.tracks[time, cells[0] + lane, len(shape)] = phenotype
            tallies.count[time, index] += 1
            tallies.phenotype_sum[time, index] += int(phenotype * _PHENOTYPE_UNIT + 0.5)
            level = min(max(int(phenotype * PHENOTYPE_BINS), 0), PHENOTYPE_BINS - 1)
            main = _main_substrate(records.shares, slot, substrates, lane)
            tallies.histogram[time, main, level] += 1
            for region in range(tallies.regions.shape[1]):
                tallies.regions[time, region] += records.shares[slot, substrates + region, lane] > 0
            records.speed[slot, lane] /= top_speed
        for substrate in range(substrates):
            shares = records.shares[slot, substrate, : cells[1] - cells[0]]
            _add_moments(tallies.speeds[time, substrate], shares, records.speed[slot])
            for axis in range(len(shape)):
                _add_moments(
                    tallies.moments[time, substrate, axis], shares, records.position[slot, axis]
                )
    return True


@inlined
def _main_substrate(shares: Array, slot: int, substrates: int, lane: int) -> int:
    main = 0
    for substrate in range(substrates):
        if shares[slot, substrate, lane] > shares[slot, main, lane]:
            main = substrate
    return main


@loop
def _add_moments(sums: Array, shares: Array, positions: Floats) -> None:
    for power in range(3):
        total = np.int64(0)
        for i in range(len(shares)):
            factor = (positions[i] if power else 1.0) * (positions[i] if power == 2 else 1.0)
            total += np.int64(shares[i] * factor * 4.0**_DIGIT_BITS)
        sums[power, 0] += total >> _DIGIT_BITS
        sums[power, 1] += total & (2**_DIGIT_BITS - 1)


def add_frames(
    tallies: Tallies, records: Records, frames: Array, first: int, sides: Floats
) -> None:
    """Keep each record that has a frame's number, for the tracked cells from `first` on."""
    slots, lanes = np.flatnonzero(frames >= 0), min(LANES, tallies.paths.shape[1] - first)
    places = (
        records.position[slots, : len(sides)] + records.laps[slots, : len(sides)] * sides[:, None]
    )
    rows = np.concatenate([places, records.phenotype[slots, None]], axis=1)
    tallies.paths[frames[slots], first : first + lanes] = np.swapaxes(rows[..., :lanes], 1, 2)


def paths(environment: Environment, values: Floats) -> Variables:
    """The tracks' output variables, from values laid out as `Tallies.paths`."""
    if not values.size:
        return {}
    grid, frames = environment.grid, np.array(environment.scenario.track_times)
    places, axes = (
        np.array(grid.lower) + values[..., :-1] * box_length(grid),
        ("frame_time", "path"),
    )
    return {
        "frame_time": Variable(axes[:1], frames, "time of a frame of the tracks", 0, 1),
        "path_position": Variable((*axes, "component"), places, "position, unwrapped", 1),
        "path_phenotype": Variable(axes, values[..., -1], "phenotype"),
    }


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
    stderr = per_cell * np.sqrt(count * np.maximum(1 - count / cells, 0))
    variables = density_variable(axes, count * per_cell) | {
        "count": Variable(axes, count, "simulated cells in each grid square"),
        "density_stderr": Variable(axes, stderr, "standard error of the density"),
        "mean_phenotype": Variable(axes, phenotype, "mean phenotype; NaN where there is no cell"),
        "phenotype_histogram": Variable(
            ("substrate", "phenotype_bin"),
            tallies.histogram[time],
            "cells by phenotype, on each place's main substrate",
        ),
    }
    sums = tallies.moments[time] @ [2.0**_DIGIT_BITS, 1.0]
    speeds = tallies.speeds[time, :, 1] @ [2.0**_DIGIT_BITS, 1.0] * speed_scale(environment)
    variables |= substrate_variables(grid, sums * box_length(grid) ** np.arange(3), speeds)
    if (inside := tallies.regions[time]).size:
        variables |= region_variable(inside * (mass / cells), grid.ndim)
        error, meaning = (
            np.sqrt(inside * np.maximum(1 - inside / cells, 0)) * (mass / cells),
            "its standard error",
        )
        variables["region_mass_stderr"] = Variable(("region",), error, meaning, grid.ndim)
    if (tracks := tallies.tracks[time]).size:
        positions = np.array(grid.lower) + tracks[:, :-1] * box_length(environment.grid)
        variables["track_position"] = Variable(("track", "component"), positions, "position", 1)
        variables["track_phenotype"] = Variable(("track",), tracks[:, -1], "phenotype")
    return variables
