"""A colony that follows rules, from one stop to the next."""

from collections.abc import Callable

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.model.states import unit_vectors
from phenomig_cli.scenario import Scenario
from phenomig_cli.solvers.micro.batch import FOUNDER, NEXT_VELOCITY
from phenomig_cli.solvers.micro.colony import Colony, Events, Interval
from phenomig_cli.solvers.micro.crowding import Crowding
from phenomig_cli.solvers.micro.extended.journey import Journey
from phenomig_cli.solvers.micro.extended.lanes import ARRIVED, DIED, DIVIDED
from phenomig_cli.solvers.micro.kernel_data import KernelData


class ExtendedInterval(Interval):
    """`starts` pairs the data of each initial density with the rows of its founders."""

    def __init__(
        self,
        colony: Colony,
        scenario: Scenario,
        data: KernelData,
        crowding: Crowding | None,
        starts: Callable[[], list[tuple[KernelData, Array]]],
        travel: Callable[[KernelData, Journey], None],
        part: tuple[float, float] | None,
    ) -> None:
        super().__init__(colony, scenario, data, crowding, part)
        self.data, self.starts, self.travel = data, starts, travel

    def _journey(self, rows: Floats, chosen: Array, times: Floats, first: int) -> Journey:
        outcomes, keys = np.zeros(len(chosen), np.int32), (first, self.key, self.rounds)
        return Journey(rows, chosen, times, outcomes, self.ends[1], *keys)

    def _start_founders(self) -> None:
        rows = self.colony.rows
        self._set_off(rows)
        for data, chosen in self.starts():
            first = int(rows[0, FOUNDER])
            self.travel(data, self._journey(rows, chosen, np.zeros(len(chosen)), first))
            self.rounds += 1

    def _set_off(self, daughters: Floats) -> None:
        """A new cell's first turn is from a uniform heading."""
        super()._set_off(daughters)
        headings = unit_vectors(len(self.data.flight.sides), *self.rng.random((2, len(daughters))))
        daughters[:, NEXT_VELOCITY : NEXT_VELOCITY + len(headings)] = headings.T

    def _next_events(self, rows: Floats, chosen: Array, times: Floats) -> Events:
        start, end = self.ends
        clocks = np.minimum(start + times * (end - start), end)
        journey = self._journey(rows, chosen, clocks, self.first_stream)
        self.travel(self.data, journey)
        short = np.flatnonzero(journey.outcomes != ARRIVED)
        times, outcomes = (clocks[short] - start) / (end - start), journey.outcomes[short]
        return Events(chosen[short], times, dies=outcomes == DIED, divides=outcomes == DIVIDED)
