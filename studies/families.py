"""Whether the tracks of `micro` and the cells of the twin follow one law.

Relatives are alike, so each measure is summed over a family. Those sums are independent.
"""

from typing import Any

import numpy as np
from scipy import stats

import phenomig_cli as phenomig
from studies.ruled_assays import RuledAssay
from studies.ruled_twin import Cells, Twin

LEVEL = 1e-4  # of a whole comparison, so that 100 of them raise a false alarm once in 100 times
_TIMES = (0, 0.1, 0.5, 1)  # as shares of the run; the second shows the first velocities
_ROUNDING = 1e-4  # in µm or phenotype: a smaller gap may come from single precision


class TwinFamilies:
    """One simulation by the twin, to which any number of scenarios can be held."""

    def __init__(self, assay: RuledAssay, count: int) -> None:
        self.assay, self.count, self.twin = assay, count, Twin(assay)
        self.times = [share * assay.end for share in _TIMES]
        self.frames = self.twin.frames(count, self.times)
        self.means, self.variances = self._moments(self.frames)

    def p_value(self, scenario: phenomig.Scenario) -> float:
        """That of the most unlike measure, times the number of measures."""
        means, variances = self._moments(self._tracked(scenario))
        error = np.sqrt((variances + self.variances) / self.count) + _ROUNDING
        return float(2 * stats.norm.sf(np.max(np.abs(means - self.means) / error)) * means.size)

    def _tracked(self, scenario: phenomig.Scenario) -> list[Cells]:
        """The cells of `micro`, in the twin's form."""
        tracks = {"micro.cells": self.count, "micro.tracks": self.count}
        tracked = phenomig.load(scenario, tracks | {"time.save_at": self.times[1:]})
        run = phenomig.solve(tracked, "micro", threads=1)
        places, phenotypes = run["path_position"], run["path_phenotype"]
        cells = np.zeros(places.shape[1], self.frames[0].dtype)
        family = np.arange(len(cells))
        mothers = run["path_mother"] if "path_mother" in run else np.full(len(cells), -1)
        while (mothers[family] >= 0).any():
            family = np.where(mothers[family] >= 0, mothers[family], family)
        cells["family"] = np.unique(family, return_inverse=True)[1]
        for name in self.assay.traits:
            cells[name] = run["path_trait"][:, list(run["trait"]).index(name)]
        for name in self.assay.cell_types:
            cells[name] = run["path_type"] == list(run["cell_type"]).index(name)
        frames = []
        for place, phenotype in zip(places, phenotypes, strict=True):
            cells["x"], cells["phenotype"] = place[:, 0] + 1j * place[:, 1], phenotype
            frames.append(cells[np.isfinite(phenotype)])
        return frames

    def _moments(self, frames: list[Cells]) -> tuple[Any, Any]:
        """The mean and variance among families, of every measure times every contrast."""
        starts = np.zeros(self.count, complex)
        starts[frames[0]["family"]] = frames[0]["x"]
        means, variances = [], []
        for cells, typical in zip(frames, self.frames, strict=True):
            # Without its mean, a measure does not take on the noise of a family's size.
            measures, contrasts = (
                [np.ones(len(cells)), *(ours - theirs.mean(axis=1, keepdims=True))]
                for ours, theirs in zip(
                    self._features(cells, starts),
                    self._features(typical, self._twin_starts()),
                    strict=True,
                )
            )
            for weights in (measure * contrast for measure in measures for contrast in contrasts):
                sums = np.bincount(cells["family"], weights, self.count)
                means.append(sums.mean())
                variances.append(sums.var())
        return np.array(means), np.array(variances)

    def _twin_starts(self) -> Any:
        return self.frames[0]["x"][np.argsort(self.frames[0]["family"])]

    def _features(self, cells: Cells, starts: Any) -> tuple[Any, Any]:
        """Measures of what a cell has done, and contrasts between the cells that may differ."""
        x, start = cells["x"], starts[cells["family"]]
        step, outwards = x - start, abs(x - self.assay.side * (0.5 + 0.45j))
        measures = [step.real, step.imag, abs(step.real), abs(step.imag), abs(step), outwards]
        measures += [cells["phenotype"], cells["phenotype"] ** 2]
        contrasts = [start.real, start.imag, self.twin.read("pattern", cells), cells["phenotype"]]
        contrasts += [cells[name] for name in (*self.assay.traits, *self.assay.cell_types)]
        return np.array(measures), np.array(contrasts)
