"""Each sampler against its density."""

import math

import numba
import numpy as np
import pytest
from scipy import integrate, stats
from support import one_substrate

from phenomig_cli.jit.streams import LANES, fill_uniforms, hashed_uniforms, next_bits, rekey
from phenomig_cli.model.samplers import (
    SAMPLER_ROWS,
    draw_betas,
    draw_directions,
    draw_phenotypes,
    phenotype_sampler,
)
from phenomig_cli.model.sensing import draw_distances, ray

ROUNDS, LEVEL = 400, 1e-3


@numba.njit
def uniforms(seed, rounds=ROUNDS):
    streams, out = np.zeros(4 * LANES, np.uint32), np.zeros((rounds, LANES), np.float32)
    rekey(streams, seed, seed * 0, seed * 0, seed * 0)
    for row in range(rounds):
        fill_uniforms(streams, out[row])
    return streams, out


@numba.njit
def distances(weight, radii, draws):
    out = np.zeros_like(draws)
    draw_distances(weight, radii, draws, out, len(draws))
    return out


@numba.njit
def phenotypes(sampler, previous, draws, values):
    for row in range(len(draws)):
        draw_phenotypes(
            sampler, previous, draws[row], values[row], np.empty((SAMPLER_ROWS, LANES), np.float32)
        )
    return values.ravel()


@numba.njit
def betas(streams, mean, concentration):
    values = np.full((ROUNDS, LANES), 2 * mean, np.float32)
    for row in range(ROUNDS):
        draw_betas(
            streams, values[row], 2.0, concentration, np.empty((SAMPLER_ROWS, LANES), np.float32)
        )
    return values.ravel() / 2


def test_streams_are_uniform_and_unrelated():
    @numba.njit
    def spread(streams, out):
        for row in range(len(out)):
            counters = np.arange(LANES).astype(np.uint32) + next_bits(streams, 0)
            hashed_uniforms(
                counters, np.full(LANES, next_bits(streams, 0)), np.uint32(0), out[row], LANES
            )
        return out

    streams, draws = uniforms(0)
    for sample in (draws, spread(streams, np.zeros_like(draws))):
        assert stats.kstest(sample.ravel(), "uniform").pvalue > LEVEL
        for other in (np.roll(sample, 1, 0), np.roll(sample, 1, 1), uniforms(1)[1]):
            pairs = np.histogram2d(sample.ravel(), other.ravel(), 16, [[0, 1]] * 2)[0]
            assert stats.chisquare(pairs.ravel()).pvalue > LEVEL


def test_directions_are_uniform_on_the_sphere():
    out = np.zeros((3, ROUNDS * LANES), np.float32)
    numba.njit(lambda a, b, out: draw_directions(3, a, b, out, len(a)))(
        uniforms(2)[1].ravel(), uniforms(3)[1].ravel(), out
    )
    for component in (*out, np.array([1, 2, 2]) / 3 @ out):
        assert stats.kstest(component, stats.uniform(-1, 2).cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("weight", "law"),
    [
        ("uniform", stats.uniform(0, 0.5)),
        ("linear", stats.triang(0, 0, 0.5)),
        ({"type": "exponential", "decay": 0.2}, stats.truncexpon(2.5, scale=0.2)),
        ({"type": "exponential", "decay": 1e7}, stats.uniform(0, 0.5)),
    ],
)
def test_sensing_distances(weight, law):
    scenario, draws = (
        one_substrate(sensing={"radius": 0.5, "weight": weight}),
        uniforms(4)[1].ravel(),
    )
    drawn = distances(ray(scenario.sensing.weight, 1.0, 2), np.full_like(draws, 0.5), draws)
    assert stats.kstest(drawn, law.cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("kind", "frequency", "concentration", "memory"),
    [
        ("von_mises", math.tau, 2, 0),
        ("half_von_mises", math.pi, 2, 0.5),
        ("von_mises", math.tau, 500, 0),
        ("half_von_mises", math.pi, 0, 0),
    ],
)
def test_phenotypes(kind, frequency, concentration, memory):
    kernel = one_substrate(
        kernel={"type": kind, "concentration": concentration, "memory": memory}
    ).kernel
    levels = (
        ((np.arange(ROUNDS * LANES) + 0.5) / ROUNDS / LANES)
        .astype(np.float32)
        .reshape(ROUNDS, LANES)
    )
    drawn = phenotypes(
        phenotype_sampler(kernel),
        np.full(LANES, 0.9, np.float32),
        levels,
        np.full_like(levels, 0.01),
    )
    y = np.linspace(0, 1, 200_001)
    density = np.exp(
        concentration * (np.cos(frequency * (y - 0.9 * memory - 0.01 * (1 - memory))) - 1)
    )
    cumulative = integrate.cumulative_trapezoid(density, initial=0)
    assert (
        stats.kstest(drawn, lambda x: np.interp(x, y, cumulative / cumulative[-1])).statistic < 1e-4
    )


@pytest.mark.parametrize(
    ("mean", "concentration"), [(0.3, 10.0), (0.1, 2.0), (0.8, 3.0), (0.5, 1e6)]
)
def test_beta_speeds(mean, concentration):
    law = stats.beta(mean * concentration, (1 - mean) * concentration)
    assert stats.kstest(betas(uniforms(5)[0], mean, concentration), law.cdf).pvalue > LEVEL
