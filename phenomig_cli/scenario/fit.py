"""Schema of a fit: the keys to vary, and the measurements to match."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from phenomig_cli.scenario.base import (
    Duration,
    Length,
    PerAxis,
    PositiveDuration,
    PositiveLength,
    Section,
    Spelled,
    Whole,
    choice,
)
from phenomig_cli.scenario.fields import Orientation


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _flattened(value: Any) -> Any:
    """Nested keys become dotted ones."""
    if not isinstance(value, dict):
        return value
    flat: dict[str, Any] = {}
    for key, item in value.items():
        inner = _flattened(item) if isinstance(item, dict) else {"": item}
        flat |= {f"{key}.{rest}".rstrip("."): bounds for rest, bounds in inner.items()}
    return flat


Names = Annotated[
    tuple[str, ...],
    Field(min_length=1),
    BeforeValidator(_one_or_more, json_schema_input_type=str | list[str]),
]
Bounds = Annotated[tuple[str, str], BeforeValidator(lambda x: x, json_schema_input_type=list[Any])]
Vary = Annotated[dict[str, Bounds], Field(max_length=20), BeforeValidator(_flattened)]
ConditionName = Annotated[str, Field(min_length=1, max_length=100)]


class HoldOut(Section):
    after: Duration
    """The last time that is fitted."""


class BinColumns(Section):
    time: str | None = None
    """The column of times."""
    frame: str | None = None
    """Or that of frame numbers, with a `time_scale`."""
    x1: str | None = None
    """The centres of the bins along the first axis."""
    x2: str | None = None
    """Along the second."""
    x3: str | None = None
    """Along the third."""
    count: Names | None = None
    """The cells in each bin; a list for replicates."""
    density: Names | None = None
    """The density in each bin; a list for replicates."""
    replicate: str | None = None
    """The column that names each row's replicate."""
    sd: str | None = None
    """The standard deviation of each density. Only their ratios matter."""


class TrackColumns(Section):
    track: str | None = None
    """The column that names each row's track."""
    time: str | None = None
    """The column of times."""
    frame: str | None = None
    """The column of frame numbers."""
    x1: str | None = None
    """The positions along the first axis."""
    x2: str | None = None
    """Along the second."""
    x3: str | None = None
    """Along the third."""
    x: str | None = None
    """Or the positions across a picture."""
    y: str | None = None
    """Down a picture."""
    z: str | None = None
    """Through a stack of pictures. `none` leaves out a column z."""
    film: str | None = None
    """The column that names each row's film."""
    mother: str | None = None
    """The column that names the track that each came from."""


class BinnedData(Section):
    type: Literal["counts", "densities"]
    path: str
    """A table with a row for each time and bin."""
    columns: BinColumns = BinColumns()
    """The file's own names, where they are not these."""
    sheet: str | None = None
    """Of a workbook; if unset, the first that has such a table."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys and their values in this experiment."""
    condition: ConditionName | None = None
    """Its name. The keys in `fit.separate` take a value for each."""
    hold_out: bool | HoldOut = False
    """Leave it, or its later part, out of the fit, and score each model on that."""
    start: Annotated[Literal["scenario", "data"], Spelled] = "scenario"
    """With `data`, the first time in the table is the initial density."""
    length_scale: PositiveLength | None = None
    """What 1 means in the positions; if unset, the unit in their header, or else the scenario's."""
    time_scale: PositiveDuration | None = None
    """What 1 means in the frames, or in the times if there are no frames."""
    orientation: Orientation | None = None
    """`picture` (x, y): from the top left corner, downwards. `array` (x1, x2): as the domain."""
    bin_width: Annotated[tuple[PositiveLength, ...], PerAxis] | None = None
    """One value, or one per axis of the table; if unset, the distance between the centres."""
    noise: Annotated[Literal["constant", "counting", "relative"], Spelled] = "constant"
    """Of densities: the same for all, or in proportion to their root, or to them."""

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path,)


class TrackData(Section):
    type: Literal["tracks"]
    path: Names
    """A tracker's file or folder, or a list of them to pool."""
    columns: TrackColumns = TrackColumns()
    """A table's own names, where they are not recognised."""
    sheet: Names | None = None
    """Those of a workbook to read, each as a film. A * stands for any letters."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys and their values in this experiment."""
    condition: ConditionName | None = None
    """Its name. The keys in `fit.separate` take a value for each."""
    hold_out: bool | HoldOut = False
    """Leave it, or its later part, out of the fit, and score each model on that."""
    length_scale: PositiveLength | None = None
    """What 1 means in the positions."""
    z_scale: PositiveLength | None = None
    """The same for z, if it differs."""
    time_scale: PositiveDuration | None = None
    """What 1 means in the frames, or in the times if there are no frames."""
    orientation: Orientation | None = None
    """`picture` (x, y): from the top left corner, downwards. `array` (x1, x2): as the domain."""
    position_error: Annotated[Length, Field(ge=0)] | None = None
    """Its standard deviation on each axis; estimated if unset."""
    since: Duration | None = None
    """Leave out the points before this time."""
    until: Duration | None = None
    """Leave out those after this one."""
    max_step: PositiveLength | None = None
    """Cut the tracks at steps that are longer, for each frame that they span."""
    remove_drift: bool = False
    """Take out the motion that the cells of a film share."""
    min_duration: PositiveDuration | None = None
    """Leave out the tracks that are shorter."""
    min_displacement: PositiveLength | None = None
    """Leave out those that never get so far from their start."""

    @property
    def paths(self) -> tuple[str, ...]:
        return self.path


AnyData = BinnedData | TrackData


class Rival(Section):
    set: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys and their values in this model."""
    vary: Vary = Field(default_factory=dict)
    """Those that it varies, beside the fit's own."""


def _or_empty(value: Any) -> Any:
    return {} if value is None else value


class Fit(Section):
    vary: Vary = Field(default_factory=dict)
    """Dotted keys, each with [lowest, highest]. The scenario's own value is the first guess."""
    separate: Annotated[
        tuple[str, ...], BeforeValidator(_one_or_more, json_schema_input_type=str | list[str])
    ] = ()
    """The varied keys that take a value for each `condition` of the data."""
    models: Annotated[
        dict[ConditionName, Annotated[Rival, BeforeValidator(_or_empty)]], Field(max_length=30)
    ] = Field(default_factory=dict)
    """Rival models, by name. Each is fitted to the same data, and they are ranked."""
    data: Annotated[
        tuple[Annotated[AnyData, Field(discriminator="type"), choice(AnyData)], ...],
        Field(min_length=1, max_length=100),
    ]
    """The measurements, which share the varied values."""
    solver: Annotated[Literal["auto", "macro", "meso", "reduced", "micro"], Spelled] = "auto"
    """For counts and densities. Tracks are always compared with `micro`."""
    starts: Annotated[Whole, Field(ge=1, le=100)] = 3
    """How many first guesses to search from."""
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    """The same seed gives the same answer."""
