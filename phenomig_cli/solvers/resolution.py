"""Warnings about a grid that is too coarse, shared by the solvers that have one."""

from collections.abc import Iterator

from phenomig_cli.model.environment import Environment


def thin_stripes(environment: Environment) -> Iterator[str]:
    for axis, width in enumerate(environment.grid.spacing):
        if (stripe := environment.narrowest_stripe(axis)) < 2 * width * (1 - 1e-9):
            yield f"a stripe {stripe:.3g} wide spans under two grid cells. Lower grid.spacing."


def overstated_diffusion(environment: Environment, name: str, pace: float) -> Iterator[str]:
    """Split steps, `pace` per unit time, hold the right diffusion only up to two runs each."""
    rate, spacing = environment.scenario.turning_rate, environment.grid.spacing
    if pace and (excess := rate / pace / 2) > 1 + 1e-9:
        yield (
            f"this grid does not resolve the diffusion, which `{name}` will overstate about "
            f"{excess:.2g} times. That takes ε of at least {excess / rate:.3g}, "
            f"or a grid.spacing of at most {spacing.min() / excess:.3g}. `macro` with its default "
            "closure is made for small ε."
        )
