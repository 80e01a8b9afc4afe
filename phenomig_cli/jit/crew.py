"""How many threads to use for work that meets at barriers.

A thread that has lost its core to another program holds up all the others. So the crew shrinks to
the cores that it is really given, and now and then tries its full size again.
"""

import math

_WINDOW = 0.04  # seconds of work between judgements: several of the system's time slices
_SLACK = 0.3  # of a core
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0


class Crew:
    def __init__(self, most: int) -> None:
        self.most = self.size = most
        self._wall = self._busy = self._waited = 0.0
        self._pause = _FIRST_PAUSE / 2

    def record(self, wall: float, busy: float) -> None:
        """The seconds that some work took, and those for which its threads had a core, in sum."""
        self._wall, self._busy = self._wall + wall, self._busy + busy
        if self._wall < _WINDOW:
            return
        given = math.floor(self._busy / self._wall + max(_SLACK, 0.05 * self.size))
        if max(given, 1) < self.size:
            self.size, self._waited = max(given, 1), 0.0
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        elif self.size == self.most:
            self._pause = max(self._pause * 0.8, _FIRST_PAUSE / 2)
        else:
            self._waited += self._wall
            if self._waited > self._pause:
                self.size = self.most
        self._wall = self._busy = 0.0
