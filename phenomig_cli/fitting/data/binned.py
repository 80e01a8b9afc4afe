"""Counts and densities, against the density that a solver gives."""

from dataclasses import dataclass
from functools import cached_property
from threading import Event

import numpy as np
from scipy import sparse

from phenomig_cli.common.arrays import Array, Floats, ranks
from phenomig_cli.fitting.contract import Approximation, Fitted, Noise, Purpose, Values, Whitening
from phenomig_cli.fitting.data.base import DataSet
from phenomig_cli.fitting.data.bin_noise import BinNoise, BinTable
from phenomig_cli.fitting.data.fluctuations import fluctuations
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.model.condition import Condition, feels_density
from phenomig_cli.fitting.model.densities import DensitySimulation
from phenomig_cli.scenario import Scenario

_PSEUDOCOUNT = 0.25  # cells added to both sides, so that a stray cell cannot rule a fit
_POWERS = {"constant": 0.0, "counting": 0.5, "relative": 1.0}  # of the density, in its noise
_BACKGROUND = 0.1  # of the mean density, added in that law so that empty bins have noise too
_LEAST_NOISE = 0.003  # of the densities: no solver is more exact
_WHOLE_DISH = 0.999  # of the open area: bins that cover so much see every cell
_TOTAL_ERRORS = 3  # standard errors, within which a counted total may lie by chance


@dataclass(eq=False, kw_only=True)
class BinnedSet(DataSet):
    """A prediction is the mass in every bin at every saved time, for each start that it uses."""

    simulation: DensitySimulation
    counts: bool  # or else densities
    noise_law: str  # of densities
    rows: Measurements
    own_starts: dict[int, Condition]  # by replicate, where each has a measured start
    solves_each_start: bool  # as those are too unlike for their mean to stand for them
    mass_per_cell: float

    def __post_init__(self) -> None:
        self.weights, self.bins = self.rows.sd, self.simulation.bins

    def with_own_start(self, scenario: Scenario) -> Scenario:
        if not self.has_own_start:
            return scenario
        start = self.condition.scenario
        # What the cells feel is in the table's unit, and so the densities must stay in it.
        in_cells = scenario.counts_cells or (self.counts and not feels_density(scenario))
        cells = self.condition.environment.initial_mass / self.mass_per_cell
        changes = {"initial": start.initial, "time": scenario.time.covering(start.time)}
        started = scenario.model_copy(update=changes | {"population": cells if in_cells else None})
        started._origin = start.origin
        return started

    @cached_property
    def place(self) -> Array:
        """Where each measurement is in the prediction from one start."""
        times = np.searchsorted(self.condition.scenario.time.saved, self.rows.time)
        return np.asarray(times * self.bins.size + self.rows.bin)

    @cached_property
    def _slot(self) -> Array:
        """Where it is in a whole prediction, which has the mean start first."""
        size, slots = len(self.condition.scenario.time.saved) * self.bins.size, self.place.copy()
        for number, replicate in enumerate(self.own_starts if self.solves_each_start else (), 1):
            slots[self.rows.replicate == replicate] += number * size
        return slots

    @cached_property
    def totals(self) -> Array | None:
        """For each count, the number of the group whose total the counts give themselves."""
        scenario, rows = self.condition.scenario, self.rows
        if not self.counts or scenario.population or self.has_own_start:
            return None
        each_time = ranks(rows.replicate * (self.place.max() + 1) + self.place - rows.bin)
        shares = self.bins.shares_of_dish(self.condition.environment.walls)
        sees_all = np.bincount(each_time, shares[rows.bin]).min() > _WHOLE_DISH
        return each_time if sees_all and not scenario.turnover else ranks(rows.replicate)

    def predict(self, values: Values, how: Approximation, stop: Event) -> Floats:
        return self.simulation.masses(values, how, stop)

    def _per_mass(self, prediction: Floats) -> Floats:
        """For each measurement, its value for a unit of mass in its bin."""
        if self.totals is not None:
            masses = np.bincount(self.totals, prediction[self.place].clip(0))
            cells = np.bincount(self.totals, self.observed)
            return np.asarray(cells / (masses + 1e-300))[self.totals]
        if not self.counts:
            return np.asarray(1 / self.bins.volumes[self.rows.bin])
        return np.full(len(self.place), 1 / self.mass_per_cell)

    def cells_per_mass(self, prediction: Floats) -> list[tuple[float, float]]:
        if not (self.counts and feels_density(self.condition.scenario)):
            return []
        if self.totals is None:
            return [(1 / self.mass_per_cell,) * 2]
        scales = self._per_mass(prediction)[np.unique(self.totals, return_index=True)[1]]
        # Later counts add no certainty, since they are of the same cells and their daughters.
        first_cells = scales * self.condition.environment.initial_mass
        cells = np.minimum(np.bincount(self.totals, self.observed), first_cells)
        chance = 1 + _TOTAL_ERRORS / np.sqrt(cells + 1)
        return list(zip(scales / chance, scales * chance, strict=True))

    def expected(self, prediction: Floats) -> Floats:
        return np.asarray(prediction[self._slot].clip(0) * self._per_mass(prediction))

    def whitening(self, expected: Floats) -> Whitening:
        sd = np.sqrt(expected.clip(0) + _PSEUDOCOUNT) if self.counts else self.weights
        return sparse.diags_array(1 / sd)

    def residuals(self, expected: Floats, observed: Floats) -> Floats:
        """For counts, those of the Poisson deviance."""
        if not self.counts:
            return super().residuals(expected, observed)
        mean, count = expected.clip(0) + _PSEUDOCOUNT, observed + _PSEUDOCOUNT
        deviance = 2 * (count * np.log(count / mean) - count + mean)
        return np.asarray(np.sign(count - mean) * np.sqrt(deviance.clip(0)))

    def _weights_at(self, values: Values, expected: Floats, stop: Event) -> Floats | None:
        """For densities, the standard deviation of each."""
        if self.counts:
            return None
        floor = _BACKGROUND * np.abs(self.observed).mean()
        shape = self.rows.sd * (expected.clip(0) + floor) ** _POWERS[self.noise_law]
        misses = self.observed - expected, _LEAST_NOISE * self.observed
        return np.asarray(shape * np.sqrt(max(np.mean((each / shape) ** 2) for each in misses)))

    def cells_measured(self, expected: Floats) -> float:
        variance = ((1 / self.whitening(expected).diagonal()) ** 2).sum()
        return float(expected.sum() / variance * expected.sum() / len(np.unique(self.rows.time)))

    def noise(self, fitted: Fitted, stop: Event) -> Noise:
        values, expected = fitted.values, fitted.expected.clip(0)
        residuals = self.observed - fitted.expected

        def expected_from(start: Condition) -> Floats:
            masses = DensitySimulation([start], self.bins).masses(values, fitted.working, stop)
            return self.expected(masses)

        # A replicate's own start explains part of its residuals, which is then no noise.
        for replicate, start in () if self.solves_each_start else self.own_starts.items():
            explained = expected_from(start) - expected_from(self.condition)
            residuals -= explained * (self.rows.replicate == replicate)
        seed, per_mass = Purpose.NOISE.seeds(self.entry.seed)[0], self._per_mass(fitted.prediction)
        cells = fluctuations(self.simulation, self.rows, values, self.has_own_start, seed, stop)
        first_cells = per_mass * self.condition.at(values).initial_mass
        gain = np.sqrt(first_cells) if self.counts else per_mass
        units, inverse_sd = self.condition.scenario.units, self.whitening(expected).diagonal()
        table = BinTable(self.entry.name, self.rows, self.bins, self.counts, self.totals, units)
        by_time = self.simulation.noise_gains(values, fitted.working, stop)
        raised = by_time[self.place // self.bins.size]
        return BinNoise(table, expected, residuals, inverse_sd, cells, gain, len(self.keys), raised)
