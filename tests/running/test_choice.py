"""`phenomig run`: what it chooses, and whether its estimates hold."""

import csv
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support import (
    CASE_B,
    CUBE,
    LINE,
    assert_same_run,
    files_here,
    final,
    invoke,
    invoke_json,
    l1,
    lanes,
    one_substrate,
    small,
    solve,
    write,
)

import phenomig_cli as phenomig
from phenomig_cli.analysis.accuracy import gap_from_pilot, sampling_noise
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.trials import Trials
from phenomig_cli.solvers import datasheet
from phenomig_cli.solvers.closure_error import closure_error


def auto(scenario, **options):
    with warnings.catch_warnings(action="ignore"):
        return phenomig.solve(scenario, "auto", **{"threads": 1, "time_limit": "inf"} | options)


@pytest.mark.parametrize(
    ("epsilon", "end", "tolerance", "solvers"),
    [
        (1e-4, 500, 0.02, "macro"),
        (0.03, 2, 0.002, "meso"),
        (0.3, 0.6, 0.02, "meso micro"),
        (3, 0.7, 0.005, "meso"),
    ],
)
def test_waves_are_within_the_estimate_of_the_telegraph_equation(epsilon, end, tolerance, solvers):
    scenario = one_substrate(
        domain={"x1": [0, 2]},
        boundary="periodic",
        initial="2 + cos(pi*x1) + cos(4*pi*x1)",
        epsilon=epsilon,
        time={"end": end},
    )
    exact, edges = 2.0, np.linspace(0, 2, 21)
    for k in (np.pi, 4 * np.pi):
        amplitude = expm(end * np.array([[0, 1], [-(k**2), -1 / epsilon]]))[0, 0]
        exact = exact + amplitude * np.diff(np.sin(k * edges)) / k / 0.1
    result = auto(scenario, tolerance=tolerance)
    assert result.solver in solvers.split()
    assert l1(result["density", -1], exact) < result.summary()["error_estimate"] <= tolerance


def test_the_papers_case_needs_only_macro():
    facts = invoke_json("run", CASE_B, "--bin", "25 um")
    assert (facts["solver"], facts["bin_widths"]) == ("macro", [0.25, 0.25])
    assert 0.003 < facts["error_estimate"] < 0.02
    laminin = facts["substrates"]["laminin"]
    assert abs(laminin["share"] - 0.7168) < laminin["share_error"] < 0.01  # a million cells
    assert files_here() == [facts["path"]]


STRIPED = {
    "domain": {"x1": [0, 120], "x2": [0, 120]},
    "initial": {"type": "gaussian", "center": 50, "sigma": 20},
    "regions": {"top": "x2 > 80"},
    "population": 500,
    "time": {"end": 3},
    "grid": {"spacing": 10},
    "epsilon": "10 min",
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ecm": "0.2 + (x1 % 40 < 15)", "epsilon": "2 min"},
        {"walls": "hypot(x1 - 70, x2 - 60) < 22", "growth.rate": [0, 0.3]},
        {"ecm": "2 + sin(x1/20 - 2*t)", "grid.spacing": 120 / 11},
    ],
)
def test_estimates_and_error_bars_hold_where_macro_is_wrong(changes):
    scenario = lanes("x1 % 40 < 15", STRIPED | changes | {"micro.seed": 1})
    truth = solve(phenomig.load(scenario, {"micro": {"cells": 1e6, "seed": 5}}), "micro", 2)
    result = auto(scenario, tolerance="3%")
    found, exact = result.summary(), truth.summary()
    assert result.solver != "macro"
    assert found["error_estimate"] <= 0.03
    assert l1(result["density", -1], truth["density", -1]) < np.hypot(
        found["error_estimate"], 0.012
    )
    for part, name, key in (("substrates", "lane", "share"), ("regions", "top", "mass")):
        ours, theirs = found[part][name], exact[part][name][key]
        assert abs(ours[key] - theirs) < 1.5 * ours[f"{key}_error"] < 0.1 * theirs


@pytest.mark.parametrize(
    ("cells", "changes"), [(300, {}), (30_000, {}), (10_000, {"growth.rate": 0.4})]
)
def test_a_sample_knows_its_own_noise(cells, changes):
    free = lanes(1, STRIPED | changes | {"grid.spacing": 5, "epsilon": 0.3})
    exact, errors, bounds = solve(free, "meso")["density", -1], [], []
    for seed in range(8):
        sample = solve(phenomig.load(free, {"micro": {"cells": cells, "seed": seed}}), "micro")
        errors.append(l1(sample["density", -1], exact))
        bounds.append(sampling_noise(sample, [5, 5]).bound)
    assert np.mean(errors) < np.mean(bounds) < (1.15 if cells > 300 else 1.6) * np.mean(errors)


def test_a_pilot_brackets_a_gap_far_below_its_own_noise():
    scenario = lanes(
        "x1 % 40 < 15", STRIPED | {"grid.spacing": 2.5, "micro.cells": 1e5, "refine.grid": 1}
    )
    pilot, right, wrong = (solve(scenario, name) for name in ("micro", "meso", "macro"))
    noise = sampling_noise(pilot, [2.5, 2.5]).mean
    assert gap_from_pilot(pilot, right, [2.5, 2.5])[1] < noise / 2
    least, most = gap_from_pilot(pilot, wrong, [2.5, 2.5])
    assert 0.02 < least < l1(wrong["density", -1], right["density", -1]) < most


@pytest.mark.validation
def test_a_short_reach_at_edges_counts_against_macro():
    ring = "70 < hypot(x1, x2) < 110"
    scenario = lanes(
        ring,
        {
            "domain": {"x1": [0, 200], "x2": [0, 200]},
            "ecm": f"0.2 + ({ring})",
            "sensing": {"radius": 50, "weight": {"type": "exponential", "decay": 3}},
            "epsilon": "4.5 min",
            "time": {"end": 24},
            "grid": {"spacing": 10},
            "refine": {"grid": 2},
            "micro.cells": 50_000,
        },
    )
    macro, cells = solve(scenario), solve(scenario, "micro", 2)
    gap = 2 * abs(macro["substrate_share", -1][0] - cells["substrate_share", -1][0])
    assert 0.05 < gap < closure_error(Environment.of(scenario), macro["density"])


def test_two_grids_that_both_miss_the_layer_at_an_edge_are_not_believed():
    """Fast cells in one quarter of the dish are twelve times as quick as the rest."""
    np.save("quarter.npy", [[0.0, 1.0], [0.0, 0.0]])
    scenario = lanes(
        {"type": "file", "path": "quarter.npy"},
        {
            "domain": {"x1": [0, 384], "x2": [0, 384]},
            "substrates": {"lane": {"speed": 60, "phenotype": 0}, "rest": {"speed": 5}},
            "ecm": "1 + x2/384",
            "sensing": {"radius": [10, 25.8], "weight": "uniform"},
            "epsilon": 0.00291,
            "initial": {"type": "gaussian", "center": [192, 153.6], "sigma": 64},
            "time": {"end": 7.5},
            "grid": {"spacing": 16},
            "micro.seed": 255,
        },
    )
    result = phenomig.solve(scenario, "auto", tolerance=0.05, threads=1)
    fine = final(phenomig.load(scenario, {"refine.grid": 8}))
    assert l1(result["density", -1], fine) < 1.5 * result.summary()["error_estimate"]


def test_three_dimensions_with_long_runs_take_cells():
    scenario = small(**CUBE, epsilon=0.5)
    truth, shares = final(phenomig.load(scenario, {"micro.cells": 1e6}), "micro"), []
    for seed in range(1, 11):
        result = auto(phenomig.load(scenario, {"micro.seed": seed}), tolerance=0.05, bin_width=0.5)
        assert result.solver == "micro"
        gap = l1(coarsen(result["density", -1], (4, 6, 2)), truth)
        shares.append(gap / result.summary()["error_estimate"])
    assert np.mean(shares) > 0.7
    assert sum(share > 1 for share in shares) <= 1


def test_the_stored_scenario_repeats_the_answer_and_options_cannot_spoil_it():
    spoilt = {"macro": {"closure": "transport", "scheme": "upwind"}, "meso": {"directions": 4}}
    run = phenomig.run(small(epsilon=0.1, **spoilt), "auto", tolerance=0.01, threads=2)
    np.testing.assert_array_equal(
        auto(small(epsilon=0.1), tolerance=0.01)["density"], run["density"]
    )
    np.testing.assert_array_equal(solve(run.path, run.solver)["density"], run["density"])
    assert "Chose `" in invoke("info", run.path).stdout


def test_out_of_time_it_says_so_and_more_time_goes_on():
    words = "run", write(epsilon=0.1), "--tolerance", 0.004, "--time-limit"
    done = invoke(*words, 0.001)
    assert "beyond the tolerance of 0.4%. Meeting it should take about" in done.stderr
    assert "Reusing" in invoke(*words, 0.001).stderr
    brief = invoke_json(*words, 0.001)
    early = phenomig.open(brief["path"])["density", -1]
    full = invoke_json(*words, "1 h")
    assert (brief["tolerance_met"], full["tolerance_met"]) == (False, True)
    assert l1(early, phenomig.open(full["path"])["density", -1]) < brief["error_estimate"]
    assert "Reusing" in invoke(*words, 0.001).stderr
    assert files_here() == [brief["path"], "small.yaml"]


def test_a_solve_that_overruns_is_given_up(monkeypatch):
    monkeypatch.setattr(Trials, "_is_late", lambda self: self._deadline < 1.15 * self.limit)
    result = auto(small(epsilon=0.1), tolerance=0.002)
    assert result.summary()["error_estimate"] > 0.002
    assert "beyond the tolerance" in result.warnings[-1]


def test_even_the_first_solve_is_given_up_and_a_longer_limit_goes_on(monkeypatch):
    words = "run", write(epsilon=0.1), "-o", "a.h5", "--time-limit"
    with monkeypatch.context() as slow:
        slow.setattr(Trials, "_is_late", lambda self: True)
        assert "no solver gave an answer within 3" in invoke(*words, 3, status=1).stderr
    assert invoke_json(*words, "1 h")["tolerance_met"]
    assert files_here() == ["a.h5", "small.yaml"]


@pytest.mark.parametrize("solver", ["macro", "meso", "micro"])
@pytest.mark.parametrize(
    "changes",
    [
        {"growth": {"rate": 1000, "capacity": 2}},
        {"growth": {"rate": 1000, "death": 1000}},
        {"growth": {"rate": 1, "capacity": 2}, "time": {"end": 1000}},
    ],
)
def test_a_thousand_generations_are_priced_even_on_a_tiny_grid(solver, changes):
    """Each takes a solver at least one pause, in Python."""
    tiny = LINE | {"epsilon": 10, "micro": {"cells": 256}}
    assert datasheet(solver).cost(Environment.of(small(**tiny | changes)), 1).seconds > 1


# The real command, but in its second trial of `meso` it says so, and waits to be asked to stop.
PAUSING = """
from pathlib import Path
from phenomig_cli import cli
from phenomig_cli.running import loop
from phenomig_cli.running.choice import trials

def progress(watch, solver, done):
    if len(list(Path(".run.h5.trials").glob("*meso*.h5"))) == 2:
        print("under way" if done < 1 else "too late", flush=True)
        watch.outer.stop.wait(60)

loop.SLICE_SECONDS, trials._Watch.progress = 1e-4, progress
cli.main()
"""


def test_an_interrupted_choice_goes_on_to_the_same_answer():
    write(epsilon=0.1, time={"end": 3})
    words = ["run", "small.yaml", "--threads", "1", "--time-limit", "1 h", "-o"]
    invoke(*words, "unbroken.h5")
    command = [sys.executable, "-c", PAUSING, *words, "run.h5"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    state = process.stdout.readline()
    process.send_signal(signal.SIGINT)
    process.communicate()
    assert state == "under way\n"
    assert process.returncode == 130
    assert "Continuing from the checkpoint" in invoke(*words, "run.h5").stderr
    assert_same_run("run.h5", "unbroken.h5")
    assert files_here() == ["run.h5", "small.yaml", "unbroken.h5"]


def test_a_sweep_chooses_at_each_point():
    words = (
        "sweep",
        write(),
        "--over",
        "epsilon=0.0005,0.3",
        "--solver",
        "auto",
        "--tolerance",
        "3%",
    )
    facts = invoke_json(*words, "--bin", 0.125, "-o", "swept")
    rows = list(csv.DictReader(Path("swept/summary.csv").read_text().splitlines()))
    assert [row["chosen"] == "macro" for row in rows] == [True, False]
    assert all(0 < row["error_estimate"] <= 0.03 for row in facts["runs"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "--tolerance", "2"], "For 2%, write 0.02"),
        (["run", "--tolerance", "nan"], "cannot read the tolerance"),
        (["run", "--time-limit", "0"], "must be positive"),
        (["run", "--time-limit", "3 um"], "the time limit"),
        (["run", "--bin", "0.01"], "do not fit the grid"),
        (["run", "-o", "small.yaml"], "no name for a run file"),
        (["sweep", "--over", "epsilon=1,2", "--tolerance", "0.1"], "are for the solver `auto`"),
    ],
)
def test_a_bad_request_is_refused(words, message):
    assert message in invoke(words[0], write(), *words[1:], status=2).stderr
    assert files_here() == ["small.yaml"]
