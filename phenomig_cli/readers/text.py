"""Bytes, as editors and spreadsheets save them, to clean text and numbers."""

import codecs
import difflib
import re
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from phenomig_cli.readers.kinds import require_text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff\x1a", "")
)
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2013", "-"))
_BLOCK = 2**21  # bytes that are decoded at once, so that a large file is never whole in memory
_SAMPLE = 4096  # bytes at the start of a file, from which UTF-16 and UTF-32 are recognised
_MOST_DIGITS = 9  # of an index: one that long is already beyond any list
_LONGEST_TYPO = 100  # characters that are compared for a suggestion, as difflib is slow on more
_MOST_LISTED = 5  # names in a message; the rest are counted
_LONGEST_QUOTE = 60  # characters of a value in a message, so that the advice stays in sight
NUMBER = r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
COMMA_FOR_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's contents. Raises ValueError if it cannot be read or exceeds the limit."""
    try:
        if not path.exists():
            siblings = [entry.name for entry in path.parent.glob("*")]
            raise ValueError(f"there is no file {path}.{suggestion(path.name, siblings)}")
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file.")
        content = b""
        if path.stat().st_size <= limit:
            with path.open("rb") as stream:
                content = stream.read(limit + 1)
        if max(len(content), path.stat().st_size) > limit:
            raise ValueError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}.") from None
    return content


def decode(content: bytes) -> str:
    """Text with plain spaces and newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        raise _unreadable(content) from None
    if "\0" in text:
        raise _unreadable(content)
    return clean(text)


def decoded_blocks(stream: BinaryIO) -> Iterator[str]:
    """The text that `decode` would give, in blocks of whole lines."""
    stream.seek(0)
    encoding = _encoding(start := stream.read(_SAMPLE))
    if encoding in ("utf-8", "cp1252"):  # one byte anywhere in the file can rule out UTF-8
        stream.seek(0)
        try:
            deque(codecs.iterdecode(iter(lambda: stream.read(_BLOCK), b""), "utf-8"), maxlen=0)
            encoding = "utf-8"
        except UnicodeDecodeError:
            encoding = "cp1252"
    stream.seek(0)
    rest = ""
    try:
        for text in codecs.iterdecode(iter(lambda: stream.read(_BLOCK), b""), encoding):
            if "\0" in text:
                raise _unreadable(b"\0")
            text = rest + text
            end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
            rest = text[end:]
            if end:
                yield _cleaned(text[:end])
    except UnicodeDecodeError:
        raise _unreadable(start) from None
    if rest:
        yield _cleaned(rest + "\n")


def _unreadable(content: bytes) -> ValueError:
    if b"\0" in content:
        return ValueError("this is not a text file. Save it as plain text in UTF-8.")
    return ValueError("the text encoding is unknown. Save the file as UTF-8.")


def _cleaned(text: str) -> str:
    """What `clean` gives, with a short cut for plain ASCII."""
    plain = text.replace("\r\n", "\n")
    return plain if plain.isascii() and "\r" not in plain and "\x1a" not in plain else clean(text)


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text).translate(_SPACES))


def _encoding(content: bytes) -> str:
    require_text(content)
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 has a zero in every other byte of Latin text. Half of those will do.
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def plain_minus(text: str) -> str:
    return text.translate(_MINUS)


def parse_number(text: str) -> float | None:
    """The number that the text spells, or None. Raises ValueError where a comma is ambiguous."""
    text = plain_minus(text).strip()
    if not re.fullmatch(NUMBER, text):
        return None
    if COMMA_FOR_THOUSANDS.fullmatch(text):
        raise ValueError(
            f"the comma in {text} could be a decimal comma or mark thousands. "
            f"Write {text.replace(',', '.')} or {text.replace(',', '')}."
        )
    return float(text.replace(",", "."))


def small_int(digits: str) -> int:
    """An index or a count, from digits that may be too many for `int` to accept."""
    return int(digits[:_MOST_DIGITS])


def keyword(text: str) -> str:
    """The one spelling of a key or choice: `von Mises` and `von-mises` are `von_mises`."""
    return re.sub(r"[\s_-]+", "_", plain_minus(text).strip()).lower()


def suggestion(word: str, options: Iterable[str]) -> str:
    close = difflib.get_close_matches(word[:_LONGEST_TYPO], list(options), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def shown(value: object) -> str:
    """A value as quoted in a message."""
    if isinstance(value, dict | list | tuple):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None:
        return "an empty value"
    text = str(value)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """Names as quoted in a message: 'a', 'b' and 3 more."""
    words = [*map(shown, names[:most]), *[f"{len(names) - most} more"] * (len(names) > most)]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
