"""Cuts a run into epochs, over each of which a grid solver may hold some fields still."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import TIME, depends_on, evaluate, largest_parts
from phenomig_cli.fields.intervals import bounds
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.expression import Formula

# A field's change within an epoch, in its mean deviation from each place's own median. It is read
# in the middle, so the error is of second order. A steady rise takes 27 epochs.
_PER_EPOCH = 0.15
_UNFOLLOWED = 0.5  # the same from one watch to the next, beyond which a change is not followed
_WATCHES = 2048  # times at which an epoch may end, besides the jumps
_WATCHED_POINTS = 1024  # places at each of those
_HALVINGS = 30  # of the run, which finds a jump to a billionth of it
_MOST_JUMPS = 4096
_JUMPING = ("less", "at_most", "floor")


class Epochs(NamedTuple):
    ends: list[float]  # but for the last
    is_followed: bool  # false if a field changes too fast for any epochs
    jumps: Sequence[float] = ()  # those of the ends at which a field jumps


def epochs_of(environment: Environment, fields: list[Formula]) -> Epochs:
    """An epoch ends exactly where a field jumps in time, and else once one has changed enough."""
    if not (changing := [field for field in fields if TIME in depends_on(field)]):
        return Epochs([], True)
    # A small term in time alone may be all that most cells feel, so each is watched by itself too.
    changing += [part for field in changing for part in largest_parts(field, [{TIME}])]
    grid, scenario = environment.grid, environment.scenario
    end, allowed = scenario.time.duration, _PER_EPOCH / scenario.refine.time
    jumps = np.unique(np.concatenate([_jumps(field, end) for field in changing]))
    evenly = np.linspace(0, end, _WATCHES + 1)
    apart = np.abs(evenly[:, None] - jumps).min(axis=1, initial=end) > end / _WATCHES / 4
    times = np.union1d(evenly[apart], [0, *jumps, end])
    points = np.random.default_rng(0).uniform(grid.lower, grid.upper, (_WATCHED_POINTS, grid.ndim))
    at = {**dict(enumerate(points.T)), TIME: (times[1:, None] + times[:-1, None]) / 2}
    watched = [_in_deviations(evaluate(field, at)) for field in changing]
    at_jump = np.isin(times[:-1], jumps)
    ends, first = [], 0
    for index in range(1, len(times) - 1):
        if at_jump[index] or any(np.abs(v[index] - v[first]).mean() > allowed for v in watched):
            ends.append(float(times[index]))
            first = index
    steps = np.max([np.abs(np.diff(values, axis=0)).mean(axis=1) for values in watched], axis=0)
    is_followed = len(jumps) < _MOST_JUMPS and steps[~at_jump[1:]].mean() < _UNFOLLOWED
    return Epochs(ends, bool(is_followed), jumps.tolist())


def _in_deviations(values: Floats) -> Floats:
    """(time, place)."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return np.asarray(values / (np.abs(values - np.median(values, axis=0)).mean() or 1.0))


def _jumps(field: Formula, end: float) -> Floats:
    """The times at which a comparison in time alone changes, however briefly."""
    found = [np.zeros(0)]
    for node in field.walk():
        if node.op not in _JUMPING or depends_on(node) != {TIME}:
            continue
        starts, width = np.zeros(1), end
        for _ in range(_HALVINGS):
            width /= 2
            starts = np.sort(np.concatenate([starts, starts + width]))[: 2 * _MOST_JUMPS]
            with np.errstate(all="ignore"):
                low, high = bounds(node, {TIME: (starts, starts + width)})
            starts = starts[low != high]
        found.append(starts[np.diff(starts, prepend=-end) > 2 * width] + width / 2)
    return np.concatenate(found)[:_MOST_JUMPS]
