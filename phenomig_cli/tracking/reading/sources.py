"""Sets of tracks, from trackers' files and from runs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from phenomig_cli.analysis.results import open_with_results
from phenomig_cli.common.errors import InputError
from phenomig_cli.readers import limits, units
from phenomig_cli.readers.text import read_bytes
from phenomig_cli.readers.trackers import read_spots
from phenomig_cli.readers.trackers.folders import read_folder
from phenomig_cli.readers.trackers.remarks import Remark, Setting, TrackError
from phenomig_cli.readers.trackers.spots import FrameTime, Spots
from phenomig_cli.store.paths import paths_of
from phenomig_cli.store.reader import is_run_file
from phenomig_cli.store.result import Result
from phenomig_cli.tracking.reading.calibration import Scales
from phenomig_cli.tracking.reading.linking import tracks_of
from phenomig_cli.tracking.tracks import Tracks, TrackSet

Source = str | os.PathLike[str] | Result
_SAME_INTERVAL = 0.01  # relative: files whose frames differ by less are pooled


def track_sets(sources: Sequence[Source], scales: Sequence[Scales]) -> list[TrackSet]:
    """The measured files are pooled, and each run is a set of its own."""
    sets: list[TrackSet] = []
    measured: list[tuple[Path, Spots, Scales]] = []
    for source, scale in zip(sources, scales, strict=True):
        if isinstance(source, Result):
            sets.append(_simulated(source))
        elif is_run_file(path := Path(source)):
            sets.append(_simulated(open_with_results(path)))
        elif any(path.resolve() == other.resolve() for other, _, _ in measured):
            raise InputError(f"{path} is named twice, so its tracks would count double.")
        elif isinstance(found := _read(path, scale), Spots):
            measured.append((path, found, scale))
        else:
            measured = _with_frame_time(measured, found, path)
    return [_pooled(measured), *sets] if measured else sets


def _read(path: Path, scales: Scales) -> Spots | FrameTime:
    try:
        if spots := read_folder(path):
            return spots
    except ValueError as error:
        raise TrackError(Remark.of(error, str(path))) from None
    try:
        if not path.is_file() or path.stat().st_size > limits.TRACK_BYTES:
            # This call always fails, and words the reason as for any other input.
            read_bytes(path, limits.TRACK_BYTES if path.is_file() else 0)
    except ValueError as error:
        raise InputError(str(error)) from None
    try:
        with path.open("rb") as stream:
            return read_spots(stream, scales.columns)
    except ValueError as error:
        raise TrackError(Remark.of(error, str(path))) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def _with_frame_time(
    measured: list[tuple[Path, Spots, Scales]], found: FrameTime, path: Path
) -> list[tuple[Path, Spots, Scales]]:
    """Gives the time between frames from Imaris's Time.csv to the file named before it."""
    if not measured or measured[-1][1].program != "Imaris":
        raise InputError(f"{path} holds only Imaris's times. Name it after its Position.csv.")
    file, spots, scales = measured[-1]
    try:
        interval = found.interval * units.measure(found.unit, units.TIME)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return [*measured[:-1], (file, spots, replace(scales, time=scales.time or interval))]


def _pooled(measured: list[tuple[Path, Spots, Scales]]) -> TrackSet:
    parts, problems = [], []
    for path, spots, scales in measured:
        try:
            parts.append(tracks_of(spots, scales, str(path)))
        except ValueError as error:
            problems.append(Remark.of(error, str(path)))
    if problems:
        raise TrackError(*problems)
    files, first = [str(path) for path, _, _ in measured], parts[0]
    for file, part in zip(files, parts, strict=True):
        _require_motion(part, file)
        if abs(part.interval / first.interval - 1) > _SAME_INTERVAL:
            raise _not_poolable(
                f"the frames of {files[0]} and {file} are {60 * first.interval:.4g} and "
                f"{60 * part.interval:.4g} min apart"
            )
        if part.axes != first.axes:
            raise _not_poolable(f"the cells of {files[0]} and {file} move along different axes")
    name = Path(files[0]).stem + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    return TrackSet(name, files, _joined(parts))


def _not_poolable(cause: str) -> TrackError:
    return TrackError(Remark((f"{cause}, so they cannot be pooled. ", Setting.KEEP_APART, ".")))


def _require_motion(tracks: Tracks, file: str) -> None:
    if not tracks.axes:
        raise InputError(f"no cell moves in {file}. Check its columns of positions.")


def _joined(parts: list[Tracks]) -> Tracks:
    if len(parts) == 1:
        return parts[0]
    branches = np.cumsum([0, *(len(part.branches) for part in parts)])
    families = np.cumsum([0, *(part.family.max() + 1 for part in parts)])
    width = min(part.position.shape[1] for part in parts)
    phenotypes = [part.phenotype for part in parts if part.phenotype is not None]
    steps = [part.durations.sum() / part.interval for part in parts]
    return Tracks(
        branches=[branch for part in parts for branch in part.branches],
        family=np.concatenate([p.family + n for p, n in zip(parts, families, strict=False)]),
        branch=np.concatenate([p.branch + n for p, n in zip(parts, branches, strict=False)]),
        frame=np.concatenate([part.frame for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        position=np.concatenate([part.position[:, :width] for part in parts]),
        interval=float(f"{np.average([part.interval for part in parts], weights=steps):.13g}"),
        from_top_left=np.concatenate([part.from_top_left for part in parts]),
        phenotype=np.concatenate(phenotypes) if len(phenotypes) == len(parts) else None,
        notes=[note for part in parts for note in part.notes],
        warnings=[warning for part in parts for warning in part.warnings],
    )


def _simulated(run: Result) -> TrackSet:
    """A run's tracks are linked just as its exported table would be, so both give the same."""
    paths, scenario = paths_of(run), run.scenario
    track, frame = np.nonzero(np.isfinite(paths.phenotype.T))
    seen, numbers = np.unique(track, return_inverse=True)
    mothers = (
        ()
        if paths.mother is None
        else zip(seen, paths.mother[seen], np.isin(paths.mother[seen], seen), strict=True)
    )
    spots = Spots(
        program="phenomig",
        names=list(map(str, seen)),
        track=numbers,
        position=paths.position[frame, track],
        time=paths.time[frame],
        mothers={str(daughter): str(mother) for daughter, mother, known in mothers if known},
        length_unit=scenario.units.length,
        time_unit=scenario.units.time,
        stated_units=True,
        as_picture=False,
        phenotype=paths.phenotype[frame, track],
    )
    file = str(run.path or scenario.name)
    try:
        tracks = tracks_of(spots, Scales(), file)
    except ValueError as error:
        raise InputError(f"{file}: {error} Set micro.track_every.") from None
    _require_motion(tracks, file)
    tracks.warnings.extend(Remark((doubt,)) for doubt in paths.doubts)
    own = [int(branch.track) for branch in tracks.branches]
    inherited = {name: column[own] for name, column in paths.inherited.items()}
    return TrackSet(f"{Path(file).stem}, simulated", [file], tracks, scenario, inherited)
