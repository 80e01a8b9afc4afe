"""The decisions of `phenomig run`, on made-up solvers whose error and price follow known laws.

The exact density is 1 on a line. A solution with error e is 1 + e on the left half, and 1 − e on
the right. Nothing is solved, and the clock is the sum of the prices.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import one_substrate

from phenomig_cli.common.errors import InputError, RunError
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.choice.search import Search
from phenomig_cli.running.choice.trials import OutOfTimeError, PricedTrials
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.scenario.numerics import Meso
from phenomig_cli.solvers import datasheet
from phenomig_cli.solvers.contract import Fidelity
from phenomig_cli.store.result import Result

SPACING = 0.0002  # a pilot can check a grid solution cheaply only over thousands of bins
HALF_THE_NODES = Meso(directions=8)


@dataclass(frozen=True)
class Grids:
    error: float = 0.1  # on the scenario's grid
    order: float = 1.5
    price: float = 0.01  # there too; it grows as the square of the level
    node_error: float = 0.0  # of second order
    bias: float = 0.0  # that the solver owns up to
    true_bias: float = 0.0
    warnings: tuple[str, ...] = ()
    coarsest: float = 0.5  # it fails on a coarser level

    def size(self, scenario):
        return scenario.refine.grid[0] / 2 ** (scenario.grid.spacing[0] > 1.5 * SPACING)

    def seconds(self, level):
        return self.price * level**2

    def density(self, scenario, squares):
        if (level := self.size(scenario)) < self.coarsest:
            raise RunError("no cells")
        nodes = scenario.refine.velocities / (2 if scenario.meso == HALF_THE_NODES else 1)
        error = self.error / level**self.order + self.node_error / nodes**2 + self.true_bias
        return 1 + error * np.repeat([1, -1], squares // 2)


@dataclass(frozen=True)
class Cells:
    price: float = 2e-8  # of each
    bias, warnings = 0.0, ()

    def size(self, scenario):
        return scenario.micro.cells

    def seconds(self, cells):
        return self.price * cells

    def density(self, scenario, squares):
        cells = self.size(scenario)
        counts = np.random.default_rng(cells).multinomial(cells, np.full(squares, 1 / squares))
        return counts * squares / cells


class MadeUp(Result):
    def __init__(self, scenario, solver, density, warnings):
        self._scenario, self.solver, self.provenance = scenario, solver, {"warnings": warnings}
        self.time, self.final = np.array([0.0, 1.0]), {"density": density, "substrate_share": [1.0]}
        self.final |= {"mass": 2.0, "region_mass": [density[: len(density) // 2].mean()]}
        if solver == "micro":
            cells = scenario.micro.cells
            self.final |= {"count": density * cells / len(density), "region": [0]}
            self.final["region_mass_stderr"] = [1 / math.sqrt(cells)]
        self.dimensions = dict.fromkeys(self.final, ("time",))

    @property
    def scenario(self):
        return self._scenario

    def _read(self, name, part):
        return np.array([self.final[name]] * 2)[part]


class MadeUpTrials(PricedTrials):
    def __init__(self, laws, limit, slowness):
        super().__init__(Monitor(), 1, limit)
        self.laws, self.slowness, self.sizes = laws, slowness, {solver: [] for solver in laws}

    def price(self, environment, solver):
        return self.laws[solver].seconds(self.laws[solver].size(environment.scenario))

    def solve(self, environment, solver, keep=True):
        law, scenario = self.laws[solver], environment.scenario
        self._spent += self.slowness * self.price(environment, solver)
        if self._spent > self._deadline:
            raise OutOfTimeError
        if scenario.meso != HALF_THE_NODES:
            self.sizes[solver].append(law.size(scenario))
        density = law.density(scenario, environment.grid.shape[0])
        return MadeUp(scenario, solver, density, law.warnings)


class Outcome:
    def __init__(self, result, record, trials):
        self.solver, self.warnings, self.seconds = result.solver, record["warnings"], trials.elapsed
        self.true_error = np.abs(result["density", -1] - 1).mean()
        self.left_error = abs(result["region_mass", -1][0] - 1)
        self.tried, self.accuracy = trials.sizes, record["accuracy"]
        self.estimate, self.choice = self.accuracy["error_estimate"], self.accuracy["choice"]


@pytest.fixture
def search(monkeypatch):
    line = {"domain": {"x1": [0, 2]}, "grid": {"spacing": SPACING}, "regions": {"left": "x1 < 1"}}
    environment = Environment.of(one_substrate(**line))

    def conclude(tolerance=0.02, limit=1e9, slowness=1, **laws):
        def made_up(solver):
            fidelity = Fidelity(
                sections=lambda _: {},
                bias=lambda *_: laws[solver].bias,
                rougher=lambda _: {"meso": HALF_THE_NODES},
            )
            return replace(datasheet(solver), fidelity=fidelity, parts=lambda _: [1])

        for module in ("route", "ladder"):
            monkeypatch.setattr(f"phenomig_cli.running.choice.{module}.datasheet", made_up)
        trials = MadeUpTrials(laws, limit, slowness)
        found = Search(environment, Goal(tolerance, None, limit), trials, list(laws)).conclude()
        return Outcome(*found, trials)

    return conclude


# The ladder.


@pytest.mark.parametrize("order", [0.8, 1.2, 1.6])
def test_three_grids_give_the_true_error_and_no_needless_grid_follows(search, order):
    found = search(meso=Grids(order=order))
    assert found.estimate == pytest.approx(math.hypot(found.true_error, 0.002), rel=0.01)
    assert found.left_error < found.accuracy["region_error"]["left"] < 4 * found.left_error
    levels = np.array(found.tried["meso"])
    assert found.estimate <= 0.02 < 0.1 / levels[-2] ** order
    assert list(levels[:2]) == [0.5, 1]
    assert all(1.5 <= ratio <= 3 for ratio in levels[1:] / levels[:-1])


def test_an_order_too_good_to_believe_errs_on_the_safe_side(search):
    found = search(meso=Grids(order=3))
    assert 2 * found.true_error < found.estimate <= 0.02


def test_two_grids_suffice_where_they_agree(search):
    found = search(meso=Grids(error=0.001))
    assert found.tried["meso"] == [0.5, 1]
    assert "on the scenario's grid" in found.choice


def test_a_warning_stands_until_three_grids_converge(search):
    law = Grids(error=0.001, warnings=("too coarse",))
    loose, tight = search(0.1, meso=law), search(0.02, meso=law)
    assert (len(loose.tried["meso"]), loose.warnings) == (2, ["too coarse"])
    assert loose.estimate == pytest.approx(0.05, rel=0.01)
    assert (len(tight.tried["meso"]), tight.warnings) == (3, [])


def test_too_few_nodes_start_the_ladder_again_with_twice_as_many(search):
    found = search(meso=Grids(error=0.001, node_error=0.1))
    assert found.tried["meso"] == [0.5, 1] * 3
    assert "with 4 times the usual directions" in found.choice
    assert found.true_error < found.estimate <= 0.02


def test_only_the_half_grid_may_fail(search):
    assert search(meso=Grids(error=0.001, coarsest=1)).tried["meso"] == [0.5, 1, 2]
    with pytest.raises(RunError, match="no cells"):
        search(meso=Grids(coarsest=2))


def test_no_grid_is_refined_to_cure_a_bias(search):
    found = search(macro=Grids(error=0.001, bias=0.1))
    assert found.tried["macro"] == [0.5, 1]
    assert "No solver is likely to meet it" in found.warnings[-1]


# The sampling.


@pytest.mark.parametrize("tolerance", [0.05, 0.01])
def test_a_small_pilot_comes_before_a_sample_that_just_meets_the_tolerance(search, tolerance):
    found = search(tolerance, micro=Cells())
    pilot, full = found.tried["micro"]
    assert pilot < full / 20
    assert 0.7 * tolerance < found.true_error < found.estimate <= tolerance


def test_a_sample_that_is_too_dear_is_cut_down_to_the_time_limit(search):
    found = search(0.002, limit=10, micro=Cells())
    assert 5 < found.seconds <= 10
    assert not found.accuracy["tolerance_met"]
    enough = search(0.002, limit=1.1 * found.accuracy["seconds_needed"], micro=Cells())
    assert enough.accuracy["tolerance_met"]


SUSPECT = Grids(error=0.001, price=1e-7, bias=0.021)


def test_a_pilot_clears_a_grid_solution_of_a_bias_that_it_does_not_have(search):
    found = search(macro=SUSPECT, micro=Cells(), limit=0.2)
    assert (found.solver, found.accuracy["tolerance_met"]) == ("macro", True)
    assert "checked against" in found.choice
    assert max(found.tried["micro"]) < search(micro=Cells()).tried["micro"][-1] / 4


def test_a_pilot_shows_a_bias_that_the_solver_understates(search):
    found = search(macro=replace(SUSPECT, true_bias=0.2), micro=Cells(), limit=0.2)
    assert found.tried["macro"]
    assert found.solver == "micro"
    assert found.true_error < found.estimate


# The search.


@pytest.mark.parametrize(
    ("price", "chosen", "other"), [(1e-11, "micro", "meso"), (1, "meso", "micro")]
)
def test_the_cheapest_solver_that_meets_the_tolerance_is_the_only_one_tried(
    search, price, chosen, other
):
    found = search(meso=Grids(), micro=Cells(price))
    assert (found.solver, found.tried[other]) == (chosen, [])


def test_a_cheap_solver_is_passed_over_for_its_bias(search):
    found = search(macro=Grids(price=1e-6, bias=0.05), meso=Grids())
    assert (found.solver, found.tried["macro"]) == ("meso", [])
    assert "`macro` could be off with such long flights" in found.choice


def test_it_changes_solver_when_a_grid_proves_dearer_than_was_guessed(search):
    found = search(meso=Grids(error=0.3, order=1, price=0.05), micro=Cells())
    assert (found.solver, found.tried["meso"]) == ("micro", [0.5, 1])


def test_short_of_time_it_takes_the_finest_grid_that_fits_and_prices_the_rest(search):
    found = search(0.003, limit=1, meso=Grids())
    assert 0.4 < found.seconds <= 1
    assert found.estimate == pytest.approx(found.true_error)
    assert "Meeting it should take about" in found.warnings[-1]
    assert found.accuracy["seconds_needed"] >= 2


def test_a_step_that_would_gain_little_is_not_taken(search):
    """The grid's error of 4% is worth curing, but not beside a bias of 10%."""
    found = search(macro=Grids(error=0.04, bias=0.1))
    assert found.tried["macro"] == [0.5, 1]
    assert len(search(macro=Grids(error=0.04)).tried["macro"]) > 2


def test_a_trial_that_overruns_leaves_the_answer_before_it(search):
    found = search(limit=1, slowness=50, meso=Grids())
    assert (found.tried["meso"], found.accuracy["tolerance_met"]) == ([0.5, 1], False)


def test_with_no_answer_it_says_why(search):
    with pytest.raises(RunError, match="The quickest, `meso`, should take"):
        search(limit=1, meso=Grids(price=100), micro=Cells(10))
    with pytest.raises(InputError, match="no solver fits into the memory"):
        search(meso=Grids(price=math.inf))
