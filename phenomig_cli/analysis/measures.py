"""The measures that an assay reports: where the cells are, by substrate."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import Variable, Variables
from phenomig_cli.fields.grid import Grid


def measures(grid: Grid, density: Floats, fractions: Floats) -> Variables:
    """Cells count towards each substrate by its share of their grid cell."""
    axes = "ijk"[: grid.ndim]
    profiles = [np.einsum(f"s{axes},{axes}->s{axis}", fractions, density) for axis in axes]
    totals = profiles[0].sum(axis=1)

    position, spread = np.empty((2, len(fractions), grid.ndim))
    for axis, profile in enumerate(profiles):
        centres = grid.centres(axis)
        with np.errstate(invalid="ignore", divide="ignore"):
            position[:, axis] = (profile * centres).sum(axis=1) / totals
            spread[:, axis] = np.sqrt(
                (profile * (centres - position[:, axis, None]) ** 2).sum(axis=1) / totals
            )
    by_axis = ("substrate", "component")
    return {
        "mass": Variable((), np.array(density.sum() * grid.cell_volume), "total mass", grid.ndim),
        "substrate_share": Variable(
            ("substrate",), totals / (density.sum() or 1), "share of all cells"
        ),
        "substrate_position": Variable(by_axis, position, "mean position", 1),
        "substrate_spread": Variable(by_axis, spread, "standard deviation of the position", 1),
    }
