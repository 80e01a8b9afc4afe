"""Tracks, against simulated copies: the same starts, frames, gaps, rounding and position error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from threading import Event
from typing import NamedTuple

import numpy as np

from phenomig_cli.analysis.fit_views import Feature, TracksView
from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.contract import Approximation, Fitted, Noise, Purpose, Values, Whitening
from phenomig_cli.fitting.data.base import DataSet
from phenomig_cli.fitting.data.track_noise import TrackNoise
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.model.paths import Film, PathSimulation
from phenomig_cli.tracking.displacements import GAP_LAGS
from phenomig_cli.tracking.moments.steps import (
    SUMS,
    Measuring,
    Scores,
    add_steps,
    frames_of,
    measure,
    workspace,
)
from phenomig_cli.tracking.moments.summaries import Summaries
from phenomig_cli.tracking.moments.zones import Zones

_TRACKS_FOR_NOISE = 4000  # simulated in all, which give a variance to a few percent
_FEWEST_COPIES = 4  # of each track, however many there are
# Shares of each variance, tried in turn. Even the least helps, as no correlation is kept exactly.
_DISCREPANCIES = np.geomspace(0.02, 20, 25)
# A model that cannot match all must still move its cells as far, and in the same direction.
_LEEWAY = {Feature.BEYOND: 0.3, Feature.SPREAD: 1.0, Feature.DRIFT: 0.0}
_FAR_OFF = 3.0  # standard deviations
_PLAUSIBLE = 1.0  # the mean squared residual
_LEAST_VARIANCE = 0.1  # of that between measured tracks, lest a wrong model overweigh a summary
_MOST_VARIANCE = 4.0  # likewise, lest one with a few very fast cells ignore it
_MOST_SHRINKING = 1e-6  # of a variance, so that none vanishes where the tracks do not scatter
_STEP = 0.01  # in the coordinate of the position error: a tenth of the largest, from 0
_POINTS_FOR_SHAPES = 100_000  # simulated, which give a share to about 0.5%


class PositionError(Parameter):
    """Its square adds to a mean squared step, so that is its coordinate."""

    power = 2

    def coordinate(self, value: float) -> float:
        return math.pow(value / self.upper, self.power)

    def value(self, coordinate: float) -> float:
        return self.upper * math.pow(max(coordinate, 0), 1 / self.power)

    def slope(self, coordinate: float) -> float:
        """Over one step of the search, as it is infinite at 0."""
        return (self.value(coordinate + _STEP) - self.value(coordinate)) / _STEP


class LinearPositionError(PositionError):
    power = 1


class Cohort(NamedTuple):
    """Tracks of similar length, which are simulated together."""

    film: Film
    measuring: Measuring
    points: Floats  # as they were measured


class _Scatter(NamedTuple):
    covariance: Floats  # of the summaries, among copies
    by_track: Floats  # (track, summary): what each measured track adds to the residuals
    places: list[tuple[Cohort, Floats]]  # of some of the copies


class Summing(NamedTuple):
    zones: Zones
    scores: Scores
    groups: int

    def sums(self, measuring: Measuring, work: Floats, by_track: bool = True) -> Floats:
        """(track, group, sum). Unless `by_track`, one row has all tracks."""
        sums = np.zeros((len(measuring.lattice) if by_track else 1, self.groups, SUMS))
        add_steps(measuring, self.zones, self.scores, work, np.zeros(SUMS), sums)
        return sums


@dataclass(eq=False, kw_only=True)
class TrackedSet(DataSet):
    """It is fitted by the method of simulated moments."""

    simulation: PathSimulation
    cohorts: list[Cohort]
    summing: Summing
    summaries: Summaries
    measured: Floats  # the sums of each track, in the order of the cohorts
    family: Array  # likewise
    film: Array  # likewise
    drawn: Floats  # (point, axis): some of the tracks, with NaN between them
    substrate_names: Sequence[str]  # of the zones, which may be those of a rival
    position_error: Parameter | float

    def _copies(
        self, values: Values, copies: int, seed: int, stop: Event
    ) -> Iterator[tuple[Cohort, Floats]]:
        """The places of each copy of each cohort in turn, in a workspace that is reused."""
        rng, error = np.random.default_rng(seed), self.position_error
        error = values[error.key] if isinstance(error, Parameter) else error
        for cohort in self.cohorts:
            work, axes = workspace(cohort.points), cohort.points.shape[1]
            for paths, first in self.simulation.copies(cohort.film, values, copies, rng, stop):
                work[:, :axes] = error * rng.standard_normal(cohort.points.shape, np.float32)
                measure(
                    paths, first, cohort.measuring, rng.random((len(cohort.film.starts), 2)), work
                )
                yield cohort, work

    def predict(self, values: Values, how: Approximation, stop: Event) -> Floats:
        copies = self._copies(values, how.cells, how.seeds[0], stop)
        sums = (self.summing.sums(cohort.measuring, work, False) for cohort, work in copies)
        return self.summaries.of(np.asarray(sum(sums)), self.observed)

    def whitening(self, expected: Floats) -> Whitening:
        return self.weights

    @cached_property
    def _jacobian(self) -> Floats:
        """(sum, summary), at the measured sums."""
        return self.summaries.jacobian(self.measured.sum(axis=0))

    @cached_property
    def _shares(self) -> Floats:
        """(track, summary): what each measured track adds, by the delta method."""
        return self.measured.reshape(len(self.measured), -1) @ self._jacobian

    def _scatter(self, values: Values, purpose: Purpose, stop: Event) -> _Scatter:
        """Among the copies of each track, by the delta method."""
        copies = max(_FEWEST_COPIES, _TRACKS_FOR_NOISE // len(self.measured))
        used = np.flatnonzero(self._jacobian.any(axis=1))
        kept = _POINTS_FOR_SHAPES // self.simulation.points + 1
        shares, places = list[Floats](), []
        for cohort, work in self._copies(values, copies, purpose.seeds(self.entry.seed)[0], stop):
            if len(shares) % copies < kept:
                places.append((cohort, work[:, : cohort.points.shape[1]].copy()))
            sums = self.summing.sums(cohort.measuring, work)
            shares.append(sums.reshape(len(sums), -1)[:, used] @ self._jacobian[used])
        simulated = np.array([np.vstack(shares[copy::copies]) for copy in range(copies)])
        mean = simulated.mean(axis=0)  # (track, summary)
        scatter = (simulated - mean).reshape(-1, simulated.shape[2])
        by_track = self._shares - mean
        by_track *= np.sqrt(copies / (copies + 1))  # without the noise of the copies' mean
        return _Scatter(scatter.T @ scatter / (copies - 1), by_track, places)

    def _weights_at(self, values: Values, expected: Floats, stop: Event) -> Whitening:
        """(fitted summary, summary)."""
        scatter, fitted = self._scatter(values, Purpose.WEIGHTS, stop), self.summaries.fitted
        covariance = scatter.covariance[np.ix_(fitted, fitted)]
        # About the copies' mean or about their own: the first has the model's noise in it, and the
        # second the differences between places.
        measured = np.minimum(*((x**2).sum(axis=0) for x in (scatter.by_track, self._shares)))[
            fitted
        ]
        modelled = np.diag(covariance)
        shrunk = np.sqrt(
            np.clip(_MOST_VARIANCE * measured / (modelled + 1e-300), _MOST_SHRINKING, 1)
        )
        covariance = covariance * np.outer(shrunk, shrunk)
        least = _LEAST_VARIANCE * measured + 1e-300
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), least))
        features = [each.feature for each in compress(self.summaries.meanings, fitted)]
        covariance = _with_discrepancy(covariance, (self.observed - expected)[fitted], features)
        sd = np.sqrt(np.diag(covariance))
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        return np.linalg.inv(root) / sd @ np.eye(len(fitted))[fitted]

    def noise(self, fitted: Fitted, stop: Event) -> Noise:
        scatter = self._scatter(fitted.values, Purpose.NOISE, stop)
        measured = [(cohort, cohort.points) for cohort in self.cohorts]
        view = TracksView(
            name=self.entry.name,
            environment=self.condition.environment,
            meanings=self.summaries.meanings,
            interval=self.simulation.interval,
            observed=self.observed,
            expected=fitted.expected,
            sd=np.sqrt(np.diag(scatter.covariance)),
            substrates=self.summing.zones.substrates,
            names=self.substrate_names,
            points=self.drawn,
            lengths=(self._lengths(measured), self._lengths(scatter.places)),
            angles=(_angles(measured), _angles(scatter.places)),
        )
        return TrackNoise(
            view, scatter.covariance, self.weights, scatter.by_track, self.family, self.film
        )

    def _lengths(self, copies: list[tuple[Cohort, Floats]]) -> dict[int, Floats]:
        """Those of the displacements that start in view, by frames, and sorted."""
        found: dict[int, list[Floats]] = {frames: [] for frames in GAP_LAGS}
        boxes = self.summing.zones.boxes
        for cohort, places in copies:
            starts, frame, _ = cohort.measuring.frames
            track = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            for frames, later in zip(
                GAP_LAGS, frames_of(track, frame, np.array(GAP_LAGS)).partner.T, strict=True
            ):
                box = boxes[min(math.ceil(math.log2(frames)), len(boxes) - 1)]
                seen = (later >= 0) & ((box[:, 0] < places) & (places < box[:, 1])).all(axis=1)
                found[frames].append(np.linalg.norm(places[later[seen]] - places[seen], axis=1))
        lengths = {frames: np.sort(np.concatenate(parts)) for frames, parts in found.items()}
        return {frames: each for frames, each in lengths.items() if len(each)}


def _with_discrepancy(covariance: Floats, residuals: Floats, features: list[Feature]) -> Floats:
    """With an independent part for what no model has, lest the fit give up all else for that.

    A summary that is missed by far gets enough to bring it back to the edge of chance, unless it is
    one of the `_LEEWAY`. Then all get the least share of their variance that makes the residuals
    plausible.
    """
    variances, leeway = np.diag(covariance), np.array([_LEEWAY.get(each, 1) for each in features])
    own = np.maximum(residuals**2 / _FAR_OFF**2 - variances, 0) * ~np.isin(features, list(_LEEWAY))
    for share in _DISCREPANCIES:
        found = covariance + np.diag(
            np.maximum(share * leeway, _DISCREPANCIES[0]) * variances + own
        )
        if residuals @ np.linalg.solve(found, residuals) < _PLAUSIBLE * len(residuals):
            break
    return np.asarray(found)


def _angles(copies: list[tuple[Cohort, Floats]]) -> Floats:
    found = []
    for cohort, places in copies:
        later = cohort.measuring.frames.partner[:, 0]
        steps = places[later] - places
        sizes = np.linalg.norm(steps, axis=1) * (later >= 0)
        turns = np.flatnonzero((sizes > 0) & (sizes[later] > 0))
        products = (steps[turns] * steps[later[turns]]).sum(axis=1)
        found.append(products / sizes[turns] / sizes[later[turns]])
    return np.asarray(np.degrees(np.arccos(np.concatenate(found).clip(-1, 1))))
