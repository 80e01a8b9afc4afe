"""Refuses positions, times and steps that no cell has."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import shown
from phenomig_cli.readers.trackers.remarks import Setting, SettingError
from phenomig_cli.readers.trackers.spots import NO_TRACK, Spots
from phenomig_cli.tracking.quality import describe, jumps_beyond
from phenomig_cli.tracking.tracks import Tracks

_ABSURD = 1e4  # long steps: a jump so far is wider than any field of view
_FARTHEST = 1e12  # µm; beyond it, rounding starts to swallow a cell's steps
_LONGEST_FRAME = 240.0  # hours: no cell is recognised after ten days, and a fit would take weeks


def require_magnitudes(spots: Spots) -> None:
    """Raises ValueError for numbers so large that arithmetic on them would overflow."""
    for what, values in (
        ("position", spots.position),
        ("time", spots.time),
        ("frame", spots.frame),
    ):
        if values is not None:
            _require_below(limits.MAGNITUDE, values, f"the {what} {{:.3g}}", spots)


def require_near(spots: Spots, position: Floats) -> None:
    """Raises ValueError for a position, in µm, at which no real cell is."""
    _require_below(_FARTHEST, position, "the position {:.3g} um", spots)


def require_plausible(tracks: Tracks) -> None:
    """Raises ValueError unless real cells could move so."""
    if not 1 / limits.MAGNITUDE < tracks.interval <= _LONGEST_FRAME:
        raise SettingError(
            f"its frames are {tracks.interval:.3g} h apart, which is out of range. Check the unit "
            "of its times, or set ",
            Setting.TIME_SCALE,
            ".",
        )
    if jumps := jumps_beyond(_ABSURD, tracks, tracks.position):
        raise ValueError(
            f"{describe(jumps, tracks)} No cell moves so far: mend or remove that point."
        )


def _require_below(limit: float, values: Floats, wording: str, spots: Spots) -> None:
    if len(beyond := np.argwhere(np.isfinite(values) & (np.abs(values) > limit))):
        spot, value = beyond[0, 0], values[tuple(beyond[0])]
        track = spots.track[spot]
        owner = "a spot" if track == NO_TRACK else f"track {shown(spots.names[track])}"
        line = "" if spots.lines is None else f" (line {spots.lines[spot]})"
        raise ValueError(
            f"{owner} has {wording.format(value)}{line}, which is out of range. Mend or remove "
            "that point, and check the units."
        )
