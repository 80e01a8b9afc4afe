"""What a run will cost, worked out without allocating anything or loading a kernel.

The constants are rounded measurements on one 2.4 GHz core. Times are good to a factor of a few.
"""

import math
from dataclasses import dataclass

from phenomig_cli.model.environment import Environment
from phenomig_cli.model.nodes import node_counts
from phenomig_cli.model.phenotypes import nodes_needed
from phenomig_cli.scenario.numerics import NanbuMethod
from phenomig_cli.solvers import SolverName

_PROCESS = 200e6


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float
    disk: float
    memory_advice: str
    disk_advice: str = "Raise time.save_every or grid.spacing"


def estimate(environment: Environment, solver: SolverName, threads: int) -> Cost:
    if solver == "micro":
        return _micro(environment, threads)
    if solver == "meso":
        return _meso(environment, threads)
    return _macro(environment, solver, threads)


def _disk(environment: Environment, per_snapshot: float, once: float = 0) -> float:
    """From the numbers saved per grid cell."""
    scenario = environment.scenario
    snapshots = len(scenario.time.saved)
    once += len(scenario.substrates) * (snapshots if environment.changing_fields else 1)
    inputs = sum(map(len, scenario.origin.inputs.values()))
    return 8.0 * environment.grid.size * (per_snapshot * snapshots + once) + inputs


def _shared_memory(environment: Environment) -> float:
    tables = {
        n.data for field in environment.fields.values() for n in field.walk() if n.op == "table"
    }
    fractions = 16.0 * environment.grid.size * len(environment.scenario.substrates)
    return _PROCESS + fractions + 48.0 * sum(table.values.size for table in tables)


def _sensing_seconds(environment: Environment, phenotypes: int) -> float:
    """To take the moments of T once in every grid cell."""
    scenario, grid = environment.scenario, environment.grid
    weights = (scenario.sensing.weight, scenario.speed_weight)
    rings = sum(1 if weight.type == "edge" else 10 for weight in weights)
    return grid.size * phenotypes * rings * (1e-6 if grid.ndim == 3 else 3e-7)


def _macro(environment: Environment, solver: SolverName, threads: int) -> Cost:
    scenario, grid = environment.scenario, environment.grid
    speed, ndim = environment.speeds[-1], grid.ndim
    crossings = float((speed / grid.spacing).sum())
    closure = scenario.closure if solver == "macro" else "reduced"
    diffusion = speed**2 / ndim / scenario.turning_rate
    if closure == "reduced":
        diffusion = scenario.epsilon or 1 / scenario.turning_rate
    spreading = 0.0 if closure == "transport" else float((2 * diffusion / grid.spacing**2).sum())
    work, numbers, saved = 3e-9 * ndim * (0.3 * crossings + spreading) * 2, 30.0 + 22 * ndim**2, 2
    phenotypes = 1 if scenario.kernel.type == "dirac" else nodes_needed(scenario.kernel, 16)
    if closure == "fast_switching":
        work, saved, threads = 1e-7 * ndim * crossings, 2 + ndim, 1
    elif closure == "fast_turning":
        phenotypes = node_counts(environment)[0]
        work, numbers = (
            1e-8 * ndim * phenotypes * crossings,
            40.0 + phenotypes * (8 * ndim + 4 * phenotypes),
        )
        saved = 2 + ndim + phenotypes * scenario.output.phenotype_distribution
    seconds = work * grid.size * scenario.time.end + 3 * ndim * _sensing_seconds(
        environment, phenotypes
    )
    return Cost(
        seconds / max(1, min(threads, grid.size // 8000)),
        _shared_memory(environment) + 8 * numbers * grid.size,
        _disk(environment, saved, ndim + ndim**2),
        "Raise grid.spacing",
    )


def _micro(environment: Environment, threads: int) -> Cost:
    scenario, grid, micro = environment.scenario, environment.grid, environment.scenario.micro
    snapshots = len(scenario.time.saved)
    rate = scenario.turning_rate + (scenario.switching_rate if scenario.memory else 0)
    if isinstance(micro.method, NanbuMethod):
        rate = 1 / micro.method.dt
    operations = sum(
        len(f.walk()) for f in (environment.ecm, environment.speed, environment.phenotype)
    )
    nanoseconds = 3 * grid.ndim - 1 + 0.3 * operations + 7 * (scenario.kernel.type != "dirac")
    nanoseconds += 22 * (scenario.speed_distribution.type == "beta")
    lanes = 256 * math.ceil(micro.cells / 256)
    passes = rate * scenario.time.end + 20 * snapshots
    tallies, tracks = 16.0 * grid.size * snapshots, 8.0 * (grid.ndim + 1) * micro.tracks * snapshots
    advice = "Lower micro.tracks" if tracks > tallies else "Raise grid.spacing or time.save_every"
    return Cost(
        1e-9 * nanoseconds * passes * lanes / min(threads, lanes / 256),
        _shared_memory(environment) + 2 * (tallies + tracks) + 64 * grid.size,
        _disk(environment, 4) + tracks,
        advice,
        advice,
    )


def _meso(environment: Environment, threads: int) -> Cost:
    scenario, grid, options = environment.scenario, environment.grid, environment.scenario.meso
    phenotypes, speeds = node_counts(environment)
    velocities = speeds * (2 if grid.ndim == 1 else options.directions)
    unknowns = float(grid.size) * phenotypes * velocities
    steps = scenario.time.end * environment.top_speed / grid.spacing.min()
    seconds = 2.5e-9 * (grid.ndim + 1) * unknowns * steps + 10 * _sensing_seconds(
        environment, phenotypes
    )
    saved = 2 + grid.ndim + phenotypes * scenario.output.phenotype_distribution
    return Cost(
        seconds / max(1, min(threads, unknowns // 100_000)),
        _shared_memory(environment) + 24 * unknowns + 8.0 * grid.size * (6 * phenotypes**2 + 40),
        _disk(environment, saved),
        "Lower meso.directions, meso.speeds or meso.phenotypes, raise grid.spacing, or use `micro`",
    )
