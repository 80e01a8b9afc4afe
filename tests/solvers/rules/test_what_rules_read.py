"""Every rule reads every name rightly.

Each name keeps within a range of its own, so a rule that asks for all of those ranges at once has
its effect only if none is ignored or mistaken for another.
"""

import math

import numpy as np
import pytest
from support import LINE, chi_square, final, l1, small, solve

import phenomig_cli as phenomig

START, END, CELLS = 40.0, 40.1, 4000
CONE = "(h1 > 0.3) * (h2 < -0.3)"  # which `direction` holds the cells to
PLACES = ("10 < x1 < 11", "20 < x2 < 21", f"{START} <= t <= {END}", "dose == 7")
GROUND = ("0.2 < thin < 0.3", "105 < scent < 115")
STATES = (
    *("0.65 < phenotype < 0.85", "2 <= vigour <= 3", "-5 <= bent <= -4", "second", "1 - first"),
    *("h1 > 0.05", "h2 < -0.05", "0.01 < ahead(scent) - scent < 2.1", "0.2 < ahead(thin) < 0.3"),
)
SOLVERS = [("micro", 3), ("meso", 2), ("macro", 3)]


def run_with(solver, ndim, law, given, otherwise, **changes):
    """The law has the first factor where every condition holds, and else the second."""
    conditions = [*PLACES, *GROUND, *["30 < x3 < 31"] * (ndim == 3)]
    cone = CONE + " * (h3 > 0.3)" * (ndim == 3)
    kinetic = {}
    if solver != "macro":
        conditions += [*STATES, *["h3 > 0.05"] * (ndim == 3)]
        kinetic = {
            "traits.vigour": {"type": "uniform", "between": [2, 3]},
            "traits.bent": {"type": "uniform", "between": [-5, -4]},
            "cell_types": {"first": {"share": 0}, "second": {"share": 1}},
            "rules.direction": cone,
        }
    every = " * ".join(f"({condition})" for condition in conditions)
    base = {
        "domain": dict(
            zip(("x1", "x2", "x3")[:ndim], ([10, 11], [20, 21], [30, 31]), strict=False)
        ),
        "boundary": "periodic" if solver == "macro" else "closed",
        "substrates": {name: {"speed": 0.5, "phenotype": 0.7} for name in ("thick", "thin")},
        "layout": {"type": "fields", "concentrations": {"thick": 3, "thin": 1}},
        "sensing": {"radius": 0.2},
        "epsilon": 0.01,
        "parameters": {"dose": 7},
        "cues": {"scent": "min(max(10 * x1, 100.5), 109.5) + 5"},
        "initial": "(abs(x1 - 10.5) < 0.1) * (abs(x2 - 20.5) < 0.1)"
        + " * (abs(x3 - 30.5) < 0.1)" * (ndim == 3),
        "time": {"start": START, "end": END},
        "grid": {"spacing": 0.1 if ndim == 2 else 0.25},
        "refine": {"grid": 1},
        "micro": {"cells": CELLS},
        "meso": {"directions": 32, "traits": 1},
    }
    rule = {f"rules.{law}": f"where({every}, {given}, {otherwise})".replace("CONE", cone)}
    return solve(phenomig.load(base, kinetic | changes | rule), solver)


@pytest.mark.parametrize(("solver", "ndim"), SOLVERS)
def test_speed(solver, ndim):
    run = run_with(solver, ndim, "speed", 1.5, 1)
    assert run["substrate_speed", -1][0] == pytest.approx(0.75, rel=0.01)


@pytest.mark.parametrize(("solver", "ndim"), SOLVERS)
@pytest.mark.parametrize(("law", "key", "sign"), [("division", "rate", 1), ("death", "death", -1)])
def test_division_and_death(solver, ndim, law, key, sign):
    mass = run_with(solver, ndim, law, 3, 0, growth={key: 2})["mass"]
    assert mass[-1] / mass[0] == pytest.approx(math.exp(sign * 0.6), rel=0.06)


@pytest.mark.parametrize(("solver", "ndim"), SOLVERS[:2])
def test_direction(solver, ndim):
    run = run_with(solver, ndim, "direction", "CONE", 0)
    moved = np.diff(run["substrate_position"][:, 0], axis=0)[0]
    assert (moved * [1, -1, 1][:ndim] > 0.02).all()


@pytest.mark.parametrize(("solver", "ndim"), SOLVERS[:2])
def test_turning(solver, ndim):
    """From half way on, a cell that turns doubles its speed."""
    run = run_with(solver, ndim, "turning", 0.2, 1, **{"rules.speed": "1 + (t > 40.05)"})
    assert run["substrate_speed", -1][0] == pytest.approx(0.5 * (2 - math.exp(-1)), rel=0.02)


def test_turning_in_the_equation():
    diffusion = run_with("macro", 3, "turning", 0.2, 1)["diffusion"][..., 0, 0]
    assert diffusion == pytest.approx(0.25 / 3 / 20, rel=1e-6)


def mean_phenotype(run):
    density = run["density", -1]
    return np.nansum(run["mean_phenotype", -1] * density) / density.sum()


@pytest.mark.parametrize(("solver", "ndim"), SOLVERS[:2])
def test_switching(solver, ndim):
    """From half way on, a cell that switches goes from 0.7 to 0.8."""
    later = {"rules.phenotype": "0.7 + 0.1 * (t > 40.05)"}
    run = run_with(solver, ndim, "switching", 0.2, 1, **later)
    assert mean_phenotype(run) == pytest.approx(0.8 - 0.1 * math.exp(-1), abs=0.003)


@pytest.mark.parametrize(("solver", "ndim"), SOLVERS[:2])
def test_phenotype(solver, ndim):
    assert mean_phenotype(run_with(solver, ndim, "phenotype", 0.8, 0.7)) == pytest.approx(0.8, 1e-3)


@pytest.mark.parametrize("solver", ["micro", "meso"])
@pytest.mark.parametrize(("rule", "expected"), [("7 + 0 * x1", 1), ("x1 - 9", 0)])
def test_a_phenotype_is_clipped(solver, rule, expected):
    assert mean_phenotype(solve(small(**LINE, rules={"phenotype": rule}), solver)) == expected


@pytest.mark.parametrize("solver", ["micro", "meso"])
def test_speed_reads_the_turn(solver):
    changes = {"substrates": {"only": {"speed": 1}}, "layout": {}, "ecm": 1, "epsilon": 0.2}
    rules = {"direction": "1 + straight", "speed": "2 + straight"}
    run = solve(small(**changes, rules=rules, micro={"cells": 20_000}), solver)
    assert run["substrate_speed", -1] == pytest.approx(2.5, rel=0.006)


ONES = {
    "parameters": {"one": 1},
    "rules": dict.fromkeys(
        ("direction", "speed", "turning", "switching", "division", "death"), "one"
    ),
}
PLAIN = {
    "the paper's": {},
    "walls and a kernel": {
        "walls": "hypot(x1 - 1, x2 - 1) < 0.4",
        "kernel": {"type": "half_von_mises", "memory": 0.6},
        "rates": {"turning": 10, "switching": 3},
        "sensing": {"radius": [0.1, 0.4], "weight": {"type": "exponential", "decay": 0.2}},
    },
    "sparse ECM that moves": {
        "ecm": "hypot(x1 - 1 + 0.3 * t, x2 - 0.5) < 0.2",
        "sensing": {"radius": [0.2, 0.5], "weight": "linear"},
        "speed_distribution": {"type": "beta", "max_speed": 3},
        "boundary": "periodic",
    },
    "a crowd": {"growth": {"rate": [0.3, 1], "death": 0.2, "capacity": 1}, "kernel": "uniform"},
}


@pytest.mark.parametrize("case", PLAIN)
def test_rules_that_are_all_one_give_the_cells_of_no_rules(case):
    changes = {"epsilon": 0.1, "micro": {"cells": 30_000}} | PLAIN[case]
    plain, ruled = (solve(small(**changes, **more), "micro") for more in ({}, ONES))
    assert not any(phenomig.compare(plain, ruled, bin_width=0.25).exceeds_noise)
    assert mean_phenotype(ruled) == pytest.approx(mean_phenotype(plain), abs=0.012)
    assert ruled["substrate_speed", -1] == pytest.approx(plain["substrate_speed", -1], rel=0.03)


@pytest.mark.parametrize("case", ["the paper's", "a crowd"])
def test_rules_that_are_all_one_give_the_equations_of_no_rules(case):
    changes = LINE | {"epsilon": 0.02, "macro": {"closure": "consistent"}} | PLAIN[case]
    local = ONES | {"rules": dict.fromkeys(("speed", "turning", "division", "death"), "one")}
    assert l1(final(small(**changes, **local)), final(small(**changes))) < 1e-4
    assert l1(final(small(**changes, **ONES), "meso"), final(small(**changes), "meso")) < 0.005


@pytest.mark.parametrize("solver", ["micro", "meso"])
def test_with_no_switches_a_cell_keeps_its_first_phenotype(solver):
    changes = LINE | {"rates": {"turning": 10, "switching": 0}, "micro": {"cells": 20_000}}
    for more in ({}, ONES):
        run = solve(small(**changes, **more), solver)
        assert mean_phenotype(run) == pytest.approx(0.36, abs=0.015)


@pytest.mark.parametrize(
    "rules",
    [
        {"switching": "0.2 * (1 + h1)", "phenotype": "(phenotype + (x1 > 1)) / 2"},
        {"speed": "0.3 + phenotype", "direction": "0.1 + ahead(fast) + (straight > 0)"},
        {"turning": "where(t > 0.4, 3, 0.3) * (1 + h1 * sin(3 * x1))", "speed": "1 + h1 / 2"},
    ],
)
def test_cells_agree_with_the_kinetic_equation(rules):
    changes = LINE | {"epsilon": 0.15, "micro": {"cells": 50_000}, "refine": {"grid": 8}}
    scenario = small(**changes, rules=rules)
    counts = solve(scenario, "micro")["count", -1]
    assert chi_square(counts, final(scenario, "meso"), (20,)) < 4
    assert chi_square(counts, final(small(**changes), "meso"), (20,)) > 20
