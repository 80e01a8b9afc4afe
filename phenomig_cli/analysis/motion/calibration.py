"""A file's positions and times in µm and hours. Nothing is guessed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import units
from phenomig_cli.readers.text import shown
from phenomig_cli.readers.trackers.spots import Spots

_DEFAULT_LENGTHS = re.compile(r"(?i)|px|pix|pixels?|in|inch(?:es)?|units?|a\.?u\.?")
_DEFAULT_TIMES = re.compile(r"(?i)|frames?|slices?|units?")


_FEWEST_TIMES = 8


@dataclass(frozen=True)
class Scales:
    """What 1 means in a file, in µm and hours, where the user has said so."""

    length: float | None = None
    time: float | None = None
    depth: float | None = None
    orientation: str | None = None
    columns: Mapping[str, str] | None = None  # a table's own titles, by role
    bare: tuple[float, float] | None = None  # for a plain table with no units at all


def calibrated(spots: Spots, scales: Scales) -> tuple[Floats, Floats, list[str]]:
    """Positions, times and warnings. Raises ValueError, naming every option that is needed."""
    length, no_length = _size(spots.length_unit, units.LENGTH, spots.stated_units)
    hour, no_time = _size(spots.time_unit, units.TIME, spots.stated_units)
    spots = replace(spots, time=_unrounded(spots))
    time, warnings, step = spots.time, [], _usual_step(spots.track, spots.time)
    if scales.bare and spots.program == "table":
        if not (spots.length_unit or scales.length):
            length = scales.bare[0]
            if spots.as_picture:
                warnings.append(
                    "its positions have no unit, and are taken to be in the scenario's. If they "
                    "are pixels, set --length-scale."
                )
        hour = hour if spots.time_unit or scales.time else scales.bare[1]
    if time is None or not step:
        hour, no_time = (
            None,
            "it has only frame numbers" if time is None else "every time in it is the same",
        )
    elif (
        hour
        and abs(hour * step * 3600 - 1) < 1e-9
        and not spots.stated_units
        and spots.program != "table"
    ):
        if length is None:
            hour, no_time = None, "its frames are 1 s apart, which is ImageJ's default"
        elif scales.time is None:
            warnings.append(
                "its frames are exactly 1 s apart, which is ImageJ's default. If they were not, "
                "set --time-scale."
            )
    needs = []
    if length is None and scales.length is None:
        needs.append(f"{no_length}: add --length-scale with what 1 means there, such as '0.65 um'.")
    if hour is None and scales.time is None:
        what = "what 1 means there" if spots.frame is None else "the time between frames"
        needs.append(f"{no_time}: add --time-scale with {what}, such as '10 min'.")
    if spots.z_in_slices and scales.depth is None and np.ptp(spots.position[:, 2]) > 0:
        needs.append("its z counts slices, or has no unit: add --z-scale with what 1 means there.")
    if needs:
        raise ValueError(
            " ".join([needs[0], *(f"Also, {need}" for need in needs[1:]), spots.hint]).strip()
        )
    sizes = np.array([scales.length or length] * 2 + [scales.depth or scales.length or length])
    if length and scales.length and abs(scales.length / length - 1) > 0.01:
        warnings.append(
            f"its positions are in {shown(spots.length_unit)}, and --length-scale takes 1 as "
            f"{scales.length:g} um instead."
        )
    if scales.time is None:
        assert time is not None and hour is not None
        hours = time * hour
    else:
        hours = scales.time * _frames(spots, step, warnings)
        if hour and abs(_usual_step(spots.track, hours) / (hour * step) - 1) > 0.01:
            warnings.append(
                f"by its own times, its points are {60 * hour * step:.4g} min apart. --time-scale "
                "overrides that."
            )
    return spots.position * sizes[: spots.position.shape[1]], hours, warnings


def _unrounded(spots: Spots) -> Floats | None:
    """The times; on a straight line through the frames, if only rounding keeps them off it."""
    time = spots.time
    if time is None or len(levels := np.unique(time[np.isfinite(time)])) < _FEWEST_TIMES:
        return time
    digits = (q for q in 10.0 ** -np.arange(5) if np.abs((levels / q + 0.5) % 1 - 0.5).max() < 1e-6)
    last_digit = next(digits, 0)
    numbered = [] if spots.frame is None or spots.counted_frames else [(spots.frame, 0.0)]
    # Without frame numbers, times that step by about their last digit may just have gaps.
    for frame, least in (*numbered, (np.searchsorted(levels, time), 1.4 * last_digit)):
        known = np.isfinite(time) & np.isfinite(frame)
        if not last_digit or not known.any() or not np.ptp(frame[known]):
            continue
        interval, start = np.polyfit(frame[known], time[known], 1)
        worst = np.abs(start + interval * frame - time)[known].max()
        if interval > least and 0.02 * interval < worst < 0.7 * last_digit:
            return np.asarray(np.where(known, start + interval * frame, time))
    return time


def _frames(spots: Spots, step: float, warnings: list[str]) -> Floats:
    """What --time-scale multiplies."""
    if spots.frame is None:
        if spots.time is None or not step:
            raise ValueError(
                "every time in it is the same, and it has no frames. Add a column `frame`."
            )
        if abs(step - 1) > 0.01:
            warnings.append(
                f"its times go in steps of {step:.4g}, so its frames are taken to be {step:.4g} "
                "times --time-scale apart. That option is what 1 means there."
            )
        return spots.time
    if spots.counted_frames and spots.time is not None and step:
        return spots.time / step
    if spots.counted_frames:
        warnings.append(
            "it has no times, so the points of a track are taken to be in frames that follow "
            "each other."
        )
    return spots.frame


def _size(unit: str, dimension: units.Dimension, stated: bool) -> tuple[float | None, str]:
    """Or None, and why."""
    what, defaults = (
        ("positions", _DEFAULT_LENGTHS) if dimension.length else ("times", _DEFAULT_TIMES)
    )
    if not unit:
        return None, f"its {what} have no unit"
    if defaults.fullmatch(unit) and not stated:
        return None, f"its {what} are in {shown(unit)}, as in a picture with no calibration"
    try:
        spelled = re.sub(r"\\u00[bB]5|Â?µ|\ufffd", "u", unit)
        size = units.measure("um" if spelled.lower() == "um" else spelled, dimension)
    except ValueError:
        size = 0
    return (
        (size, "")
        if size > 0
        else (None, f"its {what} are in {shown(unit)}, which is not known as {dimension.name}")
    )


def _usual_step(track: Array, time: Floats | None) -> float:
    if time is None:
        return 0.0
    order = np.lexsort((time, track))
    steps = np.diff(time[order])[np.diff(track[order]) == 0]
    return frame_interval(steps[steps > 0]) if (steps > 0).any() else 0.0


def frame_interval(steps: Floats) -> float:
    """From the positive times between points, which have gaps and jitter."""
    middle, short = np.quantile(steps, [0.5, 0.1], method="lower")
    frames = round(middle / short)
    rough = middle / frames if abs(middle / short - frames) < 0.1 * frames <= 0.6 else middle
    counts = np.round(steps / rough)
    even = (counts > 0) & (np.abs(steps / rough - counts) < 0.25)
    return float(steps[even].sum() / counts[even].sum())
