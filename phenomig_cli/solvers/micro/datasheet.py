"""The cost and limits of `micro`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import Problem
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import (
    LARGEST_EXPONENT,
    best_net_rate,
    largest_multiple,
    mean_multiple,
)
from phenomig_cli.model.states import factor_range
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.numerics import ExactMethod, Refine
from phenomig_cli.solvers.contract import Datasheet, Fidelity, Solver
from phenomig_cli.solvers.costs import (
    BYTES_PER_NUMBER,
    Cost,
    averaging_seconds,
    coupling_seconds,
    disk,
    shared_memory,
)
from phenomig_cli.solvers.micro.crowding import smoothing
from phenomig_cli.solvers.micro.extended.prices import nanoseconds_per_event
from phenomig_cli.solvers.micro.sizes import (
    BYTES_PER_CELL,
    event_rate,
    field_parts,
    founders_per_colony,
    is_one_colony,
    longest_interval,
    stop_rate,
    takes_extended_engine,
)
from phenomig_cli.solvers.micro.sparseness import SPARSE, plain_acceptance
from phenomig_cli.solvers.subdivision import cues_too_coarse
from phenomig_cli.solvers.support import EVERYTHING, Support

if TYPE_CHECKING:
    from phenomig_cli.solvers.micro.extended.walk import ExtendedWalk
    from phenomig_cli.solvers.micro.solver import Walk
    from phenomig_cli.solvers.micro.table_walk import GrowingWalk

_BLOCK = 256  # cells: `jit.streams.LANES`, which cannot be imported without loading Numba
_MOST_EVENTS = 1e15  # per cell: beyond it, whole numbers of steps are no longer exact
# Noise in the crowding, relative to the capacity. Cells overshoot the capacity by about as much.
_NOISY_CROWDING = 0.04  # warn above this, a little short of the 5% at which other warnings start
_SPARE_CELLS = 1.1  # times the least number that would end the warning, to allow for rounding
_NEAR_CAPACITY = 0.3  # share of the capacity below which the noise is taken not to matter
_FULL_WITHIN = 3  # standard deviations of the noise: so close to the capacity, a place is full

# Prices, calibrated as `solvers/costs.py` says. First those of one pass of one cell.
_NS_PER_AXIS = 3
_NS_SAVED = 1  # taken off the sum over the axes
_NS_PER_OPERATION = 0.3  # in the formulas of the fields
_NS_TO_DRAW_PHENOTYPE = 7
_NS_TO_DRAW_SPEED = 22
_NS_GUIDED = 25  # for `retry`; for each axis, unless the weight is `edge`
_NS_TO_TRACE = 60  # a flight near a wall
_WALL_MARGINS = 256  # across the domain: a flight that comes within one of a wall is traced too
_PASSES_PER_STOP = 20  # to wait for a block's slowest cell, and record it
_SECONDS_PER_ENTRY = 6e-6  # to fill one of the guide's
_PASSES_PER_ENTRY = 4  # of a cell, until it meets an entry that is not filled
_MOST_ENTRIES = 2**17  # that cells meet: half of the largest guide
_SECONDS_PER_STOP = 1.2e-3  # of a colony, however small
_SECONDS_PER_STOPPED_CELL = 2e-7
_SECONDS_PER_COUPLED_CELL = 6e-8  # in each interval of the coupling loop
_EARLY_INTERVALS = 15  # until they reach their full length
_FIELD_COPIES = 3  # times the price of a grid solver's loop: two copies, and their smoothing
_STOPS_PER_SAVE = 2  # the price of a colony's save
_TALLY_BYTES = 16.0  # for each grid square and save: a count, and a sum of phenotypes
_TALLY_COPIES = 2  # in memory at once
_TRACK_COPIES = 4
_BYTES_PER_SQUARE = 64  # to make a snapshot
_SAVED = 4  # numbers for each grid square and save
_SAVED_WITH_GROWTH = 6


def sampler_for(scenario: Scenario) -> "type[Walk | GrowingWalk | ExtendedWalk]":
    if scenario.is_coupled:
        from phenomig_cli.solvers.micro.extended.coupled_walk import CoupledWalk

        return CoupledWalk
    if takes_extended_engine(scenario):
        from phenomig_cli.solvers.micro.extended.walk import ExtendedWalk

        return ExtendedWalk
    if scenario.turnover:
        from phenomig_cli.solvers.micro.table_walk import GrowingWalk

        return GrowingWalk
    from phenomig_cli.solvers.micro.solver import Walk

    return Walk


def _build(environment: Environment, team: Team) -> Solver:
    return sampler_for(environment.scenario)(environment, team)


def _nanoseconds_per_pass(environment: Environment) -> float:
    scenario, grid = environment.scenario, environment.grid
    operations = sum(
        len(f.walk()) for f in (environment.ecm, environment.speed, environment.phenotype)
    )
    nanoseconds = _NS_PER_AXIS * grid.ndim - _NS_SAVED + _NS_PER_OPERATION * operations
    nanoseconds += _NS_TO_DRAW_PHENOTYPE * (scenario.kernel.type != "dirac")
    nanoseconds += _NS_TO_DRAW_SPEED * (scenario.speed_distribution.type == "beta")
    if (acceptance := plain_acceptance(environment)) < SPARSE:
        nanoseconds += _NS_GUIDED * (1 if scenario.sensing.weight.type == "edge" else grid.ndim)
    else:
        nanoseconds /= acceptance
    if takes_extended_engine(scenario):
        nanoseconds = nanoseconds_per_event(environment)
    if environment.walls:  # the share of flights that are traced is about near / width
        speed = environment.top_speed * factor_range(environment, "speed").mean
        near = speed / event_rate(environment) + grid.extent.max() / _WALL_MARGINS
        nanoseconds += _NS_TO_TRACE * near / environment.walls.width
    return nanoseconds


def _cost(environment: Environment, threads: int) -> Cost:
    scenario, grid, micro = environment.scenario, environment.grid, environment.scenario.micro
    snapshots, frames = len(scenario.time.saved), len(scenario.track_times)
    nanoseconds, lanes = (
        _nanoseconds_per_pass(environment),
        _BLOCK * math.ceil(micro.cells / _BLOCK),
    )
    per_stop = 1 if takes_extended_engine(scenario) else _PASSES_PER_STOP
    passes = event_rate(environment) * scenario.time.duration + per_stop * snapshots
    passes += per_stop * frames * math.ceil(micro.tracks / _BLOCK) * _BLOCK / lanes
    entries = min(passes * lanes / _PASSES_PER_ENTRY, _MOST_ENTRIES)
    guiding = _SECONDS_PER_ENTRY * entries * (plain_acceptance(environment) < SPARSE)
    guiding *= not takes_extended_engine(scenario)
    tallies, tracks = (
        _TALLY_BYTES * grid.size * snapshots,
        BYTES_PER_NUMBER * (grid.ndim + 1) * micro.tracks * (snapshots + frames),
    )
    advice = (
        "Lower micro.tracks, or raise micro.track_every"
        if tracks > tallies
        else "Raise grid.spacing or time.save_every"
    )
    seconds, living = 1e-9 * nanoseconds * passes * lanes / min(threads, lanes / _BLOCK), 0.0
    memory_advice = "Lower micro.cells" if is_one_colony(scenario) else advice
    colonies = 1 if is_one_colony(scenario) else threads
    if takes_extended_engine(scenario):
        tallies *= 1 + (len(scenario.cell_types or ()) + len(scenario.evolving_cues)) / 2
        seconds += 0 if scenario.turnover else _stopping_seconds(environment)
        living = BYTES_PER_CELL * founders_per_colony(environment) * colonies
    if growth := scenario.turnover:
        multiple, mean = largest_multiple(environment), mean_multiple(environment)
        seconds = mean * seconds + _stopping_seconds(environment)
        living = BYTES_PER_CELL * multiple * founders_per_colony(environment) * colonies
        born = multiple + min(growth.death) * scenario.time.duration * mean
        tallies, tracks = 2 * tallies, tracks * born  # `Families` take as much again
        if living > tallies + tracks:
            cure = (
                "Lower micro.cells"
                if scenario.cells_interact
                else "Set growth.capacity, or end sooner"
            )
            memory_advice = f"The cells may multiply {multiple:.3g} times. {cure}, or use `meso`"
    return Cost(
        averaging_seconds(environment)
        + guiding
        + seconds
        + _coupling_seconds(environment, nanoseconds),
        shared_memory(environment)
        + _TALLY_COPIES * tallies
        + _TRACK_COPIES * tracks
        + _BYTES_PER_SQUARE * grid.size
        + living,
        disk(
            environment,
            (_SAVED_WITH_GROWTH if scenario.turnover else _SAVED) + len(scenario.cell_types or ()),
        )
        + tracks,
        memory_advice,
        advice,
    )


def _coupling_seconds(environment: Environment, nanoseconds_per_pass: float) -> float:
    """Each interval costs every cell one more pass, and keeps two copies of the fields."""
    if not environment.scenario.is_coupled:
        return 0.0
    scenario, squares = (
        environment.scenario,
        environment.grid.size * math.prod(field_parts(environment)),
    )
    intervals = _EARLY_INTERVALS + scenario.time.duration / longest_interval(environment)
    intervals = max(intervals * scenario.refine.time, len(scenario.track_times))
    cells = scenario.micro.cells * mean_multiple(environment)
    per_cell = 1e-9 * nanoseconds_per_pass + _SECONDS_PER_COUPLED_CELL
    return intervals * cells * per_cell + _FIELD_COPIES * coupling_seconds(
        environment, intervals, squares
    )


def _stopping_seconds(environment: Environment) -> float:
    """The time that colonies spend at their stops, until they end or die out."""
    scenario, founders = environment.scenario, founders_per_colony(environment)
    duration, cells = scenario.time.duration, scenario.micro.cells
    decline = -best_net_rate(environment)
    lifetime = min(duration, (1 + math.log(founders)) / decline) if decline > 0 else duration
    rate, saves = stop_rate(environment), _STOPS_PER_SAVE * len(scenario.time.saved)
    colony_stops = math.ceil(cells / founders) * (rate * lifetime + saves)
    cell_stops = cells * mean_multiple(environment) * (rate * duration + saves)
    return _SECONDS_PER_STOP * colony_stops + _SECONDS_PER_STOPPED_CELL * cell_stops


def _crowding_noise(environment: Environment) -> float:
    """The relative noise in the crowding; 0 unless the cells may come near their capacity."""
    scenario, growth = environment.scenario, environment.scenario.turnover
    if not (growth and growth.capacity and growth.crowds):
        return 0.0
    most = factor_range(environment, "division").most
    densest = environment.initial_density.max() * math.exp(
        min(max(growth.rate) * most * scenario.time.duration, LARGEST_EXPONENT)
    )
    return smoothing(environment)[1] if densest > _NEAR_CAPACITY * growth.capacity else 0.0


def _overshoot(environment: Environment, densities: Floats | None) -> float:
    """The bias from cells at their capacity that divide wherever noise makes them seem fewer."""
    growth, noise = environment.scenario.turnover, _crowding_noise(environment)
    if not (noise and growth and growth.capacity) or densities is None:
        return 0.0
    full = densities[-1] > (1 - _FULL_WITHIN * noise) * growth.capacity
    return noise * float(densities[-1][full].sum() / (densities[-1].sum() or 1)) / 2


def _doubts(environment: Environment) -> Iterator[str]:
    yield from _noisy_crowding(environment)
    if environment.scenario.evolving_cues:
        yield from cues_too_coarse(environment.subdivided(field_parts(environment)))


def _noisy_crowding(environment: Environment) -> Iterator[str]:
    scenario = environment.scenario
    if (noise := _crowding_noise(environment)) > _NOISY_CROWDING:
        cells = scenario.micro.cells * (noise / _NOISY_CROWDING) ** 2 * _SPARE_CELLS
        yield (
            "with so few simulated cells, the crowding that each feels is uncertain by "
            f"{noise:.0%}, "
            "so they will pass the capacity by about that much. Raise micro.cells to "
            f"{cells:.2g}, or use `phenomig meso`."
        )


def _obstacles(environment: Environment) -> Iterator[Problem]:
    scenario = environment.scenario
    step = getattr(scenario.micro.method, "dt", 1 / scenario.turning_rate)
    if scenario.time.duration / step > _MOST_EVENTS:
        message = (
            f"each cell would take over {_MOST_EVENTS:g} steps. Lower it, or use `phenomig macro`."
        )
        yield scenario.origin.problem(("time", "end"), message)


def _support(scenario: Scenario) -> Support:
    if isinstance(scenario.micro.method, ExactMethod):
        return EVERYTHING
    return Support(name="the method `nanbu`", instead="Set micro.method to exact")


def _settings(scenario: Scenario) -> dict[str, Any]:
    return scenario.micro.model_dump() | (
        {"refine": scenario.refine.model_dump()} if scenario.is_coupled else {}
    )


MICRO = Datasheet(
    build=_build,
    settings=_settings,
    cost=_cost,
    obstacles=_obstacles,
    doubts=_doubts,
    support=_support,
    fidelity=Fidelity(
        sections=lambda scenario: {
            "micro": scenario.micro.model_copy(update={"method": ExactMethod()}),
            "refine": Refine(),
        },
        bias=_overshoot,
        closure_doubts=_noisy_crowding,
    ),
)
