"""Case B's particles, written the two ways that one would try first."""

import math

import numpy as np

from phenomig_cli.common.arrays import Floats


def start(cells: int) -> Floats:
    rng = np.random.default_rng(0)
    return np.array([rng.uniform(0, 6, cells), rng.uniform(-4.5, -0.5, cells)])


def numpy_fixed_steps(position: Floats, steps: int, chance: float, dt: float) -> None:
    """The paper's scheme. Only the cells that turn, switch or meet a wall cost more than a draw."""
    rng, (x, z) = np.random.default_rng(0), position
    velocity, radius = np.zeros_like(position), np.full(len(x), 0.5)
    for _ in range(steps):
        position += dt * velocity
        for row, speed, lower, upper in zip(position, velocity, (0, -6), (6, 6), strict=True):
            outside = np.flatnonzero((row < lower) | (row > upper))
            row[outside] = 2 * np.clip(row[outside], lower, upper) - row[outside]
            speed[outside] *= -1
        who = np.flatnonzero(rng.random(len(x)) < chance)
        while len(who):
            angle = rng.uniform(0, math.tau, len(who))
            direction, reach = np.array([np.cos(angle), np.sin(angle)]), radius[who]
            ecm = 6.1 + np.clip(z[who] + reach * direction[1], -6, 6)
            speed = np.where(np.abs(x[who] + reach * direction[0] - 3) < 1, 0.6, 2.0)
            velocity[:, who] = speed * direction
            who = who[rng.random(len(who)) * (6.1 + z[who] + reach) > ecm]
        who = np.flatnonzero(rng.random(len(x)) < chance)
        radius[who] = np.where(np.abs(x[who] - 3) < 1, 0.05, 0.5)


def scalar_events(position: Floats, end: float, rate: float, rng: np.random.Generator) -> None:
    """One cell at a time, from event to event. For Numba to compile."""
    for cell in range(position.shape[1]):
        x, z, vx, vz, reach, time = position[0, cell], position[1, cell], 0.0, 0.0, 0.5, 0.0
        while time < end:
            wait = min(rng.standard_exponential() / (2 * rate), end - time)
            x, z, time = x + wait * vx, z + wait * vz, time + wait + 1e-15
            if not 0 <= x <= 6:
                x, vx = 2 * min(max(x, 0), 6) - x, -vx
            if abs(z) > 6:
                z, vz = math.copysign(12, z) - z, -vz
            if rng.random() < 0.5:
                reach = 0.05 if abs(x - 3) < 1 else 0.5
                continue
            while True:
                angle = math.tau * rng.random()
                cos, sin = math.cos(angle), math.sin(angle)
                if rng.random() * (6.1 + z + reach) < 6.1 + min(max(z + reach * sin, -6), 6):
                    break
            speed = 0.6 if abs(x + reach * cos - 3) < 1 else 2.0
            vx, vz = speed * cos, speed * sin
        position[0, cell], position[1, cell] = x, z
