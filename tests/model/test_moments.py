"""U and D against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import CASE_B, one_substrate

import phenomig_cli as phenomig
from phenomig_cli.model.closures import Population
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.validation import kernel_warnings

DECAY = 0.1
MEAN_REACH = {  # of γ on [0, 0.5]
    "edge": 0.5,
    "uniform": 0.25,
    "linear": 0.5 / 3,
    "exponential": DECAY - 0.5 / math.expm1(0.5 / DECAY),
}


def local(scenario, *points):
    return Population(Environment.of(scenario)).local(np.array(points, float))


@pytest.mark.parametrize("weight", MEAN_REACH)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_linear_ecm(dimensions, weight):
    slope = np.array([0.3, -0.2, 0.1])[:dimensions]
    scenario = one_substrate(
        speed=2,
        domain={f"x{axis + 1}": [-1, 1] for axis in range(dimensions)},
        ecm="1.5" + "".join(f" + {g}*x{axis}" for axis, g in enumerate(slope, 1)),
        sensing={
            "radius": [0.1, 0.5],
            "weight": {"type": weight} | ({"decay": DECAY} if weight == "exponential" else {}),
        },
    )
    moments, drift = (
        local(scenario, np.zeros(dimensions)),
        2 * MEAN_REACH[weight] * slope / 1.5 / dimensions,
    )
    np.testing.assert_allclose(moments.mean[0], drift, rtol=1e-6)
    expected = 4 * np.eye(dimensions) / dimensions - np.outer(drift, drift)
    np.testing.assert_allclose(moments.covariance[0], expected, atol=1e-8)


@pytest.mark.parametrize(
    "layout",
    [
        "stripes",
        {"type": "fields", "concentrations": {"laminin": "x1 < 3"}, "background": "fibronectin"},
    ],
    ids=["stripes", "expression"],
)
def test_single_stripe_edge(layout):
    scenario = phenomig.load(phenomig.load(CASE_B, {"layout": None}), {"ecm": 1, "layout": layout})
    distance = np.linspace(0.003, 0.6, 200)  # on laminin, where R = 0.5
    moments = local(scenario, *np.transpose([3 - distance, 0 * distance]))
    angle = np.arccos(np.minimum(distance / 0.5, 1))  # half the arc on fibronectin
    drift = (0.6 - 2) * np.sin(angle) / math.pi
    across, along = (
        2 + (0.36 - 4) * (angle + s * np.sin(2 * angle) / 2) / math.tau for s in (1, -1)
    )
    np.testing.assert_allclose(moments.mean, np.transpose([drift, 0 * drift]), atol=2.5e-3)
    np.testing.assert_allclose(moments.covariance[:, 0, 0], across - drift**2, atol=6e-3)
    np.testing.assert_allclose(moments.covariance[:, 1, 1], along, atol=6e-3)


def test_plane_edge_in_3d():
    scenario = phenomig.load(CASE_B, {"ecm": 1, "domain.x3": [-1, 1]})
    cosine = np.linspace(0.01, 0.9, 30)
    moments = local(scenario, *np.transpose([2 - 0.5 * cosine, 0 * cosine, 0 * cosine]))
    np.testing.assert_allclose(moments.mean[:, 0], (0.6 - 2) * (1 - cosine**2) / 4, atol=0.012)


def test_sensing_stops_at_a_wall_and_wraps_on_a_periodic_axis():
    closed, periodic = (
        one_substrate(ecm="5 + x1", boundary=kind) for kind in ("closed", "periodic")
    )
    assert local(closed, [-3.8]).mean[0, 0] == pytest.approx((1.7 - 1) / (1.7 + 1))
    assert local(periodic, [-3.8]).mean[0, 0] == pytest.approx((1.7 - 8.7) / (1.7 + 8.7))


def test_no_ecm_in_reach_means_any_direction():
    moments = local(one_substrate(ecm="x1 > 2"), [0], [1.8])
    np.testing.assert_allclose(moments.mean[:, 0], [0, 1], atol=1e-8)
    np.testing.assert_allclose(moments.covariance[:, 0, 0], [1, 0], atol=1e-8)


def test_beta_speeds_add_their_variance():
    scenario = one_substrate(
        speed_distribution={"type": "beta", "max_speed": 4, "concentration": 6}
    )
    assert local(scenario, [0]).covariance[0, 0, 0] == pytest.approx(
        stats.beta(1.5, 4.5, scale=4).moment(2)
    )


@pytest.mark.parametrize(
    ("kind", "frequency"), [("von_mises", math.tau), ("half_von_mises", math.pi)]
)
@pytest.mark.parametrize("concentration", [2, 200])
def test_drift_averages_over_the_kernel(kind, frequency, concentration):
    def moment(power):
        def integrand(y):
            return (
                y**power
                * math.exp(concentration * math.cos(frequency * (y - 0.2)))
                / special.i0(concentration)
            )

        return integrate.quad(integrand, 0, 1, points=[0.2])[0]

    scenario = one_substrate(
        phenotype=0.2, ecm="5 + x1", kernel={"type": kind, "concentration": concentration}
    )
    assert local(scenario, [0]).mean[0, 0] == pytest.approx(
        (0.1 + 0.4 * moment(1) / moment(0)) / 5, rel=1e-3
    )


def test_coinciding_phenotypes_warn():
    def warnings(kernel):
        return list(kernel_warnings(Environment.of(phenomig.load(CASE_B, {"kernel": kernel}))))

    assert "laminin and fibronectin coincide" in warnings("von_mises")[0]
    assert not warnings("half_von_mises")
