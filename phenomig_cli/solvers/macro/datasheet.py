"""The cost, limits and warnings of `macro` and `reduced`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import Problem
from phenomig_cli.fields.features import merged
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.lengths import flight_stretch
from phenomig_cli.model.phenotypes import nodes_needed
from phenomig_cli.model.states import factor_range
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.numerics import Macro
from phenomig_cli.solvers.closure_error import closure_error
from phenomig_cli.solvers.contract import Datasheet, Fidelity, Solver
from phenomig_cli.solvers.costs import (
    BYTES_PER_NUMBER,
    Cost,
    averaging_seconds,
    coupling_seconds,
    disk,
    growth_seconds,
    sensing_seconds,
    shared_memory,
    usual_intervals,
)
from phenomig_cli.solvers.macro import ruled
from phenomig_cli.solvers.macro.doubts import doubts
from phenomig_cli.solvers.nodes import node_counts
from phenomig_cli.solvers.subdivision import subdividing
from phenomig_cli.solvers.support import Support
from phenomig_cli.solvers.wall_layers import layer_thickness, slanted_width

_REFINABLE = ("sensing", "phenotypes", "time")
# The spacing wanted at edges, in parts of a sensing radius, as tabulated in docs/numerics.md.
_PARTS_OF_LARGEST = 10
_PARTS_IF_SLANTED = 4  # of the smallest radius, where edges cross several axes
_PARTS_AT_ECM = 6  # of the smallest radius, at edges of the ECM
_PARTS_FOR_RUN = 12  # likewise: the first guess of `run` at an error of 2%
_AFFORDABLE_SECONDS = 40  # of one core, for a subdivision that was not asked for

# Prices, calibrated as `solvers/costs.py` says. A step's is for one grid square and axis.
_SECONDS_PER_STEP = 1.2e-8
_STEPS_PER_CROSSING = 0.3  # of a square at the top speed, since the drift is slower than that
_LEAPS = 150  # in a solve, besides one for each save
_FAST_SWITCHING_SECONDS = 2e-7  # for each crossing
_FAST_TURNING_SECONDS = 2e-8  # for each crossing and phenotype
_AMONG_WALLS = 1.5  # times the price of the steps
_SETUP_SECONDS = 1e-5  # for each grid square
_SECONDS_PER_EPOCH = 1e-2  # whatever the grid
_SECONDS_PER_LIVE_FACE = 3e-8  # in each interval of the coupling loop
_AMONG_DEATHS = 3  # times the price
_NUMBERS = 30.0  # in memory for each grid square
_TENSORS = 22  # likewise, each of dimension² numbers
_FAST_TURNING_NUMBERS = 40.0
_NUMBERS_PER_FLOW = 8  # of `fast_turning`, for each phenotype and axis
_SWITCHING_MATRICES = 4  # likewise, each of phenotypes² numbers
# These follow the solver's own values, which cannot be imported without loading Numba.
_PHENOTYPES = 16  # at least, for a kernel with a density
_SUB_CELLS = 32  # in 1D, and half as many for each further axis
_FEWEST_SUB_CELLS = 4
_CELLS_PER_THREAD = 8000


def _build(environment: Environment, team: Team, reduced: bool = False) -> Solver:
    """Imports are late, so that a run loads only its own kernels."""
    closure = "reduced" if reduced else environment.scenario.closure
    if closure == "fast_turning":
        from phenomig_cli.solvers.macro.fast_turning import FastTurning

        return FastTurning(environment, team)
    if closure == "fast_switching":
        from phenomig_cli.solvers.macro.fast_switching import FastSwitching

        return FastSwitching(environment, team)
    from phenomig_cli.solvers.macro.solver import DriftDiffusion

    return DriftDiffusion(environment, team, reduced)


def _settings(scenario: Scenario) -> dict[str, Any]:
    settings = scenario.macro.model_dump() | {"closure": scenario.closure}
    if scenario.closure == "fast_turning":
        settings |= scenario.meso.model_dump() | scenario.output.model_dump()
    return settings


def _cost(
    environment: Environment, threads: int, reduced: bool = False, leaps: bool = True
) -> Cost:
    scenario, grid = environment.scenario, environment.grid
    speed, ndim = environment.speeds[-1] * factor_range(environment, "speed").most, grid.ndim
    crossings = float((speed / grid.spacing).sum())
    closure = "reduced" if reduced else scenario.closure
    diffusion = speed * environment.speeds[-1] * flight_stretch(environment)
    diffusion = diffusion / ndim / scenario.turning_rate
    if closure == "reduced":
        diffusion = scenario.epsilon or 1 / scenario.turning_rate
    spreading = 0.0 if closure == "transport" else float((2 * diffusion / grid.spacing**2).sum())
    if leaps and scenario.macro.integrator in ("auto", "rkl"):  # stages grow as the root of steps
        spreading = min(
            spreading,
            math.sqrt((_LEAPS + len(scenario.time.saved)) * spreading / scenario.time.duration / 2),
        )
    work = _SECONDS_PER_STEP * ndim * (_STEPS_PER_CROSSING * crossings + spreading)
    numbers, saved = _NUMBERS + _TENSORS * ndim**2, 2
    phenotypes = (
        1 if scenario.kernel.type == "dirac" else nodes_needed(scenario.kernel, _PHENOTYPES)
    )
    if closure == "fast_switching":
        work, saved, threads = _FAST_SWITCHING_SECONDS * ndim * crossings, 2 + ndim, 1
    elif closure == "fast_turning":
        phenotypes = node_counts(environment)[0]
        work = _FAST_TURNING_SECONDS * ndim * phenotypes * crossings
        per_phenotype = _NUMBERS_PER_FLOW * ndim + _SWITCHING_MATRICES * phenotypes
        numbers = _FAST_TURNING_NUMBERS + phenotypes * per_phenotype
        saved = 2 + ndim + phenotypes * scenario.output.phenotype_distribution
    sub_cells = sum(
        max(_FEWEST_SUB_CELLS, _SUB_CELLS // 2 ** (ndim - 1) // parts)
        for parts in environment.parts
    )
    sub_cells //= 2 if phenotypes == 1 else 4  # of the cells near an edge, about half are split
    work *= _AMONG_WALLS if environment.walls else 1
    seconds = work * grid.size * scenario.time.duration * scenario.refine.time
    setup = phenotypes * sensing_seconds(environment, ndim, sub_cells) + _SETUP_SECONDS * grid.size
    epochs = len(ruled.usual_epochs(environment).ends) * scenario.refine.time
    seconds += setup + epochs * (setup * ruled.motion_changes(environment) + _SECONDS_PER_EPOCH)
    intervals = usual_intervals(environment)
    seconds += coupling_seconds(environment, intervals, grid.size)
    seconds += intervals * _SECONDS_PER_LIVE_FACE * grid.size * ndim
    # Where a rule kills fast, growth comes after every step.
    seconds *= _AMONG_DEATHS if "death" in environment.rules else 1
    return Cost(
        averaging_seconds(environment)
        + growth_seconds(environment, phenotypes if closure == "fast_turning" else 1)
        + seconds / max(1, min(threads, grid.size // _CELLS_PER_THREAD)),
        shared_memory(environment) + BYTES_PER_NUMBER * numbers * grid.size,
        disk(environment, saved, ndim + ndim**2),
        "Raise grid.spacing",
    )


def _beyond_the_equation(environment: Environment, name: str) -> Iterator[Problem]:
    yield from ruled.obstacles(environment, name)
    others = "`phenomig micro`" + (" or `phenomig meso`" if environment.grid.ndim < 3 else "")
    for path in environment.changing_fields:
        message = f"it changes in time, and `{name}` assumes a static environment. Use {others}."
        yield environment.scenario.origin.problem(path, message)


def _obstacles(environment: Environment) -> Iterator[Problem]:
    yield from _beyond_the_equation(environment, "macro")
    if environment.grid.ndim == 3 and environment.scenario.closure == "fast_switching":
        message = "`fast_switching` is solved in 1D and 2D. Use `phenomig micro` in 3D."
        yield environment.scenario.origin.problem(("macro", "closure"), message)


def _layer_spacing(environment: Environment, reduced: bool = False) -> Floats:
    """By axis, the spacing that resolves the layers of cells at edges and walls.

    The fitted flux needs far fewer grid squares for a layer along the grid than for a slanted one.
    """
    edges, radii = (
        merged(list(environment.features.values())).edges,
        environment.scenario.sensing.radius,
    )
    spacing = min(
        radii[1] / _PARTS_OF_LARGEST, radii[0] / _PARTS_IF_SLANTED if edges.sum() > 1 else np.inf
    )
    # Where the sensed ring first meets the ECM, the drift itself can jump.
    at_ecm = np.where(environment.features["ecm"].edges, radii[0] / _PARTS_AT_ECM, np.inf)
    at_walls = (
        layer_thickness(environment)
        if slanted_width(environment) < np.inf and not reduced
        else np.inf
    )
    return np.minimum(np.where(edges, spacing, np.inf), at_ecm).clip(max=at_walls)


def _affordable(environment: Environment, reduced: bool = False) -> bool:
    """Whether this grid is cheap enough without leaps, so that all integrators share a grid."""
    return _cost(environment, 1, reduced, leaps=False).is_modest(_AFFORDABLE_SECONDS)


def _needed_spacing(environment: Environment) -> float:
    has_edges = environment.features["ecm"].edges.any()
    return environment.scenario.sensing.radius[0] / _PARTS_FOR_RUN if has_edges else math.inf


_MACRO = Datasheet(
    build=_build,
    settings=_settings,
    cost=_cost,
    obstacles=_obstacles,
    doubts=doubts,
    support=ruled.support,
    refinable=_REFINABLE,
    fidelity=Fidelity(
        sections=lambda _: {"macro": Macro(closure="consistent")},
        bias=closure_error,
        spacing=_needed_spacing,
        closure_doubts=doubts,
    ),
)
_REDUCED = replace(
    _MACRO,
    build=partial(_build, reduced=True),
    settings=lambda scenario: scenario.macro.model_dump(exclude={"closure"}),
    cost=partial(_cost, reduced=True),
    obstacles=partial(_beyond_the_equation, name="reduced"),
    doubts=lambda _: iter(()),
    support=lambda _: Support(),
    fidelity=None,
)
MACRO = subdividing(_MACRO, _layer_spacing, _affordable)
REDUCED = subdividing(
    _REDUCED, partial(_layer_spacing, reduced=True), partial(_affordable, reduced=True)
)
