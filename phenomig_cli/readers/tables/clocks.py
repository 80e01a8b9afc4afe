"""Times as clocks show them: 0:10:00, 1 day, 2:30:00 and 2024-05-01 14:30:00."""

import re
from datetime import UTC, datetime

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers.tables.numbers import MISSING
from phenomig_cli.readers.text import shown

DAY = 86_400  # seconds
_CLOCK = re.compile(
    r"(?i)(?:(?P<days>\d+) days?,? )?"
    r"(?P<fields>\d+(?::[0-5]?\d){1,2}(?:[.,]\d+)?) ?(?P<half>[ap]m)?"
)
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d[ T]\d.*")


def is_clock(cell: str) -> bool:
    return bool(re.search(r"\d:\d", cell))


def seconds_of(cells: list[str], title: str) -> Floats:
    """NaN where one is missing. Dates count from the earliest. `title` is that of the column."""
    dated = [bool(_DATE.fullmatch(cell)) for cell in cells if not MISSING.fullmatch(cell)]
    if any(dated) and not all(dated):
        raise ValueError(f"only some times in its column {shown(title)} have a date. Add the rest.")
    seconds = np.array([_seconds(cell, title) for cell in cells])
    return seconds - np.nanmin(seconds) if any(dated) else seconds


def _seconds(cell: str, title: str) -> float:
    if MISSING.fullmatch(cell) or cell == "0":
        return 0.0 if cell == "0" else np.nan
    unknown = ValueError(
        f"{shown(cell)} in its column {shown(title)} is not known as a time. Write them all as "
        "numbers, as 1:30:00, or as 2024-05-01 13:30:00."
    )
    if _DATE.fullmatch(cell):
        try:
            moment = datetime.fromisoformat(cell.replace("/", "-"))
        except ValueError:
            raise unknown from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not (clock := _CLOCK.fullmatch(cell)):
        raise unknown
    fields = [float(field) for field in clock["fields"].replace(",", ".").split(":")]
    if len(fields) == 2:
        fields = [*fields, 0] if clock["half"] or _starts_with_hours(cell, title) else [0, *fields]
    hours, minutes, seconds = fields
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
    return int(clock["days"] or 0) * DAY + 3600 * hours + 60 * minutes + seconds


def _starts_with_hours(cell: str, title: str) -> bool:
    """Whether a time such as 1:30 is in hours and minutes. Only its title can say."""
    in_hours = re.search(r"(?i)h:m|\b(?:h|hrs?|hours)\b", title)
    if not in_hours and not re.search(r"(?i)m:s|\bmin", title):
        raise ValueError(
            f"the time {shown(cell)} could be hours and minutes, or minutes and seconds. Call its "
            "column `time (h:mm)` or `time (mm:ss)`."
        )
    return bool(in_hours)
