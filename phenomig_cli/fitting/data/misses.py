"""A fit that misses whole stretches of a table.

The noise that is taken from the residuals grows with such a miss, and hides it. So here it is taken
from what no smooth miss can change: the differences between replicates, or else between neighbours.
"""

import numpy as np
from scipy.special import fdtrc

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.data.table import Rows

_NOTABLE, _TIMES_THE_NOISE, _BY_CHANCE = 0.1, 4, 0.005


def wide_miss(rows: Rows, residuals: Floats, stretch: Array) -> tuple[str, float]:
    """It in words, or '', and its chance. `stretch` numbers each row's part of the table."""
    sums, total = np.bincount(stretch, residuals), np.abs(rows.value).sum()
    variances, freedom = (_by_replicates if np.ptp(rows.replicate) else _by_neighbours)(
        rows, residuals, stretch
    )
    ratio, share = (sums**2).sum() / (variances.sum() or 1e-300), np.abs(sums).sum() / total
    chance = float(fdtrc(_effective_number(variances), freedom, ratio)) if freedom else 1.0
    if share < _NOTABLE or ratio < _TIMES_THE_NOISE or chance > _BY_CHANCE:
        return "", 1.0
    if abs(surplus := sums.sum() / total) > 0.8 * share:
        return f"it has {1 - surplus:.2g} times as many cells as they do", chance
    return f"it misses them by {share:.0%} over whole stretches", chance


def _by_replicates(rows: Rows, residuals: Floats, stretch: Array) -> tuple[Floats, float]:
    """The variance of each stretch's sum, and the degrees of freedom of them all."""
    replicate = np.unique(rows.replicate, return_inverse=True)[1]
    parts = np.zeros((count := replicate.max() + 1, stretch.max() + 1))
    np.add.at(parts, (replicate, stretch), residuals)
    sizes = np.bincount(replicate, np.abs(rows.value))
    shares = sizes / sizes.sum()  # a miss is larger in a replicate with more cells
    variances = ((parts - np.outer(shares, parts.sum(axis=0))) ** 2).sum(axis=0)
    variances /= max(1 - (shares**2).sum(), 1e-9)
    return variances, (count - 1) * _effective_number(variances)


def _by_neighbours(rows: Rows, residuals: Floats, stretch: Array) -> tuple[Floats, float]:
    if len(residuals) < 3:
        return np.ones(1), 0.0
    order = np.lexsort((rows.bin, rows.time))
    squares = np.pad(np.diff(residuals[order], 2) ** 2 / 6, 1, "edge")
    return np.bincount(stretch[order], squares).astype(float), 1.5 * _effective_number(squares)


def _effective_number(variances: Floats) -> float:
    """Of equal terms that would add up alike (Satterthwaite)."""
    shares = variances / (variances.max() or 1)
    return float(shares.sum() ** 2 / (shares**2).sum()) if shares.any() else len(shares)
