"""What a solve gives, whether it lies in a run file or in memory."""

import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.common.patterns import PATTERN_GAIN
from phenomig_cli.scenario import Scenario

COMPLETE, UNFINISHED = "complete", "unfinished"
# How near a time must be to a saved one to mean it.
_THREE_DIGITS = 5e-3  # of the time: the most that rounding to three digits changes it
_UNAMBIGUOUS = 4  # times further off, at least, the next nearest saved time must then be
_ROUNDING = 1e-6  # of the run's length: so near is always near enough


class Result(ABC):
    """`result["density"]` is a variable, and `result["density", -1]` one saved time of it."""

    path: Path | None
    solver: str
    status: str
    provenance: dict[str, Any]
    time: Floats
    """The times saved so far."""
    dimensions: dict[str, tuple[str, ...]]
    """Every variable, with the names of its axes."""
    scenario_warnings: tuple[str, ...] = ()
    """Warnings that cite lines of the scenario as it was given. A run file does not keep them."""

    @property
    @abstractmethod
    def scenario(self) -> Scenario:
        """The scenario that was solved, with the input files that it read."""

    @abstractmethod
    def _read(self, name: str, part: Any) -> Array:
        """A copy of this part of a variable's first axis."""

    @property
    def warnings(self) -> list[str]:
        """Warnings about the scenario, and the solver's doubts about this result."""
        return [*self.scenario_warnings, *self.solver_warnings]

    @property
    def solver_warnings(self) -> list[str]:
        """The solver's doubts alone, which a run file keeps."""
        return list(self.provenance.get("warnings", ()))

    def __contains__(self, name: str) -> bool:
        return name in self.dimensions

    def __getitem__(self, key: str | tuple[str, int]) -> Array:
        name, index = (key, None) if isinstance(key, str) else key
        part: Any = ()
        if self.dimensions[name][0] == "time":
            part = slice(len(self.time)) if index is None else range(len(self.time))[index]
        return self._read(name, part)


def named(result: Result) -> str:
    """The name by which messages call a result."""
    return str(result.path or f"the `{result.solver}` solution")


def simulated_cells(run: Result) -> Floats:
    """The number of cells that `micro` was simulating at each saved time."""
    return np.asarray(np.round(run.scenario.micro.cells * run["mass"] / run["mass", 0]))


def noise_gain(run: Result, index: int = -1) -> float:
    """The factor by which interactions may have raised the variance of a count."""
    return float(run["noise_gain", index]) if "noise_gain" in run else 1.0


def grows_pattern(run: Result) -> bool:
    return noise_gain(run) >= PATTERN_GAIN


def time_index(run: Result, time: float) -> int:
    """The index of a saved time, given to three digits or more. Raises InputError."""
    gaps = np.abs(run.time - time)
    index = int(gaps.argmin())
    next_nearest = np.delete(gaps, index).min(initial=math.inf)
    rounding = min(_THREE_DIGITS * abs(time), next_nearest / _UNAMBIGUOUS)
    if not gaps[index] <= max(rounding, _ROUNDING * np.ptp(run.time), 1e-300):
        raise InputError(
            f"{named(run)} has no snapshot at t = {time:g}. The nearest is at {run.time[index]:g}."
        )
    return index
