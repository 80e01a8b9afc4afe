"""Named columns of a table that may have millions of rows, read a block at a time."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from typing import BinaryIO, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.tables.clocks import is_clock, seconds_of
from phenomig_cli.readers.tables.numbers import Numbers, looks_numeric, require_filled
from phenomig_cli.readers.tables.rows import HEAD, Row, Score, read_rows
from phenomig_cli.readers.tables.titles import title_and_unit
from phenomig_cli.readers.text import shown

SUMMARY = re.compile(r"(?i)(?:grand )?(?:totals?|sum|mean|average|median|sd|stdev|sem|min|max):?")
_ROWS_AT_ONCE = 500  # so few stay in the cache, and never wake the garbage collector
_ROW_NUMBERS = re.compile(r"(?i)|unnamed: \d+|index|level_0|x")  # as pandas and R title them
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0+")


class Labels(NamedTuple):
    """A column of text."""

    names: list[str]  # the distinct ones, in the order that they come
    number: Array  # by row: its place in `names`


@dataclass(frozen=True)
class Columns:
    """Arrays go by row, and dictionaries by the index of a column."""

    header: Row
    numbers: dict[int, Floats]  # NaN where a cell is empty, or says that it is missing
    labels: dict[int, Labels]
    lines: Array
    section: Array  # how often the header has been repeated above the row

    def filled(self, column: int) -> Floats:
        """The numbers of a column that may have no gap."""
        return require_filled(
            self.numbers[column], partial(_place, self.header[column], self.lines)
        )

    def unit_in(self, column: int | None) -> str:
        """The unit that a column names in every row, if there is such a column."""
        names = [] if column is None else [name for name in self.labels[column].names if name]
        if len(names) > 1:
            raise ValueError(
                f"its rows are in both {shown(names[0])} and {shown(names[1])}. Use one."
            )
        return _plain_unit("".join(names))


class Table:
    """A table's header, and then its columns. `score` tells which row is the header."""

    def __init__(self, stream: BinaryIO, score: Score, sheet: str | None = None) -> None:
        self._open = partial(read_rows, stream, score, sheet)
        self._start(has_comments=True)

    def _start(self, has_comments: bool) -> None:
        self._rows = rows = self._open(has_comments)
        self.is_recognised, self.sheet_note = bool(rows.header), rows.sheet_note
        self.notes: list[str] = []  # on rows that are left unread
        self._sample: list[Row] = []  # the first rows of data
        self._line = len(rows.above) + bool(rows.header)  # the last one read
        first = self._next_rows(HEAD)
        self.header = rows.header or _likely_header(first)
        self._repeated = [row for row in (*rows.above, rows.header) if any(row)]
        self._units: list[Row] = []  # further rows of the header
        if not rows.header:
            return
        while first and _is_more_header(first[0], self.header):
            self._units.append(first.pop(0))
            self._line += 1
        self._repeated += filter(any, self._units)
        self._sample = [row for row in first if any(row) and row not in self._repeated]
        if _has_row_names(self.header, self._sample):
            self.header = ["", *self.header]
            self.notes.append("its rows start with names that have no title, as R writes them.")
        if count := _untitled_numbers(self.header, self._sample):
            columns = f"{count} column{'s' * (count > 1)}"
            self.notes.append(f"left out {columns} of numbers that have no title.")
        rows.below = chain(first, rows.below)

    def unit(self, column: int) -> str:
        """A column's unit, from the header or from a row under it, as TrackMate writes it."""
        if self.is_clock(column):
            return "s"
        below = ["".join(row[column : column + 1]) for row in reversed(self._units)]
        titles = chain(*((cell, f"x {cell}") for cell in below), [self.header[column]])
        return _plain_unit(next(filter(None, (title_and_unit(title)[1] for title in titles)), ""))

    def is_clock(self, column: int) -> bool:
        return any(is_clock(cell) for row in self._sample for cell in row[column : column + 1])

    def read(
        self, numbers: Sequence[int], labels: Sequence[int] = (), time: int | None = None
    ) -> Columns:
        """Read the rows, once. The column `time` is among the `numbers`, and may show a clock."""
        clocks = [time] if time is not None and self.is_clock(time) else []
        found = self._read([n for n in numbers if n not in clocks], [*labels, *clocks])
        if found is None and self._rows.comments:  # so # is a part of the rows' names
            self._start(has_comments=False)
            return self.read(numbers, labels, time)
        if found is None:
            raise ValueError("the table has a header, and no rows below it.")
        for column in clocks:
            names, index = found.labels[column]
            found.numbers[column] = seconds_of(names, self.header[column])[index]
        for rows, why in (
            (self._rows.above, "above its header"),
            (self._rows.comments, "after a #"),
        ):
            if count := sum(_could_be_data(row, len(self.header)) for row in rows):
                self.notes.append(f"left out {count} row{'s' * (count > 1)} of numbers {why}.")
        return found

    def _read(self, numbers: Sequence[int], labels: Sequence[int]) -> Columns | None:
        reader = Numbers(chain(*self._sample), self._rows.is_workbook)
        values: dict[int, list[Array]] = {column: [] for column in numbers}
        indices: dict[int, list[Array]] = {column: [] for column in labels}
        names: dict[int, dict[str, int]] = {column: {} for column in labels}
        lines, repeats = list[Array](), list[int]()
        for own_lines, rows in self._blocks(repeats):
            lines.append(own_lines)
            for column, parts in values.items():
                place = partial(_place, self.header[column], own_lines)
                parts.append(reader.of(list(map(itemgetter(column), rows)), place, column))
            for column, parts in indices.items():
                parts.append(_indices(list(map(itemgetter(column), rows)), names[column]))
        reader.require_clear_marks()
        if not lines:
            return None
        every_line = np.concatenate(lines)
        return Columns(
            header=self.header,
            numbers={column: np.concatenate(values.pop(column)) for column in list(values)},
            labels={n: Labels(list(names[n]), np.concatenate(indices[n])) for n in indices},
            lines=every_line,
            section=np.searchsorted(repeats, every_line).astype(np.int32),
        )

    def _next_rows(self, count: int) -> list[Row]:
        try:
            return list(islice(self._rows.below, count))
        except csv.Error as error:
            raise ValueError(f"cannot read the table after line {self._line}: {error}.") from None

    def _blocks(self, repeats: list[int]) -> Iterator[tuple[Array, list[Row]]]:
        """Rows of data with their lines. Lines that repeat the header are added to `repeats`."""
        width, total = len(self.header), 0
        while rows := self._next_rows(_ROWS_AT_ONCE):
            lines = self._line + 1 + np.arange(len(rows), dtype=np.int32)
            self._line += len(rows)
            if (
                set(map(len, rows)) != {width}
                or not all(map(itemgetter(0), rows))
                or any(row in rows for row in self._repeated)
                or "\n" in "".join(map(itemgetter(-1), rows))
            ):
                numbered = list(zip(rows, lines.tolist(), strict=True))
                repeats += [line for row, line in numbered if row == self._rows.header]
                rows = [self._regular(row, line) for row, line in numbered]
                lines, rows = lines[list(map(bool, rows))], list(filter(None, rows))
            if (total := total + len(rows)) > limits.TRACK_POINTS:
                raise ValueError(f"it has more than the limit of {limits.TRACK_POINTS:,} rows.")
            if rows:
                require_no_summary(rows[-2:], lines[-1])
                yield lines, rows

    def _regular(self, row: Row, line: int) -> Row:
        """The row with a cell for each column, or nothing if it holds no data."""
        width = len(self.header)
        if not "".join(row).strip() or row in self._repeated:
            return []
        if re.search(r"\n.*\d[,;\t|] *-?\d", "".join(row)):
            raise ValueError(f"a quotation mark on line {line} swallows the rows below. Remove it.")
        if "".join(row[width:]).strip():
            raise ValueError(
                f"line {line} has {len(row)} cells, and the header {width}. Give every column a "
                "title, even the rows' names, and do not use commas both in and between numbers."
            )
        return (row + [""] * width)[:width]


def require_no_summary(last_rows: list[Row], line: int) -> None:
    """Raises ValueError if the last row is a total or the like. One as the row before is not."""
    before = last_rows[0] if len(last_rows) > 1 else []
    for cell in last_rows[-1][:2]:
        if SUMMARY.fullmatch(cell.strip()) and cell not in before:
            raise ValueError(f"line {line} is a summary, {shown(cell)}. Remove such rows.")


def _plain_unit(unit: str) -> str:
    """In a header that is all capitals, MM and S are millimetres and seconds."""
    unit = re.sub(r"\\u00[bB]5|Âµ|\ufffd", "µ", unit)  # as other encodings leave it
    return unit.lower() if unit.isupper() or unit.lower() in ("um", "µm") else unit


def _place(title: str, lines: Array, row: int) -> str:
    return f"line {lines[row]}, column {shown(title.strip())}"


def _indices(cells: list[str], names: dict[str, int]) -> Array:
    own = {cell: names.setdefault(_name(cell), len(names)) for cell in dict.fromkeys(cells)}
    return np.fromiter(map(own.__getitem__, cells), np.int32, len(cells))


def _name(cell: str) -> str:
    """Takes 1.0 as 1, since a column of whole numbers with a gap in it is often saved so."""
    whole = _WHOLE.fullmatch(cell := cell.strip())
    return whole[1] if whole else cell


def _likely_header(rows: list[Row]) -> Row:
    """Where none is recognised, the first of the longest rows of text, for a refusal to list."""
    return max((row for row in rows if not any(map(looks_numeric, row))), key=len, default=[])


def _is_more_header(row: Row, header: Row) -> bool:
    """Whether a row under the header holds only further titles or units."""
    numbered = next((i for i, title in enumerate(header) if not _ROW_NUMBERS.fullmatch(title)), 0)
    cells = row[numbered:] if any(row[numbered:]) else row
    return not any(looks_numeric(cell) or is_clock(cell) for cell in cells if _has_digits(cell))


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _has_row_names(header: Row, rows: list[Row]) -> bool:
    """R's `write.table` gives every row a name of its own, and the column of names no title."""
    if len(rows) < 2 or {len(row) for row in rows} != {len(header) + 1}:
        return False
    names = [row[0] for row in rows]
    is_counter = re.fullmatch(r"(?i)\s*(?:|id|n[or]?|index|label|line|row)\s*", header[0])
    return len(set(names)) == len(names) and all(row[-1] for row in rows) and not is_counter


def _untitled_numbers(header: Row, rows: list[Row]) -> int:
    """How many columns have numbers and no title. Those in front only number the rows."""
    untitled = [n for n, title in enumerate(header) if not title.strip() and any(header[:n])]
    return sum(any(looks_numeric("".join(row[n : n + 1])) for row in rows) for n in untitled)


def _could_be_data(row: Row, width: int) -> bool:
    return len(row) == width and 2 * sum(map(looks_numeric, row[1:])) >= width - 1 > 0
