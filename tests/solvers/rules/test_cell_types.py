"""Types and traits: where they start, who inherits them, and that no split of the work shows."""

import math
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from support import LINE, one_substrate, small, solve

import phenomig_cli as phenomig
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers import datasheet

CELLS = 20_000


@pytest.mark.parametrize("solver", ["micro", "meso"])
@pytest.mark.parametrize(
    ("shares", "population", "expected"),
    [
        ((3, 1), None, (3 / 4 * 3.5, 1 / 4 * 3.5)),
        ((None, None), None, (2, 8)),
        ((1, 4), 50, (10, 40)),
    ],
)
def test_types_start_where_and_as_many_as_they_say(solver, shares, population, expected):
    types = {"left": {"share": shares[0], "initial": "x1 < -2"}, "all": {"share": shares[1]}}
    changes = {"population": population, "micro": {"cells": CELLS}, "time": {"end": 0.01}}
    run = solve(one_substrate(cell_types=types, **changes), solver)
    allowed = 0.05 if solver == "micro" else 1e-9
    assert run["type_density", 0].sum(axis=1) * 0.1 == pytest.approx(expected, rel=allowed)
    assert run["type_position", 0].ravel() == pytest.approx([-3, 0], abs=3 * allowed)
    assert not run["type_density", 0][0, 20:].any()


@pytest.mark.parametrize("solver", ["micro", "meso"])
def test_each_type_may_start_from_its_own_positions(solver):
    Path("a.csv").write_text("x1\n-1.05\n")
    Path("b.csv").write_text("x1\n1.05\n2.05\n3.05\n")
    types = {name: {"initial": {"type": "points", "path": f"{name}.csv"}} for name in "ab"}
    run = solve(one_substrate(cell_types=types, micro={"cells": CELLS}), solver)
    assert run["mass"][0] == pytest.approx(4)
    assert run["type_share", 0] == pytest.approx([0.25, 0.75], abs=0.012)
    assert run["type_position", 0].ravel() == pytest.approx([-1.05, 2.05], abs=0.03)


def test_tracks_carry_the_type_and_traits_that_move_them_and_daughters_inherit_them():
    scenario = one_substrate(
        domain={"x1": [-40, 40]},
        initial="abs(x1) < 1",
        traits={
            "vigour": {"type": "lognormal", "cv": 0.5},
            "mood": {"type": "normal", "mean": 3, "sd": 2},
        },
        cell_types={"up": 1, "down": 3},
        rules={"speed": "vigour", "direction": "h1 * (up - down) > 0"},
        growth={"rate": 0.5},
        micro={"cells": CELLS, "tracks": CELLS},
    )
    run = solve(scenario, "micro")
    (vigour, mood), mothers = run["path_trait"][:CELLS].T, run["path_mother"]
    moved = np.diff(run["path_position"][:, :CELLS, 0], axis=0)[0]
    assert list(run["trait"]) == ["vigour", "mood"]
    assert moved == pytest.approx(vigour * (1 - 2 * run["path_type"][:CELLS]), rel=1e-5)
    moments = vigour.mean(), vigour.std(), mood.mean(), mood.std(), run["path_type"][:CELLS].mean()
    assert moments == pytest.approx((1, 0.5, 3, 2, 0.75), rel=0.03)
    assert len(mothers) == pytest.approx(CELLS * math.exp(0.5), rel=0.02)
    for name in ("path_trait", "path_type"):
        assert (run[name][CELLS:] == run[name][mothers[CELLS:]]).all()


RICH = {
    "traits": {"vigour": {"type": "lognormal", "cv": 0.3}},
    "cell_types": {"a": {"share": 1, "initial": "x1 < 1"}, "b": {"share": 2}},
    "rules": {"speed": "vigour * (1 + (t > 0.3))", "turning": "1 + a * h1 / 2", "death": "b"},
    "epsilon": 0.2,
    "micro": {"cells": 20_000, "tracks": 50, "track_every": 0.25},
    "meso": {"traits": 2},
}
LOCAL = {"rules": {"speed": "1 + t * x1", "division": "t > 0.3"}, "growth": {"rate": 1}}
FOOD = {"type": "evolving", "initial": "1 + x1", "diffusion": 0.3, "change": "-density * food"}
FEEDING = {
    "cues": {"food": FOOD},
    "rules": {"speed": "1 + food", "turning": "1 / (1 + density)", "division": "food * (t > 0.3)"},
    "growth": {"rate": 1, "capacity": 2},
    "walls": "hypot(x1 - 1, x2 - 1) < 0.4",
    "epsilon": 0.1,
    "time": {"end": 0.5, "save_every": 0.25},
    "refine": {"grid": 1},
}
SORTING = {
    "cell_types": {"a": 1, "b": 2},
    "rules": {"direction": "exp(a * ahead(density(a)))"},
    "epsilon": 0.2,
    "micro": {"cells": 20_000, "tracks": 50, "track_every": 0.3},
}
CASES = {
    **{f"{solver}, feeding": (solver, FEEDING) for solver in ("micro", "meso", "macro")},
    "micro, sorting": ("micro", SORTING),
    "meso, sorting": ("meso", LINE | SORTING),
    "micro": ("micro", RICH),
    "micro, dividing": ("micro", RICH | {"growth": {"rate": 0.5, "death": 0.3}}),
    "micro, crowded": ("micro", RICH | {"growth": {"rate": 1, "death": 0.3, "capacity": 2}}),
    "meso": ("meso", LINE | RICH | {"growth": {"rate": 1, "death": 0.3, "capacity": 2}}),
    "macro": ("macro", LINE | LOCAL | {"macro": {"integrator": "rkl"}, "epsilon": 0.05}),
}


@pytest.mark.parametrize("case", CASES)
def test_neither_threads_nor_interruptions_change_the_result(case):
    solver, changes = CASES[case]
    scenario = small(**changes)
    whole, environment = solve(scenario, solver, threads=2), Environment.of(scenario)
    snapshots, restarts, rng = [], 0, np.random.default_rng(0)
    with Team(1, threading.Event()) as team:
        state = datasheet(solver).build(environment, team)
        while len(snapshots) < len(whole.time):
            for snapshot in state.advance(time.monotonic() - 1):
                snapshots.append({name: each.values.copy() for name, each in snapshot.items()})
            if rng.random() < 0.5 / (1 + restarts) ** 2 or not restarts:
                saved = {name: values.copy() for name, values in state.state().items()}
                state, restarts = datasheet(solver).build(environment, team), restarts + 1
                state.restore(saved)
    assert restarts > 1
    for name in snapshots[0]:
        np.testing.assert_array_equal([each[name] for each in snapshots], whole[name], name)
    for name, variable in state.late_constants().items():
        np.testing.assert_array_equal(variable.values, whole[name], name)


def test_a_cell_takes_the_same_path_whatever_other_cells_there_are():
    """A fit relies on it: a small change of a value must not deal every cell new random numbers."""
    changes = {"rules": {"direction": "exp(2 * straight)"}, "micro": {"cells": 900, "tracks": 900}}
    scenario = small(**changes, epsilon=0.2)
    nudged = phenomig.load(scenario, {"rules.direction": "exp(2.002 * straight)"})
    first, second = (solve(each, "micro")["track_position", -1] for each in (scenario, nudged))
    assert 0.95 < (first == second).all(axis=1).mean() < 1
