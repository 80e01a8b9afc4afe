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


@dataclass
class Estimator:
    space: Space
    data: Sequence[Data]
    model: Model
    starts: int
    seed: int
    time_limit: float  # seconds

    def infer(self, on_stage: Callable[[str], None] = lambda stage: None) -> Inference:
        on_stage("searching")
        rough = self._rough(self.space.first, [None] * len(self.data))
        minima, chosen, box = self._search(self.space.first, rough)
        solvers, point = [each.working.solver for each in chosen], minima[0].point
        if solvers != [each.solver for each in rough]:
            minima, chosen, box = self._search(point, self._rough(point, solvers))
        point = chosen_at = minima[0].point
        best = self.space.first
        for _ in range(_MOST_REFINEMENTS):
            on_stage("refining")
            linear, best, has_converged = self._refine(point, best, chosen)
            if np.abs(best - chosen_at).max() > _MOVED_FAR:
                chosen_at, chosen = best, self._choose(best, linear.expected)
                linear, best, has_converged = self._refine(best, self.space.first, chosen)
            on_stage("intervals")
            uncertainty = Uncertainty(linear, best)
            checked = discrepancies(uncertainty)
            inflation = uncertainty.inflation(np.eye(len(self.space)))
            allowance = self._allowance([each.working for each in chosen], best)
            profiles = Profiler(linear, allowance, best, inflation).profiles()
            point, lowest, _ = min((x for p in profiles for x in p.points), key=lambda x: x.rise)
            # A profile does not solve so near the best point, and may fall among forbidden values.
            if lowest > _BETTER_FIT or not linear.allows(point):
                break
        is_settled = has_converged and lowest > _BETTER_FIT
        open_ends = [
            p.points[-side].point for p in profiles for side in (0, 1) if p.ends[side] is None
        ]
        return Inference(
            best=best,
            covariance=linear.inverse * np.sqrt(np.outer(inflation, inflation)),
            misfit=linear.misfit(linear.extrapolated(best), [d.observed for d in self.data]),
            rivals=self._open_towards_rivals(profiles, minima, best, inflation),
            profiles=profiles,
            uncertainty=uncertainty,
            discrepancies=checked,
            is_settled=is_settled,
            box=box,
            barrier=self.model.refusal_near(open_ends + [best] * (not is_settled), LINEAR),
        )

    def _rough(self, point: Floats, solvers: Sequence[str | None]) -> list[Approximation]:
        return [self.model.rough(n, self.space.values(point), s) for n, s in enumerate(solvers)]

    def _search(
        self, start: Floats, rough: list[Approximation]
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
        if self.starts > 1:
            box = Allowance(space, self.model, rough, start, _SECONDS_FOR_A_START).box()
        minima = search.minima(start, self.starts, self.seed, box)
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
        self, point: Floats, safe: Floats, chosen: list[Approximations]
    ) -> tuple[Linearisation, Floats, bool]:
        """Gauss–Newton steps in a trust region. Ends with the best point, and if it converged."""
        space, observed = self.space, [data.observed for data in self.data]
        trust, last = _TRUST, np.zeros(len(space))
        allowance = self._allowance([each.working for each in chosen], point)
        linearised = partial(Linearisation, space, self.data, self.model, chosen)
        for _ in range(_MOST_STEPS):
            allowance.require(point)
            linear = self._retreating(linearised, point, safe)
            trust /= _BACK_FROM_FORBIDDEN if (linear.point != point).any() else 1
            point = safe = linear.point
            start, limits = Expectation(linear.expected), space.limits(point)
            step, short = (
                linear.step(start, observed, limits.clip(-most, most), space.first - point)
                for most in (trust, min(trust, LINEAR / 2))
            )
            if has_converged := _has_converged(step, short, linear.information):
                break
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
