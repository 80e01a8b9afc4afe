"""How far turns and switches relax a population within one time step."""

from collections.abc import Callable, Iterator

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.averages import inside_a_cell
from phenomig_cli.fields.formulas import can_jump, depends_on, evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.phenotypes import PhenotypeNodes, by_level

# Samples along each axis of a grid cell on which a field jumps. Each costs a whole sensing.
_ON_A_LINE = 16
_ALONG_ONE_AXIS = 4
_ALONG_TWO_AXES = 3
_MOST_SWITCHES = 1e6  # in a step: far into equilibrium, and `expm` would lose digits on more


def trapezoidal_survival(rate: float, step: float) -> float:
    """The share of cells with no event in a step, by the trapezoidal rule.

    Between steps of free flight this gives exactly the diffusion D/rate, where e^(−rate step)
    gives too much. Past rate × step = 2 it stays at 0: full relaxation, with the right drift.
    """
    return max(0.0, (2 - rate * step) / (2 + rate * step))


def sub_cell_offsets(environment: Environment) -> Floats:
    """(point, axis): where in a grid cell to sample, so that jumps are averaged over it."""
    grid = environment.grid
    rough = set().union(*(depends_on(f) for f in environment.felt_fields if can_jump(f)))
    count = (
        _ON_A_LINE if grid.ndim == 1 else _ALONG_ONE_AXIS if len(rough) == 1 else _ALONG_TWO_AXES
    )
    return inside_a_cell(grid, tuple(count if axis in rough else 1 for axis in range(grid.ndim)))


def sample_points(environment: Environment, centres: Floats) -> Iterator[Floats]:
    """For each of `sub_cell_offsets`, a place in every grid cell that is outside the walls."""
    return (environment.underfoot(centres + offset) for offset in sub_cell_offsets(environment))


class Switching:
    """Switches between phenotype nodes in some grid cells, in the environment of one time."""

    def __init__(
        self, environment: Environment, nodes: PhenotypeNodes, centres: Floats, time: float = 0.0
    ) -> None:
        self.environment, self.nodes = environment, nodes
        points = np.stack(list(sample_points(environment, centres)))
        induced = evaluate(environment.phenotype, list(np.moveaxis(points, -1, 0)), time)
        self._induced = np.broadcast_to(induced, points.shape[:-1])
        self.stationary = self._cell_means(nodes.stationary)  # (cell, node)
        self._propagators: dict[float, tuple[float, Floats]] = {}

    def _cell_means(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.asarray(
            sum(by_level(function, row) for row in self._induced) / len(self._induced)
        )

    def transitions(self) -> Floats:
        """(cell, to, from): the chances of each phenotype after one switch."""
        return self._cell_means(self.nodes.transitions)

    def propagator(self, step: float, share: float) -> Floats:
        """(cell, to, from): the chances of each phenotype after a share of a step."""
        step = float(f"{step:.12g}")  # equal save intervals differ in their last bits
        if share not in self._propagators or self._propagators[share][0] != step:
            self._propagators[share] = step, self._propagate(step, share)
        return self._propagators[share][1]

    def _propagate(self, step: float, share: float) -> Floats:
        rate, identity = self.environment.scenario.switching_rate, np.eye(len(self.nodes.values))
        if self.nodes.memory:
            from scipy.linalg import expm

            events = min(rate * step * share, _MOST_SWITCHES)
            matrices = np.maximum(
                self._cell_means(lambda y: expm(events * (self.nodes.transitions(y) - identity))), 0
            )
        else:
            survival = trapezoidal_survival(rate, step) ** share
            matrices = survival * identity + (1 - survival) * self.stationary[..., None]
        return np.ascontiguousarray(matrices / matrices.sum(axis=1, keepdims=True))
