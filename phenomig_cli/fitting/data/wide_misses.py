"""A fit that misses whole stretches of a table.

The noise that is taken from the residuals grows with such a miss, and hides it. So here it is taken
from what no smooth miss can change: the differences between replicates, or else between neighbours.
"""

import numpy as np
from scipy.special import fdtrc

from phenomig_cli.common.arrays import Array, Floats, ranks
from phenomig_cli.fitting.contract import MISFIT_BY_CHANCE
from phenomig_cli.fitting.data.table import Measurements

# A miss is reported only if it is large, as well as unlikely.
_NOTABLE = 0.1  # of the table's values, in all
_NOTABLE_IN_A_TOTAL = 0.25  # with one bin, whose chance wanderings are smooth too
_TIMES_THE_NOISE = 4  # in variance, so twice the standard deviation
_ONE_SIDED = 0.8  # of the miss: with so much of one sign, the total is wrong and not the shape


def wide_miss(rows: Measurements, residuals: Floats, stretch: Array) -> tuple[str, float]:
    """An F test: the miss in words, or '', and its chance. `stretch` groups the rows."""
    sums, total = np.bincount(stretch, residuals), np.abs(rows.value).sum()
    noise = _by_replicates if np.ptp(rows.replicate) else _by_neighbours
    variances, freedom = noise(rows, residuals, stretch)
    ratio, share = (sums**2).sum() / (variances.sum() or 1e-300), np.abs(sums).sum() / total
    spans = len(np.unique(_first_times(rows, stretch))) if np.ptp(rows.bin) else 1
    # The same cells are seen in every span of time, so only one span's freedom is claimed.
    freedoms = _effective_number(variances) / spans, freedom / spans
    chance = float(fdtrc(*freedoms, ratio)) if freedom else 1.0
    notable = _NOTABLE if np.ptp(rows.bin) else _NOTABLE_IN_A_TOTAL
    if share < notable or ratio < _TIMES_THE_NOISE or chance > MISFIT_BY_CHANCE:
        return "", 1.0
    if abs(surplus := sums.sum() / total) > _ONE_SIDED * share:
        return f"it has {1 - surplus:.2g} times as many cells as they do", chance
    return f"it misses them by {share:.0%} over whole stretches", chance


def _by_replicates(rows: Measurements, residuals: Floats, stretch: Array) -> tuple[Floats, float]:
    """The variance of each stretch's sum, and the degrees of freedom of them all."""
    replicate = ranks(rows.replicate)
    parts = np.zeros((count := replicate.max() + 1, stretch.max() + 1))
    np.add.at(parts, (replicate, stretch), residuals)
    sizes = np.bincount(replicate, np.abs(rows.value))
    shares = sizes / sizes.sum()  # a miss is larger in a replicate with more cells
    variances = ((parts - np.outer(shares, parts.sum(axis=0))) ** 2).sum(axis=0)
    variances /= max(1 - (shares**2).sum(), 1e-9)
    return variances, (count - 1) * _effective_number(variances)


def _by_neighbours(rows: Measurements, residuals: Floats, stretch: Array) -> tuple[Floats, float]:
    """From second differences, whose variance is 6 times the noise's.

    Each bin is first summed over the times of its stretch, as its noise may repeat.
    """
    times = _first_times(rows, stretch)[stretch] if np.ptp(rows.bin) else rows.time
    keys = np.column_stack([times, rows.bin])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if len(first) < 3:
        return np.ones(1), 0.0
    squares = np.pad(np.diff(np.bincount(group.ravel(), residuals), 2) ** 2 / 6, 1, "edge")
    return np.bincount(stretch[first], squares).astype(float), _effective_number(squares)


def _first_times(rows: Measurements, stretch: Array) -> Floats:
    times = np.full(stretch.max() + 1, np.inf)
    np.minimum.at(times, stretch, rows.time)
    return times


def _effective_number(variances: Floats) -> float:
    """Of equal terms that would add up alike (Satterthwaite)."""
    shares = variances / (variances.max() or 1)
    return float(shares.sum() ** 2 / (shares**2).sum()) if shares.any() else len(shares)
