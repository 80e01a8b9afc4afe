"""Short names for array types, and the grouping of values."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]


def ranks(values: Array) -> Array:
    """Each value's place among the distinct ones, from 0."""
    return np.unique(values, return_inverse=True)[1]


def grouped(values: Array, groups: int) -> Array:
    """Each value's group, from 0. Neighbouring values share one, to leave at most `groups`."""
    rank = ranks(values)
    return np.asarray(rank // math.ceil((rank.max() + 1) / groups))


def by_group(values: Floats, groups: Array) -> Any:
    """(value, group): a sparse array, with each value in the column of its group."""
    from scipy import sparse

    rows = np.flatnonzero(values)
    return sparse.csc_array((values[rows], (rows, groups[rows])), (len(groups), groups.max() + 1))
