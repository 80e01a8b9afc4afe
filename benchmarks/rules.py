"""Cells that differ, with gamma speeds and a memory of their heading: `micro` on one thread"""

import math
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

import phenomig_cli as phenomig
from benchmarks.commands import PHENOMIG, measure
from benchmarks.timing import best_of, seconds
from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.job import Job
from phenomig_cli.running.monitor import Monitor

CELLS, SIDE, SPEED, EPSILON, END = 100_000, 4000.0, 60.0, 0.1, 24.0
TRAIT_CV, SPEED_CV, MEMORIES = 0.4, 0.5, (0.5, 2.0, 5.0)


def scenario(memory: float, cells: int = CELLS, end: float = END) -> phenomig.Scenario:
    return phenomig.load(
        {
            "units": {"length": "um", "time": "h"},
            "domain": {"x1": [0, SIDE], "x2": [0, SIDE]},
            "substrates": {"plastic": {"speed": SPEED}},
            "sensing": {"radius": 10},
            "epsilon": EPSILON,
            "traits": {"vigour": {"type": "lognormal", "cv": TRAIT_CV}},
            "speed_distribution": {"type": "gamma", "cv": SPEED_CV},
            "rules": {"speed": "vigour", "direction": f"exp({memory} * straight)"},
            "initial": {"type": "gaussian", "center": SIDE / 2, "sigma": 20},
            "time": {"end": end},
            "grid": {"spacing": SIDE / 100},
            "micro": {"cells": cells},
        }
    )


def plain_loop(places: Floats, memory: float, rng: Any) -> None:
    """The same cells, as one would write them for this model alone."""
    variance, shape = math.log1p(TRAIT_CV**2), SPEED_CV**-2
    for cell in range(len(places)):
        x, y = rng.normal(SIDE / 2, 20.0), rng.normal(SIDE / 2, 20.0)
        scale = SPEED / shape * math.exp(math.sqrt(variance) * rng.normal() - variance / 2)
        angle, left = math.tau * rng.random(), END
        while left > 0:
            angle += np.random.vonmises(0.0, memory)
            flight = min(rng.exponential(EPSILON), left)
            length, left = flight * scale * rng.standard_gamma(shape), left - flight
            x, y = x + length * math.cos(angle), y + length * math.sin(angle)
            if not 0 <= x <= SIDE:
                x, angle = -x if x < 0 else 2 * SIDE - x, math.pi - angle
            if not 0 <= y <= SIDE:
                y, angle = -y if y < 0 else 2 * SIDE - y, -angle
        places[cell, 0], places[cell, 1] = x, y


def ours(memory: float) -> Floats:
    """The standard deviations of the positions at the end."""
    job = Job.checked(Environment.of(scenario(memory)), "micro", 1)
    return np.asarray(job.solve(Monitor())["substrate_spread", -1][0])


def peak_megabytes(cells: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cells.yaml")).write_text(
            scenario(2.0, cells, 1.0).to_yaml(), "utf-8"
        )
        words = ["micro", str(path), "--threads", "1", "-o", str(path.with_suffix(".h5"))]
        return measure([*PHENOMIG, *words])[1]


def main() -> None:
    loop, places = numba.njit(fastmath=True)(plain_loop), np.empty((CELLS, 2))
    for memory in MEMORIES:
        theirs = partial(loop, places, memory, np.random.default_rng(0))
        rivals = {"micro": partial(ours, memory), "loop": theirs}
        times = best_of(2, {name: partial(seconds, work) for name, work in rivals.items()})
        if np.abs(ours(memory) / places.std(axis=0) - 1).max() > 0.02:
            raise SystemExit("the plain loop does not simulate the same cells")
        turns = 1e-9 * CELLS * END / EPSILON
        print(
            f"memory {memory}: {times['micro'] / turns:.0f} ns a turn with its set-up, against "
            f"{times['loop'] / turns:.0f} for a plain loop: {times['loop'] / times['micro']:.2f} "
            "times as fast"
        )
    for cells in (100_000, 10_000_000):
        print(f"{cells:,} cells: {peak_megabytes(cells):.0f} MB")
