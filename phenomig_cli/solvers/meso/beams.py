"""Cells that have not yet turned leave a spot as separate beams, one for each velocity."""

import math

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.averages import cell_averages
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.pilot import pilot_grid
from phenomig_cli.model.states import factor_range

_WAVE_NUMBERS = 256  # bins of the start's spectrum
_TIMES_CHECKED = 32  # saves at which the ripple is estimated, at most


def widest_phase(environment: Environment, speed: float, ripple: float) -> float:
    """The largest k × speed × t among the waves that add more than this ripple to the density.

    With N directions, a wave of number k is right until k v t reaches N. With speeds Δv apart, it
    is right until k Δv t reaches 2π. Beyond that its error is as large as what is left of it.
    """
    scenario, (numbers, power) = environment.scenario, _spectrum(environment)
    rate = scenario.turning_rate * factor_range(environment, "turning").median
    usual = environment.top_speed * factor_range(environment, "speed").mean
    times, widest = np.array(scenario.time.elapsed[1:]), 0.0
    times = times[times * rate < -math.log(ripple)]
    for time in times[:: len(times) // _TIMES_CHECKED + 1]:
        fading = (1 + math.pi * (numbers * usual * time)) ** (environment.grid.ndim - 1)
        left = np.cumsum((power / fading)[::-1])[::-1]
        ripples = math.exp(-rate * time) * np.sqrt(left / left[0])
        widest = max(widest, (numbers * speed * time)[ripples > ripple].max(initial=0))
    return widest


@once
def _spectrum(environment: Environment) -> tuple[Floats, Floats]:
    """Wave numbers, and the start's power at each."""
    grid = pilot_grid(environment.grid)
    start = cell_averages(environment.initial, grid)
    mirrors = [(0, 0 if p else n) for n, p in zip(grid.shape, grid.periodic, strict=True)]
    mirrored = np.pad(start, mirrors, "symmetric")
    power = np.abs(np.fft.fftn(mirrored / mirrored.max())).ravel() ** 2
    waves = [
        math.tau * np.fft.fftfreq(n, h) for n, h in zip(mirrored.shape, grid.spacing, strict=True)
    ]
    lengths = np.sqrt(sum(along**2 for along in open_mesh(waves))).ravel()
    numbers = np.linspace(0, lengths.max(), _WAVE_NUMBERS)
    binned = np.bincount(np.searchsorted(numbers, lengths), power, len(numbers))
    return numbers, binned.astype(float)
