"""The columns of a table that hold positions."""

import re
from typing import NamedTuple

from phenomig_cli.readers.tables.titles import title_and_unit

_AROUND = r"(?:position|pos|location|cent(?:roid|re|er)|coord(?:inate)?|cell|object|\W|_)*"
_PICTURE_AXIS = re.compile(rf"{_AROUND}([xyz])m?{_AROUND}")
PIXELS = re.compile(r"(?i)px|pixels?")


class Positions(NamedTuple):
    """Where a table keeps its coordinates."""

    columns: list[int]  # from the first axis on
    as_picture: bool  # x and y, as opposed to x1 and x2


def is_picture_axis(title: str) -> bool:
    return bool(_PICTURE_AXIS.fullmatch(title_and_unit(title)[0]))


def positions_in(header: list[str], avoid_pixels: bool = False) -> Positions | None:
    """The first column of each axis, if the header names any.

    With `avoid_pixels`, a column in pixels gives way to a later one in a unit of length.
    """
    for as_picture, found in enumerate(named_axes(header, avoid_pixels)):
        if found and sorted(found) == list(range(min(len(found), 3))):  # not a grid's X0, X1, …
            return Positions([found[axis] for axis in sorted(found)], bool(as_picture))
    return None


def named_axes(header: list[str], avoid_pixels: bool) -> tuple[dict[int, int], dict[int, int]]:
    """Columns by axis: those named x1, x2, x3, and those named x, y, z."""
    own, pictured, units = dict[int, int](), dict[int, int](), list[str]()
    for index, (name, unit) in enumerate(map(title_and_unit, header)):
        units.append(unit)
        if re.fullmatch(r"x[0-9]{1,9}", name):
            own[int(name[1:]) - 1] = index
        elif match := _PICTURE_AXIS.fullmatch(name):
            axis = "xyz".index(match[1])
            taken = pictured.setdefault(axis, index)
            is_length = unit and not PIXELS.fullmatch(unit)
            if avoid_pixels and is_length and PIXELS.fullmatch(units[taken]):
                pictured[axis] = index
    return own, pictured
