"""The values that the live fields may take, as far as that is known before a run.

A range is (row, end). Checks go by what is sure to occur, and prices and nodes by what might.
"""

from collections.abc import Mapping

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import PHENOTYPE, TIME, evaluate
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.live import ALL_CELLS, ahead, first_cue_row, here
from phenomig_cli.scenario.biology import Growth

_STEPS = 64  # of the well-mixed pilot
_MOST_GROWTH = 1.0  # the exponent in one of those steps, so that a stiff rule cannot overshoot far
_LARGEST_EXPONENT = 64  # of free growth: far beyond any capacity, and short of overflow
_GATHERING = 1.5  # times the pilot's highest density, as cells may also gather
_THINNING = 0.5  # likewise, times its lowest
_NUDGE = 1e-6  # relative, to take a slope


def density_levels(environment: Environment, by_type: Floats) -> Floats:
    """From (type, grid…) per whole grid cell to (row, grid…) per open area."""
    rows = [by_type.sum(axis=0), *(by_type if environment.scenario.cell_types else ())]
    return np.asarray(rows / np.maximum(environment.open_fraction, 1e-300))


def _mostly_open(environment: Environment) -> Array:
    return np.asarray(environment.open_fraction >= environment.open_fraction.max() / 2)


@once
def _first_values(environment: Environment) -> Floats:
    """(row, grid cell), in those that are mostly open."""
    levels = density_levels(environment, environment.type_densities)
    return np.concatenate([levels, environment.first_cues])[:, _mostly_open(environment)]


@once
def first_places(environment: Environment) -> dict[int, Floats]:
    """All that the change of a cue can read at the start, in the same grid cells."""
    centres = environment.grid.points()[_mostly_open(environment).ravel()]
    live = {here(row): values for row, values in enumerate(_first_values(environment))}
    return dict(enumerate(environment.underfoot(centres).T)) | {TIME: np.zeros(1)} | live


def sure_ranges(environment: Environment) -> Floats:
    """Those of the start, with densities up to any capacity that free growth would reach."""
    values, scenario = _first_values(environment), environment.scenario
    ranges, growth = np.column_stack([values.min(axis=1), values.max(axis=1)]), scenario.turnover
    if growth and growth.capacity:
        net = (max(growth.rate) - min(growth.death)) * scenario.time.duration
        multiple = min(np.exp(min(net, _LARGEST_EXPONENT)), growth.capacity / ranges[ALL_CELLS, 1])
        ranges[: first_cue_row(scenario), 1] *= max(multiple, 1)
    return ranges


def likely_ranges(environment: Environment, cells: Mapping[int, Floats]) -> Floats:
    """Those of a well-mixed pilot, in which each of these cells is alone with its like."""
    scenario, first = environment.scenario, _first_values(environment)
    cues, span, count = first_cue_row(scenario), scenario.time.duration / _STEPS, len(cells[TIME])
    values = first[:, np.random.default_rng(0).integers(first.shape[1], size=count)]
    values[:cues, ::2] = first[:cues, first[ALL_CELLS].argmax(), None]  # cells may come anywhere
    least, most = first.min(axis=1), first.max(axis=1)
    for step in range(_STEPS):
        state = {**cells, TIME: np.array((step + 0.5) * span)}
        state |= {read(row): each for row, each in enumerate(values) for read in (here, ahead)}
        values = values.copy()
        values[:cues] *= np.exp(
            np.clip(span * _net_rate(environment, state), -_MOST_GROWTH, _MOST_GROWTH)
        )
        for row, change in enumerate(environment.assay.cue_changes, cues):
            nudge = _NUDGE * (np.abs(values[row]).max() or 1)
            rate = evaluate(change.formula, state)
            nudged = evaluate(change.formula, state | {here(row): values[row] + nudge})
            with np.errstate(all="ignore"):  # a linearly implicit step
                rise = span * rate / (1 + span * np.maximum(rate - nudged, 0) / nudge)
            values[row] += np.nan_to_num(rise, posinf=0, neginf=0)
        least, most = np.minimum(least, values.min(axis=1)), np.maximum(most, values.max(axis=1))
    least[:cues] *= _THINNING
    most[:cues] *= _GATHERING
    return np.column_stack([least, most])


def _net_rate(environment: Environment, state: Mapping[int, Floats]) -> Floats:
    growth, rules = environment.scenario.growth or Growth(), environment.rules
    division, death = (
        np.interp(state[PHENOTYPE], (0, 1), ends)
        * (np.fmax(evaluate(rules[law].formula, state), 0) if law in rules else 1)
        for law, ends in (("division", growth.rate), ("death", growth.death))
    )
    spare = np.maximum(1 - state[here(ALL_CELLS)] / (growth.capacity or np.inf), 0)
    return np.asarray(np.nan_to_num(division * spare - death))
