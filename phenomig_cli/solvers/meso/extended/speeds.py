"""Speed nodes for a cohort, and the chances on them of a cell with any mean speed."""

from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.phenotypes import hats
from phenomig_cli.scenario.biology import BetaSpeeds, GammaSpeeds
from phenomig_cli.solvers.meso.tilting import tilted
from phenomig_cli.solvers.nodes import SpeedNodes

_BASE_NODES = 16  # for the speed before any factor, where that takes many values
_LEVELS = 129  # of the mean, at which the chances are tabulated unless it has fewer values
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


def speed_nodes(means: Floats, cv: float, count: int) -> SpeedNodes:
    """For these sorted mean speeds. Few of them, with no spread, are the nodes themselves."""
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
