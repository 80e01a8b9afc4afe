"""A table that is one block of values, under any titles."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import BinaryIO, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers.tables.columns import require_no_summary
from phenomig_cli.readers.tables.numbers import Numbers, looks_numeric, require_filled
from phenomig_cli.readers.tables.rows import HEAD, Row, read_rows

_CELLS_AT_ONCE = 20_000  # as text, which takes far more memory than their numbers


class _Line(NamedTuple):
    number: int
    cells: Row  # without empty ones at the end
    has_more: bool  # whether there were any


@dataclass(frozen=True)
class Values:
    values: Floats  # (row, column)
    warnings: list[str]


class ValueBlock:
    """The rows of text above the values are known at once. `read` then gives the values."""

    def __init__(self, stream: BinaryIO) -> None:
        self._rows = read_rows(stream, score=lambda row: 0)
        lines = self._lines()
        head = list(islice(lines, HEAD))
        first = next((i for i, line in enumerate(head) if _is_values(line, head[-1])), None)
        if first is None:
            raise ValueError("the file holds no numbers.")
        self.titles = [line.cells for line in head[:first]]
        self.width = len(head[first].cells)
        self._head, self._rest = head[first:], lines

    def _lines(self) -> Iterator[_Line]:
        try:
            for number, row in enumerate(self._rows.below, 1):
                cells = [cell.strip() for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield _Line(number, cells, len(cells) < len(row))
        except csv.Error as error:
            raise ValueError(f"cannot read the table: {error}.") from None

    def read(self) -> Values:
        reader = Numbers(chain(*(line.cells for line in self._head)), self._rows.is_workbook)
        lines, parts, has_more = chain(self._head, self._rest), [], True
        while block := list(islice(lines, _CELLS_AT_ONCE // self.width + 1)):
            require_no_summary([line.cells for line in block[-2:]], block[-1].number)
            parts.append(self._numbers(block, reader))
            has_more &= all(line.has_more for line in block)
        reader.require_clear_marks()
        titled = len(self.titles[-1]) if self.titles else 0
        warnings = list(filter(None, [self._rows.sheet_note]))
        # A header that is longer than the rows names empty columns, or is only a title. It names
        # columns if the rows end in empty cells, which a workbook does not record.
        if titled > self.width and (has_more or self._rows.is_workbook):
            place = f"line {self._head[0].number}, column {self.width + 1}"
            raise ValueError(f"{place}: it is empty. Fill every gap.")
        if has_more and titled != self.width:
            warnings.append(
                f"every row ends in an empty cell, and {self.width} columns were read. "
                "If that is a missing column, fill it."
            )
        return Values(np.concatenate(parts).reshape(-1, self.width), warnings)

    def _numbers(self, block: list[_Line], reader: Numbers) -> Floats:
        if odd := next((line for line in block if len(line.cells) != self.width), None):
            raise ValueError(
                f"line {odd.number} has {len(odd.cells)} values, and the first row has "
                f"{self.width}. Fill every gap, and use semicolons between numbers that have "
                "decimal commas."
            )

        def place(cell: int) -> str:
            return f"line {block[cell // self.width].number}, column {cell % self.width + 1}"

        cells = [cell for line in block for cell in line.cells]
        return require_filled(reader.of(cells, place), place)


def _is_values(line: _Line, last: _Line) -> bool:
    """A title such as "Plate 3" has a number in it, but starts with a word and fits no row."""
    is_title = line.cells[0][:1].isalpha() and len(line.cells) != len(last.cells)
    return any(map(looks_numeric, line.cells)) and not is_title
