"""The files of cell trackers, recognised by their content."""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

from phenomig_cli.readers import limits
from phenomig_cli.readers.kinds import ZIP, first_bytes, unpacked
from phenomig_cli.readers.tables.workbooks import Workbook
from phenomig_cli.readers.text import decoded_blocks, shown
from phenomig_cli.readers.trackers.mdf import read_mdf
from phenomig_cli.readers.trackers.remarks import SettingError, words_of
from phenomig_cli.readers.trackers.spots import FrameTimes, Spots
from phenomig_cli.readers.trackers.tabular import read_tracks_table
from phenomig_cli.readers.trackers.trackmate import read_xml


def read_spots(
    file: BinaryIO, named: Mapping[str, str], sheets: Sequence[str]
) -> dict[str, Spots | FrameTimes]:
    """What a file holds, by the name of each sheet that was asked for, or else under no name.

    `named` has a table's own titles, by role. Raises ValueError with the cause and the fix.
    """
    with unpacked(file, limits.TRACK_BYTES) as stream:
        if first_bytes(stream).startswith(ZIP):
            names = Workbook(stream).called(sheets) if sheets else [""]
            return {name: _from_sheet(stream, named, name) for name in names}
        start = next(decoded_blocks(stream), "").lstrip()
        if start.startswith("<"):
            return {"": read_xml(stream)}
        if start.startswith("MTrackJ") and "Data File" in start[:40]:
            return {"": read_mdf(stream)}
        return {"": read_tracks_table(stream, named)}


def _from_sheet(stream: BinaryIO, named: Mapping[str, str], sheet: str) -> Spots | FrameTimes:
    try:
        return read_tracks_table(stream, named, sheet or None)
    except ValueError as error:
        raise SettingError(
            f"in its sheet {shown(sheet)}, " * bool(sheet), *words_of(error)
        ) from None
