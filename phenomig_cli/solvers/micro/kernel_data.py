"""A scenario as data for the particle kernels, in box lengths and end times."""

from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.averages import fine_averages
from phenomig_cli.fields.formulas import can_jump, depends_on
from phenomig_cli.fields.program import Program, assemble, box_length, to_box
from phenomig_cli.fields.sampling import fits_single_precision
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.samplers import PhenotypeSampler, phenotype_sampler
from phenomig_cli.model.sensing import Ray, ray, sensed_fields
from phenomig_cli.scenario.biology import BetaSpeeds
from phenomig_cli.scenario.expression import Formula, constant
from phenomig_cli.scenario.numerics import NanbuMethod
from phenomig_cli.solvers.micro.facets import FacetBins, facet_bins_of
from phenomig_cli.solvers.micro.guide import Guide, new_guide
from phenomig_cli.solvers.micro.majorant import ecm_majorant
from phenomig_cli.solvers.micro.sizes import event_rate, in_a_table, stop_rate

# The program's fields, beside the sensed ones.
INDUCED, MAJORANT, INITIAL, WALLS = 2, 3, 4, 5
FIRST_LAW, FIRST_SHARE = 6, 15  # those between them are named in `extended.laws`
LAST_SWITCH, EVERY_SWITCH, FIXED_STEPS = range(3)  # how a flight treats switches
# Time and offsets add up in single precision, so they restart after this many events.
EVENTS_PER_PIECE = 4096
_SAME_TIME = 1e-12  # of the duration: a frame this close to a save shares its stop
_ROUNDING = 1e-9  # relative, so that a whole number of steps is not rounded up by one


class Turning(NamedTuple):
    direction_ray: Ray
    speed_ray: Ray
    smallest_radius: Any
    radius_range: Any
    max_speed: float  # of the beta distribution; 0 for the Dirac one
    concentration: float


class Flight(NamedTuple):
    method: int
    turning_rate: float
    switching_rate: float
    sides: Floats
    switches_matter: bool
    time_matters: bool
    induced_varies: Array  # along each axis
    sampler: PhenotypeSampler


class Schedule(NamedTuple):
    seed: int
    times: Floats  # at which the cells stop to be recorded
    saves: Array  # the number of the save at each, or −1
    frames: Array  # likewise, for the tracks
    steps: Array  # events expected, or fixed steps, in the interval before each time
    start_cumulative: Floats  # of the initial density, on a fine lattice
    start_shape: Array
    start_jumps: bool
    start_points: Floats  # (point, axis): measured positions, which take the place of the density
    in_turn: int  # so many cells take those in turn, and the rest draw one


class KernelData(NamedTuple):
    program: Program
    guide: Guide
    facets: FacetBins
    turning: Turning
    flight: Flight
    schedule: Schedule


def kernel_data(environment: Environment, laws: dict[int, Formula] | None = None) -> KernelData:
    """`laws` are the further fields of the extended engine."""
    program = _program(environment, laws or {})
    return KernelData(
        program=program,
        guide=new_guide(environment, program),
        facets=facet_bins_of(environment.walls),
        turning=_turning(environment),
        flight=_flight(environment),
        schedule=_schedule(environment),
    )


def _program(environment: Environment, laws: dict[int, Formula]) -> Program:
    grid, end = environment.grid, environment.scenario.time.duration
    fields = (
        sensed_fields(environment)
        | laws
        | dict(enumerate([*environment.shares, *environment.regions.values()], FIRST_SHARE))
    )
    fields |= {INDUCED: environment.phenotype, MAJORANT: ecm_majorant(environment)}
    fields[INITIAL] = environment.initial if can_jump(environment.initial) else constant(1)
    if environment.walls and environment.start_points is None and can_jump(environment.initial):
        fields[WALLS] = environment.walls.formula
    given = (environment.ecm, *environment.concentrations.values(), *environment.regions.values())
    # A rule may be a small difference of large numbers, so it always has double precision.
    single = not laws and all(fits_single_precision(grid, end, formula) for formula in given)
    return assemble(grid, end, fields, np.float32 if single else np.float64)


def _turning(environment: Environment) -> Turning:
    scenario, grid = environment.scenario, environment.grid
    length, speeds = box_length(grid), scenario.speed_distribution
    smallest, largest = (radius / length for radius in scenario.sensing.radius)
    beta = speeds if isinstance(speeds, BetaSpeeds) else None
    return Turning(
        direction_ray=ray(scenario.sensing.weight, length, grid.ndim),
        speed_ray=ray(scenario.speed_weight, length, grid.ndim),
        smallest_radius=np.float32(smallest),
        radius_range=np.float32(largest - smallest),
        max_speed=beta.max_speed * scenario.time.duration / length if beta else 0.0,
        concentration=beta.concentration if beta else 0.0,
    )


def _flight(environment: Environment) -> Flight:
    scenario, grid = environment.scenario, environment.grid
    sampler, induced_axes = phenotype_sampler(scenario.kernel), depends_on(environment.phenotype)
    exact = EVERY_SWITCH if scenario.memory else LAST_SWITCH
    return Flight(
        method=FIXED_STEPS if isinstance(scenario.micro.method, NanbuMethod) else exact,
        turning_rate=scenario.turning_rate * scenario.time.duration,
        switching_rate=scenario.switching_rate * scenario.time.duration,
        sides=grid.extent / box_length(grid),
        switches_matter=bool(induced_axes) or not sampler.is_dirac,
        time_matters=bool(environment.changing_fields),
        induced_varies=np.array([axis in induced_axes for axis in range(grid.ndim)]),
        sampler=sampler,
    )


def tracked(plain: KernelData, environment: Environment) -> KernelData:
    """The data for a block with tracked cells, which also stops at every frame."""
    return plain._replace(
        schedule=plain.schedule._replace(**_stops(environment, environment.scenario.track_times))
    )


def _stops(environment: Environment, track_times: list[float]) -> dict[str, Any]:
    scenario = environment.scenario
    frames = np.array(track_times) - scenario.time.start
    saved, end = np.array(scenario.time.elapsed), scenario.time.duration
    nearest = saved[np.searchsorted((saved[1:] + saved[:-1]) / 2, frames)]
    frame_times = np.where(np.abs(nearest - frames) < _SAME_TIME * end, nearest, frames)
    times = np.union1d(saved, frame_times)
    if in_a_table(scenario):
        parts = np.ceil(np.diff(times) * stop_rate(environment)).astype(int).clip(1)
        spans = zip(times, times[1:], parts, strict=False)
        times = np.concatenate(
            [*(np.linspace(a, b, n, endpoint=False) for a, b, n in spans), [end]]
        )
    numbers = np.full((2, len(times)), -1)
    for row, chosen in zip(numbers, (saved, frame_times), strict=True):
        row[np.searchsorted(times, chosen)] = np.arange(len(chosen))
    steps = np.diff(times, prepend=0.0) * event_rate(environment)
    return {
        "times": times / end,
        "saves": numbers[0],
        "frames": numbers[1],
        "steps": np.maximum(1, np.ceil(steps * (1 - _ROUNDING))).astype(np.int64),
    }


def _schedule(environment: Environment) -> Schedule:
    scenario = environment.scenario
    grid, points = environment.grid, environment.start_points
    start = fine_averages(environment.initial, grid)
    if walls := environment.walls:  # so that few draws fall in a wall
        shape = tuple(np.maximum(start.shape, grid.shape).tolist())
        reached = walls.openings.fraction > 0
        for axis in range(grid.ndim):
            reached = reached.repeat(shape[axis] // grid.shape[axis], axis)
        start = start * reached
    return Schedule(
        seed=scenario.micro.seed,
        **_stops(environment, []),
        start_cumulative=np.cumsum(start),
        start_shape=np.array(start.shape),
        start_jumps=can_jump(environment.initial) and points is None,
        start_points=np.zeros((0, grid.ndim))
        if points is None
        else np.ascontiguousarray(to_box(grid, points)),
        in_turn=0 if points is None else scenario.micro.cells // len(points) * len(points),
    )
