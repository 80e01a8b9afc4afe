"""Long checks, for `make validate`. They print the figures that the manual quotes.

Each bound is the manual's figure with about a tenth to spare. Against cells, it is what sampling
can explain, plus any gap that the manual shows.
"""

import math

import numpy as np
import pytest
from PIL import Image
from support import CASE_B, CONFIGS, final, l1

import phenomig_cli as phenomig

pytestmark = pytest.mark.validation
END = {"time": {"end": 48}}


def density(path, changes, solver="macro"):
    return final(phenomig.load(path, changes), solver, threads=2)


@pytest.mark.parametrize(
    ("name", "changes", "fine", "bound"),
    [
        ("stripes_caseA", {}, 0.0125, 0.002),
        ("stripes_caseB", {}, 0.0125, 0.0045),
        ("stripes_caseB", {"layout.widths": [1.83, 2.31, 1.86]}, 0.0125, 0.004),
        ("stripes_caseB", {"layout.widths": [1.83, 2.31, 1.86], "epsilon": 1e-4}, 0.0125, 0.019),
        ("stripes_caseB_von_mises", {}, 0.0125, 0.0033),
        ("reduced_caseB", {}, 0.025, 0.0006),
        ("line_caseB", {"epsilon": 1e-2}, 0.0025, 1.5e-5),
        ("line_caseB", {"epsilon": 1e-3}, 0.0025, 1.7e-4),
        ("line_caseB", {"epsilon": 1e-4}, 0.0025, 1.1e-3),
    ],
)
def test_the_default_grid_against_a_finer_one(name, changes, fine, bound):
    solver = "reduced" if "reduced" in name else "macro"
    coarse, finer = (
        density(CONFIGS / f"{name}.yaml", changes | more, solver)
        for more in ({}, {"grid.spacing": fine})
    )
    print(f"\n{name} {changes}: {l1(coarse, finer):.3%} from spacing {fine}")
    assert l1(coarse, finer) < bound


def laminin(field):
    return {
        "layout": {
            "type": "fields",
            "concentrations": {"laminin": field},
            "background": "fibronectin",
        }
    }


def test_stripes_from_an_expression_and_from_a_picture():
    pixels = np.abs((np.arange(600) + 0.5) / 100 - 2.985) > 1.155
    Image.fromarray(np.tile(255 * pixels.astype(np.uint8), (1200, 1))).save("stripes.png")
    converged = density(CASE_B, END | {"layout.widths": [1.83, 2.31, 1.86], "grid.spacing": 0.0125})
    for field in ("abs(x1 - 2.985) > 1.155", {"type": "file", "path": "stripes.png"}):
        errors = [
            l1(density(CASE_B, END | laminin(field) | {"grid.spacing": h}), converged)
            for h in (0.05, 0.025)
        ]
        print(f"\n{field}: {errors[0]:.2%}, then {errors[1]:.2%}")
        assert errors[1] < errors[0] < 0.004


def test_stripes_tilted_by_30_degrees():
    """The cells start as a blob and stay clear of the walls, which do not turn with the stripes."""
    cos, sin = math.cos(math.pi / 6), math.sin(math.pi / 6)
    common = {"domain": {"x1": [-4, 4], "x2": [-4, 4]}, "time": {"end": 12}}
    common["initial"] = {"type": "gaussian", "center": 0, "sigma": 0.6}
    upright = common | {"layout.widths": [3.4, 2, 2.6], "ecm": "6.1 + x2", "grid.spacing": 0.0125}
    tilted = (
        common
        | laminin(f"abs({cos}*x1 + {sin}*x2 - 0.4) > 1")
        | {"ecm": f"6.1 + {cos}*x2 - {sin}*x1"}
    )
    converged = density(CASE_B, upright)
    x1, x2 = np.meshgrid(*[(np.arange(1280) + 0.5) / 160 - 4] * 2, indexing="ij")
    cells = [
        np.clip((80 * (x + 4)).astype(int), 0, 639)
        for x in (cos * x1 + sin * x2, cos * x2 - sin * x1)
    ]
    turned = converged[tuple(cells)].reshape(160, 8, 160, 8).mean(axis=(1, 3))
    default = l1(density(CASE_B, tilted), turned)
    errors = [
        l1(density(CASE_B, tilted | {"grid.spacing": h, "refine.grid": 1}), turned)
        for h in (0.05, 0.025, 0.0125)
    ]
    print(f"\ntilted: {default:.2%}; undivided: {', '.join(f'{error:.2%}' for error in errors)}")
    assert default < 0.0038
    assert 0.017 > errors[0] > 1.5 * errors[1] > 2.25 * errors[2]


@pytest.mark.parametrize(
    ("name", "changes", "solver", "width", "excess"),
    [
        ("stripes_caseB_von_mises", {"micro.cells": 400_000}, "macro", 0.25, 0),
        ("micropattern", {"micro.cells": 100_000}, "macro", 20, 0),
        ("gel_3d", {"micro.cells": 300_000}, "macro", 40, 0.005),
        ("smooth_gradient", {"micro.cells": 4_000_000}, "meso", 0.2, 0.001),
        ("stripes_caseB", {"micro.cells": 2_000_000, "epsilon": 0.1}, "meso", 0.25, 0),
    ],
)
def test_against_many_cells(name, changes, solver, width, excess):
    scenario = phenomig.load(CONFIGS / f"{name}.yaml", changes)
    result = phenomig.compare(
        phenomig.run(scenario, "micro"), phenomig.run(scenario, solver), bin_width=width
    )
    shares = [round(side["share"][-1], 4) for side in next(iter(result.substrates.values()))]
    print(
        f"\n{name} {changes}, {solver}: {result.l1[-1]:.2%},",
        f"sampling alone {result.noise[-1]:.2%}, shares {shares}",
    )
    assert result.l1[-1] < result.noise_limit[-1] + excess
