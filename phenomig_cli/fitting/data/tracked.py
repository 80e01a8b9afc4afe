"""Tracks, against simulated ones with the same starts, frames, gaps and position error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from threading import Event
from typing import NamedTuple

import numpy as np

from phenomig_cli.analysis.fit_views import TracksView
from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fitting.contract import Approximation, Fitted, Noise, Purpose, Values, Whitening
from phenomig_cli.fitting.data.base import DataSet
from phenomig_cli.fitting.data.track_noise import TrackNoise
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.fitting.model.paths import Film, PathSimulation
from phenomig_cli.tracking.moments.steps import SUMS, Frames, add_steps
from phenomig_cli.tracking.moments.summaries import Summaries
from phenomig_cli.tracking.moments.zones import Zones

_TRACKS_FOR_NOISE = 4000  # simulated in all, which give a variance to a few percent
_FEWEST_COPIES = 4  # of each track, however many there are
_SHRINKAGE = 0.02  # of the correlations, which real cells will not keep exactly
_LEAST_VARIANCE = 0.1  # of that between measured tracks, lest a wrong model overweigh a summary


class PositionError(Parameter):
    """Its square adds to a mean squared step, so that is its coordinate."""

    def coordinate(self, value: float) -> float:
        return (value / self.upper) ** 2

    def value(self, coordinate: float) -> float:
        return self.upper * math.sqrt(max(coordinate, 0))


class Cohort(NamedTuple):
    """Tracks of similar length, which are simulated together."""

    film: Film
    frames: Frames
    family: Array


@dataclass(eq=False, kw_only=True)
class TrackedSet(DataSet):
    """It is fitted by the method of simulated moments."""

    simulation: PathSimulation
    cohorts: list[Cohort]
    lags: Array
    zones: Zones
    summaries: Summaries
    measured: Floats  # the sums of each track, in the order of the cohorts
    drawn: Floats  # (point, axis): some of the tracks, with NaN between them
    position_error: Parameter | float
    _covariance: Floats = field(init=False)
    _by_track: Floats = field(init=False)  # (track, summary): what each adds to the residuals
    _whitening: Whitening = field(init=False)

    def _sums(
        self, values: Values, copies: int, seed: int, stop: Event, by_track: bool
    ) -> Iterator[Floats]:
        """Those of each copy of each cohort in turn. Unless `by_track`, one row has all tracks."""
        rng, error = np.random.default_rng(seed), self.position_error
        error = values[error.key] if isinstance(error, Parameter) else error
        for film, frames, family in self.cohorts:
            for paths, first in self.simulation.copies(film, values, copies, rng, stop):
                errors = error * rng.standard_normal((len(frames.frame), paths.shape[2]))
                sums = np.zeros((len(family) if by_track else 1, *self.measured.shape[1:]))
                add_steps(paths, first, frames, self.zones, errors, sums)
                yield sums

    def predict(self, values: Values, how: Approximation, stop: Event) -> Floats:
        sums = self._sums(values, how.cells, how.seeds[0], stop, by_track=False)
        return self.summaries.of(np.sum(list(sums), axis=0), self.observed)

    def whitening(self, expected: Floats) -> Whitening:
        return self._whitening

    def reweigh(self, values: Values, expected: Floats, stop: Event) -> None:
        """From the scatter among the copies of each track, by the delta method."""
        copies = max(_FEWEST_COPIES, _TRACKS_FOR_NOISE // len(self.measured))
        jacobian = self.summaries.jacobian(self.measured.sum(axis=0))
        (seed,) = Purpose.WEIGHTS.seeds(self.entry.seed)
        sums = self._sums(values, copies, seed, stop, by_track=True)
        shares = [each.reshape(len(each), -1) @ jacobian for each in sums]
        simulated = np.array([np.vstack(shares[copy::copies]) for copy in range(copies)])
        mean = simulated.mean(axis=0)  # (track, summary)
        scatter = (simulated - mean).reshape(-1, simulated.shape[2])
        self._covariance = scatter.T @ scatter / (copies - 1)
        self._by_track = self.measured.reshape(len(self.measured), -1) @ jacobian - mean
        self._by_track *= np.sqrt(copies / (copies + 1))  # without the noise of the copies' mean
        least = _LEAST_VARIANCE * (self._by_track**2).sum(axis=0)
        sd = np.sqrt(np.maximum(np.diag(self._covariance), least) + 1e-300)
        correlation = (1 - _SHRINKAGE) * self._covariance / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1)
        self._whitening = np.linalg.inv(np.linalg.cholesky(correlation)) / sd

    def noise(self, fitted: Fitted, stop: Event) -> Noise:
        view = TracksView(
            name=self.entry.name,
            environment=self.condition.environment,
            meanings=self.summaries.meanings,
            lags=self.simulation.interval * self.lags,
            observed=self.observed,
            expected=fitted.expected,
            sd=np.sqrt(np.diag(self._covariance)),
            substrates=self.zones.zone.reshape(self.zones.shape) // 2,
            points=self.drawn,
        )
        family = np.concatenate([cohort.family for cohort in self.cohorts])
        return TrackNoise(view, self._covariance, self._whitening, self._by_track, family)


def sums_by_track(cohort: Cohort, points: Floats, zones: Zones, substrates: int) -> Floats:
    """For measured points, which stand in for the errors of a cell that stays at 0."""
    tracks, lags = len(cohort.family), cohort.frames.partner.shape[1]
    sums = np.zeros((tracks, 2 * substrates, lags, SUMS))
    still = np.zeros((cohort.frames.frame.max() + 1, tracks, points.shape[1]))
    add_steps(still, 0, cohort.frames, zones, points.copy(), sums)
    return sums
