"""The sheets of an XLSX workbook, as rows of text. Formulas have their stored values."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any, BinaryIO

from phenomig_cli.readers import limits
from phenomig_cli.readers.text import listed, shown, suggestion

_DAY_ZERO = datetime(1899, 12, 31)  # Excel keeps a time of over 24 hours as a date soon after it
GLANCE = 1000  # lines that show whether a sheet is empty


class Workbook:
    def __init__(self, stream: BinaryIO) -> None:
        import openpyxl

        stream.seek(0)
        content = io.BytesIO(stream.read())
        with _decoding():
            parts = {part.filename: part.file_size for part in zipfile.ZipFile(content).infolist()}
        if "content.xml" in parts:
            raise ValueError("this is an OpenDocument file. Save it as XLSX or CSV.")
        if not any(name.startswith("xl/") for name in parts):
            raise ValueError("this is a ZIP archive, and not a table. Unpack it first.")
        if sum(parts.values()) > limits.SHEET_BYTES:
            raise _too_large()
        with _decoding():
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            self._sheets = {sheet.title: sheet for sheet in book.worksheets}

    @property
    def names(self) -> list[str]:
        return list(self._sheets)

    def is_hidden(self, name: str) -> bool:
        return bool(self._sheets[name].sheet_state != "visible")

    def called(self, patterns: Sequence[str]) -> list[str]:
        """The sheets with these names. A * is any letters, but finds no hidden or empty one."""
        found = []
        for pattern in patterns:
            own = [name for name in self.names if name.lower() == pattern.lower()] or [
                name
                for name in self.names
                if fnmatchcase(name.lower(), pattern.lower())
                and not self.is_hidden(name)
                and any(self.rows(name, GLANCE))
            ]
            if not own:
                raise ValueError(
                    f"it has no sheet {shown(pattern)}.{suggestion(pattern, self.names)} Its "
                    f"sheets are {listed(self.names, len(self.names))}."
                )
            found += own
        return list(dict.fromkeys(found))

    def rows(self, name: str, most: int | None = None) -> list[list[str]]:
        """A row for each line, without the empty cells at its end."""
        rows, cells = list[list[str]](), 0
        with _decoding():
            self._sheets[name].reset_dimensions()  # some programs state them wrongly
            for values in islice(self._sheets[name].iter_rows(values_only=True), most):
                if (cells := cells + len(values) + 1) > limits.SHEET_CELLS:
                    break
                rows.append(list(map(_text, values)))
                while rows[-1] and not rows[-1][-1]:
                    rows[-1].pop()
        if cells > limits.SHEET_CELLS:
            raise _too_large()
        return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.year <= _DAY_ZERO.year + 1:
        value = value - _DAY_ZERO
    return "" if value is None else str(value).strip()


def _too_large() -> ValueError:
    return ValueError(f"the workbook exceeds the limit of {limits.SHEET_CELLS:,} cells. Use CSV.")


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception:  # a damaged workbook fails in many ways
        raise ValueError("this is not a whole XLSX workbook. Save it again, or as CSV.") from None
