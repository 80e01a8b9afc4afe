"""Rules on one substrate with a flat ECM, where the mean square and the drift are known."""

import math

import numpy as np
import pytest
from scipy import integrate, special
from support import one_substrate, solve

import phenomig_cli as phenomig

EPSILON, END, CELLS = 0.3, 4.0, 20_000
CASES = [("micro", 1), ("micro", 2), ("micro", 3), ("meso", 1), ("meso", 2)]
everywhere = pytest.mark.parametrize(("solver", "ndim"), CASES)


def furth(square, persistence):
    return 2 * square * persistence * (END - persistence * (1 - math.exp(-END / persistence)))


def over_headings(ndim, value, weight):
    """The mean of a function of h1, under a weight that is one too."""
    if ndim == 1:
        return (value(1) * weight(1) + value(-1) * weight(-1)) / (weight(1) + weight(-1))

    def integral(function):
        def at(angle):
            return function(math.cos(angle)) * math.sin(angle) ** (ndim - 2)

        return integrate.quad(at, 0, math.pi)[0]

    return integral(lambda h: value(h) * weight(h)) / integral(weight)


def mean_cosine(ndim, k):
    return over_headings(ndim, lambda h: h, lambda h: math.exp(k * (h - 1)))


def spread(solver, ndim, cells=CELLS, **changes):
    """By axis, the mean square displacement and the late drift, each with its allowed error."""
    axes = ("x1", "x2", "x3")[:ndim]
    scenario = one_substrate(
        domain=dict.fromkeys(axes, (-12, 12)),
        initial={"type": "gaussian", "center": 0, "sigma": 1},
        epsilon=EPSILON,
        time={"end": END, "save_every": END / 2},
        grid={"spacing": 0.375 if solver == "meso" else 6},
        micro={"cells": cells, "tracks": cells},
        **changes,
    )
    run = solve(scenario, solver)
    if solver == "meso":
        mean, deviation = run["substrate_position"][:, 0], run["substrate_spread"][:, 0]
        square = deviation[-1] ** 2 - deviation[0] ** 2 + (mean[-1] - mean[0]) ** 2
        drift = (mean[-1] - mean[-2]) / (END / 2)
        return (square, 0.02 * square), (drift, 0.02 * np.abs(drift) + 1e-9)
    start, middle, end = run["track_position"]
    samples = (end - start) ** 2, (end - middle) / (END / 2)
    return [(each.mean(axis=0), 4 * each.std(axis=0) / math.sqrt(cells)) for each in samples]


def assert_within(found, expected):
    assert (np.abs(found[0] - expected) <= found[1]).all(), (found, expected)


def along_x1(ndim, value):
    return value * np.eye(ndim)[0]


def test_the_reference_in_the_plane_is_a_ratio_of_bessel_functions():
    assert mean_cosine(2, 1.5) == pytest.approx(special.i1(1.5) / special.i0(1.5))


@everywhere
def test_cells_that_differ_and_vary_their_speed(solver, ndim):
    squares, _ = spread(
        solver,
        ndim,
        traits={"vigour": {"type": "lognormal", "cv": 0.4}},
        speed_distribution={"type": "gamma", "cv": 0.5},
        rules={"speed": "vigour"},
    )
    assert_within(squares, furth(1.16 * 1.25, EPSILON) / ndim)


@pytest.mark.parametrize("solver", ["micro", "meso"])
@pytest.mark.parametrize("cv", [0.05, 1.5, 3])
def test_gamma_speeds_of_any_width(solver, cv):
    scenario = one_substrate(
        speed=0.1,
        domain={"x1": [-12, 12]},
        initial="exp(-x1^2)",
        epsilon=EPSILON,
        speed_distribution={"type": "gamma", "cv": cv},
        time={"end": END},
        micro={"cells": CELLS, "tracks": CELLS},
    )
    run, expected = solve(scenario, solver), furth(0.01 * (1 + cv**2), EPSILON)
    assert run["substrate_speed", -1] == pytest.approx(0.1, rel=0.005 + 4 * cv / math.sqrt(CELLS))
    if solver == "meso":
        assert np.diff(run["substrate_spread"].ravel() ** 2) == pytest.approx(expected, rel=0.02)
    else:
        squares = np.diff(run["track_position"], axis=0) ** 2
        assert abs(squares.mean() - expected) < 4 * squares.std() / math.sqrt(CELLS)


@everywhere
def test_small_turns_lengthen_the_persistence(solver, ndim):
    squares, _ = spread(solver, ndim, rules={"direction": "exp(0.8 * straight)"})
    assert_within(squares, furth(1, EPSILON / (1 - mean_cosine(ndim, 0.8))) / ndim)


@everywhere
@pytest.mark.parametrize("rule", ["exp(1.5 * h1)", "exp(3 * (ahead(scent) - scent))"])
def test_a_bias_gives_a_drift(solver, ndim, rule):
    _, drift = spread(solver, ndim, cues={"scent": "x1"}, rules={"direction": rule})
    assert_within(drift, along_x1(ndim, mean_cosine(ndim, 1.5)))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bias_that_rejects_almost_every_proposal(ndim):
    _, drift = spread("micro", ndim, 3000, rules={"direction": "exp(200 * h1)"})
    assert_within(drift, along_x1(ndim, mean_cosine(ndim, 200)))


@everywhere
@pytest.mark.parametrize("rule", ["1 - 0.6 * h1", "1 - 1.2 * (ahead(scent) - scent)"])
def test_longer_flights_one_way_give_a_drift(solver, ndim, rule):
    _, drift = spread(solver, ndim, cues={"scent": "x1"}, rules={"turning": rule})
    expected = over_headings(ndim, lambda h: h, lambda h: 1 / (1 - 0.6 * h))
    assert ndim != 2 or expected == pytest.approx((1 - math.sqrt(1 - 0.6**2)) / 0.6)
    assert_within(drift, along_x1(ndim, expected))


@everywhere
def test_grooves_share_the_spreading_between_the_axes(solver, ndim):
    squares, _ = spread(solver, ndim, rules={"direction": "exp(1.5 * (2 * h1^2 - 1))"})
    along = over_headings(ndim, lambda h: h**2, lambda h: math.exp(3 * h**2))
    shares = [along, *[(1 - along) / max(1, ndim - 1)] * (ndim - 1)]
    assert_within(squares, furth(1, EPSILON) * np.array(shares))


@pytest.mark.parametrize("solver", ["micro", "meso", "macro"])
def test_a_pulse_far_shorter_than_a_flight_kills_its_share(solver):
    rules = {"death": "abs(t - 40.3137) < 5e-6"}
    changes = {"growth": {"death": 1e5}, "rules": rules, "micro": {"cells": CELLS}}
    run = solve(one_substrate(time={"start": 40, "end": 41}, **changes), solver)
    noise = 4 * math.sqrt((math.e - 1) / CELLS) if solver == "micro" else 1e-3
    assert run["mass"][-1] / run["mass"][0] == pytest.approx(1 / math.e, rel=noise)


@pytest.mark.parametrize("walls", [None, "x2 > 0.5 + 0.1 * x1"])
def test_a_film_far_thinner_than_a_flight_kills_those_that_cross_it(walls):
    scenario = one_substrate(
        domain={"x1": [0, 2], "x2": [-1, 1]},
        walls=walls,
        initial="(x1 < 0.5) * (x2 < 0)",
        rules={"direction": "h1 > 0.99999", "death": "abs(x1 - 1) < 5e-7"},
        growth={"death": 1e6},
        time={"end": 1.2},
        micro={"cells": 2000},
    )
    mass = solve(scenario, "micro")["mass"]
    assert mass[-1] / mass[0] == pytest.approx(1 / math.e, abs=4 * math.sqrt(0.25 / 2000))


def test_a_cell_at_rest_keeps_its_heading():
    """Half face each way. One half dies, and the other never turns, so it stays a half."""
    rules = {"speed": 0, "turning": 0, "death": "h1 > 0"}
    scenario = one_substrate(rules=rules, growth={"death": 50}, micro={"cells": CELLS})
    for solver in ("micro", "meso"):
        mass = solve(scenario, solver)["mass"]
        assert mass[-1] / mass[0] == pytest.approx(0.5, abs=2 / math.sqrt(CELLS))


@pytest.mark.parametrize("solver", ["micro", "meso"])
@pytest.mark.parametrize("changes", [{"rules.direction": "ahead(spot)"}, {"ecm": "x1 > 3.9"}])
def test_with_no_weight_in_reach_all_headings_are_alike(solver, changes):
    scenario = one_substrate(
        cues={"spot": "x1 > 3.9"},
        rules={"direction": "exp(3 * h1)"},
        initial="exp(-9 * x1^2)",
        micro={"cells": CELLS},
    )
    run = solve(phenomig.load(scenario, changes), solver)
    assert abs(run["substrate_position", -1]) < 0.02
    assert run["substrate_spread", -1] > 0.4


@pytest.mark.parametrize("solver", ["micro", "meso"])
def test_families_that_divide_faster_take_over(solver):
    scenario = one_substrate(
        traits={"drive": {"type": "uniform", "between": [0, 2]}},
        cell_types={"keen": {"share": 1}, "idle": {"share": 3}},
        rules={"division": "keen * drive"},
        growth={"rate": 1},
        micro={"cells": CELLS},
    )
    run, keen = solve(scenario, solver), 0.25 * math.expm1(2) / 2
    allowed = 0.04 if solver == "micro" else 1e-3
    assert run["mass"][-1] / run["mass"][0] == pytest.approx(0.75 + keen, rel=allowed)
    assert run["type_share", -1][0] == pytest.approx(keen / (0.75 + keen), rel=allowed)
    assert run["type_density", -1].sum(axis=0) == pytest.approx(run["density", -1])


@pytest.mark.parametrize("walls", [None, "x2 > 0.9"])
@pytest.mark.parametrize(
    "rules",
    [
        {"death": "ground"},
        {"death": "where(left > 0, left / left^2, 0)"},
        {
            "death": "left / (left + right)",
            "direction": "1 + 0 * (ahead(left) / (ahead(left) + ahead(right)))",
        },
    ],
)
def test_cells_cross_an_edge_at_which_intervals_alone_give_no_bound(rules, walls):
    """The cells mix far faster than they die, so half the dish kills at half the rate."""
    scenario = one_substrate(
        domain={"x1": [-0.1, 0.1], "x2": [0, 1]},
        substrates={"lane": {"speed": 3}, "ground": {"speed": 3}},
        layout={"type": "fields", "concentrations": {"lane": "x1 > 0"}, "background": "ground"},
        walls=walls,
        cues={"left": "x1 < 0", "right": "x1 >= 0"},
        rules=rules,
        growth={"death": 1},
        micro={"cells": 3000},
    )
    mass = solve(scenario, "micro")["mass"]
    assert mass[-1] / mass[0] == pytest.approx(math.exp(-0.5), abs=4 * math.sqrt(0.25 / 3000))


def test_a_rate_that_reads_the_heading_follows_its_reflection_at_a_wall():
    """Cells fly up, are turned to the left by a slanted wall, and die only on that second leg."""
    scenario = one_substrate(
        domain={"x1": [-3, 1], "x2": [0, 2]},
        walls="x2 > 1 - x1",
        initial="(abs(x1) < 0.01) * (x2 < 0.01)",
        rules={"direction": "h2 > 0.99999", "turning": 0, "death": "h1 < -0.9"},
        growth={"death": 2},
        time={"end": 1.5},
        micro={"cells": 3000},
    )
    mass = solve(scenario, "micro")["mass"]
    assert mass[-1] / mass[0] == pytest.approx(math.exp(-1.01), abs=4 * math.sqrt(0.25 / 3000))
