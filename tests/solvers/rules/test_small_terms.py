"""Parts of a rule that are small, brief or rare, and still decide the result."""

import math

import numpy as np
import pytest
from support import final, l1, solve

import phenomig_cli as phenomig

BAND = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 1000]},
    "substrates": {"plastic": {"speed": 30}},
    "sensing": {"radius": 20},
    "epsilon": 0.1,
    "initial": "abs(x1 - 250) < 50",
    "population": 1000,
    "time": {"end": 24},
    "grid": {"spacing": 10},
    "micro": {"cells": 4000},
}


def dying(rate, rule, **more):
    return phenomig.load(BAND | {"growth": {"death": rate}, "rules": {"death": rule}} | more)


@pytest.mark.parametrize("solver", ["macro", "meso"])
def test_a_fading_drug_is_followed_beside_a_membrane(solver):
    run = solve(dying(5, "(x1 > 700) + 0.01 * exp(-t / 4)"), solver)
    assert run["mass", -1] == pytest.approx(1000 * math.exp(-0.2 * (1 - math.exp(-6))), rel=0.002)


def test_each_type_has_its_own_window_of_time():
    scenario = dying(2, "abs(t - where(a, 8, 16)) < 0.25", cell_types={"a": 1, "b": 1})
    assert solve(scenario, "meso")["mass", -1] == pytest.approx(1000 / math.e, rel=1e-6)


@pytest.mark.parametrize("rule", ["(t > 18) / (1 + (grit / 2)^8)", "(t > 18) * (grit < 2) / 2"])
def test_meso_warns_of_few_nodes_when_a_drug_comes_late(rule):
    run = solve(dying(2, rule, traits={"grit": {"type": "lognormal", "cv": 0.5}}), "meso")
    assert "nodes of a trait are too few for the rules" in " ".join(run.warnings)


def in_a_speck(rule):
    inside = "abs(x1 - 283.3) < 0.001"
    halves = {"type": "fields", "concentrations": {"a": "x1 < 700", "b": "x1 >= 700"}}
    more = {"substrates": {"a": {"speed": 0}, "b": {"speed": 0}}, "layout": halves}
    more |= {"cues": {"drug": inside}, "initial": {"type": "points", "path": "cell.csv"}}
    with open("cell.csv", "w") as file:
        file.write("x1\n283.3\n")
    return dying(0.1, rule, **more)


def test_a_rule_with_no_bound_acts_in_a_speck_that_no_search_finds():
    left = solve(in_a_speck("drug / (a + b)"), "micro")["mass", -1]
    assert left == pytest.approx(1000 * math.exp(-2.4), abs=15)
    with pytest.raises(phenomig.RunError, match=r"rules.death: no bound was found, and it is 9 "):
        solve(in_a_speck("9 * drug / (a + b)"), "micro")


def test_going_on_from_a_run_warns_that_types_are_mixed():
    scenario = phenomig.load(BAND, {"cell_types": {"a": 1, "b": 1}, "time.end": 1})
    phenomig.run(scenario, "meso", output="first.h5")
    later = phenomig.load(scenario, {"initial": {"type": "run", "path": "first.h5"}})
    assert "Types and traits are mixed afresh" in " ".join(solve(later, "meso").warnings)


def test_cells_on_a_ground_with_no_speed_stay_under_a_rule_in_time():
    halves = {"type": "fields", "concentrations": {"plastic": "x1 < 253", "glue": "x1 >= 253"}}
    changes = {"substrates.glue": {"speed": 0}, "layout": halves, "epsilon": 0.01, "time.end": 4}
    plain = phenomig.load(BAND, changes)
    ruled = phenomig.load(plain, {"rules.speed": "where(t > 100, 0.5, 1)"})
    assert np.isclose(l1(final(ruled), final(plain)), 0, atol=1e-4)
