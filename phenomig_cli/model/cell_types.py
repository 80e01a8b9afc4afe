"""The first cells of each type."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.assay import InitialCells
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.expression import Formula, apply


def given_shares(scenario: Scenario) -> tuple[float, ...] | None:
    """They add up to 1."""
    weights = [each.share or 0.0 for each in (scenario.cell_types or {}).values()]
    return tuple(weight / sum(weights) for weight in weights) if any(weights) else None


@dataclass(frozen=True)
class TypesApart:
    """The start when some type has an `initial` of its own. It stands in for `InitialCells`.

    Given shares decide how many cells each type has, and its `initial` only where they are. The
    total is then the mean of the types' own totals, weighted by their shares. Without shares each
    `initial` is a density, and the types that have the scenario's divide it evenly.
    """

    starts: tuple[InitialCells, ...]  # by type, and not scaled to any population
    shares: tuple[float, ...] | None
    population: float | None
    points = None

    @cached_property
    def _scales(self) -> Floats:
        volume = self.starts[0].space.grid.cell_volume
        masses = np.array([np.asarray(start.density).sum() for start in self.starts]) * volume
        if self.shares:
            scales = np.array(self.shares) * np.dot(self.shares, masses) / masses
        else:
            scales = 1 / np.array([sum(a is b for a in self.starts) for b in self.starts])
        return np.asarray(scales * (self.population / (scales @ masses) if self.population else 1))

    @cached_property
    def by_type(self) -> Floats:
        """(type, grid…): the densities."""
        pairs = zip(self._scales, self.starts, strict=True)
        return np.array([scale * start.density for scale, start in pairs])

    @cached_property
    def density(self) -> Floats | None:
        """None if the grid finds no cells of some type."""
        if any(start.density is None for start in self.starts):
            return None
        return np.asarray(self.by_type.sum(axis=0))

    @cached_property
    def formula(self) -> Formula:
        pairs = zip(self._scales, self.starts, strict=True)
        terms = (apply("multiply", start.formula, float(scale)) for scale, start in pairs)
        return reduce(lambda total, term: apply("add", total, term), terms)
