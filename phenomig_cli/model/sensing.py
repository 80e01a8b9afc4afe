"""The sensing weights γ(r): how distance along a ray counts."""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.program import box_length
from phenomig_cli.jit.compiled import inlined
from phenomig_cli.jit.elementary import exponential, f4, lesser, minus_log
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.biology import AnyWeight, ExponentialWeight
from phenomig_cli.scenario.expression import Formula, apply

ECM, SPEED = 0, 1  # what cells sense, as the numbers of a program's fields
EDGE, UNIFORM, LINEAR, EXPONENTIAL = range(4)
_KINDS = {"edge": EDGE, "uniform": UNIFORM, "linear": LINEAR, "exponential": EXPONENTIAL}
DECAYS_KEPT = 12.0  # an exponential weight ends where it has fallen to 6e-6
# Gauss nodes along a ray, by dimension. In 1D no sum over angles smooths a jump, so it needs many.
_RAY_NODES = {1: 96, 2: 10, 3: 6}
_SERIES_BELOW = 0.03  # the series for −ln(1 − x) is then within 2e-7 of it


class Ray(NamedTuple):
    kind: int
    decay: float  # in box lengths
    nodes: Floats  # Gauss–Legendre on [0, 1]
    weights: Floats


def sensed_fields(environment: Environment) -> dict[int, Formula]:
    """M, and u_ψ in box lengths per end time."""
    pace = environment.scenario.time.duration / box_length(environment.grid)
    return {ECM: environment.ecm, SPEED: apply("multiply", environment.speed, pace)}


def ray(weight: AnyWeight, box_length: float, dimensions: int, fineness: int = 1) -> Ray:
    decay = weight.decay / box_length if isinstance(weight, ExponentialWeight) else math.inf
    if weight.type == "edge":
        return Ray(kind=EDGE, decay=decay, nodes=np.ones(1), weights=np.ones(1))
    nodes, weights = np.polynomial.legendre.leggauss(fineness * _RAY_NODES[dimensions])
    return Ray(kind=_KINDS[weight.type], decay=decay, nodes=(nodes + 1) / 2, weights=weights / 2)


@inlined
def along_ray(ray: Ray, radius: float, share: float) -> tuple[float, float]:
    """The distance at this share of the way, and γ there up to a constant factor."""
    if ray.kind == EXPONENTIAL:
        distance = share * lesser(radius, DECAYS_KEPT * ray.decay)
        return distance, math.exp(-distance / ray.decay)
    if ray.kind == EDGE:
        return radius, 1.0
    return share * radius, 1 - share if ray.kind == LINEAR else 1.0


@inlined
def ray_node(ray: Ray, radius: float, node: int) -> tuple[float, float]:
    """The distance of a quadrature node, and its weight up to a common factor."""
    distance, weight = along_ray(ray, radius, ray.nodes[node])
    return distance, weight * ray.weights[node]


@inlined
def draw_distances(ray: Ray, radii: Array, uniforms: Array, out: Array, count: int) -> None:
    """Distances with density ∝ γ on [0, radius], by inversion. `edge` needs no draw."""
    if ray.kind == UNIFORM:
        for i in range(count):
            out[i] = radii[i] * uniforms[i]
    elif ray.kind == LINEAR:
        for i in range(count):
            out[i] = radii[i] * (f4(1) - np.sqrt(uniforms[i]))
    else:
        for i in range(count):
            out[i] = (
                _truncated_exponential(lesser(radii[i] / ray.decay, DECAYS_KEPT), uniforms[i])
                * ray.decay
            )


@inlined
def distance_at(ray: Ray, radius: Any, uniform: Any) -> Any:
    """What `draw_distances` makes of one uniform number, for any weight."""
    if ray.kind == EXPONENTIAL:
        return _truncated_exponential(lesser(radius / ray.decay, DECAYS_KEPT), uniform) * ray.decay
    share = 1.0 if ray.kind == EDGE else 1 - np.sqrt(uniform) if ray.kind == LINEAR else uniform
    return radius * share


@inlined
def _truncated_exponential(limit: Any, uniform: Any) -> Any:
    mass = uniform * (1 - exponential(-limit))
    series = mass * (1 + mass * (1 / 2 + mass * (1 / 3 + mass / 4)))  # 1 − mass loses digits
    return lesser(series if mass < _SERIES_BELOW else np.float64(minus_log(f4(1 - mass))), limit)
