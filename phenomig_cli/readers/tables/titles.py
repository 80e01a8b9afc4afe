"""The titles of columns, and their units."""

import re
from collections.abc import Sequence

from phenomig_cli.readers.text import listed, shown, suggestion

_UNIT_WORDS = r"[uµμnm]m|microns?|px|pixels?|m?s|secs?|seconds|mins?|minutes|h|hrs?|hours"
_UNIT = re.compile(rf"(?i)[\s_]*(?:[(\[](.*)[)\]]|(?:[\s_]in)?[\s_/]({_UNIT_WORDS}))$")
_TIME_UNIT = re.compile(
    r"(?i)m?s|sec(?:ond)?s?|min(?:ute)?s?|h|h(?:ou)?rs?|d|days?|[hms]+(:[ms]+)+"
)
_MOST_LISTED = 30  # columns in a message: trackers put the ones that matter first

# Patterns for the keys of titles, with the surest first.
NUMBERED = r"(?:id|n|no|nr|num|number|index)?"
TIME = ["positiont", "time", "t", "elapsed(?:time)?"]
FRAME = [
    rf"frames?{NUMBERED}",
    rf"slice{NUMBERED}",
    rf"time(?:point|index|sample|step){NUMBERED}",
    "imagenumber",
]
_TIME_OF_DAY = ["time(?:stamp|h?hmm(?:ss)?|mmss)", "(?:clock|date)(?:time)?"]


def title_and_unit(title: str) -> tuple[str, str]:
    """`X [µm]` gives x and µm."""
    given = _UNIT.search(title := title.strip())
    if given is None:
        return title.lower(), ""
    return title[: given.start()].lower(), (given[1] or given[2] or "").strip()


def key_of(title: str) -> str:
    """A title's letters and digits, in lower case and without its unit."""
    return re.sub(r"[^a-z0-9]", "", title_and_unit(title)[0])


def matching(header: Sequence[str], patterns: Sequence[str]) -> list[int]:
    """The columns whose keys match, in the order of the patterns."""
    keys = list(map(key_of, header))
    found = (i for each in patterns for i, key in enumerate(keys) if re.fullmatch(each, key))
    return list(dict.fromkeys(found))


def time_columns(header: Sequence[str]) -> dict[str, list[int]]:
    """The columns that could hold the `time` and the `frame`. A `timepoint (min)` is a time."""
    times, frames = matching(header, TIME), matching(header, FRAME)
    timed = [i for i in frames if _TIME_UNIT.fullmatch(title_and_unit(header[i])[1])]
    if not times and not frames:
        times = matching(header, _TIME_OF_DAY)
    return {"time": times or timed, "frame": [i for i in frames if i not in timed]}


def column_named(header: Sequence[str], name: str) -> int:
    """The index of a column, named in any case and with or without its unit."""
    for titles in ([t.strip().lower() for t in header], [title_and_unit(t)[0] for t in header]):
        if (count := titles.count(name.strip().lower())) == 1:
            return titles.index(name.strip().lower())
        if count:
            raise ValueError(f"{count} columns are named {shown(name)}. Rename all but one.")
    raise ValueError(f"it has no column {shown(name)}.{suggestion(name, header)} {seen(header)}")


def seen(header: Sequence[str]) -> str:
    """A sentence that lists the columns, for a refusal."""
    titles = [title.strip() for title in header if title.strip()]
    return f"Its columns are {listed(titles, _MOST_LISTED)}." if titles else "It has no header."


def with_their_units(words: list[str], columns: int) -> list[str]:
    """Titles, from a header that was cut at every space: `x [um]` and `x in um` are one each."""
    if columns == 1:
        return [" ".join(words)]
    if len(words) <= columns:  # then `h` or `min` is a column of its own
        return words
    titles = words[:1]
    for word in words[1:]:
        is_open = re.search(r"[(\[][^)\]]*$|/$| in$", titles[-1])
        is_unit = word.startswith(("(", "[", "/")) or re.fullmatch(rf"(?i)in|{_UNIT_WORDS}", word)
        if is_open or is_unit:
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles
