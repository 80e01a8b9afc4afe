"""Pictures from run files. Knows nothing of the solvers."""

import contextlib
import os
import sys

# Jupyter names its own backend in MPLBACKEND, and Matplotlib fails to load where that is not
# installed. Our pictures need none, so it is passed on only if it is valid.
if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)):
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
