"""The first time in a table as the initial density, and when replicates can share their mean."""

import io
import math
from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import integrals
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.fitting.model.condition import feels_density
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.fields import File

_FILE = "start.npy"  # the name under which the scenario reads it
_PIXELS_ACROSS = 6  # a bin, so that its slope shows
_MOST_PIXELS = 2**20  # 8 MB, which every run from the fitted scenario keeps
_ERROR = 0.01  # that a mean start may make in the prediction
_BINS_FOR_NOISE = 8  # with fewer, neighbours are too far apart to tell noise from a difference


def started(environment: Environment, rows: Measurements, bins: Bins, counts: bool) -> Scenario:
    """From the mean of these rows, and at their time."""
    from scipy.ndimage import distance_transform_edt

    scenario, grid, walls = environment.scenario, environment.grid, environment.walls
    seen = np.bincount(rows.bin, minlength=bins.size)
    levels = np.bincount(rows.bin, rows.value, bins.size).clip(0) / np.maximum(seen, 1)
    volumes = np.maximum(bins.volumes, 1e-300)
    open_area = bins.open_volumes(walls)
    if not counts:
        levels *= volumes
    elif not scenario.counts_cells:  # densities stay in the table's unit, cells per bin
        levels *= np.median(volumes[seen > 0])
    levels = (levels / np.maximum(open_area, 1e-300)).reshape(bins.shape)
    nearest = distance_transform_edt(seen.reshape(bins.shape) == 0, bins.widths, False, True)
    levels = levels[tuple(nearest)]
    wanted = _PIXELS_ACROSS * max(grid.spacing / bins.widths)
    parts = max(1, min(math.ceil(wanted), int((_MOST_PIXELS / grid.size) ** (1 / grid.ndim))))
    for axis, count in enumerate(bins.shape):
        pixels = parts * grid.shape[axis] if count > 1 else 1
        lines = np.linspace(grid.lower[axis], grid.upper[axis], pixels + 1)
        levels = _spread(levels, bins.edges[axis], lines, axis)
    np.save(array := io.BytesIO(), levels)
    time = scenario.time.model_copy(update={"start": float(rows.time[0])})
    changes = {"initial": File(path=_FILE), "population": None, "time": time}
    fresh, origin = scenario.model_copy(update=changes), scenario.origin
    fresh._origin = replace(origin, inputs=origin.inputs | {_FILE: array.getvalue()})
    return fresh


def _spread(levels: Floats, edges: Floats, lines: Floats, axis: int) -> Floats:
    """Averages over pixels of sloping pieces, which keep each bin's cells and every sharp step."""
    if len(edges) == 1:
        return levels
    # The outer bins, and those beside a gap, reach as far as they are the nearest.
    cuts = np.concatenate([[-np.inf], (edges[1:, 0] + edges[:-1, 1]) / 2, [np.inf]])
    pixels = np.column_stack([lines[:-1], lines[1:]])
    masses = integrals(levels, cuts, pixels, axis, centres=edges.mean(axis=1))
    return np.asarray(masses.clip(0) / (lines[1] - lines[0]))


def with_cells_at_first(rows: Measurements, warnings: list[str]) -> Measurements:
    """Without the replicates that begin empty."""
    first = rows.where(rows.time == rows.time.min())
    started, count = np.unique(first.replicate[first.value > 0]), len(np.unique(rows.replicate))
    empty = np.setdiff1d(first.replicate, started)
    if not len(started):
        raise ValueError("it has no cells at its first time, so that cannot be the start.")
    if len(empty):
        warnings.append(
            f"{len(empty)} of its {count} replicates had no cells at the first time. Those are "
            "left out."
        )
    if missing := count - len(started) - len(empty):
        warnings.append(
            f"{missing} of its {count} replicates had no row at the first time, and are taken to "
            "start like the others. If they did not, leave them out."
        )
    return rows.where(~np.isin(rows.replicate, empty))


def need_own_starts(first: Measurements, later: Measurements, scenario: Scenario) -> bool:
    """A mean start has too little crowding, and is wrong wherever some replicates have no row.

    Starts of relative variance v grow more slowly than their mean, by v/4 of the fastest growth at
    half the capacity. A rule may bend more sharply, and counts as v. A missing share m of the rows
    shifts the mean by about m √v.
    """
    variance = _relative_variance(first)
    bend = 1 if scenario.rules_feel_cells else feels_density(scenario) / 4
    places = np.unique(np.column_stack([later.time, later.bin]), axis=0)
    missing = 1 - len(later.value) / max(len(places) * len(np.unique(first.replicate)), 1)
    return bool(max(bend * variance, missing * np.sqrt(variance)) > _ERROR)


def _relative_variance(first: Measurements) -> float:
    """Differences count if neighbouring bins share them. The rest is noise, which motion evens."""
    first = first.where(np.lexsort((first.bin, first.replicate)))
    means = (np.bincount(first.bin, first.value) / np.bincount(first.bin).clip(1))[first.bin]
    gaps = first.value - means
    beside = np.roll(gaps, 1) if len(np.unique(first.bin)) >= _BINS_FOR_NOISE else gaps
    return max(float(gaps @ beside / (means @ means)), 0.0)
