"""The statistics of tracks as tidy CSV tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.common.errors import InputError
from phenomig_cli.common.wording import spreadsheet_text
from phenomig_cli.scenario.base import AXES
from phenomig_cli.store.files import replacing_together, require_replaceable
from phenomig_cli.tracking.statistics.report import TrackStatistics

_ROWS_AT_ONCE = 5000  # as text, which takes far more memory than their numbers


def lag_table_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-msd.csv")


def require_table_paths(path: Path, inputs: Sequence[Path], force: bool) -> None:
    """Raises InputError unless both tables may be written."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path} would not be what its name says. End the name in .csv.")
    for target in (path, lag_table_path(path)):
        require_replaceable(target, force, inputs)


def write_tables(sets: Sequence[TrackStatistics], path: Path) -> None:
    """A row for each track, and beside that file one with a row for each lag."""
    axes = [axis for axis in AXES if any(axis in each.axes for each in sets)]
    inherited = list(dict.fromkeys(name for each in sets for name in each.basis.source.inherited))
    lags = max(each.basis.msd_by_branch.shape[1] for each in sets)
    with replacing_together([path, lag_table_path(path)]) as (by_track, by_lag):
        tables = [_by_track(each, axes, inherited) | _own_msd(each, lags) for each in sets]
        _write(sets, tables, by_track)
        _write(sets, list(map(_by_lag, sets)), by_lag)


def _write(sets: Sequence[TrackStatistics], tables: list[dict[str, Any]], path: Path) -> None:
    """Without the `csv` module, which would take longer than all the statistics."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(",".join(map(_quoted, ["set", *tables[0], "length_unit", "time_unit"])) + "\n")
        for each, columns in zip(sets, tables, strict=True):
            name, *units = map(_quoted, (each.name, each.length_unit, each.time_unit))
            start, end = f"{name},", f",{','.join(units)}\n"
            for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
                cells = (_cells(own[first : first + _ROWS_AT_ONCE]) for own in columns.values())
                stream.write(
                    start + (end + start).join(map(",".join, zip(*cells, strict=True))) + end
                )


def _quoted(text: str) -> str:
    text = text if text.isalnum() else spreadsheet_text(text)
    return '"{}"'.format(text.replace('"', '""')) if '"' in text or "," in text else text


def _cells(column: Any) -> list[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        text = "%.12g," * len(column) % tuple(column.tolist())
        return text.replace("nan", "").split(",")[:-1]
    return list(map({text: _quoted(text) for text in set(column)}.__getitem__, column))


def _by_track(found: TrackStatistics, axes: list[str], inherited: list[str]) -> dict[str, Any]:
    tracks, shapes, (length, time) = (
        found.basis.source.tracks,
        found.basis.shapes,
        found.basis.units.sizes,
    )
    points, blank = np.diff(tracks.starts), np.full(len(tracks.branches), np.nan)
    with np.errstate(invalid="ignore"):
        columns = {
            "file": [branch.file for branch in tracks.branches],
            "track": [branch.track for branch in tracks.branches],
            "part": np.array([branch.number for branch in tracks.branches]),
            "points": points,
            "missing_frames": tracks.frame[tracks.starts[1:] - 1] + 1 - points,
            "start_time": tracks.time[tracks.starts[:-1]] / time,
            "duration": tracks.durations / time,
            "path_length": shapes.path_length / length,
            "displacement": np.linalg.norm(tracks.net, axis=1) / length,
            "mean_step_speed": shapes.speed_sums / shapes.steps * time / length,
            "mean_turning_angle": shapes.angle_sums / shapes.turns,
            "straightness": shapes.straightness,
        }
    for name, values in (
        ("displacement", tracks.net / length),
        ("forward_migration_index", shapes.forward_index),
    ):
        own = dict(zip(found.axes, values.T, strict=True))
        columns |= {f"{name}_{axis}": own.get(axis, blank) for axis in axes}
    for name in inherited:  # as text, to keep every digit that the run file has
        given = found.basis.source.inherited.get(name)
        columns[name] = blank if given is None else list(map(str, given.tolist()))
    return columns | {"film": [tracks.films[number] for number in tracks.film.tolist()]}


def _own_msd(found: TrackStatistics, lags: int) -> dict[str, Any]:
    """Each track's mean squared displacement over 1, 2, 4, … frames."""
    own = found.basis.msd_by_branch / found.basis.units.sizes[0] ** 2
    own = np.pad(own, [(0, 0), (0, lags - own.shape[1])], constant_values=np.nan)
    return {f"msd_{2**power}": column for power, column in enumerate(own.T)}


def _by_lag(found: TrackStatistics) -> dict[str, Any]:
    """The columns by lag. They start at lag 0, which has only the velocity's autocorrelation."""
    frames, other = (
        np.round(each / found.frame_time).astype(int) for each in (found.lag, found.velocity_lag)
    )
    every = np.union1d(frames, other)

    def laid_out(own: Any, values: Any) -> Any:
        column = np.full(len(every), np.nan)
        column[np.searchsorted(every, own)] = values
        return column

    columns = {
        key: laid_out(frames, found[key])
        for key in ("pairs", "msd", "msd_lower", "msd_upper", "msd_fit")
    }
    correlation = laid_out(other, found.velocity_autocorrelation)
    return {"lag": every * found.frame_time, **columns, "velocity_autocorrelation": correlation}
