"""From a photograph, an array, a list of positions or an earlier run to values over the domain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.earlier import carried_over
from phenomig_cli.fields.grid import Grid
from phenomig_cli.readers import units
from phenomig_cli.readers.points import ListedCells, read_points
from phenomig_cli.readers.rasters import TABLES, Raster, read_raster
from phenomig_cli.readers.snapshots import read_snapshot
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.fields import EarlierRun, File, FromFile, Points

_LEVELS = 1024  # bins of the histogram for an automatic threshold
_STRETCH = 0.05  # warn if a picture is stretched out of shape, or out of size, by more
_ROUNDING = 1e-9  # of the domain: a position may lie this far outside it
_FEWEST_PIXELS = 8  # a smaller array is a few blocks, and has no shape to keep


@dataclass(frozen=True, eq=False)
class FileField:
    values: Floats
    warnings: list[str]
    photograph: Floats | None = None  # before the threshold, if there is one
    pattern: Array | None = None  # what is above it
    points: Floats | None = None  # (cell, axis), if it lists positions
    open_fraction: Floats | None = None  # beside `values`, if they are an earlier run's


def read_field(spec: FromFile, scenario: Scenario, grid: Grid) -> FileField:
    """Raises ValueError with the cause and the fix."""
    content = scenario.origin.inputs[spec.path]
    if isinstance(spec, Points):
        cells = read_points(content, grid.ndim)
        points = _positions(spec, cells, scenario, grid)
        return FileField(grid.density_of(points), cells.warnings, points=points)
    if isinstance(spec, EarlierRun):
        density, fraction, warnings = carried_over(read_snapshot(content), scenario, grid)
        return FileField(density, warnings, open_fraction=fraction)
    raster = read_raster(spec.path, content, grid.ndim, spec.choice())
    values, pixel = raster.values, grid.extent / raster.values.shape
    warnings, pattern = [*raster.warnings, *_out_of_shape(spec, raster, scenario, grid)], None
    if spec.smooth:
        values = _smoothed(values, np.minimum(spec.smooth / pixel, values.shape), grid)
    if spec.threshold is not None:
        level = _otsu(values) if spec.threshold == "auto" else spec.threshold
        pattern = values > (
            level / raster.counts if spec.threshold != "auto" and level > 1 else level
        )
        if spec.despeckle:
            pattern = _without_specks(pattern, spec.despeckle / pixel)
        values = np.where(np.isfinite(values), pattern, values)
    if values.size > 1 and not np.ptp(values):
        warnings.append(_vanished(raster))
    if spec.range is not None:
        values = spec.range[0] * (1 - values) + spec.range[1] * values
    return FileField(values, warnings, None if pattern is None else raster.values, pattern)


def _vanished(raster: Raster) -> str:
    low, high, counts = raster.values.min(), raster.values.max(), raster.counts
    raw = f", or {low * counts:.5g} to {high * counts:.5g} in raw counts" if counts > 1 else ""
    return (
        f"it is the same everywhere. The file's values run from {low:.3g} to {high:.3g}{raw}: "
        "set `threshold` between them or to auto, or pick a `channel`."
    )


def _smoothed(values: Floats, sigmas: Floats, grid: Grid) -> Floats:
    from scipy import ndimage

    modes = ["wrap" if periodic else "reflect" for periodic in grid.periodic]
    return np.asarray(ndimage.gaussian_filter(values, sigmas, mode=modes))


def _otsu(values: Floats) -> float:
    """The level that best parts the values into two classes (Otsu, 1979)."""
    finite = values[np.isfinite(values)]
    if not finite.size or not np.ptp(finite):
        return 0.5
    counts, edges = np.histogram(finite, _LEVELS)
    below, sums = np.cumsum(counts, dtype=float), np.cumsum(counts * np.arange(_LEVELS))
    spread = (sums[-1] * below / below[-1] - sums)[:-1] ** 2 / (below * (below[-1] - below))[:-1]
    return float(edges[1:-1][spread == spread.max()].mean())  # the middle of an empty gap


def _without_specks(pattern: Array, widths: Floats) -> Array:
    """`widths` is the largest speck in pixels along each axis. Specks go first, and then holes."""
    from scipy import ndimage

    across = [width for width, n in zip(widths, pattern.shape, strict=True) if n > 1]
    least = math.prod(across) * (1, 1, math.pi / 4, math.pi / 6)[len(across)]
    for _ in range(2):
        labels, _count = ndimage.label(pattern)
        pattern = ~(pattern & (np.bincount(labels.ravel()) >= least)[labels])
    return pattern


def _out_of_shape(spec: File, raster: Raster, scenario: Scenario, grid: Grid) -> Iterator[str]:
    shape, extent = np.array(raster.values.shape), grid.extent
    sizes = np.array(raster.pixel_size or (1, 1))[: grid.ndim] / scenario.units.sizes[0]
    own, known = shape[: len(sizes)] * sizes, len(sizes)
    if grid.ndim < 2 or shape[:2].min() == 1 or shape.max() < _FEWEST_PIXELS:
        return

    def differs(ratios: Floats) -> bool:
        return bool(ratios.max() / ratios.min() > 1 + _STRETCH)

    def by(values: Any) -> str:
        return " x ".join(f"{value:.6g}" for value in values)

    ratios = (own / extent[:known])[shape[:known] > 1]
    if differs(ratios) and differs(shape[:2] / grid.shape[:2]):
        if not differs(own[1::-1] / extent[:2]) and known == 2:
            other = "array" if raster.as_picture else "picture"
            cure = f"Its axes seem to be swapped: try `orientation: {other}`."
        elif spec.path.lower().endswith(TABLES) and shape[1] <= 3 < shape[0]:
            cure = "If it lists positions, head its columns x and y, and write `type: points`."
        else:
            cure = f"Crop it, or make x2 {extent[0] * own[1] / own[0]:.6g} long."
        yield (
            f"its {by(shape)} values are stretched out of shape over a domain of {by(extent)}. "
            + cure
        )
    elif raster.pixel_size and not scenario.pixel_size and differs(np.append(ratios, 1)):
        yield (
            f"by its calibration it measures {by(own)}, and it is stretched over a domain of "
            f"{by(extent)}. Leave `domain` out to use its own size, or set `pixel_size`."
        )


def _positions(spec: Points, cells: ListedCells, scenario: Scenario, grid: Grid) -> Floats:
    length = scenario.units.sizes[0]
    scale, pixel = spec.length_scale or 1.0, scenario.pixel_size
    if cells.unit and not spec.length_scale:
        scale = units.measure(cells.unit, units.LENGTH, lambda: pixel and pixel * length) / length
    points = scale * cells.position
    if (spec.orientation or ("picture" if cells.as_picture else "array")) == "picture":
        points[:, 1:2] = grid.extent[1:2] - points[:, 1:2]
        points += grid.lower
    margin = _ROUNDING * grid.extent
    outside = ((points < grid.lower - margin) | (points > grid.upper + margin)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"{outside.sum()} of {len(points)} positions lie outside the domain, first on line "
            f"{cells.lines[outside.argmax()]}. Check `length_scale` and `orientation`."
        )
    return np.clip(points, grid.lower, grid.upper)
