"""One turn from one place, against the distribution of the ECM around it."""

import math

import numpy as np
import pytest
from scipy import stats
from support import lanes, solve

from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.model.environment import Environment

CELLS, LEVEL = 20_000, 1e-3
FIELDS = {
    "two dots of unequal height": "(hypot(x1 - 40, x2) < 0.5) + 3*(hypot(x1 + 24, x2 - 32) < 1)",
    "a lane over a faint floor": "1e-3 + (abs(0.6*x1 + 0.8*x2 - 20) < 0.5) * (2 + x1/40)",
    "a smooth speck": "exp(-(x1^2 + (x2 - 39.5)^2))",
    "across a seam of mod": "abs((x1 + 35) % 70 - 33) < 0.4",
    "a dot far smaller than the guide's boxes": "hypot(x1 + 40, x2) < 0.1",
    "a picture": {"type": "file", "path": "specks.npy"},
}


def first_steps(ecm, weight, **changes):
    """Every cell starts near the origin, and flies on without another turn."""
    base = {
        "domain": {"x1": [-50, 50], "x2": [-50, 50]},
        "ecm": ecm,
        "epsilon": 1e9,
        "time.end": 0.1,
    }
    base |= {"sensing": {"radius": 40, "weight": weight}, "grid.spacing": 100 / 145}
    base |= {"initial": "max(abs(x1), abs(x2)) < 0.04", "micro": {"cells": CELLS, "tracks": CELLS}}
    return lanes(1, base | changes)


def angles_and_starts(scenario):
    start, end = solve(scenario, "micro")["track_position"]
    return np.arctan2(*(end - start).T[::-1]), start


def expected_angles(scenario, starts, weight, rng):
    """By plain rejection, from the same starts."""
    ecm, found = Environment.of(scenario).ecm, []
    for _ in range(40):
        angles = rng.uniform(-math.pi, math.pi, 500_000)
        reach = 40 * (1 if weight == "edge" else rng.random(len(angles)))
        points = starts[rng.integers(len(starts), size=len(angles))].T + reach * np.array(
            [np.cos(angles), np.sin(angles)]
        )
        found.append(angles[3 * rng.random(len(angles)) < evaluate(ecm, list(points))])
        if sum(map(len, found)) > 3000:
            break
    return np.concatenate(found)


@pytest.mark.parametrize("weight", ["edge", "uniform"])
@pytest.mark.parametrize("name", FIELDS)
def test_directions_follow_sparse_ecm(name, weight):
    rng = np.random.default_rng(0)
    np.save("specks.npy", 3.0 * (rng.random((150, 150)) < 0.02))
    scenario = first_steps(FIELDS[name], weight)
    angles, starts = angles_and_starts(scenario)
    if "smaller" in name:
        beyond = np.hypot(starts[:, 0] + 40, starts[:, 1]) - 40
        reached = (beyond < 0.095) & (beyond > -0.095 if weight == "edge" else True)
        assert reached.mean() > 0.5
        misses = starts[:, 1] - (starts[:, 0] + 40) * np.tan(angles)  # at the dot's centre
        assert np.abs(misses[reached]).max() < 0.1001
        assert np.cos(angles[reached]).max() < 0
    else:
        assert stats.ks_2samp(angles, expected_angles(scenario, starts, weight, rng)).pvalue > LEVEL


@pytest.mark.parametrize("ecm", ["hypot(x1, x2) < 39.85", "hypot(x1 - 41, x2) < 0.85"])
def test_a_ring_that_just_misses_the_ecm_gives_any_direction(ecm):
    angles, _ = angles_and_starts(first_steps(ecm, "edge"))
    assert stats.kstest(angles, stats.uniform(-math.pi, math.tau).cdf).pvalue > LEVEL


def test_a_search_that_cannot_be_settled_is_reported():
    scenario = first_steps("(x1 < x2) * (x2 < x1)", "uniform", micro={"cells": 10})
    assert "could not be ruled out" in solve(scenario, "micro").warnings[0]


def test_counts_on_sparse_ecm_do_not_depend_on_threads():
    changes = {
        "domain": {"x1": [0, 200], "x2": [0, 200]},
        "time.end": 1,
        "grid.spacing": 5,
        "micro.cells": 3000,
    }
    lane = "hypot(x1 % 60 - 30, x2 % 60 - 30) < 3 + t"
    alone, shared = (solve(lanes(lane, changes | {"ecm": lane}), "micro", n) for n in (1, 3))
    np.testing.assert_array_equal(alone["count"], shared["count"])
    np.testing.assert_array_equal(alone["substrate_position"], shared["substrate_position"])
