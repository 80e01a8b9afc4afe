"""Cells that sense each other, and cues that evolve: whole solves on one thread"""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import phenomig_cli as phenomig
from benchmarks.commands import PHENOMIG, measure
from benchmarks.timing import best_of, seconds

SHEET = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 1000], "x2": [0, 1000]},
    "substrates": {"plastic": {"speed": 30}},
    "sensing": {"radius": 20},
    "epsilon": "10 min",
    "initial": "hypot(x1 - 500, x2 - 500) > 250",
    "time": {"end": 48, "save_every": 12},
    "grid": {"spacing": 10},
}
LIKE_THE_DENSITY = "(1 + tanh((hypot(x1 - 500, x2 - 500) - 250) / 80)) / 2"
RULES = {
    "turning": ("1 / (1 + {})", ("macro", "meso", "micro")),
    "speed": ("1 + {} / 2", ("macro", "meso", "micro")),
    "direction": ("exp(-ahead({}))", ("meso", "micro")),
}
FOOD = {"type": "evolving", "initial": 1, "change": "-0.4 * density * food"}
PILLARS = "hypot(x1 % 250 - 125, x2 % 250 - 125) < 50"


def reading(name: str, law: str) -> phenomig.Scenario:
    cues = {"cues": {"given": LIKE_THE_DENSITY}} if name == "given" else {}
    return phenomig.load(SHEET | cues | {"rules": {law: RULES[law][0].format(name)}})


def feeding(diffusion: float, solver: str, **changes: Any) -> phenomig.Scenario:
    rules = {"speed": "1 + food"} if solver == "macro" else {"direction": "exp(4 * ahead(food))"}
    cues = {"food": FOOD | {"diffusion": diffusion}}
    return phenomig.load(SHEET | {"cues": cues, "rules": rules} | changes)


def compare(label: str, solver: str, base: phenomig.Scenario, other: phenomig.Scenario) -> None:
    sides = {"base": base, "other": other}
    solves = {
        name: partial(phenomig.solve, each, solver, threads=1) for name, each in sides.items()
    }
    times = best_of(3, {name: partial(seconds, solve) for name, solve in solves.items()})
    ratio = times["other"] / times["base"]
    print(f"{solver}, {label}: {times['other']:.2f} s, {ratio:.2f} times as long")


def peak_megabytes(cells: int) -> float:
    scenario = phenomig.load(feeding(300, "micro"), {"micro.cells": cells, "time": {"end": 2}})
    scenario = phenomig.load(scenario, {"rules.turning": "1 / (1 + density)", "growth.rate": 0.01})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cells.yaml")).write_text(scenario.to_yaml(), "utf-8")
        return measure([*PHENOMIG, "micro", str(path), "-o", str(path.with_suffix(".h5"))])[1]


def main() -> None:
    warnings.simplefilter("ignore")
    for law, (_, solvers) in RULES.items():
        for solver in solvers:
            compare(
                f"{law} by density against a given cue",
                solver,
                reading("given", law),
                reading("density", law),
            )
    few_turns = {"epsilon": "40 min", "time.end": 24}
    for solver in RULES["turning"][1]:
        sides = (
            phenomig.load(reading(name, "turning"), few_turns) for name in ("given", "density")
        )
        compare("the same for turning, with 36 turns", solver, *sides)
    for walls in (None, PILLARS):
        for solver in ("macro", "meso", "micro"):
            slow, fast = (feeding(diffusion, solver, walls=walls) for diffusion in (300, 300_000))
            compare(
                "1,000 times the diffusion" + ", among pillars" * bool(walls), solver, slow, fast
            )
    print(f"a million interacting cells: {peak_megabytes(1_000_000):.0f} MB")
