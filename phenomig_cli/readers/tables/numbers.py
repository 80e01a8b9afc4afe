"""Cells as numbers, whichever marks a country uses in them."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers.text import COMMA_FOR_THOUSANDS, NUMBER, parse_number, plain_minus, shown

ERROR = r"#(?:N/A|[A-Z/0]+[!?])"  # a spreadsheet's, such as #DIV/0!
MISSING = re.compile(r"(?i)|nan|#?n/?a|<na>|none|null|-+|\?")
Place = Callable[[int], str]  # where a cell is, from its number in a list

_HALF_WAY = 1000**0.5  # from a number to a thousand times as much, by ratio
_NUMBER = re.compile(NUMBER)
_NUMERIC = re.compile(rf"\s*[−‐‑–]?(?:{NUMBER}|[-+]?(?i:nan|inf|n/?a)|{ERROR}.*)\s*")
_GROUPED = re.compile(r"[-+]?[0-9]{1,3}(?:[.,' ][0-9]{3})+(?:[.,][0-9]*)?")
# Lines of cells, in which every point could mark thousands.
_POINTS_COULD_GROUP = re.compile(r"(?:(?: *[-+]?[1-9][0-9]{0,2}\.[0-9]{3} *|[^.\n]*)\n)*+")


def looks_numeric(cell: str) -> bool:
    """Whether the cell stands where a number would, even if it has no value."""
    return bool(_NUMERIC.fullmatch(cell))


@dataclass
class _Points:
    """What the points in one column show, so long as each of them could mark thousands."""

    could_group: bool = True
    example: str = ""  # the first such number, with its place
    least: float = np.inf  # of those numbers, read as decimals
    largest: float = 0.0
    largest_other: float = 0.0  # of the numbers that have no point


class Numbers:
    """Reads the cells of one table. What its marks mean may show only once all are read."""

    def __init__(self, sample: Iterable[str], are_typed: bool) -> None:
        """`sample` has some cells of every column. Numbers that `are_typed` never had marks."""
        with_commas = (plain_minus(cell).strip() for cell in sample if "," in cell)
        self._decimal_commas = any(map(_has_decimal_comma, with_commas))
        self._doubtful_comma = ""  # a number such as 1,250, with its place
        self._are_typed, self._points = are_typed, dict[int, _Points]()

    def of(self, cells: list[str], place: Place, column: int = 0) -> Floats:
        """With NaN where a cell is empty, or says that it is missing."""
        text = "\n".join(cells) + "\n"
        values = self._all_at_once(cells, text)
        if values is None:
            values = np.array([self._one(cell, place, n) for n, cell in enumerate(cells)])
        points = self._points.setdefault(column, _Points(not self._are_typed))
        points.could_group = points.could_group and (
            "." not in text or bool(_POINTS_COULD_GROUP.fullmatch(text))
        )
        if points.could_group:
            _note_points(points, cells if "." in text else [], np.abs(values), place)
        return values

    def require_clear_marks(self) -> None:
        """Once all is read: raises ValueError if a point or a comma could mark thousands."""
        if self._doubtful_comma and not self._decimal_commas:
            raise ValueError(self._doubtful_comma)
        for points in self._points.values():
            # Beside 444, a 1.054 is far more likely 1054 than about 1. Beside 2, it is not.
            usual = min(points.largest + 1, _HALF_WAY * points.least)
            is_odd = self._decimal_commas or points.largest_other > usual
            if points.could_group and points.example and is_odd:
                raise ValueError(
                    f"{points.example} could mark thousands, as could every other point in that "
                    "column. Save the numbers with no mark for thousands, and one decimal mark."
                )

    def _all_at_once(self, cells: list[str], text: str) -> Floats | None:
        if "_" in text:  # which Python would take for a separator of digits
            return None
        if self._decimal_commas and "," in text:
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None
        return None if np.isinf(values).any() else values

    def _one(self, cell: str, place: Place, number: int) -> float:
        cell = plain_minus(cell).strip()
        if MISSING.fullmatch(cell):
            return np.nan
        value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.inf
        if np.isinf(value):
            cure = "Mend it, and remove any row labels and notes from the table"
            if _GROUPED.fullmatch(cell):
                cure = "Save the numbers with no mark for thousands"
            raise ValueError(f"{place(number)}: {shown(cell)} is not a finite number. {cure}.")
        if "," in cell and not self._decimal_commas:
            self._decimal_commas = _has_decimal_comma(cell)
            try:
                parse_number(cell)
            except ValueError as doubt:
                self._doubtful_comma = self._doubtful_comma or f"{place(number)}: {doubt}"
        return value


def require_filled(values: Floats, cells_place: Place) -> Floats:
    if np.isnan(values).any():
        place = cells_place(int(np.isnan(values).argmax()))
        cure = "Fill every gap, and remove any row labels and notes"
        raise ValueError(f"{place}: it is empty, or not a finite number. {cure}.")
    return values


def _has_decimal_comma(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not COMMA_FOR_THOUSANDS.fullmatch(cell)


def _note_points(points: _Points, cells: list[str], sizes: Floats, place: Place) -> None:
    pointed = [n for n, cell in enumerate(cells) if "." in cell]
    if pointed and not points.example:
        points.example = f"{place(pointed[0])}: the point in {cells[pointed[0]].strip()}"
    points.least = sizes[pointed].min(initial=points.least)
    points.largest = sizes[pointed].max(initial=points.largest)
    others = np.nan_to_num(np.delete(sizes, pointed))
    points.largest_other = others.max(initial=points.largest_other)
    # A number of four digits with no mark shows that thousands are not marked.
    points.could_group = points.largest_other < 1000
