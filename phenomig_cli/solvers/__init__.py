"""Solvers advance a state and yield snapshots. They know nothing of files or terminals."""

from collections.abc import Iterator
from typing import Literal, Protocol, get_args

from phenomig_cli.dataset import State, Variables
from phenomig_cli.model.environment import Environment
from phenomig_cli.threads import Team

SolverName = Literal["macro", "reduced", "micro", "meso"]
SOLVERS: tuple[SolverName, ...] = get_args(SolverName)


class Solver(Protocol):
    """The result never depends on how the work is cut into calls, or where it is resumed."""

    @property
    def progress(self) -> float:
        """The share of the work that is done."""

    def constants(self) -> Variables:
        """Output that does not change in time."""

    def template(self) -> Variables:
        """Variables shaped like those of every snapshot."""

    def advance(self, deadline: float) -> Iterator[Variables]:
        """Work until about this `time.monotonic`, and yield snapshots as they are ready."""

    def state(self) -> State:
        """All that `restore` needs to go on from here."""

    def restore(self, state: State) -> None: ...


def build(name: SolverName, environment: Environment, team: Team) -> Solver:
    """Imports are late, so that a run loads only its own kernels."""
    closure = environment.scenario.closure
    if name == "micro":
        from phenomig_cli.solvers.micro.solver import Walk

        return Walk(environment, team)
    if name == "meso":
        from phenomig_cli.solvers.meso.solver import Kinetic

        return Kinetic(environment, team)
    if name == "macro" and closure == "fast_turning":
        from phenomig_cli.solvers.macro.fast_turning import FastTurning

        return FastTurning(environment, team)
    if name == "macro" and closure == "fast_switching":
        from phenomig_cli.solvers.macro.fast_switching import FastSwitching

        return FastSwitching(environment, team)
    from phenomig_cli.solvers.macro.solver import DriftDiffusion

    return DriftDiffusion(environment, team, reduced=name == "reduced")
