"""The closures' flux against a direct solve of a steady kinetic problem.

On a periodic square, v·∇f + f = s f₀ + turns + switches is solved by Fourier collocation. The
closure gets the density of that solution, and should return its flux.
"""

import functools
import math

import numpy as np
import pytest
from support import long

import phenomig_cli as phenomig
from phenomig_cli.model.closures import Closure
from phenomig_cli.model.environment import Environment

POINTS, DIRECTIONS, PHENOTYPES, CONCENTRATION = 13, 12, 6, 1.0
LINE = np.arange(POINTS) * math.tau / POINTS
X1, X2 = (axis.ravel() for axis in np.meshgrid(LINE, LINE, indexing="ij"))
_WAVES = 1j * np.fft.fftfreq(POINTS, 1 / POINTS)
_DERIVATIVE = np.fft.ifft(_WAVES[:, None] * np.fft.fft(np.eye(POINTS), axis=0), axis=0).real
GRADIENT = np.array([np.kron(_DERIVATIVE, np.eye(POINTS)), np.kron(np.eye(POINTS), _DERIVATIVE)])


@functools.cache
def kinetic_solution(turning, switching, memory):
    y, weights = np.polynomial.legendre.leggauss(PHENOTYPES)
    y, angles = (y + 1) / 2, np.arange(DIRECTIONS) * math.tau / DIRECTIONS
    velocities = np.transpose([np.cos(angles), np.sin(angles)])
    reach = (0.2 + y)[:, None] * velocities[:, :, None, None]  # direction, axis, phenotype, point
    ecm = 3 + np.sin(X1 + reach[:, 0]) + np.cos(X2 + reach[:, 1])
    turns = ecm / ecm.sum(axis=0)
    centres = memory * y[:, None] + (1 - memory) * (2 + np.sin(X1 + X2) + 0.5 * np.cos(X1)) / 4
    switches = weights[:, None, None] * np.exp(
        CONCENTRATION * np.cos(math.pi * (y[:, None, None] - centres))
    )
    switches /= switches.sum(axis=0)  # to, from, point
    stationary = np.linalg.matrix_power(switches.transpose(2, 0, 1), 64)[:, :, 0].T
    switch = np.block([[np.diag(entry) for entry in row] for row in switches])
    identity = np.eye(len(switch))
    events = (turning + switching) * identity - switching * switch
    seeded = (stationary * (1 + 0.5 * np.sin(X1) * np.cos(X2))).ravel()
    sources = np.linalg.solve(events, turning * (turns.reshape(DIRECTIONS, -1) * seeded).T).T
    gains, starts = [], []  # in each direction, f = gain N + start
    for velocity, chance, source in zip(velocities, turns, sources, strict=True):
        flight = np.kron(np.eye(PHENOTYPES), np.tensordot(velocity, GRADIENT, 1))
        inverse = np.linalg.inv(flight + identity + events)
        gains.append(inverse * turning * chance.ravel())
        starts.append(inverse @ source)
    amounts = np.linalg.solve(identity - sum(gains), sum(starts))
    f = (np.array(gains) @ amounts + starts).reshape(DIRECTIONS, PHENOTYPES, -1).sum(axis=1)
    return f.sum(axis=0), f.T @ velocities


def closure_fields(equation, turning, switching, kernel):
    wave = "(sin(x1 + x2) + 0.5*cos(x1))"
    scenario = {
        "domain": {"x1": [0, math.tau], "x2": [0, math.tau]},
        "boundary": "periodic",
        "substrates": {"a": {"speed": 1, "phenotype": 1}, "b": {"speed": 1, "phenotype": 0}},
        "layout": {"type": "fields", "concentrations": {"a": f"2 + {wave}", "b": f"2 - {wave}"}},
        "ecm": "3 + sin(x1) + cos(x2)",
        "sensing": {"radius": [0.2, 1.2]},
        "kernel": kernel,
        "rates": {"turning": turning, "switching": switching},
        "time": {"end": 1},
        "grid": {"spacing": math.tau / 4},
    }
    closure, step = Closure(Environment.of(phenomig.load(scenario)), equation), 1e-4
    points = np.transpose([X1, X2])[:, None]
    lines = [
        closure.along(points + np.outer([-step, 0, step], np.eye(2)[axis]), axis) for axis in (0, 1)
    ]
    return lines[0].mean[:, 1] + sum(line.increments.sum(axis=1) for line in lines) / (
        2 * step
    ), lines[0].diffusion[:, 1]


def flux_error(equation, epsilon, ratio, memory):
    rates = 1 / epsilon, ratio / epsilon
    density, flux = kinetic_solution(*rates, memory)
    kernel = {"type": "half_von_mises", "concentration": CONCENTRATION, "memory": memory}
    drift, diffusion = closure_fields(equation, *rates, kernel)
    closed = drift * density[:, None] - np.einsum("pij,jp->pi", diffusion, GRADIENT @ density)
    return np.abs(closed - flux).sum() / np.abs(flux).sum()


@pytest.mark.parametrize(
    ("equation", "ratio", "memory", "order"),
    [
        ("published", 1, 0, 1),
        ("consistent", 1, 0, 2),
        long("consistent", 0.3, 0, 2),
        ("consistent", 0.5, 0.6, 2),
    ],
)
def test_order_of_the_flux_error(equation, ratio, memory, order):
    epsilon = {1: 0.004, 2: 0.02}[order]  # small enough for the leading term to dominate
    coarse, fine = (flux_error(equation, epsilon / halves, ratio, memory) for halves in (1, 2))
    print(f"{equation}, λ/μ = {ratio}, memory {memory}: {coarse:.2e}, {fine:.2e}")
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_vanishing_memory_is_no_memory():
    none, little = (
        closure_fields("consistent", 5, 2, {"type": "von_mises", "memory": m}) for m in (0, 1e-9)
    )
    np.testing.assert_allclose(little[0], none[0], atol=1e-6)
    np.testing.assert_allclose(little[1], none[1], atol=1e-8)


def test_dirac_is_the_limit_of_a_narrow_kernel():
    narrow = closure_fields("consistent", 5, 1, {"type": "half_von_mises", "concentration": 500})[0]
    lag = closure_fields("consistent", 5, 1e9, "dirac")[0] - narrow
    assert (
        np.abs(closure_fields("consistent", 5, 1, "dirac")[0] - narrow).max()
        < 0.05 * np.abs(lag).max()
    )
