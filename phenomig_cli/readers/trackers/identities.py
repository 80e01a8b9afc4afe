"""Which film, track and family each row of a table belongs to."""

import re

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers.tables.columns import SUMMARY, Columns, Labels
from phenomig_cli.readers.tables.titles import key_of
from phenomig_cli.readers.text import listed, shown
from phenomig_cli.readers.trackers.layouts import CONDITION, Layout
from phenomig_cli.readers.trackers.spots import NO_TRACK, Spots

# What trackers write for a spot with no track. TrackMate's ø may have been through any encoding.
_NO_NAME = re.compile(
    r"(?i)|nan?|none|null|#?n/a|<na>|untracked|not? ?track(?:ed)?|-1|[-?ø∅¿¯\ufffd]+|Ã¸"
)
_LEAP = 5  # median steps: the same number in another film is hardly ever so near


def identify(spots: Spots, columns: Columns, layout: Layout) -> None:
    """Fill in the tracks of the spots, with their names, films and mothers."""
    own = columns.labels[layout.roles["track"]]
    if label := next(filter(SUMMARY.fullmatch, own.names), None):
        raise ValueError(f"a row is a summary, {shown(label)}. Remove such rows.")
    unnamed = [
        bool(_NO_NAME.fullmatch(name)) or (name == "0" and layout.program == "CellProfiler")
        for name in own.names
    ]
    tracked = ~np.array(unnamed)[own.number]
    if (
        "cluster" in layout.roles
        and len((clusters := columns.labels[layout.roles["cluster"]])[0]) > 1
    ):
        own = _joined(clusters, own, ".")
    when = spots.time if spots.frame is None else spots.frame
    assert when is not None
    films = _films(spots, columns, layout, np.where(tracked, own.number, NO_TRACK), when)
    tracks = _joined(films, own, "/") if films else own
    spots.names, spots.track = tracks.names, np.where(tracked, tracks.number, NO_TRACK)
    if films:
        spots.films = [films.names[n] for n in _by_track(tracks, films.number)]
        if (
            spots.frame is not None
            and key_of(columns.header[layout.roles["frame"]]) == "imagenumber"
        ):
            spots.frame = _counted_in_each_film(spots.frame, films.number)
    if "cluster" not in layout.roles:
        spots.mothers = _relatives(spots, columns, layout, tracks, when)


def _joined(first: Labels, second: Labels, mark: str) -> Labels:
    count = len(second.names)
    pairs, index = np.unique(
        first.number.astype(np.int64) * count + second.number, return_inverse=True
    )
    return Labels(
        [f"{first.names[n // count]}{mark}{second.names[n % count]}" for n in pairs], index
    )


def _by_track(tracks: Labels, values: Array) -> Array:
    """For each track, the value in its first row."""
    return np.asarray(values[np.unique(tracks.number, return_index=True)[1]])


def _films(
    spots: Spots, columns: Columns, layout: Layout, track: Array, when: Floats
) -> Labels | None:
    """By the columns that stay the same along tracks, and then by any repeats of the header."""
    films, titles, is_named = None, list[str](), "film" in layout.roles
    numbers, count = track, np.int64(track.max() + 1)
    for column in [layout.roles["film"]] if is_named else layout.films:
        own = columns.labels[column]
        more = _joined(films, own, " ") if films else own
        if len(more.names) > len(films.names if films else [""]) and (
            is_named or (_lasts(own, track) and not _is_a_state(own, track, when, spots.position))
        ):
            films, titles = more, [*titles, columns.header[column].strip()]
            track = np.where(numbers == NO_TRACK, NO_TRACK, numbers + count * films.number)
        if len(own.names) > 1 and re.fullmatch(CONDITION, key_of(columns.header[column])):
            spots.warnings.append(
                (
                    f"its column {shown(columns.header[column])} has {listed(own.names)}, which "
                    "are pooled. To compare them, give each its own file.",
                )
            )
    if films:
        spots.notes.append((f"it has {len(films.names)} films, told apart by {listed(titles)}.",))
    if columns.section.any() and _sections_clash(columns.section, track, when, spots.position):
        index = np.unique(columns.section, return_inverse=True)[1]
        sections = Labels([f"part {n + 1}" for n in range(index.max() + 1)], index)
        films = _joined(films, sections, " ") if films else sections
        spots.notes.append(
            (f"its tracks start anew under repeated headers, as {len(films.names)} films.",)
        )
    return films


def _lasts(column: Labels, track: Array) -> bool:
    """Whether its values mostly last along a track, as the file name of each frame does not."""
    tracked = track != NO_TRACK
    pairs = column.number[tracked].astype(np.int64) * (track.max() + 1) + track[tracked]
    return bool(2 * len(np.unique(pairs)) <= tracked.sum())


def _is_a_state(column: Labels, track: Array, when: Floats, position: Floats) -> bool:
    """Whether the cells just walk on where it changes, as when a `field` is switched on."""
    rows = np.flatnonzero((track != NO_TRACK) & np.isfinite(position[:, 0]))
    by_track = np.zeros(track.max() + 1, column.number.dtype)
    by_track[track[rows]] = column.number[rows]
    if (by_track[track[rows]] == column.number[rows]).all():  # it never changes along a track
        return False
    order = rows[np.lexsort((when[rows], track[rows]))]
    within = np.diff(track[order]) == 0
    changes = np.diff(column.number[order])[within] != 0
    if changes.all() or not np.diff(when[order])[within][changes].all():
        return False
    steps = np.nansum(np.abs(np.diff(position[order], axis=0)), axis=1)[within]
    return bool(np.median(steps[changes]) <= _LEAP * np.median(steps[~changes]))


def _sections_clash(section: Array, track: Array, when: Floats, position: Floats) -> bool:
    """Whether a track is in two places at one time under two headers, as on no pages of a film."""
    order = np.lexsort((section, when, track))
    order = order[track[order] != NO_TRACK]
    together = (np.diff(track[order]) == 0) & (np.diff(when[order]) == 0)
    apart = (np.abs(np.diff(position[order], axis=0)) > 0).any(axis=1)
    return bool((together & apart & (np.diff(section[order]) != 0)).any())


def _counted_in_each_film(image: Floats, film: Array) -> Floats:
    """Frames, from CellProfiler's numbers of images, which run on through all the films."""
    first = np.full(film.max() + 1, np.inf)
    np.fmin.at(first, film, image)
    since = image - first[film]
    return np.asarray(since / (np.gcd.reduce(np.nan_to_num(since).astype(np.int64)) or 1))


def _relatives(
    spots: Spots, columns: Columns, layout: Layout, tracks: Labels, when: Floats
) -> dict[str, str]:
    """Each track's mother, or else the first track of its lineage."""
    if not {"mother", "lineage"} & set(layout.roles):
        return {}
    prefixes = [f"{film}/" for film in spots.films] or [""] * len(tracks.names)
    order = np.lexsort((when, tracks.number))
    first_rows = order[np.unique(tracks.number[order], return_index=True)[1]]
    if "mother" in layout.roles:
        mothers = columns.labels[layout.roles["mother"]]
        owners = {name: number for number, name in enumerate(tracks.names)}
        if "spot" in layout.roles and not _lasts(mothers, spots.track):  # it names the spot before
            ids = columns.labels[layout.roles["spot"]]
            rows = zip(ids.number.tolist(), tracks.number.tolist(), strict=True)
            owners = {prefixes[track] + ids.names[spot]: track for spot, track in rows}
        named = (
            prefix + mothers.names[n]
            for prefix, n in zip(prefixes, mothers.number[first_rows], strict=True)
        )
        mother = np.array([owners.get(name, NO_TRACK) for name in named])
        mother = _without_marks_for_none(mother, when[first_rows], tracks.names)
    else:
        lineages, founders = columns.labels[layout.roles["lineage"]], dict[str, int]()
        own = (lineages.names[n] for n in lineages.number[first_rows])
        mother = np.array(
            [
                NO_TRACK if _NO_NAME.fullmatch(name) else founders.setdefault(prefixes[n] + name, n)
                for n, name in enumerate(own)
            ]
        )
    return {
        tracks.names[n]: tracks.names[m] for n, m in enumerate(mother) if m not in (NO_TRACK, n)
    }


def _without_marks_for_none(mother: Array, start: Floats, names: list[str]) -> Array:
    """A 0 or 1 may mean no mother, even beside such a track. Then it has daughters as old."""
    has_one = (mother != NO_TRACK) & (mother != np.arange(len(mother)))
    suspects = np.unique(mother[has_one & (start <= start[mother])])
    marks = [n for n in suspects if names[n].rpartition("/")[2] in ("0", "1")]
    return np.where(np.isin(mother, marks), NO_TRACK, mother)
