"""The paths of simulated cells, from given starts and at given frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fitting.contract import Approximation, Approximations, Purpose, Values
from phenomig_cli.fitting.model.base import BATCHES, Options, Simulation
from phenomig_cli.fitting.model.condition import Condition, solve
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.numerics import Micro, Time
from phenomig_cli.solvers import datasheet
from phenomig_cli.solvers.costs import Cost

_POSITIONS_AT_ONCE = 2_000_000  # which bounds the memory of one solve
_POINTS_IN_A_BATCH = 400_000  # of all the copies: about a tenth of a second
_ROUGH_DIVISOR = 4  # of a batch's copies: a search from afar can bear twice the noise
_FEWEST_COPIES = 16  # in a batch, so that all the batches add under 1% to the data's variance
_WORKING_COPIES = 32  # at least, so that noise adds only a few percent to the information
_MOST_COPIES = 64  # beyond that, their noise is lost in the data's


class Film(NamedTuple):
    """Cells that are followed together."""

    starts: Floats  # (cell, axis)
    frames: int  # after the first


@dataclass(frozen=True)
class PathSimulation(Simulation):
    condition: Condition
    films: list[Film]
    interval: float  # between frames
    points: int  # that are read from one copy of every film
    is_sampled = True

    def copies(
        self, film: Film, values: Values, count: int, rng: np.random.Generator, stop: Event
    ) -> Iterator[tuple[Floats, int]]:
        """For each: positions (frame, path, axis), and the first of its own paths among them."""
        for cells in _cells_by_solve(film, count):
            environment = self._filmed(film, values, cells, int(rng.integers(2**62)))
            started = environment.started_from(film.starts, steady=True)
            paths = solve(started, "micro", stop)["path_position"]
            yield from ((paths, first) for first in range(0, cells, len(film.starts)))

    def _filmed(self, film: Film, values: Values, cells: int, seed: int = 0) -> Environment:
        micro = Micro(cells=cells, tracks=cells, track_every=self.interval, seed=seed)
        start = self.condition.scenario.time.start
        time = Time(start=start, end=start + film.frames * self.interval)
        return self.condition.at(values, micro=micro, time=time)

    def cost(self, values: Values, how: Approximation) -> Cost:
        costs = [
            datasheet("micro").cost(self._filmed(film, values, cells), 1)
            for film in self.films
            for cells in _cells_by_solve(film, how.cells)
        ]
        largest, seconds = max(costs, key=lambda c: c.memory), sum(c.seconds for c in costs)
        advice = "Raise grid.spacing, or fit fewer tracks"
        return replace(largest, seconds=seconds, memory_advice=advice)

    @property
    def _batch(self) -> int:
        return int(np.clip(_POINTS_IN_A_BATCH // self.points, _FEWEST_COPIES, _MOST_COPIES))

    def rough(self, values: Values, solver: str | None, options: Options) -> Approximation:
        copies = self._batch // _ROUGH_DIVISOR
        return Approximation("micro", cells=copies, seeds=Purpose.ROUGH.seeds(options.seed))

    def refined(self, values: Values, measured: float, options: Options) -> Approximations:
        """Two working batches are the fewest whose noise can be told."""
        copies, seed = self._batch, options.seed
        working = max(copies, _WORKING_COPIES)
        return Approximations(
            Approximation("micro", cells=working, seeds=Purpose.WORKING.seeds(seed, 2)),
            Approximation("micro", cells=copies, seeds=Purpose.ACCURATE.seeds(seed, BATCHES)),
            choice=f"`micro`, with {copies * BATCHES} simulated copies of each track",
        )


def _cells_by_solve(film: Film, copies: int) -> list[int]:
    at_once = max(1, _POSITIONS_AT_ONCE // (len(film.starts) * film.frames))
    return [min(at_once, copies - done) * len(film.starts) for done in range(0, copies, at_once)]
