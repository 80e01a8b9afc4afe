"""The figures and claims of Lorenzi, Loy and Villa, from phenomig's commands."""

import phenomig_cli.plots  # noqa: F401  It must be the first to load Matplotlib.
