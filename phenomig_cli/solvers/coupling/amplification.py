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
from typing import Any, NamedTuple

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
_WAVES = 8  # along an axis, from the longest that fits to the shortest that matters
# And those k R near which looking ahead steers cells most, with a ripple or against it.
_MOST_SENSED = np.array([1.0, 1.7, 4.3, 5.0])
_FINEST = 1.5  # k times the length of a flight. Finer ripples come and go between two turns
_NUDGE = 1e-6  # of a field's size, to take a slope
_NO_FEEDBACK = 1e-4  # B C times the duration, below which it is the error of those slopes
_FIRST_STEP = 0.5  # over the fastest rate, by the trapezoidal rule. Longer steps follow by doubling
_LARGEST = 1e12  # an entry is held below this, so that nothing overflows


class _Nudge(NamedTuple):
    """One live coordinate, raised a little at some of the headings."""

    key: int
    headings: Floats  # 1 where it is raised
    phases: Complex  # by wave: the ripple there, over that at the cell


class Amplification:
    """Its arrays start with the place that is looked at."""

    def __init__(self, environment: Environment, centres: Floats) -> None:
        scenario = environment.scenario
        self.environment, self.centres = environment, centres
        self.span, self.first_cue = scenario.time.duration / SPANS, first_cue_row(scenario)
        self.headings, self.waves = few_headings(environment.grid.ndim), _wave_vectors(environment)
        self.types = len(scenario.cell_types or ()) or 1
        self.count = self.types * self.headings.shape[1]  # of x's numbers, and of its speeds
        self.size = 2 * self.count + len(scenario.evolving_cues)
        self.excess = np.zeros((len(_QUANTILES), len(self.waves), self.size, self.size), complex)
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
        order = np.argsort(fields[ALL_CELLS])
        cells = (fields[ALL_CELLS] * volumes)[order].cumsum()
        if cells[-1] > 0:
            places = order[np.searchsorted(cells, _QUANTILES * cells[-1])]
            self._go_through_span(self.centres[places], time, fields[:, places])
        blocks = self.excess[..., : self.count, : self.count].real
        by_type = blocks.reshape(*blocks.shape[:2], *[self.types, self.headings.shape[1]] * 2)
        self.gains[span] = 1 + np.einsum("pkaiaj->pk", by_type).max(axis=1, initial=0).mean()

    def _go_through_span(self, places: Floats, time: float, values: Floats) -> None:
        """`values` are (row, place)."""
        cells = self._uniform_cells(places, time, values)
        nudges = self._nudges(cells, len(values))
        sizes = _NUDGE * np.abs(values)
        sizes[: self.first_cue], sizes[sizes == 0] = sizes[ALL_CELLS], _NUDGE
        state = at_all_headings(self.environment, cells)  # (nudge, place, type, old, new)
        for number, nudge in enumerate(nudges, 1):
            chosen = np.eye(1 + len(nudges))[number].reshape(-1, 1, 1, 1, 1)
            rise = chosen * sizes[row_of(nudge.key)].reshape(-1, 1, 1, 1) * nudge.headings
            state[nudge.key] = state[nudge.key] + rise
        laws = response(self.environment, state)
        plain = Response(*(each[0] for each in laws))
        shares = (values[1 : self.first_cue] / values[ALL_CELLS]).T if self.first_cue > 1 else 1.0
        numbers = np.asarray(shares)[..., None] * self._settled(plain)
        rates = self._rates(state, laws, numbers)
        slopes = (rates[1:] - rates[0]) / sizes[[row_of(nudge.key) for nudge in nudges], :, None]
        fields = np.array([self._ripple_in(row_of(nudge.key), values) for nudge in nudges])
        phases = np.array([nudge.phases for nudge in nudges])
        feedback = np.nan_to_num(
            np.einsum("nk,npij->pkij", phases, slopes[..., None] * fields[:, :, None])
        )  # B
        poisson = np.pad(
            numbers.reshape(len(places), 1, 1, -1), [(0, 0)] * 3 + [(0, self.size - self.count)]
        )
        flights = (numbers * plain.speed).sum(axis=(1, 2)) / (
            (numbers * plain.turning).sum(axis=(1, 2)) + 1e-300
        )
        counts = np.outer(flights, np.linalg.norm(self.waves, axis=1)) <= _FINEST
        feedback *= counts[..., None, None]
        source = feedback * poisson
        if self.excess.any() or np.abs(source).max() * self.span * SPANS > _NO_FEEDBACK:
            self.excess[...] = _integrated(
                self._free(plain) + feedback, source, self.excess, self.span
            )

    def _uniform_cells(self, places: Floats, time: float, values: Floats) -> CellState:
        """(place, type): a cell of each type, with its traits at their medians."""
        cells = dict(enumerate(places.T[..., None]))
        cells |= {TIME: np.array(time), CELL_TYPE: np.arange(self.types, dtype=float)}
        cells[PHENOTYPE] = evaluate(self.environment.phenotype, cells)
        for number, trait in enumerate((self.environment.scenario.traits or {}).values()):
            cells[FIRST_TRAIT + number] = trait_nodes(trait, 1)[0]
        return cells | {
            read(row): x[:, None] for row, x in enumerate(values) for read in (here, ahead)
        }

    def _nudges(self, cells: CellState, rows: int) -> list[_Nudge]:
        radii = self.environment.scenario.sensing.radius
        reach = np.interp(cells[PHENOTYPE].mean(), (0, 1), radii) * self.headings
        found = [_Nudge(here(row), np.ones(1), np.ones(len(self.waves))) for row in range(rows)]
        for key in (key for key in self.environment.live_reads if key in LIVE_AHEAD):
            each = zip(np.eye(reach.shape[1]), np.exp(1j * self.waves @ reach).T, strict=True)
            found += [_Nudge(key, *pair) for pair in each]
        return found

    def _rates(self, state: CellState, laws: Response, numbers: Floats) -> Floats:
        """(nudge, place, entry): the terms of x′ that the live fields enter, up to a constant."""
        turning = laws.turning * numbers
        counted = (turning[..., None] * laws.chances).sum(axis=-2) - turning + laws.growth * numbers
        parts = [each.reshape(*each.shape[:2], -1) for each in (counted, turning[0] * laws.speed)]
        for change in self.environment.assay.cue_changes:
            parts.append(
                evaluate(change.formula, state)[..., 0, 0] * np.ones((*counted.shape[:2], 1))
            )
        return np.concatenate(parts, axis=-1)

    def _ripple_in(self, row: int, values: Floats) -> Floats:
        """(place, entry): a live field's ripple is this times x, whose numbers are shares."""
        weights, size = np.zeros((values.shape[1], self.size)), self.headings.shape[1]
        if row >= self.first_cue:
            weights[:, 2 * self.count + row - self.first_cue] = 1
        else:
            own = slice(self.count) if row == ALL_CELLS else slice((row - 1) * size, row * size)
            weights[:, own] = values[ALL_CELLS, :, None]
        return weights

    def _turns(self, laws: Response) -> Floats:
        """(place, type, new heading, old heading): the generator of the turns."""
        moved = np.swapaxes(laws.chances, -1, -2) - np.eye(self.headings.shape[1])
        return np.asarray(moved * laws.turning[..., None, :])

    def _settled(self, laws: Response) -> Floats:
        """(place, type, heading): the shares that turns bring about within a span."""
        identity = np.eye(self.headings.shape[1])
        return np.asarray(np.linalg.inv(identity - self.span * self._turns(laws)).mean(axis=-1))

    def _free(self, laws: Response) -> Complex:
        """A: flights and turns, and the diffusion of the cues."""
        matrix, numbers = np.zeros_like(self.excess), np.arange(self.count)
        for number, own in enumerate(np.split(numbers, self.types)):
            matrix[..., own[:, None], own] = self._turns(laws)[:, None, number]
        speeds, cues = numbers + self.count, np.arange(2 * self.count, self.size)
        matrix[..., speeds, speeds] = -laws.turning.reshape(-1, 1, self.count)
        matrix[..., numbers, speeds] = carried = -1j * np.tile(
            self.waves @ self.headings, self.types
        )
        for rows in (numbers, speeds):
            matrix[..., rows, rows] += carried * laws.speed.reshape(-1, 1, self.count)
        diffusions = [cue.diffusion for cue in self.environment.scenario.evolving_cues.values()]
        matrix[..., cues, cues] = -np.outer((self.waves**2).sum(axis=1), diffusions)
        return np.nan_to_num(matrix)


def _wave_vectors(environment: Environment) -> Floats:
    """(wave, axis): along the longest axis, or along each if a rule tells them apart."""
    grid, waves = (environment.undivided or environment).grid, []
    radius = np.interp(
        np.mean(environment.phenotype_range), (0, 1), environment.scenario.sensing.radius
    )
    reads = set().union(*(rule.reads for rule in environment.rules.values()))
    longest = grid.extent * np.where(grid.periodic, 1, 2)  # a closed axis holds half a wave
    for axis in range(grid.ndim) if reads & set(range(HEADING, STRAIGHT)) else [longest.argmax()]:
        evenly = np.geomspace(1, longest[axis] / (2 * min(grid.spacing[axis], radius)), _WAVES)
        sensed = _MOST_SENSED * longest[axis] / (math.tau * radius) if reads & LIVE_AHEAD else []
        modes = np.unique(np.r_[evenly, sensed].round().clip(1))
        waves.append(np.outer(math.tau * modes / longest[axis], np.eye(grid.ndim)[axis]))
    return np.concatenate(waves)


def _integrated(matrix: Complex, source: Complex, start: Complex, span: float) -> Complex:
    """X after a span of X′ = M X + X M* + S + S*, by doubling a short step."""

    def adjoint(values: Complex) -> Complex:
        return np.swapaxes(values, -1, -2).conj()

    def bounded(values: Complex) -> Complex:
        if np.abs(values.view(float)).max() < _LARGEST:
            return values
        return values / np.maximum(np.abs(values).max(axis=(-1, -2), keepdims=True) / _LARGEST, 1)

    # The norm of a power is near the largest eigenvalue's, whatever the units of x's entries.
    fastest = np.abs(np.linalg.matrix_power(matrix * span, 4)).sum(axis=-1).max() ** (1 / 4)
    doublings = math.ceil(math.log2(1 + fastest / _FIRST_STEP))
    step, identity = span / 2**doublings, np.eye(matrix.shape[-1])
    half = np.linalg.inv(identity - step / 2 * matrix)
    moved, added = 2 * half - identity, step * half @ (source + adjoint(source)) @ adjoint(half)
    for _ in range(doublings):
        added, moved = bounded(added + moved @ added @ adjoint(moved)), bounded(moved @ moved)
    return bounded(added + moved @ start @ adjoint(moved))
