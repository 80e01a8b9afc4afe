"""The measures that an assay reports: where the cells are, by substrate."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from phenomig_cli.arrays import Floats
from phenomig_cli.dataset import Variable, Variables
from phenomig_cli.model.grid import Grid

if TYPE_CHECKING:
    from phenomig_cli.store.reader import Run


def measures(grid: Grid, density: Floats, fractions: Floats) -> Variables:
    """Cells count towards each substrate by its share of their grid cell."""
    amounts = fractions * density
    totals = amounts.reshape(len(fractions), -1).sum(axis=1)
    position, spread = np.empty((2, len(fractions), grid.ndim))
    for axis in range(grid.ndim):
        profile = amounts.sum(axis=tuple(1 + other for other in range(grid.ndim) if other != axis))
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


def summary(run: "Run") -> dict[str, Any]:
    facts: dict[str, Any] = {"path": str(run.path), "status": run.status, "solver": run.solver}
    if not len(run.time):
        return facts
    mass, position, now = run["mass"], run["substrate_position"], float(run.time[-1])
    velocity = (position[-1] - position[0]) / (now or math.inf)
    shares = run["substrate_share", -1]
    return facts | {
        "time": now,
        "mass": float(mass[-1]),
        "mass_drift": float(np.abs(mass / mass[0] - 1).max()),
        "peak": float(run["density", -1].max()),
        "substrates": {
            str(name): {
                "share": float(shares[index]),
                "mean_position": position[-1, index].tolist(),
                "speed": float(np.linalg.norm(velocity[index])),
            }
            for index, name in enumerate(run["substrate"])
        },
    }
