"""The weight of a heading: the ECM that is sensed along it, times the rule on direction."""

from phenomig_cli.common.arrays import Array
from phenomig_cli.fields.formulas import AHEAD, HEADING, NEGLIGIBLE, STRAIGHT, TIME
from phenomig_cli.fields.interpreter import evaluate, reach
from phenomig_cli.fields.program import Program
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import chosen, greater, lesser
from phenomig_cli.model.samplers import draw_directions
from phenomig_cli.model.sensing import ECM, EDGE, Ray, draw_distances
from phenomig_cli.solvers.micro.extended.lanes import Lanes, Proposals, evaluate_rule
from phenomig_cli.solvers.micro.extended.laws import DIRECTION, Laws
from phenomig_cli.solvers.micro.kernel_data import KernelData

AZIMUTH, HEIGHT, DISTANCE, ACCEPTANCE = range(4)  # the rows of `Proposals.draws`
HEADING_MARGIN = 1e-5  # added to a box of headings, which `unit_vector` gives within 2e-6


@loop
def face(program: Program, laws: Laws, proposals: Proposals, heading: Array) -> None:
    """Put these headings into the cells' states, with whatever else the rules read of them."""
    points, old, count = proposals.local.points, proposals.old_heading, len(proposals.radius)
    x, y, z = heading[0], heading[1], heading[2]
    for axis in range(len(program.sides) if laws.reads_heading else 0):
        row, along = points[HEADING + axis], heading[axis]
        for i in range(count):
            row[i] = _cosine(along[i])
    if laws.reads_straight:
        row, old_x, old_y, old_z = points[STRAIGHT], old[0], old[1], old[2]
        for i in range(count):
            row[i] = _cosine(x[i] * old_x[i] + y[i] * old_y[i] + z[i] * old_z[i])
    if laws.looks_ahead:
        reach(program, points, proposals.radius, heading, proposals.work)
        for axis in range(len(program.sides)):
            row, ahead = points[AHEAD + axis], proposals.work.points[axis]
            for i in range(count):
                row[i] = ahead[i]


@inlined
def _cosine(value: float) -> float:
    return lesser(greater(value * 1.0, -1.0), 1.0)  # type: ignore[no-any-return]


@loop
def sense(program: Program, ray: Ray, field: int, proposals: Proposals, heading: Array) -> None:
    """Leave in `work` a field's value along each heading, at the distance that was drawn."""
    work, distance, count = proposals.work, proposals.radius, len(proposals.radius)
    if ray.kind != EDGE:
        distance = proposals.distance
        draw_distances(ray, proposals.radius, proposals.draws[DISTANCE], distance, count)
    reach(program, proposals.local.points, distance, heading, work)
    now, then = proposals.local.points[TIME], work.points[TIME]
    for i in range(count):
        then[i] = now[i]
    evaluate(program, field, work, count)


@loop
def weigh(data: KernelData, laws: Laws, proposals: Proposals, lanes: Lanes, lane: int) -> None:
    """Turn the draws into headings, and find their weights. `lane` is as for `evaluate_rule`."""
    program, draws, weight = data.program, proposals.draws, proposals.weight
    count = len(weight)
    draw_directions(len(program.sides), draws[AZIMUTH], draws[HEIGHT], proposals.heading, count)
    face(program, laws, proposals, proposals.heading)
    evaluate_rule(program, DIRECTION, proposals.local, lanes, lane)
    factor, ecm = proposals.local.result, proposals.work.result
    for i in range(count):
        weight[i] = factor[i]
    if laws.ecm_steers:
        sense(program, data.turning.direction_ray, ECM, proposals, proposals.heading)
        for i in range(count):
            weight[i] *= felt(ecm[i])


@inlined
def felt(ecm: float) -> float:
    return chosen(ecm < NEGLIGIBLE, 0.0, ecm)  # type: ignore[no-any-return]
