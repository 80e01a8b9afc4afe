"""Lanes, dots and persistent cells, at default settings.

Unless a test works it out, a right value is that of exact single cells. The travel along the lane
(211.3 ± 0.5 µm) and towards the dot (10.08 ± 0.04 µm) also come from a separate simulator.
"""

import numpy as np
import pytest
from support import lanes, solve

import phenomig_cli as phenomig
from phenomig_cli.running.job import Job
from phenomig_cli.running.loading import checked_environment

ALONE = {"domain": {"x1": [40, 160], "x2": [0, 320]}, "time": {"end": 8}, "grid.spacing": 2.5}
FIELD = {"domain": {"x1": [0, 400], "x2": [0, 400]}, "substrates.lane.phenotype": 0.6}
FIELD |= {"ecm": "0.5 + x2/100", "initial": "20 < x2 < 100", "time": {"end": 24}, "grid.spacing": 5}


def one_lane(width, **changes):
    lane = f"abs(x1 - 100) < {width / 2}"
    fields = {"ecm": f"({lane}) * (0.5 + x2/100)", "initial": f"({lane}) * (60 < x2 < 120)"}
    return lanes(lane, ALONE | fields | changes)


def on_lane(result):
    return result.summary()["substrates"]["lane"]


@pytest.mark.parametrize(
    ("solver", "width"), [("macro", 3), ("macro", 5), ("macro", 10), ("micro", 5)]
)
def test_travel_along_a_lane_that_holds_all_the_ecm(solver, width):
    lane = on_lane(solve(one_lane(width), solver))
    assert lane["mean_position"][1] - 90 == pytest.approx(121.2, rel=0.02)
    assert lane["share"] > 0.995  # also where its edges cut the grid


def test_a_speed_that_no_cell_senses_changes_nothing():
    usual, other = (solve(one_lane(10, **{"substrates.rest.speed": v})) for v in (20, 60))
    np.testing.assert_allclose(
        other["substrate_position", -1][0], usual["substrate_position", -1][0], rtol=1e-4
    )


def test_travel_along_a_tilted_lane():
    across, along = "(0.8*x1 - 0.6*x2)", "(0.6*x1 + 0.8*x2)"
    lane = f"abs({across}) < 4"
    changes = {"domain": {"x1": [0, 160], "x2": [0, 200]}, "time": {"end": 3}, "grid.spacing": 4}
    changes |= {
        "ecm": f"({lane}) * (0.5 + {along}/100)",
        "initial": f"({lane}) * (60 < {along} < 120)",
    }
    macro, micro = (on_lane(solve(lanes(lane, changes), s)) for s in ("macro", "micro"))
    assert macro["speed"] == pytest.approx(micro["speed"], rel=0.03)


@pytest.mark.validation
def test_meso_keeps_persistent_cells_on_their_lane():
    result = solve(
        one_lane(10, epsilon="15 min", **{"domain.x1": [70, 130], "domain.x2": [0, 400]}), "meso"
    )
    assert on_lane(result)["share"] == pytest.approx(0.965, abs=0.01)
    assert result["substrate_share", -1] @ result["substrate_position", -1][:, 1] == pytest.approx(
        218.5, abs=2
    )
    assert result.warnings == []


def test_too_few_directions_are_never_kept_quiet():
    changes = {"meso.directions": 16, "time": {"end": 0.5}, "grid.spacing": 5, "refine.grid": 1}
    found = " ".join(solve(one_lane(10, epsilon="15 min", **changes), "meso").warnings)
    assert "16 directions are too few" in found
    assert "miss its spread" in found


@pytest.mark.parametrize(("solver", "dimensions"), [("micro", 2), ("micro", 3), ("macro", 2)])
def test_every_turn_heads_for_a_small_dot(solver, dimensions):
    axes = [f"x{axis + 1}" for axis in range(dimensions)]
    scenario = lanes(
        1,
        {
            "domain": {"x1": [-10, 55]} | dict.fromkeys(axes[1:], (-10, 10)),
            "ecm": f"sqrt({' + '.join(f'{axis}^2' for axis in axes)}) < 2.5",
            "sensing": {"radius": 50, "weight": "uniform"},
            "epsilon": "1 min",
            "macro.closure": "consistent",  # `published` speeds a converging flow up
            "initial": {"type": "gaussian", "center": [40, 0, 0][:dimensions], "sigma": 2},
            "time": {"end": 0.5},
            "grid.spacing": 2.5,
        },
    )
    assert 40 - on_lane(solve(scenario, solver))["mean_position"][0] == pytest.approx(
        29.9, abs=0.2 if solver == "micro" else 0.9
    )


@pytest.mark.parametrize(("solver", "tolerance"), [("micro", 0.008), ("macro", 0.03 * 0.778)])
def test_shares_where_edges_cut_the_grid(solver, tolerance):
    summary = solve(lanes("(x1 - 21) % 50 < 8", FIELD), solver).summary()["substrates"]
    assert summary["lane"]["share"] == pytest.approx(0.778, abs=tolerance)
    assert summary["lane"]["speed"] == pytest.approx(2.67, rel=0.03)
    assert solver == "macro" or summary["rest"]["speed"] == pytest.approx(1.48, rel=0.03)


@pytest.mark.parametrize("solver", ["macro", "meso", "micro"])
def test_cells_that_start_on_a_lane_are_counted_on_it_and_placed_in_it(solver):
    lane = "21 < x1 < 23.5"
    changes = {"domain": {"x1": [0, 50]}, "initial": lane, "time": {"end": 1e-3}, "grid.spacing": 5}
    result = solve(lanes(lane, changes | {"refine.grid": 1}), solver)
    assert result["substrate_share", 0][0] == pytest.approx(1, abs=1e-3)
    assert result["substrate_position", 0][0, 0] == pytest.approx(22.25, abs=0.08)


def test_an_uncertain_share_is_called_so():
    changes = FIELD | {"time": {"end": 4}}
    coarse, fine = (
        solve(lanes("(x1 - 22.5) % 50 < 5", changes | {"refine.grid": [n, 1]})) for n in (1, 16)
    )
    assert abs(on_lane(coarse)["share"] - on_lane(fine)["share"]) > 0.03
    assert "shares by substrate are uncertain" in " ".join(coarse.warnings)
    assert "shares by substrate are uncertain" not in " ".join(fine.warnings)


@pytest.mark.parametrize("parts", [1, 4])
def test_cells_beyond_reach_of_any_speed_stay_and_the_others_all_leave(parts):
    """Lanes 20 wide draw in every cell within 10, and the first lane has a wall on one side."""
    changes = FIELD | {"domain": {"x1": [0, 400], "x2": [0, 40]}, "initial": 1, "ecm": 1}
    changes |= {"substrates.rest.speed": 0, "refine.grid": [parts, 1]}
    assert on_lane(solve(lanes("x1 % 100 < 20", changes)))["share"] == pytest.approx(
        150 / 400, abs=0.003
    )


def test_tilted_lanes_on_a_ground_of_speed_0():
    lane = on_lane(
        solve(lanes("(0.866*x1 - 0.5*x2) % 100 < 20", FIELD | {"substrates.rest.speed": 0}))
    )
    assert (lane["share"], lane["speed"]) == pytest.approx((0.424, 2.15), rel=0.03)


def test_persistent_cells_leave_a_spot_as_a_ring():
    changes = {
        "domain": {"x1": [0, 400], "x2": [0, 400]},
        "epsilon": 2,
        "time": {"end": 2.5},
        "grid.spacing": 2.5,
    }
    changes |= {"initial": {"type": "gaussian", "center": 200, "sigma": 10}, "micro.cells": 1e6}
    scenario = lanes(1, changes)
    comparison = phenomig.compare(solve(scenario, "micro"), solve(scenario, "meso"), bin_width=10)
    assert comparison.l1[-1] < comparison.noise[-1] + 0.005


@pytest.mark.parametrize(
    ("lane", "changes", "length"),
    [
        (
            1,
            {
                "sensing": {"radius": 50, "weight": {"type": "exponential", "decay": 3}},
                "epsilon": "4.5 min",
            },
            "the decay length of the sensing (3)",
        ),
        ("(0.6*x1 + 0.8*x2) % 50 < 1.6", {}, "the narrowest features of `layout` (2"),
        ({"type": "file", "path": "specks.npy"}, {}, "the narrowest features of `layout` (1"),
        (1, {"ecm": "0.1 + (hypot(x1 - 77, x2 - 310) < 1)"}, "the narrowest features of `ecm` (1"),
    ],
    ids=["decay", "lanes", "speckle", "a lone dot"],
)
def test_macro_knows_the_smallest_length_and_names_the_solver_to_use(lane, changes, length):
    stripes = np.arange(400)[:, None] % 100 < 40
    np.save("specks.npy", stripes ^ (np.random.default_rng(0).random((400, 400)) < 0.05))
    doubt = Job.checked(checked_environment(lanes(lane, FIELD | changes)), "macro").doubts[0]
    assert length in doubt
    assert "Use `phenomig meso`" in doubt
