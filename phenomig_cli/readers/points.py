"""Tables that list where cells are."""

import io
import math
import re
from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.kinds import unpacked
from phenomig_cli.readers.positions import positions_in
from phenomig_cli.readers.tables.columns import Table
from phenomig_cli.readers.tables.titles import seen, time_columns, title_and_unit
from phenomig_cli.readers.text import shown

_AMOUNT = re.compile(r"(?:cell[ _]?)?(?:dens(?:ity|ities)?|counts?)[ _]?[0-9]*|(?:n_?)?cells|rho")
_ROUNDED_SPACING = 0.05  # by this share, the steps between centres differ once they are rounded
GRIDDED_ADVICE = (
    "To go on from a run, write {type: run, path: RUN.h5}. For other values, save just their grid, "
    "with a row for each x1, and write `type: file`."
)


@dataclass(frozen=True)
class ListedCells:
    """In the file's own unit."""

    position: Floats  # (cell, axis)
    as_picture: bool  # x and y, as opposed to x1 and x2
    unit: str  # as its header gives it, if it does
    lines: Array
    warnings: list[str]


def read_points(content: bytes, dimensions: int) -> ListedCells:
    """Raises ValueError with the cause and the fix."""
    if len(content) > limits.CSV_BYTES:
        raise ValueError(f"a table has a limit of {limits.CSV_BYTES / 1e6:g} MB.")
    with unpacked(io.BytesIO(content), limits.CSV_BYTES) as stream:
        table = Table(stream, lambda row: len(found.columns) if (found := positions_in(row)) else 0)
        places = positions_in(table.header)
        if places is None or len(places.columns) < dimensions:
            names = (", ".join(each[:dimensions]) for each in ("xyz", ["x1", "x2", "x3"]))
            needs = "the table needs a header with the columns {}, or {}.".format(*names)
            raise ValueError(f"{needs} {seen(table.header)}")
        axes, clocks = places.columns[:dimensions], time_columns(table.header)
        columns = table.read(axes, labels=[*clocks["time"], *clocks["frame"]])
    position = np.stack([columns.filled(axis) for axis in axes], axis=1)
    warnings = [*filter(None, [table.sheet_note]), *table.notes]
    warnings += _doubts_about_amounts(table.header, position)
    warnings += [
        f"its rows have {len(times.names)} values of {shown(table.header[column])}, and all of "
        "them become cells at the start. Keep the rows of one time."
        for column, times in columns.labels.items()
        if len(times.names) > 1
    ][:1]
    unit = next(filter(None, map(table.unit, axes)), "")
    return ListedCells(position, places.as_picture, unit, columns.lines, warnings)


def amount_column(header: list[str]) -> str | None:
    """The title of a column that gives each row a density or a number of cells."""
    return next((title for title in header if _AMOUNT.fullmatch(title_and_unit(title)[0])), None)


def _doubts_about_amounts(header: list[str], points: Floats) -> list[str]:
    """Raises ValueError if the rows are values on a grid, and not one cell each."""
    if not (amount := amount_column(header)):
        return []
    fill_a_grid = len(np.unique(points, axis=0)) == math.prod(len(np.unique(x)) for x in points.T)
    if fill_a_grid and (points.shape[1] > 1 or _are_evenly_spaced(points[:, 0])):
        raise ValueError(
            f"it gives {shown(amount)} on a grid, and `points` would put one cell at each "
            f"place. {GRIDDED_ADVICE}"
        )
    return [f"its column {shown(amount)} is ignored, and each row is one cell."]


def _are_evenly_spaced(places: Floats) -> bool:
    steps = np.diff(np.unique(places))
    return bool(np.allclose(steps, steps[:1], rtol=_ROUNDED_SPACING, atol=0))
