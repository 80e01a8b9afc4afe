"""What every solver offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.common.errors import Problem
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario import Scenario
from phenomig_cli.solvers.costs import Cost


class Solver(Protocol):
    """The result never depends on how the work is cut into calls, or where it is resumed."""

    @property
    def progress(self) -> float:
        """The share of the work that is done."""

    def constants(self) -> Variables:
        """Output that does not change in time."""

    def late_constants(self) -> Variables:
        """The same, where even its size is known only at the end."""

    def template(self) -> Variables:
        """Variables shaped like those of every snapshot."""

    def advance(self, deadline: float) -> Iterator[Variables]:
        """Work until about this `time.monotonic`, and yield snapshots as they are ready."""

    def warnings(self) -> list[str]:
        """Doubts that have arisen on the way."""

    def state(self) -> State:
        """All that `restore` needs to go on from here."""

    def restore(self, state: State) -> None: ...


Builder = Callable[[Environment, Team], Solver]


@dataclass(frozen=True)
class Traits:
    """All that is known of a solver before it starts. Only `build` may load a kernel."""

    build: Builder
    settings: Callable[[Scenario], dict[str, Any]]
    """The numerical settings that change its result."""
    cost: Callable[[Environment, int], Cost]
    """On so many threads."""
    obstacles: Callable[[Environment], Iterator[Problem]]
    """Why it cannot take the scenario."""
    doubts: Callable[[Environment], Iterator[str]]
    """Why its answer may be wrong."""
    refinable: tuple[str, ...] = ()
    """The keys of `refine` that it heeds, beside `grid`."""
    parts: Callable[[Environment], list[int]] = lambda environment: [1] * environment.grid.ndim
    """Into how many it cuts each grid cell while it solves, along each axis."""
