"""Small helpers for text that people read, or that came from them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_LONGEST_STEM = 100  # bytes, which leaves enough of a file name's 255 for a hash and an ending
# A duration takes the first unit whose limit it is below. The limit and the size are in seconds.
_YEARS = 8.6e7  # seconds, from which the days would need four digits
_TIME_UNITS = ((90, 1, "s"), (5400, 60, "min"), (172_800, 3600, "h"))


def printable(text: str) -> str:
    """The text without the control characters that could steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c == "\n" or unicodedata.category(c)[0] != "C" else " " for c in text)


def file_stem(name: str) -> str:
    """A name that is one plain part of a path on any system."""
    stem = re.sub(r"[^\w.-]+|\.{2,}", "_", name).strip("._-")
    return stem.encode()[:_LONGEST_STEM].decode(errors="ignore") or "scenario"


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = printable(text).replace("\n", " ")
    if not text.lstrip().startswith(("=", "+", "-", "@")):
        return text
    return text if re.fullmatch(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?", text) else "'" + text


def csv_table(rows: Iterable[Iterable[Any]]) -> bytes:
    """Safe to open in a spreadsheet. None and NaN leave their cells empty."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return "" if value is None or math.isnan(value) else value

    csv.writer(text := io.StringIO()).writerows(map(cell, row) for row in rows)
    return text.getvalue().encode()


def duration(seconds: float) -> str:
    for limit, size, unit in _TIME_UNITS:
        if seconds < limit:
            return f"{seconds / size:.2g} {unit}"
    return f"{seconds / 86_400:.3g} days" if seconds < _YEARS else "many years"


def size(count: float) -> str:
    for scale, unit in ((1e12, "TB"), (1e9, "GB")):
        if count >= 0.9995 * scale:  # three digits would round it up to 1,000 of the smaller unit
            return f"{count / scale:.3g} {unit}"
    return f"{count / 1e6:.3g} MB"


class Distrust(str):
    """A warning against a solver, which also has its `reason` without the verdict and advice."""

    reason: str


def distrust(reason: str, solver: str, advice: str) -> Distrust:
    warning = Distrust(f"{reason}, so `{solver}` should not be trusted. {advice}")
    warning.reason = reason
    return warning


def percent(share: float) -> str:
    """Two significant digits, or a whole number where those would be written as 1e+02."""
    return f"{100 * share:.2g}%" if share < 0.995 else f"{share:.0%}"


def rounded(value: float, digits: int = 3) -> float:
    """To so many significant digits. Unlike a format, this lets 1230 be shown with no exponent."""
    return float(f"{value:.{digits}g}")
