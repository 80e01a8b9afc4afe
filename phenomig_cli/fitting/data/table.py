"""A table of counts or densities, laid over a scenario and checked against it."""

import re
from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.data.base import Entry
from phenomig_cli.fitting.model.bins import Bins, intervals
from phenomig_cli.model.environment import Environment
from phenomig_cli.readers.bins import Binned, read_bins
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.base import AXES, Density
from phenomig_cli.scenario.fit import BinnedData
from phenomig_cli.scenario.options import context_of, length_option, quantity, time_option

_MOST_BINS = 2_000_000  # at all times together: 16 MB for each prediction
_HALF_INSIDE = 0.01  # a bin whose share in the domain is so near a half is centred on its edge
_CLOSED = 1e-6  # of a bin: less that is open is rounding
_LEAST_SD = 0.1  # the quantile of the given standard deviations to which smaller ones are raised


@dataclass(frozen=True)
class Measurements:
    """Arrays go by measurement, in the scenario's units."""

    value: Floats
    time: Floats
    bin: Array
    replicate: Array
    sd: Floats

    def where(self, chosen: Array) -> "Measurements":
        return Measurements(**{name: values[chosen] for name, values in vars(self).items()})


def laid_over(spec: BinnedData, content: bytes, entry: Entry) -> tuple[Measurements, Bins]:
    """Raises ValueError or InputError with the cause and the fix."""
    environment, columns = entry.experiment.environment, spec.columns.model_dump(exclude_none=True)
    measure, scenario = "count" if spec.type == "counts" else "density", environment.scenario
    table = read_bins(content, measure, columns, bool(spec.time_scale), spec.sheet)
    time, value = _times(spec, table, scenario), _values(spec, table, scenario, entry.warnings)
    centres = _centres(spec, table, environment)
    bins, index, inside = _bins(spec, centres, environment, len(value))
    if bins.size * len(np.unique(time)) > _MOST_BINS:
        raise ValueError(
            f"its times and bins make over {_MOST_BINS:,} combinations. Use wider bins."
        )
    sd = np.ones(len(value)) if table.sd is None else _given_sd(table.sd, spec)
    rows = Measurements(value, time, index, table.replicate, sd)
    _require_distinct(rows.where(inside), table.line[inside])
    entry.notes.extend(table.notes)
    kept = inside & _in_the_open(rows, inside, bins, entry)
    entry.report_strays(1 - inside.mean(), "of its bins lie outside the domain", least=0)
    if not value[kept].max(initial=0) > 0:
        raise ValueError("it holds no cells.")
    if measure == "count":
        _check_zeros(rows.where(kept), entry.warnings)
    return rows.where(kept), bins


def _times(spec: BinnedData, table: Binned, scenario: Scenario) -> Floats:
    if table.in_frames and not spec.time_scale:
        raise ValueError("it has only frame numbers. Add `time_scale`, the time between frames.")
    scale = spec.time_scale or time_option("its times", f"1 {table.time_unit}", scenario)
    distinct, index = np.unique(table.time, return_inverse=True)
    times, start = np.array([float(f"{t * scale:.12g}") for t in distinct]), scenario.time.start
    times[times == float(f"{start:.12g}")] = start
    if times[0] < start and spec.start != "data":
        raise ValueError(
            f"line {table.line[table.time.argmin()]} has the time {times[0]:g}, before the start, "
            f"{start:g}. Lower `time.start`, or leave such rows out."
        )
    return times[index]


def _values(spec: BinnedData, table: Binned, scenario: Scenario, warnings: list[str]) -> Floats:
    if spec.type == "counts":
        if (negative := table.value < 0).any():
            raise ValueError(f"line {table.line[negative][0]} has a negative count.")
        parts = table.value[broken := table.value % 1 != 0]
        is_grouped = ((parts > 1) & (parts < 1000) & (parts == parts.round(3))).all()
        if is_grouped and (parts != parts.round(2)).any():
            raise ValueError(
                f"line {table.line[broken][0]} has the count {parts[0]:.3f}, whose point could "
                "mark thousands. Write whole numbers, or for means use `type: densities`."
            )
        if broken.any():
            warnings.append(
                "some counts are not whole numbers, so their noise may not be that of counting. "
                "For means or shares, use `type: densities`."
            )
        return table.value
    if per := re.search(r"(/|\bper\b).*m|m\^?-[1-3]", table.value_unit):
        if scenario.counts_cells:
            unit = re.sub(r"^1? *", "", table.value_unit) if per[1] else table.value_unit
            size = quantity(Density, "its densities", f"1 {unit}", context_of(scenario))
            return table.value * size
        if spec.start != "data":
            warnings.append(
                f"its densities are in {table.value_unit}, and are compared with `initial` as bare "
                "numbers. Set `population`, or `start: data`."
            )
    return table.value


def _centres(spec: BinnedData, table: Binned, environment: Environment) -> dict[int, Floats]:
    grid, centres = environment.grid, {}
    as_picture = spec.orientation == "picture" if spec.orientation else table.as_picture
    unit = next(filter(None, table.length_units.values()), "")
    for axis, given in table.centres.items():
        if not 0 <= axis < grid.ndim:
            if np.ptp(given):
                raise ValueError(f"it has positions along x{axis + 1}, which the domain lacks.")
            continue
        own = f"1 {table.length_units[axis] or unit}"
        x = given * (spec.length_scale or length_option("its positions", own, environment.scenario))
        corner = grid.upper[1] - x if axis == 1 else grid.lower[axis] + x
        centres[axis] = corner if as_picture else x
    return centres


def _bins(
    spec: BinnedData, centres: dict[int, Floats], environment: Environment, rows: int
) -> tuple[Bins, Array, Array]:
    """The bins, that of each row, and whether it lies in the domain."""
    grid, given = environment.grid, spec.bin_width or (None,)
    if len(given) not in (1, len(centres)):
        raise ValueError(
            f"bin_width has {len(given)} values, for {len(centres)} axes in the table."
        )
    widths = dict(zip(centres, given * len(centres), strict=False))
    edges, index, inside = [], np.zeros(rows, int), np.ones(rows, bool)
    for axis, (lower, upper) in enumerate(zip(grid.lower, grid.upper, strict=True)):
        x = centres.get(axis, np.full(rows, (lower + upper) / 2))
        along, number = intervals(x, widths.get(axis), lower, upper)
        shares = np.diff(along.clip(lower, upper))[:, 0] / np.diff(along)[:, 0]
        if (np.abs(shares - 0.5) < _HALF_INSIDE).any():
            raise ValueError(
                f"a bin along {AXES[axis]} is centred on the domain's edge. Give the centres of "
                "the bins, and not their edges; or widen the domain to hold them."
            )
        inside &= shares[number] > 0.5
        edges.append(along)
        index = index * len(along) + number
    return Bins(grid, edges), index, inside


def _given_sd(sd: Floats, spec: BinnedData) -> Floats:
    if spec.type == "counts":
        raise ValueError("counts have the noise of counting. For an `sd`, use `type: densities`.")
    if not (known := sd > 0).any() or (sd < 0).any():
        raise ValueError("its standard deviations must be positive.")
    # Replicates that happen to agree would otherwise outweigh all the rest.
    least, usual = np.quantile(sd[known], [_LEAST_SD, 0.5])
    return np.asarray(np.maximum(np.nan_to_num(sd, nan=usual), least))


def _require_distinct(rows: Measurements, lines: Array) -> None:
    order = np.lexsort((rows.time, rows.bin, rows.replicate))
    same = ~np.diff(np.stack([rows.time, rows.bin, rows.replicate])[:, order]).any(axis=0)
    if same.any():
        first, second = sorted(lines[order[same.argmax() :][:2]])
        raise ValueError(
            f"lines {first} and {second} have the same time and place. Name the columns of all "
            "its positions under `columns`, or add a column `replicate`."
        )


def _in_the_open(rows: Measurements, inside: Array, bins: Bins, entry: Entry) -> Array:
    walls = entry.experiment.environment.walls
    is_open = (bins.open_volumes(walls) > _CLOSED * bins.volumes)[rows.bin]
    cells = rows.value.clip(0) * inside
    entry.report_strays(cells[~is_open].sum() / (cells.sum() or 1), "of its cells lie in walls")
    return np.asarray(is_open)


def _check_zeros(rows: Measurements, warnings: list[str]) -> None:
    sizes = [len(np.unique(each)) for each in (rows.time, rows.bin, rows.replicate)]
    if rows.value.min() == 1 and len(rows.value) < np.prod(sizes):
        warnings.append(
            "it has no count of 0, and some bins have no row. Those are taken as not looked at. "
            "If they were empty, add them with a 0, or the fit will spread the cells too far."
        )
