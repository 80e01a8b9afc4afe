"""What `run`, `converge` and `compare` say of cells that interact."""

import math

import numpy as np
import pytest
from support import invoke, invoke_json, one_substrate, solve

import phenomig_cli as phenomig


def sticky(radius, **changes):
    """An even sheet, which is unstable once the radius exceeds a flight, 0.1."""
    settings = {"domain": {"x1": [0, 4]}, "boundary": "periodic", "time": {"end": 8}}
    settings |= {"rules": {"direction": "ahead(density)"}, "micro": {"cells": 3000}}
    return one_substrate(sensing={"radius": radius}, **settings | changes)


def written(scenario):
    with open("sheet.yaml", "w", encoding="utf-8") as file:
        file.write(scenario.to_yaml())
    return "sheet.yaml"


@pytest.mark.parametrize("solver", ["meso", "micro"])
@pytest.mark.parametrize(("radius", "is_unstable"), [(0.06, False), (0.2, True)])
def test_a_pattern_from_noise_is_warned_of_even_if_the_solver_has_none(solver, radius, is_unstable):
    run = solve(sticky(radius), solver)
    assert any("cannot be predicted" in message for message in run.warnings) == is_unstable
    assert (run["density", -1].std() > 0.7) == (is_unstable and solver == "micro")


@pytest.mark.parametrize(
    "changes",
    [
        {"rules": {"speed": "exp(-2 * density)"}, "epsilon": 0.5},
        {"rules": {"phenotype": "exp(-2 * density)", "speed": "phenotype"}, "epsilon": 0.5},
        {
            "rules": {"direction": "exp(3 * (a * ahead(density(a)) + b * ahead(density(b))))"},
            "cell_types": {"a": 1, "b": 1},
        },
        {
            "rules": {"turning": "exp(-9 * (ahead(c) - c))"},
            "cues": {"c": {"type": "evolving", "diffusion": 0.01, "change": "density - c"}},
        },
    ],
)
def test_other_ways_to_a_pattern(changes):
    run = solve(sticky(0.2, time={"end": 20}, **changes), "meso")
    assert run["noise_gain", -1] > 10


def test_cells_that_avoid_each_other_amplify_nothing():
    run = solve(sticky(0.2, rules={"direction": "exp(-ahead(density))"}), "meso")
    assert run["noise_gain", -1] < 2


def test_run_and_converge_vouch_for_no_pattern():
    path = written(sticky(0.2))
    facts = invoke_json("run", path)
    assert (facts["solver"], facts["error_estimate"], facts["tolerance_met"]) == (
        "micro",
        None,
        False,
    )
    assert facts["peak"] > 2
    assert "no error estimate" in invoke("run", path).output
    assert invoke_json("converge", path, "--solver", "meso")["error"] is None
    assert "no error estimate" in invoke("converge", path, "--solver", "meso").output
    assert "tells little" in invoke("compare", path, "--solver", "meso").output


def test_run_counts_the_coupling_in_the_error_of_micro():
    cube = {f"x{axis}": [0, 1] for axis in (1, 2, 3)}
    scenario = sticky(
        0.2, domain=cube, rules={"speed": "1 + density"}, time={"end": 0.2}, initial="x1"
    )
    facts = invoke_json("run", written(scenario), "--tolerance", "0.2", "--bin", "0.5")
    assert facts["solver"] == "micro"
    assert 0 < facts["error_sources"]["coupling"] < facts["error_estimate"]


def test_standard_errors_allow_for_amplified_noise():
    scenario = sticky(0.08, regions={"half": "x1 < 2"}, time={"end": 20}, micro={"cells": 1000})
    runs = [solve(phenomig.load(scenario, {"micro.seed": seed}), "micro") for seed in range(20)]
    scatter = np.sqrt(np.mean([(run["region_mass", -1] - 2) ** 2 for run in runs]))
    stated = np.mean([run["region_mass_stderr", -1] for run in runs])
    assert scatter > 1.3 * 2 / math.sqrt(1000)  # of independent cells
    assert 0.8 < stated / scatter < 2
