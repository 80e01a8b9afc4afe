"""The neighbourhood of the best values, by least squares from several starts on rough solves."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.fitting.contract import Approximation, Data
from phenomig_cli.fitting.estimator.allowance import Allowance
from phenomig_cli.fitting.estimator.space import PRIOR_SD

# In a coordinate. Simulated cells need longer ones, or their noise would swamp the change.
_DIFFERENCE = 0.04  # for the Jacobian
_NOISY_DIFFERENCE = 0.2
_LAST_STEP = 0.003  # a shorter one ends a descent, since refining goes on from there
_NOISY_LAST_STEP = 0.02
_LAST_FALL = 0.005  # so does a step that lowers the misfit by less than this share
_MOST_EVALUATIONS = 20  # in a descent, beside those for its Jacobians
_DRAWS_PER_START = 4  # or one for each parameter: a solve each, where a descent takes dozens


class Minimum(NamedTuple):
    """Where one start's descent has ended."""

    misfit: float
    point: Floats
    used: list[Approximation]


class RoughSearch:
    def __init__(self, data: Sequence[Data], allowance: Allowance) -> None:
        self.data, self.allowance = data, allowance
        self.space, self.model, self.rough = allowance.space, allowance.model, allowance.used
        self.is_noisy = any(each.cells for each in self.rough)
        widest = (self.space.upper - self.space.lower) / 2
        self.differences = np.minimum(_NOISY_DIFFERENCE if self.is_noisy else _DIFFERENCE, widest)

    def _expected(
        self, points: Sequence[Floats], used: Sequence[Approximation]
    ) -> Iterator[list[Floats] | None]:
        """At each point, for each data set. None where the values are invalid or too dear."""
        requests = [
            [self.model.request(n, self.space.values(point), each) for n, each in enumerate(used)]
            if self.allowance.covers(point)
            else []
            for point in points
        ]
        for waiting in requests:
            pairs = zip(self.data, [wait() for wait in waiting], strict=False)
            means = [data.expected(b.mean(axis=0)) for data, b in pairs if b is not None]
            yield means if len(means) == len(used) else None

    def _residuals(
        self, points: Sequence[Floats], used: Sequence[Approximation]
    ) -> Iterator[Floats]:
        """The data's and then the prior's. The data's are NaN where nothing was predicted."""
        for point, means in zip(points, self._expected(points, used), strict=True):
            parts = (
                data.residuals(means[n], data.observed) if means else data.observed * np.nan
                for n, data in enumerate(self.data)
            )
            yield np.concatenate([*parts, (point - self.space.first) / PRIOR_SD])

    def _misfits(self, points: Sequence[Floats], used: Sequence[Approximation]) -> list[float]:
        return [float(r @ r) for r in self._residuals(points, used)]

    def held_at(self, point: Floats) -> list[Approximation]:
        values = self.space.values(point)
        return [self.model.held(n, values, each) for n, each in enumerate(self.rough)]

    def reweigh(self, point: Floats, used: Sequence[Approximation]) -> list[Floats]:
        """Have the data take their weights from what is expected there, which it returns."""
        if (expected := next(self._expected([point], used))) is None:
            refusal = self.model.refusal_near([point], np.inf)
            raise RunError(f"the search cannot start {refusal} Start from other values.")
        for data, own in zip(self.data, expected, strict=True):
            data.reweigh(self.space.values(point), own, self.model.stop)
        return expected

    def best_completion(self, point: Floats, unknown: Sequence[int]) -> Floats:
        """The point with each unknown coordinate in turn where it fits best, among a few places.

        A model comes nearest to one that it holds with each extra value at 0, at 1 or at a bound.
        """
        for k in unknown:
            own = self.space.parameters[k]
            values = np.unique(
                np.clip([own.lower, 0, 1, own.first, own.upper], own.lower, own.upper)
            )
            tried = [np.where(np.arange(len(point)) == k, own.coordinate(x), point) for x in values]
            point = self.better_of(point, *tried)
        return point

    def better_of(self, *points: Floats) -> Floats:
        return points[np.nan_to_num(self._misfits(points, self.rough), nan=np.inf).argmin()]

    def minima(self, first: Floats, starts: int, seed: int, box: Sequence[Floats]) -> list[Minimum]:
        """Best first. The other starts are the most promising of a Latin hypercube in the box."""
        space, rng = self.space, np.random.default_rng(seed)
        count = max(_DRAWS_PER_START, len(space)) * (starts - 1)
        strata = rng.permuted(np.tile(np.arange(count), (len(space), 1)), axis=1).T
        draws = box[0] + (strata + 0.5) / max(count, 1) * (box[1] - box[0])
        misfits = np.array(self._misfits(list(draws), self.rough))
        best = [draws[i] for i in np.argsort(misfits)[: starts - 1] if np.isfinite(misfits[i])]
        with ThreadPoolExecutor(self.model.at_once) as pool:
            return sorted(pool.map(self._descend, [first, *best]), key=lambda each: each.misfit)

    def ranked(self, minima: list[Minimum]) -> list[Minimum]:
        """Again, by the data's present weights and on the approximations of the first."""
        misfits = self._misfits([each.point for each in minima], minima[0].used)
        weighed = (m._replace(misfit=misfit) for m, misfit in zip(minima, misfits, strict=True))
        return sorted(weighed, key=lambda each: np.nan_to_num(each.misfit, nan=np.inf))

    def _jacobian(self, point: Floats, used: Sequence[Approximation]) -> Floats:
        """By forward differences, or backward ones where a bound or the scenario forbids those."""
        space, size = self.space, self.differences
        steps = np.where(point + size > space.upper, -size, size)
        here, *near = self._residuals([point, *(point + np.diag(steps))], used)
        for k in np.flatnonzero(np.isnan(near).any(axis=1)):
            steps[k] *= -1
            near[k] = next(self._residuals([space.clip(point + np.diag(steps)[k])], used))
        return np.asarray(np.nan_to_num((np.array(near) - here).T / steps))

    def _descend(self, start: Floats) -> Minimum:
        """SciPy takes its first trust region from the size of its start, so that is all ones."""
        space, used = self.space, self.held_at(start)
        found = least_squares(
            lambda x: next(self._residuals([space.clip(start + x - 1)], used)),
            np.ones(len(space)),
            lambda x: self._jacobian(space.clip(start + x - 1), used),
            (space.lower - start + 1, space.upper - start + 1),
            x_scale=1.0,
            ftol=_LAST_FALL,
            xtol=_NOISY_LAST_STEP if self.is_noisy else _LAST_STEP,
            max_nfev=_MOST_EVALUATIONS,
        )
        return Minimum(2 * found.cost, space.clip(start + found.x - 1), used)
