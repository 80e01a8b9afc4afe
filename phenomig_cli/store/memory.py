"""Results that stay in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.scenario import Scenario
from phenomig_cli.store.result import COMPLETE, Result


class MemoryWriter:
    """Takes snapshots as a `RunWriter` does, and keeps no checkpoint."""

    path = None

    def __init__(self) -> None:
        self.saved = 0
        self.provenance: dict[str, Any] = {}
        self.variables: Variables = {}

    def resume(self) -> State | None:
        return None

    def begin(
        self,
        scenario: Scenario,
        solver: str,
        constants: Variables,
        template: Variables,
        poll: Callable[[], None],
    ) -> None:
        self.variables = dict(constants)
        for name, variable in template.items():
            shape = (len(constants["time"].values), *variable.values.shape)
            self.variables[name] = variable._replace(
                dimensions=("time", *variable.dimensions),
                values=np.empty(shape, variable.values.dtype),
            )

    def append(self, snapshot: Variables) -> None:
        for name, variable in snapshot.items():
            self.variables[name].values[self.saved] = variable.values
        self.saved += 1

    def checkpoint(self, state: Callable[[], State]) -> None:
        return

    def finish(self, scenario: Scenario, late_constants: Variables) -> None:
        self.variables |= late_constants


class Solution(Result):
    """A finished solve, read like a `Run`."""

    def __init__(self, scenario: Scenario, solver: str, written: MemoryWriter) -> None:
        self.path, self.solver, self.status = None, solver, COMPLETE
        self.provenance, self._scenario, self._variables = (
            written.provenance,
            scenario,
            written.variables,
        )
        self.time = written.variables["time"].values.copy()
        self.dimensions = {name: each.dimensions for name, each in written.variables.items()}

    @property
    def scenario(self) -> Scenario:
        return self._scenario

    def _read(self, name: str, part: Any) -> Array:
        return np.array(self._variables[name].values[part])

    def __repr__(self) -> str:
        return f"<the {self.solver} solution of {self.scenario.name!r}>"
