"""Text or a workbook, cut into rows of cells, and the header among them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import BinaryIO

from phenomig_cli.readers.kinds import ZIP, first_bytes
from phenomig_cli.readers.tables.numbers import ERROR, looks_numeric
from phenomig_cli.readers.tables.titles import with_their_units
from phenomig_cli.readers.tables.workbooks import GLANCE, Workbook
from phenomig_cli.readers.text import decoded_blocks, listed, shown

Row = list[str]
Score = Callable[[Row], int]  # how much a row looks like the header that is wanted; 0 if not at all

HEAD = 200  # lines in which to look for the header
_LONGEST_LINE = 50_000  # characters of such a line that are split: under csv's limit for a cell
_SEPARATORS = ",;\t|"
_COMMENT = re.compile(rf'\s*"?(?!{ERROR})#')


@dataclass
class Rows:
    """A table, with a row for each of its lines. That of a comment is empty."""

    above: list[Row]  # the header
    header: Row  # empty if no row looks like one, and then every row is `below`
    below: Iterator[Row]
    is_workbook: bool
    sheet_note: str = ""  # on the sheets that are left unread
    comments: list[Row] = field(default_factory=list)  # that have been met below the header


def read_rows(
    stream: BinaryIO, score: Score, sheet: str | None = None, has_comments: bool = True
) -> Rows:
    """Without `has_comments`, a row below the header that starts with # is read like any other."""
    if first_bytes(stream).startswith(ZIP):
        return _from_workbook(Workbook(stream), score, sheet, has_comments)
    return _from_text(stream, score, has_comments)


def _rank(row: Row, is_comment: bool, score: Score) -> tuple[int, bool, int]:
    """A header may follow a #, as NumPy writes it, but one that does not is preferred."""
    is_text = 2 * sum(map(looks_numeric, row)) < len(row)
    own = score(row) if is_text else 0
    return own, own > 0 and not is_comment, own and len(row)


def _best(rows: list[Row], are_comments: list[bool], score: Score) -> tuple[int, int]:
    """The number of the first row that is most like the header, and its score."""
    ranks = [_rank(*each, score)[:2] for each in zip(rows, are_comments, strict=True)]
    best = max(ranks, default=(0, False))
    return ranks.index(best) if best[0] else 0, best[0]


def _from_text(stream: BinaryIO, score: Score, has_comments: bool) -> Rows:
    blocks = decoded_blocks(stream)
    start = list[str]()
    while len(start) < HEAD and (block := next(blocks, "")):
        start += _lines(block)
    head, are_comments = start[:HEAD], [bool(_COMMENT.match(line)) for line in start[:HEAD]]
    filled = [line for line in head if line.strip(' \t\n,;|"')]
    last = ([line for line in filled if not _COMMENT.match(line)] or filled or [""])[-1]
    cuts = [_best_cut(re.sub(r"^\s*#+ *", "", line), last, score) for line in head]
    number, found = _best([cells for _, cells in cuts], are_comments, score)
    separator, header = cuts[number] if found else (_separator_in(last), [])
    above = [_cells(line, separator) for line in head[:number]]
    rows = Rows(above, header, iter(()), is_workbook=False)
    header_line = head[number] if found else "#"

    def without_comments(block: str) -> list[str]:
        lines = _lines(block)
        for index, line in enumerate(lines) if "#" in block or header_line in block else ():
            if line == header_line:  # it is repeated, and must be cut as it was the first time
                lines[index] = separator.join(f'"{_escaped(title)}"' for title in header) + "\n"
            elif has_comments and _COMMENT.match(line):
                rows.comments.append(_cells(line, separator))
                lines[index] = "\n"
        return lines

    rest = chain(["".join(start[number + bool(found) :])], blocks)
    rows.below = _split(chain.from_iterable(map(without_comments, rest)), separator)
    if separator == " " and not header:
        columns = len(last.split())
        rows.below = (
            row if not row or looks_numeric(row[0]) else with_their_units(row, columns)
            for row in rows.below
        )
    return rows


def _escaped(cell: str) -> str:
    return cell.replace('"', '""')


def _lines(text: str) -> list[str]:
    return text.splitlines(True) if text.isascii() else re.findall(".*\n", text)


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Reading these rows may raise `csv.Error`."""
    lines = (" ".join(line.split()) for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> Row:
    return next(_split([line[:_LONGEST_LINE]], separator), [])


def _best_cut(line: str, last: str, score: Score) -> tuple[str, Row]:
    """The separator that makes a line most like the header, and its cells."""
    cuts = [(mark, cells) for mark in _SEPARATORS if len(cells := _cells(line, mark)) > 1]
    cuts = cuts or [(" ", with_their_units(_cells(line, " "), len(last.split())))]
    return max(cuts, key=lambda cut: _rank(cut[1], False, score)) if cuts[1:] else cuts[0]


def _separator_in(line: str) -> str:
    """The separator in a line of numbers, whose commas may be decimal marks."""
    if found := next((mark for mark in ";\t|" if mark in line), None):
        return found
    is_spaced = re.search(r"[0-9] +[-+−.0-9]", line) and not re.search(r"[^\W\d_eE]", line)
    return " " if is_spaced or "," not in line else ","


def _from_workbook(book: Workbook, score: Score, sheet: str | None, has_comments: bool) -> Rows:
    name, note = (book.called([sheet])[0], "") if sheet else _chosen_sheet(book, score)
    lines = book.rows(name) if name else []
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in lines if row), default=0)
    lines = [row[margin:] for row in lines]
    number, found = _header_in_sheet(lines, score)
    rows = Rows(lines[:number], lines[number] if found else [], iter(()), True, note)
    below = lines[number + bool(found) :]
    for index, row in enumerate(below if has_comments else ()):
        if _is_comment(row) and row != rows.header:
            rows.comments.append(row)
            below[index] = []
    rows.below = iter(below)
    return rows


def _is_comment(row: Row) -> bool:
    return bool(row and _COMMENT.match(row[0]))


def _header_in_sheet(rows: list[Row], score: Score) -> tuple[int, int]:
    head = list(islice(rows, HEAD))
    return _best(head, list(map(_is_comment, head)), score)


def _chosen_sheet(book: Workbook, score: Score) -> tuple[str, str]:
    """The first visible sheet with the best header, and a note on the others that hold anything."""
    heads = {name: head for name in book.names if any(head := book.rows(name, GLANCE))}
    visible = [name for name in heads or book.names if not book.is_hidden(name)]
    chosen = max(
        visible, key=lambda name: _header_in_sheet(heads.get(name, []), score)[1], default=""
    )
    others = [name + " (hidden)" * book.is_hidden(name) for name in heads if name != chosen]
    if others and not chosen:
        raise ValueError(f"only its hidden sheets hold anything: {listed(others)}. Unhide one.")
    note = f"only its sheet {shown(chosen)} is read, and not {listed(others)}."
    return chosen, note if others else ""
