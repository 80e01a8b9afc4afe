"""The numbers in a scenario, found by their dotted keys and replaced."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator, ValidationError
from pydantic.fields import FieldInfo

from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.readers.text import small_int
from phenomig_cli.readers.yaml_reader import KeyPath, find_key
from phenomig_cli.scenario.base import AXES, Density, Number, Quantity, Section
from phenomig_cli.scenario.checks import cross_check
from phenomig_cli.scenario.fields import Constant
from phenomig_cli.scenario.keys import NAMED_SECTIONS, split_key
from phenomig_cli.scenario.messages import explain
from phenomig_cli.scenario.schema import Scenario


@dataclass(frozen=True)
class Numbers:
    """What a key stands for: one number, or every entry of a list."""

    values: dict[KeyPath, float]
    kind: Any  # a type that reads such a number, with its unit
    length_power: int = 0
    time_power: int = 0


def names_in(scenario: Scenario) -> list[str]:
    """The names that the user chose, which may be parts of a dotted key."""
    return [name for key in NAMED_SECTIONS for name in getattr(scenario, key, None) or ()]


def numbers_at(scenario: Scenario, key: str) -> Numbers | None:
    """The numbers at a key, or None if it is not set. Raises ValueError if it holds no number."""
    node: Any = scenario
    path, field = KeyPath(), FieldInfo()
    for part in map(str, split_key(key, names_in(scenario))):
        if (step := _step_into(node, part)) is None:
            return None
        if isinstance(node, Section):
            field = type(node).model_fields[part]
        node, path = _child(node, step), (*path, step)
    return None if node is None else _numbers_in(node, path, field, scenario)


def _step_into(node: Any, part: str) -> str | int | None:
    """The index or the key that this part of a dotted key means, if the node has such a child."""
    if isinstance(node, tuple):
        index = AXES.index(part) if part in AXES else small_int(part) if part.isdecimal() else None
        if index is None or index >= len(node):
            raise ValueError(f"the list has only the entries 0 to {len(node) - 1}.")
        return index
    if isinstance(node, dict):
        if (name := find_key(node, part)) is None:
            raise ValueError(f"there is no {part!r}. Use one of {', '.join(node)}.")
        return name
    return part if isinstance(node, Section) and part in type(node).model_fields else None


def _numbers_in(node: Any, path: KeyPath, field: FieldInfo, scenario: Scenario) -> Numbers:
    """The node's numbers, with the unit of the schema's `field` that holds them."""
    values: dict[KeyPath, Any] = {path: node}
    if isinstance(node, Constant):
        return Numbers({(*path, "value"): node.value}, Number)
    if isinstance(node, tuple):
        values = {(*path, index): value for index, value in enumerate(node)}
    if not all(isinstance(value, float) for value in values.values()):
        raise ValueError("it is not a number that can vary. Name one, such as epsilon.")
    for reader in _readers([field.annotation, *field.metadata]):
        if isinstance(reader.func, Quantity):
            return Numbers(values, Annotated[float, reader], *(reader.func.dimension or ())[:2])
        if reader in get_args(Density):
            return Numbers(values, Density, -len(scenario.axes) * scenario.counts_cells)
    return Numbers(values, Number)


def _readers(parts: Any) -> Iterator[BeforeValidator]:
    for part in parts:
        yield from [part] if isinstance(part, BeforeValidator) else _readers(get_args(part))


def _child(node: Any, step: Any) -> Any:
    return getattr(node, step) if isinstance(node, Section) else node[step]


def with_numbers(scenario: Scenario, values: Mapping[KeyPath, float]) -> Scenario:
    """The scenario with these numbers, far sooner than by `with_settings`. Raises ScenarioError."""
    for path, value in values.items():
        scenario = _replaced(scenario, path, float(value))
    try:
        Scenario.model_validate(scenario.model_dump(exclude={"fit"}))
    except ValidationError as failure:
        found = [(error["loc"][:1], explain(error)) for error in failure.errors()]
    else:
        found = list(cross_check(scenario, set()))
    if found:
        raise ScenarioError(scenario.origin.problem(*finding) for finding in found)
    return scenario


def _replaced(node: Any, path: KeyPath, value: float) -> Any:
    if not path:
        return value
    step, new = path[0], _replaced(_child(node, path[0]), path[1:], value)
    if isinstance(node, tuple):
        return tuple(new if index == step else old for index, old in enumerate(node))
    return node | {step: new} if isinstance(node, dict) else node.model_copy(update={step: new})
