"""Sets of tracks, from trackers' files and from runs."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phenomig_cli.analysis.results import open_with_results
from phenomig_cli.common.errors import InputError
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import read_bytes
from phenomig_cli.readers.trackers import read_spots
from phenomig_cli.readers.trackers.folders import files_behind, read_folder
from phenomig_cli.readers.trackers.remarks import Remark, TrackError
from phenomig_cli.readers.trackers.spots import FrameTimes, Spots
from phenomig_cli.store.paths import paths_of
from phenomig_cli.store.reader import is_run_file
from phenomig_cli.store.result import Result
from phenomig_cli.tracking import quality
from phenomig_cli.tracking.reading.calibration import Scales
from phenomig_cli.tracking.reading.linking import tracks_of
from phenomig_cli.tracking.reading.pooling import pooled, require_motion
from phenomig_cli.tracking.reading.selection import EVERYTHING, Selection, selected
from phenomig_cli.tracking.tracks import Tracks, TrackSet

Source = str | os.PathLike[str] | Result


class _Measured(NamedTuple):
    """A file, or one sheet of it."""

    path: Path
    sheet: str
    spots: Spots
    scales: Scales


def track_sets(
    sources: Sequence[Source], scales: Sequence[Scales], selection: Selection = EVERYTHING
) -> list[TrackSet]:
    """The measured files are pooled, and each run is a set of its own."""
    sets: list[TrackSet] = []
    measured: list[_Measured] = []
    named, seen = list[tuple[Path, tuple[float | None, ...]]](), set[Path]()
    for source, scale in zip(sources, scales, strict=True):
        if isinstance(source, Result):
            sets.append(_simulated(source, selection))
        elif is_run_file(path := Path(source)):
            sets.append(_simulated(open_with_results(path), selection))
        elif (own := [*files_behind(path), path][0].resolve()) in seen:
            raise InputError(f"{path} is named twice, so its tracks would count double.")
        else:
            named.append((path, (scale.length, scale.time, scale.depth)))
            for sheet, found in _read(path, scale).items():
                if isinstance(found, Spots):
                    seen.add(own)
                    measured.append(_Measured(path, sheet, found, scale))
                elif measured and measured[-1].spots.program == "Imaris":
                    _give_times(measured[-1].spots, found)
                else:
                    raise InputError(
                        f"{path} holds only Imaris's times. Name it after its Position.csv."
                    )
    return [replace(_measured_set(measured, selection), named=named), *sets] if measured else sets


def _read(path: Path, scales: Scales) -> dict[str, Spots | FrameTimes]:
    try:
        if spots := read_folder(path):
            return {"": spots}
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
            return read_spots(stream, scales.columns, scales.sheets)
    except ValueError as error:
        raise TrackError(Remark.of(error, str(path))) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def _give_times(spots: Spots, times: FrameTimes) -> None:
    """From Imaris's Time.csv. A frame that it lacks is timed from those that are nearest."""
    assert spots.frame is not None
    interval = float(np.median(np.diff(times.time) / np.diff(times.frame)))
    delays = np.interp(spots.frame, times.frame, times.time - interval * times.frame)
    spots.time, spots.time_unit = interval * spots.frame + delays, times.unit


def _measured_set(measured: list[_Measured], selection: Selection) -> TrackSet:
    files = list(dict.fromkeys(str(each.path) for each in measured))
    tracks = pooled(list(_linked(measured)))
    tracks.notes.extend(quality.notes_on_lattices(tracks))  # before any drift is taken out
    tracks = selected(tracks, selection)
    tracks.notes.extend(quality.notes_on_still_cells(tracks))
    name = Path(files[0]).stem + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    return TrackSet(name, files, tracks)


def _linked(measured: list[_Measured]) -> Iterator[Tracks]:
    """Empties the list as it goes, to free the spots. Raises TrackError for all faulty files."""
    paths, problems = {each.path for each in measured}, []
    are_names_unique = len({path.name for path in paths}) == len(paths)
    while measured:
        path, sheet, spots, scales = measured.pop(0)
        file = ", ".join(filter(None, [str(path), sheet]))
        try:
            tracks = tracks_of(spots, scales, file)
        except ValueError as error:
            problems.append(Remark.of(error, file))
            continue
        own = [path.name if are_names_unique else str(path), sheet]
        yield replace(tracks, films=[", ".join(filter(None, [*own, n])) for n in tracks.films])
    if problems:
        raise TrackError(*problems)


def _simulated(run: Result, selection: Selection) -> TrackSet:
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
    require_motion(tracks)
    tracks = selected(replace(tracks, films=[Path(file).name]), selection)
    tracks.warnings.extend(Remark((doubt,)) for doubt in paths.doubts)
    own = [int(branch.track) for branch in tracks.branches]
    inherited = {name: column[own] for name, column in paths.inherited.items()}
    named: list[tuple[Path, tuple[float | None, ...]]] = (
        [(run.path, (None,) * 3)] if run.path else []
    )
    return TrackSet(f"{Path(file).stem}, simulated", [file], tracks, scenario, inherited, named)
