"""Results as users get them: stored variables, and a summary of those."""

import os
from typing import Any

import numpy as np

from phenomig_cli.analysis.summary import summary_of
from phenomig_cli.common.arrays import Array
from phenomig_cli.common.errors import InputError
from phenomig_cli.scenario import Scenario
from phenomig_cli.store.memory import MemoryWriter
from phenomig_cli.store.reader import RunFile
from phenomig_cli.store.result import COMPLETE, Result


class Run(RunFile):
    """A run file. It is opened for each read and never locked, so a `Run` needs no closing.

    `run["density"]` is a variable as an array, and `run["density", -1]` one saved time of it.
    `"count" in run` says whether it has one. An unknown name raises KeyError, and a file that has
    been damaged or replaced since it was opened raises InputError.

    Attributes:
        path: the file.
        solver: `macro`, `reduced`, `meso` or `micro`.
        status: `complete` or `unfinished`.
        time: the times that have been saved so far.
        dimensions: for each variable, the names of its axes.
        scenario: the scenario that was solved.
        provenance: the command, versions, hashes, the seed and the time taken.
        warnings: reasons to doubt the result.
    """

    def summary(self) -> dict[str, Any]:
        """The state at the last saved time, in the scenario's units.

        Returns:
            What a solver's command prints with `--json`. With no saved time yet, it has only
            `path`, `status` and `solver`. Otherwise it also has:

            - `time`, `mass`, the `peak` density, and the cells' `mean_speed`;
            - `mass_drift`, the largest share of the mass that births and deaths leave unexplained;
            - `substrates`, each with its `share` of the cells, their `mean_position`, the `speed`
              of that position since the start, and the cells' own `mean_speed`;
            - `regions`, each with its `mass`, `mass_stderr`, `share` and `initial_mass`;
            - `cell_types`, if it has any, each with its `share`, `mean_position`, `mass` and
              `initial_mass`;
            - `cues`, if any evolve, each with its `total`, `initial_total`, and its `least` and
              `greatest` value outside the walls;
            - `fronts`, by axis, and `growth` if the scenario has any;
            - `error_estimate` and the errors of the shares, if the solver was `auto`.
        """
        with self.kept_open() as run:
            return summary_of(run)


class Solution(Result):
    """A finished solve in memory. It is read like a `Run`, and its `path` is None."""

    def __init__(self, scenario: Scenario, solver: str, written: MemoryWriter) -> None:
        self.path, self.solver, self.status = None, solver, COMPLETE
        self.provenance = written.provenance
        self._scenario, self._variables = scenario, written.variables
        self.time = written.variables["time"].values.copy()
        self.dimensions = {name: each.dimensions for name, each in written.variables.items()}

    @property
    def scenario(self) -> Scenario:
        """The scenario that was solved."""
        return self._scenario

    def summary(self) -> dict[str, Any]:
        """The same as `Run.summary`."""
        return summary_of(self)

    def _read(self, name: str, part: Any) -> Array:
        return np.array(self._variables[name].values[part])

    def __repr__(self) -> str:
        return f"<the {self.solver} solution of {self.scenario.name!r}>"


def open_with_results(path: str | os.PathLike[str]) -> Run:
    """Raises InputError unless the run has at least one saved time."""
    run = path if isinstance(path, Run) else Run(path)
    if not len(run.time):
        raise InputError(
            f"{run.path} is unfinished, with no snapshot yet. Repeat its command to go on."
        )
    return run
