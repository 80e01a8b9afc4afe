"""Tables that list where cells are."""

import re
from typing import NamedTuple

from phenomig_cli.readers.tables import UNIT_WORDS, Table

_AROUND = r"(?:position|pos|location|cent(?:roid|re|er)|coord(?:inate)?|cell|object|\W|_)*"
_PICTURE_AXIS = re.compile(rf"{_AROUND}([xyz])m?{_AROUND}")
_UNIT = re.compile(
    r"(?i)[\s_]*(?:[(\[](.*)[)\]]|(?:[\s_]in)?[\s_/]"
    rf"({UNIT_WORDS}))$"
)


_PIXELS = re.compile(r"(?i)px|pixels?")


class Columns(NamedTuple):
    """Where a table keeps its coordinates."""

    indices: list[int]  # from the first axis on
    as_picture: bool  # x and y, as opposed to x1 and x2
    unit: str  # as its header gives it, if it does


def title_and_unit(title: str) -> tuple[str, str]:
    """`X [µm]` gives x and µm."""
    given = _UNIT.search(title := title.strip())
    if given is None:
        return title.lower(), ""
    return title[: given.start()].lower(), (given[1] or given[2] or "").strip()


def position_columns(table: Table) -> Columns | None:
    return next(filter(None, map(positions_in, table.headers)), None)


def positions_in(header: list[str], avoid_pixels: bool = False) -> Columns | None:
    """Each axis takes its first column; with `avoid_pixels`, a later one that has a real unit."""
    own, pictured, units = dict[str, int](), dict[str, int](), list[str]()
    for index, (name, unit) in enumerate(map(title_and_unit, header)):
        units.append(unit.lower())
        if re.fullmatch(r"x[0-9]+", name):
            own[name] = index
        elif match := _PICTURE_AXIS.fullmatch(name):
            taken = pictured.setdefault(match[1], index)
            is_length = unit and not _PIXELS.fullmatch(unit)
            if avoid_pixels and is_length and _PIXELS.fullmatch(units[taken]):
                pictured[match[1]] = index
    # Not a grid's X0, X1, …
    for found, names in ((own, ["x1", "x2", "x3"]), (pictured, ["x", "y", "z"])):
        if found and sorted(found) == names[: len(found)]:
            indices = [found[name] for name in sorted(found)]
            return Columns(
                indices, found is pictured, next((units[i] for i in indices if units[i]), "")
            )
    return None
