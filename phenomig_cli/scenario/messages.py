"""Pydantic's findings in the user's words, at the user's keys."""

import re
from typing import Any

from pydantic_core import ErrorDetails

from phenomig_cli.readers.text import shown, suggestion
from phenomig_cli.readers.yaml_reader import KeyPath

_BOUNDS = {
    "greater_than": ("gt", "greater than"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "less than"),
    "less_than_equal": ("le", "at most"),
    "multiple_of": ("multiple_of", "a multiple of"),
}
_EXPECTED = {
    "tuple_type": "a list in square brackets, such as [0, 1]",
    "string_type": "text",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "dict_type": "a mapping, such as {key: value}",
    "model_type": "a mapping, such as {key: value}",
    "model_attributes_type": "a name, a number or a mapping",
}
_EXAMPLES = {
    "domain": "{x1: [0, 6], x2: [-6, 6]}",
    "substrates": "{laminin: {speed: 2, phenotype: 1}}",
    "sensing": "{radius: [0.05, 0.5]}",
    "time": "{end: 48, save_every: 1}",
    "grid": "{spacing: 0.05}",
    "parameters": "{lag: 6 h}",
    "cues": "{scent: x1 / 1000}",
    "traits": "{vigour: {type: lognormal, cv: 0.4}}",
    "cell_types": "{leader: 0.3, follower: 0.7}",
    "rules": "{speed: vigour}",
    "vary": "{epsilon: [2 min, 5 h]}",
    "data": "[{type: counts, path: counts.csv}]",
}
_TYPE_HINTS = {
    "traits": ", where NAME is lognormal, normal or uniform",
    "cues": ", where NAME is evolving for a cue that diffuses or changes",
}


def key_path(error: ErrorDetails, data: Any) -> KeyPath:
    """The error's location, less the steps that shorthands and choices added to it."""
    path: list[str | int] = []
    location = error["loc"]
    for position, step in enumerate(location):
        is_last = position == len(location) - 1
        if (isinstance(data, dict) and step in data) or (
            isinstance(data, list) and isinstance(step, int) and step < len(data)
        ):
            data = data[step]  # type: ignore[index]
            path.append(step)
        elif is_last and error["type"] == "missing" and isinstance(step, str):
            path.append(step)
    return tuple(path)


def explain(error: ErrorDetails) -> str:
    """What is wrong, and how to mend it."""
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    last = error["loc"][-1] if error["loc"] else ""
    if kind == "value_error":
        return str(context["error"])
    if kind == "extra_forbidden":
        return _unknown_key(str(last), value.known)
    if kind == "missing":
        return _missing(last)
    if kind in ("literal_error", "union_tag_invalid"):
        options = re.findall(r"'(\w+)'", context.get("expected") or context["expected_tags"])
        word = context.get("tag", value)
        close = suggestion(str(word), options)
        return f"{shown(word)} is not a choice here.{close} Choose from {', '.join(options)}."
    if kind == "union_tag_not_found":
        kinds = _TYPE_HINTS.get(str(error["loc"][0]), "")
        return f"the mapping does not say what it is. Add `type: NAME`{kinds}."
    if kind in _BOUNDS:
        name, words = _BOUNDS[kind]
        return f"{shown(value)} is out of range. Make it {words} {context[name]:g}."
    if kind == "too_long":
        hint = " Write a decimal comma as a point." if context["max_length"] == 2 else ""
        return f"there are too many values: the limit is {context['max_length']}.{hint}"
    if kind == "too_short":
        return "it is empty. Give at least one entry."
    if kind in _EXPECTED:
        expected = _EXPECTED[kind]
        if kind in ("dict_type", "model_type") and last in _EXAMPLES:
            expected = f"a mapping, such as {_EXAMPLES[str(last)]}"
        return f"{shown(value)} does not fit here. Write {expected}."
    return f"{error['msg']}."


def _unknown_key(key: str, known: list[str]) -> str:
    hint = suggestion(key, known)
    if ":" in key:
        hint = " Put a space after the colon."
    elif key == "vary" and "condition" in known:
        hint = " To let a value differ between conditions, list its key in `fit.separate`."
    elif key[:1].isdigit():
        hint = " If it is the end of a number, write the decimal comma as a point."
    return f"unknown key.{hint} The keys here are {', '.join(known)}."


def _missing(key: str | int) -> str:
    if isinstance(key, int):
        return "the list is too short. Give two values, such as [0, 1]."
    example = f", such as {key}: {_EXAMPLES[key]}" if key in _EXAMPLES else ""
    return f"this key is missing. Add it{example}."
