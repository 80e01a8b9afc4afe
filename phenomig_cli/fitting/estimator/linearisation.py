"""The expected summaries near one point, and Gauss–Newton steps from there.

A prediction at x is accurate(point) + working(x) − working(point). So one dear solve corrects the
bias of many cheap ones, and simulated cells' noise mostly cancels in the difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.contract import Approximations, Data, ForbiddenError, Model
from phenomig_cli.fitting.estimator.space import PRIOR_SD, Space

# In a coordinate.
LINEAR = 0.12  # so near the point the Jacobian stands in for solves, as the next term is under 1%
_DIFFERENCE = 0.02  # forward, for the Jacobian
_NOISY_DIFFERENCE = 0.15  # central, for simulated cells, whose noise would swamp a shorter one
# Once the covariance is roughly known, they follow its axes, and reach so many standard errors.
_NOISY_ERRORS = 4
_NOISY_RANGE = (0.04, 0.6)
_TOO_SHORT = 2.5  # by this factor, they leave the Jacobian mostly noise along the longest axis


class Expectation(NamedTuple):
    means: list[Floats]  # the summaries of each data set
    noise: float = 0.0  # what simulated cells are expected to add to the misfit


@dataclass(eq=False)
class Linearisation:
    """Making one also has the data take their weights from the noise at its point."""

    space: Space
    data: Sequence[Data]
    model: Model
    chosen: Sequence[Approximations]
    point: Floats
    spread: Floats | None = None  # an earlier one's `inverse`

    def __post_init__(self) -> None:
        space, data, model, chosen = self.space, self.data, self.model, self.chosen
        values, numbers = space.values(self.point), range(len(data))
        waiting = [model.request(n, values, chosen[n].accurate) for n in numbers]
        stencils = [self._stencil(number) for number in numbers]
        for number, pairs in enumerate(stencils):  # start them all before waiting for any
            for each in pairs.reshape(-1, len(space)):
                self._for_slopes(number, each)
        self.batches = [_valid(wait()) for wait in waiting]
        self.predictions = [batches.mean(axis=0) for batches in self.batches]
        self.expected = [d.expected(p) for d, p in zip(data, self.predictions, strict=True)]
        self.jacobians = [self._jacobian(number, pairs) for number, pairs in enumerate(stencils)]
        for own, expected in zip(data, self.expected, strict=True):
            own.reweigh(values, expected, model.stop)
        self.whitenings = [d.whitening(e) for d, e in zip(self.data, self.expected, strict=True)]
        self.white_jacobian = np.vstack([self.whitenings[n] @ self.jacobians[n] for n in numbers])
        self.information = self.white_jacobian.T @ self.white_jacobian
        # The covariance of the coordinates, if the weights were the whole truth about the noise.
        self.inverse = np.linalg.inv(self.information + np.eye(len(self.space)) / PRIOR_SD**2)

    def _working(self, number: int, point: Floats) -> Floats | None:
        return self.model.request(number, self.space.values(point), self.chosen[number].working)()

    def _for_slopes(self, number: int, point: Floats) -> Callable[[], Floats | None]:
        """One batch will do, as the differences are long enough to stand out from its noise."""
        how = self.chosen[number].working
        return self.model.request(
            number, self.space.values(point), replace(how, seeds=how.seeds[:1])
        )

    def allows(self, point: Floats) -> bool:
        return all(
            self._for_slopes(number, point)() is not None for number in range(len(self.data))
        )

    def _stencil(self, number: int) -> Floats:
        """(direction, 2, coordinate): the two points of each finite difference."""
        own = np.array([self.data[number].depends_on(p.key) for p in self.space.parameters])
        steps = np.eye(len(self.space))[own]
        if not self.chosen[number].working.cells:
            is_high = (self.point + _DIFFERENCE > self.space.upper)[own, None, None]
            pairs = _DIFFERENCE * steps[:, None] * ([[0], [1]] - 1.0 * is_high)
            return self.space.clip(self.point + pairs)
        if self.spread is None or not own.any():
            steps *= _NOISY_DIFFERENCE
        else:
            variances, directions = np.linalg.eigh(self.spread[np.ix_(own, own)])
            steps = (directions * _noisy_differences(variances)).T @ steps
        return self.space.clip(self.point + steps[:, None] * [[-1], [1]])

    @property
    def is_resolved(self) -> bool:
        """Whether the differences were about long enough to stand out from simulated noise."""
        if not any(each.working.cells for each in self.chosen):
            return True
        longest = _NOISY_DIFFERENCE
        if self.spread is not None:
            longest = _noisy_differences(np.linalg.eigvalsh(self.spread)).max()
        return bool(
            _noisy_differences(np.linalg.eigvalsh(self.inverse)).max() < _TOO_SHORT * longest
        )

    def _corrected(self, number: int, batches: Floats, centre: Floats) -> Floats:
        """(batch, summary), from those of a cheap prediction, and of the same at the point."""
        corrected = self.predictions[number] + batches - centre
        return np.array([self.data[number].expected(each) for each in corrected])

    def _jacobian(self, number: int, stencil: Floats) -> Floats:
        steps, changes = np.zeros((len(stencil), len(self.space))), []
        for step, pair in zip(steps, stencil, strict=True):
            found = [(each, self._for_slopes(number, each)()) for each in pair]
            if any(batches is None for _, batches in found):  # the scenario forbids that side
                others = self.space.clip(2 * self.point - pair)
                found += [
                    (each, self._for_slopes(number, each)()) for each in (*others, self.point)
                ]
            valid = [(point, batches) for point, batches in found if batches is not None]
            valid.sort(key=lambda each: each[0] @ (pair[1] - pair[0]))
            ends = valid[0][1], valid[-1][1]
            centre = (ends[0] + ends[1]) / 2
            below, above = (self._corrected(number, x, centre).mean(axis=0) for x in ends)
            step[:] = valid[-1][0] - valid[0][0]
            changes.append(above - below)
        shape = len(steps), len(self.expected[number])
        return np.asarray(np.linalg.pinv(steps) @ np.reshape(changes, shape)).T

    def moved(self, start: Expectation, step: Floats) -> Expectation:
        pairs = zip(start.means, self.jacobians, strict=True)
        return start._replace(means=[means + jacobian @ step for means, jacobian in pairs])

    def extrapolated(self, point: Floats) -> Expectation:
        return self.moved(Expectation(self.expected), point - self.point)

    def at(self, point: Floats, near: float = LINEAR) -> Expectation | None:
        """Solved for, unless the point is near. None for values that the scenario forbids."""
        if np.abs(point - self.point).max() <= near:
            return self.extrapolated(point)
        values, means, noise = self.space.values(point), [], 0.0
        waiting = [self.model.request(n, values, c.working) for n, c in enumerate(self.chosen)]
        for number, wait in enumerate(waiting):
            if (working := wait()) is None:
                return None
            batches = self._corrected(number, working, _valid(self._working(number, self.point)))
            means.append(batches.mean(axis=0))
            noise += variance_of_mean((self.whitenings[number] @ batches.T).T).sum()
        return Expectation(means, noise)

    def step(
        self, start: Expectation, observed: Sequence[Floats], limits: Floats, pull: Floats | int = 0
    ) -> Floats:
        """The Gauss–Newton step between two rows of `limits`. Equal ones hold a parameter still.

        `pull` is the first guess less this point. With 0, the prior does not pull.
        """
        parts = zip(self.whitenings, observed, start.means, strict=True)
        residuals = np.concatenate([whitening @ (o - e) for whitening, o, e in parts])
        free, step = limits[0] < limits[1], np.zeros(len(self.space))
        if free.any():
            hessian = self.information[np.ix_(free, free)] + np.eye(free.sum()) / PRIOR_SD**2
            score = (residuals @ self.white_jacobian + pull / PRIOR_SD**2)[free]
            root, bounds = np.linalg.cholesky(hessian), tuple(limits[:, free])
            step[free] = lsq_linear(root.T, np.linalg.solve(root, score), bounds, "bvls").x
        return step

    def misfit(self, expectation: Expectation, observed: Sequence[Floats]) -> float:
        parts = zip(self.data, expectation.means, observed, strict=True)
        return float(sum((d.residuals(e, o) ** 2).sum() for d, e, o in parts)) - expectation.noise


def _noisy_differences(variances: Array) -> Floats:
    return np.asarray(np.clip(_NOISY_ERRORS * np.sqrt(variances), *_NOISY_RANGE))


def variance_of_mean(batches: Floats) -> Floats:
    """0 for a single batch."""
    return np.asarray(batches.var(axis=0) / max(len(batches) - 1, 1))


def _valid(batches: Floats | None) -> Floats:
    if batches is None:
        raise ForbiddenError
    return batches
