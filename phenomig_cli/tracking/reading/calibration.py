"""A file's positions and times in µm and hours. Nothing is guessed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import units
from phenomig_cli.readers.text import shown
from phenomig_cli.readers.trackers.remarks import Setting, SettingError, Words
from phenomig_cli.readers.trackers.spots import Spots, along_tracks

_DEFAULT_LENGTHS = re.compile(r"(?i)|px|pix|pixels?|in|inch(?:es)?|units?|a\.?u\.?")
_DEFAULT_TIMES = re.compile(r"(?i)|frames?|slices?|units?")
_SAME = 0.01  # relative: sizes that differ by less are taken to differ only by rounding
# Recognising times that were rounded when they were saved.
_FEWEST_TIMES = 8  # distinct ones; fewer may lie near a straight line by chance
_MOST_DECIMALS = 4  # times with more are as good as exact
_ROUNDED_BY = 0.7  # of the last digit, at most: a half, and some more for the error of the line
_HARMLESS = 0.02  # of a frame: times that are off by less are left as they are
# Finding the time between frames, among steps that span one frame or several.
_SHORT_STEPS = 0.1  # the quantile of the steps that is taken to span one frame
_WHOLE = 0.1  # relative: the median step spans several frames if it is so near a multiple of that
_MOST_FRAMES = 5  # that the median step may span; beyond, every ratio is so near a whole number
JITTER = 0.25  # of a frame: a step further than this from a whole number of frames is uneven


@dataclass(frozen=True)
class Scales:
    """What the user has said of a file: what 1 means in it, in µm and hours, and what to read."""

    length: float | None = None
    time: float | None = None
    depth: float | None = None
    orientation: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # a table's own titles, by role
    sheets: Sequence[str] = ()  # of a workbook
    bare: tuple[float, float] | None = None  # µm and hours, for a plain table that states no unit


class _Unit(NamedTuple):
    """What 1 means in a file by the file's own account, in µm or hours."""

    size: float | None
    why_unknown: str = ""


def calibrated(spots: Spots, scales: Scales) -> tuple[Floats, Floats, list[Words]]:
    """Positions, times and warnings. Raises ValueError, naming every setting that is needed."""
    spots, warnings = replace(spots, time=_unrounded(spots)), list[Words]()
    step = _usual_step(spots.track, spots.time)
    length = _length_unit(spots, scales, warnings)
    time = _time_unit(spots, scales, step, length, warnings)
    spots = replace(spots, z_in_slices=_counts_slices(spots, scales, warnings))
    _require_scales(spots, scales, length, time)
    position = _positions(spots, scales, length.size, warnings)
    return position, _hours(spots, scales, time.size, step, warnings), warnings


def _length_unit(spots: Spots, scales: Scales, warnings: list[Words]) -> _Unit:
    if not scales.bare or spots.program != "table" or spots.length_unit or scales.length:
        return _unit(spots.length_unit, units.LENGTH, spots.stated_units)
    if spots.as_picture:
        doubt = "its positions have no unit, and are taken to be in the scenario's."
        warnings.append((f"{doubt} If they are pixels, set ", Setting.LENGTH_SCALE, "."))
    return _Unit(scales.bare[0])


def _time_unit(
    spots: Spots, scales: Scales, step: float, length: _Unit, warnings: list[Words]
) -> _Unit:
    if spots.time is None:
        return _Unit(None, "it has only frame numbers")
    if not step:
        return _Unit(None, "every time in it is the same")
    is_plain = spots.program == "table"
    if scales.bare and is_plain and not (spots.time_unit or scales.time):
        return _Unit(scales.bare[1])
    unit = _unit(spots.time_unit, units.TIME, spots.stated_units)
    one_second_apart = unit.size and abs(unit.size * step * 3600 - 1) < 1e-9
    if one_second_apart and not (spots.stated_units or is_plain):
        if length.size is None:  # so the film was never calibrated
            return _Unit(None, "its frames are 1 s apart, which is ImageJ's default")
        if scales.time is None:
            doubt = "its frames are exactly 1 s apart, which is ImageJ's default."
            warnings.append((f"{doubt} If they were not, set ", Setting.TIME_SCALE, "."))
    return unit


def _counts_slices(spots: Spots, scales: Scales, warnings: list[Words]) -> bool:
    """Whether z surely needs a scale of its own. Where it only may, that is warned of."""
    if spots.position.shape[1] < 3 or spots.stated_units:
        return False
    if scales.depth:
        return spots.z_in_slices
    across, depth = spots.position[:, :2], spots.position[:, 2]
    if len(levels := np.unique(depth[np.isfinite(depth)])) < 2:
        return False
    has_unit = not _DEFAULT_LENGTHS.fullmatch(spots.length_unit) or not scales.length
    looks_counted = not (levels % 1).any() and np.diff(levels).min() == 1 and (across % 1 > 0).any()
    if spots.z_in_slices or (looks_counted and not has_unit):
        return True
    if looks_counted or not (has_unit or scales.length == 1):
        taken = "its z is taken on the same scale as x and y. If it counts slices, set "
        warnings.append((taken, Setting.Z_SCALE, "."))
    return False


def _require_scales(spots: Spots, scales: Scales, length: _Unit, time: _Unit) -> None:
    needs, one = [], "what 1 means there"
    if length.size is None and scales.length is None:
        needs.append((length.why_unknown, Setting.LENGTH_SCALE, f"{one}, such as '0.65 um'"))
    if time.size is None and scales.time is None:
        what = one if spots.frame is None else "the time between frames"
        needs.append((time.why_unknown, Setting.TIME_SCALE, f"{what}, such as '10 min'"))
    if spots.z_in_slices and scales.depth is None:
        needs.append(("its z counts slices, or has no unit", Setting.Z_SCALE, one))
    words: Words = ()
    for cause, setting, value in needs:
        words += (" Also, " if words else "", f"{cause}: add ", setting, f" with {value}.")
    if words:
        raise SettingError(*words, spots.hint and f" {spots.hint}")


def _positions(spots: Spots, scales: Scales, own: float | None, warnings: list[Words]) -> Floats:
    """In µm. `own` is the size of the file's unit, which the user's scale overrides."""
    if own and scales.length and abs(scales.length / own - 1) > _SAME:
        stated = f"its positions are in {shown(spots.length_unit)}, and "
        warnings.append(
            (stated, Setting.LENGTH_SCALE, f" takes 1 as {scales.length:g} um instead.")
        )
    has_own_z = spots.position.shape[1] == 3 and not spots.z_in_slices
    if own and has_own_z and scales.depth and abs(scales.depth / own - 1) > _SAME:
        stated = f"its z is in {shown(spots.length_unit)}, and "
        warnings.append((stated, Setting.Z_SCALE, f" takes 1 as {scales.depth:g} um instead."))
    across = scales.length or own
    sizes = np.array([across, across, scales.depth or across])
    return np.asarray(spots.position * sizes[: spots.position.shape[1]])


def _hours(
    spots: Spots, scales: Scales, own: float | None, step: float, warnings: list[Words]
) -> Floats:
    """The times. `own` is the size of the file's unit, which the user's scale overrides."""
    if scales.time is None:
        assert spots.time is not None and own is not None
        return spots.time * own
    hours = scales.time * _frames(spots, step, warnings)
    if own and abs(_usual_step(spots.track, hours) / (own * step) - 1) > _SAME:
        stated = f"by its own times, its points are {60 * own * step:.4g} min apart. "
        warnings.append((stated, Setting.TIME_SCALE, " overrides that."))
    elif step and _has_pauses(spots, step):
        stated = "its own times show a pause that its frame numbers do not, and "
        warnings.append((stated, Setting.TIME_SCALE, " counts only the frames."))
    return hours


def _has_pauses(spots: Spots, step: float) -> bool:
    """Whether some step lasts at least half a frame longer than its frame numbers say."""
    if spots.time is None or spots.frame is None or spots.counted_frames:
        return False
    if not (usual := _usual_step(spots.track, spots.frame)):
        return False
    order, within = along_tracks(spots.track, spots.time)
    excess = np.diff(spots.time[order]) / step - np.diff(spots.frame[order]) / usual
    return bool((excess[within] > 2 * JITTER).any())


def _unrounded(spots: Spots) -> Floats | None:
    """The times; on a straight line through the frames, if only rounding keeps them off it."""
    time = spots.time
    if time is None or len(levels := np.unique(time[np.isfinite(time)])) < _FEWEST_TIMES:
        return time
    digits = (
        q
        for q in 10.0 ** -np.arange(_MOST_DECIMALS + 1)
        if np.abs((levels / q + 0.5) % 1 - 0.5).max() < 1e-6
    )
    last_digit = next(digits, 0)
    numbered = [] if spots.frame is None or spots.counted_frames else [(spots.frame, 0.0)]
    # Without frame numbers, times that step by about their last digit may just have gaps.
    for frame, least in (*numbered, (np.searchsorted(levels, time), 2 * _ROUNDED_BY * last_digit)):
        known = np.isfinite(time) & np.isfinite(frame)
        if not last_digit or not known.any() or not np.ptp(frame[known]):
            continue
        interval, start = np.polyfit(frame[known], time[known], 1)
        worst = np.abs(start + interval * frame - time)[known].max()
        if interval > least and _HARMLESS * interval < worst < _ROUNDED_BY * last_digit:
            return np.asarray(np.where(known, start + interval * frame, time))
    return time


def _frames(spots: Spots, step: float, warnings: list[Words]) -> Floats:
    """The numbers that the user's time scale multiplies."""
    if spots.frame is None:
        if spots.time is None or not step:
            raise ValueError(
                "every time in it is the same, and it has no frames. Add a column `frame`."
            )
        if abs(step - 1) > _SAME:
            taken = f"its times go in steps of {step:.4g}, so its frames are taken to be {step:.4g}"
            warnings.append(
                (
                    f"{taken} times ",
                    Setting.TIME_SCALE,
                    " apart. That option is what 1 means there.",
                )
            )
        return spots.time
    if spots.counted_frames and spots.time is not None and step:
        return spots.time / step
    if spots.counted_frames:
        taken = "the points of a track are taken to be in frames that follow each other"
        warnings.append((f"it has no times, so {taken}.",))
    return spots.frame


def _unit(unit: str, dimension: units.Dimension, stated: bool) -> _Unit:
    what, defaults = (
        ("positions", _DEFAULT_LENGTHS) if dimension.length else ("times", _DEFAULT_TIMES)
    )
    if not unit:
        return _Unit(None, f"its {what} have no unit")
    if defaults.fullmatch(unit) and not stated:
        return _Unit(None, f"its {what} are in {shown(unit)}, as in a picture with no calibration")
    try:
        spelled = re.sub(r"\\u00[bB]5|Â?µ|\ufffd", "u", unit)
        size = units.measure("um" if spelled.lower() == "um" else spelled, dimension)
    except ValueError:
        size = 0
    if size > 0:
        return _Unit(size)
    return _Unit(None, f"its {what} are in {shown(unit)}, which is not known as {dimension.name}")


def _usual_step(track: Array, time: Floats | None) -> float:
    if time is None:
        return 0.0
    order, within = along_tracks(track, time)
    steps = np.diff(time[order])[within]
    return frame_interval(steps[steps > 0]) if (steps > 0).any() else 0.0


def frame_interval(steps: Floats) -> float:
    """The time between frames, from the times between points, which have gaps and jitter."""
    middle, short = np.quantile(steps, [0.5, _SHORT_STEPS], method="lower")
    frames = round(middle / short)
    is_multiple = abs(middle / short - frames) < _WHOLE * frames and frames <= _MOST_FRAMES
    rough = middle / frames if is_multiple else middle
    counts = np.round(steps / rough)
    even = (counts > 0) & (np.abs(steps / rough - counts) < JITTER)
    return float(steps[even].sum() / counts[even].sum())
