import json
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, invoke, invoke_json, lanes, long, small, solve, write

import phenomig_cli as phenomig
from phenomig_cli.fields.grid import rebin


def test_a_scenario_is_run_both_ways_and_the_comparison_saved():
    result = invoke_json(
        "compare", write(micro={"cells": 20_000}), "--bin", "50 um", "--plot", "gap.png"
    )
    micro, macro = (phenomig.open(run["path"]) for run in result["runs"])
    binned = [run["density"].reshape(3, 4, 5, 6, 4).sum(axis=(2, 4)) for run in (micro, macro)]
    assert result["time"] == [0, 0.5, 1]
    np.testing.assert_allclose(
        result["l1"], np.abs(binned[0] - binned[1]).sum((1, 2)) / binned[1].sum((1, 2))
    )
    assert "agree" in result["verdict"]
    saved = json.loads(Path(result["path"]).read_text())
    assert [run["provenance"] for run in saved["runs"]] == [micro.provenance, macro.provenance]
    assert "±" in invoke("compare", micro.path, macro.path).stdout
    assert Path("gap.png").stat().st_size


def test_a_real_gap_is_called_one():
    micro = phenomig.run(small(micro={"cells": 20_000}), "micro")
    comparison = phenomig.compare(micro, phenomig.run(small(ecm=1)))
    assert comparison.exceeds_noise == [False, True, True]
    assert "exceeds sampling noise" in comparison.verdict
    assert (
        comparison.noise[-1]
        < 0.05
        < phenomig.compare(micro, phenomig.run(small()), bin_width=0.1).noise[-1]
    )


@pytest.mark.parametrize(
    ("cells", "width"),
    [long(300, 0.1), (3000, 0.15), long(3000, 0.5)],
    ids=["sparse", "cut cells", "full"],
)
def test_the_noise_figure_is_what_seeds_give(cells, width):
    still = {
        "substrates": {"only": {"speed": 0}},
        "layout": "stripes",
        "epsilon": 1,
        "time": {"end": 1},
    }
    runs = [
        phenomig.run(small(micro={"cells": cells, "seed": seed}, **still), "micro")
        for seed in range(16)
    ]
    exact = phenomig.run(small(**still))
    comparisons = [phenomig.compare(run, exact, bin_width=width) for run in runs]
    assert np.mean([c.l1[-1] for c in comparisons]) == pytest.approx(
        comparisons[0].noise[-1], rel=0.12
    )
    assert not any(any(c.exceeds_noise) for c in comparisons)
    if width == 0.5:
        pairs = [
            phenomig.compare(a, b, bin_width=width)
            for a, b in zip(runs[::2], runs[1::2], strict=True)
        ]
        assert np.mean([c.l1[-1] / c.noise[-1] for c in pairs]) == pytest.approx(1, rel=0.2)


@pytest.mark.validation
def test_error_bars_are_what_seeds_give():
    exact = phenomig.run(small())
    sides = [
        phenomig.compare(
            phenomig.run(small(micro={"cells": 500, "seed": s}), "micro"), exact
        ).substrates["slow"][0]
        for s in range(30)
    ]
    for key in ("share", "mean_position"):
        np.testing.assert_allclose(
            np.std([s[key][-1] for s in sides], axis=0), sides[0][f"{key}_stderr"][-1], rtol=0.4
        )


def test_no_agreement_is_claimed_without_evidence():
    few = phenomig.run(small(micro={"cells": 10}), "micro")
    assert "too few cells" in phenomig.compare(few, phenomig.run(small())).verdict
    assert "share a seed" in phenomig.compare(few, few).verdict


def test_other_grids_and_units():
    ours = phenomig.run(small(initial=1, ecm=1, layout={"order": ["fast"]}))
    theirs = SMALL | {
        "units": {"length": "um", "time": "min"},
        "domain": {"x1": [0, 200], "x2": [-100, 200]},
    }
    theirs |= {
        "initial": 2,
        "ecm": 1,
        "layout": {"order": ["fast"]},
        "grid": {"spacing": 20},
        "time": {"end": 30},
    }
    comparison = phenomig.compare(ours, phenomig.run(theirs))
    assert comparison.time == [0, 0.5]
    assert comparison.l1 == pytest.approx([0.5, 0.5])
    assert comparison.noise == [0, 0]


def test_rebinning_keeps_the_mass_of_every_interval():
    values = rebin(np.array([1.0, 4, 2]), np.linspace(0, 3, 4), np.array([0, 0.5, 2.25, 3]), 0)
    np.testing.assert_allclose(values, [1, 5 / 1.75, 2])


@pytest.mark.parametrize(
    ("setting", "message"),
    [("domain.x2=[0, 3]", "different domains"), ("time={end: 0.3}", "no saved time in common")],
)
def test_runs_that_cannot_be_compared(setting, message):
    invoke("macro", write(), "-o", "a.h5")
    invoke("macro", "small.yaml", "--set", setting, "-o", "b.h5")
    assert message in invoke("compare", "a.h5", "b.h5", status=2).stderr


def test_wide_bins_do_not_hide_lanes_and_warnings_are_passed_on():
    lane = "abs(x1 % 100 - 50) < 15"
    changes = {
        "domain": {"x1": [0, 400], "x2": [0, 400]},
        "ecm": lane,
        "initial": lane,
        "sensing.radius": 20,
    }
    changes |= {
        "substrates.lane.speed": 40,
        "substrates.rest.speed": 0,
        "epsilon": 0.5,
        "grid.spacing": 5,
    }
    scenario = lanes(lane, changes | {"time": {"end": 24, "save_every": 12}})
    micro, macro = (phenomig.run(scenario, name) for name in ("micro", "macro"))
    comparison = phenomig.compare(micro, macro, bin_width=100)
    assert comparison.l1[-1] < comparison.noise_limit[-1]
    assert comparison.exceeds_noise == [False, True, True]
    assert "the shares on" in comparison.verdict
    assert "apart in bins 20 wide" in comparison.verdict
    assert comparison.warnings[0].startswith("macro: the flight length")
    assert "the flight length" in invoke("compare", micro.path, macro.path).stderr


@pytest.mark.validation
def test_false_alarms_are_rare_with_few_bins():
    line = {"domain": {"x1": [0, 400]}, "ecm": "1 + x1/100", "epsilon": "5 min", "grid.spacing": 2}
    line |= {"initial": {"type": "gaussian", "center": 100, "sigma": 30}, "micro.cells": 5000}
    scenario = lanes(
        1, line | {"substrates.lane.phenotype": 0.6, "time": {"end": 8, "save_every": 0.5}}
    )
    exact = solve(scenario, "meso")
    runs = (solve(phenomig.load(scenario, {"micro.seed": seed}), "micro") for seed in range(60))
    assert not any(any(phenomig.compare(run, exact).exceeds_noise) for run in runs)


def test_a_gap_of_the_size_that_it_names_would_show():
    still = {
        "substrates": {"only": {"speed": 0}},
        "layout": "stripes",
        "time": {"end": 1},
        "epsilon": 1,
    }
    micro = solve(small(initial=1, micro={"cells": 20_000}, **still), "micro")
    agreement = phenomig.compare(micro, solve(small(initial=1, **still)))
    assert f"A gap of {agreement.detectable['l1']:.1%}" in agreement.verdict
    for size, shows in (
        (agreement.detectable["l1"], True),
        (agreement.detectable["l1"] / 10, False),
    ):
        tilted = solve(small(initial=f"1 + {size}*(2*(x1 < 1) - 1)", **still))
        assert phenomig.compare(micro, tilted).exceeds_noise[-1] == shows
