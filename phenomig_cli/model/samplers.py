"""Random draws from the model's distributions, for a block of cells at once."""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.arrays import Array
from phenomig_cli.compiled import formula, loop
from phenomig_cli.model.elementary import f4, greater, i4, lesser, minus_log, unit_vector
from phenomig_cli.model.phenotypes import PhenotypeNodes, log_density, nodes_needed
from phenomig_cli.model.streams import LANES, next_uniform
from phenomig_cli.scenario.biology import AnyKernel

_TABLE = 2**15  # the drawn distribution function is then within 1e-4 of K's
_FORGOTTEN = 1e-6


class PhenotypeSampler(NamedTuple):
    """K for any centre, from the distribution of the offset y − centre on [−1, 1]."""

    is_dirac: bool
    memory: Any
    cumulative: Array
    quantiles: Array
    switches_to_forget: int  # after so many, the first phenotype no longer shows


def phenotype_sampler(kernel: AnyKernel) -> PhenotypeSampler:
    offsets = np.linspace(-1, 1, _TABLE + 1)
    density = np.exp(log_density(kernel, (offsets[1:] + offsets[:-1]) / 2)) + 1e-14
    cumulative = np.concatenate([[0], np.cumsum(density)]) / density.sum()
    quantiles = np.interp(np.linspace(0, 1, _TABLE + 1), cumulative, offsets)
    nodes, switches = PhenotypeNodes.gauss(kernel, nodes_needed(kernel, 24)), 1
    if nodes.memory:
        spectrum = np.abs(np.linalg.eigvals(nodes.transitions(np.linspace(0, 1, 9))))
        slowest = np.clip(np.sort(spectrum)[:, -2].max(), _FORGOTTEN, 1 - 1e-3)
        switches = math.ceil(math.log(_FORGOTTEN) / math.log(slowest))
    return PhenotypeSampler(
        kernel.type == "dirac",
        f4(nodes.memory),
        cumulative.astype(f4),
        quantiles.astype(f4),
        switches,
    )


@formula
def _interpolate(table: Array, fractions: Array, room: Array) -> None:
    """In place. The loads have a loop of their own, so that the arithmetic vectorises."""
    below, above = room[0], room[1]
    for i in range(LANES):
        position = lesser(greater(fractions[i], f4(0)), f4(1 - 2.0**-24)) * f4(_TABLE)
        below[i] = np.floor(position)
        fractions[i] = position - below[i]
    for i in range(LANES):
        index = np.uint32(i4(below[i]))
        below[i], above[i] = table[index], table[index + np.uint32(1)]
    for i in range(LANES):
        fractions[i] = below[i] + fractions[i] * (above[i] - below[i])


@loop
def draw_phenotypes(
    sampler: PhenotypeSampler, previous: Array, uniforms: Array, values: Array, room: Array
) -> None:
    """Replace each y_K in `values` with a draw from K. The room has four rows."""
    lowest, highest = room[2], room[3]
    for i in range(LANES):
        values[i] += sampler.memory * (previous[i] - values[i])
        lowest[i] = f4(0.5) - f4(0.5) * values[i]
    for i in range(LANES):
        highest[i] = lowest[i] + f4(0.5)
    _interpolate(sampler.cumulative, lowest, room)
    _interpolate(sampler.cumulative, highest, room)
    for i in range(LANES):
        lowest[i] += uniforms[i] * (highest[i] - lowest[i])
    _interpolate(sampler.quantiles, lowest, room)
    for i in range(LANES):
        values[i] = lesser(greater(values[i] + lowest[i], f4(0)), f4(1))


@loop
def draw_directions(dimensions: int, first: Array, second: Array, out: Array, count: int) -> None:
    """Uniform unit vectors (axis, lane) from one uniform each, or two in 3D."""
    x, y, z = out[0], out[1], out[2]
    if dimensions == 1:
        for i in range(count):
            x[i] = f4(1) if first[i] < f4(0.5) else f4(-1)
        return
    for i in range(count):
        x[i], y[i] = unit_vector(first[i])
    if dimensions == 3:
        for i in range(count):
            z[i] = f4(2) * second[i] - f4(1)
            radius = np.sqrt(f4(1) - z[i] * z[i])
            x[i] *= radius
            y[i] *= radius


@loop
def draw_beta(streams: Array, lane: int, mean: float, concentration: float) -> float:
    """A beta variate with this mean, as a ratio of gamma variates."""
    if not 0 < mean < 1:
        return mean
    first = _log_gamma(streams, lane, concentration * mean)
    return 1 / (1 + math.exp(_log_gamma(streams, lane, concentration * (1 - mean)) - first))


@formula
def _log_gamma(streams: Array, lane: int, shape: float) -> float:
    """The logarithm of a gamma variate (Marsaglia and Tsang, 2000), which cannot underflow."""
    lowering = minus_log(next_uniform(streams, lane)) / shape if shape < 1 else 0.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    while True:
        length = math.sqrt(2 * minus_log(next_uniform(streams, lane)))
        normal = length * unit_vector(next_uniform(streams, lane))[0]
        cube = (1 + normal / math.sqrt(9 * d)) ** 3
        if cube > 0:
            margin = normal * normal / 2 + d * (1 - cube + math.log(cube))
            if -minus_log(next_uniform(streams, lane)) < margin:
                return float(math.log(d * cube) - lowering)
