"""Evolving cues, against closed forms, and with the cells that follow them."""

import math

import numpy as np
import pytest
from scipy.special import erf
from support import l1, one_substrate, solve

import phenomig_cli as phenomig
from phenomig_cli.solvers.coupling.loop import Coupling


def with_cue(cue, ndim=1, **changes):
    domain = {f"x{axis + 1}": [-2, 2] for axis in range(ndim)}
    settings = {"domain": domain, "micro": {"cells": 500}} | changes
    return one_substrate(cues={"c": {"type": "evolving"} | cue}, **settings)


def totals(run):
    fraction = run["open_fraction"] if run.scenario.walls else 1
    return (run["cue"][:, 0] * fraction).reshape(len(run.time), -1).sum(axis=1)


@pytest.mark.parametrize(
    ("solver", "ndim"), [("macro", 1), ("meso", 2), ("micro", 2), ("macro", 3), ("micro", 3)]
)
@pytest.mark.parametrize("boundary", ["closed", "periodic"])
def test_a_cue_spreads_as_the_heat_kernel_and_keeps_its_total(solver, ndim, boundary):
    start, spacing = {"type": "gaussian", "center": 1.0, "sigma": 0.3}, [0.05, 0.1, 0.125][ndim - 1]
    changes = {"boundary": boundary, "grid": {"spacing": spacing}}
    run = solve(with_cue({"initial": start, "diffusion": 0.2}, ndim, **changes), solver)
    images = [1, -3] if boundary == "periodic" else [1, 3]
    edges = np.linspace(-2, 2, round(4 / spacing) + 1)
    line = sum(np.diff(erf((edges - x) / (0.7 * math.sqrt(2)))) for x in images)
    expected = np.prod(np.meshgrid(*[line] * ndim), axis=0)
    assert l1(run["cue", -1][0] / totals(run)[0], expected / expected.sum()) < 0.006
    assert totals(run)[-1] == pytest.approx(totals(run)[0], rel=1e-10)


@pytest.mark.parametrize("diffusion", [0.3, 1e6, 1e28])
@pytest.mark.parametrize(("solver", "ndim"), [("meso", 2), ("micro", 2), ("macro", 3)])
def test_a_cue_fills_its_own_side_of_a_wall(solver, ndim, diffusion):
    cue = {"initial": "x1 < -1", "diffusion": diffusion}
    changes = {"walls": "abs(x1 - 0.3 * x2) < 0.3", "grid": {"spacing": 0.25}, "time": {"end": 100}}
    run = solve(with_cue(cue, ndim, speed=0.01, epsilon=10, **changes), solver)
    values, fraction = run["cue", -1][0], run["open_fraction"]
    left = np.subtract.outer(run["x1"], 0.3 * run["x2"]) < 0
    assert values[left][fraction[left] > 0] == pytest.approx(1 / 1.7, rel=0.005)
    assert values[~left].max() < 1e-5
    assert values.min() >= 0
    assert totals(run)[-1] == pytest.approx(totals(run)[0], rel=1e-10)


@pytest.mark.parametrize(
    ("change", "initial", "expected"),
    [
        ("-2 * density * c", 1, math.exp(-2)),
        ("-1.5", 1, -0.5),
        ("-1000 * c / (0.001 + c)", 1, 0),
        ("-3 * (c > 0)", 1, 0),
        ("5 * c * (1 - c)", 0.1, 1 / (1 + 9 * math.exp(-5))),
        ("1e6 * (2 * density - c)", 0, 2),
        ("100 * (abs(t - 0.537) < 0.002)", 0, 0.4),
        ("cos(9 * t)", 1, 1 + math.sin(9) / 9),
    ],
)
def test_a_cue_that_is_made_or_used_up(change, initial, expected):
    run = solve(
        with_cue({"initial": initial, "change": change}, time={"end": 1, "save_every": 0.1})
    )
    assert run["cue", -1] == pytest.approx(expected, abs=0.003)
    assert (run["cue"].min() >= 0) == (expected >= 0)


def test_one_cue_turns_into_another():
    cues = {
        "a": {"type": "evolving", "initial": 1, "change": "-2 * a"},
        "b": {"type": "evolving", "change": "2 * a - b"},
    }
    found = solve(one_substrate(cues=cues))["cue", -1][:, 0]
    assert found == pytest.approx([math.exp(-2), 2 * (math.exp(-1) - math.exp(-2))], abs=0.002)


def reacting(a, b):
    """Each is the start and the change."""
    cues = {
        name: {"type": "evolving", "initial": initial, "change": change}
        for name, (initial, change) in {"a": a, "b": b}.items()
    }
    return solve(one_substrate(cues=cues, time={"end": 2}))


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ((0, "1e4 * b"), (1, "-1e4 * b"), [1, 0]),
        ((1, "-1e4 * a"), (0, "1e4 * a"), [0, 1]),
        ((2, "-1000 * a * b"), (1, "-1000 * a * b"), [1, 0]),
        ((1, "100 * (b - a)"), (0, "100 * (a - b)"), [0.5, 0.5]),
        ((0, "1e6 * (b - a)"), (1, "-b"), [math.exp(-2)] * 2),
    ],
)
def test_cues_that_react_fast_keep_their_balance(a, b, expected):
    run = reacting(a, b)
    assert run["cue", -1][:, 0] == pytest.approx(expected, abs=0.003)
    assert "react" not in " ".join(run.warnings)


def test_cues_that_react_too_fast_are_warned_of():
    run = reacting((1, "1e6 * (b - a) - a"), (0, "1e6 * (a - b)"))
    assert "react with each other" in " ".join(run.warnings)


@pytest.mark.parametrize(
    ("initial", "change", "expected"),
    [(0, "density^2", 1), (1, "-2 * density * c", math.exp(-2)), (1, "density > 1.3", 1)],
)
def test_noise_that_biases_a_cue_is_measured(initial, change, expected):
    cue = {"initial": initial, "change": change}
    run = solve(with_cue(cue, 2, speed=0.1, grid={"spacing": 0.25}), "micro")
    assert abs(run["cue", -1].mean() / expected - 1) < 3 * run["coupling_error", -1]


def test_a_cue_that_noise_never_sets_off_has_no_error():
    changes = {"grid": {"spacing": 0.25}, "micro": {"cells": 20_000}}
    run = solve(with_cue({"change": "density > 1.3"}, 2, **changes), "micro")
    assert not run["cue"].any()
    assert "noisy" not in " ".join(run.warnings)


def test_a_fast_molecule_finds_its_steady_profile_and_does_not_set_the_step(monkeypatch):
    ends, intervals, end_interval = [], [], Coupling._end_interval
    monkeypatch.setattr(Coupling, "_end_interval", lambda *a: ends.append(end_interval(*a)))
    for diffusion in (10, 10_000):
        cue = {"diffusion": diffusion, "change": f"{diffusion} * ((x1 < 0) - c)"}
        run = solve(with_cue(cue))
        x1 = run["x1"]
        tail = np.cosh(2 - np.abs(x1)) / math.cosh(2) / 2
        assert l1(run["cue", -1][0], np.where(x1 < 0, 1 - tail, tail)) < 0.001
        intervals.append(len(ends) - sum(intervals))
    assert intervals[1] <= intervals[0] < 200


def test_a_change_that_is_not_finite_is_named():
    with pytest.raises(phenomig.RunError, match=r"cues.c.change: it is not finite where c = "):
        solve(with_cue({"initial": 1, "change": "-3 - sqrt(c)"}))
    with pytest.raises(
        phenomig.ScenarioError, match=r"cues.c.change: it is not finite where c = 1"
    ):
        solve(with_cue({"initial": 1, "change": "log(c - 1)"}))


@pytest.mark.parametrize(("pull", "is_warned"), [(10, False), (400, True)])
def test_meso_warns_of_steering_that_is_too_sharp_for_its_directions(pull, is_warned):
    rules = {"direction": f"exp({pull} * (ahead(c) - c))"}
    run = solve(
        with_cue({"initial": "x1 + x2 / 5"}, 2, rules=rules, grid={"spacing": 0.25}), "meso"
    )
    assert ("too few for such sharp steering" in " ".join(run.warnings)) == is_warned


def test_a_cue_that_oscillates_too_fast_is_warned_of():
    cues = {
        "a": {"type": "evolving", "initial": 1, "change": "-1e3 * b"},
        "b": {"type": "evolving", "change": "1e3 * a"},
    }
    run = solve(one_substrate(cues=cues, micro={"cells": 100}, grid={"spacing": 4}), "micro")
    assert "faster than the run can follow" in " ".join(run.warnings)


@pytest.mark.parametrize("walls", [None, "hypot(x1 - 250, x2 - 70) < 45"])
def test_cells_follow_a_gradient_that_they_make(walls):
    food = {"type": "evolving", "initial": 1, "diffusion": 300, "change": "-0.4 * density * food"}
    scenario = one_substrate(
        speed=60,
        units={"length": "um", "time": "h"},
        domain={"x1": [0, 600], "x2": [0, 200]},
        walls=walls,
        sensing={"radius": 20},
        epsilon=0.2,
        cues={"food": food},
        rules={"direction": "exp(8 * ahead(food))"},
        initial="2 * (x1 < 100)",
        time={"end": 12},
        grid={"spacing": 10},
        micro={"cells": 40_000},
    )
    cells, kinetic = solve(scenario, "micro"), solve(scenario, "meso")
    found = phenomig.compare(cells, kinetic, bin_width=50)
    assert found.l1[-1] < found.noise[-1] + 0.01
    assert l1(cells["cue", -1], kinetic["cue", -1]) < 0.02
    blind = solve(phenomig.load(scenario, {"rules": None}), "meso")
    assert l1(blind["density", -1], kinetic["density", -1]) > 0.5
    assert not any("pattern" in message or "noisy" in message for message in cells.warnings)
