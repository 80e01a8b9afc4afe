"""The JSON Schema that editors use to complete and check scenario files."""

from typing import Any

from phenomig_cli.scenario.schema import Scenario


def json_schema() -> dict[str, Any]:
    schema: dict[str, Any] = _for_editors(Scenario.model_json_schema())
    schema["properties"]["extends"] = {
        "type": "string",
        "description": "Another scenario file, merged under this one.",
    }
    # A file that extends another need not repeat its keys.
    required = [key for key, field in Scenario.model_fields.items() if field.is_required()]
    schema["anyOf"] = [{"required": required}, {"required": ["extends"]}]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}


def _for_editors(node: Any) -> Any:
    """Let any nested key be left to an extended file, and name bounds as the standard does."""
    if isinstance(node, list):
        return [_for_editors(item) for item in node]
    if not isinstance(node, dict):
        return node
    renamed = _BOUNDS | {"oneOf": "anyOf", "multiple_of": "multipleOf"}
    return {
        renamed.get(key, key): _for_editors(value)
        for key, value in node.items()
        if key not in ("required", "discriminator")
    }
