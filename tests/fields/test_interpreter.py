"""The compiled interpreter, against plain NumPy."""

import numba
import numpy as np
import pytest
from expressions import EXPRESSIONS, random_points, scenario
from support import small

from phenomig_cli.fields import interpreter
from phenomig_cli.fields.formulas import TIME, evaluate, steps, table
from phenomig_cli.fields.program import assemble, to_box, workspace
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.expression import parse_expression


@numba.njit
def run_field(program, field, work):
    interpreter.evaluate(program, field, work, len(work.result))


@pytest.mark.parametrize(
    ("real", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-5)], ids=["moments", "micro"]
)
def test_interpreter_matches_numpy(real, tolerance):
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
    program = assemble(environment.grid, 2, dict(enumerate(formulas)), real)
    work = workspace(program, len(points))
    work.points[:3], work.points[TIME] = (
        to_box(environment.grid, points[:, :3]).T,
        points[:, TIME] / 2,
    )
    for field, formula in enumerate(formulas):
        run_field(program, field, work)
        np.testing.assert_allclose(
            work.result, evaluate(formula, list(points.T)), tolerance, tolerance / 100
        )
