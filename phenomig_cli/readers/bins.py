"""Tables of counts or densities, with a row for each time and bin."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.kinds import unpacked
from phenomig_cli.readers.positions import named_axes
from phenomig_cli.readers.tables.columns import Table
from phenomig_cli.readers.tables.titles import column_named, key_of, matching, seen, time_columns

Named = Mapping[str, str | Sequence[str]]  # the user's own columns, by role
_TITLES = {
    "count": [r"(?:cell)?counts?|n|(?:n|num|number|numberof)?cells"],
    "density": [r"(?:cell)?density|densities"],
    "replicate": [r"replicates?|rep|repeat"],
    "length_unit": ["lengthunit"],
    "time_unit": ["timeunit"],
    "sd": [],
}


@dataclass(frozen=True)
class Binned:
    """A table's measurements, in the file's own units. Each array has an entry for each one."""

    value: Floats
    time: Floats
    centres: dict[int, Floats]  # by axis
    replicate: Array  # from 0
    sd: Floats | None
    line: Array  # of the file
    in_frames: bool  # whether `time` holds frame numbers
    as_picture: bool  # whether the axes are x and y, as opposed to x1 and x2
    length_units: dict[int, str]
    time_unit: str
    value_unit: str
    notes: list[str]  # on what was left out


def read_bins(
    content: bytes, measure: str, named: Named, by_frame: bool, sheet: str | None = None
) -> Binned:
    """Read the `measure`, count or density. Raises ValueError with the cause and the fix.

    `by_frame` prefers frames to times.
    """
    with unpacked(io.BytesIO(content), limits.CSV_BYTES) as stream:
        table = Table(stream, partial(_score, measure=measure, named=named), sheet)
        if not table.header:
            raise ValueError(f"it needs a header, with columns such as time, x1 and {measure}.")
        roles = _roles(table.header, measure, named)
        in_frames = bool(roles["frame"]) and (
            not roles["time"] or (by_frame and "time" not in named)
        )
        clock = roles["frame" if in_frames else "time"][0]
        axes, as_picture = _axes(table.header, named)
        columns = table.read(
            numbers=[clock, *axes.values(), *roles[measure], *roles["sd"]],
            labels=[*roles["replicate"], *roles["length_unit"], *roles["time_unit"]],
            time=clock,
        )
    places = np.stack([columns.filled(column) for column in (clock, *axes.values())], axis=1)
    values = np.stack([columns.numbers[column] for column in roles[measure]], axis=1)
    row, series = np.nonzero(~np.isnan(values))
    if not len(row):
        raise ValueError(f"every {measure} in it is missing.")
    if (huge := (np.abs(np.hstack([places, values])) > limits.MAGNITUDE).any(axis=1)).any():
        raise ValueError(f"line {columns.lines[huge][0]} has a number that is far too large.")
    replicate = np.zeros(len(values), int)
    if roles["replicate"]:
        names, index = columns.labels[roles["replicate"][0]]
        replicate = np.unique(names, return_inverse=True)[1][index]
    length_unit, time_unit = (
        columns.unit_in(next(iter(roles[role]), None)) for role in ("length_unit", "time_unit")
    )
    gaps = values.size - len(row)
    return Binned(
        value=values[row, series],
        time=places[row, 0],
        centres={axis: places[row, number] for number, axis in enumerate(axes, 1)},
        replicate=np.unique(replicate[row] * values.shape[1] + series, return_inverse=True)[1],
        sd=columns.numbers[roles["sd"][0]][row] if roles["sd"] else None,
        line=columns.lines[row],
        in_frames=in_frames and not table.is_clock(clock),
        as_picture=as_picture,
        length_units={axis: length_unit or table.unit(column) for axis, column in axes.items()},
        time_unit=time_unit or table.unit(clock),
        value_unit=table.unit(roles[measure][0]),
        notes=[
            *[f"{table.sheet_note} `sheet` names another."] * bool(table.sheet_note),
            *table.notes,
            *[f"left out {gaps} missing values."] * (gaps > 0),
        ],
    )


def _score(row: list[str], measure: str, named: Named) -> int:
    """One each for a time, a position and the measure, and for any column that the user named."""
    own = {key_of(name) for names in named.values() for name in np.atleast_1d(names)}
    has_time, has_place = any(time_columns(row).values()), any(named_axes(row, False))
    has_named = bool(own & set(map(key_of, row)))
    return has_time + has_place + bool(matching(row, _TITLES[measure])) + has_named


def _roles(header: list[str], measure: str, named: Named) -> dict[str, list[int]]:
    found = time_columns(header) | {role: matching(header, own) for role, own in _TITLES.items()}
    if found["time"] and len(found["frame"]) > 1:  # then they are hardly needed
        found["frame"] = found["frame"][:1]
    roles = {role: _columns(header, role, own, named) for role, own in found.items()}
    if not roles[measure] or not (roles["time"] or roles["frame"]):
        role = "time" if roles[measure] else measure
        raise ValueError(f"it has no column `{role}`. Name one under `columns`. {seen(header)}")
    return roles


def _columns(header: list[str], role: str, found: list[int], named: Named) -> list[int]:
    """The columns that the user named for a role, or else the one that was `found`."""
    if role in named:
        columns = [column_named(header, str(name)) for name in np.atleast_1d(named[role])]
        if len(set(columns)) < len(columns):
            raise ValueError(f"`columns.{role}` names a column twice.")
        return columns
    if len(found := [i for i in found if key_of(header[i]) == role] or found) > 1:
        raise ValueError(f"{len(found)} columns could be the {role}. Name one under `columns`.")
    return found


def _axes(header: list[str], named: Named) -> tuple[dict[int, int], bool]:
    own, pictured = named_axes(header, avoid_pixels=True)
    given = {
        a: column_named(header, str(named[f"x{a + 1}"])) for a in range(3) if f"x{a + 1}" in named
    }
    axes = {a: column for a, column in (own or pictured).items() if column not in given.values()}
    return dict(sorted((axes | given).items())), bool(pictured) and not (own or given)
