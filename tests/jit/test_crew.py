"""Threads on a busy machine."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import small

from phenomig_cli.jit.crew import Crew
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.macro.solver import DriftDiffusion


def sizes(crew, cores, seconds):
    found = []
    for _ in range(100 * seconds):
        found.append(crew.size)
        crew.record(0.01, 0.0098 * min(cores, crew.size))
    return np.array(found)


@pytest.mark.parametrize(("most", "cores", "size"), [(2, 0.4, 1), (2, 1.5, 1), (16, 9.2, 9)])
def test_a_crew_shrinks_to_the_cores_it_gets_and_grows_when_they_are_free(most, cores, size):
    crew = Crew(most)
    assert (sizes(crew, most, 5) == most).all()
    assert np.mean(sizes(crew, cores, 30) == size) > 0.98
    assert sizes(crew, most, 10)[-1] == most


def test_two_threads_on_one_busy_core_become_one_and_give_the_same_result():
    environment, cores = Environment.of(small(grid={"spacing": 0.0125})), os.sched_getaffinity(0)
    alone, seen = DriftDiffusion(environment, Team()).stepper, []
    os.sched_setaffinity(0, {min(cores)})
    rival = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        with Team(2) as team:
            crowded = DriftDiffusion(environment, team).stepper
            for _ in range(60):
                seen.append(crowded.crew.size)
                for stepper in (alone, crowded):
                    stepper.march(stepper.max_step, 4)
    finally:
        os.sched_setaffinity(0, cores)
        rival.kill()
        rival.wait()
    assert set(seen) == {1, 2}
    np.testing.assert_array_equal(crowded.density, alone.density)
