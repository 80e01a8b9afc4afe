"""The first two velocity moments of the turning kernel T, at any places and phenotypes."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.arrays import Array, Floats
from phenomig_cli.compiled import kernel, loop, pasted, reduction
from phenomig_cli.model.directions import Directions, directions
from phenomig_cli.model.elementary import greater, lesser
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.formulas import NEGLIGIBLE, TIME, can_jump
from phenomig_cli.model.interpreter import confine, evaluate
from phenomig_cli.model.program import (
    ECM,
    SPEED,
    Program,
    Workspace,
    aligned,
    assemble,
    box_length,
    to_box,
    workspace,
)
from phenomig_cli.model.sensing import Ray, ray, ray_node
from phenomig_cli.scenario.biology import BetaSpeeds

_JUMP = 0.3  # of the spread around a ring: more than any smooth field changes between nodes


class Moments(NamedTuple):
    """Each array starts with (point, phenotype node)."""

    mean: Floats  # of v
    second: Floats  # of v ⊗ v
    by_direction: Floats  # (power, direction): each direction's part of the mean of speed^power


class _Probe(NamedTuple):
    program: Program
    directions: Directions
    direction_ray: Ray
    speed_ray: Ray
    can_jump: Array  # by field
    square_mix: tuple[float, float]  # the mean of v² is [0] u_ψ² + [1] u_ψ


class _Room(NamedTuple):
    work: Workspace
    ring: Floats  # a field and its square, on one ring
    sums: Floats  # by direction: M, M², speed and speed², each averaged along the ray
    patches: Array


class Sensor:
    """What cells sense in one environment. Safe to share between threads."""

    def __init__(self, environment: Environment, sectors: int = 1) -> None:
        scenario, self.environment = environment.scenario, environment
        dimensions, length = environment.grid.ndim, box_length(environment)
        self.speed_unit = length / scenario.time.end
        speeds, square_mix = scenario.speed_distribution, (1.0, 0.0)
        if isinstance(speeds, BetaSpeeds):
            spread = 1 / (speeds.concentration + 1)
            square_mix = (1 - spread, spread * speeds.max_speed / self.speed_unit)
        self.probe = _Probe(
            assemble(environment, (), np.float64),
            directions(dimensions, sectors),
            ray(scenario.sensing.weight, length, dimensions),
            ray(scenario.speed_weight, length, dimensions),
            np.array([can_jump(environment.ecm), can_jump(environment.speed)]),
            square_mix,
        )

    @property
    def samples_per_moment(self) -> int:
        rings = len(self.probe.direction_ray.nodes) + len(self.probe.speed_ray.nodes)
        return rings * len(self.probe.directions.weights)

    def box_radii(self, phenotypes: Floats) -> Floats:
        """R(y), in box lengths."""
        smallest, largest = self.environment.scenario.sensing.radius
        return (smallest + phenotypes * (largest - smallest)) / box_length(self.environment)

    def moments(
        self, points: Floats, phenotypes: Floats, time: float = 0.0, by_direction: bool = False
    ) -> Moments:
        """For points (point, axis), and phenotypes (node) or (point, node)."""
        _, nodes, samples = self.probe.directions.fine.shape
        work = workspace(self.probe.program, nodes * samples)
        work.points[TIME] = time / self.environment.scenario.time.end
        room = _Room(
            work, aligned((2, nodes), float), aligned((4, nodes), float), np.zeros(nodes, int)
        )
        count, dimensions = points.shape
        radii = np.empty((count, phenotypes.shape[-1]))
        radii[...] = self.box_radii(phenotypes)
        result = Moments(
            np.empty((*radii.shape, dimensions)),
            np.empty((*radii.shape, dimensions, dimensions)),
            np.empty((*radii.shape, 3 if by_direction else 0, nodes)),
        )
        origins = np.ascontiguousarray(to_box(self.environment, points))
        _moments(self.probe, room, origins, radii, self.speed_unit, result)
        return result


@kernel
def _moments(
    probe: _Probe, room: _Room, origins: Floats, radii: Floats, unit: float, out: Moments
) -> None:
    for point in range(radii.shape[0]):
        for node in range(radii.shape[1]):
            for field in (ECM, SPEED):
                weight = probe.direction_ray if field == ECM else probe.speed_ray
                _along_rays(probe, room, field, weight, origins[point], radii[point, node])
            _integrate(probe, room.sums, unit, out.mean[point, node], out.second[point, node])
            for power in range(out.by_direction.shape[2]):
                for i in range(room.sums.shape[1]):
                    out.by_direction[point, node, power, i] = room.sums[1 + power, i]


@pasted
def _along_rays(
    probe: _Probe, room: _Room, field: int, weight: Ray, origin: Floats, radius: float
) -> None:
    total = 0.0
    for node in range(len(weight.nodes)):
        total += ray_node(weight, radius, node)[1]
    first, square = room.sums[2 * field], room.sums[2 * field + 1]
    ring_first, ring_square = room.ring[0], room.ring[1]
    for node in range(len(weight.nodes)):
        distance, share = ray_node(weight, radius, node)
        share /= total
        _on_ring(probe, room, field, origin, distance)
        for i in range(len(first)):
            first[i] = share * ring_first[i] + (first[i] if node else 0.0)
            square[i] = share * ring_square[i] + (square[i] if node else 0.0)


@pasted
def _on_ring(probe: _Probe, room: _Room, field: int, origin: Floats, distance: float) -> None:
    rule, work, first, square = probe.directions, room.work, room.ring[0], room.ring[1]
    nodes, samples, values = len(rule.weights), rule.fine.shape[2], work.result
    for axis in range(len(origin)):
        row, vector, start = work.points[axis], rule.vectors[axis], origin[axis]
        for i in range(nodes):
            row[i] = start + distance * vector[i]
    confine(probe.program, work, nodes)
    evaluate(probe.program, field, work, nodes)
    varies, reference = False, values[0]
    for i in range(nodes):
        first[i] = 0.0 if values[i] < NEGLIGIBLE else values[i]
        square[i] = first[i] * first[i]
        varies |= values[i] != reference
    patches = _near_jumps(rule, first, room.patches) if varies and probe.can_jump[field] else 0
    if not patches:
        return
    for axis in range(len(origin)):
        start = origin[axis]
        for patch in range(patches):
            row, vector = work.points[axis, patch * samples :], rule.fine[axis, room.patches[patch]]
            for i in range(samples):
                row[i] = start + distance * vector[i]
    confine(probe.program, work, patches * samples)
    evaluate(probe.program, field, work, patches * samples)
    for patch in range(patches):
        node = room.patches[patch]
        first[node], square[node] = _means(values[patch * samples :], samples)


@reduction
def _means(values: Floats, count: int) -> tuple[float, float]:
    first = square = 0.0
    for i in range(count):
        value = 0.0 if values[i] < NEGLIGIBLE else values[i]
        first += value
        square += value * value
    return first / count, square / count


@loop
def _near_jumps(rule: Directions, values: Floats, patches: Array) -> int:
    lowest = highest = values[0]
    for value in values:
        lowest, highest = lesser(value, lowest), greater(value, highest)
    # Nodes on the sphere are further apart, so smooth fields change more between them.
    jump = _JUMP * (highest - lowest) * (1.0 if len(rule.vectors) == 3 else 0.4) + 1e-9 * highest
    count = 0
    for node in range(len(values)):
        change = 0.0
        for side in range(len(rule.neighbours)):
            change = greater(
                abs(values[np.uint64(rule.neighbours[side, node])] - values[node]), change
            )
        patches[count] = node
        count += change > jump
    return count


@reduction
def _integrate(probe: _Probe, sums: Floats, unit: float, mean: Floats, second: Floats) -> None:
    """Also leaves each direction's part of the moments of speed in the last three rows."""
    weights, vectors = probe.directions.weights, probe.directions.vectors
    ecm, chance, speed, square = sums[0], sums[1], sums[2], sums[3]
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * ecm[i]
    floor = 1.0 if total == 0 else 0.0  # with no ECM in reach, every direction is as likely
    scale, (own, linear) = 1 / (total + floor), probe.square_mix
    for i in range(len(weights)):
        chance[i] = weights[i] * (ecm[i] + floor) * scale
        square[i] = chance[i] * unit * unit * (own * square[i] + linear * speed[i])
        speed[i] *= chance[i] * unit
    for row in range(len(vectors)):
        along, total = vectors[row], 0.0
        for i in range(len(weights)):
            total += speed[i] * along[i]
        mean[row] = total
        for column in range(row + 1):
            across, total = vectors[column], 0.0
            for i in range(len(weights)):
                total += square[i] * along[i] * across[i]
            second[row, column] = second[column, row] = total
