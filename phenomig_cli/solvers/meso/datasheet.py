"""The cost, limits and warnings of `meso`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import Problem
from phenomig_cli.fields.features import merged
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.lengths import typical_flight
from phenomig_cli.scenario.numerics import Meso
from phenomig_cli.solvers.closure_error import closure_error
from phenomig_cli.solvers.contract import Datasheet, Fidelity, Solver
from phenomig_cli.solvers.costs import (
    BYTES_PER_NUMBER,
    Cost,
    averaging_seconds,
    disk,
    growth_seconds,
    growth_spans,
    sensing_seconds,
    shared_memory,
)
from phenomig_cli.solvers.meso.extended import estimates
from phenomig_cli.solvers.meso.extended.cohorts import counts_of
from phenomig_cli.solvers.meso.resolution import UNKNOWNS_PER_THREAD, resolution, spacing_for_walls
from phenomig_cli.solvers.nodes import node_counts
from phenomig_cli.solvers.relaxation import sub_cell_offsets
from phenomig_cli.solvers.subdivision import subdividing
from phenomig_cli.solvers.support import EVERYTHING
from phenomig_cli.solvers.wall_layers import layer_thickness

# When to warn.
_MOST_FLIGHTS_AT_EDGES = 2.5  # across a grid square; with more, a share can be 5% off
_ENOUGH_DIRECTIONS = 0.7  # of those wanted: about one size fewer passes
_WALL_ERROR_WARNED = 0.05  # of the spread along a slanted lane
_LATE_FOR_CHANGES = 1.5  # times the step that changing fields call for
_LATE_FOR_TURNS = 1.01  # times the step that holds the diffusion, which is then 1% too large
# How finely to subdivide, as tabulated in docs/numerics.md.
_WALL_ERROR_WANTED = 0.02
_PARTS_OF_A_LAYER = 4  # against a wall, or one sensing radius wide at an edge
_FLIGHTS_AT_EDGES = 2  # across a grid square, at most
_AFFORDABLE_SECONDS = 15  # of one core, for a subdivision that was not asked for
# For the choice of `run`.
_FLIGHTS_IF_SMOOTH = 5  # across a grid square: a guess for an error of 2%. With edges it is 1
_LARGEST_ERROR = 2.0  # the L1 distance between two densities that do not overlap
_FEWEST_DIRECTIONS = 8  # of a rougher solve

# Prices, calibrated as `solvers/costs.py` says. An unknown is one entry of f.
_SECONDS_PER_UPDATE = 1.1e-9  # of an unknown, in the sweep along an axis or in relaxation
_SECONDS_PER_STEP = 3e-5  # whatever the size
_SECONDS_PER_SENSING = 1e-3  # of the whole environment, whatever the size
_SECONDS_TO_MATCH = 1.6e-7  # the moments of T, for each unknown
_SENSING_SHARE = 0.4  # of the common price, `sensing_seconds`
_AMONG_WALLS = 1.2  # times the price of the open unknowns
_BYTES_PER_UNKNOWN = 24
_NUMBERS = 40  # in memory for each grid square
_SWITCHING_MATRICES = 6  # likewise, each of phenotypes² numbers


def _build(environment: Environment, team: Team) -> Solver:
    if environment.scenario.is_extended:
        from phenomig_cli.solvers.meso.extended.solver import ExtendedKinetic

        return ExtendedKinetic(environment, team)
    from phenomig_cli.solvers.meso.solver import Kinetic

    return Kinetic(environment, team)


def _cost(environment: Environment, threads: int) -> Cost:
    if environment.scenario.is_extended:
        return estimates.cost(environment, threads)
    scenario, grid, chosen = environment.scenario, environment.grid, resolution(environment)
    phenotypes, speeds = node_counts(environment)
    velocities = speeds * chosen.directions
    unknowns = float(grid.size) * phenotypes * velocities
    if walls := (environment.undivided or environment).walls:
        unknowns *= _AMONG_WALLS * float(walls.openings.fraction.mean())
    steps = scenario.time.duration / chosen.step * scenario.refine.time
    steps = max(steps, growth_spans(environment))
    places = len(sub_cell_offsets(environment))
    sensing = _SENSING_SHARE * phenotypes * sensing_seconds(environment, places, 0)
    sensing += _SECONDS_TO_MATCH * unknowns
    sensings = (
        min(steps, scenario.time.duration / chosen.step_for_changes)
        if environment.changing_fields
        else 1
    )
    seconds = (_SECONDS_PER_UPDATE * (grid.ndim + 1) * unknowns + _SECONDS_PER_STEP) * steps
    seconds += (sensing + _SECONDS_PER_SENSING) * sensings
    numbers = _SWITCHING_MATRICES * phenotypes**2 + _NUMBERS
    saved = 2 + grid.ndim + phenotypes * scenario.output.phenotype_distribution
    return Cost(
        averaging_seconds(environment)
        + growth_seconds(environment, phenotypes)
        + seconds / max(1, min(threads, unknowns // UNKNOWNS_PER_THREAD)),
        shared_memory(environment)
        + _BYTES_PER_UNKNOWN * unknowns
        + BYTES_PER_NUMBER * grid.size * numbers,
        disk(environment, saved),
        "Lower meso.directions, meso.speeds or meso.phenotypes, raise grid.spacing, or use `micro`",
    )


def _obstacles(environment: Environment) -> Iterator[Problem]:
    if environment.grid.ndim == 3:
        message = "`meso` solves in 1D and 2D. Use `phenomig micro` in 3D."
        yield environment.scenario.origin.problem(("domain", "x3"), message)


def _flights_at_edges(environment: Environment) -> float:
    """Flights across a grid square where the phenotype jumps, and the limiter holds cells back."""
    edges = environment.features["layout"].edges & (len(environment.phenotypes) > 1)
    if "rules" in environment.features:
        edges = edges | environment.features["rules"].edges
    flight = typical_flight(environment)
    return float(environment.grid.spacing[edges].max(initial=0) / flight)


def _doubts(environment: Environment) -> Iterator[str]:
    chosen, scenario = resolution(environment), environment.scenario
    if chosen.directions < _ENOUGH_DIRECTIONS * chosen.directions_wanted:
        yield (
            f"{chosen.directions} directions are too few for such narrow turns or long flights. "
            f"Set meso.directions to {chosen.directions_wanted}, or use `phenomig micro`."
        )
    if environment.grid.spacing.max() > spacing_for_walls(environment, _WALL_ERROR_WARNED):
        yield (
            "the flights are so much shorter than a grid square that slanted walls will add over "
            "5% to the spreading. Lower grid.spacing, or use `phenomig macro`."
        )
    if _flights_at_edges(environment) > _MOST_FLIGHTS_AT_EDGES:
        yield (
            "the flights are so much shorter than a grid square that too few cells will cross "
            "the edges. Lower grid.spacing, or use `phenomig macro`."
        )
    if scenario.is_extended:
        yield from estimates.doubts(environment)
        return
    step = chosen.step / scenario.refine.time
    if step > _LATE_FOR_CHANGES * chosen.step_for_changes:
        yield "the fields change faster than the steps of `meso` can follow. Use `phenomig micro`."
    if environment.top_speed and step > _LATE_FOR_TURNS * chosen.step_for_turns:
        yield (
            f"a step lasts {step * scenario.turning_rate:.2g} flights, so `meso` will overstate "
            f"the spreading about {step / chosen.step_for_turns:.2g} times. "
            "`phenomig macro` is made for small ε."
        )


def _layer_spacing(environment: Environment) -> Floats:
    """By axis, the spacing that resolves the layers of cells at edges and walls.

    A layer is a sensing radius wide, or as thin as a flight where cells are drawn in hard.
    """
    scenario, edges = environment.scenario, merged(list(environment.features.values())).edges
    flight = typical_flight(environment)
    at_walls = spacing_for_walls(environment, _WALL_ERROR_WANTED)
    if environment.walls:
        at_walls = min(at_walls, layer_thickness(environment) / _PARTS_OF_A_LAYER)
    spacing = min(scenario.sensing.radius[0] / _PARTS_OF_A_LAYER, _FLIGHTS_AT_EDGES * flight)
    at_edges = np.where(edges, spacing, np.inf)
    return np.minimum(at_edges, at_walls)


def _bias(environment: Environment, densities: Floats | None) -> float:
    """The error that a finer grid does not show.

    Where turns set the step, refining leaves the step as it is, and its error is like a closure's.
    Nodes that are too few for a rule may give much the same wrong answer when they are halved.
    """
    finer = environment.subdivided(MESO.parts(environment))
    chosen = resolution(finer)
    errors = list(estimates.scarce_nodes(finer).values()) if environment.rules else []
    if densities is not None and chosen.step >= chosen.step_for_turns:
        error = closure_error(environment, densities) / environment.scenario.refine.time**2
        errors.append(error * max(_flights_at_edges(finer), 1))
    return min(math.hypot(*errors), _LARGEST_ERROR)


def _needed_spacing(environment: Environment) -> float:
    flight = typical_flight(environment)
    has_edges = any(found.edges.any() for found in environment.features.values())
    return flight * (1 if has_edges else _FLIGHTS_IF_SMOOTH)


def _rougher(environment: Environment) -> dict[str, Any]:
    """Halve the directions, speeds and phenotypes, but for nodes that are exact on a field."""
    if environment.scenario.is_extended:
        return estimates.rougher(environment)
    refine, counts = environment.scenario.refine, node_counts(environment)
    finer = refine.model_copy(
        update={"phenotypes": 2 * refine.phenotypes, "velocities": 2 * refine.velocities}
    )
    more = node_counts(environment.with_numerics(refine=finer))
    phenotypes, speeds = (
        None if count == doubled else max(2, count // fineness // 2)
        for count, doubled, fineness in zip(
            counts, more, (refine.phenotypes, refine.velocities), strict=True
        )
    )
    half = resolution(environment).directions // refine.velocities // 8 * 4  # a multiple of 4
    directions = max(_FEWEST_DIRECTIONS, half)
    if environment.grid.ndim == 1 and phenotypes is speeds is None:
        return {}
    return {"meso": Meso(directions=directions, speeds=speeds, phenotypes=phenotypes)}


def _held(environment: Environment) -> tuple[dict[str, Any], float]:
    chosen, scenario = resolution(environment), environment.scenario
    directions = max(4, chosen.directions // scenario.refine.velocities)
    counts = counts_of(environment)._asdict() if scenario.is_extended else {}
    return {
        "meso": scenario.meso.model_copy(update={"directions": directions} | counts)
    }, chosen.step


MESO = subdividing(
    Datasheet(
        build=_build,
        settings=lambda scenario: (
            scenario.meso.model_dump(exclude_unset=True) | scenario.output.model_dump()
        ),
        cost=_cost,
        obstacles=_obstacles,
        doubts=_doubts,
        support=lambda _: EVERYTHING,
        refinable=("sensing", "velocities", "phenotypes", "time"),
        fidelity=Fidelity(
            sections=lambda _: {"meso": Meso()},
            bias=_bias,
            spacing=_needed_spacing,
            rougher=_rougher,
            held=_held,
        ),
    ),
    _layer_spacing,
    lambda environment: _cost(environment, 1).is_modest(_AFFORDABLE_SECONDS),
)
