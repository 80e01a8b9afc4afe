"""The exact cell process on a random assay, from as many cells as a few seconds allow."""

import hashlib
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

import phenomig_cli as phenomig
from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.store.files import replacing
from studies.assays import Assay

_SECONDS, _MOST_CELLS, _PROBE = 8.0, 1_500_000, 2048
# Among four batches, each of these has the noise of their mean, and nothing else.
_CONTRASTS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 4


@dataclass(frozen=True)
class Truth:
    """Four independent batches at the end time. Their noise is measured, with no formula."""

    densities: Floats
    shares: Floats  # on the pattern
    cells: float  # in all
    type_densities: Floats = field(default_factory=lambda: np.empty((4, 0)))

    @classmethod
    def of(cls, assay: Assay, scenario: phenomig.Scenario, effort: int = 1) -> "Truth":
        """Kept under the assay alone: later code is held to the same cells."""
        name = hashlib.sha256(repr(assay).encode()).hexdigest()[:16] + f"-{effort}" * (effort > 1)
        if not (path := Path("runs", "studies", "truths", f"{name}.npz")).exists():
            with replacing(path) as draft, draft.open("wb") as stream:
                np.savez(stream, **vars(cls.simulated(scenario, effort * _SECONDS)))
        with np.load(path) as kept:
            return cls(**kept)

    @classmethod
    def simulated(cls, scenario: phenomig.Scenario, seconds: float) -> "Truth":
        def batch(cells: int, number: int) -> tuple[Floats, float, float, Floats]:
            start = time.perf_counter()
            changes = {"micro.cells": cells, "micro.seed": 10**6 + number}
            result = phenomig.solve(phenomig.load(scenario, changes), "micro", threads=1)
            share = float(result["substrate_share", -1][0])
            types = result["type_density", -1] if scenario.cell_types else np.empty(0)
            return result["density", -1], share, time.perf_counter() - start, types

        cells, setting_up = _PROBE, min(batch(1, 4)[2] for _ in range(2))
        while (took := batch(cells, 4)[2] - setting_up) < seconds / 32 and cells < _MOST_CELLS / 4:
            cells *= 4
        cells = int(min(_MOST_CELLS, cells * seconds / 4 / max(took, 1e-3)))
        densities, shares, _, types = zip(
            *(batch(cells, number) for number in range(4)), strict=True
        )
        return cls(np.array(densities), np.array(shares), 4 * cells, np.array(types))

    def of_type(self, index: int) -> "Truth":
        """With the densities of one cell type alone."""
        return replace(self, densities=self.type_densities[:, index])

    def error(self, density: Floats, width: int) -> tuple[float, float]:
        """The relative L1 error in bins of so many grid cells, and the least that it can be.

        Error and noise add about as squares do. The least allows for two standard deviations.
        """
        shape = tuple(n // width for n in density.shape)
        batches = np.array([coarsen(each, shape).ravel() for each in self.densities])
        total, noises = batches.mean(axis=0).sum(), np.abs(_CONTRASTS @ batches)
        gap = np.abs(coarsen(density, shape).ravel() - batches.mean(axis=0)).sum() / total
        noise = noises.mean(axis=0).sum() / total
        scatter = math.sqrt(4 / 3 * noises.var(axis=0, ddof=1).sum()) / total
        likely, least = (max(gap - doubt, noise) ** 2 - noise**2 for doubt in (0, 2 * scatter))
        return math.sqrt(likely), math.sqrt(least)
