"""From a file or text, with overrides, to a validated scenario."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from phenomig_cli.common.errors import Problem, ScenarioError
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import clean, read_bytes
from phenomig_cli.readers.yaml_reader import Entry
from phenomig_cli.scenario.base import Context
from phenomig_cli.scenario.biology import Units
from phenomig_cli.scenario.checks import cross_check
from phenomig_cli.scenario.fields import File
from phenomig_cli.scenario.layers import Layers
from phenomig_cli.scenario.messages import explain, key_path
from phenomig_cli.scenario.schema import Origin, Scenario

_SHAPE_THE_FIELDS = {"units", "domain", "boundary", "substrates", "layout", "time", "grid"}


class PartialScenarioError(ScenarioError):
    """Enough of the scenario is sound for its fields to be checked as well."""

    partial: Scenario


def load_file(path: Path, settings: Sequence[str] = ()) -> Scenario:
    layers = Layers()
    return _validate(layers, layers.from_file(path), clean(path.stem)[:200], settings, {})


def load_text(
    text: str,
    source: str = "scenario",
    settings: Sequence[str] = (),
    inputs: Mapping[str, bytes] | None = None,
) -> Scenario:
    """`inputs` holds files by path, and is asked before the disk."""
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
    """From `Scenario.to_yaml`, letting the derived keys follow the others again."""
    return load_text(text, source, [*(f"{key}=null" for key in derived), *settings], inputs)


def with_settings(scenario: Scenario, settings: Sequence[str]) -> Scenario:
    """The scenario with `dotted.key=VALUE` settings applied."""
    if not settings:
        return scenario
    parts = scenario.to_yaml(), scenario.derived_keys(), scenario.origin.inputs
    return load_resolved(*parts, f"{scenario.name} (resolved)", settings)


def _validate(
    layers: Layers, tree: Entry, name: str, settings: Sequence[str], inputs: Mapping[str, bytes]
) -> Scenario:
    layers.override(tree, settings)
    origin = Origin(places=tree.places(), warnings=layers.warnings)
    data = tree.plain()
    data["name"] = data.get("name") or name
    context = _context(data.get("units"))
    problems, broken = layers.problems, set[str]()
    try:
        scenario = Scenario.model_validate(data, context=context)
    except ValidationError as failure:
        for error in failure.errors():
            if error["type"] == "too_short" and error["input"]:
                continue  # only an echo of its items' errors
            problems.append(origin.problem(key_path(error, data), explain(error)))
            broken.update(map(str, error["loc"][:1]))
        scenario = _sound_sections(data, broken, context)
    scenario._origin = origin
    later = [origin.problem(*finding) for finding in cross_check(scenario, broken)]
    later += _read_inputs(scenario, inputs)
    if problems := sorted(problems + later, key=lambda p: (p.place.source, p.place.line or 0)):
        if _sections(problems) & _SHAPE_THE_FIELDS or _sections(later) & {"ecm", "initial"}:
            raise ScenarioError(problems)
        refusal = PartialScenarioError(problems)
        refusal.partial = scenario
        raise refusal
    return scenario


def _sections(problems: list[Problem]) -> set[str]:
    return {re.split(r"[.\[]", problem.key)[0] for problem in problems}


def _context(given: Any) -> Context:
    with contextlib.suppress(ValidationError):  # reported with the rest
        return Context(*Units.model_validate(given or {}).sizes)
    return Context()


def _sound_sections(data: dict[str, Any], broken: set[str], context: Context) -> Scenario:
    """A partial scenario, on which the rules that join keys can still run."""
    sections = {}
    for key, field in Scenario.model_fields.items():
        if key not in broken and data.get(key) is not None:
            kind: Any = field.rebuild_annotation()
            sections[key] = TypeAdapter(kind).validate_python(data[key], context=context)
    return Scenario.model_construct(**sections)


def _read_inputs(scenario: Scenario, known: Mapping[str, bytes]) -> list[Problem]:
    problems, inputs = [], scenario.origin.inputs
    for path, spec in scenario.named_fields():
        if isinstance(spec, File) and spec.path not in inputs:
            try:
                inputs[spec.path] = known.get(spec.path) or read_bytes(
                    Path(spec.path), limits.INPUT_BYTES
                )
            except ValueError as error:
                problems.append(scenario.origin.problem((*path, "path"), str(error)))
    return problems
