"""From a file or text, with overrides, to a validated scenario."""

import contextlib
import functools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from phenomig_cli.common.errors import Place, Problem, ScenarioError
from phenomig_cli.readers import limits, units
from phenomig_cli.readers.text import clean
from phenomig_cli.readers.yaml_reader import YamlEntry, read_yaml
from phenomig_cli.scenario.base import AXES, ROUNDING, Context
from phenomig_cli.scenario.biology import Units
from phenomig_cli.scenario.checks import cross_check, units_beside_densities, unread_names
from phenomig_cli.scenario.fit import Fit
from phenomig_cli.scenario.inputs import Inputs
from phenomig_cli.scenario.layers import Layers
from phenomig_cli.scenario.messages import explain, key_path
from phenomig_cli.scenario.numerics import GridSpec
from phenomig_cli.scenario.paths import as_text
from phenomig_cli.scenario.schema import Origin, Scenario

# A grid is taken as whole if its squares are this close to a whole number of them.
_WHOLE_SQUARES = 1e-6
# A mistake in one of these sections leaves the fields without a meaning.
_SHAPE_THE_FIELDS = {
    *("units", "domain", "boundary", "substrates", "layout", "time", "grid", "parameters")
}
_FIELDS = {"walls", "ecm", "initial", "regions", "cues", "cell_types"}


class PartialScenarioError(ScenarioError):
    """Enough of the scenario is sound for its fields to be checked as well."""

    partial: Scenario


def load_file(path: Path, settings: Sequence[str] = ()) -> Scenario:
    layers = Layers()
    name = clean(as_text(path.stem))[: limits.NAME_CHARACTERS]
    return _validate(layers, layers.from_file(path), name, settings, {})


def load_text(
    text: str,
    source: str = "scenario",
    settings: Sequence[str] = (),
    inputs: Mapping[str, bytes] | None = None,
) -> Scenario:
    """The scenario in a text. `inputs` holds files by path, and is asked before the disk."""
    layers = Layers()
    tree = layers.from_text(clean(text), source, Path())
    return _validate(layers, tree, "scenario", settings, inputs or {})


def load_resolved(
    text: str,
    derived: Sequence[str],
    inputs: Mapping[str, bytes],
    source: str,
    settings: Sequence[str] = (),
) -> Scenario:
    """Load what `Scenario.to_yaml` wrote. The `derived` keys follow from the others again."""
    return load_text(text, source, [*(f"{key}=null" for key in derived), *settings], inputs)


def with_current_units(text: str) -> str:
    """A stored scenario, with any unit that is no longer accepted written as its size."""
    data = read_yaml(text, Place("scenario", 1), []).plain()
    given = data.get("units") if isinstance(data, dict) else None
    kinds = {"length": units.LENGTH, "time": units.TIME}
    if not isinstance(given, dict) or set(given) != set(kinds):
        return text
    current = {key: units.as_first_released(str(given[key]), kinds[key]) for key in given}
    return text if current == given else json.dumps(data | {"units": current})


def with_settings(scenario: Scenario, settings: Sequence[str]) -> Scenario:
    """The scenario with `dotted.key=VALUE` settings applied."""
    if not settings:
        return scenario
    parts = scenario.to_yaml(), scenario.derived_keys(), scenario.origin.inputs
    changed = load_resolved(*parts, f"{scenario.name} (resolved)", settings)
    changed.origin.sources += scenario.origin.sources
    if changed.fit is None:
        changed.origin.fit_problems[:0] = scenario.origin.fit_problems
    return changed


def _validate(
    layers: Layers, tree: YamlEntry, name: str, settings: Sequence[str], inputs: Mapping[str, bytes]
) -> Scenario:
    layers.override(tree, settings)
    origin = Origin(places=tree.places(), warnings=layers.warnings, sources=layers.files)
    data = tree.plain()
    data["name"] = data.get("name") or name
    context = _context(data.get("units"))
    files = Inputs(data, origin, inputs)
    context.pixel_size = lambda: files.square_pixel(context)
    problems, broken = layers.problems, set[str]()
    if no_domain := files.imply_domain(context):
        problems.append(no_domain)
    _describe_densities(data, files, context)
    data["fit"] = _fit_section(data, origin, context)
    try:
        scenario = Scenario.model_validate(data, context=context)
    except ValidationError as failure:
        for error in failure.errors():
            if error["type"] == "too_short" and error["input"]:
                continue  # the list is short only because its items were refused
            if not (no_domain and error["loc"] == ("domain",)):
                problems.append(origin.problem(key_path(error, data), explain(error)))
            broken.update(map(str, error["loc"][:1]))
        scenario = _sound_sections(data, broken, context)
    scenario._origin = origin
    mistaken_units = units_beside_densities(scenario, data.get("parameters") or {}, context)
    later = [origin.problem(*each) for each in (*cross_check(scenario, broken), *mistaken_units)]
    later += files.read_all(scenario)
    if problems := sorted(problems + later, key=lambda p: (p.place.source, p.place.line or 0)):
        if (_sections(problems) | broken) & _SHAPE_THE_FIELDS or _sections(later) & _FIELDS:
            raise ScenarioError(problems)
        refusal = PartialScenarioError(problems)
        refusal.partial = _without_expressions_on_cells(scenario)
        raise refusal
    origin.notes += unread_names(scenario)
    if scenario.epsilon and scenario.rates.are_both_set:
        message = "both `rates` are set, so it is ignored by every solver but `reduced`."
        origin.warnings.append(str(origin.problem(("epsilon",), message)))
    return _with_whole_squares(scenario)


def _without_expressions_on_cells(scenario: Scenario) -> Scenario:
    """Rules and changes may read any section, so they wait until all are sound."""
    cues = scenario.cues and scenario.cues | {
        name: cue.initial for name, cue in scenario.evolving_cues.items()
    }
    return scenario.model_copy(update={"rules": None, "cues": cues})


def _fit_section(data: dict[str, Any], origin: Origin, context: Context) -> Fit | None:
    if (given := data.get("fit")) is None:
        return None
    try:
        return Fit.model_validate(given, context=context)
    except ValidationError as failure:
        origin.fit_problems = [
            origin.problem(("fit", *key_path(error, given)), explain(error))
            for error in failure.errors()
            if not (error["type"] == "too_short" and error["input"])
        ]
        return None


def _sections(problems: list[Problem]) -> set[str]:
    return {re.split(r"[.\[]", problem.key)[0] for problem in problems}


def _context(given: Any) -> Context:
    with contextlib.suppress(ValidationError):  # reported with the rest
        return Context(*Units.model_validate(given or {}).sizes)
    return Context()


def _describe_densities(data: dict[str, Any], files: Inputs, context: Context) -> None:
    domain = data.get("domain")
    if isinstance(domain, dict):
        context.axes = max(1, sum(domain.get(axis) is not None for axis in AXES))
    context.counts_cells = files.start_counts_cells(context) or data.get("population") is not None


def _sound_sections(data: dict[str, Any], broken: set[str], context: Context) -> Scenario:
    """A partial scenario, on which the checks that join keys can still run."""
    sections = {}
    for key in Scenario.model_fields:
        if key not in broken and data.get(key) is not None:
            sections[key] = _validator(key).validate_python(data[key], context=context)
    return Scenario.model_construct(**sections)


@functools.cache
def _validator(section: str) -> TypeAdapter[Any]:
    return TypeAdapter(Scenario.model_fields[section].rebuild_annotation())


def _with_whole_squares(scenario: Scenario) -> Scenario:
    """The scenario with the nearest spacing that divides the domain."""
    given, extents = scenario.grid.spacing, [b - a for a, b in scenario.domain.bounds]
    cells = [extent / given[axis % len(given)] for axis, extent in enumerate(extents)]
    if all(
        abs(count - max(1, round(count))) <= _WHOLE_SQUARES + ROUNDING * count for count in cells
    ):
        return scenario
    spacing = tuple(
        extent / max(1, round(count)) for extent, count in zip(extents, cells, strict=True)
    )
    shown = " x ".join(f"{step:.6g}" for step in spacing)
    scenario.origin.notes.append(f"grid.spacing is rounded to {shown}, which divides the domain.")
    return scenario.model_copy(update={"grid": GridSpec.model_construct(spacing=spacing)})
