"""Sums over all pairs of points, or of steps, a given number of frames apart."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.tracking.tracks import Tracks

_ENTRIES_AT_ONCE = 2**17  # frames of all the branches in one FFT, which bounds its memory


class LagSums(NamedTuple):
    """Sums and their numbers of terms, as sparse arrays (group of tracks, lag in frames)."""

    total: Any
    pairs: Any
    by_branch: Floats  # the mean as (branch, n) at a lag of 2ⁿ frames, or NaN

    def mean(self) -> Floats:
        """The mean over all tracks at each lag, or NaN where there is no pair."""
        pairs = self.pairs.sum(axis=0)
        return np.asarray(self.total.sum(axis=0) / np.where(pairs > 0, pairs, np.nan))


def squared_displacements(tracks: Tracks, position: Floats, groups: Array) -> LagSums:
    """Σ |x(t + lag) − x(t)|², as correlations by FFT. `groups` numbers each branch's group."""
    sizes = np.diff(tracks.starts)
    centred = position - np.repeat(
        np.add.reduceat(position, tracks.starts[:-1]) / sizes[:, None], sizes, 0
    )
    blocks = []
    for chosen, present, values in _batches(tracks, np.arange(len(centred)), centred):
        size = 2 * present.shape[1]
        mask, squares = (fft.rfft(each, size) for each in (present, (values**2).sum(axis=0)))
        power = (np.abs(fft.rfft(values, size)) ** 2).sum(axis=0)
        blocks.append((chosen, *_back(2 * ((mask.conj() * squares).real - power), mask, size)))
    sums = _gathered(tracks, blocks, groups)
    for each in (sums.total.data, sums.by_branch):
        each.clip(0, out=each)
    return sums


def step_products(tracks: Tracks, groups: Array) -> LagSums:
    """Σ Δx(t)·Δx(t + lag), over the steps of one frame."""
    blocks = []
    for chosen, present, values in _batches(tracks, tracks.steps, tracks.step_vectors):
        size = 2 * present.shape[1]
        power = (np.abs(fft.rfft(values, size)) ** 2).sum(axis=0)
        blocks.append((chosen, *_back(power, fft.rfft(present, size), size)))
    return _gathered(tracks, blocks, groups)


def _batches(
    tracks: Tracks, points: Array, values: Floats
) -> Iterator[tuple[Array, Floats, Floats]]:
    """Lays values out by frame, for batches of branches of like length.

    Yields the branches, a mask (branch, frame) that is 1 where there is a value, and the values
    as (axis, branch, frame).
    """
    lengths = 2 ** np.ceil(np.log2(tracks.frame[tracks.starts[1:] - 1] + 1)).astype(int)
    bounds = np.searchsorted(tracks.branch[points], np.arange(len(lengths) + 1))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for chosen in np.array_split(
            alike, min(len(alike), len(alike) * length // _ENTRIES_AT_ONCE + 1)
        ):
            counts = bounds[chosen + 1] - bounds[chosen]
            rows = np.repeat(np.arange(len(chosen)), counts)
            own = np.arange(len(rows)) + (bounds[chosen] - np.cumsum(counts) + counts)[rows]
            present, laid = (
                np.zeros((len(chosen), length)),
                np.zeros((values.shape[1], len(chosen), length)),
            )
            present[rows, tracks.frame[points[own]]] = 1
            laid[:, rows, tracks.frame[points[own]]] = values[own].T
            yield chosen, present, laid


def _back(spectrum: Floats, mask: Array, size: int) -> tuple[Array, Array, Floats, Floats]:
    """Transforms back, to rows, lags, totals and numbers of pairs wherever there are any."""
    total, pairs = (fft.irfft(each, size)[:, : size // 2] for each in (spectrum, np.abs(mask) ** 2))
    rows, lags = np.nonzero(pairs > 0.5)
    return (
        rows.astype(np.int32),
        lags.astype(np.int32),
        total[rows, lags],
        pairs[rows, lags].round(),
    )


def _gathered(tracks: Tracks, blocks: list[Any], groups: Array) -> LagSums:
    branches = np.concatenate([chosen[rows].astype(np.int32) for chosen, rows, *_ in blocks])
    lags, totals, pairs = (np.concatenate([block[i] for block in blocks]) for i in (2, 3, 4))
    blocks.clear()
    shape = (groups.max() + 1, tracks.frame.max() + 1)
    by_branch = np.full((len(groups), int(shape[1] - 1).bit_length()), np.nan)
    own = np.flatnonzero((lags > 0) & (lags & (lags - 1) == 0))
    by_branch[branches[own], np.log2(lags[own]).astype(int)] = totals[own] / pairs[own]
    # As one complex array, so that the entries are sorted only once.
    both = sparse.csc_array((totals + 1j * pairs, (groups[branches].astype(np.int32), lags)), shape)
    return LagSums(both.real, both.imag, by_branch)
