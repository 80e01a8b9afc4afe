"""From the spots of a file to unbranched tracks on evenly spaced frames."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import shown
from phenomig_cli.readers.trackers.remarks import Remark, Setting, SettingError
from phenomig_cli.readers.trackers.spots import NO_TRACK, Spots
from phenomig_cli.tracking.reading import extremes
from phenomig_cli.tracking.reading.calibration import JITTER, Scales, calibrated, frame_interval
from phenomig_cli.tracking.tracks import Branch, Tracks, moving_axes

_MOST_UNEVEN = 0.2  # of all steps may fall between frames; more point to a second frame rate
_FEW_UNEVEN = 0.05  # of all steps: with fewer, the times alone give the time between frames
_LONGEST_GAP = 1000  # frames; a track is cut at a longer one, as the statistics lay out every frame
_MOST_FRAMES = 3 * limits.TRACK_POINTS  # that all tracks span, gaps included, which bounds memory
_DOUBLINGS = 32  # of the generations that are looked back over: enough for any file


def tracks_of(spots: Spots, scales: Scales, file: str) -> Tracks:
    """Raises ValueError with the cause and the fix. The films are named within the file."""
    if not (spots.track != NO_TRACK).any():
        raise ValueError("none of its spots belongs to a track. Track them, and save it again.")
    if np.bincount(spots.track[spots.track != NO_TRACK]).max() < 2:
        raise SettingError(
            "no track in it has two points. If it has a column of track numbers, name that as "
            "`track` with ",
            Setting.COLUMNS,
            f". {spots.columns}".strip(),
        )
    extremes.require_magnitudes(spots)
    position, time, warnings = calibrated(spots, scales)
    if spots.program != "phenomig":
        extremes.require_near(spots, position)
    position = position[:, ~np.isnan(position).all(axis=0) | (np.arange(position.shape[1]) == 0)]
    if position.shape[1] == 1 and spots.program != "phenomig":
        warnings.append(
            ("it has positions along one axis only, so the cells are taken to be in 1D.",)
        )
    is_picture = spots.as_picture if scales.orientation is None else scales.orientation == "picture"
    position[:, 1:2] *= -1 if is_picture else 1
    tracked, whole = spots.track != NO_TRACK, np.isfinite(position).all(axis=1) & np.isfinite(time)
    counts = {
        "spots with no track": (~tracked).sum(),
        "spots with no position or time": (tracked & ~whole).sum(),
    }
    notes: list[str] = []
    if spots.links is None:
        links, counts["repeated rows"] = _links_in_time(
            spots, np.flatnonzero(tracked & whole), position, time, notes
        )
    else:
        links = np.take_along_axis(spots.links, np.argsort(time[spots.links], axis=1), axis=1)
        links = links[whole[links].all(axis=1) & (np.diff(time[links])[:, 0] > 0)]
    links = links.astype(np.int32)  # as are the arrays of `_chains`, where memory peaks
    if not len(links):
        raise ValueError("no track in it has two points with a position and a time.")
    _require_frames_in_order(spots, links)
    spans = np.diff(time[links])[:, 0]
    interval = _between_frames(spots, links, spans)
    frames, even = _whole_frames(spans, interval)
    counts["steps that fall between frames"] = (~even).sum()
    counts[f"gaps of over {_LONGEST_GAP} frames"] = (even & (frames > _LONGEST_GAP)).sum()
    alone = np.setdiff1d(spots.track[tracked], spots.track[links[:, 0]])
    counts["tracks of a single point"] = len(alone)
    kept = even & (frames <= _LONGEST_GAP)
    points, branch, frame, divisions = _chains(
        links[kept], frames[kept].astype(np.int32), time, spots.track
    )
    if frame[np.diff(branch, append=-1) != 0].sum() > _MOST_FRAMES:
        raise ValueError(f"its tracks span more than the limit of {_MOST_FRAMES:,} frames in all.")
    owners = spots.track[points[frame == 0]]
    numbers = np.arange(len(owners)) - np.searchsorted(owners, owners) + 1
    if left_out := [*spots.left_out, *(f"{n} {what}" for what, n in counts.items() if n)]:
        notes.append(f"left out {', '.join(left_out)}.")
    if gaps := int((frames[kept] > 1).sum()):
        notes.append(f"the tracks have {gaps} gap{'s' * (gaps > 1)}, where no position is made up.")
    if divisions:
        notes.append(
            f"tracks are cut at {divisions} divisions or merges, and each part counts as a track."
        )
    films, film = np.unique(spots.films or [""] * len(spots.names), return_inverse=True)
    shown_films, film = np.unique(film[owners], return_inverse=True)
    position = position[points]
    tracks = Tracks(
        branches=[
            Branch(file, spots.names[o], int(n)) for o, n in zip(owners, numbers, strict=True)
        ],
        family=np.unique(_founders(spots)[owners], return_inverse=True)[1],
        films=films[shown_films].tolist(),
        film=film,
        branch=branch,
        frame=frame,
        time=time[points],
        position=position,
        axes=moving_axes(position, branch),
        interval=float(f"{interval:.13g}"),
        from_top_left=np.full(len(owners), is_picture),
        phenotype=None if spots.phenotype is None else spots.phenotype[points],
        notes=[Remark(words, file) for words in (*spots.notes, *((note,) for note in notes))],
        warnings=[Remark(words, file) for words in (*spots.warnings, *warnings)],
    )
    if spots.program != "phenomig":  # simulated cells may be of any size and speed
        extremes.require_plausible(tracks)
    return tracks


def _require_frames_in_order(spots: Spots, links: Array) -> None:
    if spots.frame is None or spots.counted_frames:
        return
    if len(back := np.flatnonzero(np.diff(spots.frame[links])[:, 0] < 0)):
        raise SettingError(
            f"the frame numbers of track {shown(spots.names[spots.track[links[back[0], 0]]])} run "
            "against its times, as when two films are joined or a clock starts again. Give each "
            "film its own file. Or to use just one of the two, name the other as `none` with ",
            Setting.COLUMNS,
            ".",
        )


def _whole_frames(spans: Floats, interval: float) -> tuple[Floats, Array]:
    """The frames that each link spans, and whether that is near enough to a whole number."""
    frames = np.round(spans / interval)
    even = (frames > 0) & (np.abs(spans / interval - frames) < JITTER)
    # One odd length of step, as after a pause in the film, is allowed while most steps are even.
    is_one_pause = len(set(spans[~even].round(9))) <= 1 and even.mean() >= 0.5
    if 1 - even.mean() > _MOST_UNEVEN and not is_one_pause:
        raise ValueError(
            f"its frames are not evenly spaced: {1 - even.mean():.0%} of the steps are no multiple "
            f"of {60 * interval:.4g} min. Keep those of one frame rate."
        )
    return frames, even


def _between_frames(spots: Spots, links: Array, spans: Floats) -> float:
    """The time between frames. Where the times have too many gaps, frame numbers settle it."""
    usual = frame_interval(spans)
    if spots.frame is None or spots.counted_frames:
        return usual
    steps, in_usual = np.diff(spots.frame[links])[:, 0], spans / usual
    whole = (steps >= 1).all() and (steps % 1 == 0).all()
    if not whole or np.mean(np.abs(in_usual - in_usual.round()) > JITTER) < _FEW_UNEVEN:
        return usual
    each = spans.sum() / steps.sum()
    agree = np.abs(spans / each - steps).max() < JITTER
    return float(each * np.gcd.reduce(steps.astype(int))) if agree else usual


def _links_in_time(
    spots: Spots, usable: Array, position: Floats, time: Floats, notes: list[str]
) -> tuple[Array, int]:
    """Links from each spot to the next of its track, and how many rows only repeated another."""
    order = usable[np.lexsort((time[usable], spots.track[usable]))]

    def twins() -> Array:
        return np.asarray((np.diff(spots.track[order]) == 0) & (np.diff(time[order]) == 0))

    if (repeated := twins()).any():  # sorting by position too is slow, and seldom needed
        order = order[np.lexsort((position[order, 0], time[order], spots.track[order]))]
        repeated &= ~np.diff(position[order], axis=0).any(axis=1)
    order = order[np.append(True, ~repeated)[: len(order)]]
    track, clash = spots.track[order], np.flatnonzero(twins())
    forked = np.unique(track[clash])
    # A cell that divides is first seen alone, but tracks of two films are not.
    born_twice = np.isin(np.searchsorted(track, forked), clash).sum()
    if len(clash) and (not spots.may_divide or born_twice > max(1, len(forked) / 2)):
        pair = order[clash[0] : clash[0] + 2]
        where = (
            "" if spots.lines is None else " (lines {} and {})".format(*sorted(spots.lines[pair]))
        )
        column = spots.track_column and f" in the column {shown(spots.track_column)}"
        raise SettingError(
            f"track {shown(spots.names[track[clash[0]]])} is in two places at one time{where}. "
            f"Give each cell its own track number{column}. If the file holds several films, name "
            "their column as `film` with ",
            Setting.COLUMNS,
            f". {spots.columns}".strip(),
        )
    plain = (np.diff(track) == 0) & ~np.isin(track[1:], forked)
    links = [np.stack([order[:-1][plain], order[1:][plain]], axis=1)]
    for first, last in zip(
        *(np.searchsorted(track, forked, side) for side in ("left", "right")), strict=True
    ):
        links.append(_nearest_links(order[first:last], position, time))
    if len(forked):
        notes.append(
            f"{len(forked)} tracks divide. A table does not say how, so each spot is joined to "
            "the nearest before it."
        )
    return np.concatenate(links), int(repeated.sum())


def _nearest_links(points: Array, position: Floats, time: Floats) -> Array:
    """Links within a track that divides, chosen for the least squared distance in each frame."""
    from scipy.optimize import linear_sum_assignment

    ends, *later = np.split(points, np.flatnonzero(np.diff(time[points])) + 1)
    links = [np.zeros((0, 2), int)]
    for spots in later:
        squares = ((position[spots, None] - position[ends]) ** 2).sum(axis=-1)
        sources = squares.argmin(axis=1)  # for a daughter that has no end to herself
        matched, taken = linear_sum_assignment(squares)
        sources[matched] = taken
        links.append(np.stack([ends[sources], spots], axis=1))
        ends = np.concatenate([np.delete(ends, sources), spots])
    return np.concatenate(links)


def _chains(
    links: Array, frames: Array, time: Floats, track: Array
) -> tuple[Array, Array, Array, int]:
    """Joins links into branches, which end wherever a track divides or merges.

    Returns each point's spot, branch and frame, and the number of such forks. The spot at a fork
    is a point of every branch that meets there.
    """
    leaving, arriving = (np.bincount(ends, None, len(time)).astype(np.int32) for ends in links.T)
    own, into = np.arange(len(links), dtype=np.int32), np.zeros(len(time), np.int32)
    into[links[:, 1]] = own
    root = np.where(((leaving == 1) & (arriving == 1))[links[:, 0]], into[links[:, 0]], own)
    while ((further := root[root]) != root).any():
        root = further
    roots, rank = np.flatnonzero(root == own), np.zeros(len(links), np.int32)
    rank[roots[np.lexsort((time[links[roots, 0]], track[links[roots, 0]]))]] = range(len(roots))
    order = np.lexsort((time[links[:, 0]], rank[root]))
    links, frames, heads = links[order], frames[order], np.flatnonzero((root == own)[order])
    points = np.insert(links[:, 1], heads, links[heads, 0])
    steps = np.insert(frames, heads, 0)
    branch, total = np.cumsum(steps == 0) - 1, np.cumsum(steps)
    return (
        points,
        branch,
        total - total[steps == 0][branch],
        int(((leaving > 1) | (arriving > 1)).sum()),
    )


def _founders(spots: Spots) -> Array:
    """For each track, the number of its first ancestor in the file."""
    numbers = {name: number for number, name in enumerate(spots.names)}
    founder = np.arange(len(spots.names))
    for daughter, mother in spots.mothers.items():
        founder[numbers[daughter]] = numbers[mother]
    for _ in range(_DOUBLINGS):
        founder = founder[founder]
    return founder
