"""The cells of a random assay, one at a time, with none of phenomig's code.

Directions come from plain rejection under one ceiling for the whole domain.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from phenomig_cli.common.arrays import Floats
from studies.assays import Assay

# After so many failures there is taken to be no ECM in reach.
_TRIES_ON_A_RING, _TRIES_IN_A_DISC = 3000, 200_000
_compiled: Any = numba.njit


class _World(NamedTuple):
    kind: int
    width: float
    pitch: float
    cos: float
    sin: float
    side: float
    specks: Floats
    speeds: tuple[float, float]
    phenotype: float
    ecm: tuple[float, float]
    slope: float
    radius: float
    weight: int
    any_phenotype: bool


_LANES, _DOTS, _RINGS, _SPECKLE = range(4)
_EDGE, _UNIFORM, _LINEAR = range(3)


def walk(assay: Assay, starts: Floats, end: float) -> Floats:
    """Where cells that start at these places are at the end."""
    flat = assay.kind == "speckle" and assay.ecm[1] > assay.ecm[0]
    world = _World(
        kind={"lanes": _LANES, "dots": _DOTS, "rings": _RINGS, "speckle": _SPECKLE}[assay.kind],
        width=assay.width,
        pitch=assay.pitch,
        cos=math.cos(assay.tilt),
        sin=math.sin(assay.tilt),
        side=assay.side,
        specks=assay.specks(),
        speeds=assay.speeds,
        phenotype=assay.phenotype,
        ecm=assay.ecm,
        slope=0.0 if flat else 1 / assay.side,
        radius=assay.radius,
        weight={"edge": _EDGE, "uniform": _UNIFORM, "linear": _LINEAR}[assay.weight],
        any_phenotype=assay.kernel == "uniform",
    )
    places = starts.copy()
    _walk(world, places, end, assay.epsilon, np.random.default_rng(assay.seed))
    return places


def _gap(w: _World, x: float, y: float) -> float:
    """The distance to the pattern, negative on it. For speckle, a lower bound."""
    if w.kind == _SPECKLE:
        n = len(w.specks)
        return -float(w.specks[min(int(x / w.side * n), n - 1), min(int(y / w.side * n), n - 1)])
    x, y, half = x - 0.47 * w.side, y - 0.47 * w.side, w.pitch / 2
    if w.kind == _RINGS:
        return abs(math.sqrt(x * x + y * y) % w.pitch - half) - w.width / 2
    across = (w.cos * x + w.sin * y + half) % w.pitch - half
    along = (w.cos * y - w.sin * x + half) % w.pitch - half if w.kind == _DOTS else 0.0
    return math.sqrt(across * across + along * along) - w.width / 2


def _sensed(w: _World, x: float, y: float, reach: float, cos: float, sin: float, rng: Any) -> Any:
    """The height of a point sensed in this direction, and 1 if it is on the pattern."""
    if w.weight != _EDGE:
        reach *= rng.random() if w.weight == _UNIFORM else min(rng.random(), rng.random())
    x, y = min(max(x + reach * cos, 0.0), w.side), min(max(y + reach * sin, 0.0), w.side)
    return y, int(_gap(w, x, y) < 0)


def _turn(w: _World, x: float, y: float, phenotype: float, rng: Any) -> tuple[float, float]:
    reach = 10 + phenotype * (w.radius - 10)
    tries = _TRIES_ON_A_RING if w.weight == _EDGE or w.kind == _SPECKLE else _TRIES_IN_A_DISC
    for _ in range(1 if w.ecm[0] == 0 and _gap(w, x, y) > reach else tries):
        angle = math.tau * rng.random()
        cos, sin = math.cos(angle), math.sin(angle)
        height, on = _sensed(w, x, y, reach, cos, sin, rng)
        if rng.random() * 2 * w.ecm[1] < w.ecm[on] * (1 + w.slope * height):
            break
    speed = w.speeds[_sensed(w, x, y, reach, cos, sin, rng)[1]]
    return speed * cos, speed * sin


def _switch(w: _World, x: float, y: float, rng: Any) -> float:
    return float(rng.random() if w.any_phenotype else w.phenotype * (_gap(w, x, y) < 0))


def _walk(w: _World, places: Floats, end: float, epsilon: float, rng: Any) -> None:
    for cell in range(len(places)):
        x, y, time = places[cell, 0], places[cell, 1], 0.0
        phenotype = _switch(w, x, y, rng)
        u, v = _turn(w, x, y, phenotype, rng)
        if rng.random() < 0.5:  # the last event before the start was a switch
            phenotype = _switch(w, x, y, rng)
        while True:
            wait = min(rng.exponential(epsilon / 2), end - time)
            x, y, time = x + wait * u, y + wait * v, time + wait
            while not 0 <= x <= w.side:
                x, u = -x if x < 0 else 2 * w.side - x, -u
            while not 0 <= y <= w.side:
                y, v = -y if y < 0 else 2 * w.side - y, -v
            if time >= end * (1 - 1e-12):
                break
            if rng.random() < 0.5:
                phenotype = _switch(w, x, y, rng)
            else:
                u, v = _turn(w, x, y, phenotype, rng)
        places[cell, 0], places[cell, 1] = x, y


_gap, _sensed, _turn, _switch, _walk = map(_compiled, (_gap, _sensed, _turn, _switch, _walk))
