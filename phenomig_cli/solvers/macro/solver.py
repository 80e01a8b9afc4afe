"""∂ₜρ + ∇·(a ρ − A ∇ρ) = 0, for the closures that give a and A."""

import math
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variable, Variables, density_variable
from phenomig_cli.common.errors import RunError
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import Closure, Equation, Population
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import TURNOVER
from phenomig_cli.model.growth import by_phenotype
from phenomig_cli.model.local_factors import local_factor
from phenomig_cli.model.pilot import ecm_is_isolated
from phenomig_cli.model.states import required_factor
from phenomig_cli.solvers.coupling.readings import LocalReader
from phenomig_cli.solvers.macro.coefficients import Coefficients, coefficients
from phenomig_cli.solvers.macro.cut_cells import CutCells, open_volumes
from phenomig_cli.solvers.macro.cut_faces import among_walls
from phenomig_cli.solvers.macro.faces import discretise
from phenomig_cli.solvers.macro.layer import WallLayer
from phenomig_cli.solvers.macro.leaps import Leaps, first_plan
from phenomig_cli.solvers.macro.live_factors import LiveFactors
from phenomig_cli.solvers.macro.ruled import MOTION, epochs_for, motion_changes
from phenomig_cli.solvers.macro.stepper import EULER, SSP, Stepper
from phenomig_cli.solvers.macro.stillness import still_density
from phenomig_cli.solvers.marching import Marching
from phenomig_cli.solvers.turnover import Change, Growing, changes_at_rates

# A call of the kernel hears neither a deadline nor Ctrl-C, so it is kept short.
_CELL_STEPS_PER_CALL = 4_000_000
_STEP_OVERHEAD = 100  # the fixed price of a step, in grid cells
_SAMPLES = 2**17  # over the grid, to average a rule on growth in each epoch
_RK45_PRICE = 16  # of a step of `rk45`, in steps of `ssp`
_MOST_RK45_STEPS = 100  # in one call
_RK45_RELATIVE = 1e-6  # its tolerance
_RK45_ABSOLUTE = 1e-9  # likewise, as a share of the highest density
# `auto` leaps only above all of these. Otherwise `ssp` is as quick.
_STEPS_TO_LEAP = 100  # times the root of the number of saves
_CELL_STEPS_TO_LEAP = 2e6
_DIFFUSIVE_TO_LEAP = 0.5  # the share of the step's limit that is due to diffusion
# The roughness at which errors of 5% set in, among the assays of `make studies`. It is the sum of
# the density's mixed second differences, over the sum of the density.
_ROUGH = 1.0
_ROUGH_IF_STEEP = 0.2  # with edges in the ECM, or grid squares wider than the sensing radius
_ROUGH_IF_ISOLATED = 0.02  # see `ecm_is_isolated`


class DriftDiffusion(Marching):
    def __init__(self, environment: Environment, team: Team, reduced: bool = False) -> None:
        super().__init__(environment, epochs_for(environment).ends)
        scenario, self.team = environment.scenario, team
        self.equation: Equation = "reduced" if reduced else cast(Equation, scenario.closure)
        self.integrator = scenario.macro.integrator
        self.live_motion: LiveFactors | None = None
        population, fields = self._discretise()
        self.drift, self.diffusion = fields.drift, fields.diffusion
        self.mean_phenotype, self.sensor = population.mean_phenotype(), population.sensor
        self.still = still_density(population, fields, team)
        start = environment.initial_density - self.still
        self.stepper.density[...] = self.cut_cells.contents(start) if self.cut_cells else start
        self.steps_per_call = max(1, _CELL_STEPS_PER_CALL // (start.size + _STEP_OVERHEAD))
        if self.integrator == "rk45":
            self.steps_per_call = max(1, min(_MOST_RK45_STEPS, self.steps_per_call // _RK45_PRICE))
        self.leap_plan = first_plan()
        self.leaps = self._leaps()
        self.growth_rates = self._rates_by_rules()

    @cached_property
    def reader(self) -> LocalReader:
        return LocalReader(self.environment, self.environment.grid.points())

    def _discretise(self) -> tuple[Population, Coefficients]:
        """Make the stepper of the present epoch."""
        environment, grid, team = self.environment, self.environment.grid, self.team
        closure = Closure(environment, self.equation, self.epoch_time)
        fields = coefficients(closure, grid, team)
        faces, method = discretise(grid, fields, environment.scenario.macro.scheme, team)
        self.cut_cells: CutCells | None = None
        open_faces, terms = faces, None
        if walls := environment.walls:
            layer = WallLayer(walls, fields)
            self.cut_cells = CutCells(walls, layer)
            open_faces, terms = among_walls(grid, faces, method, self.cut_cells, layer)
        stages = EULER if self.integrator == "euler" else SSP
        self.stepper = Stepper(grid, open_faces, method, stages, team, terms)
        if environment.live_laws & set(MOTION):
            self.live_motion = LiveFactors(environment, self.reader, self.stepper, faces, fields)
        self.speed, self.max_step = fields.speed, self.stepper.max_step
        return closure.population, fields

    def enter_epoch(self) -> None:
        self.growth_rates = self._rates_by_rules()
        if motion_changes(self.environment):
            contents = self.stepper.density
            self._discretise()
            self.stepper.density[...] = contents
            self.leaps = self._leaps()

    def enter_interval(self, fields: Floats, time: float) -> None:
        environment, growth = self.environment, self.growth
        if self.live_motion:
            self.live_motion.apply(fields, time)
            self.max_step, self.leaps = self.stepper.max_step, self._leaps()
        for number, ends in enumerate((growth.rate, growth.death) if growth else ()):
            if (law := TURNOVER[number]) in environment.live_laws:
                state = self.reader.states(
                    environment.rules[law], fields.reshape(len(fields), -1), time
                )
                factor = required_factor(environment, law, state).mean(axis=0)
                self.growth_rates[number] = by_phenotype(ends, self.mean_phenotype.ravel()) * factor

    def type_densities(self) -> Floats:
        density = self.stepper.density
        return ((self.cut_cells.density(density) if self.cut_cells else density) + self.still)[None]

    def _leaps(self) -> Leaps | None:
        if self.integrator == "rkl" or (self.integrator == "auto" and self._leaps_pay()):
            fineness = self.environment.scenario.refine.time
            return Leaps(self.stepper, fineness, self.steps_per_call, self.leap_plan)
        return None

    def _rates_by_rules(self) -> list[Floats]:
        """Those of division and death in each grid cell, if a rule changes either."""
        environment, growth, rates = self.environment, self.growth, []
        if not growth or not set(TURNOVER) & set(environment.rules):
            return []
        for law, ends in (("division", growth.rate), ("death", growth.death)):
            factor = environment.over_open(
                local_factor(environment, law), self.epoch_time, _SAMPLES
            )
            rates.append((by_phenotype(ends, self.mean_phenotype) * factor).ravel())
        return rates

    def _leaps_pay(self) -> bool:
        steps = self.times[-1] / self.max_step
        return (
            steps > _STEPS_TO_LEAP * math.sqrt(len(self.times) - 1)
            and steps * self.environment.grid.size > _CELL_STEPS_TO_LEAP
            and self.stepper.diffusive_share > _DIFFUSIVE_TO_LEAP
        )

    def steps_wanted(self) -> int:
        return self.leaps.steps_wanted if self.leaps else self.steps_per_call

    def arrays(self) -> State:
        arrays = {"density": self.stepper.density} | ({"still": self.still} if self.growth else {})
        return arrays | {"leaps": self.leap_plan}

    def march(self, step: float, count: int) -> None:
        if self.integrator == "rk45":
            self._runge_kutta(step, count)
        else:
            (self.leaps or self.stepper).march(step, count)

    def grow(self, span: float) -> None:
        parts = [self.stepper.density, *[self.still] * bool(self.still.any())]
        amounts = np.array(parts).reshape(len(parts), -1)
        volumes = open_volumes(self.cut_cells)
        if self.growth and self.growth_rates:
            growing = [Growing(each, *self.growth_rates) for each in amounts]
            changes = changes_at_rates(growing, volumes * (self.growth.capacity or math.inf), span)
            found = Change(*map(np.array, zip(*changes, strict=True)))
            self.turnover += found.turnover.sum(axis=0)
        else:
            found = self.change(amounts, self.mean_phenotype.ravel(), volumes, span)
        for part, values in zip(parts, amounts * found.survival + found.newborn, strict=True):
            part[...] = values.reshape(part.shape)

    def _runge_kutta(self, step: float, count: int) -> None:
        from scipy.integrate import RK45

        density = self.stepper.density

        def rate(_: float, values: Floats) -> Floats:
            density[...] = np.maximum(values, 0).reshape(density.shape)
            return self.stepper.rate().flatten()

        if not (start := density.flatten()).any():  # all have died
            return
        solver = RK45(
            rate,
            0,
            start,
            step * count,
            rtol=_RK45_RELATIVE,
            atol=_RK45_ABSOLUTE * start.max(),
            first_step=step,
        )
        while solver.status == "running":
            solver.step()
        if solver.status == "failed":
            raise RunError(
                f"rk45 could not go on from t = {self.now:g}. Use the default integrator."
            )
        # RK45 undershoots zero by about its tolerance. Mend that, and keep the mass.
        result = np.maximum(solver.y, 0)
        density[...] = (result * (solver.y.sum() / result.sum())).reshape(density.shape)

    def fields(self) -> Variables:
        phenotype = Variable(self.axes, self.mean_phenotype, "mean phenotype")
        density = self.type_densities()[0]
        if self.cut_cells and not self.now:  # as it was before any volume was moved
            density = self.environment.initial_density
        return density_variable(self.axes, density) | {"mean_phenotype": phenotype}

    def mean_speed(self) -> Floats:
        return self.speed if self.live_motion is None else self.speed * self.live_motion.speed

    def unresolved(self, density: Floats) -> float:
        """The fitted flux holds layers along the grid, so only bends across two axes count."""
        environment, spacing = self.environment, self.environment.grid.spacing.max()
        steep = (
            environment.features["ecm"].edges.any()
            or spacing > environment.scenario.sensing.radius[0]
        )
        twists = [
            np.nansum(np.abs(np.diff(np.diff(self.clear_of_walls(density), axis=a), axis=b)))
            for a, b in combinations(range(density.ndim), 2)
        ]
        limit = _ROUGH_IF_STEEP if steep else _ROUGH
        if ecm_is_isolated(environment):
            limit = _ROUGH_IF_ISOLATED
        return float(max(twists, default=0) / density.sum() / limit)

    def warnings(self) -> list[str]:
        return super().warnings() + self.sensor.warnings()

    def constants(self) -> Variables:
        if self.live_motion:  # they then change with the cells
            return {}
        tensor = (*self.axes, "component", "gradient_component")
        return {
            "drift": Variable(tensor[:-1], self.drift, "drift velocity a", 1, -1),
            "diffusion": Variable(tensor, self.diffusion, "diffusion tensor A", 2, -1),
        }
