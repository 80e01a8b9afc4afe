"""Checks on the values of the fields, and warnings about the model itself."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import Problem, ScenarioError
from phenomig_cli.fields.formulas import NEGLIGIBLE, evaluate
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.fields.sampling import lattice, sample_times
from phenomig_cli.model.assay import InitialCells
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.rule_checks import rule_problems
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import suggestion
from phenomig_cli.scenario.biology import Concentrations, Growth
from phenomig_cli.scenario.expression import Formula, apply
from phenomig_cli.scenario.fields import FromFile

_CHEAP_GRID = 2**22  # grid squares: checks that fill a larger grid wait until memory is checked
_JITTER = 1.0  # grid cells by which a measured position may lie in a wall
_OVERSHOT = 0.1  # of an outline; less comes from the edge of a start that only crosses it
_TRAP = 1e-3  # of the open area: warn if cells can stop for good on more
_SHORT_FLIGHT = 0.1  # sensing radii: a cell with shorter flights stays out of ground with no ECM
_AREA_SAMPLES = 2**17  # random places, to measure a share of the open area
_ROUNDING = 1e-12  # of a field's largest value: it may be this far below 0


def validate(environment: Environment) -> None:
    """Raise ScenarioError for a field or rule that is negative or not finite, or a bare place."""
    problems = list(_bad_values(environment))
    if not any(problem.key.startswith("layout") for problem in problems):
        problems += _bare_places(environment)
    if not any(problem.key == "walls" for problem in problems):
        problems += _blocked(environment) if environment.grid.size <= _CHEAP_GRID else ()
    sound = not any(p.key.startswith(("initial", "walls", "cell_types")) for p in problems)
    # A large grid waits for its solver, which first checks that there is memory for it.
    if sound and environment.grid.size <= _CHEAP_GRID:
        try:
            _ = environment.initial_density
        except ScenarioError as error:
            problems += error.problems
    if problems := problems or rule_problems(environment):
        raise ScenarioError(problems)


def _where(environment: Environment, lines: list[Floats], mask: Array, time: float) -> str:
    index = np.unravel_index(np.argmax(mask), mask.shape)
    place = ", ".join(f"x{axis + 1} = {lines[axis][i]:.6g}" for axis, i in enumerate(index))
    return f"{place}, t = {environment.scenario.time.start + time:g}" if time else place


def _bad_values(environment: Environment) -> Iterator[Problem]:
    for path, formula in environment.fields.items():
        lines = lattice(environment.grid, [formula], walls=True)
        for time in (
            [0.0]
            if path[-1] == "initial" and len(path) != 2
            else sample_times(environment.scenario.time.duration, [formula])
        ):
            values = evaluate(formula, open_mesh(lines), time)
            if (mask := ~np.isfinite(values)).any():
                place = _where(environment, lines, mask, time)
                message = f"it is not finite at {place}. Make it finite there."
            elif path[0] in ("walls", "regions", "cues"):  # their sign and size are free
                continue
            elif (mask := values < -_ROUNDING * np.abs(values).max()).any():
                place = _where(environment, lines, values == values.min(), time)
                message = (
                    f"it is negative ({values.min():.3g}) at {place}. "
                    "Raise it, or write it as max(0, …)."
                )
            elif (mask := values > limits.MAGNITUDE).any():
                place = _where(environment, lines, mask, time)
                message = f"it exceeds the limit of {limits.MAGNITUDE:g} at {place}. Scale it down."
            else:
                continue
            yield environment.scenario.origin.problem(path, message)
            break


def _blocked(environment: Environment) -> Iterator[Problem]:
    walls, origin = environment.walls, environment.scenario.origin
    if walls is None:
        return
    if not walls.openings.fraction.any():
        cure = "Widen its gaps." if walls.outline.closed_gaps else "Make it 0 where cells may go."
        yield origin.problem(("walls",), f"it exceeds 0.5 everywhere, so no place is open. {cure}")
        return
    for path, start in environment.starts.items():
        if (deep := _moved(start) > _JITTER * environment.grid.spacing.max()).any():
            yield origin.problem(
                path,
                f"{deep.sum()} of {len(deep)} positions lie inside `walls`, first in row "
                f"{deep.argmax() + 1}. Check `length_scale` and `orientation`, and that `walls` is "
                "above 0.5 where cells cannot go.",
            )


def _moved(start: InitialCells) -> Floats:
    """How far each measured position had to be moved out of a wall."""
    if start.points is None or (file := start.seeding.field.file) is None:
        return np.zeros(0)
    return np.asarray(np.linalg.norm(start.points - np.asarray(file.points), axis=1))


def _bare_places(environment: Environment) -> Iterator[Problem]:
    layout = environment.scenario.layout
    if not isinstance(layout, Concentrations) or layout.background is not None:
        return
    formulas = list(environment.concentrations.values())
    lines = lattice(environment.grid, formulas, walls=False)
    for time in sample_times(environment.scenario.time.duration, formulas):
        total = sum(evaluate(formula, open_mesh(lines), time) for formula in formulas)
        if (mask := np.asarray(total) <= NEGLIGIBLE).any():
            yield environment.scenario.origin.problem(
                ("layout", "concentrations"),
                f"there is no substrate at {_where(environment, lines, mask, time)}. "
                "Cover that place, or name a `background` substrate.",
            )
            return


def input_warnings(environment: Environment) -> Iterator[str]:
    """Valid input that is unlikely to be what was meant."""
    scenario = environment.scenario
    for path, spec in scenario.named_fields():
        for message in environment.files[spec].warnings if isinstance(spec, FromFile) else ():
            yield str(scenario.origin.problem(path, message))
    restart = environment.restart
    for message in restart.warnings(scenario.population) if restart else ():
        yield str(scenario.origin.problem(("initial",), message))
    if restart and (scenario.cell_types or scenario.traits or scenario.evolving_cues):
        message = (
            "only the density of all cells carries over. Types and traits are mixed afresh, and "
            "cues start from their `initial`. To keep them, make it one run, with rules in t."
        )
        yield str(scenario.origin.problem(("initial",), message))
    yield from _wall_warnings(environment)
    yield from _traps(environment)
    yield from _idle_rules(environment)
    for name, region in environment.regions.items():
        if not any(
            _open_share(environment, region, t)
            for t in sample_times(scenario.time.duration, [region])
        ):
            message = (
                "no open place lies in it, so it will count no cells. Make it exceed 0.5 there."
            )
            yield str(scenario.origin.problem(("regions", name), message))
    names = list(scenario.substrates)
    used = [names[number] for number in environment.present]
    for name in (name for name in names if name not in used):
        problem = scenario.origin.problem(
            ("substrates", name), f"the layout does not use it.{suggestion(name, used)}"
        )
        if suggestion(name, used) or problem.place.line is None:  # a likely slip, or a `--set`
            yield str(problem)


def _idle_rules(environment: Environment) -> Iterator[str]:
    """A factor on a rate of 0 does nothing."""
    scenario, growth = environment.scenario, environment.scenario.growth or Growth()
    for law, key, rate in (
        ("division", "growth.rate", max(growth.rate)),
        ("death", "growth.death", max(growth.death)),
        ("switching", "rates.switching", scenario.switching_rate),
    ):
        if law in environment.rules and not rate:
            message = f"it multiplies {key}, which is 0, so it has no effect. Set {key}."
            yield str(scenario.origin.problem(("rules", law), message))


def _open_share(environment: Environment, indicator: Formula, time: float = 0.0) -> float:
    grid = environment.grid
    points = np.random.default_rng(0).uniform(grid.lower, grid.upper, (_AREA_SAMPLES, grid.ndim))
    points = points[~environment.walls.closed(points)] if environment.walls else points
    return float(evaluate(indicator, list(points.T), time).mean()) if len(points) else 1.0


def _wall_warnings(environment: Environment) -> Iterator[str]:
    walls, origin = environment.walls, environment.scenario.origin
    if walls is None or environment.grid.size > _CHEAP_GRID:
        return
    if walls.openings.fraction.min() == 1 and not len(walls.areas):
        yield str(origin.problem(("walls",), "it exceeds 0.5 nowhere, so there is no wall."))
    if walls.outline.closed_gaps:
        message = "a gap is too narrow to follow, and is closed. Widen it, or lower grid.spacing."
        yield str(origin.problem(("walls",), message))
    for path, start in environment.starts.items():
        if moved := np.count_nonzero(_moved(start)):
            message = "positions lie just inside `walls`, and start on the outline instead."
            yield str(origin.problem(path, f"{moved} {message}"))
        if start.points is None and walls.overshot_by(start.formula) > _OVERSHOT:
            message = (
                "it ends at a curved wall that is too thin to outline exactly, so a few cells may "
                "start on the far side. Thicken the wall, or end the start short of it."
            )
            yield str(origin.problem(path, message))


def _traps(environment: Environment) -> Iterator[str]:
    """Cells stop for good where they sense no speed, unless the ECM turns them back in time."""
    scenario = environment.scenario
    if environment.speeds[0] or not environment.speeds[-1]:
        return
    still = apply("at_most", environment.speed, 0)
    if environment.top_speed / scenario.turning_rate < _SHORT_FLIGHT * scenario.sensing.radius[0]:
        still = apply("multiply", still, apply("less", NEGLIGIBLE, environment.ecm))
    if _open_share(environment, still) > _TRAP:
        name = next(name for name, each in scenario.substrates.items() if not each.speed)
        yield str(
            scenario.origin.problem(
                ("substrates", name, "speed"),
                "cells that wander onto it will stop there for good. For a ground that cells "
                "cannot enter, use `walls`.",
            )
        )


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
