"""The kinetic solver and the two fast closures."""

import math

import numpy as np
import pytest
from support import CASE_B, CONFIGS, centres, chi_square, final, l1, one_substrate, small, solve

import phenomig_cli as phenomig
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.sensor import Sensor
from phenomig_cli.solvers.meso.velocities import Velocities
from phenomig_cli.solvers.nodes import phenotype_nodes

SMOOTH = CONFIGS / "smooth_gradient.yaml"
BETA = {"type": "beta", "max_speed": 3, "concentration": 3}


def telegraph_error(spacing, boundary, solver, rate=3.0, end=1.3, **changes):
    """A mode cos(kx) has an amplitude with A″ + μ A′ + v² k² A = 0."""
    scenario = one_substrate(
        domain={"x1": [0, 2]},
        boundary=boundary,
        initial="1 + 1e-4*cos(pi*x1)",
        epsilon=1 / rate,
        time={"end": end},
        grid={"spacing": spacing},
        **changes,
    )
    first, second = np.roots([1, rate, math.pi**2])
    amplitude = (
        (second * np.exp(first * end) - first * np.exp(second * end)) / (second - first)
    ).real
    wave = amplitude * np.cos(math.pi * centres(scenario)) * np.sinc(spacing / 2)
    return np.abs((final(scenario, solver) - 1) / 1e-4 - wave).mean()


@pytest.mark.parametrize("boundary", ["closed", "periodic"])
def test_telegraph_at_second_order(boundary):
    errors = np.array(
        [telegraph_error(spacing, boundary, "meso") for spacing in (0.1, 0.05, 0.025, 0.0125)]
    )
    print(errors, np.log2(errors[:-1] / errors[1:]))
    assert errors[-1] < 1e-4
    assert np.log2(errors[:-1] / errors[1:]).min() > 1.8


def test_diffusion_is_right_also_for_runs_far_shorter_than_a_grid_cell():
    def excess(epsilon):
        blob = {"type": "gaussian", "center": 0, "sigma": 0.3}
        scenario = one_substrate(
            epsilon=epsilon, initial=blob, time={"end": 4, "save_every": 2}, grid={"spacing": 0.05}
        )
        density = solve(scenario, "meso")["density"]
        variance = density @ centres(scenario) ** 2 / density.sum(axis=1)
        return (variance[2] - variance[1]) / (2 * epsilon * 2)

    ratios = [excess(epsilon) for epsilon in (0.1, 0.05, 0.025, 0.0125, 0.0025)]
    print(ratios)
    assert ratios == pytest.approx([1, 1, 1, 1, 1], rel=0.04)


def test_at_any_epsilon_the_drift_stays_right_and_the_spreading_is_warned_of():
    scenario = one_substrate(
        ecm="exp(x1)",
        epsilon=1e-9,
        kernel="uniform",
        initial={"type": "gaussian", "center": -1, "sigma": 0.3},
        time={"end": 2},
    )
    result = solve(scenario, "meso")
    assert "overstate the spreading" in result.warnings[0]
    density = result["density", -1]
    drift = math.log(math.cosh(0.5) / math.cosh(0.1)) / 0.4  # the mean of tanh R
    assert density @ centres(scenario) / density.sum() == pytest.approx(-1 + 2 * drift, abs=1e-3)


@pytest.mark.parametrize(
    "changes", [{}, {"speed_distribution": BETA}, {"sensing.weight": "linear"}], ids=str
)
def test_discrete_velocities_keep_the_moments_of_turning(changes):
    environment = Environment.of(phenomig.load(SMOOTH, changes | {"grid.spacing": 0.25}))
    velocities, phenotypes = Velocities(environment, 16), phenotype_nodes(environment).values
    chances, v = (
        np.empty((environment.grid.size, len(phenotypes), len(velocities.vectors))),
        velocities.vectors,
    )
    velocities.turning(environment.grid.points(), phenotypes, 0, Team(), chances)
    exact = Sensor(environment).moments(environment.grid.points(), phenotypes)
    assert chances.min() >= 0
    np.testing.assert_allclose(chances.sum(axis=-1), 1, rtol=1e-14)
    np.testing.assert_allclose(chances @ v, exact.mean, atol=1e-8)
    np.testing.assert_allclose(np.einsum("cyq,qi,qj->cyij", chances, v, v), exact.second, atol=1e-8)


AGAINST_MICRO = {
    "smooth": (SMOOTH, {"time": {"end": 2}}),
    "stripes": (CASE_B, {"epsilon": 0.1, "time": {"end": 2}, "domain.x2": [-6, 0]}),
    "memory and slow switches": (
        SMOOTH,
        {"kernel.memory": 0.7, "rates.switching": 1, "time": {"end": 1}},
    ),
    "beta and weights": (
        SMOOTH,
        {
            "speed_distribution": BETA,
            "kernel": "dirac",
            "sensing.weight": "uniform",
            "epsilon": 0.3,
            "time": {"end": 1},
        },
    ),
    "moving and periodic": (
        CONFIGS / "moving_wave.yaml",
        {"time": {"end": 4}, "speed_distribution": "dirac"},
    ),
}


@pytest.mark.parametrize("case", AGAINST_MICRO)
def test_meso_agrees_with_micro(case):
    path, changes = AGAINST_MICRO[case]
    scenario = phenomig.load(path, changes | {"micro.cells": 100_000})
    meso, micro = solve(scenario, "meso"), solve(scenario, "micro")
    assert abs(chi_square(micro["count"][-1], meso["density"][-1], (20, 10))) < 4
    assert meso["density"].min() >= 0
    assert meso["density"][-1].sum() == pytest.approx(meso["density"][0].sum(), rel=1e-12)
    means = [
        np.nansum(run["mean_phenotype"][-1] * run["density"][-1]) / run["density"][-1].sum()
        for run in (meso, micro)
    ]
    assert means[0] == pytest.approx(means[1], abs=0.005)


def test_a_small_moving_feature_is_followed():
    blob = {"type": "gaussian", "center": 2, "sigma": 0.2}
    scenario = one_substrate(
        domain={"x1": [0, 100]},
        ecm="0.05 + exp(-((x1 - 2 - 0.3*t)/0.3)^2)",
        initial=blob,
        epsilon=0.05,
        time={"end": 10},
        grid={"spacing": 0.05},
        micro={"cells": 5000},
    )
    meso, micro = (
        np.average(centres(scenario), weights=final(scenario, s)) for s in ("meso", "micro")
    )
    assert micro > 4.5
    assert meso == pytest.approx(micro, abs=0.03)


@pytest.mark.parametrize("wave", ["cos(2*pi*t)", "cos(2*pi*t*1024/24)", "(2*(t % 1 < 0.5) - 1)"])
def test_a_field_that_flickers_faster_than_cells_cross_the_grid(wave):
    scenario = one_substrate(
        speed=0.0999,
        ecm=f"exp(2*x1*{wave})",
        sensing={"radius": 0.5},
        epsilon=0.51,
        initial={"type": "gaussian", "center": 0, "sigma": 0.3},
        time={"end": 24 if "1024" not in wave else 1.5},
    )
    meso, micro = (
        solve(scenario, name)["substrate_position", -1][0, 0] for name in ("meso", "micro")
    )
    assert meso == pytest.approx(micro, abs=0.01)


def test_small_epsilon_is_right_or_warned_of():
    for epsilon, warned in ((0.01, False), (0.001, True)):
        changes = {
            "epsilon": epsilon,
            "kernel": "dirac",
            "time": {"end": 3},
            "grid.spacing": 0.1 if warned else 0.05,
        }
        meso, macro = (solve(phenomig.load(SMOOTH, changes), name) for name in ("meso", "macro"))
        assert (
            (phenomig.compare(meso, macro, bin_width=0.2).l1[-1] > 0.03)
            == warned
            == bool(meso.warnings)
        )


def test_threads_change_nothing():
    scenario = phenomig.load(SMOOTH, {"grid.spacing": 0.125, "time": {"end": 0.3}})
    np.testing.assert_array_equal(final(scenario, "meso", 1), final(scenario, "meso", 3))


@pytest.mark.parametrize(("solver", "closure"), [("meso", None), ("macro", "fast_turning")])
def test_phenotype_structure_is_consistent(solver, closure):
    scenario = small(
        kernel="half_von_mises",
        epsilon=0.1,
        macro={"closure": closure},
        output={"phenotype_distribution": True},
    )
    run = phenomig.run(scenario, solver)
    amounts = run["phenotype_distribution"] * run["phenotype_weight"]
    np.testing.assert_allclose(amounts.sum(axis=-1), run["density"])
    np.testing.assert_allclose(amounts @ run["phenotype"], run["mean_phenotype"] * run["density"])
    drift = phenomig.run(small(kernel="half_von_mises", macro={"closure": "transport"}))["drift"]
    np.testing.assert_allclose(run["mean_velocity", 0][:7, 4:-4], drift[:7, 4:-4], atol=2e-3)


@pytest.mark.validation
def test_fast_turning_is_the_limit_of_frequent_turns():
    def scenario(turning):
        return one_substrate(
            ecm="exp(x1)",
            kernel="uniform",
            rates={"turning": turning, "switching": 0.5},
            initial={"type": "gaussian", "center": -1, "sigma": 0.2},
            time={"end": 3},
            grid={"spacing": 0.05},
            macro={"closure": "fast_turning"},
            micro={"cells": 50_000},
        )

    gaps = [
        l1(final(scenario(turning), "micro"), final(scenario(turning)))
        for turning in (10, 100, 2000)
    ]
    assert gaps[0] > 3 * gaps[1] > 6 * gaps[2]
    assert gaps[2] < 0.03


@pytest.mark.parametrize("boundary", ["closed", "periodic"])
def test_small_waves_of_fast_switching_obey_the_telegraph_equation(boundary):
    errors = [
        telegraph_error(h, boundary, "macro", macro={"closure": "fast_switching"})
        for h in (0.1, 0.025)
    ]
    assert errors[1] < min(2e-3, errors[0] / 4)


def test_fast_switching_becomes_macro_for_frequent_turns():
    changes = {"epsilon": 0.02, "rates.switching": 1e6, "time": {"end": 2}}
    closed, limit = (
        final(phenomig.load(SMOOTH, changes | {"macro.closure": name}))
        for name in ("fast_switching", "consistent")
    )
    assert l1(closed, limit) < 0.03


@pytest.mark.parametrize("closure", ["fast_switching", "fast_turning"])
@pytest.mark.parametrize("epsilon", [1e-3, 30])
def test_fast_closures_are_safe_in_vacuum(closure, epsilon):
    density = solve(
        small(
            initial="hypot(x1 - 1.1, x2) < 0.3",
            epsilon=epsilon,
            time={"end": 4, "save_every": 0.5},
            macro={"closure": closure},
        )
    )["density"]
    assert density.min() >= 0
    np.testing.assert_allclose(density.sum(axis=(1, 2)), density[0].sum(), rtol=1e-12)
