"""What a tracker's file holds, in its own units and order."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers.trackers.remarks import Words

NO_TRACK = -1


@dataclass
class Spots:
    """A spot is one cell in one frame. Arrays have a row for each, with NaN for what is missing."""

    program: str
    names: list[str]  # of the tracks
    track: Array  # a number in `names`, or NO_TRACK
    position: Floats  # (spot, axis)
    time: Floats | None = None
    frame: Floats | None = None
    length_unit: str = ""
    time_unit: str = ""
    stated_units: bool = False  # true if the units cannot be a program's default, such as inches
    as_picture: bool = True  # y runs down
    z_in_slices: bool = False
    counted_frames: bool = False  # `frame` only numbers the points of a track, and hides gaps
    may_divide: bool = False  # a track may hold several spots at one time
    links: Array | None = None  # (link, 2): the spots that follow each other, if the file says
    mothers: dict[str, str] = field(default_factory=dict)  # by the names of tracks
    films: list[str] = field(default_factory=list)  # of each track, if the file has several
    phenotype: Floats | None = None
    track_column: str = ""  # its title
    columns: str = ""  # a sentence that lists a table's titles
    lines: Array | None = None  # of the file
    left_out: list[str] = field(default_factory=list)  # what the reader has dropped, in words
    hint: str = ""  # what the file suggests about missing units
    notes: list[Words] = field(default_factory=list)
    warnings: list[Words] = field(default_factory=list)


class FrameTimes(NamedTuple):
    """The time of each frame, which Imaris keeps in a separate file."""

    frame: Floats  # ascending
    time: Floats
    unit: str


def along_tracks(track: Array, time: Floats) -> tuple[Array, Array]:
    """The order by track and then time, and whether each spot shares a track with the next."""
    order = np.lexsort((time, track))
    return order, (np.diff(track[order]) == 0) & (track[order[1:]] != NO_TRACK)
