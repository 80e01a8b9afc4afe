"""Whole commands: start-up, memory, sweeps, scaling and stopping"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import CONFIGS, best_of, environment, solve
from phenomig_cli.common import machine

CASE_B, SMOOTH = str(CONFIGS / "stripes_caseB.yaml"), str(CONFIGS / "smooth_gradient.yaml")
PHENOMIG = [sys.executable, "-m", "phenomig_cli"]
IMPORTS = [sys.executable, "-c", "import typer, pydantic, yaml, numpy, scipy, numba, h5py, rich"]
# A child inherits its parent's peak memory, so a small process stands between.
_METER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def measure(command: list[str], **variables: str) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    output = subprocess.check_output(
        [sys.executable, "-c", _METER, *command], env=os.environ | variables
    )
    seconds, peak = map(float, output.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def solver(name: str, scenario: str, *settings: str) -> list[str]:
    return [
        *PHENOMIG,
        name,
        scenario,
        "--force",
        *(word for s in settings for word in ("--set", s)),
    ]


def start_up() -> None:
    commands = {
        "bare imports": IMPORTS,
        "--help": [*PHENOMIG, "--help"],
        "check": [*PHENOMIG, "check", CASE_B],
        "macro, case B": solver("macro", CASE_B),
        "macro, half von Mises": solver("macro", CASE_B, "kernel=half_von_mises"),
    }
    times = best_of(
        7, {name: partial(lambda c: measure(c)[0], command) for name, command in commands.items()}
    )
    for name, seconds in times.items():
        ratio, peak = seconds / times["bare imports"], measure(commands[name])[1]
        print(f"{name}: {seconds:.2f} s, {ratio:.2f} times the imports, {peak:.0f} MB")
    for name in ("macro", "micro"):
        first, _ = measure(
            solver(name, CASE_B, "micro.cells=256"), PHENOMIG_CACHE_DIR=f"cache-{name}"
        )
        print(f"first {name} run, with compilation: {first:.1f} s")


def large_runs() -> None:
    measure(solver("micro", CASE_B, "micro.cells=1"))
    measure(solver("meso", SMOOTH, "time.end=0.1"))
    commands = {
        "macro, 64 x 64 x 64": solver("macro", str(CONFIGS / "gel_3d.yaml")),
        "meso, 80 x 60": solver("meso", SMOOTH),
        "micro, 10^7 cells, 49 snapshots": solver(
            "micro", CASE_B, "micro.cells=1e7", "time={end: 0.48, save_every: 0.01}"
        ),
    }
    for name, command in commands.items():
        print("{}: {:.1f} s, {:.0f} MB".format(name, *measure(command)))


def tenfold() -> None:
    """Times are the solver's own, with no start-up. The grid is refined, so it takes more steps."""
    brief = {"time": {"end": 4.8, "save_every": 0.1}}
    pairs: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "cells": ("micro", brief | {"micro.cells": 2e4}, brief | {"micro.cells": 2e5}),
        "grid squares": ("macro", {"refine.grid": 1}, {"refine.grid": 1, "grid.spacing": 6 / 380}),
        "snapshots": ("macro", {}, {"time.save_every": 0.1}),
    }
    for name, (kind, *sides) in pairs.items():
        rivals = {str(n): partial(_solving, kind, side) for n, side in enumerate(sides)}
        usual, larger = best_of(2, rivals).values()
        peaks = (
            measure(solver(kind, CASE_B, *(f"{key}={value}" for key, value in side.items())))[1]
            for side in sides
        )
        print(
            f"ten times the {name}: {larger / usual:.1f} times the time;",
            "{:.0f} MB, then {:.0f} MB".format(*peaks),
        )


def _solving(kind: str, changes: dict[str, Any]) -> float:
    return solve(environment(changes=changes), kind, 2)[1]


def busy_machine() -> None:
    """With another program on every core."""
    spin, cores = [sys.executable, "-c", "while True: pass"], machine.available_cores()
    others = [subprocess.Popen(spin) for _ in range(cores)]
    commands = {
        "macro": solver("macro", CASE_B, "grid.spacing=0.025"),
        "meso": solver("meso", SMOOTH),
        "micro": solver("micro", CASE_B, "micro.cells=5000"),
    }
    try:
        for name, command in commands.items():
            sides = {"usual": command, "one": [*command, "--threads", "1"]}
            times = best_of(2, {s: partial(lambda c: measure(c)[0], c) for s, c in sides.items()})
            print(f"busy, {name}: all threads take {times['usual'] / times['one']:.2f} times one")
    finally:
        for other in others:
            other.kill()


def sweep() -> None:
    values = [f"{value:.10g}" for value in np.geomspace(1e-4, 1e-2, 20)]
    apart = sum(measure(solver("macro", CASE_B, f"epsilon={value}"))[0] for value in values)
    together, _ = measure(
        [*PHENOMIG, "sweep", CASE_B, "--over", f"epsilon={','.join(values)}", "--workers", "2"]
    )
    print(f"20-point sweep: {together:.1f} s, {together / apart:.2f} of 20 commands")


def stopping() -> None:
    cases = {
        "macro": (solver("macro", CASE_B, "grid.spacing=0.0125"), {}),
        "micro": (solver("micro", CASE_B, "epsilon=1e-6"), {}),
        "meso": (solver("meso", CASE_B, "epsilon=0.1", "kernel=half_von_mises"), {}),
        "compiling": (solver("micro", CASE_B), {"PHENOMIG_CACHE_DIR": "cache-unfinished"}),
    }
    for name, (command, variables) in cases.items():
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | variables)
        time.sleep(8)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        print(f"Ctrl-C, {name}: status {process.wait()} after {time.perf_counter() - start:.2f} s")


def main() -> None:
    Path("runs").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="runs") as folder, contextlib.chdir(folder):
        for part in (start_up, large_runs, tenfold, busy_machine, sweep, stopping):
            part()
