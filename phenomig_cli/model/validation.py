"""Checks on the values of the fields, and warnings about the model itself."""

import math
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from phenomig_cli.arrays import Array, Floats
from phenomig_cli.errors import Problem, ScenarioError
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.formulas import NEGLIGIBLE, TIME, depends_on, evaluate
from phenomig_cli.model.grid import open_mesh
from phenomig_cli.scenario import limits
from phenomig_cli.scenario.biology import Concentrations
from phenomig_cli.scenario.expression import Formula
from phenomig_cli.scenario.fields import File
from phenomig_cli.scenario.rasters import read_raster
from phenomig_cli.scenario.text import suggestion

_SAMPLES = 2**18
_MOST_PER_AXIS = (1, _SAMPLES, 2048, 128)  # by the number of axes
_CHEAP_GRID = 2**22
_TIME_SAMPLES = 17
_SINGLE_RANGE = 1e18  # the product of two such numbers still fits
_OFF_LATTICE = (0.4142, 0.7321, 0.2361)  # seams between substrates lie on round numbers


def validate(environment: Environment) -> None:
    """Raise ScenarioError for every field that is negative or non-finite, or a bare place."""
    problems = list(_bad_values(environment))
    if not any(problem.key.startswith("layout") for problem in problems):
        problems += _bare_places(environment)
    sound = not any(problem.key == "initial" for problem in problems)
    # A large grid waits for its solver, which first checks that there is memory for it.
    if sound and environment.grid.size <= _CHEAP_GRID:
        try:
            environment.initial_density()
        except ScenarioError as error:
            problems += error.problems
    if problems:
        raise ScenarioError(problems)


def lattice(environment: Environment, formulas: list[Formula], walls: bool) -> list[Floats]:
    """Sample points along each axis: at least one in every pixel of every picture."""
    grid = environment.grid
    axes = set().union(*map(depends_on, formulas)) - {TIME}
    room = _SAMPLES / math.prod(grid.shape[axis] for axis in axes)
    refinement = min(room ** (1 / max(1, len(axes))), 16)
    refinement = 2 * (refinement // 2) if refinement >= 2 else refinement
    most = _MOST_PER_AXIS[len(axes)]
    counts = [
        int(np.clip(n * refinement, 2, most)) if a in axes else 1 for a, n in enumerate(grid.shape)
    ]
    tables = [node.data for formula in formulas for node in formula.walk() if node.op == "table"]
    for table in tables:
        for axis, pixels in zip(table.axes, table.values.shape, strict=True):
            counts[axis] = max(counts[axis], pixels)
    fine = grid.with_shape(tuple(counts))
    if walls and not tables:
        return [
            fine.edges(axis) if axis in axes else fine.centres(axis) for axis in range(grid.ndim)
        ]
    return [fine.edges(a)[:-1] + _OFF_LATTICE[a] * fine.spacing[a] for a in range(grid.ndim)]


def sample_times(environment: Environment, formulas: list[Formula]) -> list[float]:
    changing = any(TIME in depends_on(formula) for formula in formulas)
    return list(np.linspace(0, environment.scenario.time.end, _TIME_SAMPLES if changing else 1))


def _where(lines: list[Floats], mask: Array, time: float) -> str:
    index = np.unravel_index(np.argmax(mask), mask.shape)
    place = ", ".join(f"x{axis + 1} = {lines[axis][i]:.6g}" for axis, i in enumerate(index))
    return f"{place}, t = {time:g}" if time else place


def _bad_values(environment: Environment) -> Iterator[Problem]:
    for path, formula in environment.fields.items():
        lines = lattice(environment, [formula], walls=True)
        for time in [0.0] if path == ("initial",) else sample_times(environment, [formula]):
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
    lines = lattice(environment, formulas, walls=False)
    for time in sample_times(environment, formulas):
        total = sum(evaluate(formula, open_mesh(lines), time) for formula in formulas)
        if (mask := np.asarray(total) <= NEGLIGIBLE).any():
            yield environment.scenario.origin.problem(
                ("layout", "concentrations"),
                f"there is no substrate at {_where(lines, mask, time)}. "
                "Cover that place, or name a `background` substrate.",
            )
            return


def fits_single_precision(environment: Environment) -> bool:
    """False for something like exp(100 x)/(1 + exp(100 x)), whose parts are out of range."""
    for formula in (environment.ecm, *environment.concentrations.values()):
        nodes = formula.walk()
        growing = [node for node in nodes if node.op in ("exp", "power")]
        inverts = any(n.op in ("divide", "log") and depends_on(n.args[-1]) for n in nodes)
        points = open_mesh(list(np.linspace(environment.grid.lower, environment.grid.upper, 25).T))
        for node, time in product(growing, sample_times(environment, [formula])):
            sizes = np.abs(evaluate(node, points, time))
            if sizes.max() > _SINGLE_RANGE or (
                inverts and node.op == "exp" and sizes.min() < 1 / _SINGLE_RANGE
            ):
                return False
    return True


def input_warnings(environment: Environment) -> Iterator[str]:
    """Valid input that is unlikely to be what was meant."""
    scenario = environment.scenario
    for path, spec in scenario.named_fields():
        formula = environment.fields[path]
        if isinstance(spec, File) and formula.op == "table" and not np.ptp(formula.data.values):
            as_stored = spec.model_copy(update={"threshold": None, "range": None})
            values = read_raster(
                as_stored, scenario.origin.inputs[spec.path], environment.grid.ndim
            )
            message = (
                f"it is the same everywhere. The file's values run from {values.min():.3g} to "
                f"{values.max():.3g}: set `threshold` between them, or pick a `channel`."
            )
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


def smallest_length(environment: Environment) -> tuple[float, str]:
    """The finest detail that cells meet, and what it is."""
    scenario, grid = environment.scenario, environment.grid
    lowest = environment.phenotypes[0] if scenario.kernel.type == "dirac" else 0.0
    lengths = [(float(np.interp(lowest, (0, 1), scenario.sensing.radius)), "the sensing radius")]
    closed = [grid.extent[axis] for axis in range(grid.ndim) if not grid.periodic[axis]]
    lengths += [(float(extent), "the domain") for extent in closed]
    lengths.append(
        (min(map(environment.narrowest_stripe, range(grid.ndim))), "the narrowest stripe")
    )
    for path, formula in environment.fields.items():
        lines = lattice(environment, [formula], walls=True)
        values = evaluate(formula, open_mesh(lines))
        for axis in (axis for axis, n in enumerate(values.shape) if n > 1):
            rise = np.abs(np.diff(values, axis=axis)).max()
            if 0 < rise < np.ptp(values) / 2:  # a jump has no length: sensing spreads it out
                length = np.ptp(values) / rise * (lines[axis][1] - lines[axis][0])
                lengths.append((float(length), f"the detail in {path[-1]}"))
    return min(lengths)
