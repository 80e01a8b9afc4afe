"""The first time in a table, as a scenario's initial density."""

import io
import math
from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import integrals
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.fields import File

_FILE = "start.npy"  # the name under which the scenario reads it
_PIXELS_ACROSS = 6  # a bin, so that its slope shows
_MOST_PIXELS = 2**20  # 8 MB, which every run from the fitted scenario keeps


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
