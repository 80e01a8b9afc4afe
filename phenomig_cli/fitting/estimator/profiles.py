"""Profile likelihood: the misfit along each parameter, with the others fitted again.

An interval ends where the misfit has risen by Z² (Raue et al., 2009,
doi:10.1093/bioinformatics/btp358). The rise is first divided by the parameter's inflation, so that
its curvature is the sandwich formula's (Chandler and Bate, 2007, doi:10.1093/biomet/asm015).
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.contract import Z
from phenomig_cli.fitting.estimator.allowance import Allowance
from phenomig_cli.fitting.estimator.linearisation import LINEAR, Expectation, Linearisation

# Steps along a profile. Lengths are in its coordinate.
_MOST_POINTS = 16  # on each side, which can reach a factor of a million
_FIRST_SHARE = 0.4  # of the way to where a parabola would end the interval
_LONGEST_FIRST = 0.3  # as the valley's direction is not yet known
_LONGEST = 1.0  # a factor of e, within which it is nearly straight
_AIM = 1.2 * Z  # a little past the end, so that the next step brackets it
_TOO_FAR = 2 * Z  # to interpolate the end from
_PRECISION = 0.05  # of the end's distance from the best value: a shorter bracket will do
_BACK_FROM_FAR = 2.5  # times shorter is the next step, after one that went too far
_BACK_FROM_INVALID = 3  # likewise, after values that the scenario forbids
_SHORTEST = 1e-3  # towards those, after which they count as a bound
_AT_BOUND = 1e-9
# Fitting the other parameters at one point.
_MOST_TRIES = 5
_TRUST = 0.5  # the longest step, at first
_SETTLED = 0.3  # a fall in the misfit that would move an end by 4%
_LINEAR_FALL = 3 * Z**2  # up to this, a short step's fall is believed without a solve
# Whether a rise is due to another parameter's bound.
_WIDER = 1.0  # by so much, in a coordinate, the bounds are moved out to see
_PINNED = 0.4  # it is, if less than this share of it then stays


class ProfilePoint(NamedTuple):
    point: Floats
    rise: float  # of the misfit, in units for which Z² is the limit
    pinned: bool = False  # whether it has risen only because another value met its bound

    @property
    def deviate(self) -> float:
        """In standard errors. It is nearly linear in the coordinate."""
        return math.sqrt(max(self.rise, 0))


class Profile(NamedTuple):
    points: list[ProfilePoint]  # in order
    ends: list[float | None]  # of the interval, lower and upper; None where it is open
    cut_short: list[float | None]  # where an open side was left, before its bound


class _Side(NamedTuple):
    points: list[ProfilePoint]  # from the best one outwards
    end: float | None = None
    cut_short: float | None = None


class _TooDearError(Exception):
    """A profile has left its allowance."""


class Profiler:
    def __init__(
        self, linear: Linearisation, allowance: Allowance | None, best: Floats, inflation: Floats
    ) -> None:
        """With no allowance, it solves nothing, and trusts the Jacobian however far it goes."""
        self.linear, self.space, self.best, self.inflation = linear, linear.space, best, inflation
        self.allowance, at_best = allowance, linear.extrapolated(best)
        self.observed = [self._target(n, each) for n, each in enumerate(at_best.means)]
        self.least = linear.misfit(at_best, self.observed)
        is_natural = np.array([parameter.natural for parameter in self.space.parameters]).T
        self._outwards = np.where(is_natural, 0, [[-1], [1]])  # the way that each bound may move
        # What wider bounds would gain at the best point already.
        self._gain_beyond = self.least - self._misfit_within(at_best, best, None, _WIDER)

    def _target(self, number: int, expected: Floats) -> Floats:
        """Residuals that no parameter can change would only amplify simulated cells' noise."""
        linear, data = self.linear, self.linear.data[number]
        if not linear.chosen[number].working.cells:
            return data.observed
        whitening, jacobian = linear.whitenings[number], linear.jacobians[number]
        along = np.linalg.lstsq(whitening @ jacobian, whitening @ (data.observed - expected))[0]
        return np.asarray(expected + jacobian @ along)

    def profiles(self) -> list[Profile]:
        count = len(self.space)
        with ThreadPoolExecutor(self.linear.model.at_once) as pool:
            sides = list(pool.map(self._side, sorted([*range(count)] * 2), [-1, 1] * count))
        return [
            Profile(a.points[::-1] + b.points[1:], [a.end, b.end], [a.cut_short, b.cut_short])
            for a, b in zip(sides[::2], sides[1::2], strict=True)
        ]

    def _side(self, k: int, sign: int) -> _Side:
        """Step along the valley, each time in the direction of the last step, until it is steep."""
        inverse = self.linear.inverse
        bound = self.space.upper[k] if sign > 0 else self.space.lower[k]
        points, tangent = [ProfilePoint(self.best, 0.0)], inverse[k] / inverse[k, k]
        error, beyond = math.sqrt(inverse[k, k] * self.inflation[k]), None
        length = min(_FIRST_SHARE * Z * error, _LONGEST_FIRST)
        for _ in range(_MOST_POINTS):
            last = points[-1]
            if (length := min(length, abs(bound - last.point[k]))) < _AT_BOUND:
                return _Side(points)
            try:
                found = self._refitted(self.space.clip(last.point + sign * length * tangent), k)
            except _TooDearError:
                break
            if found is None:
                if (length := length / _BACK_FROM_INVALID) < _SHORTEST:
                    return _Side(points)
            elif found.deviate < Z:
                points.append(found)
                tangent = (found.point - last.point) / (sign * length)
                length = _next_length(length, last.deviate, found.deviate)
            else:
                beyond, distance = found, abs(last.point[k] - self.best[k])
                if found.deviate < _TOO_FAR or length < _PRECISION * distance:
                    break
                length /= _BACK_FROM_FAR
        last = points[-1]
        if beyond is None or sign * (beyond.point[k] - last.point[k]) <= 0:
            is_at_bound = abs(bound - last.point[k]) < _AT_BOUND
            return _Side(points, cut_short=None if is_at_bound else last.point[k])
        end = float(np.interp(Z, [last.deviate, beyond.deviate], [last.point[k], beyond.point[k]]))
        return _Side([*points, beyond], None if beyond.pinned else end)

    def _refitted(self, point: Floats, k: int) -> ProfilePoint | None:
        """The best point with this value of parameter k, by Gauss–Newton on the known Jacobian."""
        linear, space, free = self.linear, self.space, np.arange(len(point)) != k
        found, trust, promised = None, _TRUST, 0.0
        allowance = self.allowance if space.parameters[k].paths else None  # else it is a nuisance
        for _ in range(_MOST_TRIES):
            if allowance and not allowance.covers(point):
                raise _TooDearError
            if (here := linear.at(point, LINEAR if allowance else math.inf)) is None:
                break
            before = self._rise(here, k)
            if found is not None and before > found.rise:
                point, trust = (point + found.point) / 2, trust / 2
                continue
            limits = space.limits(point) * free
            step = linear.step(here, self.observed, limits.clip(-trust, trust))
            after = self._rise(linear.moved(here, step), k)
            found = ProfilePoint(point, before, self._is_pinned(here, point, k))
            is_short = np.abs(step).max() <= LINEAR
            if before - after < (_LINEAR_FALL if is_short else _SETTLED):
                return found._replace(point=point + step * is_short, rise=min(before, after))
            whole_step = linear.step(here, self.observed, limits)
            point, promised = point + step, self._rise(linear.moved(here, whole_step), k)
        # It has not settled, and its rise is too high. Erring on the low side widens the interval.
        return found and found._replace(rise=min(found.rise, max(promised, 0)))

    def _rise(self, expectation: Expectation, k: int) -> float:
        misfit = self.linear.misfit(expectation, self.observed)
        return float((misfit - self.least) / self.inflation[k])

    def _misfit_within(
        self, here: Expectation, point: Floats, k: int | None, wider: float
    ) -> float:
        """The least by the Jacobian alone, with any k held and the user's bounds moved out."""
        limits = self.space.limits(point) + wider * self._outwards
        free = np.arange(len(point)) != k
        step = self.linear.step(here, self.observed, limits.clip(-_LONGEST, _LONGEST) * free)
        return self.linear.misfit(self.linear.moved(here, step), self.observed)

    def _is_pinned(self, here: Expectation, point: Floats, k: int) -> bool:
        near, far = (self._misfit_within(here, point, k, w) - self.least for w in (0, _WIDER))
        return near > self.inflation[k] and far + self._gain_beyond < _PINNED * near


def _next_length(length: float, before: float, after: float) -> float:
    """By the secant through two deviates, within a factor of two of the last step."""
    to_go = (_AIM - after) * length / max(after - before, 1e-9)
    return min(max(to_go, length / 2), 2 * length, _LONGEST)
