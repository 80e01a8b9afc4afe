"""The mass in every bin at every saved time, and the solvers and grids that give it.

A grid solver is chosen as by `phenomig run`. Where `micro` can afford far more cells than were
measured, it gives the accurate prediction. Elsewhere a finer grid does, and it is checked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from phenomig_cli.common import wording
from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.common.patterns import PATTERN_WARNING
from phenomig_cli.common.wording import rounded
from phenomig_cli.fitting.contract import Approximation, Approximations, Purpose, Values
from phenomig_cli.fitting.model.base import BATCHES, Options, Simulation
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.fitting.model.condition import Condition, solve
from phenomig_cli.fitting.model.grids import Grids, fewest_squares
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.choice.search import Search, candidates
from phenomig_cli.running.choice.trials import PricedTrials
from phenomig_cli.scenario.numerics import Meso, Refine
from phenomig_cli.solvers import AUTO, SOLVERS, datasheet
from phenomig_cli.solvers.costs import Cost

# The most that one solve may cost, in modelled seconds on one core. A fit makes about a hundred
# rough solves, some tens of working ones and a few of the others, so each kind takes about as long.
_ROUGH_SECONDS = 0.15
_WORKING_SECONDS = 0.4
_FINER_SECONDS = 2.0
_MICRO_SECONDS = 4.0  # for all its batches
_CHOOSING_SECONDS = 3.0  # to choose a grid whose error `micro` will correct anyway
_CHECK_SECONDS = 8.0  # for `meso`, if it is the only check that can be had
_SPARE_CHECK_SECONDS = 1.0  # if `micro` could check instead
_COARSENINGS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 16)  # tried in turn for a rough grid
_ROUGH_DIRECTIONS = 16  # the fewest that `meso` would take
_STEP_MARGIN = 1.2  # a held step stays stable for speeds up to a fifth higher
# Simulated cells, in all the batches.
_TIMES_THE_DATA = 100  # are wanted, and add 1% to the data's variance
_LEAST_TIMES = 10  # can still stand for the model, at 10%
_FEWEST_WANTED = 2e5  # since so many cost next to nothing
_MOST_WANTED = 1e8
_FEWEST_IN_A_BATCH = 4096  # fewer could not even check a grid solver
_PRICED_CELLS = 2**20  # so many that setting up is a small part of the price


@dataclass(frozen=True)
class _InBins(Goal):
    bin_widths: tuple[float, ...] = ()

    def widths(self, environment: Environment) -> list[float]:
        return list(map(float, np.maximum(self.bin_widths, environment.grid.spacing)))


@dataclass
class DensitySimulation(Simulation):
    starts: list[Condition]  # the experiment, and then the same from any other starts
    bins: Bins

    def __post_init__(self) -> None:
        self.condition = self.starts[0]
        self._grids = Grids(self.condition, self.bins)

    def masses(self, values: Values, how: Approximation, stop: Event) -> Floats:
        """Flat, by start, then time, then bin."""
        solved = self._solved(values, how, stop)
        return np.concatenate([self.bins.masses(each["density"]).ravel() for each in solved])

    def noise_gains(self, values: Values, how: Approximation, stop: Event) -> Floats:
        """At each saved time, the most by which interactions may raise the variance of a count."""
        if not self.condition.scenario.rules_feel_cells:
            return np.ones(len(self.condition.scenario.time.saved))
        return np.asarray(np.max([s["noise_gain"] for s in self._solved(values, how, stop)], 0))

    def _solved(
        self, values: Values, how: Approximation, stop: Event
    ) -> Iterator[dict[str, Array]]:
        for start in self.starts:
            environment = start.under(values, how)
            if problems := datasheet(how.solver).refusals(environment, how.solver):
                raise ScenarioError(problems)
            yield solve(environment, how.solver, stop, how.step)

    def cost(self, values: Values, how: Approximation) -> Cost:
        one = datasheet(how.solver).cost(self.condition.under(values, how), 1)
        return replace(one, seconds=one.seconds * len(self.starts), memory=one.memory + one.disk)

    def _price(self, values: Values, how: Approximation) -> float:
        """For one start."""
        return datasheet(how.solver).cost(self.condition.under(values, how), 1).seconds

    def held(self, values: Values, how: Approximation) -> Approximation:
        if (fidelity := datasheet(how.solver).fidelity) is None:
            return how
        sections, step = fidelity.held(self.condition.under(values, how))
        return replace(how, sections=how.sections | sections, step=step / _STEP_MARGIN)

    def _grid_solvers(self, environment: Environment, asked: str) -> list[str]:
        """Those that it may use. Raises ScenarioError if there is none."""
        found = [asked] if asked != AUTO else candidates(environment)
        found = [name for name in found if not SOLVERS[name].samples]
        first = found[0] if found else "macro"
        if problems := datasheet(first).refusals(environment, first):
            message = "counts and densities need a grid solver, and {0.key}: {0.message}"
            raise ScenarioError(replace(p, key="fit", message=message.format(p)) for p in problems)
        return found

    def _first_solver(self, values: Values, options: Options) -> str:
        """The cheapest whose bias is expected to leave half the tolerance to the grid."""
        environment = self.condition.at(values)
        found = self._grid_solvers(environment, options.solver)
        fidelities, half = ((s, datasheet(s).fidelity) for s in found), options.goal.tolerance / 2
        return next((s for s, f in fidelities if f and f.bias(environment, None) < half), found[-1])

    def _sections(self, solver: str, options: Options) -> dict[str, object]:
        """The user's own solver keeps the user's options."""
        fidelity, scenario = datasheet(solver).fidelity, self.condition.scenario
        return fidelity.sections(scenario) if fidelity and options.solver == AUTO else {}

    def rough(self, values: Values, solver: str | None, options: Options) -> Approximation:
        """On the finest grid that is cheap, and still shows every lane."""
        solver = solver or self._first_solver(values, options)
        environment = self.condition.at(values)
        usual = np.multiply(environment.grid.shape, datasheet(solver).parts(environment))
        fewest = np.minimum(fewest_squares(environment), usual)
        sections = self._sections(solver, options) | {"meso": Meso(directions=_ROUGH_DIRECTIONS)}
        for factor in _COARSENINGS:
            shape = self._grids.near(np.maximum(usual / factor, fewest))
            found = Approximation(solver, shape, sections)
            if self._price(values, found) <= _ROUGH_SECONDS:
                break
        return found

    def refined(self, values: Values, measured: float, options: Options) -> Approximations:
        is_imposed, goal = options.solver not in (AUTO, "meso"), options.goal
        micro = self._micro(values, measured, options.seed)
        simulated = BATCHES * micro.cells if micro and not is_imposed else 0
        if corrects := simulated > 0 and simulated >= _LEAST_TIMES * measured:
            goal = replace(goal, time_limit=min(goal.time_limit, _CHOOSING_SECONDS))
        chosen, error, warnings = self._chosen(values, replace(options, goal=goal))
        is_cheap = self._price(values, chosen) <= _WORKING_SECONDS
        working = chosen if is_cheap else self.rough(values, chosen.solver, options)
        working = self.held(values, working)
        if micro and corrects:
            choice = f"`{chosen.solver}`, corrected by {simulated:,} cells of `micro`"
            return Approximations(working, micro, choice=choice)
        finer = replace(chosen, shape=_subdivided(chosen.shape, 2))
        is_affordable = self._price(values, finer) <= _FINER_SECONDS
        accurate = self.held(values, finer if is_affordable else chosen)
        seconds = _SPARE_CHECK_SECONDS if micro else _CHECK_SECONDS
        check = self._meso(values, accurate, seconds) or micro
        if error is not None and error > goal.tolerance and not (check and is_imposed):
            cure = "Remove fit.solver" if is_imposed else "Raise --time-limit"
            warnings.append(
                f"the error of `{chosen.solver}` is estimated at {wording.percent(error)} in its "
                f"bins, beyond the tolerance. {cure}."
            )
        choice = f"`{chosen.solver}` on {' x '.join(map(str, accurate.shape))} grid squares"
        return Approximations(working, accurate, check, is_imposed, choice, error, warnings)

    def _chosen(
        self, values: Values, options: Options
    ) -> tuple[Approximation, float | None, list[str]]:
        """As by `phenomig run`, in these bins; with its estimated error, and its warnings."""
        own, goal = self.condition.at(values), options.goal
        allowed = self._grid_solvers(own, options.solver)
        if datasheet(first := allowed[0]).fidelity is None:  # it has no error to estimate
            squares = np.multiply(own.grid.shape, datasheet(first).parts(own))
            return Approximation(first, self._grids.near(squares)), None, []
        rough = self.rough(values, allowed[-1], options).shape
        shape = self._grids.near(np.minimum(own.grid.shape, np.multiply(rough, 2)))

        def search() -> list[object]:
            within = _InBins(goal.tolerance, None, goal.time_limit, tuple(self.bins.widths))
            trials = PricedTrials(options.monitor, options.threads, goal.time_limit)
            environment = self.condition.at(values, shape)
            result, record = Search(environment, within, trials, allowed).conclude()
            accuracy, refine = record["accuracy"], result.scenario.refine.model_dump()
            # The last warning of a search that falls short is advice to users of `run`.
            error, warnings = accuracy["error_estimate"], record["warnings"]
            warnings = warnings if accuracy["tolerance_met"] or error is None else warnings[:-1]
            # A pattern is judged at the best values, which may not be these.
            return [result.solver, refine, error, [w for w in warnings if w != PATTERN_WARNING]]

        solver, refine, error, warnings = options.once(repr((options.seed, values, goal)), search)
        fine = _subdivided(shape, refine["grid"])
        sections = self._sections(solver, options) | {"refine": Refine(**refine)}
        return Approximation(solver, fine, sections), error, warnings

    def _micro(self, values: Values, measured: float, seed: int) -> Approximation | None:
        """If it can be afforded, and has no bias from a noisy density or from a cue's grid."""
        environment = self.condition.at(values)
        if environment.scenario.cells_interact or environment.live_laws:
            return None
        wanted = int(np.clip(_TIMES_THE_DATA * measured, _FEWEST_WANTED, _MOST_WANTED)) // BATCHES
        found = Approximation("micro", self._grids.for_counting(), cells=_PRICED_CELLS)
        affordable = int(_PRICED_CELLS * _MICRO_SECONDS / BATCHES / self._price(values, found))
        if (cells := min(wanted, affordable)) < _FEWEST_IN_A_BATCH:
            return None
        seeds = Purpose.ACCURATE.seeds(seed, BATCHES)
        return replace(found, cells=int(rounded(cells, 2)), seeds=seeds)

    def _meso(self, values: Values, other: Approximation, seconds: float) -> Approximation | None:
        """On the grid of another solver, if it is sound there and quick enough."""
        found, meso = Approximation("meso", other.shape, {"meso": Meso()}), datasheet("meso")
        environment = self.condition.under(values, found)
        if other.solver == "meso" or meso.refusals(environment, "meso") or not meso.fidelity:
            return None
        spacing = environment.grid.spacing[np.greater(environment.grid.shape, 1)].max(initial=0)
        if spacing > meso.fidelity.spacing(environment) or list(meso.doubts(environment)):
            return None
        return found if self._price(values, found) <= seconds else None


def _subdivided(shape: tuple[int, ...], parts: int | list[int]) -> tuple[int, ...]:
    """An axis of one square stays so, as nothing varies along it."""
    return tuple(np.where(np.greater(shape, 1), np.multiply(shape, parts), 1).tolist())
