"""Tables of tracks, from any of the programs in `layouts`, and plain ones."""

import re
from collections.abc import Mapping
from functools import partial
from typing import BinaryIO

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers.tables.clocks import DAY
from phenomig_cli.readers.tables.columns import Columns, Table
from phenomig_cli.readers.tables.titles import key_of, matching, seen
from phenomig_cli.readers.text import listed, shown
from phenomig_cli.readers.trackers.identities import identify
from phenomig_cli.readers.trackers.layouts import Layout, header_score, layout_of, program_of
from phenomig_cli.readers.trackers.remarks import Setting, SettingError
from phenomig_cli.readers.trackers.spots import NO_TRACK, FrameTimes, Spots, along_tracks

_NUMBERS = ("time", "frame", "phenotype", "distance", "velocity")  # the other roles are text
_DIVIDING = ("TrackMate", "Imaris", "CellProfiler")  # in which daughters keep their mother's number
_SLICES = re.compile(r"(?i)|px|pixels?|slices?|planes?|voxels?")  # as the unit of z
# Marks on spots that are not to be used: the values that say so, and what such spots are.
_UNUSED = {
    "track_visible": ({"0", "false"}, "spots of tracks that TrackMate's filters hide"),
    "spot_visible": ({"0", "false"}, "spots that TrackMate's filters hide"),
    "dummy": ({"1", "true"}, "positions that the tracker made up for a gap"),
}
_HOUR = 3600  # seconds
# The times that a clock shows, from and until: as mm:ss, with no AM or PM, and by day.
_DIALS = ((0, _HOUR), (_HOUR, 13 * _HOUR), (0, DAY))
_FRAMES_AT_TURN = 2.5  # a film may miss a frame where its clock starts again, and no more


def read_tracks_table(
    stream: BinaryIO, named: Mapping[str, str], sheet: str | None = None
) -> Spots | FrameTimes:
    table = Table(stream, partial(header_score, named=named), sheet)
    layout = layout_of(table.header, named) if table.is_recognised or named else None
    if layout is None:
        if program_of(table.header) == "Imaris" and len(matching(table.header, ["time"])) == 2:
            return _imaris_times(table)
        raise _no_positions(table.header)
    roles = layout.roles
    if "frame" in roles and "time" not in roles and table.is_clock(roles["frame"]):
        roles["time"] = roles.pop("frame")
    if "mother" not in roles:
        roles.pop("spot", None)  # which has a name for every row, and would be slow to read
    length_unit, z_in_slices = _length_unit(table, layout)
    columns = table.read(
        numbers=[*layout.places.columns, *(roles[role] for role in _NUMBERS if role in roles)],
        labels=[*(n for role, n in roles.items() if role not in _NUMBERS), *layout.films],
        time=roles.get("time"),
    )
    numbers = {role: columns.numbers[roles[role]] for role in _NUMBERS if role in roles}
    spots = Spots(
        program=layout.program,
        names=[],
        track=np.zeros(0, int),
        position=np.stack([columns.numbers.pop(n) for n in layout.places.columns], axis=1),
        time=numbers.get("time"),
        frame=numbers.get("frame"),
        length_unit=columns.unit_in(roles.get("length_unit")) or length_unit,
        time_unit=columns.unit_in(roles.get("time_unit")),
        stated_units=layout.program == "phenomig",
        as_picture=layout.places.as_picture,
        z_in_slices=z_in_slices,
        track_column=table.header[roles["track"]].strip(),
        counted_frames="frame" in roles and key_of(table.header[roles["frame"]]) == "pid",
        may_divide=layout.program in _DIVIDING,
        phenotype=numbers.get("phenotype"),
        lines=columns.lines,
        notes=[(note,) for note in table.notes],
    )
    if spots.time is not None:
        spots.time_unit = spots.time_unit or table.unit(roles["time"])
    identify(spots, columns, layout)
    if "time" in roles and table.is_clock(roles["time"]):
        _unwind_clock(spots)
    _leave_out_unused(spots, columns, layout)
    _add_advice(spots, table, layout, numbers)
    return spots


def _length_unit(table: Table, layout: Layout) -> tuple[str, bool]:
    """The unit of the positions, and whether z counts slices instead."""
    by_axis = list(map(table.unit, layout.places.columns))
    has_z, is_manual = len(by_axis) == 3, layout.program == "Manual Tracking"
    z_in_slices = has_z and (is_manual or key_of(table.header[layout.places.columns[2]]) == "slice")
    if has_z and by_axis[2] != by_axis[1] and _SLICES.fullmatch(by_axis[2]):
        by_axis, z_in_slices = by_axis[:2], True
    if len(given := list(dict.fromkeys(filter(None, by_axis)))) > 1:
        raise ValueError(
            f"its positions are in both {shown(given[0])} and {shown(given[1])}. Convert "
            "them to one unit."
        )
    is_in_pixels = is_manual and "pixelvalue" in map(key_of, table.header)
    return "pixels" if is_in_pixels else "".join(given), z_in_slices


def _unwind_clock(spots: Spots) -> None:
    """A clock that starts again, as at midnight, leaves one wide gap among its times.

    So does a pause. The order in which the cells move less is the true one.
    """
    assert spots.time is not None
    times = np.unique(spots.time[np.isfinite(spots.time)])
    if len(times) < 3:
        return
    gaps = np.diff(times)
    for first, last in _DIALS:
        at_turn = (last - times[-1]) + (times[0] - first)
        is_on_dial = first <= times[0] and times[-1] < last
        if is_on_dial and at_turn < _FRAMES_AT_TURN * np.median(gaps) < gaps.max():
            unwound = spots.time + (last - first) * (spots.time <= times[gaps.argmax()])
            if _squared_steps(spots, unwound) <= _squared_steps(spots, spots.time):
                spots.time = unwound
                turn = f"its clock starts again after {(last - first) // _HOUR} h"
                spots.notes.append((f"{turn}, and its times are counted on from there.",))
            return


def _squared_steps(spots: Spots, time: Floats) -> float:
    order, within = along_tracks(spots.track, time)
    return float(np.nansum(np.diff(spots.position[order], axis=0)[within] ** 2))


def _leave_out_unused(spots: Spots, columns: Columns, layout: Layout) -> None:
    used = np.ones(len(spots.track), bool)
    for role, (marks, what) in _UNUSED.items():
        if role in layout.roles:
            names, index = columns.labels[layout.roles[role]]
            marked = np.array([name.lower() in marks for name in names])[index]
            marked &= used & (spots.track != NO_TRACK)
            spots.left_out += [f"{marked.sum()} {what}"] * int(marked.any())
            used &= ~marked
    if not used.all():
        for name, values in vars(spots).items():
            if isinstance(values, np.ndarray):
                setattr(spots, name, values[used])


def _add_advice(spots: Spots, table: Table, layout: Layout, numbers: dict[str, Floats]) -> None:
    if table.sheet_note:
        spots.notes.append((f"{table.sheet_note} ", Setting.SHEET, " names those to read."))
    if layout.unread:
        unread = f"no positions are taken from {listed(layout.unread)}. "
        spots.notes.append((unread, Setting.COLUMNS, " can choose them."))
    spots.columns = seen(table.header)
    if layout.program == "Manual Tracking":
        spots.hint = _calibration_typed(spots, numbers["distance"], numbers["velocity"])
    if layout.program == "Imaris" and spots.time is None:
        spots.hint = "Or name Imaris's Time.csv after it."


def _no_positions(header: list[str]) -> ValueError:
    if program_of(header) == "Imaris":
        return ValueError(
            f"this is Imaris's table of {shown(header[0])}, with no positions. "
            "Name its Position.csv."
        )
    if {"TRACK_ID", "NUMBER_SPOTS"} <= set(header) or {"TRACK_ID", "SPOT_SOURCE_ID"} <= set(header):
        return ValueError(
            "this is TrackMate's table of tracks or edges, with no positions. Export its Spots."
        )
    return SettingError(
        "no header names the positions. A table of tracks needs columns such as track, time, x "
        "and y, and ",
        Setting.COLUMNS,
        f" gives them other names. {seen(header)}",
    )


def _calibration_typed(spots: Spots, distance: Floats, velocity: Floats) -> str:
    """Manual Tracking keeps no units, but its own columns show the numbers that it was given."""
    pixels = np.linalg.norm(np.diff(spots.position[:, :2], axis=0), axis=1)
    usable = (pixels > 0) & (distance[1:] > 0) & (velocity[1:] > 0)
    if not usable.any():
        return ""
    size, time = (np.median(distance[1:][usable] / each[usable]) for each in (pixels, velocity[1:]))
    return (
        f"Its Distance and Velocity take a pixel as {size:.3g} and a slice as {time:.3g}, "
        "with no units."
    )


def _imaris_times(table: Table) -> FrameTimes:
    """Of the two columns called Time in Imaris's Time.csv, the second numbers the frames."""
    (time, frame), unit = matching(table.header, ["time"]), matching(table.header, ["unit"])[0]
    columns = table.read([time, frame], [unit])
    frames, first = np.unique(columns.filled(frame), return_index=True)
    times = columns.filled(time)[first]
    if len(frames) < 2 or not np.ptp(times) > 0:
        raise SettingError(
            "its frames all have the same time. Use ", Setting.TIME_SCALE, " instead."
        )
    return FrameTimes(frames, times, columns.unit_in(unit))
