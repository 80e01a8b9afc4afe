"""When the macroscopic equation does not describe the cells."""

import math
from collections.abc import Iterator

from phenomig_cli.common.wording import distrust
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import fastest_growth
from phenomig_cli.model.lengths import flight_stretch, smallest_length
from phenomig_cli.model.states import factor_range
from phenomig_cli.solvers.macro import ruled

# The closure is an expansion in the flight length. Warn where a flight exceeds these shares:
_SMALL = 0.1  # of the finest detail that cells meet
_SMALL_FOR_A_LANE = 0.25  # of a lane: sensing smooths its edges, so only cells near them feel it
_SLOW_GROWTH = 0.05  # of the turning or switching rate: a front on a line is then 5% too fast
_STEPS_PER_CROSSING = 3  # of a grid square by `fast_switching`: about 1 over its Courant number


def doubts(environment: Environment) -> Iterator[str]:
    scenario, speed = environment.scenario, environment.speeds[-1] * flight_stretch(environment)
    flight, what = speed / scenario.turning_rate, "the flight length v/μ"
    phenotypes_vary = scenario.kernel.type != "dirac" or len(environment.phenotypes) > 1
    slow = scenario.switching_rate < scenario.turning_rate and scenario.closure != "fast_turning"
    if phenotypes_vary and slow:
        flight = speed / math.sqrt(scenario.turning_rate * scenario.switching_rate)
        what = "the flight length between switches, v/√(μλ),"
    limits = [(_SMALL, *smallest_length(environment))]
    for key, widths in environment.widths.items():
        limits.append((_SMALL_FOR_A_LANE, widths.min(), f"the narrowest features of `{key}`"))
    if walls := (environment.undivided or environment).walls:
        gap = walls.narrowest[0].width * walls.grid.spacing.min()
        limits.append((_SMALL_FOR_A_LANE, min(gap, walls.width), "the gaps between `walls`"))
    share, length, detail = min(limits, key=lambda limit: limit[0] * limit[1])
    instead = (
        "`phenomig micro`" if environment.grid.ndim == 3 else "`phenomig meso` or `phenomig micro`"
    )
    if flight > share * length * (1 + 1e-9):
        yield distrust(
            f"{what} is {flight:.3g}, not small compared with {detail} ({length:.3g}), in units "
            f"of {scenario.units.length}",
            "macro",
            f"Use {instead}, or check it with `phenomig compare`.",
        )
    if fastest := fastest_growth(environment):
        selects = phenotypes_vary and scenario.closure != "fast_turning"
        clock, name = scenario.turning_rate * factor_range(environment, "turning").least, "turning"
        if selects and scenario.switching_rate < clock:
            clock, name = scenario.switching_rate, "switching"
        if fastest > _SLOW_GROWTH * clock:
            yield distrust(
                f"growth is not slow compared with {name}: its fastest rate is "
                f"{fastest / clock:.2g} of that one",
                "macro",
                f"Use {instead}.",
            )
    yield from ruled.doubts(environment, instead)
    if scenario.closure == "fast_switching":
        yield from _overstated_diffusion(environment)


def _overstated_diffusion(environment: Environment) -> Iterator[str]:
    """Split steps hold the right diffusion only while they are at most two flights long."""
    rate, spacing = environment.scenario.turning_rate, environment.grid.spacing
    pace = _STEPS_PER_CROSSING * environment.top_speed * (1 / spacing).sum() / len(spacing) ** 0.5
    if pace and (excess := rate / pace / 2) > 1 + 1e-9:
        yield (
            "this grid does not resolve the diffusion, which `fast_switching` will overstate "
            f"about {excess:.2g} times. That takes ε of at least {excess / rate:.3g}, "
            f"or a grid.spacing of at most {spacing.min() / excess:.3g}. `macro` with its default "
            "closure is made for small ε."
        )
