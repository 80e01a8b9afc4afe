"""Schema of the fields over the domain: ECM, substrate concentrations and initial cells."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, WrapSerializer
from pydantic.functional_validators import AfterValidator

from phenomig_cli.readers.text import keyword, parse_number
from phenomig_cli.scenario.base import (
    Length,
    Number,
    PerAxis,
    PositiveLength,
    Section,
    Slope,
    Spelled,
    type_names,
)
from phenomig_cli.scenario.expression import parse_expression

Axis = Annotated[Literal["x1", "x2", "x3"], Spelled]
Height = Annotated[Number, Field(ge=0)]


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first value must be below the second. Write [lower, upper].")
    return pair


def _parsed(text: str) -> str:
    parse_expression(text)
    return text


Interval = Annotated[tuple[Length, Length], AfterValidator(_ascending)]


class Constant(Section):
    type: Literal["constant"] = "constant"
    value: Height
    """The same everywhere. A bare number says the same."""


class Expression(Section):
    type: Literal["expression"] = "expression"
    formula: Annotated[str, AfterValidator(_parsed)]
    """Arithmetic in x1, x2, x3 and t. Bare text says the same."""


class Linear(Section):
    type: Literal["linear"] = "linear"
    along: Axis | None = None
    """The axis of the gradient; the last one if unset."""
    start: Number = 1.0
    """The value at the lower wall."""
    slope: Slope = 1.0
    """The rise per unit length."""


class Plateau(Section):
    type: Literal["plateau"] = "plateau"
    along: Axis | None = None
    """The axis that the band lies across; the last one if unset."""
    between: Interval
    """Where the band starts and ends, shoulders included."""
    shoulder: Annotated[Length, Field(ge=0)] = 0.0
    """The width of the parabolic fall to zero at each end."""
    height: Height = 1.0
    """The value on the flat part."""


class Gaussian(Section):
    type: Literal["gaussian"] = "gaussian"
    center: Annotated[tuple[Length, ...], PerAxis]
    """The position of the peak."""
    sigma: Annotated[tuple[PositiveLength, ...], PerAxis]
    """The standard deviation: one value, or one per axis."""
    height: Height = 1.0
    """The value at the peak."""


class File(Section):
    type: Literal["file"] = "file"
    path: str
    """A .npy, .csv, .png or .tif file, stretched over the domain."""
    range: tuple[Number, Number] | None = None
    """What 0 (black) and 1 (white) stand for; [1, 0] inverts a picture."""
    channel: Annotated[Literal["grey", "red", "green", "blue"], Spelled] = "grey"
    """What to take from a colour picture; grey is its luma."""
    threshold: Number | None = None
    """Values above it become 1 and the others 0, before `range` applies."""
    interpolation: Annotated[Literal["nearest", "linear"], Spelled] | None = None
    """Flat pixels, or a blend between their centres. If unset, only the ECM is blended."""
    orientation: Annotated[Literal["array", "picture"], Spelled] | None = None
    """`array` (.npy, .csv): the axes are x1, x2, x3. `picture`: x1 runs right and x2 up."""


AnyField = Constant | Expression | Linear | Plateau | Gaussian | File


def _expand(value: Any) -> Any:
    if isinstance(value, dict):
        kind = value.get("type")
        return value | {"type": keyword(str(kind))} if kind else value
    if not isinstance(value, str | int | float):
        return value
    text = str(value)
    if parse_number(text) is not None or text.lower().lstrip("+-.") in ("nan", "inf"):
        return {"type": "constant", "value": text}
    if keyword(text) in type_names(AnyField):
        return {"type": keyword(text)}
    if text.lower().endswith((".npy", ".csv", ".png", ".tif", ".tiff")):
        raise ValueError(f"to read a file, write {{type: file, path: {text}}}.")
    return {"type": "expression", "formula": text}


def _shorten(field: Any, serialise: SerializerFunctionWrapHandler) -> Any:
    if isinstance(field, Constant):
        return field.value
    return field.formula if isinstance(field, Expression) else serialise(field)


FieldSpec = Annotated[
    AnyField,
    Field(discriminator="type"),
    BeforeValidator(_expand, json_schema_input_type=AnyField | float | str),
    WrapSerializer(_shorten),
]
