"""Cells that divide and die, taken together from one stop to the next.

Births and deaths get exact times by thinning, and crowding thins the divisions a second time. A
division leaves the mother as she was, so that can wait until all cells have reached the stop, when
crowding is known at both ends of the interval. The daughters then fly the rest of the interval in
the same way.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.model.growth import by_phenotype, spare_capacity
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.biology import Growth
from phenomig_cli.solvers.micro.batch import (
    COLUMNS,
    FOUNDER,
    NAME,
    PHENOTYPE,
    WAITING,
    Batch,
)
from phenomig_cli.solvers.micro.crowding import Crowding
from phenomig_cli.solvers.micro.kernel_data import FIXED_STEPS, KernelData
from phenomig_cli.solvers.micro.lineage import Lineage
from phenomig_cli.solvers.micro.tallies import cells_holding

_STREAMS = 2**36  # random streams that a colony may use in one round
_DURATION_CLASSES = 255.9  # just under 256, so that a class is one byte, which NumPy sorts by radix


class _Births(NamedTuple):
    """Candidate divisions: those that would happen with no crowding."""

    mothers: Floats  # rows, as they were then
    times: Floats  # from the last stop, as shares of the interval


@dataclass
class Colony:
    """Some founders and all their descendants. It shares nothing with another colony."""

    number: int
    rows: Floats
    interval: int = 0  # the next to be flown; 0 places the founders
    extra: int = 0  # intervals flown that did not reach a stop, as the coupling loop cut them short
    born: int = 0
    dead: int = 0
    levels: Floats = field(default_factory=lambda: np.zeros(0))  # the crowding at the last stop
    lineage: Lineage = field(default_factory=Lineage)

    @classmethod
    def founded(cls, number: int, founders: range, tracks: int) -> "Colony":
        rows, numbers = np.zeros((len(founders), COLUMNS)), np.arange(founders.start, founders.stop)
        rows[:, FOUNDER], rows[:, NAME] = numbers, np.where(numbers < tracks, numbers, -1)
        return cls(number, rows)


class Events(NamedTuple):
    """The cells that have not reached the stop, and what has happened to each."""

    chosen: Array  # their rows
    times: Floats  # from the last stop, as shares of the interval
    dies: Array
    divides: Array  # or would, with no crowding


class Interval(ABC):
    """Takes one colony to its next stop, or through a `part` of the way, in end times."""

    def __init__(
        self,
        colony: Colony,
        scenario: Scenario,
        data: KernelData,
        crowding: Crowding | None,
        part: tuple[float, float] | None = None,
    ) -> None:
        self.colony, self.crowding = colony, crowding
        self.growth = scenario.growth or Growth()
        self.key = colony.interval + colony.extra  # of its random numbers
        self.rng = np.random.default_rng([scenario.micro.seed, colony.number, self.key])
        times = part or data.schedule.times[max(colony.interval - 1, 0) : colony.interval + 1]
        self.reaches_stop = times[-1] >= data.schedule.times[colony.interval]
        self.start, self.span = (
            scenario.time.start + times[0] * scenario.time.duration,
            (times[-1] - times[0]) * scenario.time.duration,
        )
        self.ends = times[0], times[-1]  # in end times
        self.first_stream, self.rounds = colony.number * _STREAMS, 0

    @abstractmethod
    def _start_founders(self) -> None: ...

    @abstractmethod
    def _next_events(self, rows: Floats, chosen: Array, times: Floats) -> Events:
        """Fly the chosen rows on from these times, to a birth or a death if not to the stop."""

    def _set_off(self, daughters: Floats) -> None:
        daughters[:, WAITING] = 1  # for a velocity of their own

    def run(self) -> None:
        colony = self.colony
        if colony.interval:
            self._live()
        else:
            self._start_founders()
            if self.crowding:
                colony.levels = self.crowding.levels(self._counts(colony.rows))
        colony.interval += int(self.reaches_stop)
        colony.extra += not self.reaches_stop

    def _counts(self, rows: Floats, weights: Floats | None = None) -> Floats:
        assert self.crowding is not None
        cells = cells_holding(self.crowding.grid, rows)
        return np.bincount(cells, weights, self.crowding.grid.size).astype(float)

    def _live(self) -> None:
        colony, before = self.colony, self.colony.levels
        alive, births = self._to_the_stop(colony.rows, np.zeros(len(colony.rows)))
        generations = [alive]
        if self.crowding:
            # The crowding at the stop includes daughters who are not yet decided. Count each by her
            # chance under the crowding at the last stop.
            expected = spare_capacity(
                self.growth, before[cells_holding(self.crowding.grid, births.mothers)]
            )
            counts = self._counts(alive) + self._counts(births.mothers, expected)
            colony.levels = self.crowding.levels(counts)
        while len(births.times):
            daughters, times = births
            if self.crowding:
                cells = cells_holding(self.crowding.grid, daughters)
                level = before[cells] + times * (colony.levels[cells] - before[cells])
                born = self.rng.random(len(times)) < spare_capacity(self.growth, level)
                daughters, times = daughters[born], times[born]
            colony.born += len(times)
            colony.lineage.name(daughters, self.start + self.span * times, colony.number)
            self._set_off(daughters)
            alive, births = self._to_the_stop(daughters, times)
            generations.append(alive)
        colony.rows = np.concatenate(generations) if len(generations) > 1 else generations[0]

    def _to_the_stop(self, rows: Floats, times: Floats) -> tuple[Floats, _Births]:
        """Fly the cells on from these times. Returns those that live, and the births on the way."""
        chosen = np.arange(len(rows))
        dead, mothers, moments = [chosen[:0]], [rows[:0]], [times[:0]]
        while len(chosen):
            chosen, times, dies, divides = self._next_events(rows, chosen, times)
            self.rounds += 1
            dead.append(chosen[dies])
            self.colony.lineage.bury(rows[chosen[dies], NAME], self.start + self.span * times[dies])
            mothers.append(rows.take(chosen[divides], axis=0))
            moments.append(times[divides])
            chosen, times = chosen[~dies], times[~dies]
        self.colony.dead += sum(map(len, dead))
        return _without(rows, np.concatenate(dead)), _Births(
            np.concatenate(mothers), np.concatenate(moments)
        )


class PlainInterval(Interval):
    """With no rules. `fly` may share a batch among threads.

    Each cell has candidate events at a majorant rate: the highest sum of the rates of division and
    death. At a candidate, its phenotype decides whether it dies, may divide, or goes on.
    """

    def __init__(
        self,
        colony: Colony,
        scenario: Scenario,
        data: KernelData,
        crowding: Crowding | None,
        fly: Callable[[Batch], None],
    ) -> None:
        super().__init__(colony, scenario, data, crowding)
        self.fly, self.stepped = fly, data.flight.method == FIXED_STEPS
        first, last = self.ends
        self.length = data.schedule.steps[colony.interval] if self.stepped else last - first

    def _start_founders(self) -> None:
        rows = self.colony.rows
        none, first = np.zeros(len(rows), np.float32), int(rows[0, FOUNDER])
        self.fly(Batch(rows, np.arange(len(rows)), none, none, first, interval=0, round=0))

    def _next_events(self, rows: Floats, chosen: Array, times: Floats) -> Events:
        growth = self.growth
        majorant = max(np.add(growth.rate, growth.death))
        waits = self.rng.standard_exponential(len(chosen)) / (majorant * self.span)
        ends = np.minimum(times + waits, 1)
        self._fly(rows, chosen, times, ends)
        candidates = np.flatnonzero(ends < 1)
        chosen, times = chosen[candidates], ends[candidates]
        phenotypes, draws = rows[chosen, PHENOTYPE], majorant * self.rng.random(len(chosen))
        draws -= by_phenotype(growth.death, phenotypes)
        divides = (draws >= 0) & (draws < by_phenotype(growth.rate, phenotypes))
        return Events(chosen, times, dies=draws < 0, divides=divides)

    def _fly(self, rows: Floats, chosen: Array, starts: Floats, ends: Floats) -> None:
        """Fly the chosen rows, sorted by duration, since a block waits for its slowest cell."""
        order = np.argsort((_DURATION_CLASSES * (ends - starts)).astype(np.uint8), kind="stable")
        starts, ends = self.length * starts[order], self.length * ends[order]
        if self.stepped:
            starts, ends = starts.round(), ends.round()
        left, early = (ends - starts).astype(np.float32), (self.length - ends).astype(np.float32)
        keys = self.first_stream, self.colony.interval, self.rounds
        self.fly(Batch(rows, chosen[order], left, early, *keys))


def _without(rows: Floats, dead: Array) -> Floats:
    """The rows less the dead. The last rows fill the gaps, so that few are moved."""
    count = len(rows) - len(dead)
    spare = np.ones(len(dead), bool)
    spare[dead[dead >= count] - count] = False
    rows[np.sort(dead[dead < count])] = rows[count:][spare]
    return rows[:count]
