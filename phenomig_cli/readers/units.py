"""Values that carry their own unit, converted to the scenario's units."""

import contextlib
import re
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from phenomig_cli.readers.text import NUMBER, parse_number, plain_minus, shown

# The paper's units.
DEFAULT_LENGTH = "100 um"
DEFAULT_TIME = "h"


class Dimension(NamedTuple):
    length: int
    time: int
    name: str
    example: str


LENGTH = Dimension(1, 0, "a length", "5 um")
TIME = Dimension(0, 1, "a time", "2 h")
SPEED = Dimension(1, -1, "a speed", "3 um/min")
RATE = Dimension(0, -1, "a rate", "10 /h")
DIFFUSIVITY = Dimension(2, -1, "an area per time", "100 um^2/s")
SLOPE = Dimension(-1, 0, "an inverse length", "10 /mm")
DENSITIES = {
    1: Dimension(-1, 0, "cells per length, since the domain is 1D", "50 /mm"),
    2: Dimension(-2, 0, "cells per area, since the domain is 2D", "1700 /mm^2"),
    3: Dimension(-3, 0, "cells per volume, since the domain is 3D", "1e5 /mm^3"),
}

# The common units, in micrometres and hours. They need no Pint, which is slow to import.
_COMMON = {
    LENGTH: {"nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6},
    TIME: {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0},
}
# Pint evaluates arithmetic, so it gets only products of names with small powers.
_FACTOR = r"[^\W\d_]{1,30}(?:(?:\^|\*\*)-?[1-9]|⁻¹)?"
_UNIT = re.compile(rf"(?:1? ?/ ?)?{_FACTOR}(?:(?: ?[*/·] ?| ){_FACTOR}){{0,3}}")


# Pint also knows px as 1/96 inch, a turn as 2π and hs as hectoseconds, so it gets only these.
_NAMES = re.compile(
    r"[pnumcdk]?m|[nµum]?s|h|d|in|ft|Å|k?Hz|(?i:(?:nano|micro|milli|centi|deci|kilo)?met(?:er|re)s?"
    r"|microns?|inch(?:es)?|angstroms?|(?:micro|milli)?sec(?:ond)?s?|min(?:ute)?s?|h(?:ou)?rs?|days?"
    r"|weeks?|months?|y(?:ea)?rs?|hertz)|H"
)
_PIXELS = re.compile(r"(?i)\b(?:px|pix|pixels?)\b")
_EVENTS = re.compile(r"(?i)^(?:turns?|switch(?:es)?|events?|cycles?|times) ?(?=/|per\b)")


def measure(
    text: str, dimension: Dimension, pixel_size: Callable[[], float | None] = lambda: None
) -> float:
    """The size of something like `3 um/min`, in micrometres and hours."""
    text = " ".join(plain_minus(text).replace("µ", "u").replace("μ", "u").split())
    digits = re.match(NUMBER, text)
    number = parse_number(digits[0]) if digits else 1.0
    unit = text[digits.end() if digits else 0 :].strip()
    assert number is not None
    if unit in _COMMON.get(dimension, {}):
        return number * _COMMON[dimension][unit]
    advice = f"Write {dimension.name}, such as '{dimension.example}'."
    unit = _EVENTS.sub("", unit) if dimension == RATE else unit
    if _PIXELS.search(unit) and dimension.length:
        if (size := pixel_size()) is None:
            raise ValueError(
                f"{shown(text)} is in pixels, and no pixel size is known here. "
                f"Set `pixel_size`, or w{advice[1:]}"
            )
        unit, number = _PIXELS.sub("um", unit), number * size**dimension.length
    unit = re.sub(r"(?<=m)([23])\b", r"^\1", unit.replace("²", "^2").replace("³", "^3"))
    unit = re.sub(r"(?<=[a-z])-1\b", "^-1", re.sub(r"\bper\b ?", "/", unit))
    if not _UNIT.fullmatch(unit):
        raise ValueError(f"{shown(text)} is not a number with a unit. {advice}")
    if not all(_NAMES.fullmatch(name) for name in re.findall(r"[^\W\d_¹]+", unit)):
        raise ValueError(f"{shown(text)} has an unknown unit. {advice}")
    factor = _factor("1" + unit if unit.startswith("/") else unit, dimension)
    if isinstance(factor, str):
        raise ValueError(f"{shown(text)} {factor}. {advice}")
    return number * factor


def dimension_of(text: str, pixel_size: Callable[[], float | None]) -> Dimension:
    """The powers of length and time in a number with a unit. Raises ValueError."""
    others = (Dimension(*powers, "", "") for powers in product(range(-3, 4), range(-2, 3)))
    for dimension in (TIME, LENGTH, *others):
        with contextlib.suppress(ValueError):
            measure(text, dimension, pixel_size)
            return dimension
    raise ValueError(
        f"{shown(text)} has no unit that can be converted. Use units of length and time, as in "
        "'6 h' or '30 um^2/min', or write one bare number. A size in px needs `pixel_size`."
    )


def as_first_released(text: str, dimension: Dimension) -> str:
    """A unit of an old run file, in words that are still accepted, at the size that it had then."""
    with contextlib.suppress(ValueError):
        measure(text, dimension)
        return text
    digits = re.match(NUMBER, text)
    unit = text[digits.end() if digits else 0 :].strip()
    factor = _factor(unit, dimension) if _UNIT.fullmatch(unit) else ""
    if isinstance(factor, str):
        return text
    size = factor * (parse_number(digits[0]) or 1.0 if digits else 1.0)
    return f"{size!r} {'um' if dimension == LENGTH else 'h'}"


def _factor(unit: str, dimension: Dimension) -> float | str:
    """The unit's size, or what is wrong with it."""
    import pint

    registry = _registry()
    target = registry.um**dimension.length * registry.hour**dimension.time
    fault = "has an unknown unit"
    # Capitals are forgiven only in words and hours: Mm is not mm, and uM is a concentration.
    relaxed = re.sub(r"[A-Za-z]{3,}|\bHr?\b", lambda word: word[0].lower(), unit)
    for spelling in (unit, relaxed):
        try:
            return float(registry.Quantity(1.0, spelling).to(target).magnitude)
        except pint.DimensionalityError:
            fault = f"has the wrong dimension: it is not {dimension.name}"
        except Exception:  # Pint's parser fails in many ways
            continue
    return fault


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
