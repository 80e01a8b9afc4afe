"""Grids that suit a table's bins."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import AHEAD, HEADING, TIME, depends_on
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.fitting.model.condition import Condition
from phenomig_cli.model.environment import Environment

_FINER_FOR_BINS = 4  # times, at most, than the density needs. Slopes in the squares do the rest
# The fewest squares of a rough grid.
_ACROSS_DOMAIN = 16
_ACROSS_FEATURE = 3  # a lane or a spot, which must show in it
_ACROSS_GAP = 2.5  # between walls, through which cells must still pass
_FACES_AXIS = 0.1  # a gap's normal has more than this along the axes that cross it
# Where `micro` counts its cells, if the bins do not tile the domain.
_TALLIES = 2**16
_MOST_TALLIES = 4096  # along one axis


@dataclass(frozen=True)
class Grids:
    condition: Condition
    bins: Bins

    @cached_property
    def _varying(self) -> set[int]:
        """Along any other axis, the cells stay even, and one square will do."""
        environment = self.condition.environment
        varying = set().union(*map(depends_on, [*environment.fields.values(), *environment.shares]))
        for rule in (*environment.rules.values(), *environment.assay.cue_changes):
            # A heading that is favoured along an axis piles cells up at its end.
            varying |= {a for a in range(TIME) if {a, HEADING + a, AHEAD + a} & rule.reads}
        if self.condition.varies_fields:
            varying |= {axis for axis, count in enumerate(self.bins.shape) if count > 1}
        return varying

    def near(self, squares: Floats) -> tuple[int, ...]:
        """About so many along each axis, with whole ones in a bin where that can be."""
        bins, shape = self.bins, []
        for axis, count in enumerate(squares):
            most = round(_FINER_FOR_BINS * count)
            if axis not in self._varying:
                shape.append(1)
            elif bins.tiles(axis) and bins.shape[axis] <= most:
                shape.append(bins.shape[axis] * max(1, round(count / bins.shape[axis])))
            else:
                two_in_a_bin = math.ceil(2 * bins.grid.extent[axis] / bins.widths[axis])
                shape.append(max(round(count), min(two_in_a_bin, most)))
        return tuple(shape)

    def for_counting(self) -> tuple[int, ...]:
        """That of `micro`: the bins or else a fine one, and no coarser than the scenario's."""
        bins, grid, shape = self.bins, self.condition.environment.grid, []
        fine = (_TALLIES / grid.extent.prod()) ** (1 / grid.ndim) * grid.extent
        for axis, own in enumerate(grid.shape):
            wanted = bins.shape[axis] if bins.tiles(axis) else math.ceil(fine[axis])
            count = min(wanted, _MOST_TALLIES)
            shape.append(count * math.ceil(own / count) if axis in self._varying else 1)
        return tuple(shape)


def fewest_squares(environment: Environment) -> Floats:
    """Along each axis, that still show every lane and gap."""
    grid, narrowest = environment.grid, np.min(list(environment.widths.values()), axis=0)
    fewest = np.maximum(_ACROSS_FEATURE * grid.extent / narrowest, _ACROSS_DOMAIN)
    if environment.walls:
        gap = environment.walls.narrowest[0]
        crosses = np.abs(gap.normal) > _FACES_AXIS
        fewest = np.maximum(fewest, _ACROSS_GAP * np.array(grid.shape) / gap.width * crosses)
    return np.asarray(fewest)
