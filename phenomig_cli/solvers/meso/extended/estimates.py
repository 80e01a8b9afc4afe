"""The cost and the doubts of `meso` under rules, before it starts."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from phenomig_cli.fields.formulas import PHENOTYPE, STRAIGHT, TIME, depends_on
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.rule_checks import enclosed
from phenomig_cli.model.rules import PLACE
from phenomig_cli.model.states import factor_range
from phenomig_cli.scenario.numerics import Meso
from phenomig_cli.solvers.costs import (
    BYTES_PER_NUMBER,
    Cost,
    averaging_seconds,
    coupling_seconds,
    disk,
    growth_spans,
    sensing_seconds,
    shared_memory,
    usual_intervals,
)
from phenomig_cli.solvers.meso.extended.cohorts import (
    cohorts_of,
    counts_of,
    mean_speeds,
    phenotype_error,
    phenotypes_of,
    speeds_are_apart,
    trait_error,
)
from phenomig_cli.solvers.meso.extended.quadrature import heading_error, headings_by_sector
from phenomig_cli.solvers.meso.resolution import UNKNOWNS_PER_THREAD, cohort_step, resolution
from phenomig_cli.solvers.relaxation import sub_cell_offsets
from phenomig_cli.solvers.rule_epochs import Epochs, epochs_of

_WARNED_ERROR = 0.04  # of a kind of node: a little short of 5%, as the estimate is from a sample
_FEWEST_DIRECTIONS = 8  # of a rougher solve
# Prices, calibrated as `solvers/costs.py` says. An unknown is one entry of f.
_SECONDS_PER_SWEEP = 1.1e-9  # of an unknown, along one axis
_SECONDS_TO_TURN = 1.5e-9  # of an unknown
_SECONDS_PER_DIRECTION = 3e-9  # more, for all its speeds
_SECONDS_PER_PAIR = 1e-9  # of directions, if a rule reads `straight`
_SECONDS_TO_SWITCH = 5e-10  # of an unknown, for each phenotype
_SECONDS_TO_GROW = 8e-9  # of an unknown
_SECONDS_PER_STEP = 4e-5  # of a cohort, whatever its size
_SECONDS_PER_VALUE = 3e-8  # of a law, at each sample of a grid square
_SECONDS_PER_LAW = 1.5e-3  # of a cohort at each sample, whatever its size
_SECONDS_PER_LIVE_VALUE = 1.5e-8  # as those two, in each interval of the coupling loop
_SECONDS_PER_LIVE_LAW = 4e-4
_COPIES = 3  # of f and of the laws, in memory at once


def epochs_for(environment: Environment) -> Epochs:
    """Every cohort and phenotype is watched, as each may have its own times."""
    fields = environment.felt_fields
    for rule in (rule for rule in environment.rules.values() if TIME in rule.reads):
        kinds = product(cohorts_of(environment), phenotypes_of(environment).values)
        states = (cohort.inherited | {PHENOTYPE: phenotype} for cohort, phenotype in kinds)
        read = {tuple((k, float(v)) for k, v in s.items() if k in rule.reads) for s in states}
        fields += [rule.for_one_cell(dict(own)) for own in sorted(read)]
    return epochs_of(environment, fields)


_epochs = once(epochs_for)


def cost(environment: Environment, threads: int) -> Cost:
    scenario, grid = environment.scenario, environment.grid
    directions, nodes = resolution(environment).directions, len(phenotypes_of(environment).values)
    walls = (environment.undivided or environment).walls
    rows = grid.size * nodes * directions * (walls.openings.fraction.mean() if walls else 1)
    remembers = any(STRAIGHT in rule.reads for rule in environment.rules.values())
    varies = any(depends_on(field) & PLACE for field in environment.felt_fields)
    stops = len(scenario.time.saved) + len(_epochs(environment).ends) * scenario.refine.time
    samples, intervals = len(sub_cell_offsets(environment)), usual_intervals(environment)
    marching, sensing, numbers = 0.0, 0.0, 0.0
    for cohort in cohorts_of(environment):
        speeds, spans = len(cohort.speeds.values), growth_spans(environment)
        steps = scenario.time.duration / cohort_step(environment, cohort) * scenario.refine.time
        per_row = speeds * (_SECONDS_PER_SWEEP * grid.ndim + _SECONDS_TO_TURN)
        per_row += speeds * _SECONDS_TO_SWITCH * nodes * (nodes > 1) + _SECONDS_PER_DIRECTION
        per_row += _SECONDS_PER_PAIR * directions * remembers
        workers = max(1, min(threads, rows * speeds // UNKNOWNS_PER_THREAD))
        marching += (max(steps, spans) + stops + intervals) * (
            rows * per_row / workers + _SECONDS_PER_STEP
        )
        marching += (
            _SECONDS_TO_GROW * rows * speeds * (steps if "death" in environment.rules else spans)
        )
        values = rows * (speeds + directions * remembers) * varies
        per_sector = headings_by_sector(environment, directions).shape[-1]
        sensing += samples * (_SECONDS_PER_VALUE * values * per_sector + _SECONDS_PER_LAW)
        live = rows * (speeds + directions * remembers) * per_sector * bool(environment.live_laws)
        marching += intervals * (_SECONDS_PER_LIVE_VALUE * live + _SECONDS_PER_LIVE_LAW)
        numbers += rows * speeds + values + live
    sensing += nodes * sensing_seconds(environment, samples, 0) * varies
    marching += coupling_seconds(environment, intervals, grid.size)
    sensings = 1 + stops - len(scenario.time.saved)
    saved = 2 + grid.ndim + len(scenario.cell_types or ())
    return Cost(
        averaging_seconds(environment) + float(marching + sensing * sensings),
        shared_memory(environment) + float(_COPIES * BYTES_PER_NUMBER * numbers),
        disk(environment, saved + nodes * scenario.output.phenotype_distribution),
        "Lower meso.directions, meso.speeds or meso.traits, raise grid.spacing, or use `micro`",
    )


def scarce_nodes(environment: Environment) -> dict[str, float]:
    """The errors that call for a warning, by the key of `meso` that would lower each."""
    traits = (counts_of(environment).traits or 1) * environment.scenario.refine.phenotypes
    errors = {
        "traits": trait_error(environment, traits),
        "phenotypes": phenotype_error(environment, phenotypes_of(environment)),
        "directions": heading_error(environment, resolution(environment).directions),
    }
    return {key: error for key, error in errors.items() if error > _WARNED_ERROR}


def doubts(environment: Environment) -> Iterator[str]:
    for key, error in scarce_nodes(environment).items():
        what = {"traits": "nodes of a trait", "phenotypes": "phenotype nodes"}.get(key, key)
        yield (
            f"the {what} are too few for the rules, and may be off by {error:.0%}. Raise "
            f"meso.{key}, or use `phenomig micro`."
        )
    cohorts, nodes = cohorts_of(environment), phenotypes_of(environment)
    apart = [
        speeds_are_apart(environment, c.speeds, mean_speeds(environment, c.inherited, nodes.values))
        for c in cohorts
    ]
    if np.average(apart, weights=[cohort.weight for cohort in cohorts]) > _WARNED_ERROR:
        yield (
            "the speeds of `meso` are too few for such long flights, and will leave rings in the "
            "density. Raise meso.speeds, lower grid.spacing, or use `phenomig micro`."
        )
    steering = environment.rules.get("direction")
    unseen = steering and not factor_range(environment, "direction").most
    if steering and unseen and enclosed(environment, steering)[1] > 0:
        yield (
            "rules.direction is 0 for every heading that was tried, so `meso` takes all headings "
            "as alike. If it allows a few, use `phenomig micro`."
        )
    if not _epochs(environment).is_followed:
        yield "the rules or fields change faster than `meso` can follow. Use `phenomig micro`."


def rougher(environment: Environment) -> dict[str, Any]:
    """Half as many of every kind of node, but for those that are exact."""
    half = resolution(environment).directions // environment.scenario.refine.velocities // 8 * 4
    halved = {
        key: count and max(2, count // 2) for key, count in counts_of(environment)._asdict().items()
    }
    if environment.grid.ndim == 1 and not any(halved.values()):
        return {}
    return {"meso": Meso(directions=max(_FEWEST_DIRECTIONS, half), **halved)}
