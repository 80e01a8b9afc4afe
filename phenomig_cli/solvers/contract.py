"""What every solver offers."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.common.errors import Problem
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario import Scenario
from phenomig_cli.solvers.costs import Cost
from phenomig_cli.solvers.support import Support

SLICE_SECONDS = 0.2  # of work between looks at a request to stop, too short for a user to mind


class Solver(Protocol):
    """The result never depends on how the work is cut into calls, or where it is resumed."""

    @property
    def progress(self) -> float:
        """The share of the work that is done."""

    def constants(self) -> Variables:
        """Output that does not change in time."""

    def late_constants(self) -> Variables:
        """Output that does not change in time, and whose size is known only at the end."""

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
class Fidelity:
    """How a solver is held to the exact cell process. Errors are relative L1 distances."""

    sections: Callable[[Scenario], dict[str, Any]]
    """The scenario's sections with which the solver comes closest to the cell process."""
    bias: Callable[[Environment, Floats | None], float]
    """The error that refining does not show, given the saved densities. Without them, a guess."""
    spacing: Callable[[Environment], float] = lambda environment: math.inf
    """A guess at the grid spacing that it needs for an error of 2%, beyond its own `parts`."""
    rougher: Callable[[Environment], dict[str, Any]] = lambda environment: {}
    """Sections with half as many directions, speeds and phenotypes, to measure their error."""
    closure_doubts: Callable[[Environment], Iterable[str]] = lambda environment: ()
    """Those of its doubts that `bias` puts a figure on."""
    held: Callable[[Environment], tuple[dict[str, Any], float]] = lambda environment: ({}, math.inf)
    """The options and the step that it chose here. A fit holds them, to keep its misfit smooth."""


@dataclass(frozen=True)
class Datasheet:
    """All that is known of a solver before it starts. Only `build` may load a kernel."""

    build: Builder
    settings: Callable[[Scenario], dict[str, Any]]
    """The numerical settings that change its result."""
    cost: Callable[[Environment, int], Cost]
    """Its time, memory and disk on a given number of threads."""
    obstacles: Callable[[Environment], Iterator[Problem]]
    """Why it cannot take the scenario, beside what it does not `support`."""
    doubts: Callable[[Environment], Iterator[str]]
    """Why its answer may be wrong."""
    support: Callable[[Scenario], Support] = lambda scenario: Support()
    """What it takes beyond the paper's model, with the scenario's options."""
    refinable: tuple[str, ...] = ()
    """The keys of `refine` that it heeds, beside `grid`."""
    parts: Callable[[Environment], list[int]] = lambda environment: [1] * environment.grid.ndim
    """Into how many parts it cuts each grid square while it solves, along each axis."""
    fidelity: Fidelity | None = None
    """None if it does not approximate the cell process, and so `run` may not choose it."""

    def refusals(self, environment: Environment, solver: str) -> list[Problem]:
        """Every reason why it cannot take the scenario."""
        unsupported = list(self.support(environment.scenario).refusals(environment, solver))
        return unsupported or list(self.obstacles(environment))
