"""For each option, `micro` agrees with `macro` at small ε, unless `macro` ignores it."""

import numpy as np
import pytest
from PIL import Image
from support import SMALL, chi_square, final, long, solve

import phenomig_cli as phenomig

BASE = SMALL | {
    "domain": {"x1": [0, 2], "x2": [0, 2]},
    "layout": {
        "type": "fields",
        "concentrations": {"fast": "1.2 + sin(pi*x1)", "slow": "1.2 - sin(pi*x1)"},
    },
    "ecm": "0.3 + x2",
    "sensing": {"radius": [0.1, 0.6]},
    "epsilon": 4e-3,
    "initial": {"type": "gaussian", "center": [1.1, 0.6], "sigma": 0.25},
    "time": {"end": 2},
    "grid": {"spacing": 0.04},
    "macro": {"closure": "consistent"},
    "micro": {"cells": 30_000},
}
EXPONENTIAL = {"type": "exponential", "decay": 0.15}
NARROW = {"type": "half_von_mises", "concentration": 6}
CUBE = {
    "domain.x3": [0, 1],
    "grid.spacing": [0.05, 0.05, 0.1],
    "initial.center": [1.1, 0.6, 0.3],
    "time.end": 1,
}
LINE = {
    "kernel": "uniform",
    "domain.x2": None,
    "ecm": "exp(2*x1)",
    "layout.concentrations.slow": 0,
    "initial.center": 0.4,
    "initial.sigma": 0.1,
    "grid.spacing": 0.005,
    "time.end": 0.7,
    "micro.cells": 10_000,
}
# The option, and what ignoring it would mean.
OPTIONS = {
    "uniform weight": ({"sensing.weight": "uniform", "sensing.speed_weight": "edge"}, {}),
    "linear weight": ({"sensing.weight": "linear"}, {"sensing.weight": "uniform"}),
    "exponential weight": ({"sensing.weight": EXPONENTIAL}, {"sensing.weight": "uniform"}),
    "uniform speed weight": ({"sensing.speed_weight": "uniform"}, {}),
    "linear speed weight": ({"sensing.speed_weight": "linear"}, {}),
    "exponential speed weight": ({"sensing.speed_weight": EXPONENTIAL}, {}),
    "beta speeds": (
        {"speed_distribution": {"type": "beta", "max_speed": 5, "concentration": 1}},
        {},
    ),
    "uniform kernel": ({"kernel": "uniform"}, {}),
    "von Mises": ({"kernel": "von_mises"}, {"kernel": "half_von_mises"}),
    "half von Mises": ({"kernel": "half_von_mises"}, {}),
    "memory": ({"kernel": NARROW | {"memory": 0.8}}, {"kernel": NARROW}),
    "unequal rates": (
        LINE | {"rates": {"turning": 1000, "switching": 40}},
        LINE | {"epsilon": 1e-3},
    ),
    "periodic axis": (
        {"boundary": {"x2": "periodic"}, "ecm": "1.5 - sin(pi*x2)"},
        {"ecm": "1.5 - sin(pi*x2)"},
    ),
    "third substrate": (
        {"substrates.sticky": {"speed": 0.1}, "layout.concentrations.sticky": "x2"},
        {},
    ),
    "picture": (
        {"ecm": {"type": "file", "path": "ecm.png", "range": [0.5, 2]}},
        {"ecm": {"type": "file", "path": "ecm.png", "range": [1, 2]}},
    ),
    "three dimensions": (CUBE | {"ecm": "0.3 + x2 + x3"}, CUBE),
}


@pytest.mark.parametrize(
    "option",
    [long(name) if " weight" in name and "uniform" not in name else name for name in OPTIONS],
)
def test_micro_agrees_with_macro(option):
    Image.fromarray(np.array([[255, 200, 90], [120, 80, 60], [0, 30, 10]], np.uint8)).save(
        "ecm.png"
    )
    honoured, ignored = (phenomig.load(BASE, changes) for changes in OPTIONS[option])
    counts = solve(honoured, "micro")["count"][-1]
    bins = {1: (20,), 2: (10, 10), 3: (10, 10, 2)}[counts.ndim]
    assert abs(chi_square(counts, final(honoured), bins)) < 4
    assert chi_square(counts, final(ignored), bins) > 10


def test_a_changing_environment_is_one_static_one_after_another():
    counts = solve(phenomig.load(BASE, {"ecm": "0.3 + where(t < 1, x2, 2 - x2)"}), "micro")[
        "count"
    ][-1]
    np.save("halfway.npy", final(phenomig.load(BASE, {"time.end": 1})))
    second_half = {
        "time.end": 1,
        "ecm": "2.3 - x2",
        "initial": {"type": "file", "path": "halfway.npy"},
    }
    assert abs(chi_square(counts, final(phenomig.load(BASE, second_half)), (10, 10))) < 4
    assert chi_square(counts, final(phenomig.load(BASE)), (10, 10)) > 10


@pytest.mark.parametrize("solver", ["macro", "meso", "micro"])
def test_other_units_give_the_same_result(solver):
    def with_units(units):
        return phenomig.load(
            {
                "units": units,
                "domain": {"x1": ["0 um", "0.2 mm"], "x2": ["-100 um", "200 um"]},
                "substrates": {
                    "a": {"speed": "200 um/h", "phenotype": 1},
                    "b": {"speed": "1 um/min"},
                },
                "layout": {"widths": ["123 um", "77 um"]},
                "ecm": {"type": "linear", "slope": "10 /mm"},
                "sensing": {
                    "radius": ["10 um", "40 um"],
                    "weight": {"type": "exponential", "decay": "30 um"},
                },
                "speed_distribution": {"type": "beta", "max_speed": "5 um/min"},
                "rates": {"turning": "20 /h", "switching": "0.1 /min"},
                "initial": {"type": "plateau", "between": ["-50 um", "50 um"], "shoulder": "20 um"},
                "time": {"end": "30 min"},
                "grid": {"spacing": "10 um"},
                "micro": {"cells": 2000},
            }
        )

    usual, other = (
        final(with_units(units), solver) for units in ({}, {"length": "m", "time": "s"})
    )
    np.testing.assert_allclose(other, usual, atol=1e-8)
