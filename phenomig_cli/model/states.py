"""States of cells, at which NumPy evaluates the rules. A state maps coordinates to arrays."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.formulas import AHEAD, HEADING, PHENOTYPE, STRAIGHT, TIME, evaluate
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.heredity import across_range, draw_trait
from phenomig_cli.model.live import ALL_CELLS, LIVE_AHEAD, ahead, first_cue_row, here, rows_among
from phenomig_cli.model.live_ranges import likely_ranges, sure_ranges
from phenomig_cli.model.rules import CELL_TYPE, FIRST_TRAIT, PLACE, PLACE_AHEAD, Rule

CellState = dict[int, Floats]
_TYPICAL = 4096  # states in the sample that prices and resolutions go by
_IN_THE_PILOT = 256  # of those, that find the ranges of live fields
_LIVE_SLOPE = 10  # a live field is taken to cross its range over 1/this of the domain
# The columns of a point in the unit cube. The place takes the first three. After the traits,
# each live field has two.
_TIME, _PHENOTYPE, _AZIMUTH, _HEIGHT, _TURN, _TYPE, _TRAITS = range(3, 10)


def facing(environment: Environment, state: CellState, heading: Floats) -> CellState:
    """The state with a heading (axis, …), and with the point that lies ahead."""
    grid, (smallest, largest) = environment.grid, environment.scenario.sensing.radius
    radius, state = smallest + (largest - smallest) * state[PHENOTYPE], dict(state)
    looks_ahead = any(
        rule.reads & (PLACE_AHEAD | LIVE_AHEAD) for rule in environment.rules.values()
    )
    for axis, along in enumerate(heading):
        state[HEADING + axis] = along
        if looks_ahead:
            state[AHEAD + axis] = grid.confined(axis, state[axis] + radius * along)
    return state


def unit_vectors(dimensions: int, azimuths: Floats, heights: Floats) -> Floats:
    """(axis, …): evenly spread, if both arguments are evenly spread over [0, 1]."""
    if dimensions == 1:
        return np.where(azimuths < 0.5, 1.0, -1.0)[None]
    ring = np.array([np.cos(2 * np.pi * azimuths), np.sin(2 * np.pi * azimuths)])
    rise = 2 * heights - 1
    return ring if dimensions == 2 else np.array([*ring * np.sqrt(1 - rise**2), rise])


def cube_dimensions(environment: Environment) -> int:
    live = rows_among(environment.live_reads)
    return _TRAITS + len(environment.scenario.traits or ()) + 2 * len(live)


def possible_states(environment: Environment, cube: Floats) -> CellState:
    """A state for each point (point, column) of the unit cube, which covers all that can be.

    A point in a wall is moved out of it. Live fields keep to the values that are sure to occur.
    """
    state = _own_states(environment, cube)
    if environment.live_laws:
        state |= _live_values(environment, cube, sure_ranges(environment), 0.0)
    return state


def _live_values(environment: Environment, cube: Floats, ranges: Floats, reach: float) -> CellState:
    """A value ahead differs from that here by up to `reach` of its range."""
    scenario, rows, state = environment.scenario, rows_among(environment.live_reads), {}
    shares = cube[:, -2 * len(rows) :].T
    for row, own, other in zip(rows, shares[::2], shares[1::2], strict=True):
        for read, share in ((here, own), (ahead, own + reach * (other - own))):
            state[read(row)] = np.interp(share, (0, 1), ranges[row])
            if ALL_CELLS in rows and row < first_cue_row(scenario):  # a type is a part of the whole
                state[read(row)] = np.minimum(state[read(row)], state[read(ALL_CELLS)])
    return state


def _own_states(environment: Environment, cube: Floats) -> CellState:
    scenario, grid = environment.scenario, environment.grid
    places = environment.underfoot(grid.lower + cube[:, : grid.ndim] * grid.extent)
    state: CellState = dict(enumerate(places.T))
    state[TIME] = cube[:, _TIME] * scenario.time.duration
    state[PHENOTYPE] = np.interp(cube[:, _PHENOTYPE], (0, 1), environment.phenotype_range)
    turn = cube[:, _TURN]
    state[STRAIGHT] = [np.where(turn < 0.5, 1.0, -1.0), np.cos(np.pi * turn), 1 - 2 * turn][
        grid.ndim - 1
    ]
    types = len(scenario.cell_types or ()) or 1
    state[CELL_TYPE] = np.minimum(np.floor(cube[:, _TYPE] * types), types - 1)
    for number, trait in enumerate((scenario.traits or {}).values()):
        state[FIRST_TRAIT + number] = across_range(trait, cube[:, _TRAITS + number])
    return facing(environment, state, unit_vectors(grid.ndim, cube[:, _AZIMUTH], cube[:, _HEIGHT]))


@once
def _typical_cells(environment: Environment) -> tuple[Floats, CellState]:
    rng = np.random.default_rng(0)
    state = _own_states(environment, cube := rng.random((_TYPICAL, cube_dimensions(environment))))
    for number, trait in enumerate((environment.scenario.traits or {}).values()):
        state[FIRST_TRAIT + number] = draw_trait(trait, rng, _TYPICAL)
    return cube, state


@once
def typical_ranges(environment: Environment) -> Floats:
    """(row, end): the values that the live fields are likely to take."""
    cells = _typical_cells(environment)[1].items()
    return likely_ranges(environment, {key: row[:_IN_THE_PILOT] for key, row in cells})


@once
def typical_states(environment: Environment) -> CellState:
    """A fixed random sample: even in place, time and type, and with traits as cells draw them."""
    cube, state = _typical_cells(environment)
    if not environment.live_laws:
        return state
    reach = _LIVE_SLOPE * environment.scenario.sensing.radius[1] / environment.grid.extent.max()
    return state | _live_values(environment, cube, typical_ranges(environment), min(reach, 1))


def factor(environment: Environment, law: str, state: CellState) -> Floats:
    """A rule's value, with length 1 along the axes of the state that it ignores; 1 with no rule."""
    if law not in environment.rules:
        return np.ones((1,) * max(map(np.ndim, state.values())))
    return np.fmax(evaluate(environment.rules[law].formula, state), 0)


def required_factor(environment: Environment, law: str, state: CellState) -> Floats:
    """As `factor`, for a solver. Raises RunError for a wrong value that no check had found."""
    if (rule := environment.rules.get(law)) is None:
        return factor(environment, law, state)
    values, lowest = evaluate(rule.formula, state), -np.inf if law == "phenotype" else -rule.slack
    least = values.min()
    if not (least > lowest and values.max() < np.inf):
        wrong = ~np.isfinite(values) | (values <= lowest)
        raise RunError(f"rules.{law}: {first_fault(environment, rule, values, wrong, state)}")
    return np.maximum(values, 0) if least < 0 else values


def one_of(state: CellState, chosen: Array) -> CellState:
    """The first state for which `chosen` is true."""
    shape = np.broadcast_shapes(*map(np.shape, state.values()))
    index = np.unravel_index(chosen.argmax(), chosen.shape)
    return {key: np.broadcast_to(row, shape)[index] for key, row in state.items()}


def first_fault(
    environment: Environment, rule: Rule, values: Floats, wrong: Array, state: CellState
) -> str:
    return fault_in_words(environment, rule, values[wrong][0], one_of(state, wrong))


class FactorRange(NamedTuple):
    least: float = 1.0
    median: float = 1.0
    mean: float = 1.0
    most: float = 1.0


def factor_range(environment: Environment, law: str) -> FactorRange:
    """Over the `typical_states`."""
    return _factor_ranges(environment)[law] if law in environment.rules else FactorRange()


@once
def _factor_ranges(environment: Environment) -> dict[str, FactorRange]:
    state, summaries = typical_states(environment), (np.min, np.median, np.mean, np.max)
    values = {law: factor(environment, law, state) for law in environment.rules}
    return {law: FactorRange(*(float(f(values[law])) for f in summaries)) for law in values}


def in_words(environment: Environment, rule: Rule, state: CellState) -> str:
    """What a rule reads in one state, such as ` where vigour = -0.2, x1 = 35`."""
    scenario = environment.scenario
    values = {name: evaluate(term, state).item() for name, term in rule.terms.items()}
    for axis, name in enumerate(scenario.axes if rule.reads & (PLACE | PLACE_AHEAD) else ()):
        if {axis, AHEAD + axis} & rule.reads:
            values[name] = state[axis].item()
    if TIME in rule.reads:
        values["t"] = scenario.time.start + state[TIME].item()
    return " where " * bool(values) + ", ".join(f"{k} = {v:.4g}" for k, v in values.items())


def fault_in_words(environment: Environment, rule: Rule, value: float, state: CellState) -> str:
    """For a value that is negative or not finite."""
    where = in_words(environment, rule, state)
    if np.isfinite(value):
        cure = "Raise it, or write it as max(0, …)."
        traits = environment.scenario.traits or {}
        if any(
            each.type == "normal" for name, each in traits.items() if name.lower() in rule.terms
        ):
            cure += " A normal trait reaches 5 sd from its mean; a lognormal one stays positive."
        return f"it is negative ({value:.3g}){where}. {cure}"
    return (
        f"it is not finite{where}. Look for a division by 0, the root or log of a number below 0, "
        "or exp(…) of one above 700."
    )
