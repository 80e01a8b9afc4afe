"""The noise in the summaries of tracks. Each family of tracks is a replicate."""

import numpy as np

from phenomig_cli.analysis.curves import Curve, DataView, Panel
from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.data.tracked import Tracked


class TrackNoise:
    freedom, doubt = np.inf, ""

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
        return DataView(data.name, panels, "summary", np.arange(1.0, len(sd) + 1), residuals)
