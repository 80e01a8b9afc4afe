"""The predictions near one point: their level from the anchors, and their slopes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.fitting.models import Models
from phenomig_cli.fitting.parameters import Space
from phenomig_cli.fitting.search import PRIOR
from phenomig_cli.fitting.solves import Solves

LINEAR = 0.12  # so near the point, the slopes stand in for solves
_STEP, _NOISY_STEP = 0.02, 0.15


class Forecast(NamedTuple):
    expected: list[Floats]  # by data set
    noise: float = 0.0  # what simulated cells add to its misfit


class Nearby:
    def __init__(
        self, solves: Solves, space: Space, models: Sequence[Models], point: Floats
    ) -> None:
        self.solves, self.space, self.models, self.point = solves, space, models, point
        self.data, values = solves.data, space.values(point)
        waiting = [solves.request(n, values, each.anchor) for n, each in enumerate(models)]
        sides = [self._sides(number) for number in range(len(models))]
        for number, pairs in enumerate(sides):  # start them all
            for side in (point, *pairs.reshape(-1, len(space))):
                solves.request(number, space.values(side), models[number].working)
        self.batches = [_valid(wait()) for wait in waiting]
        self._centres = [_valid(self._working(number, point)) for number in range(len(models))]
        self.predictions = [batches.mean(axis=0) for batches in self.batches]
        self.expected = [d.expected(p) for d, p in zip(self.data, self.predictions, strict=True)]
        self.slopes = [self._slopes(number, pairs) for number, pairs in enumerate(sides)]
        self.weigh()

    def weigh(self) -> None:
        """Take the data's present weights."""
        self.whitenings = [d.whitening(e) for d, e in zip(self.data, self.expected, strict=True)]
        self.white_slopes = np.vstack(
            [w.of(s) for w, s in zip(self.whitenings, self.slopes, strict=True)]
        )
        self.information = self.white_slopes.T @ self.white_slopes
        self.inverse = np.linalg.inv(self.information + np.eye(len(self.space)) / PRIOR**2)

    def _working(self, number: int, point: Floats) -> Floats | None:
        return self.solves.request(number, self.space.values(point), self.models[number].working)()

    def _sides(self, number: int) -> Floats:
        """(parameter, 2, coordinate). Simulated tracks need long steps, and so both sides."""
        steps = np.eye(len(self.space))[:, None]
        if self.models[number].working.cells:
            return self.space.clip(self.point + steps * [[-_NOISY_STEP], [_NOISY_STEP]])
        is_high = (self.point + _STEP > self.space.upper)[:, None, None]
        return self.space.clip(self.point + _STEP * steps * ([[0], [1]] - 1.0 * is_high))

    def _shifted(self, number: int, batches: Floats) -> Floats:
        """(batch, measurement): the anchor, moved as the working model has moved."""
        moved = self.predictions[number] + batches - self._centres[number]
        return np.array([self.data[number].expected(each) for each in moved])

    def _slopes(self, number: int, sides: Floats) -> Floats:
        columns = []
        for k, pair in enumerate(sides):
            found = {side[k]: self._working(number, side) for side in pair}
            if any(each is None for each in found.values()):  # the scenario forbids that side
                others = self.space.clip(2 * self.point - pair)
                found |= {side[k]: self._working(number, side) for side in (*others, self.point)}
            valid = {
                u: self._shifted(number, b).mean(axis=0) for u, b in found.items() if b is not None
            }
            low, high = min(valid), max(valid)
            columns.append((valid[high] - valid[low]) / (high - low or 1))
        return np.array(columns).T

    def moved(self, forecast: Forecast, step: Floats) -> Forecast:
        return forecast._replace(
            expected=[e + s @ step for e, s in zip(forecast.expected, self.slopes, strict=True)]
        )

    def at(self, point: Floats) -> Forecast | None:
        if np.abs(point - self.point).max() <= LINEAR:
            return self.moved(Forecast(self.expected), point - self.point)
        values, expected, noise = self.space.values(point), [], 0.0
        waiting = [self.solves.request(n, values, m.working) for n, m in enumerate(self.models)]
        for number, wait in enumerate(waiting):
            if (batches := wait()) is None:
                return None
            shifted = self._shifted(number, batches)
            expected.append(shifted.mean(axis=0))
            if len(shifted) > 1:
                noise += self.whitenings[number].of(shifted.T).var(axis=1, ddof=1).sum() / len(
                    shifted
                )
        return Forecast(expected, noise)

    def step(
        self,
        forecast: Forecast,
        observed: Sequence[Floats],
        bounds: tuple[Floats, Floats],
        pull: Floats,
    ) -> Floats:
        """Fisher's scoring step, with a weak pull. Equal bounds on it hold a value."""
        gaps = np.concatenate(
            [
                w.of(o - e)
                for w, o, e in zip(self.whitenings, observed, forecast.expected, strict=True)
            ]
        )
        free, step = bounds[0] < bounds[1], np.zeros(len(pull))
        if free.any():
            square = self.information[np.ix_(free, free)] + np.eye(free.sum()) / PRIOR**2
            root, target = (
                np.linalg.cholesky(square),
                (gaps @ self.white_slopes + pull / PRIOR**2)[free],
            )
            limits = bounds[0][free], bounds[1][free]
            step[free] = lsq_linear(root.T, np.linalg.solve(root, target), limits, "bvls").x
        return step

    def misfit(self, forecast: Forecast, observed: Sequence[Floats]) -> float:
        parts = zip(self.data, forecast.expected, observed, strict=True)
        return float(sum((d.residuals(e, o) ** 2).sum() for d, e, o in parts)) - forecast.noise


def _valid(batches: Floats | None) -> Floats:
    if batches is None:
        raise RunError(
            "the search came to values that the scenario does not allow. Narrow the bounds."
        )
    return batches
