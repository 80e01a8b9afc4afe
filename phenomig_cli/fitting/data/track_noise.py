"""The noise in the summaries of tracks. Each family of tracks is a replicate."""

from dataclasses import dataclass

import numpy as np

from phenomig_cli.analysis.fit_views import TracksView
from phenomig_cli.common.arrays import Array, Floats, by_group, ranks
from phenomig_cli.fitting.contract import Noise, Whitening
from phenomig_cli.tracking.moments.summaries import LOGGED

_UNLIKE = 2.0  # times the model's scatter in speed, which 10 tracks hardly ever reach by chance


@dataclass
class TrackNoise(Noise):
    fit: TracksView
    modelled: Floats  # the covariance of the summaries
    whitening: Whitening
    by_track: Floats  # (track, summary): what each adds to the residuals
    family: Array  # of each track

    def __post_init__(self) -> None:
        self.contrasts = self.whitening.T
        if (unlikeness := self._unlikeness()) > _UNLIKE:
            self.warning = (
                f"the tracks in {self.fit.name} differ in speed {unlikeness:.2g} times as much as "
                "the model's cells would. The intervals allow for that, but the values are "
                "averages over unlike cells. Look at the figure, and for cells that do not move. "
                "A trait in `rules.speed` lets cells differ."
            )

    def covariance(self, weights: Floats) -> Floats:
        return np.asarray(weights.T @ self.modelled @ weights)

    def by_replicate(self, weights: Floats) -> Floats:
        members = by_group(np.ones(len(self.family)), ranks(self.family))
        return np.asarray(members.T @ (self.by_track @ weights))

    def _unlikeness(self) -> float:
        """The scatter between tracks in their squared steps, over that between simulated ones."""
        meanings = self.fit.meanings
        steps = np.eye(len(meanings))[:, [(m.what, m.lag) == ("spread", 0) for m in meanings]]
        parts, modelled = self.by_replicate(steps), np.diag(self.covariance(steps))
        ratios = len(parts) * parts.var(axis=0) / (modelled + 1e-300)
        return float(np.sqrt(np.median(ratios))) if len(ratios) else 1.0

    def gap(self, sums: Floats) -> float:
        """The largest: a drift as a share of a step, and a logged square as one of its root."""
        fit, whats = self.fit, [meaning.what for meaning in self.fit.meanings]
        gaps, logged = np.abs(fit.observed - fit.expected), np.isin(whats, LOGGED)
        step = np.exp(fit.expected[logged].min() / 2)
        units = np.where(np.isin(whats, ("drift", "pull")), step, 1 + logged)
        return float((gaps / units).max())

    def view(self) -> TracksView:
        return self.fit
