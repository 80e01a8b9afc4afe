"""Dotted keys, such as `sensing.radius[1]`, cut into their parts.

A part is a word of the schema, an index, or a name that the user chose. A word ends at the next
`.`, `[` or `=`. A name may hold those characters itself, as in `substrates.FN 0.5.speed`.
"""

from collections.abc import Sequence
from string import ascii_letters

from phenomig_cli.readers.text import keyword
from phenomig_cli.readers.yaml_reader import OWN_NAMES, KeyPath, holds_dotted_keys, spelled

NAMED_SECTIONS = (*OWN_NAMES, "concentrations")  # the user chooses the keys in these
_LETTERS = tuple(ascii_letters)


def partition_setting(setting: str, names: Sequence[str]) -> tuple[str, str, str]:
    """Cut `KEY=VALUE` as `str.partition` does, but pass over an `=` in one of the `names`."""
    end = _leading_key(setting, names)[1]
    key, equals, value = setting[end:].partition("=")
    return setting[:end] + key, equals, value


def split_key(key: str, names: Sequence[str]) -> KeyPath:
    """The parts of a key, given the names that the scenario's author chose.

    In `fit.vary.sensing.radius`, the varied key `sensing.radius` is a single part.
    """
    parts, end = _leading_key(key, names)
    parts[-1] += key[end:]  # so that what cannot be read is refused, and not dropped
    path = KeyPath()
    for part in parts:
        if holds_dotted_keys(path[:-1]):
            path = (*path[:-1], f"{path[-1]}.{part}")
        else:
            path = (*path, spelled(part, path))
    return path


def _leading_key(text: str, names: Sequence[str]) -> tuple[list[str], int]:
    """The parts of the key that the text starts with, and the index at which that key ends."""
    parts, start, is_name = list[str](), 0, False
    while True:
        bracketed = text[:start].endswith("[")
        end = _end_of_name(text, start, names, bracketed) if is_name else _end_of_word(text, start)
        part = text[start:end]
        parts.append(part.rstrip().removesuffix("]") if bracketed else part)
        if not text.startswith((".", "["), end):
            return parts, end
        start = end + 1
        is_name = not is_name and keyword(parts[-1]) in NAMED_SECTIONS


def _end_of_word(text: str, start: int) -> int:
    return next((at for at in range(start, len(text)) if text[at] in ".[="), len(text))


def _end_of_name(text: str, start: int, names: Sequence[str], bracketed: bool) -> int:
    """The longest known name that fits is taken whole. A new name ends as soon as it can."""
    may_end = _closes_bracket if bracketed else _starts_word_or_value

    def first_end(since: int) -> int:
        return next((at for at in range(since, len(text)) if may_end(text, at)), len(text))

    start = len(text) - len(text[start:].lstrip())
    end = first_end(start)
    for name in sorted(names, key=len, reverse=True):
        after = start + len(name)
        if text[start:after].lower() == name.lower() and not text[after : first_end(after)].strip():
            end = first_end(after)
            break
    return end + text.startswith("]", end)


def _closes_bracket(text: str, at: int) -> bool:
    return text[at] in "]="


def _starts_word_or_value(text: str, at: int) -> bool:
    """Words of the schema start with a letter, so `FN 0.5` and `FN [high]` stay whole."""
    if text[at] == ".":
        return text[at + 1 :].lstrip().startswith(_LETTERS)
    if text[at] == "[":
        return text[at - 1] != " " and text.startswith(_LETTERS, at + 1)
    return text[at] == "="
