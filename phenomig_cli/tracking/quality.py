"""What trackers get wrong: wild jumps, specks that never move, and coarse positions.

Lengths are counted in long steps. That is the upper quartile of the steps' lengths, but at most
twice their median, so that even many jumps do not shift it. Each step weighs as much as its track's
usual step, so that specks do not either.
"""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.wording import rounded
from phenomig_cli.readers.trackers.remarks import Remark, Setting
from phenomig_cli.tracking.tracks import Tracks

_SUSPECT = 15  # long steps: where lengths are exponential, one step in 10⁹ is longer
_FASTEST = 0.9  # the quantile of the tracks beyond which none weighs more, as it may be all jumps
_SAMPLE = 100_000  # steps, which are plenty for a quartile
_MOST_NAMED = 5  # tracks in a message; the rest are counted
_TOGETHER = 3  # cells that jump in one frame, which no single wrong link explains
_LONG_ENOUGH = 10  # points: a moving cell hardly ever stays within one long step for so many
# Finding a lattice.
_SMALLEST_STEPS = 0.05  # the quantile of the moves along an axis that is taken as one spacing
_ON_THE_LATTICE = 0.1  # spacings: a fifth of all moves are so near a multiple by chance
_MOSTLY = 0.9  # of the moves must be
_OFTEN_ZERO = 0.05  # of the steps: with fewer of no length, the rounding hardly shows


class Jumps(NamedTuple):
    ends: Array  # the points that they lead to, with the worst first
    worst: float  # in long steps
    long_step: float


def step_lengths(tracks: Tracks, points: Floats) -> Floats:
    """For each link, its length for each frame that it spans."""
    squares = sum(np.diff(along) ** 2 for along in points.T)
    return np.asarray(np.sqrt(squares)[tracks.links] / np.diff(tracks.frame)[tracks.links])


def _long_step(tracks: Tracks, lengths: Floats) -> float:
    """`lengths` are by link."""
    every = len(lengths) // _SAMPLE + 1
    lengths, branch = lengths[::every], tracks.branch[tracks.links[::every]]
    if not (moved := lengths > 0).any():
        return 0.0
    lengths, branch = lengths[moved], np.unique(branch[moved], return_inverse=True)[1]
    usual = np.exp(np.bincount(branch, np.log(lengths)) / np.bincount(branch))
    weights = np.minimum(usual, np.quantile(usual, _FASTEST, method="lower"))[branch]
    middle, upper = np.quantile(lengths, [0.5, 0.75], weights=weights, method="inverted_cdf")
    return float(min(upper, 2 * middle))


def jumps_beyond(factor: float, tracks: Tracks, points: Floats) -> Jumps | None:
    """The steps that are longer than so many long ones, if there are any."""
    lengths = step_lengths(tracks, points)
    long_step = _long_step(tracks, lengths)
    if not len(found := np.flatnonzero(lengths > factor * long_step)):
        return None
    found = found[np.argsort(-lengths[found], kind="stable")]
    return Jumps(tracks.links[found] + 1, lengths[found[0]] / long_step, long_step)


def describe(jumps: Jumps, tracks: Tracks) -> str:
    worst, *others = dict.fromkeys(tracks.branch[jumps.ends].tolist())
    return (
        f"track {tracks.name_of(worst)} jumps at {tracks.time[jumps.ends[0]]:.4g} h, "
        f"{jumps.worst:.3g} times as far as a long step."
    ) + (f" Others that jump: {_named(tracks, others)}." if others else "")


def jump_warnings(tracks: Tracks, points: Floats) -> list[Remark]:
    """`points` are the tracks' positions, in µm. One jump can outweigh all other steps."""
    if (jumps := jumps_beyond(_SUSPECT, tracks, points)) is None:
        return []
    times, counts = np.unique(tracks.time[jumps.ends], return_counts=True)
    together = (
        f" At {times[counts.argmax()]:.4g} h, {counts.max()} jump at once, as when the stage moves "
        "or another film begins."
    ) * bool(counts.max() >= max(_TOGETHER, len(jumps.ends) / 2))
    words = (
        f"{describe(jumps, tracks)}{together} Such steps inflate the speed and the diffusivity. "
        "Mend the tracking, or cut the tracks there with ",
        Setting.MAX_STEP,
        f" '{rounded(_SUSPECT / 2 * jumps.long_step, 2):g} um'.",
    )
    return [Remark(words)]


def reaches(tracks: Tracks) -> Floats:
    """For each branch, the furthest that it gets from its first point."""
    firsts = tracks.starts[:-1]
    squares = sum((along - along[firsts][tracks.branch]) ** 2 for along in tracks.moving.T)
    return np.asarray(np.sqrt(np.maximum.reduceat(np.asarray(squares), firsts)))


def notes_on_still_cells(tracks: Tracks) -> list[Remark]:
    long_step = _long_step(tracks, step_lengths(tracks, tracks.moving))
    still = np.flatnonzero((reaches(tracks) < long_step) & (np.diff(tracks.starts) >= _LONG_ENOUGH))
    if not len(still):
        return []
    words = (
        f"{len(still)} of {len(tracks.branches)} tracks never move more than {long_step:.3g} um "
        f"from their start: {_named(tracks, still.tolist())}. If they are dead cells or dirt, ",
        Setting.MIN_DISPLACEMENT,
        " leaves them out.",
    )
    return [Remark(words)]


def lattice_spacing(steps: Floats) -> float:
    """The spacing to which positions were rounded, or 0 if that is too fine to matter.

    `steps` is (step, axis). Only the first two axes count, as z has a spacing of its own.
    """
    moves = np.abs(steps[:, :2])
    if not moves.any() or np.mean(~moves.any(axis=1)) < _OFTEN_ZERO:
        return 0.0
    moves = moves[moves > 0]
    multiples = moves / np.quantile(moves, _SMALLEST_STEPS, method="lower")
    fitting = np.abs(multiples - multiples.round()) < _ON_THE_LATTICE
    if fitting.mean() < _MOSTLY:
        return 0.0
    return float(moves[fitting].sum() / multiples[fitting].round().sum())


def lattice_spacings(tracks: Tracks) -> Floats:
    """For each film."""
    film, steps = tracks.film[tracks.branch[tracks.steps]], tracks.step_vectors
    return np.array([lattice_spacing(steps[film == n]) for n in range(len(tracks.films))])


def notes_on_lattices(tracks: Tracks) -> list[Remark]:
    spacings = lattice_spacings(tracks)
    if not spacings.any():
        return []
    coarse = tracks.step_vectors[(spacings > 0)[tracks.film][tracks.branch[tracks.steps]]]
    where = f" of {np.count_nonzero(spacings)} of the {len(spacings)} films" * (not spacings.all())
    note = (
        f"the positions{where} lie on a lattice of {spacings.max():.3g} um, and "
        f"{np.mean(~coarse.any(axis=1)):.0%} of their steps are 0. That distorts the step speed "
        "and the turning angles. The model's values allow for it, as an error of position."
    )
    return [Remark((note,))]


def _named(tracks: Tracks, branches: list[int]) -> str:
    names = list(map(tracks.name_of, branches[:_MOST_NAMED]))
    return ", ".join(names) + f" and {len(branches) - len(names)} more" * (
        len(branches) > len(names)
    )
