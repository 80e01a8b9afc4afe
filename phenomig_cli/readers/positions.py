"""Tables that list where cells are."""

import re
from typing import NamedTuple

from phenomig_cli.readers.tables import Table

_AROUND = r"(?:position|pos|location|cent(?:roid|re|er)|coord(?:inate)?|cell|object|\W|_)*"
_PICTURE_AXIS = re.compile(rf"{_AROUND}([xyz])m?{_AROUND}")
_UNIT = re.compile(r"[\s_]*(?:[(\[](.*)[)\]]|[\s_]([uµμnm]m|microns?|px|pixels?))$")


class Columns(NamedTuple):
    """Where a table keeps its coordinates."""

    indices: list[int]  # from the first axis on
    as_picture: bool  # x and y, as opposed to x1 and x2
    unit: str  # as its header gives it, if it does


def position_columns(table: Table) -> Columns | None:
    for header in table.headers:
        own, pictured, unit = dict[str, int](), dict[str, int](), ""
        for index, title in enumerate(header):
            given = _UNIT.search(title.lower())
            name = title.lower()[: given.start() if given else None]
            if re.fullmatch(r"x[0-9]+", name):
                own[name] = index
            elif match := _PICTURE_AXIS.fullmatch(name):
                pictured.setdefault(match[1], index)
            else:
                continue
            unit = unit or (given[1] or given[2] if given else "")
        if sorted(own) in (["x1"], ["x1", "x2"], ["x1", "x2", "x3"]):  # not a grid's X0, X1, …
            return Columns([own[name] for name in sorted(own)], False, unit)
        if sorted(pictured) in (["x"], ["x", "y"], ["x", "y", "z"]):
            return Columns([pictured[name] for name in sorted(pictured)], True, unit)
    return None
