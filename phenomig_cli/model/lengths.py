"""The length of a flight, and the lengths over which a cell's surroundings change."""

import math

import numpy as np

from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.fields.sampling import lattice
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.states import factor, factor_range, typical_states
from phenomig_cli.scenario.biology import ExponentialWeight, GammaSpeeds

_JUMP = 0.5  # of a field's range: a rise this large between two samples is a jump


def typical_flight(environment: Environment) -> float:
    """The distance between turns on the fastest substrate; infinite if no cell moves or turns."""
    speed, turning = (factor_range(environment, law).mean for law in ("speed", "turning"))
    rate = environment.scenario.turning_rate * turning
    return (environment.top_speed * speed / rate if rate else 0) or math.inf


@once
def flight_stretch(environment: Environment) -> float:
    """The longest flights over v/μ, given the rules and the spread of speeds."""
    speeds, stretch = environment.scenario.speed_distribution, 1.0
    if environment.rules:
        state = typical_states(environment)
        speed, turning = (factor(environment, law, state) for law in ("speed", "turning"))
        stretch = float((speed / (turning + 1e-30)).max())
    # Fast cells carry most of the flux. Weighted by itself, a gamma speed has this larger mean.
    return stretch * (1 + speeds.cv**2 if isinstance(speeds, GammaSpeeds) else 1)


@once
def smallest_length(environment: Environment) -> tuple[float, str]:
    """The finest detail that cells meet, and what it is."""
    scenario, grid = environment.scenario, environment.grid
    lowest = environment.phenotypes[0] if scenario.kernel.type == "dirac" else 0.0
    lengths = [(float(np.interp(lowest, (0, 1), scenario.sensing.radius)), "the sensing radius")]
    closed = [grid.extent[axis] for axis in range(grid.ndim) if not grid.periodic[axis]]
    lengths += [(float(extent), "the domain") for extent in closed]
    for weight in (scenario.sensing.weight, scenario.speed_weight):
        if isinstance(weight, ExponentialWeight):
            lengths.append((weight.decay, "the decay length of the sensing"))
    fields = environment.fields.items()
    for path, formula in [*fields, *((("the rules",), f) for f in environment.assay.rule_fields)]:
        if path[0] in ("walls", "regions", "cues"):
            continue
        lines = lattice(environment.grid, [formula], walls=True)
        values = evaluate(formula, open_mesh(lines))
        for axis in (axis for axis, n in enumerate(values.shape) if n > 1):
            rise = np.abs(np.diff(values, axis=axis)).max()
            if 0 < rise < _JUMP * np.ptp(values):  # a jump has no length: sensing spreads it out
                length = np.ptp(values) / rise * (lines[axis][1] - lines[axis][0])
                lengths.append((float(length), f"the detail in {path[-1]}"))
    return min(lengths)
