"""Moments among narrow features, against plain sums over very many directions and distances."""

import math

import numpy as np
import pytest
from support import lanes

from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.sensor import Sensor

PATTERNS = {
    "lane": (2, "abs(0.8*x1 - 0.6*x2) < 1"),
    "dots": (2, "hypot((x1 + 20) % 40 - 20, (x2 + 20) % 40 - 20) < 1.5"),
    "tube": (3, "hypot(x1, x2 - 0.1*x3) < 4"),
    "bead": (3, "sqrt(x1^2 + x2^2 + x3^2) < 4"),
    "gap": (1, "abs(x1) < 0.5"),
}
RADIUS = 40


def plain_sums(environment, point, weight):
    """∫ B Ψ v and ∫ B Ψ v ⊗ v."""
    dimensions, count = (
        len(point),
        {1: 2, 2: 4000, 3: 40_000}[len(point)] * (25 if weight == "edge" else 1),
    )
    turns = np.arange(count) + 0.5
    angle, height = math.tau * turns / count, 1 - 2 * turns / count
    if dimensions == 3:
        angle = math.pi * (3 - math.sqrt(5)) * turns
        directions = np.array([*np.sqrt(1 - height**2) * [np.cos(angle), np.sin(angle)], height])
    else:
        directions = (
            np.array([np.cos(angle), np.sin(angle)]) if dimensions == 2 else np.sign([height])
        )
    steps = {1: 40_000, 2: 400, 3: 80}[dimensions]
    shares = np.ones(1) if weight == "edge" else (np.arange(steps) + 0.5) / steps
    gamma = {"edge": shares, "uniform": 1 + 0 * shares, "linear": 1 - shares}[weight]
    sensed = list(point[:, None, None] + RADIUS * directions[..., None] * shares)
    ecm, speed = (
        np.broadcast_to(evaluate(f, sensed), sensed[0].shape)
        for f in (environment.ecm, environment.speed)
    )
    chances, gamma = ecm @ gamma / (ecm @ gamma).sum(), gamma / gamma.sum()
    return directions @ (chances * (speed @ gamma)), directions * (
        chances * (speed**2 @ gamma)
    ) @ directions.T


@pytest.mark.parametrize("floor", [0, 0.05])
@pytest.mark.parametrize("weight", ["edge", "uniform", "linear"])
@pytest.mark.parametrize("name", PATTERNS)
def test_nothing_narrow_is_missed(name, weight, floor):
    dimensions, pattern = PATTERNS[name]
    changes = {"domain": {f"x{axis + 1}": [-100, 100] for axis in range(dimensions)}}
    changes |= {"ecm": f"({floor} + ({pattern})) * (2 + x1/100)", "time.end": 1, "grid.spacing": 10}
    environment = Environment.of(
        lanes(pattern, changes | {"sensing": {"radius": RADIUS, "weight": weight}})
    )
    point = np.array([0.9, 0.31, 0.2])[:dimensions]
    point *= (RADIUS - 0.3 if weight == "edge" else 25) / np.linalg.norm(point)
    found, (mean, second) = (
        Sensor(environment).moments(point[None], np.zeros(1)),
        plain_sums(environment, point, weight),
    )
    speed = math.sqrt(np.trace(second))
    np.testing.assert_allclose(found.mean[0, 0], mean, atol=0.015 * speed)
    np.testing.assert_allclose(found.second[0, 0], second, atol=0.02 * speed**2)


def test_a_lane_is_sensed_across_a_periodic_seam():
    def moments(centre, point):
        changes = {
            "domain": {"x1": [0, 200], "x2": [0, 200]},
            "boundary": "periodic",
            "time.end": 1,
        }
        lane = f"abs(x1 - {centre}) < 1"
        scenario = lanes(lane, changes | {"ecm": lane, "grid.spacing": 10})
        return Sensor(Environment.of(scenario)).moments(np.array([point]), np.ones(1)).mean

    np.testing.assert_allclose(moments(10, [180.0, 199.0]), moments(110, [80.0, 100.0]), atol=1e-9)
    assert moments(10, [180.0, 199.0])[0, 0, 0] == pytest.approx(60 * 30 / 50, rel=2e-3)
