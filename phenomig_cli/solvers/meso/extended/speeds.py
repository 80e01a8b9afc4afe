"""Speed nodes for a cohort, and the chances on them of a cell with any mean speed."""

import math
from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import HEADING, evaluate
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.lengths import typical_flight
from phenomig_cli.model.phenotypes import hats
from phenomig_cli.model.states import facing, factor, factor_range, typical_states
from phenomig_cli.scenario.biology import BetaSpeeds, GammaSpeeds
from phenomig_cli.solvers.meso.tilting import tilted
from phenomig_cli.solvers.nodes import SpeedNodes

_BASE_NODES = 16  # for the speed before any factor, where that takes many values
_LEVELS = 129  # of the mean, at which the chances are tabulated unless it has fewer values
_SQUARES_PER_NODE = 8  # at least. The limiter's error was about 0.6 over its square, on a sine
_SPREADS_PER_FRONT = 10  # a front's width in a live field, over the distance that a cell wanders
_FEWEST = 3  # nodes, however coarse the grid
_DEVIATIONS = 5  # of a gamma distribution, that its nodes span
_NUDGE = 1e-8  # of the domain, to take a slope
_QUANTILES = 400  # that stand for a gamma distribution
# The nodes of a gamma distribution span all but these shares.
_SLOW_CELLS = 0.02  # of the cells
_FAST_SPREADING = 0.03  # of the mean square. A faster node would shorten every step


@once
def base_speeds(environment: Environment) -> SpeedNodes:
    """The substrates' speeds, or their beta distributions, before any factor."""
    base, speeds = SpeedNodes.of(environment, _BASE_NODES), environment.scenario.speed_distribution
    if not isinstance(speeds, BetaSpeeds):
        return base
    variance = base.means * (speeds.max_speed - base.means) / (speeds.concentration + 1)
    return _with_squares(base, base.means**2 + variance)


def spread_of(environment: Environment) -> float:
    """The coefficient of variation that a gamma distribution adds."""
    speeds = environment.scenario.speed_distribution
    return speeds.cv if isinstance(speeds, GammaSpeeds) else 0.0


def closest_speeds(environment: Environment) -> float:
    """The least gap between nodes that the grid can carry, as a share of the speed.

    Where the speed varies smoothly, each node holds the cells of a band of places. The flux limiter
    clips a band that is only a few grid squares wide, and so more nodes would give a worse answer.
    A gamma distribution that is wide enough spreads every band by itself.
    """
    gap = _SQUARES_PER_NODE * float(np.linalg.norm(_slopes(environment) * environment.grid.spacing))
    return gap if gap > 2 * spread_of(environment) else 0.0


@once
def _slopes(environment: Environment) -> Floats:
    """By axis, the root mean square slope of the mean speed between its jumps, over that speed."""
    typical, grid = typical_states(environment), environment.grid
    heading = np.array([typical[HEADING + axis] for axis in range(grid.ndim)])

    def speeds(axis: int, shift: float) -> Floats:
        state = facing(
            environment, typical | {axis: grid.confined(axis, typical[axis] + shift)}, heading
        )
        return evaluate(environment.speed, state) * factor(environment, "speed", state)

    rises = [speeds(axis, step) - speeds(axis, 0) for axis, step in enumerate(_NUDGE * grid.extent)]
    squares = np.array([np.mean(rise**2) for rise in rises]) / (np.mean(speeds(0, 0) ** 2) or 1)
    slopes = np.sqrt(squares) / (_NUDGE * grid.extent)
    if "speed" in environment.live_laws:  # whose whole range may be crossed in one front
        scenario, factors = environment.scenario, factor_range(environment, "speed")
        spread = typical_flight(environment) * math.sqrt(
            scenario.turning_rate * scenario.time.duration
        )
        front = min(_SPREADS_PER_FRONT * spread, grid.extent.max())
        slopes[grid.extent.argmax()] += (factors.most - factors.least) / (factors.mean or 1) / front
    return np.asarray(slopes)


def speed_nodes(means: Floats, cv: float, count: int, closest: float = 0.0) -> SpeedNodes:
    """For these sorted mean speeds. Few of them, with no spread, are the nodes themselves."""
    if closest and (cv or len(means) > count):
        span = (np.ptp(means) + _DEVIATIONS * cv * means[-1]) / (means.mean() or 1)
        count = min(count, max(_FEWEST, 1 + int(span / closest)))
    if not (cv and means[-1]):
        values = means if len(means) <= count else _spaced(means[0], means[-1], count)
        return SpeedNodes(values, values, np.eye(len(values)))
    from scipy.special import gammaincinv

    shape = cv**-2
    least, most = gammaincinv([shape, shape + 2], [_SLOW_CELLS, 1 - _FAST_SPREADING]) / shape
    values = _spaced(least * means[0], most * means[-1], count)
    levels = means if len(means) <= _LEVELS else _spaced(means[0], means[-1], _LEVELS)
    draws = gammaincinv(shape, (np.arange(_QUANTILES) + 0.5) / _QUANTILES) / shape
    chances = hats(values, levels[:, None] * draws).mean(axis=1)
    # The quantiles leave the far tail out, and a tilt can only raise a chance that is not 0.
    chances += 1e-3 / _QUANTILES * (levels[:, None] > 0)
    return _with_squares(SpeedNodes(values, levels, chances), levels**2 * (1 + cv**2))


def _spaced(least: float, most: float, count: int) -> Floats:
    """Even in the square root, so that slow cells have closer nodes."""
    if count == 1:
        return np.array([(least + most) / 2])
    return np.linspace(np.sqrt(least), np.sqrt(most), count) ** 2


def _with_squares(nodes: SpeedNodes, squares: Floats) -> SpeedNodes:
    """With the chances tilted until each level has its own mean, and this mean square."""
    top = nodes.values[-1] or 1.0
    powers = np.column_stack([nodes.values / top, (nodes.values / top) ** 2])
    wanted = np.column_stack([nodes.means / top, squares / top**2])
    return replace(nodes, chances=tilted(nodes.chances, powers, wanted))


def square_error(nodes: SpeedNodes, means: Floats, cv: float) -> float:
    """By what share the nodes miss the mean square speed, over these mean speeds."""
    wanted = means**2 * (1 + cv**2)
    return float(np.abs(nodes.at(means) @ nodes.values**2 - wanted).sum() / (wanted.sum() or 1))
