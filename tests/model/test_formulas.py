"""The compiled interpreter and the interval bounds, against plain NumPy."""

import numba
import numpy as np
import pytest
from support import small

from phenomig_cli.model import elementary, interpreter
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.formulas import PHENOTYPE, TIME, evaluate, steps, table
from phenomig_cli.model.intervals import ecm_ceiling
from phenomig_cli.model.program import assemble, to_box, workspace
from phenomig_cli.scenario.expression import parse_expression

BOX = {"x1": [0.5, 2], "x2": [-1, 2], "x3": [1, 2]}
EXPRESSIONS = [
    "2 + 3*x1 - x2/2 + t",
    "(1 - x1)^2 + x1^0.5 + x2^4 + (x2 + 1)^3 + x1^-1.5 + 2^x2",
    "3 + sin(7*x1) + cos(x2*x3 - 9*t) * tanh(3*x2)",
    "exp(-30*x2^2) + log(4*x1) + sqrt(abs(x2)) + tan(x3 - 1)",
    "min(x1, x3)/max(x2, 0.5) + floor(3*x1) + mod(x2, 0.7) + 9 % x3",
    "(x1 < x2) + 2*(x2 >= 0.3) + (floor(x1) == 1) + where(x3 > 1.5, x1, 1/x1)",
    "4 + atan2(x2, x1 - 1) + hypot(x1 - 1, x2)",
    "hypot(x1 - 1, x2 - t) < 0.2",
]


def scenario(**changes):
    return small(
        domain=BOX, layout="stripes", initial=1, grid={"spacing": 0.5}, time={"end": 2}, **changes
    )


def random_points(count=4096):
    return np.random.default_rng(1).uniform([0.5, -1, 1, 0, 0], [2, 2, 2, 2, 1], (count, 5))


@numba.njit
def run_field(program, field, work):
    interpreter.evaluate(program, field, work, len(work.result))


def test_interpreter_matches_numpy():
    rng, environment, points = np.random.default_rng(0), Environment.of(scenario()), random_points()
    lower, upper = environment.grid.lower, environment.grid.upper
    formulas = [parse_expression(text) for text in EXPRESSIONS]
    formulas += [steps(1, np.sort(rng.uniform(-1, 2, n)), rng.random(n + 1)) for n in (1, 2, 5, 40)]
    formulas += [
        table(rng.random(shape), range(3), lower, upper, blended)
        for shape in ((5, 1, 1), (1, 4, 7), (3, 4, 5))
        for blended in (False, True)
    ]
    layout = {"type": "fields", "concentrations": {"fast": "max(x2, 0)", "slow": "x1 > 1"}}
    formulas.append(Environment.of(small(layout=layout | {"background": "slow"})).speed)
    program = assemble(environment, formulas, np.float64)
    work = workspace(program, len(points))
    work.points[:3], work.points[TIME] = to_box(environment, points[:, :3]).T, points[:, TIME] / 2
    for field, formula in enumerate(formulas, 2):
        run_field(program, field, work)
        np.testing.assert_allclose(work.result, evaluate(formula, list(points.T)), 1e-10, 1e-12)


@pytest.mark.parametrize("boundary", ["closed", "periodic"])
@pytest.mark.parametrize("ecm", [*EXPRESSIONS, {"type": "file", "path": "ecm.npy"}], ids=str)
def test_no_sensed_ecm_exceeds_the_ceiling(ecm, boundary):
    rng = np.random.default_rng(2)
    np.save("ecm.npy", rng.random((30, 50, 7)) ** 30)
    environment, points = (
        Environment.of(scenario(ecm=ecm, boundary=boundary)),
        random_points(100_000),
    )
    lower, extent = np.array(environment.grid.lower), environment.grid.extent
    reach = rng.normal(size=(len(points), 3))
    reach *= ((0.1 + 0.3 * points[:, PHENOTYPE]) / np.linalg.norm(reach, axis=1))[:, None]
    sensed = points[:, :3] + reach - lower
    sensed = lower + (sensed % extent if boundary == "periodic" else np.clip(sensed, 0, extent))
    values = evaluate(environment.ecm, [*sensed.T, points[:, TIME]])
    ceiling = evaluate(ecm_ceiling(environment), list(points.T))
    assert (values <= ceiling).all()
    assert np.median(ceiling) <= 3 * values.max()


def test_polynomials_keep_their_stated_bounds():
    @numba.njit
    def apply_all(uniforms, wide):
        out = np.empty((5, len(uniforms)))
        for i in range(len(uniforms)):
            out[0, i] = elementary.minus_log(uniforms[i])
            out[1, i], out[2, i] = elementary.unit_vector(uniforms[i])
            out[3, i], out[4, i] = elementary.sine(wide[i]), elementary.exponential(wide[i])
        return out

    uniforms = ((np.arange(0, 2**23, 5) + 0.5) / 2**23).astype(np.float32)
    exact, wide = uniforms.astype(float), np.linspace(-600, 600, len(uniforms))
    log, cos, sin, sine, exponential = apply_all(uniforms, wide)
    assert np.abs(log / -np.log(exact) - 1).max() < 3e-7
    assert np.abs(cos + 1j * sin - np.exp(2j * np.pi * (exact - 0.5))).max() < 2e-6
    assert (np.abs(sine - np.sin(wide)) < 1e-15 * (1 + np.abs(wide))).all()
    assert np.abs(exponential / np.exp(wide) - 1).max() < 1e-13
