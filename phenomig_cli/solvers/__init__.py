"""Solvers advance a state and yield snapshots. They know nothing of files or terminals.

This table is the one place that names them all. It imports nothing, so that `--help` can read it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from phenomig_cli.solvers.contract import Datasheet


class SolverEntry(NamedTuple):
    folder: str  # its `datasheet` module defines the solver, under the solver's name in capitals
    summary: str
    samples: bool = False  # whether it draws cells at random


SOLVERS = {
    "macro": SolverEntry("macro", "Solve the macroscopic PDE: fast, and right for small epsilon."),
    "reduced": SolverEntry("macro", "Solve the paper's reduced PDE, which has plain diffusion."),
    "micro": SolverEntry(
        "micro", "Simulate single cells: exact at any epsilon, but noisy.", samples=True
    ),
    "meso": SolverEntry("meso", "Solve the kinetic equation: no noise, for larger epsilon."),
}
AUTO = "auto"  # whichever of them meets a tolerance soonest


def datasheet(name: str) -> "Datasheet":
    found: Datasheet = getattr(
        import_module(f"{__name__}.{SOLVERS[name].folder}.datasheet"), name.upper()
    )
    return found
