"""What each name in an expression means, and where it may be read."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from phenomig_cli.readers.text import shown, suggestion
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.expression import CONSTANTS, VARIABLES, Formula, as_read
from phenomig_cli.scenario.schema import Scenario

HEADINGS = ("h1", "h2", "h3")
AT_A_TURN = ("direction", "speed")  # the rules that see both the old heading and the new

Kind = Literal[
    "coordinate", "constant", "parameter", "cell state", "trait", "cell type", "substrate", "cue"
]
_IN_FIELDS: tuple[Kind, ...] = ("coordinate", "constant", "parameter")
_FIELD_TYPES = ("linear", "plateau", "gaussian")  # a slip in one of these is read as an expression
_INSTEAD = {"x": "x1", "y": "x2", "z": "x3", "time": "t", "heading": "h1"}


class Meaning(NamedTuple):
    kind: Kind
    name: str  # as the scenario spells it


class Vocabulary:
    """The names that a scenario's expressions may use."""

    def __init__(self, scenario: Scenario) -> None:
        self.dimensions = len(scenario.axes) if "domain" in vars(scenario) else len(AXES)
        names: dict[Kind, list[str]] = {
            "coordinate": [*VARIABLES],
            "constant": [*CONSTANTS],
            "parameter": [*(scenario.parameters or ())],
            "cell state": ["phenotype", *HEADINGS, "straight"],
            "trait": [*(scenario.traits or ())],
            "cell type": [*(scenario.cell_types or ())],
            "substrate": [*vars(scenario).get("substrates", ())],
            "cue": [*(scenario.cues or ())],
        }
        self._meanings: dict[str, list[Meaning]] = {}
        for kind, spellings in names.items():
            for name in spellings:
                self._meanings.setdefault(as_read(name), []).append(Meaning(kind, name))

    def meaning(self, name: str) -> Meaning:
        """For a name in a rule that has no mistakes."""
        return self._meanings[name][0]

    def read_by(self, rule: Formula) -> list[Meaning]:
        return [self.meaning(name) for name in rule.names()]

    def mistakes_in_field(self, field: Formula) -> Iterator[str]:
        known = [name for name in self._meanings if self._in_fields(name)]
        if any(node.op == "ahead" for node in field.walk()):
            yield "a field has no heading to look along, so only `rules` can use ahead(…)."
        for name in field.names():
            if name in known:
                yield from self._ambiguous(name, self._in_fields(name)) or self._off_axis(name)
            elif name in self._meanings:
                yield (
                    f"{shown(name)} is a {self.meaning(name).kind}, and a field reads only place, "
                    "time and `parameters`. Use it in `rules`."
                )
            else:
                yield _unknown(name, [*known, *_FIELD_TYPES], "x1, x2, x3, t, pi, e or a parameter")

    def _in_fields(self, name: str) -> list[Meaning]:
        return [meaning for meaning in self._meanings[name] if meaning.kind in _IN_FIELDS]

    def mistakes_in_rule(self, law: str, rule: Formula) -> Iterator[str]:
        for name in rule.names():
            if name not in self._meanings:
                usable = [known for known in self._meanings if not self._off_axis(known)]
                advice = f"{', '.join(usable)}, or add it to `parameters`, `cues` or `traits`"
                yield _unknown(name, usable, advice)
            elif name == "straight" and law not in AT_A_TURN:
                yield (
                    "`straight` compares the new heading with the old, so only `direction` and "
                    "`speed`, which act at a turn, can read it. Use h1 for the present heading."
                )
            else:
                yield from self._ambiguous(name, self._meanings[name]) or self._off_axis(name)
        for name in (node.args[0].data for node in rule.walk() if node.op == "ahead"):
            kinds = [meaning.kind for meaning in self._meanings.get(name, ())]
            if kinds and not {"substrate", "cue"} & set(kinds):
                yield (
                    f"{shown(name)} is a {kinds[0]}, and only a substrate or a cue can be sensed "
                    "ahead. Write it without ahead(…), or make it a cue."
                )

    def _ambiguous(self, name: str, meanings: list[Meaning]) -> list[str]:
        kinds = " and ".join(f"a {meaning.kind}" for meaning in meanings)
        return [f"{shown(name)} is both {kinds}. Rename one."] if len(meanings) > 1 else []

    def _off_axis(self, name: str) -> list[str]:
        for names in (AXES, HEADINGS):
            if name in names[self.dimensions :]:
                axis, usable = AXES[names.index(name)], " or ".join(names[: self.dimensions])
                return [f"the domain has no axis {axis}. Use {usable}."]
        return []


def _unknown(name: str, known: list[str], advice: str) -> str:
    if name in _INSTEAD:
        return f"unknown name {shown(name)}. Write {_INSTEAD[name]} for it."
    return f"unknown name {shown(name)}.{suggestion(name, known)} Use {advice}."
