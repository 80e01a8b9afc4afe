"""The noise in the summaries of tracks. A family of tracks is a replicate, and a film a repeat."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phenomig_cli.analysis.fit_views import Feature, TracksView
from phenomig_cli.common.arrays import Array, Floats, by_group, ranks
from phenomig_cli.fitting.contract import NOTABLE_MISS, Miss, Noise, Whitening
from phenomig_cli.fitting.data.track_misses import describe_misses, sizes_of_misses
from phenomig_cli.tracking.displacements import Gap, largest_gap

_UNLIKE = 2.0  # times the model's scatter in speed, which 10 tracks hardly ever reach by chance


@dataclass
class TrackNoise(Noise):
    fit: TracksView
    modelled: Floats  # the covariance of the summaries
    whitening: Whitening
    by_track: Floats  # (track, summary): what each adds to the residuals
    family: Array  # of each track
    film: Array  # likewise

    def __post_init__(self) -> None:
        self.contrasts, self.features = self.whitening.T, np.eye(len(self.modelled))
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
        return self._summed(weights, self.family)

    def by_repeat(self, weights: Floats) -> Floats:
        return self._summed(weights, self.film)

    def _summed(self, weights: Floats, groups: Array) -> Floats:
        members = by_group(np.ones(len(groups)), ranks(groups))
        return np.asarray(members.T @ (self.by_track @ weights))

    def _unlikeness(self) -> float:
        """The scatter between tracks in their squared steps, over that between simulated ones."""
        is_step = [(m.feature, m.frames) == (Feature.SPREAD, 1) for m in self.fit.meanings]
        steps = np.eye(len(is_step))[:, is_step]
        parts, modelled = self.by_replicate(steps), np.diag(self.covariance(steps))
        ratios = len(parts) * parts.var(axis=0) / (modelled + 1e-300)
        return float(np.sqrt(np.median(ratios))) if len(ratios) else 1.0

    @cached_property
    def _largest_gap(self) -> Gap:
        return largest_gap(*self.fit.lengths)

    @property
    def gap(self) -> float:
        return self._largest_gap.size

    def pattern_size(self, sums: Floats) -> float:
        return float(sizes_of_misses(self.fit)[self.whitening.any(axis=0)].max())

    def miss_in(self, deviates: Floats, limit: float) -> Miss:
        order = np.argsort(-np.abs(deviates))
        real = order[np.abs(deviates[order]) > limit]
        notable = real[sizes_of_misses(self.fit)[real] > NOTABLE_MISS]
        if not len(real):
            return Miss()
        words, cure = describe_misses(
            self.fit, notable if len(notable) else real[:1], self._largest_gap
        )
        if not len(notable):
            return Miss(trivial=words)
        return Miss(f"{words}. The gap is {self.gap:.2g}", cure)

    def view(self) -> TracksView:
        return self.fit
