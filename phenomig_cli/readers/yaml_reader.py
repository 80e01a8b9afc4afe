"""YAML to a tree of text that remembers its lines.

Scalars stay text until the schema says what they are, so `1e-3`, `010` and `no` cannot be misread.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import yaml

from phenomig_cli.common.errors import Place, Problem, ScenarioError
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import keyword

KeyPath = tuple[str | int, ...]
_EMPTY = ("", "~", "null", "Null", "NULL")
_REMEMBERED = 16  # parsed texts: a sweep or a fit reads the same few for each of its runs
# In these sections of a scenario, the user chooses the keys.
_INNER_NAMES = (("layout", "concentrations"), ("fit", "models"))
OWN_NAMES = ("substrates", "regions", "parameters", "cues", "traits", "cell_types")
_Pair = tuple[yaml.Node, yaml.Node]


@dataclass
class YamlEntry:
    """A value and the place where it was written."""

    value: "dict[str, YamlEntry] | list[YamlEntry] | str | None"
    place: Place

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        if isinstance(self.value, list):
            return [entry.plain() for entry in self.value]
        return self.value

    def places(self, path: KeyPath = ()) -> dict[KeyPath, Place]:
        found = {path: self.place}
        if isinstance(self.value, dict):
            for key, entry in self.value.items():
                found |= entry.places((*path, key))
        elif isinstance(self.value, list):
            for index, entry in enumerate(self.value):
                found |= entry.places((*path, index))
        return found


def dotted(path: KeyPath) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path).removeprefix(".")


def spelled(key: str, parent: KeyPath) -> str:
    """A key in its one spelling, unless it is a name that the user chose."""
    named = parent in _INNER_NAMES or (len(parent) == 1 and parent[0] in OWN_NAMES)
    return key.strip() if named or holds_dotted_keys(parent) else keyword(key)


def holds_dotted_keys(path: KeyPath) -> bool:
    """Whether the path lies in a `vary` or a `set` of a fit, of its data or of its models."""
    is_part = path[:2] in (("fit", "data"), ("fit", "models"))
    return path[:2] == ("fit", "vary") or (is_part and path[3:4] in (("set",), ("vary",)))


def find_key(mapping: dict[str, Any], key: str) -> str | None:
    return next((known for known in mapping if known.casefold() == key.casefold()), None)


def read_yaml(text: str, origin: Place, problems: list[Problem], path: KeyPath = ()) -> YamlEntry:
    """Parse the text. Mistakes that leave the rest readable are added to `problems`."""
    reader = _Reader(origin, problems)
    try:
        node = _parsed(reader.without_tabs(text))
    except yaml.MarkedYAMLError as error:
        raise reader.syntax_error(error) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0))
        reason = str(error).splitlines()[0]
        raise reader.fatal(line, f"not valid YAML: {reason}. Remove that character.") from None
    return YamlEntry(None, reader.place(0)) if node is None else reader.entry(node, path, 0)


@lru_cache(_REMEMBERED)
def _parsed(text: str) -> yaml.Node | None:
    """The nodes are shared, and must not be changed."""
    node: yaml.Node | None = yaml.compose(text, _Loader)
    return node


class _Loader(yaml.BaseLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise self._too_deep()
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def fetch_flow_collection_start(self, TokenClass: Any) -> None:
        # The scanner looks ahead, and is quadratic in the number of open brackets.
        if self.flow_level > limits.NESTING:
            raise self._too_deep()
        super().fetch_flow_collection_start(TokenClass)

    def _too_deep(self) -> yaml.MarkedYAMLError:
        problem = f"nesting is deeper than the limit of {limits.NESTING} levels"
        return yaml.MarkedYAMLError(None, None, problem, self.get_mark())


class _Reader:
    def __init__(self, origin: Place, problems: list[Problem]) -> None:
        self.origin = origin
        self.problems = problems
        self.values = 0

    def place(self, line: int) -> Place:
        return self.origin if self.origin.line is None else Place(self.origin.source, line + 1)

    def fatal(self, line: int, message: str) -> ScenarioError:
        return ScenarioError([*self.problems, Problem(self.place(line), "", message)])

    def syntax_error(self, error: yaml.MarkedYAMLError) -> ScenarioError:
        line = error.problem_mark.line if error.problem_mark else 0
        context = f" {error.context}" if error.context else ""
        if error.context_mark and error.context_mark.line != line:
            context += f" from line {error.context_mark.line + 1}"
        return self.fatal(
            line,
            f"not valid YAML: {error.problem}{context}. Check the brackets and the indentation, "
            "and put quotes around text that holds a colon or a comma.",
        )

    def without_tabs(self, text: str) -> str:
        indents = [
            (number, match[1])
            for number, line in enumerate(text.split("\n"))
            if (match := re.match(r"([ \t]+)[^\s#]", line))
        ]
        tabbed = [number for number, indent in indents if "\t" in indent]
        if tabbed and any(indent.startswith(" ") for _, indent in indents):
            message = "the indentation mixes tabs and spaces, which is ambiguous. Use spaces."
            raise self.fatal(tabbed[0], message)
        return re.sub(r"(?m)^\t+", lambda tabs: "    " * len(tabs[0]), text).replace("\t", " ")

    def entry(self, node: yaml.Node, path: KeyPath, line: int) -> YamlEntry:
        self.values += 1
        if self.values > limits.VALUES or len(path) > limits.NESTING:
            raise self.fatal(
                line,
                f"the file, with its aliases expanded, exceeds the limit of {limits.VALUES:,} "
                f"values or {limits.NESTING} levels. Remove aliases that repeat or nest.",
            )
        place = self.place(line)
        if node.tag not in _PLAIN_TAGS:
            self.problems.append(Problem(place, dotted(path), "YAML tags are not read. Remove it."))
        if isinstance(node, yaml.MappingNode):
            return YamlEntry(self.mapping(node, path), place)
        if isinstance(node, yaml.SequenceNode):
            self.check_commas(node, path)
            items = enumerate(node.value)
            return YamlEntry(
                [self.entry(n, (*path, i), n.start_mark.line) for i, n in items], place
            )
        return YamlEntry(_scalar(node), place)

    def mapping(self, node: yaml.MappingNode, path: KeyPath) -> dict[str, YamlEntry]:
        entries: dict[str, YamlEntry] = {}
        inherited: dict[str, YamlEntry] = {}
        seen: dict[str, int] = {}
        for key_node, value_node in _rejoin_commas(node.value):
            line = key_node.start_mark.line
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.fatal(line, "a key must be plain text, not a list or a mapping.")
            merged = value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]
            if key_node.value == "<<" and all(isinstance(n, yaml.MappingNode) for n in merged):
                for other in reversed(merged):  # the first one in a list wins
                    self.values += 1
                    if other.end_mark.index >= node.end_mark.index:
                        raise self.fatal(line, "a mapping cannot merge itself. Remove the alias.")
                    if self.values > limits.VALUES:
                        raise self.fatal(
                            line, f"its merges exceed the limit of {limits.VALUES:,} values."
                        )
                    inherited |= self.mapping(other, path)
                continue
            key = spelled(_scalar(key_node) or key_node.value, path)
            if key.casefold() in seen:
                message = f"duplicate key, first on line {seen[key.casefold()]}. Keep only one."
                message += " Capitals do not count." * (key not in entries)
                self.problems.append(Problem(self.place(line), dotted((*path, key)), message))
                continue
            seen[key.casefold()] = line + 1
            entries[key] = self.entry(value_node, (*path, key), line)
        return inherited | entries

    def check_commas(self, node: yaml.SequenceNode, path: KeyPath) -> None:
        """Refuse `[0,5, 1]`, which YAML would read as three numbers."""
        pairs = list(pairwise(node.value))
        tight = [(a, b) for a, b in pairs if _split_number(a, b)]
        spaced = any(b.start_mark.index > a.end_mark.index + 1 for a, b in pairs)
        for a, b in tight:
            if spaced or re.match(r"0[0-9]", b.value):
                message = (
                    f"{a.value},{b.value} in a list could be two numbers or have a decimal comma. "
                    f"Write {a.value}.{b.value}, or put a space after the comma."
                )
                self.problems.append(Problem(self.place(a.start_mark.line), dotted(path), message))
                return


_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map", "int", "float")}


def _scalar(node: Any) -> str | None:
    text: str = node.value.encode("utf-8", "replace").decode().replace("\0", "")
    if node.style:
        return text
    if len(text) > 1 and text[0] in "“‘„" and text[-1] in "”’“":
        return text[1:-1]
    return None if text in _EMPTY else text


def _split_number(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether two nodes are the halves of something like `0,6`."""
    return (
        isinstance(left, yaml.ScalarNode)
        and isinstance(right, yaml.ScalarNode)
        and right.start_mark.index == left.end_mark.index + 1
        and re.fullmatch(r"[-+−–]?[0-9]+", left.value) is not None
        and re.match(r"[0-9]+(?![0-9.])", right.value) is not None
    )


def _split_call(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether the first of two nodes leaves a bracket open, as `max(x1` does."""
    if not (isinstance(left, yaml.ScalarNode) and isinstance(right, yaml.ScalarNode)):
        return False
    return bool(not left.style and left.value.count("(") > left.value.count(")"))


def _rejoin_commas(pairs: list[_Pair]) -> list[_Pair]:
    """Undo YAML's reading of `{speed: 0,6}` as a speed of 0 and an empty key 6.

    Likewise for `{speed: max(x1, 0)}`.
    """
    joined: list[_Pair] = []
    for key, value in pairs:
        last = joined[-1][1] if joined and value.value == "" else None
        if last and (_split_number(last, key) or _split_call(last, key)):
            name, whole = joined.pop()
            space = " " * (key.start_mark.index > whole.end_mark.index + 1)
            text = f"{whole.value},{space}{key.value}"
            joined.append((name, yaml.ScalarNode(whole.tag, text, whole.start_mark, key.end_mark)))
        else:
            joined.append((key, value))
    return joined
