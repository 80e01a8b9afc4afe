"""How well some nodes for a heading, a trait or the phenotype stand for the rules.

In a sample of states, the averages that decide how cells spread and grow are taken twice: on the
nodes, and on a fine reference.
"""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import HEADING, JUMPS, STRAIGHT, TIME, depends_on
from phenomig_cli.model.directions import circle
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import TURNOVER, net_rate, rate_of
from phenomig_cli.model.rules import BY_HEADING
from phenomig_cli.model.states import CellState, facing, factor, typical_states

_STATES = 48  # of the typical ones
_HEADINGS = 16  # while some other coordinate is tested
_FINE_HEADINGS = 384
_TIMES = 64  # over which growth is averaged
_PER_SECTOR = 5  # headings at which a rule is read, if it jumps with the heading
_MOST_DOUBLINGS = 30.0  # in the growth that is compared, so that it cannot overflow


class Nodes(NamedTuple):
    values: Floats
    weights: Floats


def headings_by_sector(environment: Environment, sectors: int) -> Floats:
    """(axis, sector, sample): where rules are read.

    A smooth rule is read at the sector's own direction, which is the trapezoidal rule on the circle
    and far more exact than a mean over the sector.
    """
    if environment.grid.ndim == 1:
        return np.array([[[1.0], [-1.0]]])
    nodes = (node for rule in environment.rules.values() for node in rule.formula.walk())
    jumps = any(node.op in JUMPS and depends_on(node) & BY_HEADING for node in nodes)
    return circle(sectors, _PER_SECTOR if jumps else 1)


def heading_error(environment: Environment, sectors: int) -> float:
    coarse, fine = (
        _averages(environment, _sample(environment), headings_by_sector(environment, count))
        for count in (sectors, _FINE_HEADINGS)
    )
    return _largest_miss(coarse, fine)


def node_error(environment: Environment, coordinate: int, nodes: Nodes, fine: Nodes) -> float:
    def averages(of: Nodes) -> list[Floats]:
        state = _sample(environment) | {coordinate: of.values[:, None, None]}
        each = _averages(environment, state, headings_by_sector(environment, _HEADINGS))
        return [(values * of.weights).sum(axis=-1) for values in each]

    return _largest_miss(averages(nodes), averages(fine))


def _sample(environment: Environment) -> CellState:
    """(state, node, sector, sample). Its heading is the old one."""
    return {
        key: row[:_STATES, None, None, None] for key, row in typical_states(environment).items()
    }


def _averages(environment: Environment, old: CellState, headings: Floats) -> list[Floats]:
    """Each is (moment, state, node). The first moment is the plain mean over headings."""
    state, duration = facing(environment, old, headings), environment.scenario.time.duration
    state[STRAIGHT] = _cosines(old, headings)
    # The nodes move cells along their own direction, wherever in the sector a rule was read.
    moving = headings.mean(axis=-1, keepdims=True)
    moving /= np.linalg.norm(moving, axis=0)
    straight = _cosines(old, moving)
    powers = (np.ones(1), straight, *moving, moving[0] ** 2, moving[0] * moving[-1])

    def moments(values: Floats) -> Floats:
        means = (np.mean(values * power + 0 * straight, axis=(-1, -2)) for power in powers)
        return np.array(list(means))

    # A typical state may have steeper live fields than any real one, and overflow.
    chance = factor(environment, "direction", state).clip(1e-300, 1e300)
    chance = chance / chance.mean(axis=(-1, -2), keepdims=True)
    speed, rate = factor(environment, "speed", state), rate_of(environment, "turning", state)
    # The rate at which a cell loses its heading, which cannot matter below one for each run.
    losing = rate * (1 - moments(chance)[1, ..., None, None]) + 1 / duration
    growth = 2 ** np.minimum(
        _mean_net_rate(environment, state) * duration / np.log(2), _MOST_DOUBLINGS
    )
    target = np.minimum(factor(environment, "phenotype", state), 1)
    switching = factor(environment, "switching", state)
    spreading = (chance * speed, chance * speed**2 / losing, 1 / losing)
    return [moments(values) for values in (*spreading, growth, target, switching)]


def _mean_net_rate(environment: Environment, state: CellState) -> Floats:
    """Divisions less deaths over the whole run, since a late drug leaves no cell untouched."""
    changes = any(TIME in r.reads for law, r in environment.rules.items() if law in TURNOVER)
    count, duration = _TIMES if changes else 1, environment.scenario.time.duration
    states = (state | {TIME: time} for time in (np.arange(count) + 0.5) * (duration / count))
    return np.asarray(sum(net_rate(environment, each) for each in states) / count)


def _cosines(old: CellState, headings: Floats) -> Floats:
    products = [old[HEADING + axis] * along for axis, along in enumerate(headings)]
    return np.asarray(np.sum(products, axis=0).clip(-1, 1))


def _largest_miss(coarse: list[Floats], fine: list[Floats]) -> float:
    misses = (
        np.abs(rough - exact).max(axis=0).sum() / (exact[0].sum() or 1)
        for rough, exact in zip(coarse, fine, strict=True)
    )
    return float(max(misses))
