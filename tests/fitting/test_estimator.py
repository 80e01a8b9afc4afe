"""The estimator alone, on models whose answers are known in closed form."""

import threading
from dataclasses import dataclass

import numpy as np
import pytest

from phenomig_cli.common.errors import InputError
from phenomig_cli.fitting.contract import Approximation, Approximations, Data, Noise, Z
from phenomig_cli.fitting.estimator.procedure import Estimator
from phenomig_cli.fitting.estimator.space import Parameter, Space
from phenomig_cli.fitting.verdicts import judge
from phenomig_cli.scenario.biology import Units

X = np.linspace(-1, 1, 20)
SD = 0.05


@dataclass
class Formula:
    """A model whose cheap solver is off by `bias`, and whose price is `seconds` of the values."""

    function: object
    bias: float = 0.0
    seconds: object = lambda **values: 0.0
    stop, at_once = threading.Event(), 1

    def rough(self, number, values, solver):
        return Approximation("cheap")

    def refined(self, number, values, expected):
        return Approximations(Approximation("cheap"), Approximation("exact"))

    def held(self, number, values, how):
        return how

    def price(self, number, values, how):
        return self.seconds(**values)

    def request(self, number, values, how):
        return lambda: self.function(**values)[None] + self.bias * (how.solver == "cheap")

    def refusal_near(self, points, distance):
        return ""


class KnownNoise(Noise):
    def __init__(self, matrix, residuals):
        self.matrix, self.residuals, self.contrasts = matrix, residuals, np.eye(len(matrix))

    def covariance(self, weights):
        return weights.T @ (self.matrix @ weights)

    def by_replicate(self, weights):
        return (self.residuals @ weights)[None]

    by_repeat, gap = by_replicate, 0.0

    def pattern_size(self, sums):
        return np.abs(sums).mean()

    def view(self):
        return None


@dataclass(eq=False)
class Points(Data):
    """Weighed as if independent, whatever their true correlation."""

    correlation: float = 0.0

    def whitening(self, expected):
        return np.eye(len(expected)) / SD

    def reweigh(self, values, expected, stop):
        return

    def noise(self, fitted, stop):
        matrix = SD**2 * (self.correlation + (1 - self.correlation) * np.eye(len(self.observed)))
        return KnownNoise(matrix, self.observed - fitted.expected)


def infer(model, data, starts=1, **bounds):
    """Each parameter is (first guess, lower, upper)."""
    space = Space([Parameter(key, ((key,),), *numbers) for key, numbers in bounds.items()])
    estimator = Estimator(space, [data], model, starts, seed=0, time_limit=120)
    inference = estimator.profiled(estimator.settle())
    return inference, *judge(space, inference, Units())


def line(a, b):
    return np.log(a) + np.log(b) * (X + 1)


def test_a_line_has_the_estimates_and_the_covariance_of_least_squares():
    observed = line(3, 0.5) + np.random.default_rng(1).normal(0, SD, len(X))
    design = np.column_stack([np.ones(len(X)), X + 1])
    best, (squares,), *_ = np.linalg.lstsq(design, observed)
    covariance = SD**2 * np.linalg.inv(design.T @ design)
    inference, found, _ = infer(Formula(line), Points(observed), a=(1, 0.01, 100), b=(4, 0.01, 100))
    np.testing.assert_allclose(inference.best, best, atol=1e-4)
    np.testing.assert_allclose(inference.covariance, covariance, rtol=1e-3)
    assert inference.misfit == pytest.approx(squares / SD**2, rel=1e-4)
    ends = np.log([[each.lower, each.upper] for each in found.values()])
    np.testing.assert_allclose(
        ends, best[:, None] + Z * np.outer(covariance.diagonal() ** 0.5, [-1, 1]), atol=1e-3
    )
    assert inference.is_settled and not inference.uncertainty.agreements[0].misfit


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_interval_of_a_mean_allows_for_correlation_that_the_weights_ignore(correlation):
    model = Formula(lambda a: np.log(a) + 0 * X)
    level = infer(model, Points(0 * X, correlation), a=(2, 0.01, 100))[1]["a"]
    error = SD * np.sqrt(correlation + (1 - correlation) / len(X))
    assert np.log([level.lower, level.upper]) == pytest.approx([-Z * error, Z * error], rel=0.01)


def test_the_accurate_solver_corrects_the_cheap_one():
    found = infer(Formula(line, bias=0.7), Points(line(3, 0.5)), a=(1, 0.01, 100), b=(4, 0.01, 100))
    assert found[1]["a"].value == pytest.approx(3, rel=1e-3)


def test_an_interval_follows_a_curved_misfit():
    """The misfit is 20 ((a − 0.04) / SD)², which is far from a parabola in log a."""
    level = infer(Formula(lambda a: a + 0 * X), Points(0.04 + 0 * X), a=(1, 1e-4, 10))[1]["a"]
    reach = Z * SD / np.sqrt(len(X))
    assert [level.lower, level.upper] == pytest.approx([0.04 - reach, 0.04 + reach], rel=0.05)


def test_a_valley_gives_its_product_and_neither_factor():
    model = Formula(lambda a, b: np.log(a * a * b) + 0 * X)
    _, found, (product,) = infer(model, Points(np.log(12) + 0 * X), a=(1, 0.1, 30), b=(1, 0.1, 30))
    assert product.powers == {"a": 2, "b": 1}
    assert product.value == pytest.approx(12, rel=0.01)
    assert not any(each.identifiable for each in found.values())


def test_a_second_minimum_leaves_the_interval_open_towards_it():
    model = Formula(lambda a: np.log(a) ** 2 + 0 * X)
    inference, found, _ = infer(model, Points(4 + 0 * X), starts=4, a=(5, 0.02, 50))
    assert np.exp(inference.rivals[0].coordinate) == pytest.approx(np.exp(-2), rel=0.02)
    assert found["a"].lower is None and found["a"].upper == pytest.approx(np.exp(2), rel=0.02)


def test_a_pattern_in_the_residuals_is_a_misfit_and_widens_the_intervals():
    bounds = {"a": (1, 0.01, 100), "b": (4, 0.01, 100)}
    good, bent = (infer(Formula(line), Points(line(3, 2) + c * X**2), **bounds)[0] for c in (0, 1))
    assert "pattern" in bent.uncertainty.agreements[0].misfit
    assert bent.covariance[0, 0] > 10 * good.covariance[0, 0]


def test_the_price_stops_a_profile_but_never_passes_for_an_answer():
    flat = Formula(lambda a: 0 * X, seconds=lambda a: a / 100)
    found = infer(flat, Points(0 * X), a=(1, 0.1, 1e9))[1]["a"]
    assert found.upper is None and "were not tried" in found.verdict
    far = Formula(lambda a: np.log(a) + 0 * X, seconds=lambda a: a / 100)
    with pytest.raises(InputError, match="draw the fit towards"):
        infer(far, Points(np.log(1e6) + 0 * X), a=(1, 0.1, 1e9))


def test_a_refit_that_has_not_settled_does_not_narrow_the_interval():
    """Far from the best point b matters ever less, so its Jacobian there gives too short steps."""

    def fading(a, b):
        u = np.log(a)
        return np.array([SD * Z * u, np.log(b) * np.exp(-3 * u * u) + u])

    found = infer(Formula(fading), Points(np.zeros(2)), a=(1.1, 1e-3, 1e3), b=(1, 1e-19, 1e19))[0]
    lower, upper = found.profiles[0].ends  # exactly -1 and 1
    assert (lower is None or lower < -0.95) and (upper is None or upper > 0.95)
