"""The scenario of one experiment, solved at any values and at one fixed resolution."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from threading import Event
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.fitting.contract import Approximation, Values
from phenomig_cli.fitting.estimator.space import Parameter
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.validation import validate
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.scenario import Scenario, with_settings
from phenomig_cli.scenario.numbers import numbers_at, with_numbers
from phenomig_cli.scenario.numerics import GridSpec, Micro, Output, Refine, Time
from phenomig_cli.solvers import datasheet
from phenomig_cli.solvers.contract import SLICE_SECONDS
from phenomig_cli.solvers.marching import Marching

# Sections whose numbers leave every field and rule as it is. Any other's may make one invalid.
_HARMLESS = ("substrates", "epsilon", "rates", "growth", "sensing", "speed_distribution")
_NUDGE = 1e-7  # of the bounds' width: enough to see whether an override hides a value


class Condition:
    """`paths` says where each varied value goes. It shares the walls of one that it is `like`."""

    def __init__(
        self,
        scenario: Scenario,
        paths: dict[str, tuple[KeyPath, ...]],
        like: "Condition | None" = None,
    ) -> None:
        self.scenario, self.paths = scenario, paths
        shared = like.environment if like else None
        self.environment: Environment = Environment.of(scenario, shared)
        validate(self.environment)
        self.varies_fields = any(own[0][0] not in _HARMLESS for own in paths.values())
        self._on_grids: dict[tuple[int, ...], Environment] = {}
        self._valid: set[tuple[object, ...]] = set()  # each is priced and solved many times

    def __reduce__(self) -> Any:
        return Condition, (self.scenario, self.paths)

    def scenario_at(self, values: Values) -> Scenario:
        numbers = {path: values[key] for key, paths in self.paths.items() for path in paths}
        return with_numbers(self.scenario, numbers)

    def paths_but(self, *sections: str) -> dict[str, tuple[KeyPath, ...]]:
        return {key: own for key, own in self.paths.items() if own[0][0] not in sections}

    def at(self, values: Values, shape: tuple[int, ...] = (), **sections: Any) -> Environment:
        """Raises ScenarioError for values that the scenario does not allow."""
        if shape not in self._on_grids:
            extent = self.environment.grid.extent
            spacing = tuple(extent / shape) if shape else self.scenario.grid.spacing
            self._on_grids[shape] = self.environment.with_numerics(grid=GridSpec(spacing=spacing))
        base = self._on_grids[shape]
        changes = {"grid": base.scenario.grid} | sections
        environment = base.with_values(self.scenario_at(values).model_copy(update=changes))
        if (
            self.varies_fields
            and (point := (shape, *map(values.get, self.paths))) not in self._valid
        ):
            validate(environment)
            self._valid.add(point)
        return environment

    def under(self, values: Values, how: Approximation) -> Environment:
        """Its `shape` is the whole grid, which the solver must not subdivide again."""
        sections = dict(how.sections)
        sections["refine"] = sections.get("refine", Refine()).model_copy(update={"grid": (1,)})
        if how.cells:
            sections["micro"] = Micro(cells=how.cells, seed=how.seeds[0])
        return self.at(values, how.shape, **sections)


def as_settings(overrides: Mapping[str, Any]) -> list[str]:
    return [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in overrides.items()]


def overridden(
    scenario: Scenario, overrides: Mapping[str, Any], parameters: Sequence[Parameter]
) -> tuple[Scenario, dict[str, tuple[KeyPath, ...]]]:
    """The scenario of an experiment, and the varied numbers that its overrides leave free."""
    settings = as_settings(overrides)
    changed, paths = with_settings(scenario, settings), {p.key: p.paths for p in parameters}
    for p in parameters if settings else ():
        inwards = (p.upper - p.lower) * (_NUDGE if p.first < p.upper else -_NUDGE)
        try:
            nudged = with_numbers(scenario, dict.fromkeys(p.paths, p.first + inwards))
        except ScenarioError:
            nudged = with_numbers(scenario, dict.fromkeys(p.paths, p.first - inwards))
        other = with_settings(nudged, settings)
        paths[p.key] = tuple(x for x in p.paths if _number(changed, x) != _number(other, x))
    return changed, {key: free for key, free in paths.items() if free}


def _number(scenario: Scenario, path: KeyPath) -> object:
    try:
        return numbers_at(scenario, ".".join(map(str, path)))
    except ValueError:
        return None


def feels_density(scenario: Scenario) -> bool:
    """Whether its cells interact, or would at a rate of division that a fit may try."""
    return scenario.cells_interact or bool(scenario.growth and scenario.growth.capacity)


def for_times(scenario: Scenario, times: Sequence[float]) -> Scenario:
    """Saved at these times alone, and with no output that a fit does not read."""
    clock = Time(start=scenario.time.start, end=times[-1], save_at=tuple(times))
    unread = {"micro": Micro(), "output": Output(), "regions": None, "fit": None}
    return scenario.model_copy(update={"time": clock} | unread)


def solve(
    environment: Environment, solver: str, stop: Event, step: float = math.inf
) -> dict[str, Array]:
    """On one thread: the `density` and the `noise_gain` at each saved time, and any paths."""
    densities, gains = list[Floats](), list[float]()
    with Team(1, stop) as team:
        state = datasheet(solver).build(environment, team)
        if solver == "meso" and isinstance(state, Marching):
            state.max_step = min(state.max_step, step)
        while len(densities) < len(environment.scenario.time.saved):
            if stop.is_set():
                raise KeyboardInterrupt
            for each in state.advance(time.monotonic() + SLICE_SECONDS):
                densities.append(each["density"].values.copy())
                gains.append(float(each["noise_gain"].values) if "noise_gain" in each else 1.0)
    late = {name: variable.values for name, variable in state.late_constants().items()}
    return late | {"density": np.array(densities), "noise_gain": np.array(gains)}
