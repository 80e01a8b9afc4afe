"""A result, told by cell type."""

from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.scenario import Scenario
from phenomig_cli.store.result import Result


def type_names(run: Result) -> list[str]:
    return list(map(str, run["cell_type"])) if "cell_type" in run else []


def type_shares(run: Result, index: int) -> Floats:
    """It is empty without `cell_types`."""
    return run["type_share", index] if "type_share" in run else np.zeros(0)


def type_densities(run: Result, index: int) -> Floats:
    """(type, grid…). Without `cell_types`, all cells are of one type."""
    return run["type_density", index] if "type_density" in run else run["density", index][None]


class OneType(Result):
    """A result whose densities, counts and first tracks are those of one type, for pictures."""

    def __init__(self, whole: Result, number: int) -> None:
        self.whole, self.number = whole, number
        self.path, self.solver, self.status = whole.path, whole.solver, whole.status
        self.provenance, self.time, self.dimensions = whole.provenance, whole.time, whole.dimensions

    @property
    def scenario(self) -> Scenario:
        return self.whole.scenario

    def _read(self, name: str, part: Any) -> Array:
        read = self.whole._read
        values = read(name, part)
        if name == "track_position":
            is_own = self.whole["path_type"][: values.shape[-2]] == self.number
            return values[..., is_own, :]
        if name not in ("density", "count", "density_stderr"):
            return values
        own = read("type_density", part).take(self.number, -1 - len(self.scenario.axes))
        if name == "density":
            return np.asarray(own)
        share = own / np.maximum(read("density", part), 1e-300)
        return np.asarray(
            np.rint(values * share).astype(int) if name == "count" else values * np.sqrt(share)
        )
