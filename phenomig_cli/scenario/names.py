"""What each name in an expression means, and where it may be read."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from phenomig_cli.readers.text import shown, suggestion
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.expression import (
    CONSTANTS,
    DENSITY,
    VARIABLES,
    Formula,
    as_read,
    density_of,
    is_density,
    is_name,
)
from phenomig_cli.scenario.schema import Scenario

HEADINGS = ("h1", "h2", "h3")
AT_A_TURN = ("direction", "speed")  # the rules that see both the old heading and the new

Kind = Literal[
    "coordinate",
    "constant",
    "parameter",
    "cell state",
    "trait",
    "cell type",
    "substrate",
    "cue",
    "density",
]
_IN_FIELDS: tuple[Kind, ...] = ("coordinate", "constant", "parameter")
_SENSED: tuple[Kind, ...] = ("substrate", "cue", "density")
_FIELD_TYPES = ("linear", "plateau", "gaussian")  # a slip in one of these is read as an expression
_INSTEAD = {"x": "x1", "y": "x2", "z": "x3", "time": "t", "heading": "h1"}
_NOT_A_WORD = r"\W+"
_AS_A_CUE = "Give the same field a name under `cues`."
# Names that one would expect a rule to read, and why it cannot.
_UNREADABLE = {
    "ecm": f"the ECM already weighs every heading. {_AS_A_CUE}",
    "walls": f"walls only reflect cells. {_AS_A_CUE}",
    "speed": "rules are what set it. Read what it follows from: a substrate, a cue or a trait.",
    "epsilon": "rules are factors on the rates that it sets. Give the number under `parameters`.",
    "age": "a cell does not know when it was born. For a lag in all cells, use t.",
}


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
            "cell state": ["phenotype", *HEADINGS, "straight"],
            "density": [DENSITY, *map(density_of, scenario.cell_types or ())],
            "parameter": [*(scenario.parameters or ())],
            "trait": [*(scenario.traits or ())],
            "cell type": [*(scenario.cell_types or ())],
            "substrate": [*vars(scenario).get("substrates", ())],
            "cue": [*(scenario.cues or ())],
        }
        self._regions = [as_read(name) for name in scenario.regions or ()]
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
                yield self._not_for_rules(name)
            elif name == "straight" and law not in AT_A_TURN:
                yield (
                    "`straight` compares the new heading with the old, so only `direction` and "
                    "`speed`, which act at a turn, can read it. Use h1 for the present heading."
                )
            else:
                yield from self._ambiguous(name, self._meanings[name]) or self._off_axis(name)
        for name in (node.args[0].data for node in rule.walk() if node.op == "ahead"):
            kinds = [meaning.kind for meaning in self._meanings.get(name, ())]
            if kinds and not set(_SENSED) & set(kinds):
                cure = "Write it without ahead(…), or make it a cue"
                if kinds[0] == "cell type":
                    cure = f"Write ahead({density_of(name)})"
                yield (
                    f"{shown(name)} is a {kinds[0]}, and only a substrate, a cue or a density can "
                    f"be sensed ahead. {cure}."
                )

    def mistakes_in_change(self, change: Formula) -> Iterator[str]:
        if any(node.op == "ahead" for node in change.walk()):
            yield "a cue has no heading to look along, so only `rules` can use ahead(…)."
        for name in change.names():
            if name not in self._meanings:
                yield self._not_for_rules(name).replace("a rule", "a cue's change")
            elif (kind := self.meaning(name).kind) in (*_IN_FIELDS, *_SENSED):
                yield from self._ambiguous(name, self._meanings[name]) or self._off_axis(name)
            else:
                cure = density_of(name) if kind == "cell type" else DENSITY
                yield (
                    f"{shown(name)} belongs to a single cell, and a cue changes with all the cells "
                    f"at a place. Use {cure}."
                )

    def _not_for_rules(self, name: str) -> str:
        if is_density(name):
            densities = [each for each in self._meanings if is_density(each)]
            return (
                f"{shown(name)} names no cell type.{suggestion(name, densities[1:])} Use "
                f"{', '.join(densities)}, or add the type to `cell_types`."
            )
        if name in _UNREADABLE:
            return f"a rule cannot read {shown(name)}: {_UNREADABLE[name]}"
        if name in self._regions:
            return f"{shown(name)} is a region, which only counts cells. {_AS_A_CUE}"
        for known, (meaning, *_) in self._meanings.items():
            if not (is_name(known) or is_density(known)) and name in re.split(_NOT_A_WORD, known):
                return (
                    f"a rule cannot read the name {shown(meaning.name)}. Rename it with only "
                    f"letters, digits and _, as {'_'.join(re.split(_NOT_A_WORD, meaning.name))}."
                )
        usable = [n for n in self._meanings if is_name(n) and n != "π" and not self._off_axis(n)]
        advice = f"{', '.join(usable)}, or add it to `parameters`, `cues` or `traits`"
        return _unknown(name, usable, advice)

    def _ambiguous(self, name: str, meanings: list[Meaning]) -> list[str]:
        kinds = " and ".join(f"a {meaning.kind}" for meaning in meanings)
        last = meanings[-1]
        capitals = ", as capitals do not count" * (len({each.name for each in meanings}) > 1)
        cure = f"Rename the {last.kind} {shown(last.name)}."
        return [f"{shown(name)} is both {kinds}{capitals}. {cure}"] if len(meanings) > 1 else []

    def _off_axis(self, name: str) -> list[str]:
        for names in (AXES, HEADINGS):
            if name in names[self.dimensions :]:
                axis, usable = AXES[names.index(name)], " or ".join(names[: self.dimensions])
                return [f"the domain has no axis {axis}. Use {usable}."]
        return []


def _unknown(name: str, known: list[str], advice: str) -> str:
    if name in _INSTEAD:
        paper = " The paper's y is `phenotype`." * (name == "y" and "phenotype" in known)
        return f"unknown name {shown(name)}. Write {_INSTEAD[name]} for it.{paper}"
    return f"unknown name {shown(name)}.{suggestion(name, known)} Use {advice}."
