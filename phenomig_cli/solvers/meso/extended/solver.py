"""The kinetic equation for every cohort, under the rules."""

import math

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers import structured
from phenomig_cli.solvers.census import type_variables
from phenomig_cli.solvers.marching import Marching
from phenomig_cli.solvers.meso.extended.cohorts import cohorts_of, phenotypes_of
from phenomig_cli.solvers.meso.extended.distribution import MOST_FLIGHTS_PER_STEP, Distribution
from phenomig_cli.solvers.meso.extended.estimates import epochs_for
from phenomig_cli.solvers.meso.extended.laws import LawMaker, Tables
from phenomig_cli.solvers.meso.resolution import resolution, steps_per_call
from phenomig_cli.solvers.meso.roughness import STEEPEST_AT_WALLS, roughness
from phenomig_cli.solvers.turnover import changes_at_rates

_SPEEDS, _TURNS, _HEADINGS, _TRAITS, _MISSES = range(5)  # the entries of `worst`, and their number
_WATCHES = 16  # even times at which they are also taken, since live rules change between stops
# Above these, it warns.
_MISSED_SQUARE = 0.05  # the share of the mean square speed that the nodes miss
_OVERSTATED_SPREAD = 0.05  # the share that is added by steps of over two flights
_ONE_DIRECTION = 0.6  # the chance of the likeliest, under a live rule, which no pilot foresees
_COHORTS_APART = 1.1  # the L1 distance of neighbours. Gaussians 1.5 deviations apart have it


class ExtendedKinetic(Marching):
    """Strang splitting as in `SplitMarching`. A fast cohort cuts each step into several."""

    steepest_at_walls = STEEPEST_AT_WALLS
    only_slanted_walls = False
    step_is_fixed = True

    def __init__(self, environment: Environment, team: Team) -> None:
        super().__init__(environment, epochs_for(environment).ends)
        self.team, self.nodes = team, phenotypes_of(environment)
        sizes = self.nodes, resolution(environment).directions, team
        self.distributions = [
            Distribution(environment, each, *sizes) for each in cohorts_of(environment)
        ]
        self.cells = self.distributions[0].flight.cells
        cohorts, directions = cohorts_of(environment), self.distributions[0].velocities.directions
        self.maker = LawMaker(environment, cohorts, self.nodes, directions, self.cells)
        self.max_step = min(max(part.max_step for part in self.distributions), self.times[-1])
        work = sum(part.f.size * part.substeps(self.max_step) for part in self.distributions)
        self.steps_per_call = steps_per_call(work)
        self.worst = np.zeros(_MISSES)  # at any stop
        self.enter_epoch()
        if self.coupling:
            self.enter_interval(self.coupling.held(), 0.0)
        densities = environment.type_densities.reshape(-1, environment.grid.size)[:, self.cells]
        for part in self.distributions:
            part.start(part.cohort.weight * densities[part.cohort.cell_type], self.maker.centres)

    def enter_epoch(self) -> None:
        self._obey(self.maker.for_epoch(self.epoch_time, self.team))

    def enter_interval(self, fields: Floats, time: float) -> None:
        if self.maker.live:
            self._obey(self.maker.for_interval(fields, time, self.team))

    def _obey(self, tables: list[Tables]) -> None:
        for part, own in zip(self.distributions, tables, strict=True):
            part.obey(own)

    def type_densities(self) -> Floats:
        grid = self.environment.grid
        by_type = np.zeros((len(self.environment.scenario.cell_types or ()) or 1, grid.size))
        for part in self.distributions:
            by_type[part.cohort.cell_type, self.cells] += np.einsum("cpv->c", part.f)
        return by_type.reshape(-1, *grid.shape)

    def arrays(self) -> State:
        return {f"f {number}": part.f for number, part in enumerate(self.distributions)} | {
            "worst": self.worst
        }

    def march(self, step: float, count: int) -> None:
        fineness = self.environment.scenario.refine.time
        for part in self.distributions:
            cuts = part.substeps(step * fineness)
            own = float(f"{step / cuts:.12g}")  # equal spans differ in their last bits
            steps = range(self.steps_done * cuts, (self.steps_done + count) * cuts)
            part.march(own, steps, self.steps * cuts)
        if self.steps_done + count == self.steps and self._is_watched():
            np.maximum(self.worst, self._misses(step), out=self.worst)

    def _is_watched(self) -> bool:
        """Whether this span ends at a stop, or passes one of the `_WATCHES`."""
        if self.coupling is None:
            return True
        start, end = (time * _WATCHES // self.times[-1] for time in self.coupling.interval)
        return end > start or self.coupling.interval[1] in self.saves

    def grow(self, span: float) -> None:
        assert self.growth is not None
        walls = self.environment.walls
        fraction = walls.openings.fraction.ravel()[self.cells] if walls else np.ones(1)
        capacity = fraction * (self.growth.capacity or math.inf)
        changes = changes_at_rates([part.growing() for part in self.distributions], capacity, span)
        for part, change in zip(self.distributions, changes, strict=True):
            part.grow(change)
            self.turnover += change.turnover

    def _misses(self, step: float) -> Floats:
        """As `worst`, averaged over the cells where they now are."""
        misses, total, fineness = np.zeros(_MISSES), 1e-300, self.environment.scenario.refine.time
        for part in self.distributions:
            amounts, laws = part.by_direction.sum(axis=-1), part.laws
            flights = laws.turning * (step / part.substeps(step * fineness))
            misses[_SPEEDS] += (amounts.sum(axis=-1) * laws.square_miss).sum()
            misses[_TURNS] += (amounts * np.maximum(flights / MOST_FLIGHTS_PER_STEP - 1, 0)).sum()
            if "direction" in self.maker.live and self.environment.grid.ndim > 1:
                misses[_HEADINGS] += (amounts * laws.headings.max(axis=-1)).sum()
            total += amounts.sum()
        misses[_TRAITS] = self._gap_between_nodes()
        return misses / [total, total, total, 1]

    def _gap_between_nodes(self) -> float:
        """The mean distance between the cells of neighbouring nodes, for the worst trait."""
        densities = {
            (part.cohort.cell_type, *part.cohort.trait_nodes): part.f.sum(axis=(1, 2))
            for part in self.distributions
        }
        worst = 0.0
        for trait in range(1, len(next(iter(densities)))):
            gaps, weights = [0.0], [1e-300]
            for key, own in densities.items():
                other = densities.get((*key[:trait], key[trait] + 1, *key[trait + 1 :]))
                if other is not None and own.any() and other.any():
                    gaps.append(np.abs(own / own.sum() - other / other.sum()).sum())
                    weights.append(min(own.sum(), other.sum()))
            worst = max(worst, float(np.average(gaps, weights=weights)))
        return worst

    def _on_grid(self, values: Floats) -> Floats:
        return structured.on_grid(self.environment, self.cells, values)

    def fields(self) -> Variables:
        environment = self.environment
        amounts = [part.f.sum(axis=-1) for part in self.distributions]
        flux = sum(part.f.sum(axis=1) @ part.velocities.padded for part in self.distributions)
        totals = self._on_grid(np.sum(amounts, axis=0)), self._on_grid(np.asarray(flux))
        return structured.snapshot(environment, self.nodes, *totals) | type_variables(
            environment, self.type_densities()
        )

    def mean_speed(self) -> Floats:
        by_speed = [
            (p.by_direction.sum(axis=(1, 2)), p.velocities.speeds) for p in self.distributions
        ]
        flown = np.sum([amounts @ speeds for amounts, speeds in by_speed], axis=0)
        total = np.sum([amounts.sum(axis=1) for amounts, _ in by_speed], axis=0)
        mean = np.nan_to_num(structured.per_cell(flown, total))
        return self._on_grid(mean).reshape(self.environment.grid.shape)

    def unresolved(self, density: Floats) -> float:
        return roughness(self.environment, density, self.clear_of_walls(density))

    def warnings(self) -> list[str]:
        speeds, turns, headings, traits = self.worst
        found = []
        if speeds > _MISSED_SQUARE:
            found.append(
                f"the speeds of `meso` are too few: they miss the mean square by {speeds:.0%}. "
                "Raise meso.speeds, lower grid.spacing"
            )
        if turns > _OVERSTATED_SPREAD:
            found.append(
                "some cells turn more than twice in a step, so `meso` overstates the spreading by "
                f"{min(turns, 1):.0%} or more. Raise refine.time"
            )
        if headings > _ONE_DIRECTION:
            found.append(
                "the directions are too few for such sharp steering. Raise meso.directions"
            )
        if traits > _COHORTS_APART:
            found.append(
                "the nodes of a trait are too few: the cells on neighbouring nodes have moved "
                "apart, and leave ripples in the density. Raise meso.traits"
            )
        found = [f"{message}, or use `phenomig micro`." for message in found]
        return super().warnings() + self.maker.sensor.warnings() + found

    def constants(self) -> Variables:
        return structured.phenotype_axis(self.nodes)
