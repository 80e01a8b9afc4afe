import os

import numpy as np
import pytest
from support import small

import phenomig_cli as phenomig
from phenomig_cli.solvers import SOLVERS


@pytest.mark.parametrize("solver", SOLVERS)
def test_solve_gives_what_run_gives_and_writes_nothing(solver):
    scenario = small(epsilon=0.05, micro={"cells": 500, "tracks": 3})
    solution = phenomig.solve(scenario, solver)
    assert os.listdir() == []
    run = phenomig.run(scenario, solver)
    assert solution.dimensions == run.dimensions
    for name in run.dimensions:
        np.testing.assert_array_equal(solution[name], run[name], err_msg=name, strict=True)
        np.testing.assert_array_equal(solution[name, -1], run[name, -1], err_msg=name)
    assert solution.summary() == run.summary() | {"path": None}
    assert (solution.scenario, list(solution.time)) == (scenario, [0, 0.5, 1])
    assert solution.provenance.keys() == run.provenance.keys()
    assert phenomig.compare(solution, run).l1 == [0, 0, 0]


def test_what_is_read_is_the_readers_own():
    solution = phenomig.solve(small())
    solution["density"][:] = 0
    assert solution["density"].any()


def test_solve_warns_and_refuses_as_run_does():
    with pytest.warns(UserWarning, match="flight length"):
        phenomig.solve(small(epsilon=1))
    with pytest.raises(phenomig.InputError, match="no solver 'nano'"):
        phenomig.solve(small(), "nano")
    with pytest.raises(phenomig.InputError, match=r"of memory.*time\.save_every"):
        phenomig.solve(small(grid={"spacing": 0.002}, time={"end": 1, "save_every": 1e-5}))
