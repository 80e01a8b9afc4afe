"""The rules as formulas in a cell's state. This is the one description that all solvers read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from phenomig_cli.fields.formulas import (
    AHEAD,
    HEADING,
    INHERITED,
    PHENOTYPE,
    STRAIGHT,
    TIME,
    depends_on,
    largest_parts,
    renumbered,
    starting_at,
    substituted,
)
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.expression import (
    Formula,
    apply,
    constant,
    parse_expression,
    parse_syntax,
    variable,
)
from phenomig_cli.scenario.names import HEADINGS, Vocabulary

CELL_TYPE = INHERITED  # the number of a cell's type, in the order of the scenario
FIRST_TRAIT = INHERITED + 1  # and the others after it, likewise

# The coordinates, by what they say of a cell.
PLACE = frozenset(range(TIME))
PLACE_AND_TIME = PLACE | {TIME}
PLACE_AHEAD = frozenset(range(AHEAD, INHERITED))
BY_HEADING = frozenset(range(HEADING, INHERITED))  # all that changes with the heading

_CELL_STATE = {"phenotype": PHENOTYPE, "straight": STRAIGHT} | {
    name: HEADING + axis for axis, name in enumerate(HEADINGS)
}
_OBLIQUE = 0.5  # a cosine that makes no term of a rule vanish


@dataclass(frozen=True, eq=False)
class Rule:
    law: str  # its key in `rules`
    formula: Formula
    terms: dict[str, Formula]  # what it reads, as the user wrote it, but for fixed numbers

    @cached_property
    def reads(self) -> set[int]:
        """The coordinates that it depends on."""
        return depends_on(self.formula)

    def fields(self) -> Iterator[Formula]:
        """Its largest parts that read only time and one place. A grid must follow their edges."""
        for part in largest_parts(self.formula, [PLACE_AND_TIME, PLACE_AHEAD | {TIME}]):
            yield renumbered(part, AHEAD, 0)

    def for_one_cell(self, own: Mapping[int, float]) -> Formula:
        """The whole as a field, for a cell with these values and some oblique heading."""
        here = renumbered(self.formula, AHEAD, 0)
        state = depends_on(here) - PLACE_AND_TIME
        return substituted(here, {key: constant(own.get(key, _OBLIQUE)) for key in state})


def held_within(formula: Formula, least: float, most: float) -> Formula:
    """Clipped. A value that is not finite stays so, to be reported."""
    clipped = apply("min", apply("max", formula, least), most)
    return apply("add", clipped, apply("multiply", formula, 0))


def rules_of(
    scenario: Scenario, cues: Mapping[str, Formula], shares: Sequence[Formula]
) -> dict[str, Rule]:
    """The rules in force. `shares` are those of the substrates, in the scenario's order."""
    if not (texts := scenario.rule_texts):
        return {}
    vocabulary = Vocabulary(scenario)

    def meaning_of(node: Formula) -> Formula | None:
        if node.op == "ahead":
            return renumbered(node.args[0].rewritten(meaning_of), 0, AHEAD)
        if node.op != "name":
            return None
        kind, name = vocabulary.meaning(node.data)
        match kind:
            case "cue":
                return cues[name]
            case "substrate":
                return shares[list(scenario.substrates).index(name)]
            case "cell state":
                return variable(_CELL_STATE[name])
            case "trait":
                return variable(FIRST_TRAIT + list(scenario.traits or ()).index(name))
            case "cell type":
                number = list(scenario.cell_types or ()).index(name)
                return apply("equal", variable(CELL_TYPE), number)
        return starting_at(scenario.time.start, parse_expression(name, scenario.parameters))

    def rule(law: str, written: Formula) -> Rule:
        leaves = (node for node in written.walk() if node.op in ("name", "ahead"))
        terms = {n.data or f"ahead({n.args[0].data})": n.rewritten(meaning_of) for n in leaves}
        varying = {name: term for name, term in terms.items() if depends_on(term)}
        return Rule(law, written.rewritten(meaning_of), varying)

    return {law: rule(law, parse_syntax(text)) for law, text in texts.items()}
