"""Room for kernels, which allocate nothing themselves."""

from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array


def aligned(shape: Any, dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 128, np.uint8)
    start = -raw.ctypes.data % 64
    return np.ndarray(shape, dtype, raw, start)
