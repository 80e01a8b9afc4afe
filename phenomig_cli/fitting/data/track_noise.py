"""The noise in the summaries of tracks. Each family of tracks is a replicate."""

import numpy as np

from phenomig_cli.analysis.curves import Curve, DataView, Overlay, Panel
from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.data.tracked import Tracked


class TrackNoise:
    freedom, doubt, chance = np.inf, "", 1.0

    def __init__(self, data: Tracked, expected: Floats) -> None:
        self.data, self.expected = data, expected
        self.probes = data.whitening(expected).matrix.T

    def covariance(self, weights: Floats) -> Floats:
        return np.asarray(weights.T @ self.data.covariance @ weights)

    def by_replicate(self, weights: Floats) -> Floats:
        family = np.unique(
            np.concatenate([c.family for c in self.data.cohorts]), return_inverse=True
        )[1]
        sums = np.zeros((family.max() + 1, weights.shape[1]))
        np.add.at(sums, family, self.data.surplus @ weights)
        return sums

    @property
    def unlikeness(self) -> float:
        """The scatter between tracks in their squared steps, over that between simulated ones."""
        meanings = self.data.summaries.meanings
        steps = np.eye(len(meanings))[:, [(m.what, m.lag) == ("spread", 0) for m in meanings]]
        parts, modelled = self.by_replicate(steps), np.diag(self.covariance(steps))
        ratios = len(parts) * parts.var(axis=0) / (modelled + 1e-300)
        return float(np.sqrt(np.median(ratios))) if len(ratios) else 1.0

    def gap(self, sums: Floats) -> float:
        """The largest, with a drift as a share of a step."""
        summaries, gaps = self.data.summaries, np.abs(self.data.observed - self.expected)
        step = np.exp(self.expected[summaries.logged].min() / 2)
        is_drift = [meaning.what in ("drift", "pull") for meaning in summaries.meanings]
        return float(np.where(is_drift, gaps / step, gaps / (1 + summaries.logged)).max())

    def view(self) -> DataView:
        data, scenario = self.data, self.data.condition.scenario
        names, units, meanings = list(scenario.substrates), scenario.units, data.summaries.meanings
        sd = np.sqrt(np.diag(data.covariance))
        rows = np.array([data.observed, *(self.expected + z * sd for z in (0, -1.96, 1.96))])
        spreads, drifts = [], []
        for number, name in enumerate(names):
            for axis, along in enumerate(scenario.axes):
                own = [
                    i
                    for i, m in enumerate(meanings)
                    if m == m._replace(what="spread", substrate=number, axis=axis)
                ]
                lags = data.interval * data.lags[[meanings[i].lag for i in own]]
                spreads += [Curve(f"{name}, {along}", lags, *np.exp(rows[:, own]))] if own else []
            own = [i for i, m in enumerate(meanings) if (m.what, m.substrate) == ("drift", number)]
            places = np.array(
                [meanings[i].axis + 0.4 * (number + 0.5) / len(names) - 0.2 for i in own]
            )
            drifts += [Curve(name, places, *rows[:, own] / data.interval)] if own else []
        panels = [
            Panel(
                f"lag ({units.time})",
                f"mean squared displacement ({units.label(2)})",
                spreads,
                True,
            ),
            Panel("", f"drift ({units.label(1, -1)})", drifts, ticks=scenario.axes),
        ]
        residuals = (data.observed - self.expected) / np.maximum(sd, 1e-300)
        numbers = np.arange(1.0, len(sd) + 1)
        return DataView(data.name, panels, "summary", numbers, residuals, self._overlay())

    def _overlay(self) -> Overlay | None:
        environment, zones = self.data.condition.environment, self.data.zones
        if environment.grid.ndim != 2:
            return None
        grid, substrates = environment.grid.with_shape(tuple(zones.shape.tolist())), zones.zone // 2
        if environment.walls:
            substrates = np.where(environment.walls.closed(grid.points()), -1, substrates)
        points = self.data.drawn.copy()
        points[1:][(np.abs(np.diff(points, axis=0)) > grid.extent / 2).any(axis=1)] = (
            np.nan
        )  # seams
        return Overlay(
            substrates.reshape(grid.shape),
            list(environment.scenario.substrates),
            (grid.lower[0], grid.upper[0], grid.lower[1], grid.upper[1]),
            environment.scenario.units.length,
            points,
        )
