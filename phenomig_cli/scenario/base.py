"""Building blocks of the schema: frozen sections, numbers with units, and choices."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from phenomig_cli.readers import limits, units
from phenomig_cli.readers.text import NUMBER, keyword, parse_number, plain_minus, shown

AXES = ("x1", "x2", "x3")
# Relative. Numbers this close count as equal: times keep 14 digits, and converted units 15.
ROUNDING = 1e-12


@dataclass
class Context:
    """What is needed to read a number with a unit."""

    length: float = 100.0  # the scenario's unit, in µm
    time: float = 1.0  # the scenario's unit, in hours
    pixel_size: Callable[[], float | None] = field(default=lambda: None)  # found only if asked for
    axes: int = 2
    counts_cells: bool = False


@dataclass
class UnknownKey:
    """Stands in for an unknown key's value, to bring the right keys to the error report."""

    known: list[str] = field(default_factory=list)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _sort_keys(cls, data: Any) -> Any:
        """Mark unknown keys, and let an empty value mean the default."""
        if not isinstance(data, dict):
            return data
        known = cls.model_fields
        return {
            key: value if key in known else UnknownKey(list(known))
            for key, value in data.items()
            if value is not None or key not in known
        }


def checked(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("the value is not finite. Write an ordinary number.")
    if number and not 1 / limits.MAGNITUDE <= abs(number) <= limits.MAGNITUDE:
        raise ValueError(
            f"{number:g} is outside the limits {1 / limits.MAGNITUDE:g} to {limits.MAGNITUDE:g}. "
            "Choose other units."
        )
    return number


def plain_number(value: Any) -> float:
    text = str(value) if isinstance(value, str | int | float) else ""
    number = parse_number(text)
    if number is not None:
        return checked(number)
    if text.lower().lstrip("+-.") in ("nan", "inf", "infinity"):
        raise ValueError(f"{shown(value)} is not finite. Write an ordinary number.")
    raise ValueError(f"{shown(value)} is not a plain number. Write one such as 0.5 or 1e-3.")


def _whole(value: Any) -> int:
    if isinstance(value, str | int) and re.fullmatch(r"[-+]?[0-9][0-9_]{0,30}", str(value)):
        return int(str(value).replace("_", ""))
    number = plain_number(value)
    if not number.is_integer():
        raise ValueError(f"{shown(value)} is not a whole number. Round it.")
    return int(number)


def _with_a_unit(value: Any) -> str | None:
    text = plain_minus(value).strip() if isinstance(value, str) else ""
    return text if re.match(NUMBER, text) and not re.fullmatch(NUMBER, text) else None


def _without_cells(text: str) -> str:
    return re.sub(r"(?i)\s*cells?\b", " ", text)


@dataclass(frozen=True)
class Quantity:
    """Reads a number with an optional unit. With no `dimension`, the unit says which it has."""

    dimension: units.Dimension | None

    def __call__(self, value: Any, info: ValidationInfo) -> float:
        if not (text := _with_a_unit(value)):
            return plain_number(value)
        context: Context = info.context or Context()
        if self.dimension is None:
            text = _without_cells(text)
        dimension = self.dimension or units.dimension_of(text, context.pixel_size)
        scale = context.length**dimension.length * context.time**dimension.time
        size = units.measure(text, dimension, context.pixel_size)
        # Rounded, so that `5 um` is the very same number as 0.05.
        return checked(float(f"{size / scale:.15g}"))


def _quantity(dimension: units.Dimension | None) -> BeforeValidator:
    return BeforeValidator(Quantity(dimension), json_schema_input_type=float | str)


def _density(value: Any, info: ValidationInfo) -> float:
    text = _with_a_unit(value)
    return _counted_density(text, info.context or Context()) if text else plain_number(value)


def _counted_density(text: str, context: Context) -> float:
    if not context.counts_cells:
        raise ValueError(
            "a density with a unit needs a number of cells. Set `population`, or write a bare "
            "number in the unit of `initial`."
        )
    size = units.measure(_without_cells(text), units.DENSITIES[context.axes], context.pixel_size)
    return checked(float(f"{size * context.length**context.axes:.15g}"))


def require_fit_for_density(value: Any, context: Context) -> None:
    """For a parameter, as written, that is read with a density. Raises ValueError."""
    if not (text := _with_a_unit(value)):
        return
    length, time, *_ = units.dimension_of(_without_cells(text), context.pixel_size)
    # A single power of length is more likely a place, a speed or a slope.
    concerns_cells = abs(length) > 1 or length == -context.axes or "cell" in text.lower()
    if concerns_cells and length < 0 and not time:
        _counted_density(text, context)
    elif concerns_cells and not context.counts_cells:
        raise ValueError(
            "this unit is read with a density, and so needs a number of cells. Set `population`, "
            "or write a bare number that suits the unit of `initial`."
        )


def _spelled(value: Any) -> Any:
    return keyword(value) if isinstance(value, str) else value


Spelled = BeforeValidator(_spelled)
Number = Annotated[float, BeforeValidator(plain_number, json_schema_input_type=float | str)]
Whole = Annotated[int, BeforeValidator(_whole, json_schema_input_type=float | str)]
Length = Annotated[float, _quantity(units.LENGTH)]
Duration = Annotated[float, _quantity(units.TIME)]
Speed = Annotated[float, _quantity(units.SPEED)]
Rate = Annotated[float, _quantity(units.RATE)]
Diffusivity = Annotated[float, _quantity(units.DIFFUSIVITY)]
Slope = Annotated[float, _quantity(units.SLOPE)]
AnyQuantity = Annotated[float, _quantity(None)]
Density = Annotated[float, BeforeValidator(_density, json_schema_input_type=float | str)]
PositiveLength = Annotated[Length, Field(gt=0)]
PositiveDuration = Annotated[Duration, Field(gt=0)]


def single(value: Any) -> Any:
    """Pass on a lone value where a list may stand too, unless it is ambiguous as `1,5` is."""
    if isinstance(value, str) and (pair := re.match(r"([1-9][0-9]*),([1-9][0-9]*)\b", value)):
        raise ValueError(
            f"{pair[0]} could be two numbers or have a decimal comma. "
            f"Write [{pair[1]}, {pair[2]}] or {pair[1]}.{pair[2]}."
        )
    return value


def _listed(value: Any) -> Any:
    """One value for all axes, a list, or a mapping by axis, as a list."""
    if isinstance(value, dict):
        if sorted(value) != list(AXES[: len(value)]):
            raise ValueError("give one value for each axis of the domain, from x1 on.")
        return [value[axis] for axis in sorted(value)]
    return value if isinstance(value, list | tuple) else [single(value)]


PerAxis = BeforeValidator(_listed, json_schema_input_type=Any)


def type_names(union: Any) -> list[str]:
    """The values of `type` that a union of sections accepts."""
    members = get_args(union) or (union,)
    return [name for cls in members for name in get_args(cls.model_fields["type"].annotation)]


def choice(union: Any, default: str | None = None) -> BeforeValidator:
    """Accept `NAME` for `{type: NAME}`. A mapping with no type has the default one."""

    def expand(value: Any) -> Any:
        if isinstance(value, str):
            return {"type": keyword(value)}
        if not isinstance(value, dict):
            return value
        kind = value.get("type") or default
        return value | {"type": keyword(str(kind))} if kind else value

    return BeforeValidator(expand, json_schema_input_type=union | str)
