"""What the particle kernels work on: the rules of a walk, and a block of cells.

Lengths are in box lengths and times in end times, as in `model.program`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.arrays import Array, Floats
from phenomig_cli.model.averages import fine_averages
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.formulas import depends_on
from phenomig_cli.model.intervals import ecm_ceiling
from phenomig_cli.model.program import Program, Workspace, aligned, assemble, box_length, workspace
from phenomig_cli.model.samplers import PhenotypeSampler, phenotype_sampler
from phenomig_cli.model.sensing import Ray, ray
from phenomig_cli.model.streams import LANES
from phenomig_cli.model.validation import fits_single_precision
from phenomig_cli.scenario.biology import BetaSpeeds
from phenomig_cli.scenario.numerics import NanbuMethod

INDUCED, CEILING, FIRST_SHARE = 2, 3, 4  # the program's fields after ECM and SPEED
LAST_SWITCH, EVERY_SWITCH, FIXED_STEPS = range(3)  # how a flight treats switches
INTERVAL, PIECE, FLYING = range(3)  # the entries of a block's cursor
RADIUS, ACCEPTED = range(2)  # rows of the scratch during a turn
RECORDS = 32
# Time and offsets add up in single precision, so they restart after this many events.
EVENTS_PER_PIECE = 4096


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
    times: Floats
    steps: Array  # events expected, or fixed steps, in the interval before each time
    start_cumulative: Floats  # of the initial density, on a fine lattice
    start_shape: Array


class Rules(NamedTuple):
    program: Program
    turning: Turning
    flight: Flight
    schedule: Schedule


class Cells(NamedTuple):
    """The whole state of a block, one lane per cell."""

    first: Array  # the number of the cell in lane 0
    cursor: Array
    position: Floats  # in double precision, so that rounding stays far below a run at any ε
    offset: Array  # from that position: at most one piece's worth of runs
    velocity: Array
    next_velocity: Array  # a fixed step moves first, and turns afterwards
    phenotype: Array
    left: Array  # time, or fixed steps, to the end of the piece
    waiting: Array  # for a new velocity
    credit: Array  # for rejections
    streams: Array


class Retries(NamedTuple):
    """Room for many proposals from a few cells."""

    queue: Array
    counters: Array
    keys: Array
    direction: Array
    rows: Array


class Scratch(NamedTuple):
    work: Workspace
    local: Workspace  # at the cells themselves: anchor + offset, time and phenotype
    anchor: Array  # the position in single precision
    direction: Array
    rows: Array
    retries: Retries


class Records(NamedTuple):
    """The cells at the save times passed in one call."""

    position: Floats
    phenotype: Array
    substrate: Array


def rules(environment: Environment) -> Rules:
    scenario, grid, length = environment.scenario, environment.grid, box_length(environment)
    end, speeds, method = scenario.time.end, scenario.speed_distribution, scenario.micro.method
    fields = (environment.phenotype, ecm_ceiling(environment), *environment.shares)
    smallest, largest = (radius / length for radius in scenario.sensing.radius)
    beta = (0.0, 0.0)
    if isinstance(speeds, BetaSpeeds):
        beta = (speeds.max_speed * end / length, speeds.concentration)
    turning = Turning(
        ray(scenario.sensing.weight, length, grid.ndim),
        ray(scenario.speed_weight, length, grid.ndim),
        np.float32(smallest),
        np.float32(largest - smallest),
        *beta,
    )
    sampler, induced_axes = phenotype_sampler(scenario.kernel), depends_on(environment.phenotype)
    times = np.array(scenario.time.saved)
    spans = np.diff(times, prepend=0.0)
    if isinstance(method, NanbuMethod):
        kind, steps = FIXED_STEPS, spans / method.dt
    else:
        kind = EVERY_SWITCH if scenario.memory else LAST_SWITCH
        steps = spans * (
            scenario.turning_rate + (scenario.switching_rate if scenario.memory else 0)
        )
    flight = Flight(
        kind,
        scenario.turning_rate * end,
        scenario.switching_rate * end,
        grid.extent / length,
        bool(induced_axes) or not sampler.is_dirac,
        bool(environment.changing_fields),
        np.array([axis in induced_axes for axis in range(grid.ndim)]),
        sampler,
    )
    start = fine_averages(environment.initial, grid)
    schedule = Schedule(
        scenario.micro.seed,
        times / end,
        np.maximum(1, np.ceil(steps * (1 - 1e-9))).astype(np.int64),
        np.cumsum(start),
        np.array(start.shape),
    )
    real = np.float32 if fits_single_precision(environment) else np.float64
    return Rules(assemble(environment, fields, real), turning, flight, schedule)


def new_cells(block: int) -> Cells:
    return Cells(
        np.array([block * LANES]),
        np.zeros(3, np.int64),
        aligned((3, LANES), np.float64),
        aligned((3, LANES), np.float32),
        aligned((3, LANES), np.float32),
        aligned((3, LANES), np.float32),
        aligned(LANES, np.float32),
        aligned(LANES, np.float32),
        aligned(LANES, np.int32),
        aligned(LANES, np.int32),
        aligned(4 * LANES, np.uint32),
    )


def new_scratch(program: Program) -> Scratch:
    anchor, direction, rows, tried, more = (
        aligned((n, LANES), np.float32) for n in (3, 3, 5, 3, 5)
    )
    counters, keys = aligned((2, LANES), np.uint32)
    retries = Retries(np.zeros(LANES + 1, np.int64), counters, keys, tried, more)
    return Scratch(
        workspace(program, LANES), workspace(program, LANES), anchor, direction, rows, retries
    )


def new_records() -> Records:
    shape = (RECORDS, LANES)
    return Records(
        np.zeros((RECORDS, 3, LANES)), np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    )


def blocks_needed(cells: int) -> int:
    return math.ceil(cells / LANES)
