"""The cost, limits and warnings of `meso`."""

from collections.abc import Iterator

from phenomig_cli.common.errors import Problem
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.contract import Solver, Traits
from phenomig_cli.solvers.costs import Cost, disk, sensing_seconds, shared_memory
from phenomig_cli.solvers.nodes import node_counts
from phenomig_cli.solvers.resolution import overstated_diffusion, thin_stripes


def _build(environment: Environment, team: Team) -> Solver:
    from phenomig_cli.solvers.meso.solver import Kinetic

    return Kinetic(environment, team)


def _cost(environment: Environment, threads: int) -> Cost:
    scenario, grid, options = environment.scenario, environment.grid, environment.scenario.meso
    phenotypes, speeds = node_counts(environment)
    velocities = speeds * (2 if grid.ndim == 1 else options.directions)
    unknowns = float(grid.size) * phenotypes * velocities
    steps = scenario.time.end * environment.top_speed / grid.spacing.min()
    seconds = 2.5e-9 * (grid.ndim + 1) * unknowns * steps + 10 * sensing_seconds(
        environment, phenotypes
    )
    saved = 2 + grid.ndim + phenotypes * scenario.output.phenotype_distribution
    return Cost(
        seconds / max(1, min(threads, unknowns // 100_000)),
        shared_memory(environment) + 24 * unknowns + 8.0 * grid.size * (6 * phenotypes**2 + 40),
        disk(environment, saved),
        "Lower meso.directions, meso.speeds or meso.phenotypes, raise grid.spacing, or use `micro`",
    )


def _obstacles(environment: Environment) -> Iterator[Problem]:
    if environment.grid.ndim == 3:
        message = "`meso` solves in 1D and 2D. Use `phenomig micro` in 3D."
        yield environment.scenario.origin.problem(("domain", "x3"), message)


def _doubts(environment: Environment, _: str) -> Iterator[str]:
    yield from thin_stripes(environment)
    pace = environment.top_speed / environment.grid.spacing.min()
    yield from overstated_diffusion(environment, "meso", pace)


MESO = Traits(
    build=_build,
    settings=lambda scenario: scenario.meso.model_dump() | scenario.output.model_dump(),
    cost=_cost,
    obstacles=_obstacles,
    doubts=_doubts,
)
