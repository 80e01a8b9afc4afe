"""From the options of `phenomig tracks` to the statistics of each set."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from phenomig_cli.common.errors import InputError
from phenomig_cli.model.environment import Environment
from phenomig_cli.readers import limits, units
from phenomig_cli.readers.text import parse_number, shown, suggestion
from phenomig_cli.readers.trackers.layouts import NAMEABLE
from phenomig_cli.scenario.biology import Units
from phenomig_cli.tracking.reading.calibration import Scales
from phenomig_cli.tracking.reading.selection import Selection
from phenomig_cli.tracking.reading.sources import Source, track_sets
from phenomig_cli.tracking.statistics.report import TrackStatistics, beside, statistics

_TINY = 1 / limits.MAGNITUDE  # the least positive size


@dataclass(frozen=True)
class Request:
    """The options of `phenomig.tracks`. Each scale is given once, or once for each file."""

    files: Sequence[Source]
    versus: Sequence[Source] = ()
    length_scale: Sequence[str] = ()
    time_scale: Sequence[str] = ()
    z_scale: Sequence[str] = ()
    orientation: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    sheets: Sequence[str] = ()
    since: str | None = None
    until: str | None = None
    max_step: str | None = None
    remove_drift: bool = False
    min_duration: str | None = None
    min_displacement: str | None = None
    position_error: str | None = None
    length_unit: str = "um"
    time_unit: str = "h"
    environment: Environment | None = None

    @property
    def as_fit_keys(self) -> dict[str, Any]:
        """The options that an entry of `fit.data` has too, but for the scales."""
        same = ("orientation", "position_error", *(each.name for each in fields(Selection)))
        keys = {"columns": dict(self.columns), "sheet": list(self.sheets)}
        return {k: x for k, x in (keys | {k: getattr(self, k) for k in same}).items() if x}

    @property
    def inputs(self) -> list[Path]:
        sources = (*self.files, *self.versus)
        paths = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
        return paths + (self.environment.scenario.files if self.environment else [])


def analyse(request: Request) -> TrackStatistics:
    """The statistics of the first set of tracks, with those of the rest as its `others`."""
    if not request.files:
        raise InputError("name at least one file of tracks.")
    if request.orientation not in (None, "picture", "array"):
        raise InputError(f"--orientation: {shown(request.orientation)} is not picture or array.")
    if unknown := next((role for role in request.columns if role not in NAMEABLE), None):
        raise InputError(
            f"--columns: {shown(unknown)} is no role of a column.{suggestion(unknown, NAMEABLE)} "
            f"The roles are {', '.join(NAMEABLE)}."
        )
    count, first = len(request.files) + len(request.versus), len(request.files)
    scales = [
        Scales(*sizes, request.orientation, request.columns, request.sheets)
        for sizes in zip(
            _for_each("--length-scale", request.length_scale, units.LENGTH, count),
            _for_each("--time-scale", request.time_scale, units.TIME, count),
            _for_each("--z-scale", request.z_scale, units.LENGTH, count),
            strict=True,
        )
    ]
    _size("--length-unit", request.length_unit, units.LENGTH)
    _size("--time-unit", request.time_unit, units.TIME)
    error = _optional("--position-error", request.position_error, units.LENGTH)
    selection = Selection(
        since=_optional("--since", request.since, units.TIME, least=-limits.MAGNITUDE),
        until=_optional("--until", request.until, units.TIME, least=-limits.MAGNITUDE),
        max_step=_optional("--max-step", request.max_step, units.LENGTH, least=_TINY),
        remove_drift=request.remove_drift,
        min_duration=_optional("--min-duration", request.min_duration, units.TIME),
        min_displacement=_optional("--min-displacement", request.min_displacement, units.LENGTH),
    )
    chosen, found = Units(length=request.length_unit, time=request.time_unit), []
    sets = track_sets(request.files, scales[:first], selection)
    for each in sets + track_sets(request.versus, scales[first:], selection):
        environment = request.environment or (
            Environment.of(each.scenario) if each.scenario else None
        )
        found.append(statistics(each, chosen, environment, error))
    return beside(found[0], found[1:])


def _for_each(
    flag: str, texts: Sequence[str], dimension: units.Dimension, files: int
) -> list[float | None]:
    if len(texts) not in (0, 1, files):
        raise InputError(
            f"{flag} is given {len(texts)} times for {files} files. Give one, or one each."
        )
    sizes: list[float | None] = [_size(flag, text, dimension) for text in texts] or [None]
    return sizes * (files // len(sizes))


def _optional(
    flag: str, text: str | None, dimension: units.Dimension, least: float = 0
) -> float | None:
    return None if text is None else _size(flag, text, dimension, least)


def _size(flag: str, text: str, dimension: units.Dimension, least: float = _TINY) -> float:
    try:
        if (bare := parse_number(text)) is not None:
            if least <= 0 == bare:
                return 0.0
            raise ValueError(
                f"{shown(text)} has no unit. Write {dimension.name}, such as '{dimension.example}'."
            )
        size = units.measure(text, dimension)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if not least <= size < limits.MAGNITUDE:
        raise InputError(f"{flag}: {shown(text)} is out of range. Make it a positive size.")
    return size
