"""Random draws from the model's distributions, for a block of cells at once."""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import (
    chosen,
    exponential,
    f4,
    greater,
    i4,
    lesser,
    minus_log,
    unit_vector,
)
from phenomig_cli.jit.on_demand import on_demand
from phenomig_cli.jit.streams import LANES, fill_two_uniforms, fill_uniforms, next_uniform
from phenomig_cli.model.phenotypes import PhenotypeNodes, log_density, nodes_needed
from phenomig_cli.scenario.biology import AnyKernel

_TABLE = 2**15  # the drawn distribution function is then within 1e-4 of K's
# With memory, cells start after enough switches to reach the stationary distribution.
_FORGOTTEN = 1e-6  # what may be left of the first phenotype
_SLOWEST_DECAY = 1 - 1e-3  # of that in one switch, which caps the switches at 14,000
_NODES = 24  # at least, to find the decay as K's second eigenvalue
_CENTRES = 9  # values of y_K at which it is found
_SERIES_BELOW = 0.1  # |w| under which `_try_gamma` takes a series
# Rows of the samplers' workspace.
_BELOW, _ABOVE, _LOWEST, _HIGHEST = range(4)  # phenotypes
_SHAPE, _LOG_RATIO, _GAMMA, _ANGLE, _CHANCE, _LOWERING = range(4, 10)  # speeds
SAMPLER_ROWS = 10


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
    nodes, switches = PhenotypeNodes.gauss(kernel, nodes_needed(kernel, _NODES)), 1
    if nodes.memory:
        spectrum = np.abs(np.linalg.eigvals(nodes.transitions(np.linspace(0, 1, _CENTRES))))
        slowest = np.clip(np.sort(spectrum)[:, -2].max(), _FORGOTTEN, _SLOWEST_DECAY)
        switches = math.ceil(math.log(_FORGOTTEN) / math.log(slowest))
    return PhenotypeSampler(
        is_dirac=kernel.type == "dirac",
        memory=f4(nodes.memory),
        cumulative=cumulative.astype(f4),
        quantiles=quantiles.astype(f4),
        switches_to_forget=switches,
    )


@inlined
def _interpolate(table: Array, fractions: Array, work: Array) -> None:
    """Replace each fraction with the table's value that far along it.

    The loads have a loop of their own, so that the arithmetic vectorises.
    """
    below, above = work[_BELOW], work[_ABOVE]
    for i in range(LANES):
        position = lesser(greater(fractions[i], f4(0)), f4(1 - 2.0**-24)) * f4(_TABLE)
        below[i] = np.floor(position)
        fractions[i] = position - below[i]
    for i in range(LANES):
        index = np.uint32(i4(below[i]))
        below[i], above[i] = table[index], table[index + np.uint32(1)]
    for i in range(LANES):
        fractions[i] = below[i] + fractions[i] * (above[i] - below[i])


@on_demand
def draw_phenotypes(
    sampler: PhenotypeSampler, previous: Array, uniforms: Array, values: Array, work: Array
) -> None:
    """Replace each y_K in `values` with a draw from K."""
    lowest, highest = work[_LOWEST], work[_HIGHEST]
    for i in range(LANES):
        values[i] += sampler.memory * (previous[i] - values[i])
        lowest[i] = f4(0.5) - f4(0.5) * values[i]
    for i in range(LANES):
        highest[i] = lowest[i] + f4(0.5)
    _interpolate(sampler.cumulative, lowest, work)
    _interpolate(sampler.cumulative, highest, work)
    for i in range(LANES):
        lowest[i] += uniforms[i] * (highest[i] - lowest[i])
    _interpolate(sampler.quantiles, lowest, work)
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


@on_demand
def draw_betas(
    streams: Array, values: Array, scale: float, concentration: float, work: Array
) -> None:
    """Replace each mean with a beta variate on [0, scale]: a ratio of two gamma variates."""
    shape, logs, gamma = work[_SHAPE], work[_LOG_RATIO], work[_GAMMA]
    lowering = work[_LOWERING]
    for side in range(2):
        for i in range(LANES):
            mean = f4(values[i]) * f4(1 / scale)
            shape[i] = greater(f4(concentration) * (f4(1) - mean if side else mean), f4(1e-30))
        _raised_gammas(streams, work)
        fill_uniforms(streams, lowering)
        for i in range(LANES):
            # A shape below 1 was raised by 1. In logarithms, lowering it again cannot underflow.
            drop = f4(shape[i] < f4(1)) * minus_log(lowering[i]) / shape[i]
            gamma[i] = minus_log(gamma[i]) + drop
        for i in range(LANES):
            logs[i] = gamma[i] - chosen(side > 0, logs[i], f4(0))
    for i in range(LANES):
        values[i] = scale / (1 + exponential(-logs[i]))


@on_demand
def draw_gammas(streams: Array, values: Array, shape: float, work: Array) -> None:
    """Replace each mean with a gamma variate of this shape."""
    gamma, lowering = work[_GAMMA], work[_LOWERING]
    for i in range(LANES):
        work[_SHAPE, i] = shape
    _raised_gammas(streams, work)
    for i in range(LANES):
        values[i] *= gamma[i] * (1 / shape)
    if f4(shape) < 1:
        fill_uniforms(streams, lowering)
        for i in range(LANES):
            values[i] *= exponential(minus_log(lowering[i]) * (-1 / shape))


@inlined
def _raised_gammas(streams: Array, work: Array) -> None:
    """Fill the row of gamma variates, from that of shapes. A shape below 1 is raised by 1."""
    shape, gamma, angle, chance = work[_SHAPE], work[_GAMMA], work[_ANGLE], work[_CHANCE]
    fill_two_uniforms(streams, gamma, angle)
    fill_uniforms(streams, chance)
    for i in range(LANES):
        gamma[i] = _try_gamma(shape[i], gamma[i], angle[i], chance[i])
    for i in range(LANES):
        while not gamma[i] > 0:  # one try in twenty, at most
            a, b, c = next_uniform(streams, i), next_uniform(streams, i), next_uniform(streams, i)
            gamma[i] = _try_gamma(shape[i], a, b, c)


@inlined
def _try_gamma(shape: Any, first: Any, second: Any, third: Any) -> Any:
    """A gamma variate, or 0 if the try fails (Marsaglia and Tsang, 2000)."""
    d = shape + chosen(shape < f4(1), f4(2 / 3), f4(-1 / 3))
    w = np.sqrt(minus_log(first) * f4(2 / 9) / d) * unit_vector(second)[0]
    root = greater(f4(1) + w, f4(1e-10))
    # What ln(1 + w) has beyond its cubic; a series where the difference would lose its digits.
    direct = -minus_log(root) - w * (f4(1) - w * (f4(1 / 2) - w * f4(1 / 3)))
    series = w * w * w * w * (f4(-1 / 4) + w * (f4(1 / 5) + w * (f4(-1 / 6) + w * f4(1 / 7))))
    margin = f4(3) * d * chosen(abs(w) < f4(_SERIES_BELOW), series, direct)
    return d * root * root * root * f4((w > f4(-1)) & (-minus_log(third) < margin))
