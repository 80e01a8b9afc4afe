"""Schema of the fields over the domain: ECM, substrates, cues, walls and initial cells."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, WrapSerializer
from pydantic.functional_validators import AfterValidator

from phenomig_cli.readers import limits
from phenomig_cli.readers.rasters import SUFFIXES, RasterChoice
from phenomig_cli.readers.text import keyword, parse_number, shown, small_int
from phenomig_cli.scenario.base import (
    Duration,
    Length,
    Number,
    PerAxis,
    PositiveLength,
    Section,
    Slope,
    Spelled,
    Whole,
    plain_number,
    type_names,
)
from phenomig_cli.scenario.expression import parse_syntax

Axis = Annotated[Literal["x1", "x2", "x3"], Spelled]
Height = Annotated[Number, Field(ge=0)]


def ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first value must be below the second. Write [lower, upper].")
    return pair


def _parsed(text: str) -> str:
    parse_syntax(text)
    return text


Interval = Annotated[tuple[Length, Length], AfterValidator(ascending)]


class Constant(Section):
    type: Literal["constant"] = "constant"
    value: Height
    """The same everywhere. A bare number says the same."""


class Expression(Section):
    type: Literal["expression"] = "expression"
    formula: Annotated[str, AfterValidator(_parsed)]
    """Arithmetic in x1, x2, x3, t and `parameters`. Bare text says the same."""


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


def _channel(value: Any) -> Any:
    text = str(value).strip() if isinstance(value, str | int) else ""
    if text.isdecimal() and 1 <= small_int(text) <= limits.CHANNELS:
        return int(text)
    if not text or parse_number(text) is not None:
        raise ValueError("give a channel's name, or its number from 1.")
    return {"gray": "grey"}.get(keyword(text), keyword(text))


def _threshold(value: Any) -> Any:
    if isinstance(value, str) and keyword(value) == "auto":
        return "auto"
    if isinstance(value, str) and value[:1].isalpha():
        raise ValueError(f"{shown(value)} is not a threshold. Write a number, or auto.")
    return plain_number(value)


Page = Annotated[Whole, Field(ge=1)]
Orientation = Annotated[Literal["array", "picture"], Spelled]


class File(Section):
    type: Literal["file"] = "file"
    path: str
    """A picture, an array or a table of values, stretched over the domain."""
    range: tuple[Number, Number] | None = None
    """What 0 (black) and 1 (white) stand for; [1, 0] inverts a picture."""
    channel: Annotated[int | str, BeforeValidator(_channel)] = "grey"
    """A colour, a channel's name or its number from 1; grey is a colour picture's luma."""
    slice: Page | None = None
    """One slice of a stack, from 1."""
    frame: Page | None = None
    """One time of a stack, from 1."""
    variable: str | None = None
    """Which array of a MATLAB file."""
    smooth: PositiveLength | None = None
    """The standard deviation of a Gaussian blur, applied first."""
    threshold: (
        Annotated[
            float | Literal["auto"], BeforeValidator(_threshold, json_schema_input_type=float | str)
        ]
        | None
    ) = None
    """Values above it become 1 and the others 0. From 0 to 1, in raw counts above 1, or auto."""
    despeckle: PositiveLength | None = None
    """After the threshold, specks and holes smaller than a disc this wide are removed."""
    interpolation: Annotated[Literal["nearest", "linear"], Spelled] | None = None
    """Flat pixels, or a blend between their centres. If unset, the ECM and cues blend."""
    orientation: Orientation | None = None
    """`array` (arrays, tables): the axes are x1, x2, x3. `picture`: x1 runs right and x2 up."""

    def choice(self) -> RasterChoice:
        return RasterChoice(
            channel=self.channel,
            slice=self.slice,
            frame=self.frame,
            variable=self.variable,
            orientation=self.orientation,
        )


class Points(Section):
    type: Literal["points"] = "points"
    path: str
    """A table with a row for each cell, and columns x and y, or x1 and x2."""
    length_scale: PositiveLength | None = None
    """What 1 means in those columns; if unset, the unit in their header, or else the scenario's."""
    orientation: Orientation | None = None
    """`picture` (x, y): from the top left corner, downwards. `array` (x1, x2): as the domain."""


class EarlierRun(Section):
    type: Literal["run"] = "run"
    path: str
    """A run file, whose density is the start."""
    time: Duration | None = None
    """Which of its saved times; the last if unset."""


FromFile = File | Points | EarlierRun
AnyField = Constant | Expression | Linear | Plateau | Gaussian | FromFile


def expand_field(value: Any) -> Any:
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
    if text.lower().endswith((*SUFFIXES, ".h5")):
        kind = "run" if text.lower().endswith(".h5") else "file"
        raise ValueError(f"to read a file, write {{type: {kind}, path: {text}}}.")
    return {"type": "expression", "formula": text}


def shorten_field(field: Any, serialise: SerializerFunctionWrapHandler) -> Any:
    if isinstance(field, Constant):
        return field.value
    return field.formula if isinstance(field, Expression) else serialise(field)


FieldSpec = Annotated[
    AnyField,
    Field(discriminator="type"),
    BeforeValidator(expand_field, json_schema_input_type=AnyField | float | str),
    WrapSerializer(shorten_field),
]
