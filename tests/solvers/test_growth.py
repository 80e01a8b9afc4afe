"""Cells that divide and die, against closed forms and against each other."""

import math

import numpy as np
import pytest
from support import SHAPES, l1, long, one_substrate, small, solve

import phenomig_cli as phenomig
from phenomig_cli.analysis.fronts import Wave
from phenomig_cli.fields.grid import halvings
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import GROWTH_PER_SPAN
from phenomig_cli.solvers import turnover
from phenomig_cli.solvers.micro import batch, families

GRID_SOLVERS = {
    "macro": ("macro", {}),
    "fast turning": ("macro", {"macro.closure": "fast_turning"}),
    "fast switching": ("macro", {"macro.closure": "fast_switching"}),
    "reduced": ("reduced", {}),
    "meso": ("meso", {}),
}
CROWDED = {"rate": [1.5, 0.3], "death": [0.1, 0.4], "capacity": 0.6}
PLANE = {"domain.x2": [0, 1], "boundary": {"x2": "periodic"}}


def by(name, scenario, **more):
    solver, changes = GRID_SOLVERS.get(name, (name, {}))
    return solve(phenomig.load(scenario, changes | more), solver)


def free(growth, **changes):
    return phenomig.load(one_substrate(growth=growth, initial=1), changes)


@pytest.mark.parametrize("walls", [None, "hypot(x1, x2 - 0.5) < 0.33"])
@pytest.mark.parametrize("name", [*GRID_SOLVERS, "micro"])
def test_a_uniform_start_follows_the_logistic_curve(name, walls):
    changes = {"domain.x1": [-1, 1], "time": {"end": 3, "save_every": 1}, "walls": walls}
    changes |= {"micro.cells": 10_000, "epsilon": 0.02}
    run = by(name, free({"rate": 1, "capacity": 6}, **PLANE, **changes))
    expected = 6 / (1 + 5 * np.exp(-run.time))
    tolerance = 0.02 if name == "micro" else 0.002
    np.testing.assert_allclose(run["mass"] / run["mass"][0], expected, rtol=tolerance)
    assert abs(run.summary()["mass_drift"]) < 1e-11


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        (name, shape)
        for name in (*GRID_SOLVERS, "micro")
        for shape in SHAPES
        if shape != "3D" or name not in ("meso", "fast switching")
    ],
)
def test_births_and_deaths_account_for_the_mass(name, shape):
    run = by(name, small(**SHAPES[shape], growth=CROWDED, epsilon=0.02))
    change = run["mass"] - run["mass"][0]
    np.testing.assert_allclose(run["births"] - run["deaths"], change, atol=1e-11 * run["mass"][0])
    assert run["density"].min() >= 0
    assert run["deaths"][-1] > 0.1 * run["mass"][0]


def settled_speed(run):
    """A pulled front lags by 3/2k log t, and then by a term in 1/√t."""
    wave, late = Wave(run, 0), np.flatnonzero(run.time >= run.time[-1] / 4)
    t = run.time[late]
    terms = np.stack([t, np.log(t), 1 + 0 * t], axis=1)
    return np.linalg.lstsq(terms, [wave.position(i) for i in late], rcond=None)[0][0]


RATE, TURNING = 1.0, 4.0
FRONTS = [
    ("meso", 1, 2 * math.sqrt(RATE * TURNING) / (TURNING + RATE)),
    ("meso", 2, math.sqrt(RATE * (2 * TURNING + RATE)) / (TURNING + RATE)),
    *(("macro", n, 2 * math.sqrt(RATE / TURNING / n)) for n in (1, 2)),
    *(("reduced", n, 2 * math.sqrt(RATE / TURNING)) for n in (1, 2)),  # whose D is ε
]


def invading(ndim, initial, end):
    changes = {"domain.x1": [0, 45], "initial": initial, "epsilon": 1 / TURNING}
    changes |= {"time": {"end": end, "save_every": end / 20}, "sensing.radius": [0.01, 0.01]}
    changes |= PLANE | {"grid.spacing": [0.1, 0.5]} if ndim == 2 else {}
    return free({"rate": RATE, "capacity": 1}, **changes)


@pytest.mark.parametrize(("name", "ndim", "speed"), FRONTS)
def test_fronts_reach_their_speed(name, ndim, speed):
    found = settled_speed(by(name, invading(ndim, "x1 < 2", 40)))
    assert found == pytest.approx(speed, rel=0.02)


def test_a_shallow_start_sets_the_speed():
    speed = math.sqrt((TURNING + RATE) ** 2 + 1) - TURNING
    run = by("meso", invading(2, "exp(-x1)", 20))
    assert run.summary()["fronts"]["x1"]["speed"] == pytest.approx(speed, rel=0.02)


@pytest.mark.parametrize(
    ("growth", "mean", "variance"),
    [
        ({"rate": 1}, math.e, math.e * (math.e - 1)),
        long({"death": 1}, 1 / math.e, (1 - 1 / math.e) / math.e),
    ],
)
def test_pure_birth_and_pure_death_have_their_mean_and_variance(growth, mean, variance):
    founders, seeds = 50, 200
    scenario = free(growth, **{"micro.cells": founders, "grid.spacing": 1})
    seeded = (scenario.micro.model_copy(update={"seed": seed}) for seed in range(seeds))
    runs = [solve(scenario.model_copy(update={"micro": each}), "micro") for each in seeded]
    counts = np.array([run["count"][-1].sum() for run in runs])
    assert abs(counts.mean() / founders - mean) < 3.5 * math.sqrt(variance / founders / seeds)
    assert counts.var(ddof=1) / founders == pytest.approx(variance, rel=3.5 * math.sqrt(2 / seeds))


@pytest.mark.parametrize(
    ("name", "epsilon", "cells"), [("meso", 0.1, 60_000), ("macro", 0.002, 20_000)]
)
def test_cells_agree_with_the_equations_in_a_crowd(name, epsilon, cells):
    scenario = small(growth=CROWDED, epsilon=epsilon, micro={"cells": cells}, population=2)
    exact, simulated = by(name, scenario), by("micro", scenario)
    found = phenomig.compare(simulated, exact)
    assert found.l1[-1] < found.noise[-1] + 0.02
    assert simulated["mass"][-1] == pytest.approx(exact["mass"][-1], rel=0.015)
    unlimited = by(name, scenario, **{"growth.capacity": None})
    assert l1(unlimited["density"][-1], exact["density"][-1]) > 0.2


@pytest.mark.parametrize(
    ("name", "rates"),
    [("fast turning", (1000, 2)), ("fast switching", (20, 1000))],
)
def test_the_fast_closures_grow_as_cells_do(name, rates):
    changes = {"epsilon": None, "rates": dict(zip(("turning", "switching"), rates, strict=True))}
    changes |= {"growth": {"rate": [2, 0], "death": [0, 1]}, "micro.cells": 20_000}
    scenario = phenomig.load(small(**SHAPES["1D"]), changes)
    assert by(name, scenario)["mass"] == pytest.approx(by("micro", scenario)["mass"], rel=0.03)


def test_cells_keep_up_with_a_young_front():
    changes = {"domain.x1": [0, 8], "time": {"end": 4, "save_every": 1}, "micro.cells": 30_000}
    scenario = phenomig.load(invading(1, "x1 < 2", 4), changes)
    exact, simulated = by("meso", scenario), by("micro", scenario)
    np.testing.assert_allclose(simulated["mass"], exact["mass"], rtol=0.02)
    assert Wave(simulated, 0).position(4) == pytest.approx(Wave(exact, 0).position(4), rel=0.02)


@pytest.mark.parametrize("growth", [CROWDED, {"rate": 1, "death": 0.3}])
def test_threads_do_not_change_the_cells(growth):
    scenario = small(growth=growth, epsilon=0.05, micro={"cells": 9000, "tracks": 20})
    one, two = (solve(scenario, "micro", threads) for threads in (1, 2))
    for name in ("count", "births", "path_position", "path_mother"):
        np.testing.assert_array_equal(one[name], two[name])


@pytest.mark.validation
def test_standard_errors_allow_for_relatives():
    changes = {
        "regions": {"left": "x1 < 0"},
        "epsilon": 0.05,
        "grid.spacing": 1,
        "micro.cells": 200,
    }
    runs = [by("micro", free({"rate": 2}, **changes), **{"micro.seed": s}) for s in range(150)]
    scatter = np.std([run["region_mass"][-1, 0] for run in runs], ddof=1)
    stated = np.mean([run["region_mass_stderr"][-1, 0] for run in runs])
    assert stated == pytest.approx(scatter, rel=0.2)
    pairs = zip(runs[::2], runs[1::2], strict=True)
    assert sum(any(phenomig.compare(*pair).exceeds_noise) for pair in pairs) <= 1


def test_daughters_start_where_their_mothers_are():
    micro = {"micro": {"cells": 100, "tracks": 30, "track_every": 0.01}}
    run = by("micro", free({"rate": 1.5, "death": 0.5}, **micro))
    mothers, paths, frames = run["path_mother"], run["path_position"][..., 0], run["frame_time"]
    assert (mothers < 0).sum() == 30 < len(mothers)
    alive = ~(frames[:, None] < run["path_birth"]) & ~(frames[:, None] >= run["path_death"])
    np.testing.assert_array_equal(np.isfinite(paths), alive)
    daughters = np.flatnonzero((mothers >= 0) & alive.any(axis=0))
    first = alive.argmax(axis=0)[daughters]
    assert np.nanmax(np.abs(paths[first, daughters] - paths[first, mothers[daughters]])) <= 0.02


@pytest.mark.parametrize("capacity", [None, 2])
def test_extinction_is_a_result(capacity):
    growth = {"rate": 0.1, "death": 30, "capacity": capacity}
    changes = {"micro": {"cells": 50, "tracks": 5}, "time": {"end": 2, "save_every": 1}}
    run = by("micro", free(growth, **changes))
    assert run["mass"][-1] == 0 == run.summary()["growth"]["factor"]
    assert not phenomig.compare(run, run).exceeds_noise[-1]


def test_a_population_that_cannot_fit_is_refused():
    with pytest.raises(phenomig.InputError, match=r"memory|micro.cells"):
        by("micro", free({"rate": 25}))


@pytest.mark.parametrize(("rate", "warned"), [(0.1, False), (5, True)])
def test_macro_warns_of_fast_growth(rate, warned):
    run = by("macro", free({"rate": rate}))
    assert ("growth is not slow" in " ".join(run.warnings)) == warned


def test_a_pattern_is_no_front():
    assert not by("macro", free(None, ecm="2 + sin(4*x1)", **{"time.end": 9})).summary()["fronts"]
    assert by("macro", free(None, ecm="exp(x1)", **{"time.end": 9})).summary()["fronts"]


def test_fronts_and_gaps_are_measured():
    """A step spreads as an error function, and a pulse as a Gaussian."""
    changes = {"epsilon": 0.01, "time": {"end": 8, "save_every": 4}, "grid.spacing": 0.02}
    sigma = math.sqrt(2 * 0.01 * 8)
    for initial, place, direction in (("x1 < 1", 1, 1), ("x1 > 1", 1, -1), ("abs(x1) > 2", -2, 1)):
        front = by("macro", free(None, initial=initial, **changes)).summary()["fronts"]["x1"]
        assert (front["position"], front["speed"]) == pytest.approx((place, 0), abs=0.005)
        assert front["width"] == pytest.approx(1.349 * sigma, rel=0.01)
        assert (front["direction"], front["open_share"]) == pytest.approx((direction, 1), abs=0.01)
    pulse = by("macro", free(None, initial="exp(-x1**2/0.18)", **changes)).summary()["fronts"]["x1"]
    assert pulse["pulse_width"] == pytest.approx(2.355 * math.hypot(0.3, sigma), rel=0.01)


@pytest.mark.parametrize("growing", ["x1 > 0", "x1 < 0"])
def test_a_gap_stays_as_open_when_one_sheet_outgrows_the_other(growing):
    changes = {"epsilon": 0.01, "time.end": 2, "grid.spacing": 0.02, "rules.division": growing}
    run = by("macro", free({"rate": 1}, initial="abs(x1) > 2", **changes))
    gap = run.summary()["fronts"]["x1"]
    assert (gap["open_share"], gap["position"]) == pytest.approx((1, -2), abs=0.01)


@pytest.mark.parametrize(
    ("shape", "capacity", "value"), [("1D", "5 /mm", 0.5), ("2D", "1700 /mm^2", 17)]
)
def test_a_capacity_may_have_a_unit(shape, capacity, value):
    scenario = small(**SHAPES[shape], population=9, growth={"rate": "1 /d", "capacity": capacity})
    assert scenario.growth.capacity == pytest.approx(value)
    assert scenario.growth.rate == pytest.approx((1 / 24, 1 / 24))
    with pytest.raises(phenomig.InputError, match="cells per"):
        small(**SHAPES[shape], population=9, growth={"rate": 1, "capacity": "5 /mm^3"})


def test_family_squares_match_a_plain_count():
    environment = Environment.of(small(growth={"rate": 1}))
    rng, shape = np.random.default_rng(0), environment.grid.shape
    rows, cells = np.zeros((3000, batch.COLUMNS)), rng.integers(0, shape, (3000, 2))
    rows[:, batch.POSITION : batch.POSITION + 2] = (cells + 0.5) * environment.grid.spacing / 3
    founders = rng.integers(5, 25, 3000)
    expected = []
    for level, bins in enumerate(halvings(shape)):
        counts = np.zeros((25, *bins), int)
        np.add.at(counts, (founders, *(cells >> level).T), 1)
        expected += list((counts**2).sum(axis=0).ravel())
    assert list(families.family_squares(environment, rows, founders)) == expected


def test_a_span_of_growth_matches_the_exponentials():
    growth = small(growth={"rate": [0.2, 1], "death": [1, 0.1]}).growth
    rng, span = np.random.default_rng(0), GROWTH_PER_SPAN
    amounts, phenotypes = rng.random((2, 3, 50))
    rate, death = span * (0.2 + 0.8 * phenotypes), span * (1 - 0.9 * phenotypes)
    found = turnover.change(growth, amounts, phenotypes, np.ones(1), span)
    after = amounts * found.survival + found.newborn
    assert found.survival == pytest.approx(np.exp(-death), rel=1e-14)
    assert after == pytest.approx(amounts * np.exp(rate - death), rel=1e-14)
    lived = amounts * np.expm1(rate - death) / (rate - death)
    assert found.turnover == pytest.approx([(rate * lived).sum(), (death * lived).sum()], rel=1e-12)
