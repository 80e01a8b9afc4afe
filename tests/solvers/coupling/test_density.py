"""Cells that sense each other, against closed forms and against each other's solvers."""

import math

import numpy as np
import pytest
from support import l1, one_substrate, solve

import phenomig_cli as phenomig

TURNING, SECRETION, DIFFUSION = 2.0, 3.0, 0.2
SCENT = {"type": "evolving", "initial": 1, "diffusion": DIFFUSION}


def ripple(radius, through_a_cue, amplitude, ndim=1):
    """Of wave number 1, among cells of speed 1."""
    changes = {"rules": {"direction": "ahead(density)"}}
    if through_a_cue:
        cue = SCENT | {"change": f"{SECRETION} * (density - c)"}
        changes = {"rules": {"direction": "ahead(c)"}, "cues": {"c": cue}}
    return one_substrate(
        domain={"x1": [0, math.tau]} | {f"x{axis}": [0, 1] for axis in range(2, ndim + 1)},
        boundary="periodic",
        sensing={"radius": radius},
        epsilon=1 / TURNING,
        initial=f"1 + {amplitude} * cos(x1)",
        time={"end": 6, "save_every": 0.5},
        grid={"spacing": [math.tau / 48, *[1] * (ndim - 1)]},
        **changes,
    )


def exact_rate(radius, through_a_cue):
    cue = [1, SECRETION + DIFFUSION] if through_a_cue else [1]
    dispersion = np.polymul([1, TURNING, 1], cue)
    dispersion[-1] -= (SECRETION if through_a_cue else 1) * TURNING * math.sin(radius)
    return np.roots(dispersion).real.max()


def amplitudes(run):
    density = run["density"].reshape(len(run.time), 48, -1).mean(axis=2)
    return 2 * (density * np.cos(run["x1"])).mean(axis=1)


def growth_rate(run):
    return np.polyfit(run.time[6:], np.log(amplitudes(run)[6:]), 1)[0]


@pytest.mark.parametrize("through_a_cue", [False, True])
@pytest.mark.parametrize("radius", [0.3, 0.45, 0.7, 1.2])
def test_a_ripple_grows_or_fades_at_the_rate_of_its_dispersion_relation(radius, through_a_cue):
    rate = exact_rate(radius, through_a_cue)
    assert (rate > 0) == (radius > 0.6)
    found = growth_rate(solve(ripple(radius, through_a_cue, 0.001), "meso"))
    assert found == pytest.approx(rate, rel=0.03)


@pytest.mark.parametrize("through_a_cue", [False, True])
@pytest.mark.parametrize(("radius", "amplitude"), [(0.3, 0.5), (1.2, 0.1)])
def test_simulated_cells_follow_the_ripple_within_noise(radius, amplitude, through_a_cue):
    cells = 60_000
    scenario = phenomig.load(ripple(radius, through_a_cue, amplitude), {"time.end": 4})
    run = solve(phenomig.load(scenario, {"micro.cells": cells}), "micro")
    expected, noise = amplitudes(solve(scenario, "meso")), np.sqrt(2 * run["noise_gain"] / cells)
    assert (np.abs(amplitudes(run) - expected) < 3.5 * noise).all()
    assert abs(expected[-1] - expected[0]) > 5 * noise[-1]


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_ripple_in_more_dimensions(ndim):
    """With short waves across it left out, by a domain of one grid square."""
    from scipy.optimize import brentq

    radius, cells = 1.5, 40_000
    angles = (np.arange(400) + 0.5) * math.pi / 400
    cosines, weights = np.cos(angles), np.sin(angles) ** (ndim - 2)
    pull = np.exp(1j * radius * cosines)
    gain = 1 + pull - np.average(pull, weights=weights)

    def excess(rate):
        return (
            np.average(TURNING * gain / (rate + TURNING + 1j * cosines), weights=weights).real - 1
        )

    rate, scenario = brentq(excess, -1, 2), ripple(radius, False, 0.05, ndim)
    run = solve(phenomig.load(scenario, {"micro.cells": cells, "time.end": 4}), "micro")
    assert np.polyfit(run.time[3:], np.log(amplitudes(run)[3:]), 1)[0] == pytest.approx(
        rate, abs=0.07
    )
    assert rate > 0.2
    if ndim == 2:
        found = growth_rate(solve(ripple(radius, False, 0.001, ndim), "meso"))
        assert found == pytest.approx(rate, rel=0.03)


def test_the_gain_of_stable_cells_is_their_structure_factor():
    """A long ripple fades at the free rate times 1 − R μ / v, and its noise rises by as much."""
    changes = {"domain.x1": [0, 20], "time": {"end": 2000}, "grid.spacing": 2.0, "initial": 1}
    run = solve(phenomig.load(ripple(0.4, False, 0), changes), "meso")
    assert run["noise_gain", -1] == pytest.approx(1 / (1 - 0.4 * TURNING), rel=0.02)
    assert not any("pattern" in message for message in run.warnings)


@pytest.mark.parametrize("least", [0.5, 0.1])
def test_the_speed_of_a_porous_front(least):
    scenario = one_substrate(
        speed=10,
        domain={"x1": [0, 50]},
        epsilon=0.01,
        initial="x1 < 5",
        growth={"rate": 1, "capacity": 1},
        rules={"turning": f"1 / ({least} + density)"},
        time={"end": 28, "save_at": [24]},
    )
    speed = np.diff(solve(scenario)["mass"])[-1] / 4
    assert speed == pytest.approx((1 + 2 * least) * math.sqrt(0.5), rel=0.02)


@pytest.mark.parametrize(
    "rule", [{"turning": "1 / (density + 1e-4)"}, {"speed": "sqrt(density / 2)"}]
)
def test_a_mound_spreads_as_barenblatt_found(rule):
    """Both give ∂ρ/∂t = Δρ²/2, here from t = 1 to 8."""
    scenario = one_substrate(
        speed=10,
        domain={"x1": [-6, 6]},
        epsilon=0.01,
        initial="max(1 - x1^2 / 6, 0)",
        rules=rule,
        time={"end": 7},
    )
    run = solve(scenario)
    assert l1(run["density", -1], np.maximum(1 - run["x1"] ** 2 / 24, 0) / 2) < 0.005


MOUND = {
    "domain": {"x1": [0, 2], "x2": [0, 1]},
    "initial": "0.2 + 2 * exp(-((x1 - 0.7)^2 + (x2 - 0.5)^2) / 0.1)",
    "epsilon": 0.02,
    "time": {"end": 2},
    "grid": {"spacing": 0.05},
    "refine": {"grid": 1},
}
LOCAL = {
    "a bias": {
        "rules": {"speed": "0.5 + density / 2"},
        "ecm": "exp(x1 / 3)",
        "sensing": {"radius": 0.3},
    },
    "walls": {
        "rules": {"turning": "1 / (0.5 + density)"},
        "walls": "hypot(x1 - 1.1, x2 - 0.4) < 0.2",
    },
    "slowing": {"rules": {"speed": "(1 + x1 / 2) * (1 + density)^-0.4"}},
    "growth": {
        "rules": {"division": "max(1 - density, 0)", "death": "density"},
        "growth": {"rate": 1, "death": 0.2},
    },
}


@pytest.mark.parametrize("case", LOCAL)
def test_macro_follows_the_kinetic_equation_under_local_rules(case):
    scenario = one_substrate(**MOUND | LOCAL[case])
    expected, found = (solve(scenario, solver)["density", -1] for solver in ("meso", "macro"))
    ignored = solve(phenomig.load(scenario, {"rules": None}))["density", -1]
    assert l1(found, expected) < min(0.02, l1(ignored, expected) / 5)


def test_diffusion_that_runs_backwards_is_refused_beforehand_or_when_it_arises():
    scenario = one_substrate(initial="exp(-x1^2)", rules={"speed": "exp(-density)"})
    with pytest.raises(phenomig.ScenarioError, match=r"where density = .* runs backwards"):
        solve(scenario)
    later = phenomig.load(scenario, {"initial": 0.4, "growth.rate": 1})
    with pytest.raises(phenomig.RunError, match=r"where density = 0.5.* runs backwards"):
        solve(later)
    assert solve(phenomig.load(scenario, {"initial": "0.45 * exp(-x1^2)"})).status == "complete"


@pytest.mark.parametrize("solver", ["meso", "macro", "micro"])
def test_a_rule_that_turns_negative_stops_the_run_with_its_values(solver):
    changes = {"growth": {"rate": 1}, "time": {"end": 2}, "micro": {"cells": 2000}}
    scenario = one_substrate(rules={"division": "where(density < 2, 1, -1)"}, **changes)
    with pytest.raises(phenomig.RunError, match=r"rules.division: it is negative .* density = 2"):
        solve(scenario, solver)


@pytest.mark.parametrize(
    "rules", [{"speed": "0.001 - density"}, {"direction": "ahead(density) - density"}]
)
def test_a_negative_rule_is_refused_however_small_the_density(rules):
    with pytest.raises(phenomig.ScenarioError, match="it is negative"):
        solve(one_substrate(initial="0.002 * exp(-x1^2)", rules=rules), "meso")


@pytest.mark.parametrize("solver", ["meso", "micro"])
def test_each_type_reads_the_density_that_it_names(solver):
    """Prey die at a rate that is the density of hunters, who stay as they are."""
    scenario = one_substrate(
        cell_types={"hunter": 1, "prey": 3},
        initial=4,
        growth={"death": 1},
        rules={"death": "prey * density(hunter)"},
        micro={"cells": 40_000},
    )
    left = solve(scenario, solver)["type_density", -1].mean(axis=1)
    assert left == pytest.approx([1, 3 / math.e], rel=0.03 if solver == "micro" else 1e-6)


@pytest.mark.parametrize("solver", ["macro", "meso", "micro"])
def test_density_is_per_open_area(solver):
    """Logistic growth, written as a rule, among walls that cut the grid."""
    scenario = one_substrate(
        domain={"x1": [0, 1], "x2": [0, 1]},
        walls="x1 + 0.7 * x2 < 0.73",
        initial=0.2,
        growth={"rate": 2},
        rules={"division": "max(1 - density, 0)"},
        micro={"cells": 20_000},
    )
    mass = solve(scenario, solver)["mass"]
    assert mass[-1] / mass[0] == pytest.approx(5 / (1 + 4 * math.exp(-2)), rel=0.015)


def test_noise_in_the_density_is_measured_and_warned_of():
    """In an even sheet the mean field kills none, and noise does."""

    def sampled(cells):
        changes = {"domain": {"x1": [0, 2], "x2": [0, 2]}, "growth": {"death": 2}}
        scenario = one_substrate(
            rules={"death": "max(density - 1, 0)"}, micro={"cells": cells}, **changes
        )
        return solve(scenario, "micro")

    few, many = sampled(500), sampled(50_000)
    assert "noisy or blurred" in " ".join(few.warnings)
    assert "noisy or blurred" not in " ".join(many.warnings)
    for run in (few, many):
        lost = 1 - run["mass", -1] / run["mass", 0]
        assert 1 / 3 < run["coupling_error", -1] / lost < 3
