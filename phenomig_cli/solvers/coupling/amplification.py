"""How much the cells' interactions amplify noise, by the linear noise approximation.

The state at a place is taken as uniform, and a ripple of wave vector k is followed on it. The
ripple has, for each type and heading, a number of cells and an excess of speed, and a value for
each cue. It obeys x′ = (A + B) x, where B is all that acts through live fields. Independent cells
keep the Poisson covariance C for ever, so the excess covariance X obeys (van Kampen, Stochastic
Processes in Physics and Chemistry, 2007, chapter X)

    X′ = (A + B) X + X (A + B)* + B C + C B*.

The *gain* is the variance of the cells' number over that in C, for the worst k. It is 1 if the
cells are independent or even each other out. It grows without end if the uniform state is unstable.
"""

import math
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import HEADING, PHENOTYPE, STRAIGHT, TIME, evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.heredity import trait_nodes
from phenomig_cli.model.live import ALL_CELLS, LIVE_AHEAD, ahead, first_cue_row, here, row_of
from phenomig_cli.model.rules import CELL_TYPE, FIRST_TRAIT
from phenomig_cli.model.states import CellState
from phenomig_cli.solvers.coupling.responses import (
    Response,
    at_all_headings,
    few_headings,
    response,
)

Complex = Any
SPANS = 8  # into which the run is cut. Each takes the state in its middle
_QUANTILES = np.array([1, 3, 5]) / 6  # of the density that the cells feel: the places looked at
_WAVES = 10  # along an axis, from the longest that fits to the shortest that matters
_NUDGE = 1e-6  # of a field's size, to take a slope
_NO_FEEDBACK = 1e-4  # B C times the duration, below which it is the error of those slopes
_FIRST_STEP = 0.1  # over the norm of A + B. Longer steps follow by doubling
_LARGEST = 1e12  # an entry is held below this, so that nothing overflows


class Amplification:
    def __init__(self, environment: Environment, centres: Floats) -> None:
        scenario = environment.scenario
        self.environment, self.centres, self.span = (
            environment,
            centres,
            scenario.time.duration / SPANS,
        )
        self.headings, self.waves = few_headings(environment.grid.ndim), _wave_vectors(environment)
        self.types, self.first_cue = len(scenario.cell_types or ()) or 1, first_cue_row(scenario)
        self.count = self.types * self.headings.shape[1]  # of x's numbers, and of its speeds
        size = 2 * self.count + len(scenario.evolving_cues)
        self.excess = np.zeros((len(_QUANTILES), len(self.waves), size, size), complex)  # X
        self.gains = np.zeros(SPANS + 1)  # at the end of each span; 0 until that is known
        self.gains[0] = 1

    def gain_at(self, time: float) -> float:
        known = self.gains[self.gains > 0]
        return math.exp(np.interp(time / self.span, np.arange(len(known)), np.log(known)))

    def follow(self, time: float, fields: Floats, volumes: Floats) -> None:
        """Take in the live fields (row, open cell), if they are the first past a span's middle."""
        span = np.count_nonzero(self.gains)
        if span > SPANS or time < (span - 0.5) * self.span:
            return
        order = np.argsort(fields[ALL_CELLS], kind="stable")
        cells = (fields[ALL_CELLS] * volumes)[order].cumsum()
        gains = [self.gains[span - 1]]
        if cells[-1] > 0:
            places = order[np.searchsorted(cells, _QUANTILES * cells[-1])]
            pairs = zip(self.excess, places, strict=True)
            gains = [self._gain(x, self.centres[at], time, fields[:, at]) for x, at in pairs]
        self.gains[span] = np.mean(gains)

    def _gain(self, excess: Complex, place: Floats, time: float, values: Floats) -> float:
        state = self._uniform_state(place, time, values)
        laws = response(self.environment, state)
        shares = (
            values[1 : self.first_cue] / values[ALL_CELLS] if self.first_cue > 1 else np.ones(1)
        )
        numbers = shares[:, None] * self._settled(laws)
        feedback = self._feedback(state, laws, numbers, values) @ self._fields_of_x(values)
        source = feedback * np.pad(numbers.ravel(), (0, excess.shape[-1] - self.count))  # B C
        if excess.any() or np.abs(source).max() * self.span * SPANS > _NO_FEEDBACK:
            matrix = np.nan_to_num(self._free(laws) + feedback)
            excess[...] = _integrated(matrix, np.nan_to_num(source), excess, self.span)
        by_type = excess[:, : self.count, : self.count].reshape(-1, *numbers.shape, *numbers.shape)
        return 1 + max(float(np.einsum("kaiaj->k", by_type).real.max()), 0)

    def _uniform_state(self, place: Floats, time: float, values: Floats) -> CellState:
        """A cell of each type, with its traits at their medians."""
        scenario, cells = self.environment.scenario, dict(enumerate(place[:, None]))
        cells |= {TIME: np.array(time), CELL_TYPE: np.arange(self.types, dtype=float)}
        cells[PHENOTYPE] = evaluate(self.environment.phenotype, cells)
        for number, trait in enumerate((scenario.traits or {}).values(), FIRST_TRAIT):
            cells[number] = trait_nodes(trait, 1)[0]
        cells |= {read(row): value for row, value in enumerate(values) for read in (here, ahead)}
        return at_all_headings(self.environment, cells)

    def _turns(self, laws: Response) -> Floats:
        """(type, new heading, old heading): the generator of the turns."""
        moved = np.swapaxes(laws.chances, 1, 2) - np.eye(self.headings.shape[1])
        return np.asarray(moved * laws.turning[:, None])

    def _settled(self, laws: Response) -> Floats:
        """(type, heading): the shares that turns bring about within a span."""
        count = self.headings.shape[1]
        return np.linalg.solve(
            np.eye(count) - self.span * self._turns(laws), np.ones((count, 1)) / count
        )[..., 0]

    def _free(self, laws: Response) -> Complex:
        """A, for each wave: flights and turns, and the diffusion of the cues."""
        from scipy.linalg import block_diag

        cues = [cue.diffusion for cue in self.environment.scenario.evolving_cues.values()]
        still = block_diag(*self._turns(laws), np.diag([*-laws.turning.ravel(), *[0] * len(cues)]))
        matrix, numbers = still + np.zeros((len(self.waves), 1, 1), complex), np.arange(self.count)
        carried, speeds = (
            -1j * np.tile(self.waves @ self.headings, self.types),
            numbers + self.count,
        )
        matrix[:, numbers, speeds] = carried
        for rows in (numbers, speeds):
            matrix[:, rows, rows] += carried * laws.speed.ravel()
        rows = 2 * self.count + np.arange(len(cues))
        matrix[:, rows, rows] = -np.outer((self.waves**2).sum(axis=1), cues)
        return matrix

    def _feedback(
        self, state: CellState, laws: Response, numbers: Floats, values: Floats
    ) -> Complex:
        """(wave, entry of x, row): how fast a ripple in each live field changes x."""
        environment, count = self.environment, self.count
        found = np.zeros((len(self.waves), self.excess.shape[-1], len(values)), complex)
        radius = np.interp(state[PHENOTYPE].mean(), (0, 1), environment.scenario.sensing.radius)
        phases = np.exp(1j * radius * self.waves @ self.headings)[:, None]
        for key in {*environment.live_reads, *map(here, range(len(values)))}:
            row, phase = row_of(key), phases if key in LIVE_AHEAD else np.ones_like(phases)
            nudge = _NUDGE * (abs(values[row if row >= self.first_cue else ALL_CELLS]) or 1)
            for heading, is_own in enumerate(np.eye(phase.shape[-1] if key in LIVE_AHEAD else 1)):
                nudged = state | {key: state[key] + nudge * is_own}
                rates = _changes(laws, response(environment, nudged), numbers) / nudge
                found[:, : 2 * count, row] += phase[:, :, heading] * rates
            for entry, change in enumerate(environment.assay.cue_changes, 2 * count):
                after, before = (evaluate(change.formula, each) for each in (nudged, state))
                found[:, entry, row] += (after - before).mean() / nudge
        return found

    def _fields_of_x(self, values: Floats) -> Floats:
        """(row, entry of x): the ripple in each live field. Numbers are shares of all the cells."""
        fields, size = np.zeros((len(values), self.excess.shape[-1])), self.headings.shape[1]
        fields[ALL_CELLS, : self.count] = values[ALL_CELLS]
        for row in range(1, self.first_cue):
            fields[row, (row - 1) * size : row * size] = values[ALL_CELLS]
        fields[self.first_cue :, 2 * self.count :] = np.eye(len(values) - self.first_cue)
        return fields


def _changes(before: Response, after: Response, numbers: Floats) -> Floats:
    """What the difference in the laws adds to the rates of x's numbers, and of its speeds."""

    def rates(laws: Response) -> Floats:
        turning = laws.turning * numbers
        arriving = np.einsum("ai,aij->aj", turning, laws.chances)
        return np.asarray(arriving - turning + laws.growth * numbers)

    faster = before.turning * numbers * (after.speed - before.speed)
    return np.concatenate([rates(after) - rates(before), faster], axis=None)


def _wave_vectors(environment: Environment) -> Floats:
    """(wave, axis): along the longest axis, or along each if a rule tells them apart."""
    grid, waves = environment.grid, []
    reads = set().union(*(rule.reads for rule in environment.rules.values()))
    longest = grid.extent * np.where(grid.periodic, 1, 2)  # a closed axis holds half a wave
    for axis in range(grid.ndim) if reads & set(range(HEADING, STRAIGHT)) else [longest.argmax()]:
        shortest = 2 * min(grid.spacing[axis], environment.scenario.sensing.radius[1])
        modes = np.unique(np.geomspace(1, max(longest[axis] / shortest, 1), _WAVES).round())
        waves.append(np.outer(math.tau * modes / longest[axis], np.eye(grid.ndim)[axis]))
    return np.concatenate(waves)


def _integrated(matrix: Complex, source: Complex, start: Complex, span: float) -> Complex:
    """X after a span of X′ = M X + X M* + S + S*, by doubling a short step."""

    def adjoint(values: Complex) -> Complex:
        return np.swapaxes(values, -1, -2).conj()

    def bounded(values: Complex) -> Complex:
        return values / np.maximum(np.abs(values).max(axis=(1, 2), keepdims=True) / _LARGEST, 1)

    # The eigenvalues set the step. A norm would also count the units of x's entries.
    doublings = math.ceil(
        math.log2(1 + np.abs(np.linalg.eigvals(matrix)).max() * span / _FIRST_STEP)
    )
    step, identity = span / 2**doublings, np.eye(matrix.shape[-1])
    half = np.linalg.inv(identity - step / 2 * matrix)
    moved, added = 2 * half - identity, step * half @ (source + adjoint(source)) @ adjoint(half)
    for _ in range(doublings):
        added, moved = bounded(added + moved @ added @ adjoint(moved)), bounded(moved @ moved)
    return bounded(added + moved @ start @ adjoint(moved))
