"""Random assays with rules: `micro` against a twin, and the other solvers and `run` against it"""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import phenomig_cli as phenomig
from phenomig_cli.store.result import Result
from studies import agreement, estimates
from studies.agreement import Row
from studies.families import LEVEL, TwinFamilies
from studies.ruled_assays import RuledAssay
from studies.truths import Truth

COUNT = 100
FIRST_ASSAY = 10_000  # far beyond the assays on which anything was calibrated
_UNDERESTIMATES = 0.02  # of the assays, at most, may err by over twice the estimate of `run`
_GRID_SOLVERS = ("macro", "meso")
_BIN = 2  # grid squares
# These five keep a trial to about 20 s.
_TIME_LIMIT = 3  # seconds for `run`
_TRUTH_SECONDS = 3
_GRID_SECONDS = 3  # the price above which a grid solver refines its grid less than it would
_TWIN_FAMILIES = 20_000
_TWIN_FLIGHTS = 8  # in a run, at most, before any rule on turning


@cache
def load_kernels() -> None:
    """So that no trial's time includes compiling."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scenario = RuledAssay.drawn(0).scenario(Path(folder), 1)
        brief = {"time.end": 0.01, "refine.grid": 1, "rules.turning": "1 + x1 / 100 + t"}
        for more in ({}, {"walls": "x1 + x2 < 30", "growth.rate": 1, "ecm": 1}):
            for name in ("micro", *_GRID_SOLVERS):
                phenomig.solve(phenomig.load(scenario, brief | more), name, threads=1)


def trial(seed: int) -> Row:
    load_kernels()
    assay = RuledAssay.with_rules(FIRST_ASSAY + seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scenario, simpler = assay.scenario(Path(folder), _TWIN_FAMILIES), for_the_twin(assay)

        @cache
        def truth_at(effort: int) -> Truth:
            return Truth.simulated(scenario, effort * _TRUTH_SECONDS)

        twin = TwinFamilies(simpler, _TWIN_FAMILIES).p_value(simpler.scenario(Path(folder), 1))
        return {
            "seed": assay.seed,
            "twin": twin,
            **{name: against_micro(scenario, name, truth_at) for name in _GRID_SOLVERS},
            "run": estimates.measured(assay, scenario, truth_at, _TIME_LIMIT),
        }


def for_the_twin(assay: RuledAssay) -> RuledAssay:
    """With fewer flights and no capacity. It lasts as long, so that what reads `t` still acts."""
    growth = assay.growth and {key: assay.growth[key] for key in ("rate", "death")}
    return replace(assay, epsilon=max(assay.epsilon, assay.end / _TWIN_FLIGHTS), growth=growth)


def against_micro(
    scenario: phenomig.Scenario, solver: str, truth_at: Callable[[int], Truth]
) -> Row | None:
    """None if the solver refuses the scenario."""
    try:
        result = phenomig.solve(affordable(scenario, solver), solver, threads=1)
    except phenomig.ScenarioError:
        return None
    found = gaps(truth_at(1), result)
    # Noise blurs a gap, so more cells decide whether one is a fault.
    if max(found.values()) > agreement.TOLERANCE and not result.warnings:
        found = gaps(truth_at(estimates.CLOSER_LOOK), result)
    return found | agreement.conduct_of(result)


def affordable(scenario: phenomig.Scenario, solver: str) -> phenomig.Scenario:
    """A solver must be right or warn on a coarser grid too."""
    for parts in (2, 1):
        if agreement.price(scenario, solver) > _GRID_SECONDS:
            scenario = phenomig.load(scenario, {"refine.grid": parts})
    return scenario


def gaps(truth: Truth, result: Result) -> Row:
    """At the end. A type's gap is a share of that type's own cells, so it covers its mass too."""
    density = result["density", -1]
    types = result["type_density", -1] if "type_density" in result else ()
    by_type = [truth.of_type(index).error(each, _BIN)[0] for index, each in enumerate(types)]
    return {
        "gap": truth.error(density, _BIN)[0],
        "type_gap": max(by_type, default=0.0),
        "share_gap": abs(result["substrate_share", -1][0] - truth.shares.mean()),
        "mass_gap": abs(density.sum() / truth.densities.mean(axis=0).sum() - 1),
    }


def faults(row: Row) -> list[str]:
    unwarned = [name for name in _GRID_SOLVERS if row[name] and not row[name]["warnings"]]
    silent = [name for name in unwarned if not agreement.is_right(row, name)]
    return silent + ["micro"] * (not row["twin"] >= LEVEL)


def report(rows: list[Row]) -> bool:
    print(f"micro: {sum(row['twin'] >= LEVEL for row in rows)} of {len(rows)} match the twin")
    for solver in _GRID_SOLVERS:
        taken = [row for row in rows if row[solver]]
        print(f"{solver}: {len(rows) - len(taken)} refused")
        agreement.describe_gaps(taken, solver)
        agreement.describe_prices(taken, solver)
    runs = [row["run"] for row in rows]
    estimates.describe(runs, _TIME_LIMIT)
    for row in filter(faults, rows):
        print(f"{', '.join(faults(row))} failed on {RuledAssay.with_rules(row['seed'])}")
    underestimates = sum(map(estimates.is_underestimated, runs))
    return not any(map(faults, rows)) and underestimates <= _UNDERESTIMATES * len(rows)
