"""The clock that the grid solvers share: equal steps that land exactly on the stops.

A stop is a saved time, or the end of an epoch: a span over which the rules are held as they are in
its middle. With live fields, the coupling loop cuts the time between stops further.
"""

import bisect
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.formulas import TIME, depends_on
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import GROWTH_PER_SPAN, fastest_growth
from phenomig_cli.model.states import factor_range
from phenomig_cli.solvers.census import Census, turnover_variables
from phenomig_cli.solvers.turnover import Change, change
from phenomig_cli.solvers.wall_layers import steepness

if TYPE_CHECKING:
    from phenomig_cli.solvers.coupling.loop import Coupling

_SHARE_DOUBT = 0.03  # of all cells: warn if cut grid squares leave a share this uncertain
_SAME_TIME = 1e-8  # of the duration: ten times what `epochs_of` leaves open of a jump's time


def _snapped(ends: Sequence[float], saves: list[float]) -> list[float]:
    """The ends within the run. One that is a saved time but for rounding becomes that time."""
    nearest = (saves[np.abs(np.subtract(saves, end)).argmin()] for end in ends)
    pairs = zip(ends, nearest, strict=True)
    snapped = {save if abs(save - end) < _SAME_TIME * saves[-1] else end for end, save in pairs}
    return sorted(snapped - {saves[0], saves[-1]})


class Marching(ABC):
    max_step: float
    steps_per_call = 1
    step_is_fixed = False  # whether `max_step` is the same all through the run
    steepest_at_walls = 0.15  # the `steepness` from which errors reach 5%
    only_slanted_walls = True  # whether walls along the grid are left out of it

    def __init__(self, environment: Environment, epoch_ends: Sequence[float] = ()) -> None:
        self.environment = environment
        self.axes = environment.scenario.axes
        saves = environment.scenario.time.elapsed
        self.saves, self.epochs = set(saves), [0.0, *_snapped(epoch_ends, saves), saves[-1]]
        self.times = sorted({*saves, *self.epochs})  # of the stops
        self.epoch_time = self.epochs[1] / 2  # the middle of the present epoch
        self.passed = 0  # stops
        self.steps_done = 0  # since the last stop
        self.steps = 0  # from the last stop to the next
        self.now = 0.0
        self.census = Census(environment)
        self.growth = environment.scenario.turnover
        self.turnover = np.zeros(2)  # born and dead so far, as sums of densities
        self.share_doubt, self.grid_doubt = np.zeros((2, 1))  # the largest at any save
        self.coupling: Coupling | None = None
        self._entered: tuple[float, float] | None = None  # the interval whose fields it obeys
        if environment.scenario.is_coupled:
            from phenomig_cli.solvers.coupling import loop  # SciPy's solvers are slow to import

            self.coupling = loop.Coupling(environment)

    @abstractmethod
    def arrays(self) -> State:
        """The evolving arrays themselves, not copies."""

    @abstractmethod
    def march(self, step: float, count: int) -> None:
        """Take `count` steps from `self.now`."""

    def enter_epoch(self) -> None:
        """Take the rules as they are at `epoch_time`, and set `max_step`."""
        raise NotImplementedError

    def enter_interval(self, fields: Floats, time: float) -> None:
        """Take the live rules at these fields (row, grid…) and this time, and set `max_step`."""
        raise NotImplementedError

    def type_densities(self) -> Floats:
        """(type, grid…), for the coupling loop."""
        raise NotImplementedError

    def steps_wanted(self) -> int:
        """The steps for the next call of `march`. They must follow from the state alone."""
        return self.steps_per_call

    @abstractmethod
    def grow(self, span: float) -> None:
        """Let the cells divide and die where they are, by way of `self.change`."""

    def change(
        self, amounts: Floats, phenotypes: Floats, open_fraction: Floats, span: float
    ) -> Change:
        assert self.growth is not None
        found = change(self.growth, amounts, phenotypes, open_fraction, span)
        self.turnover += found.turnover
        return found

    @abstractmethod
    def fields(self) -> Variables:
        """The present state, on the grid."""

    @abstractmethod
    def mean_speed(self) -> Floats:
        """The present mean speed of the cells in each grid square."""

    def template(self) -> Variables:
        environment = self.environment
        moving = any(TIME in depends_on(region) for region in environment.regions.values())
        if self.now and (moving or environment.layout_changes):
            self.census = Census(environment, self.now)
        fields = self.fields()
        density = fields["density"].values
        counted, doubt = self.census.count(density, self.mean_speed(), at_start=not self.now)
        np.maximum(self.share_doubt, doubt, out=self.share_doubt)
        if self.growth:
            born, dead = self.turnover.clip(0) * environment.grid.cell_volume
            counted |= turnover_variables(born, dead, len(self.axes))
        if self.now and density.any():
            rough = self.unresolved(density)
            if environment.walls:
                at_walls = steepness(environment.walls, density, self.only_slanted_walls)
                rough = max(rough, at_walls / self.steepest_at_walls)
            np.maximum(self.grid_doubt, rough, out=self.grid_doubt)
        if self.coupling:
            counted |= self.coupling.variables(self.now, self.coupling.saved_cues())
        return fields | counted

    def unresolved(self, density: Floats) -> float:
        """How rough the density is for the grid: above 1, it may be 5% off."""
        return 0.0

    def clear_of_walls(self, density: Floats) -> Floats:
        """The density with NaN where a wall cuts the grid, since a jump there is no roughness."""
        walls = self.environment.walls
        return np.where(walls.openings.fraction == 1, density, np.nan) if walls else density

    def warnings(self) -> list[str]:
        found, cure = [], "Lower grid.spacing, or use `phenomig micro`."
        if self.grid_doubt[0] > 1:
            found.append(
                "the cells gather into layers or peaks that are too thin for the grid, so their "
                f"density may be off by over 5%. {cure}"
            )
        if self.share_doubt[0] >= _SHARE_DOUBT:
            by = "substrate or region" if self.environment.regions else "substrate"
            found.append(
                f"the shares by {by} are uncertain by about {self.share_doubt[0]:.2f}, since "
                f"cells gather where an edge cuts the grid. {cure}"
            )
        return found + (self.coupling.warnings() if self.coupling else [])

    def constants(self) -> Variables:
        return {}

    def late_constants(self) -> Variables:
        return {}

    @property
    def progress(self) -> float:
        return self.now / self.times[-1]

    def advance(self, deadline: float) -> Iterator[Variables]:
        fineness = self.environment.scenario.refine.time
        longest_step, growth_interval = self._times_for_growth()
        while self.passed < len(self.times):
            start, end = self._enter()
            steps = math.ceil((end - start) / min(self.max_step, longest_step)) * fineness
            self.steps = steps
            if self.steps_done < steps:
                step = (end - start) / steps
                if self.growth:
                    between = min(growth_interval / fineness / step, steps)
                    self._march_and_grow(step, max(1, int(between)))
                else:
                    count = min(self.steps_wanted(), steps - self.steps_done)
                    self.march(step, count)
                    self.steps_done += count
                self.now = start + (end - start) * self.steps_done / steps
            else:
                self._arrive(end)
                if end in self.saves:
                    yield self.template()
            if time.monotonic() > deadline:
                break
        self._require_finite()

    def _enter(self) -> tuple[float, float]:
        """The present span of equal steps, with the rules brought up to date for it."""
        start, end = self.times[max(self.passed - 1, 0)], self.times[self.passed]
        self._sense_epoch((start + end) / 2)
        if self.coupling is None:
            return start, end
        if self._entered != (interval := self.coupling.interval):
            self.enter_interval(self.coupling.held(), sum(interval) / 2)
            self._entered = interval
        return interval

    def _arrive(self, end: float) -> None:
        self._require_finite()
        if self.coupling and self.passed:
            self.coupling.advance(self.type_densities())
        self.passed += end == self.times[self.passed]
        self.steps_done, self.now = 0, end
        if self.coupling and self.passed < len(self.times):
            step = self.max_step if self.step_is_fixed else math.inf
            self.coupling.plan(self.times[self.passed], step)

    def _times_for_growth(self) -> tuple[float, float]:
        """The longest step, and the longest time between two calls of `grow`."""
        usual = fastest_growth(self.environment)
        death = max(self.growth.death) if self.growth else 0.0
        fastest = max(usual, death * factor_range(self.environment, "death").most)
        return GROWTH_PER_SPAN / (usual or 1e-300), GROWTH_PER_SPAN / (fastest or 1e-300)

    def _sense_epoch(self, time: float) -> None:
        if len(self.epochs) > 2:
            epoch = bisect.bisect(self.epochs, time)
            if (middle := (self.epochs[epoch - 1] + self.epochs[epoch]) / 2) != self.epoch_time:
                self.epoch_time = middle
                self.enter_epoch()

    def _march_and_grow(self, step: float, between: int) -> None:
        """Strang splitting, with growth at every so many steps, and half at a stop."""
        if not self.steps_done:
            self.grow(step * min(between, self.steps) / 2)
        begun = self.steps_done // between * between
        until = min(begun + between, self.steps)
        count = min(self.steps_wanted(), until - self.steps_done)
        self.march(step, count)
        self.steps_done += count
        if self.steps_done == until:
            self.grow(step * (min(until + between, self.steps) - begun) / 2)

    def _require_finite(self) -> None:
        if not all(np.isfinite(values.sum()) for values in self.arrays().values()):
            now = self.environment.scenario.time.start + self.now
            raise RunError(
                f"the solution stopped being finite before t = {now:g}. Look for a place "
                "where a field is extreme or not finite."
            )

    def state(self) -> State:
        clock = np.array([self.passed, self.steps_done, self.now])
        return self._all_arrays() | {
            "clock": clock,
            "turnover": self.turnover,
            "doubts": np.array([self.share_doubt, self.grid_doubt]),
        }

    def _all_arrays(self) -> State:
        return self.arrays() | (self.coupling.arrays() if self.coupling else {})

    def restore(self, state: State) -> None:
        for name, values in self._all_arrays().items():
            values[...] = state[name]
        self.share_doubt[...], self.grid_doubt[...] = state["doubts"]
        self.turnover[...] = state["turnover"]
        passed, steps_done, now = state["clock"]
        self.passed, self.steps_done, self.now = int(passed), int(steps_done), float(now)


class SplitMarching(Marching):
    """Strang splitting: flights, with relaxations between them and half of one at each save."""

    @abstractmethod
    def fly_and_relax(self, step: float, share: float, time: float) -> None:
        """A whole step of flight, and then `relax`."""

    @abstractmethod
    def relax(self, step: float, share: float, time: float) -> None:
        """Relax for this share of a step, in the environment of this time."""

    def march(self, step: float, count: int) -> None:
        start = self.times[self.passed - 1]
        for done in range(self.steps_done, self.steps_done + count):
            if done == 0:
                self.relax(step, 0.5, start + step / 4)
            share = 0.5 if done == self.steps - 1 else 1.0
            self.fly_and_relax(step, share, start + step * (done + 0.5 + share / 2))
