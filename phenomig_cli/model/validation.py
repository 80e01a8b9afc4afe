"""Checks on the values of the fields, and warnings about the model itself."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import Problem, ScenarioError
from phenomig_cli.fields.formulas import NEGLIGIBLE, evaluate
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.fields.sampling import lattice, sample_times
from phenomig_cli.model.environment import Environment
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import suggestion
from phenomig_cli.scenario.biology import Concentrations
from phenomig_cli.scenario.fields import File

_CHEAP_GRID = 2**22


def validate(environment: Environment) -> None:
    """Raise ScenarioError for every field that is negative or non-finite, or a bare place."""
    problems = list(_bad_values(environment))
    if not any(problem.key.startswith("layout") for problem in problems):
        problems += _bare_places(environment)
    sound = not any(problem.key == "initial" for problem in problems)
    # A large grid waits for its solver, which first checks that there is memory for it.
    if sound and environment.grid.size <= _CHEAP_GRID:
        try:
            _ = environment.initial_density
        except ScenarioError as error:
            problems += error.problems
    if problems:
        raise ScenarioError(problems)


def _where(lines: list[Floats], mask: Array, time: float) -> str:
    index = np.unravel_index(np.argmax(mask), mask.shape)
    place = ", ".join(f"x{axis + 1} = {lines[axis][i]:.6g}" for axis, i in enumerate(index))
    return f"{place}, t = {time:g}" if time else place


def _bad_values(environment: Environment) -> Iterator[Problem]:
    for path, formula in environment.fields.items():
        lines = lattice(environment.grid, [formula], walls=True)
        for time in (
            [0.0]
            if path == ("initial",)
            else sample_times(environment.scenario.time.end, [formula])
        ):
            values = evaluate(formula, open_mesh(lines), time)
            if (mask := ~np.isfinite(values)).any():
                message = f"it is not finite at {_where(lines, mask, time)}. Make it finite there."
            elif (mask := values < -1e-12 * np.abs(values).max()).any():
                place = _where(lines, values == values.min(), time)
                message = (
                    f"it is negative ({values.min():.3g}) at {place}. "
                    "Raise it, or write it as max(0, …)."
                )
            elif (mask := values > limits.MAGNITUDE).any():
                place = _where(lines, mask, time)
                message = f"it exceeds the limit of {limits.MAGNITUDE:g} at {place}. Scale it down."
            else:
                continue
            yield environment.scenario.origin.problem(path, message)
            break


def _bare_places(environment: Environment) -> Iterator[Problem]:
    layout = environment.scenario.layout
    if not isinstance(layout, Concentrations) or layout.background is not None:
        return
    formulas = list(environment.concentrations.values())
    lines = lattice(environment.grid, formulas, walls=False)
    for time in sample_times(environment.scenario.time.end, formulas):
        total = sum(evaluate(formula, open_mesh(lines), time) for formula in formulas)
        if (mask := np.asarray(total) <= NEGLIGIBLE).any():
            yield environment.scenario.origin.problem(
                ("layout", "concentrations"),
                f"there is no substrate at {_where(lines, mask, time)}. "
                "Cover that place, or name a `background` substrate.",
            )
            return


def input_warnings(environment: Environment) -> Iterator[str]:
    """Valid input that is unlikely to be what was meant."""
    scenario = environment.scenario
    for path, spec in scenario.named_fields():
        for message in environment.files[spec].warnings if isinstance(spec, File) else ():
            yield str(scenario.origin.problem(path, message))
    names = list(scenario.substrates)
    used = [names[number] for number in environment.present]
    for name in (name for name in names if name not in used):
        problem = scenario.origin.problem(
            ("substrates", name), f"the layout does not use it.{suggestion(name, used)}"
        )
        if suggestion(name, used) or problem.place.line is None:  # a likely slip, or a `--set`
            yield str(problem)


def kernel_warnings(environment: Environment) -> Iterator[str]:
    scenario = environment.scenario
    if scenario.kernel.type != "von_mises" or scenario.memory:
        return
    named = list(scenario.substrates.items())
    for (first, a), (second, b) in combinations([named[i] for i in set(environment.present)], 2):
        if abs(a.phenotype - b.phenotype) == 1:
            yield (
                f"von_mises has period 1, so the phenotypes of {first} and {second} coincide "
                "under it. half_von_mises tells them apart."
            )
