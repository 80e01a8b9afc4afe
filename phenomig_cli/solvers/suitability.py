"""Which solver can take a scenario, and when its answer should not be trusted."""

import math
from collections.abc import Iterator

from phenomig_cli.errors import Problem
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.validation import smallest_length
from phenomig_cli.solvers import SolverName

_SMALL = 0.1
_MOST_EVENTS = 1e15  # per cell: beyond it, whole numbers of steps are no longer exact


def obstacles(environment: Environment, solver: SolverName) -> Iterator[Problem]:
    scenario, ndim = environment.scenario, environment.grid.ndim
    problem = scenario.origin.problem
    if solver in ("macro", "reduced"):
        others = "`phenomig micro`" + (" or `phenomig meso`" if ndim < 3 else "")
        for path in environment.changing_fields:
            yield problem(
                path,
                f"it changes in time, and `{solver}` assumes a static environment. Use {others}.",
            )
    if ndim == 3 and solver == "meso":
        yield problem(("domain", "x3"), "`meso` solves in 1D and 2D. Use `phenomig micro` in 3D.")
    if ndim == 3 and solver == "macro" and scenario.closure == "fast_switching":
        yield problem(
            ("macro", "closure"),
            "`fast_switching` is solved in 1D and 2D. Use `phenomig micro` in 3D.",
        )
    step = getattr(scenario.micro.method, "dt", 1 / scenario.turning_rate)
    if solver == "micro" and scenario.time.end / step > _MOST_EVENTS:
        message = (
            f"each cell would take over {_MOST_EVENTS:g} steps. Lower it, or use `phenomig macro`."
        )
        yield problem(("time", "end"), message)


def doubts(environment: Environment, solver: SolverName, spelled: str) -> Iterator[str]:
    """`spelled` is the scenario as a command line would name it."""
    scenario, speed = environment.scenario, environment.speeds[-1]
    if solver == "macro":
        run, what = speed / scenario.turning_rate, "the run length v/μ"
        phenotypes_vary = scenario.kernel.type != "dirac" or len(environment.phenotypes) > 1
        slow = (
            scenario.switching_rate < scenario.turning_rate and scenario.closure != "fast_turning"
        )
        if phenotypes_vary and slow:
            run = speed / math.sqrt(scenario.turning_rate * scenario.switching_rate)
            what = "the run length between switches, v/√(μλ),"
        length, detail = smallest_length(environment)
        if run > _SMALL * length * (1 + 1e-9):
            yield (
                f"{what} is {run:.3g}, not small beside {detail} ({length:.3g}), in units of "
                f"{scenario.units.length}, so `macro` "
                f"should not be trusted. Check it with: phenomig compare {spelled}"
            )
    if solver != "micro":
        yield from _unresolved(environment, solver)


def _unresolved(environment: Environment, solver: SolverName) -> Iterator[str]:
    scenario, spacing, speed = environment.scenario, environment.grid.spacing, environment.top_speed
    for axis, width in enumerate(spacing):
        if (stripe := environment.narrowest_stripe(axis)) < 2 * width * (1 - 1e-9):
            yield f"a stripe {stripe:.3g} wide spans under two grid cells. Lower grid.spacing."
    if solver == "meso":
        name, steps_per_time = "meso", speed / spacing.min()
    elif solver == "macro" and scenario.closure == "fast_switching":
        name, steps_per_time = (
            "fast_switching",
            3 * speed * (1 / spacing).sum() / len(spacing) ** 0.5,
        )
    else:
        return
    # Split steps hold the right diffusion only while they are at most two runs long.
    if speed and (excess := scenario.turning_rate / steps_per_time / 2) > 1 + 1e-9:
        yield (
            f"this grid does not resolve the diffusion, which `{name}` will overstate about "
            f"{excess:.2g} times. That takes ε of at least {excess / scenario.turning_rate:.3g}, "
            f"or a grid.spacing of at most {spacing.min() / excess:.3g}. `macro` with its default "
            "closure is made for small ε."
        )
