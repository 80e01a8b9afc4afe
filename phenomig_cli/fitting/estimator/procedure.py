"""From a first guess to the best values and their intervals: search, refine, profile."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from phenomig_cli.common import wording
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError, RunError
from phenomig_cli.fitting.contract import (
    Approximation,
    Approximations,
    Data,
    ForbiddenError,
    Model,
    Values,
    Z,
)
from phenomig_cli.fitting.estimator.allowance import Allowance
from phenomig_cli.fitting.estimator.discrepancies import Discrepancy, discrepancies
from phenomig_cli.fitting.estimator.linearisation import LINEAR, Expectation, Linearisation
from phenomig_cli.fitting.estimator.profiles import Profile, Profiler
from phenomig_cli.fitting.estimator.search import Minimum, RoughSearch
from phenomig_cli.fitting.estimator.space import Space
from phenomig_cli.fitting.estimator.uncertainty import Uncertainty

Found = TypeVar("Found")
_SHARE_OF_THE_LIMIT = 1 / 30  # for one solve, as a search or a profile takes some tens of them
_SECONDS_FOR_A_START = 0.1  # most starts come to nothing, so they are drawn where solves are quick
# Refining. Lengths are in a coordinate, and a squared standard error is 1 in the misfit.
_MOST_STEPS = 10
_TRUST = 0.4  # the longest step, at first. It is halved whenever a step turns back
_DAMPING = 0.7  # of such a step
_BACK_FROM_FORBIDDEN = 4  # times shorter after values that cannot be solved, so that it soon stops
_NEAR = 3.0**2  # a step that promises a smaller fall is within three standard errors
_NEGLIGIBLE_STEP = 0.01  # as near, where precise data make those errors smaller than the solvers'
_LEFT_UNDONE = 0.5**2  # the last step may stop half a standard error short
_MOVED_FAR = 0.5  # from where the solvers were chosen, they are chosen again
_MOST_REFINEMENTS = 3
_RETREATS = (0, 1 / 16, 1 / 2, 1)  # of the way back from forbidden values, in turn
_BETTER_FIT = -(Z**2) / 2  # a profile that falls so far has found one, and refining starts there
# Another start's minimum is a rival if it lies beyond both of these.
_RIVAL_REACHES = 3  # times the reach of the interval on that side
_RIVAL_DISTANCE = 0.2  # in a coordinate: a rough search is no more exact


class Rival(NamedTuple):
    parameter: int
    coordinate: float


@dataclass(frozen=True)
class Inference:
    """Points are in the coordinates of the `Space`."""

    best: Floats
    covariance: Floats
    misfit: float  # the sum of the squared residuals, each in units of its weight's noise
    profiles: list[Profile]
    uncertainty: Uncertainty
    discrepancies: dict[int, Discrepancy]
    is_settled: bool
    rivals: list[Rival]  # far away, and about as good. The interval is left open towards each
    box: list[Floats]  # the corners between which starts were drawn
    barrier: str  # forbidden values that held back the search or a profile, and why; or ''


class Descent(NamedTuple):
    """What the rough search has left."""

    minima: list[Minimum]
    box: list[Floats]
    chosen_at: Floats  # where the solvers were last chosen


class Settled(NamedTuple):
    linear: Linearisation
    best: Floats
    has_converged: bool
    descent: Descent

    @property
    def misfit(self) -> float:
        linear = self.linear
        return linear.misfit(linear.extrapolated(self.best), [d.observed for d in linear.data])


@dataclass
class Estimator:
    space: Space
    data: Sequence[Data]
    model: Model
    starts: int
    seed: int
    time_limit: float  # seconds
    on_stage: Callable[[str], None] = lambda stage: None

    def settle(self, known: Values | None = None) -> Settled:
        """The best values. Given those that a rival has found, it searches from there alone."""
        self.on_stage("searching")
        start, starts = self.space.first, self.starts
        rough = self._rough(start, [None] * len(self.data))
        if known is not None:
            start, starts = self._near(known, rough), 1
        minima, chosen, box = self._search(start, rough, starts)
        solvers, point = [each.working.solver for each in chosen], minima[0].point
        if solvers != [each.solver for each in rough]:
            minima, chosen, box = self._search(point, self._rough(point, solvers), starts)
        return self._refined(
            Descent(minima, box, minima[0].point), chosen, minima[0].point, self.space.first
        )

    def _near(self, known: Values, rough: list[Approximation]) -> Floats:
        """The known values, with any others where they fit best beside those."""
        space = self.space
        values = (np.clip(known.get(p.key, p.first), p.lower, p.upper) for p in space.parameters)
        point = np.array([p.coordinate(x) for p, x in zip(space.parameters, values, strict=True)])
        search = RoughSearch(self.data, self._allowance(rough, space.first))
        unknown = [k for k, p in enumerate(space.parameters) if p.key not in known]
        return search.better_of(search.best_completion(point, unknown), space.first)

    def _refined(
        self, descent: Descent, chosen: list[Approximations], point: Floats, safe: Floats
    ) -> Settled:
        self.on_stage("refining")
        linear, best, has_converged = self._refine(point, safe, chosen)
        if np.abs(best - descent.chosen_at).max() > _MOVED_FAR:
            descent, chosen = descent._replace(chosen_at=best), self._choose(best, linear.expected)
            linear, best, has_converged = self._refine(
                best, self.space.first, chosen, linear.inverse
            )
        return Settled(linear, best, has_converged, descent)

    def profiled(self, settled: Settled) -> Inference:
        """With intervals from profiles. One that finds a better fit starts the refining again."""
        for rounds_left in reversed(range(_MOST_REFINEMENTS)):
            chosen = list(settled.linear.chosen)
            allowance = self._allowance([each.working for each in chosen], settled.best)
            found = self.inference(settled, allowance)
            point, lowest, _ = min(
                (x for p in found.profiles for x in p.points), key=lambda x: x.rise
            )
            # A profile does not solve so near the best point, and may fall among forbidden values.
            if lowest > _BETTER_FIT or not rounds_left or not settled.linear.allows(point):
                break
            settled = self._refined(settled.descent, chosen, point, settled.best)
        return found

    def inference(self, settled: Settled, allowance: Allowance | None = None) -> Inference:
        """With no allowance, the intervals rest on the Jacobian at the best point alone."""
        self.on_stage("intervals")
        linear, best = settled.linear, settled.best
        uncertainty = Uncertainty(linear, best)
        checked = discrepancies(uncertainty) if allowance else {}
        inflation = uncertainty.inflation(np.eye(len(self.space)))
        profiles = Profiler(linear, allowance, best, inflation).profiles()
        lowest = min(point.rise for profile in profiles for point in profile.points)
        is_settled = settled.has_converged and (lowest > _BETTER_FIT or not allowance)
        open_ends = [
            p.points[-side].point for p in profiles for side in (0, 1) if p.ends[side] is None
        ]
        return Inference(
            best=best,
            covariance=linear.inverse * np.sqrt(np.outer(inflation, inflation)),
            misfit=settled.misfit,
            rivals=self._open_towards_rivals(profiles, settled.descent.minima, best, inflation),
            profiles=profiles,
            uncertainty=uncertainty,
            discrepancies=checked,
            is_settled=is_settled,
            box=settled.descent.box,
            barrier=self.model.refusal_near(open_ends + [best] * (not is_settled), LINEAR),
        )

    def _rough(self, point: Floats, solvers: Sequence[str | None]) -> list[Approximation]:
        return [self.model.rough(n, self.space.values(point), s) for n, s in enumerate(solvers)]

    def _search(
        self, start: Floats, rough: list[Approximation], starts: int
    ) -> tuple[list[Minimum], list[Approximations], list[Floats]]:
        space, allowance = self.space, self._allowance(rough, start)
        if allowance.at_centre > self.time_limit:
            raise InputError(
                f"even a rough solve at {space.shown(start)} would take about "
                f"{wording.duration(allowance.at_centre)}, and a fit needs many. Start from other "
                "values, or raise --time-limit."
            )
        search, box = RoughSearch(self.data, allowance), [space.lower, space.upper]
        search.reweigh(start, search.held_at(start))
        if starts > 1:
            box = Allowance(space, self.model, rough, start, _SECONDS_FOR_A_START).box()
        minima = search.minima(start, starts, self.seed, box)
        expected = search.reweigh(minima[0].point, minima[0].used)
        minima, steps = search.ranked(minima), np.diag(search.differences)
        # Or else it is the price that has stopped the descent, and not the data.
        allowance.require(*space.clip(minima[0].point + np.vstack([steps, -steps])))
        return minima, self._choose(minima[0].point, expected), box

    def _allowance(self, used: Sequence[Approximation], point: Floats) -> Allowance:
        return Allowance(self.space, self.model, used, point, self.time_limit * _SHARE_OF_THE_LIMIT)

    def _choose(self, point: Floats, expected: list[Floats]) -> list[Approximations]:
        def at(point: Floats) -> list[Approximations]:
            values = self.space.values(point)
            return [self.model.refined(n, values, each) for n, each in enumerate(expected)]

        return self._retreating(at, point, self.space.first)

    def _retreating(self, work: Callable[[Floats], Found], point: Floats, safe: Floats) -> Found:
        """The work at the point, or if that is forbidden, on the way back to a safe one."""
        for share in _RETREATS:
            with contextlib.suppress(ForbiddenError):
                return work(safe if share == 1 else point + share * (safe - point))
        refusal = self.model.refusal_near([point], np.inf)
        raise RunError(f"the search cannot go on {refusal} Narrow the bounds.")

    def _refine(
        self,
        point: Floats,
        safe: Floats,
        chosen: list[Approximations],
        spread: Floats | None = None,
    ) -> tuple[Linearisation, Floats, bool]:
        """Gauss–Newton steps in a trust region. Ends with the best point, and if it converged."""
        space, observed = self.space, [data.observed for data in self.data]
        trust, last = _TRUST, np.zeros(len(space))
        allowance = self._allowance([each.working for each in chosen], point)
        is_noisy = any(each.working.cells for each in chosen)
        for _ in range(_MOST_STEPS):
            allowance.require(point)
            linearised = partial(Linearisation, space, self.data, self.model, chosen, spread=spread)
            linear = self._retreating(linearised, point, safe)
            trust /= _BACK_FROM_FORBIDDEN if (linear.point != point).any() else 1
            point = safe = linear.point
            start, limits = Expectation(linear.expected), space.limits(point)
            step, short = (
                linear.step(start, observed, limits.clip(-most, most), space.first - point)
                for most in (trust, min(trust, LINEAR / 2))
            )
            # A misfit widens the intervals, and amplifies the noise in a simulated Jacobian.
            excess = linear.misfit(start, observed) / len(linear.white_jacobian) if is_noisy else 1
            has_converged = _has_converged(step, short, linear.information / max(excess, 1))
            if has_converged and linear.is_resolved:
                break
            spread = linear.inverse
            if step @ linear.information @ last < 0:
                trust, step = trust / 2, step * _DAMPING
            point, last = space.clip(point + step), step
        wanted = space.clip(linear.point + short)
        if linear.allows(wanted):
            return linear, wanted, has_converged
        return linear, linear.point, False

    def _open_towards_rivals(
        self, profiles: list[Profile], minima: list[Minimum], best: Floats, inflation: Floats
    ) -> list[Rival]:
        rivals, first = [], minima[0]
        varied = [k for k, parameter in enumerate(self.space.parameters) if parameter.paths]
        for other, k in ((other, k) for other in minima[1:] for k in varied):
            there, ends = other.point[k], profiles[k].ends
            if (end := ends[side := int(there > best[k])]) is None:
                continue
            distance = min(abs(there - first.point[k]), abs(there - best[k]))
            is_far = distance > max(_RIVAL_REACHES * abs(end - best[k]), _RIVAL_DISTANCE)
            if is_far and other.misfit < first.misfit + Z**2 * inflation[k]:
                ends[side] = None
                rivals.append(Rival(k, there))
        return rivals


def _has_converged(step: Floats, short: Floats, information: Floats) -> bool:
    """Whether the `short` step, for which the Jacobian can be trusted, does what `step` would.

    Both are measured by the fall in the misfit that they promise: the Newton decrement. Steps that
    keep turning back have bracketed the best point, and shrink the trust region until this holds.
    """
    fall, left = (x @ information @ x for x in (step, step - short))
    return bool((fall < _NEAR or np.abs(step).max() < _NEGLIGIBLE_STEP) and left < _LEFT_UNDONE)
