"""Which column of a tracker's table holds what, from its header alone."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from phenomig_cli.readers.positions import Positions, is_picture_axis, named_axes, positions_in
from phenomig_cli.readers.tables.titles import (
    NUMBERED,
    column_named,
    key_of,
    matching,
    seen,
    time_columns,
    title_and_unit,
)
from phenomig_cli.readers.text import listed, shown
from phenomig_cli.readers.trackers.remarks import Setting, SettingError

NAMEABLE = ("track", "time", "frame", "x", "y", "z", "x1", "x2", "x3", "film", "mother")
NO_COLUMN = "none"  # as a column's name, it says that no column has that role

# The keys of titles by which each program's table is known.
_PROGRAMS = [
    ("TrackMate", {"positionx", "positiont"}),
    ("TrackMate", {"spotid", "trackid", "quality"}),
    ("Imaris", {"category", "unit", "time"}),
    ("MTrackJ", {"tid", "pid"}),
    ("Manual Tracking", {"distance", "velocity", "pixelvalue"}),
    ("Manual Tracking", {"distance", "velocity", "trackn", "z"}),
    ("trackpy", {"particle", "frame"}),
    ("phenomig", {"lengthunit", "timeunit"}),
]
_CELLPROFILER_LABEL = "(?:[a-z0-9]+)?trackobjectslabel[0-9]*"
_MOTHERS = ("mother|(?:parent|mother)track", "parent")
# For each role of a column, patterns for the key of its title, with the surest first.
_TITLES = {
    "track": [
        "trackid",
        rf"track(?:ing|let)?{NUMBERED}|idoftrack",
        "tid",
        rf"(?:particle|trajectory|traj|cell){NUMBERED}",
        "trackname",
        _CELLPROFILER_LABEL,
        "(?:object)?id",
        "label",
    ],
    "cluster": ["cid"],
    "film": [],  # only if the user names it. `_FILM` finds the likely ones
    "mother": [f"(?:{name})(?:cell)?(?:label|{NUMBERED})" for name in _MOTHERS],
    "lineage": ["(?:lineage|root|tree)(?:id)?"],
    "spot": ["(?:spot|node)?id"],
    "length_unit": ["lengthunit", "units?"],
    "time_unit": ["timeunit"],
    "track_visible": ["trackvisible|trackvisibility"],
    "dummy": ["dummy"],  # btrack's mark on a position that it made up
}
_OWN_TITLES = {
    # The ID and the label are those of a spot.
    "TrackMate": {
        "track": ["trackid", "parent"],
        "spot_visible": ["visibility"],
    },
    "Imaris": {"track": ["trackid", "parent"], "frame": ["timeindex", "time"], "time": []},
    "Manual Tracking": {"distance": ["distance"], "velocity": ["velocity"]},
    "phenomig": {"phenotype": ["phenotype"]},
}
CONDITION = "(?:metadata)?(?:condition|treatment|genotype|drug|dose|cellline)(?:name|id)?"
_FILM = (
    "(?:metadata|originalimage)?(?:film|movie|video|file|source|well|site|fov|field(?:ofview)?"
    "|series|scene|(?:stage)?pos(?:ition)?|plate|dish|sample|repeat|replicate|rep|experiment|exp"
    f"|dataset|group|row|col(?:umn)?|mouse|animal|donor|chamber)(?:name|nb|{NUMBERED})"
    f"|(?:original)?image(?:name)?|{CONDITION}"
)
# Titles that number the axes, and whether the last of them is x, as in an array of pixels.
_NUMBERED_AXES = {"(?:objectcenter|centeroftheobject)": False, "(?:axis|centroid|dim)": True}
_OTHER_AXES = (
    [f".*(?:location|areashape)center{axis}" for axis in "xyz"],  # CellProfiler's, by object
    ["(?:cell|centroid)?col(?:umn)?", "(?:cell|centroid)?row"],
)
_DEPTH = f"(?:z?slice|z?plane|depth){NUMBERED}"


@dataclass(frozen=True)
class Layout:
    program: str
    roles: dict[str, int]
    places: Positions
    films: list[int]  # the columns that may tell films apart, if none is named for that
    unread: list[str]  # the titles of other columns that could be positions


def program_of(header: list[str]) -> str:
    keys = set(map(key_of, header))
    known = next((name for name, marks in _PROGRAMS if marks <= keys), "")
    return known or ("CellProfiler" if matching(header, [_CELLPROFILER_LABEL]) else "table")


def header_score(row: list[str], named: Mapping[str, str]) -> int:
    """2 for a row that names positions, and 1 for any other of Imaris's, or with a given name."""
    if len(row) < 2:
        return 0
    given = {key_of(name): role for role, name in named.items()}
    own = {given[key] for key in map(key_of, row) if key and key in given}
    if positions_in(row) or _numbered_axes(row) or own & {"x", "x1"}:
        return 2
    return int(bool(own) or program_of(row) == "Imaris")


def layout_of(header: list[str], named: Mapping[str, str]) -> Layout | None:
    """None if it names no positions. Raises ValueError if it lacks anything else."""
    given = {
        role: None if name.lower() == NO_COLUMN else column_named(header, name)
        for role, name in named.items()
    }
    program = program_of(header)
    roles = _roles(header, program, given)
    places = _places(header, given, roles)
    if places is None:
        return None
    _require_roles(header, program, roles)
    _require_one_block(header, places.columns[0], roles)
    used = {*roles.values(), *places.columns, *(n for n in given.values() if n is not None)}
    films = [n for n in matching(header, [_FILM]) if n not in used and "film" not in given]
    depths = matching(header, [_DEPTH]) if len(places.columns) < 3 else []
    others = {*depths, *_in_other_blocks(header, places.columns[0], roles["track"])}
    unread = [
        title.strip()
        for n, title in enumerate(header)
        if n not in used and (n in others or is_picture_axis(_without_number(title)))
    ]
    return Layout(program, roles, places, films, unread)


def _roles(header: list[str], program: str, given: Mapping[str, int | None]) -> dict[str, int]:
    found = time_columns(header)
    if found["time"]:  # then a slice is a depth
        found["frame"] = [n for n in found["frame"] if not key_of(header[n]).startswith("slice")]
    found["frame"] += matching(header, ["pid"])
    titles = _TITLES | _OWN_TITLES.get(program, {})
    found |= {role: matching(header, patterns) for role, patterns in titles.items()}
    roles = {role: n for role, n in given.items() if role in found and n is not None}
    for role, columns in found.items():
        free = [n for n in columns if n not in roles.values() and n not in given.values()]
        if free and role not in given:
            roles[role] = free[0]
    return roles


def _places(
    header: list[str], given: Mapping[str, int | None], roles: dict[str, int]
) -> Positions | None:
    """The columns of positions. Numbered axes may start with time, which goes into `roles`."""
    own, pictured = named_axes(header, avoid_pixels=True)
    as_array = {a: given[f"x{a + 1}"] for a in range(3) if f"x{a + 1}" in given}
    as_picture = {a: given[name] for a, name in enumerate("xyz") if name in given}
    # Columns called x and y say that y runs down, even if they are named as x1 and x2.
    is_array = any(n is not None and pictured.get(a) != n for a, n in as_array.items())
    found = positions_in(header, avoid_pixels=True) or _numbered_axes(header)
    if is_array:
        axes: dict[int, int | None] = {**own, **as_array}
    elif found and not (as_picture and not found.as_picture):
        columns = _without_time(header, found.columns, roles)
        axes = {**dict(enumerate(columns)), **as_array}
    else:
        axes = {**pictured}
    chosen = {a: n for a, n in sorted((axes | as_picture).items()) if n is not None}
    if not chosen or list(chosen) != list(range(len(chosen))):
        return None
    if twice := [header[n] for n, count in Counter(chosen.values()).items() if count > 1]:
        raise SettingError(
            f"its column {shown(twice[0])} would be two axes. Name each axis with ",
            Setting.COLUMNS,
            f", or call it `{NO_COLUMN}`.",
        )
    is_picture = not is_array and (bool(as_picture) or bool(found and found.as_picture))
    return Positions(list(chosen.values()), is_picture)


def _without_time(header: list[str], columns: list[int], roles: dict[str, int]) -> list[int]:
    """napari counts time among its axes, as the first."""
    is_timed = any(roles.get(role) in columns for role in ("time", "frame"))
    columns = [n for n in columns if n not in roles.values()]
    if len(columns) > 2 and not is_timed and key_of(header[columns[-1]]).startswith("axis"):
        if not {"time", "frame"} & set(roles) or len(columns) > 3:
            roles.setdefault("frame", columns[-1])
            return columns[:-1]
        raise SettingError(
            f"its {shown(header[columns[-1]])} could be z or the time. Name its x, y and z with ",
            Setting.COLUMNS,
            f", with z as `{NO_COLUMN}` if there is none.",
        )
    return columns


def _numbered_axes(header: list[str]) -> Positions | None:
    """x, y and any further axes, under titles such as `Object_Center_0`, `axis-1` or `row`."""
    for stem, ends_with_x in _NUMBERED_AXES.items():
        by_axis = [matching(header, [f"{stem}{axis}"])[:1] for axis in range(4)]
        if by_axis[0] and by_axis[1]:
            columns = [column for found in by_axis for column in found]
            return Positions(columns[::-1] if ends_with_x else columns, as_picture=True)
    for patterns in _OTHER_AXES:
        by_axis = [matching(header, [pattern])[:1] for pattern in patterns]
        if by_axis[0] and by_axis[1]:
            return Positions([column for found in by_axis for column in found], as_picture=True)
    return None


def _require_roles(header: list[str], program: str, roles: dict[str, int]) -> None:
    if "track" not in roles:
        cure = f"Track the spots in {program}, and export them again. Or n" * (program != "table")
        raise SettingError(
            f"it has no track numbers, so its spots cannot be joined. {cure or 'N'}ame their "
            "column as `track` with ",
            Setting.COLUMNS,
            f". {seen(header)}",
        )
    if not {"time", "frame"} & set(roles):
        raise SettingError(
            "it has no times. Name their column as `time` or `frame` with ",
            Setting.COLUMNS,
            f". {seen(header)}",
        )


def _without_number(title: str) -> str:
    """A title without the number that tells it from an earlier one, as in `x.1` or `x_2`."""
    name, unit = title_and_unit(re.sub(r"(?<=[)\]])\.\d+$", "", title.strip()))
    return re.sub(r"(?<=\D)[._ ]*\d+$", "", name) + f" [{unit}]" * bool(unit)


def _in_other_blocks(header: list[str], x: int, track: int) -> list[int]:
    """Columns such as `x_b`, where there is a `track_b` too."""
    keys = list(map(key_of, header))
    return [
        n
        for n, key in enumerate(keys)
        if keys[x] in key and key.replace(keys[x], keys[track], 1) in keys
    ]


def _require_one_block(header: list[str], x: int, roles: dict[str, int]) -> None:
    plain = list(map(_without_number, header))
    again = [
        header[roles[role]].strip()
        for role in ("track", "time", "frame")
        if role in roles and plain.count(plain[roles[role]]) > 1
    ]
    # x1 and x2, or axis-0 and axis-1, differ by a number too, but are not the same axis.
    titles = plain if is_picture_axis(header[x]) else header
    if again and titles.count(titles[x]) > 1:
        raise ValueError(
            f"it has blocks side by side, each with its own {listed([*again, header[x].strip()])}. "
            "Put them under each other with a column `film`, or each in its own file."
        )
