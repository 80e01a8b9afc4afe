"""`phenomig run`, against the cheapest single solve that is found, in hindsight, to be enough"""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from benchmarks.timing import CONFIGS, best_of, command, seconds
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.store.result import Result
from studies.agreement import load_kernels
from studies.assays import Assay
from studies.estimates import FIRST_ASSAY, request
from studies.truths import Truth

ASSAYS = 20


def _timed(scenario: phenomig.Scenario, solver: str, **options: Any) -> tuple[Result, float]:
    start = time.perf_counter()
    return phenomig.solve(scenario, solver, threads=1, **options), time.perf_counter() - start


def _cheapest(assay: Assay, scenario: phenomig.Scenario, limit: float) -> tuple[float, str]:
    """`micro` has just the cells whose mean noise is the tolerance, so it meets it by halves."""
    truth, (tolerance, width) = Truth.of(assay, scenario), request(assay)
    shares = coarsen(truth.densities.mean(axis=0), (24 // width,) * 2)
    cells = int(2 / np.pi * np.sqrt(shares / shares.sum()).sum() ** 2 / tolerance**2)
    best = _timed(phenomig.load(scenario, {"micro.cells": cells}), "micro")[1], "micro"
    for solver in ("macro", "meso"):
        for parts in (1, 2, 3, 4, 6):
            result, took = _timed(phenomig.load(scenario, {"refine.grid": parts}), solver)
            if truth.error(result["density", -1], width)[0] <= tolerance:
                best = min(best, (took, f"{solver} x {parts}"))
            if took > min(best[0], limit) / 1.5:
                break
    return best


def main() -> None:
    load_kernels()
    ratios = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for assay in map(Assay.with_extras, range(FIRST_ASSAY, FIRST_ASSAY + ASSAYS)):
            scenario, (tolerance, width) = assay.scenario(Path(folder), 1), request(assay)
            bins = width * scenario.grid.spacing[0]
            result, took = _timed(scenario, "auto", tolerance=tolerance, bin_width=bins)
            least, name = _cheapest(assay, scenario, took)
            ratios.append(took / least)
            print(
                f"assay {assay.seed}: {took:.2f} s by {result.solver}; {name} {least:.2f} s",
                flush=True,
            )
        print(
            "ratio: median {:.2f}, from {:.2f} to {:.2f}".format(*np.quantile(ratios, [0.5, 0, 1]))
        )
        words = ["run", CONFIGS / "stripes_caseB.yaml", "--bin", "0.25", "-o", Path(folder, "b.h5")]
        times = best_of(3, {"run": lambda: seconds(lambda: command(words))})
        print(f"case B in bins 0.25 wide, as a whole command: {times['run']:.2f} s")
