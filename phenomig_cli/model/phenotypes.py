"""The switching kernel K on phenotype nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.scenario.biology import AnyKernel, VonMisesKernel

_LEVELS = 257  # of y_K, between which a costly function is interpolated
_NODES_PER_DEVIATION = 1.2  # of K, so that the quadrature resolves its peak


def log_density(kernel: AnyKernel, offset: Floats) -> Floats:
    """ln K, up to a constant, at an offset y − centre. The Dirac kernel has no density."""
    if isinstance(kernel, VonMisesKernel):
        return np.asarray(kernel.concentration * (np.cos(_frequency(kernel) * offset) - 1))
    return np.zeros_like(offset)


def _frequency(kernel: VonMisesKernel) -> float:
    return math.tau if kernel.type == "von_mises" else math.pi


def nodes_needed(kernel: AnyKernel, least: int) -> int:
    """Enough Gauss nodes to put more than one on each standard deviation."""
    if isinstance(kernel, VonMisesKernel):
        return max(
            least,
            math.ceil(_NODES_PER_DEVIATION * _frequency(kernel) * math.sqrt(kernel.concentration)),
        )
    return least


@cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)


@dataclass(frozen=True, eq=False)
class PhenotypeNodes:
    kernel: AnyKernel
    values: Floats
    weights: Floats

    @classmethod
    def gauss(cls, kernel: AnyKernel, count: int) -> "PhenotypeNodes":
        nodes, weights = _gauss_legendre(count)
        return cls(kernel, (nodes + 1) / 2, weights / 2)

    @classmethod
    def at(cls, kernel: AnyKernel, values: Floats) -> "PhenotypeNodes":
        """Nodes for the Dirac kernel, which is shared between the two nearest."""
        return cls(kernel, values, np.diff([0, *(values[1:] + values[:-1]) / 2, 1]))

    @property
    def memory(self) -> float:
        return self.kernel.memory if isinstance(self.kernel, VonMisesKernel) else 0.0

    def around(self, centres: Floats) -> Floats:
        """(…, node): the probabilities of K with these centres."""
        if self.kernel.type == "dirac":
            return hats(self.values, centres)
        exponent = log_density(self.kernel, self.values - centres[..., None])
        chances = self.weights * np.exp(exponent - exponent.max(-1, keepdims=True))
        return np.asarray(chances / chances.sum(-1, keepdims=True))

    def transitions(self, induced: Floats) -> Floats:
        """P[…, k, l], the probability of switching from node l to node k, for each y_K."""
        centres = self.memory * self.values + (1 - self.memory) * induced[..., None]
        return np.swapaxes(self.around(centres), -1, -2)

    def stationary(self, induced: Floats) -> Floats:
        """π, with P π = π."""
        if not self.memory:
            return self.around(induced)
        return by_level(self._solve_stationary, induced)

    def _solve_stationary(self, induced: Floats) -> Floats:
        system = np.eye(len(self.values)) - self.transitions(induced) + 1
        chances = np.maximum(np.linalg.solve(system, np.ones(len(self.values))), 0)
        return np.asarray(chances / chances.sum(-1, keepdims=True))


def hats(nodes: Floats, values: Floats) -> Floats:
    """(…, node): each value split between its two nearest nodes, keeping its mean."""
    return np.stack([np.interp(values, nodes, row) for row in np.eye(len(nodes))], axis=-1)


def by_level(function: Callable[[Floats], Floats], induced: Floats) -> Floats:
    """A costly smooth function of y_K, from its values at a few levels."""
    levels, inverse = np.unique(induced, return_inverse=True)
    if len(levels) <= _LEVELS:
        return function(levels)[inverse.reshape(induced.shape)]
    position = np.clip(induced, 0, 1) * (_LEVELS - 1)
    below = np.minimum(position.astype(int), _LEVELS - 2)
    table = function(np.linspace(0, 1, _LEVELS))
    fraction = (position - below).reshape(induced.shape + (1,) * (table.ndim - 1))
    return np.asarray(table[below] * (1 - fraction) + table[below + 1] * fraction)
