"""How many cells of a table are in memory at once, and how often they stop."""

import numpy as np

from phenomig_cli.fields.formulas import HEADING
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import rate_of
from phenomig_cli.model.growth import fastest_growth, largest_multiple
from phenomig_cli.model.states import facing, factor_range, typical_states
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.numerics import NanbuMethod
from phenomig_cli.solvers.subdivision import parts_for_walls

BYTES_PER_CELL = 450  # its row, a second while the table grows, and the workspace of its tallies
_CELLS_PER_COLONY = 2**16  # at its largest, with no capacity: 30 MB for each thread
_MOST_FOUNDERS = 2**14  # of such a colony, so that there are several to share among threads
_GROWTH_PER_STOP = 0.15  # the fastest rate times the interval, over which crowding is linear
_UNCROWDED_SHARE = 0.2  # of those stops: with no capacity they only bound the size of a table
_HEADINGS = 16  # at which each typical state's rates are taken
_EVENTS_PER_STOP = 512  # for each cell, so that a request to stop is soon heard
# The coupling loop.
_EVENTS_PER_INTERVAL = 4.0  # for each cell. Stopping it costs about as much as two
_FEWEST_INTERVALS = 20  # in a run
_MOST_INTERVALS = 500  # unless the fields are seen to need more
_CELLS_PER_SQUARE = 30  # of the fields' grid, around a typical first cell. Fewer are only noise
_CELLS_PER_ANY_SQUARE = 8  # on average, so that the fields cost less than the cells
_MOST_SQUARES = 2**17
_MOST_PARTS = 8


def takes_extended_engine(scenario: Scenario) -> bool:
    """A trait that no rule reads needs it only to show in tracks."""
    tracked = scenario.traits and scenario.micro.tracks and scenario.micro.method.type == "exact"
    return bool(scenario.is_extended or tracked)


def in_a_table(scenario: Scenario) -> bool:
    """Whether cells are kept as rows of a table, and not in blocks."""
    return bool(scenario.turnover or takes_extended_engine(scenario))


def is_one_colony(scenario: Scenario) -> bool:
    """Whether all the cells must go from stop to stop together."""
    return scenario.cells_interact or scenario.is_coupled


def event_rate(environment: Environment) -> float:
    """Events for each cell per unit time: turns and the switches that are drawn, or fixed steps."""
    scenario = environment.scenario
    if isinstance(method := scenario.micro.method, NanbuMethod):
        return 1 / method.dt
    if takes_extended_engine(scenario):
        return _rate_under_rules(environment)
    return scenario.turning_rate + (scenario.switching_rate if scenario.memory else 0)


@once
def _rate_under_rules(environment: Environment) -> float:
    """The mean over typical states.

    A cell soon leaves a heading in which it turns often, so the mean over headings is harmonic.
    Near walls, the majorant must allow for the highest.
    """
    typical = typical_states(environment)
    headings = np.array([typical[HEADING + a][:_HEADINGS] for a in range(environment.grid.ndim)])
    state = facing(environment, {key: row[:, None] for key, row in typical.items()}, headings)
    rates = sum(rate_of(environment, event, state) for event in ("turning", "switching"))
    rates = np.asarray(rates) + 1 / environment.scenario.time.duration
    return float((rates.max(axis=1) if environment.walls else 1 / (1 / rates).mean(axis=1)).mean())


def stop_rate(environment: Environment) -> float:
    """How often a colony stops, between the saved times."""
    growth = environment.scenario.turnover
    share = 1 if growth and growth.crowds else _UNCROWDED_SHARE
    for_growth = fastest_growth(environment) / _GROWTH_PER_STOP * share
    return max(for_growth, event_rate(environment) / _EVENTS_PER_STOP)


def speed_scale(environment: Environment) -> float:
    """A speed that few cells exceed by much, as the unit in which speeds are tallied."""
    return environment.top_speed * (factor_range(environment, "speed").most or 1)


def founders_per_colony(environment: Environment) -> int:
    """How many first cells form a colony. No result may depend on the machine, so nor does this."""
    scenario = environment.scenario
    if is_one_colony(scenario):
        return scenario.micro.cells
    size = min(_CELLS_PER_COLONY / largest_multiple(environment), _MOST_FOUNDERS)
    return min(max(1, int(size)), scenario.micro.cells)


def longest_interval(environment: Environment) -> float:
    """Of the coupling loop. Noise can hide a change, so it is as short as is cheap."""
    duration, rate = environment.scenario.time.duration, event_rate(environment)
    wanted = np.clip(
        _EVENTS_PER_INTERVAL / rate, duration / _MOST_INTERVALS, duration / _FEWEST_INTERVALS
    )
    return float(wanted)


def field_parts(environment: Environment) -> list[int]:
    """Into how many parts each grid square is cut for the live fields, along each axis.

    More cells get a finer grid, so that `micro` tends to the kinetic equation.
    """
    scenario, grid = environment.scenario, environment.grid
    if scenario.refine.grid is not None:
        return [scenario.refine.grid[a % len(scenario.refine.grid)] for a in range(grid.ndim)]
    start = environment.initial_density
    sharing = scenario.micro.cells * float(((start / start.sum()) ** 2).sum())
    squares = min(
        sharing / _CELLS_PER_SQUARE, scenario.micro.cells / _CELLS_PER_ANY_SQUARE / grid.size
    )
    parts = np.maximum(int(squares ** (1 / grid.ndim)), np.ceil(parts_for_walls(environment)))
    most = int((_MOST_SQUARES / grid.size) ** (1 / grid.ndim))
    return [int(count) for count in parts.clip(1, max(1, min(_MOST_PARTS, most)))]
