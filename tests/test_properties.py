"""What must hold for any scenario, and for any text."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASE_B, SMALL, long

import phenomig_cli as phenomig
from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.readers.rasters import RasterChoice, read_raster
from phenomig_cli.running.loading import checked_environment
from phenomig_cli.scenario import load_text
from phenomig_cli.scenario.expression import FUNCTIONS, parse_expression
from phenomig_cli.solvers.macro.limiters import LIMITERS

pick = st.sampled_from


@st.composite
def valid_runs(draw):
    solver = draw(pick(["macro", "macro", "reduced", "micro", "meso"]))
    closure = draw(pick([None, "consistent", "transport", "fast_turning", "fast_switching"]))
    flat = solver == "meso" or closure == "fast_switching"
    axes = [f"x{n + 1}" for n in range(draw(st.integers(1, 2 if flat else 3)))]
    cells = [draw(st.integers(1, 4 if len(axes) == 3 else 9)) for _ in axes]
    field = pick(
        [
            1,
            0,
            "1 + sin(9*x1)",
            f"{axes[-1]} > 0.13",
            "exp(-40*x1^2)",
            "max(0, x1 - 0.2)",
            "sqrt(x1)",
        ]
    )
    names = draw(
        st.lists(
            st.text("aé $/_", min_size=1, max_size=3).map(lambda s: f"s{s}s"),
            min_size=1,
            max_size=3,
            unique=True,
        )
    )
    stripes = {
        "across": draw(pick(axes)),
        "order": draw(st.lists(pick(names), min_size=1, max_size=4)),
    }
    fields = {
        "type": "fields",
        "concentrations": {name: draw(field) for name in names},
        "background": names[0],
    }
    weight = pick(["edge", "uniform", "linear", {"type": "exponential", "decay": 0.05}])
    schemes = ["fitted", "upwind", *({"type": "muscl", "limiter": name} for name in LIMITERS)]
    macro = {"closure": closure}
    if closure != "fast_switching":
        macro |= {
            "scheme": draw(pick(["fitted"] * 8 + schemes)),
            "integrator": draw(pick(["ssp", "euler"])),
        }
    scenario = {
        "description": draw(st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=9)),
        "domain": {axis: [0, 0.25 * n] for axis, n in zip(axes, cells, strict=True)},
        "boundary": {axis: draw(pick(["closed", "periodic"])) for axis in axes},
        "substrates": {
            name: {"speed": draw(pick([0, 0.3, 2])), "phenotype": draw(pick([0, 0.4, 1]))}
            for name in names
        },
        "layout": draw(pick([stripes, fields])),
        "ecm": draw(field),
        "sensing": {
            "radius": sorted(draw(pick([0.01, 0.25, 3])) for _ in "ab"),
            "weight": draw(weight),
            "speed_weight": draw(weight),
        },
        "kernel": draw(
            pick(
                [
                    "dirac",
                    "uniform",
                    "von_mises",
                    {"type": "half_von_mises", "memory": 1, "concentration": 9},
                ]
            )
        ),
        "speed_distribution": draw(
            pick(["dirac", {"type": "beta", "max_speed": 2.5, "concentration": 0.5}])
        ),
        "rates": {name: draw(pick([0.5, 30, 1000])) for name in ("turning", "switching")},
        "initial": draw(pick([1, "x1 < 0.2", {"type": "gaussian", "center": 0.1, "sigma": 0.05}])),
        "time": {"end": 0.3, "save_every": 0.13},
        "grid": {"spacing": 0.25},
        "macro": macro,
        "micro": {"cells": draw(st.integers(1, 300)), "tracks": 1},
    }
    return solver, scenario


@pytest.mark.parametrize("examples", [25, long(80)])
def test_any_scenario_keeps_its_mass_and_sign_and_survives_its_file(examples):
    settings(max_examples=examples)(given(valid_runs())(assert_sound))()


def assert_sound(case):
    solver, scenario = case[0], phenomig.load(case[1])
    with tempfile.TemporaryDirectory() as folder:
        run = phenomig.run(scenario, solver, output=Path(folder, "run.h5"), threads=1)
        assert run["density"].min() >= 0
        np.testing.assert_allclose(run["mass"], run["mass", 0], rtol=1e-12)
        assert phenomig.load(run.path) == scenario


def accepts_or_explains(text):
    try:
        checked_environment(load_text(text))
    except phenomig.ScenarioError as error:
        assert all(problem.message and problem.place.line for problem in error.problems)


PIECES = st.lists(
    pick([*"{}[]:,-&*!|>'\"#%?\n\t 01.e", "a", "<<", "µm", "type", "null", "---", "\\U", "\\x"]),
    max_size=12,
).map("".join)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | PIECES
    | pick(["linear", "file", "x2", "fast", "5 um"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            pick(["type", "x1", "path", "radius", "end", "order", "sigma", "speed"]),
            inner,
            max_size=3,
        )
    ),
    max_leaves=5,
)


@settings(max_examples=200)
@given(st.text() | PIECES, st.integers(0, 900), st.integers(0, 30))
def test_any_text_ends_in_a_scenario_or_a_clean_error(text, start, length):
    clean = CASE_B.read_text()
    accepts_or_explains(text)
    accepts_or_explains(clean[:start] + text + clean[start + length :])


@settings(max_examples=200)
@given(pick(sorted(phenomig.Scenario.model_fields)), VALUES)
def test_any_value_ends_in_a_scenario_or_a_clean_error(key, value):
    accepts_or_explains(yaml.safe_dump(SMALL | {key: value}))


@settings(max_examples=500)
@given(
    st.text() | st.lists(pick([*"+-*/^%()<>=,.& 019e", "x1", "t", "not ", *FUNCTIONS])).map("".join)
)
def test_any_text_ends_in_a_formula_or_a_clean_error(text):
    try:
        formula = parse_expression(text)
    except ValueError as error:
        assert str(error).endswith(".")
    else:
        assert formula.names() or evaluate(formula, [0.5, 1.0, 2.0]).shape == ()


@pytest.mark.usefixtures("decoding_here")
@settings(max_examples=200)
@given(
    st.binary(max_size=60) | st.text('01.,;-e"\n\t a').map(str.encode),
    pick(["csv", "npy", "png", "mat", "xlsx"]),
)
def test_any_bytes_end_in_a_field_or_a_clean_error(content, suffix):
    try:
        assert read_raster(f"field.{suffix}", content, 2, RasterChoice()).values.ndim == 2
    except ValueError as error:
        assert str(error).endswith(".")
