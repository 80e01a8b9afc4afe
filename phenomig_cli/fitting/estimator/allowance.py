"""The values at which a solve is quick enough to be tried."""

from collections.abc import Sequence

import numpy as np

from phenomig_cli.common import wording
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.fitting.contract import Approximation, Model
from phenomig_cli.fitting.estimator.space import Space, farthest

_TIMES_DEARER = 10  # than at the centre is always allowed, so that a first guess may be well off
_HALVINGS = 12  # which find an edge to 4% in value, between bounds 60 powers of ten apart


class Allowance:
    """The points at which these approximations take so many seconds, or near the centre's."""

    def __init__(
        self, space: Space, model: Model, used: Sequence[Approximation], centre: Floats, most: float
    ) -> None:
        self.space, self.model, self.used, self.centre = space, model, used, centre
        self.at_centre = self._price(centre)
        self.seconds = max(most, _TIMES_DEARER * self.at_centre)

    def _price(self, point: Floats) -> float:
        values = self.space.values(point)
        return sum(self.model.price(n, values, each) for n, each in enumerate(self.used))

    def covers(self, point: Floats) -> bool:
        return self._price(point) <= self.seconds

    def _reach(self, k: int, bound: float) -> float:
        """How far coordinate k can go towards a bound, while the others stay at the centre."""
        axis = np.arange(len(self.centre)) == k

        def holds(coordinate: float) -> bool:
            return self.covers(np.where(axis, coordinate, self.centre))

        return farthest(holds, self.centre[k], bound, _HALVINGS)

    def box(self) -> list[Floats]:
        """The lower and the upper corner of what it reaches."""
        sides = self.space.lower, self.space.upper
        return [np.array([self._reach(k, bound) for k, bound in enumerate(side)]) for side in sides]

    def require(self, *points: Floats) -> None:
        """For points that the fit cannot do without."""
        for point in (point for point in points if not self.covers(point)):
            raise InputError(
                f"the data draw the fit towards {self.space.shown(point)}, where a solve takes "
                f"over {wording.duration(self.seconds)}. Check the scales of the data and the "
                "fixed values. To go on, take that as the first guess, or raise --time-limit."
            )
