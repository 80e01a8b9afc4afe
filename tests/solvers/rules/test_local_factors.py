"""`macro` with factors of place and time, and each solver's refusals."""

import math

import numpy as np
import pytest
from support import LINE, centres, final, l1, one_substrate, small, solve

import phenomig_cli as phenomig
from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.scenario.expression import parse_expression


@pytest.mark.parametrize(
    ("speed", "turning"), [("1 + x1", "3 - x1"), ("1 + (x1 > 0.43)", "1 + 4 * (x1 > 0.43)")]
)
def test_at_rest_the_density_goes_as_one_over_the_squared_speed(speed, turning):
    rules = {"speed": speed, "turning": turning}
    scenario = one_substrate(domain={"x1": [0, 1]}, rules=rules, time={"end": 300}, epsilon=0.01)
    x1 = centres(scenario)[:, None] + np.linspace(-0.0495, 0.0495, 100)
    expected = (evaluate(parse_expression(speed), [x1]) ** -2).mean(axis=1)
    assert l1(final(scenario), expected / expected.mean()) < 0.005


GAMMA = {"type": "gamma", "cv": 0.3}


def on_a_ring(squares):
    return one_substrate(
        domain={"x1": [0, 2 * math.pi]},
        boundary="periodic",
        ecm="exp(0.7 * sin(x1))",
        sensing={"radius": [0.1, 1]},
        rules={"speed": "1 + 0.4 * cos(x1)"},
        epsilon=0.01,
        refine={"grid": 1},
        grid={"spacing": 2 * math.pi / squares},
    )


@pytest.mark.parametrize(
    "kernel", ["dirac", "half_von_mises", {"type": "half_von_mises", "memory": 0.5}]
)
def test_the_flux_is_right_to_first_order(kernel):
    """The gap from the kinetic equation falls as ε², and is far below the first-order terms."""

    def gap(epsilon, closure="consistent"):
        changes = {"kernel": kernel, "epsilon": epsilon, "macro.closure": closure}
        changes |= {"rules.turning": "1.5 + sin(x1 + 1)", "speed_distribution": GAMMA}
        scenario = phenomig.load(on_a_ring(128), changes)
        return l1(final(scenario), final(scenario, "meso"))

    coarse, fine = gap(0.08), gap(0.04)
    assert fine < coarse / 3
    assert fine < gap(0.04, "transport") / 10


def test_more_speeds_than_the_grid_can_carry_do_no_harm():
    """With a band of places for each of 24 speeds, the limiter would put `meso` 16% off."""
    many = phenomig.load(on_a_ring(64), {"meso.speeds": 24})
    assert l1(final(many, "meso"), final(on_a_ring(512))) < 0.01


def test_cells_keep_their_old_speed_until_they_turn():
    scenario = one_substrate(
        domain={"x1": [-6, 6]},
        ecm="exp(x1)",
        initial="exp(-x1^2)",
        rules={"speed": "where(t > 0.37, 0.2, 1)", "turning": 0.5},
        epsilon=0.05,
    )
    moved = np.diff(solve(scenario)["substrate_position"].ravel())
    assert moved == pytest.approx(math.tanh(0.5) * (0.37 + 0.2 * 0.63 + 0.8 * 0.1), rel=0.003)


def test_gamma_speeds_spread_cells_further():
    changes = {"initial": "exp(-4 * x1^2)", "speed_distribution": {"type": "gamma", "cv": 0.7}}
    spread = solve(one_substrate(**changes, epsilon=0.02))["substrate_spread"].ravel()
    assert np.diff(spread**2) == pytest.approx(2 * 1.49 * 0.02, rel=0.005)


def test_cells_that_a_rule_holds_still_go_on_when_it_lets_them():
    changes = {"initial": "exp(-4 * x1^2)", "epsilon": 0.02, "walls": "abs(x1) > 3.95"}
    run = solve(one_substrate(**changes, rules={"speed": "t > 0.5"}, time={"end": 1.02}))
    assert np.diff(run["substrate_spread"].ravel() ** 2) == pytest.approx(0.02, rel=0.005)
    assert run["mass"][-1] == pytest.approx(run["mass"][0], rel=1e-12)


@pytest.mark.parametrize(
    ("solver", "changes", "words"),
    [
        ("macro", {"rules.direction": "1 + h1"}, "rules.direction: `macro` takes no rule on"),
        ("macro", {"rules.speed": "1 + ahead(fast)"}, r"rules.speed: .* reads ahead\(fast\)"),
        ("macro", {"rules.death": "phenotype"}, "rules.death: .* reads phenotype"),
        ("macro", {"rules.turning": "x1"}, "rules.turning: it falls to 0"),
        ("macro", {"cell_types": {"a": 1, "b": 1}}, "cell_types: `macro` has cells of one type"),
        ("macro", {"rates.switching": 0}, "rates.switching: .* needs switches"),
        ("macro", {"rules.speed": 2, "macro.closure": "fast_turning"}, "`fast_turning` takes no"),
        ("reduced", {"rules.speed": 2}, "rules.speed: `reduced` takes no rule on speed"),
        ("reduced", {"speed_distribution": {"type": "gamma", "cv": 1}}, "no gamma speeds"),
    ],
)
def test_a_refusal_names_the_rule_and_a_solver_that_takes_it(solver, changes, words):
    scenario = phenomig.load(small(**LINE, epsilon=0.1), changes)
    with pytest.raises(phenomig.ScenarioError, match=f"{words}.*`phenomig meso`"):
        solve(scenario, solver)
    assert solve(scenario, "meso").status == "complete"


def test_fixed_steps_take_no_rules():
    scenario = small(rules={"speed": 2}, micro={"method": {"type": "nanbu", "dt": 0.001}})
    with pytest.raises(phenomig.ScenarioError, match=r"Set micro\.method to exact"):
        solve(scenario, "micro")


@pytest.mark.parametrize(
    ("solver", "rules", "words"),
    [
        ("macro", {"turning": "1e-3 + x1^2"}, "flight length"),
        ("macro", {"speed": "1 + sin(300 * t) / 2"}, "the rules change within a few flights"),
        ("meso", {"speed": "1 + sin(1e5 * t) / 2"}, "change faster than `meso` can follow"),
        ("meso", {"speed": "0.1 + (vigour > 1.1)"}, "nodes of a trait are too few for the rules"),
        ("meso", {"direction": "abs(x1 * h1 - 1.2345) < 1e-7"}, "0 for every heading that was"),
        ("meso", {"turning": "1 + 1e4 * (x1 > 0)"}, "turn more than twice in a step"),
    ],
)
def test_a_rule_that_a_solver_cannot_follow_gets_a_warning(solver, rules, words):
    changes = {"epsilon": 0.004, "traits": {"vigour": {"type": "lognormal", "cv": 0.5}}}
    changes |= {"grid": {"spacing": 1}, "refine": {"grid": 1}, "time": {"end": 0.2}}
    assert not solve(one_substrate(**changes, rules={"speed": "1 + t"}), solver).warnings
    assert words in " ".join(solve(one_substrate(**changes, rules=rules), solver).warnings)


@pytest.mark.parametrize(
    ("key", "count", "changes"),
    [
        ("traits", 4, {"rules": {"speed": "vigour", "direction": "exp(2 * h1)"}, "epsilon": 0.02}),
        ("speeds", 4, {"speed_distribution": {"type": "gamma", "cv": 0.4}, "epsilon": 5}),
    ],
)
def test_too_few_nodes_leave_ripples_and_a_warning(key, count, changes):
    scenario = one_substrate(
        traits={"vigour": {"type": "uniform", "between": [0.2, 1.8]}},
        initial="exp(-50 * x1^2)",
        grid={"spacing": 0.025},
        time={"end": 1.5},
        **changes,
    )
    few, many = (solve(phenomig.load(scenario, {f"meso.{key}": n}), "meso") for n in (count, 32))
    assert l1(few["density", -1], many["density", -1]) > 0.05
    assert f"meso.{key}" in " ".join(few.warnings)
    assert not many.warnings
