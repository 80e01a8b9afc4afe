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
from phenomig_cli.model.live import LIVE, LIVE_AHEAD, ahead, here, live_names, rows_among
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
BY_HEADING = frozenset(range(HEADING, INHERITED)) | LIVE_AHEAD  # all that changes with it

_CELL_STATE = {"phenotype": PHENOTYPE, "straight": STRAIGHT} | {
    name: HEADING + axis for axis, name in enumerate(HEADINGS)
}
ROUNDING = 1e-6  # a factor may be this far below 0, since headings have single precision
_LIVE_SLACK = 0.05  # likewise, as a live field is extrapolated, and may overshoot a limit
_OBLIQUE = 0.5  # a cosine that makes no term of a rule vanish


@dataclass(frozen=True, eq=False)
class Rule:
    law: str  # its key in `rules`, or the name of the cue that it changes
    formula: Formula
    terms: dict[str, Formula]  # what it reads, as the user wrote it, but for fixed numbers

    @cached_property
    def reads(self) -> set[int]:
        """The coordinates that it depends on."""
        return depends_on(self.formula)

    @cached_property
    def is_live(self) -> bool:
        """Whether it reads a density or an evolving cue."""
        return bool(self.reads & LIVE)

    @property
    def slack(self) -> float:
        """How far below 0 it may be, and count as 0."""
        return _LIVE_SLACK if self.is_live else ROUNDING

    def fields(self) -> Iterator[Formula]:
        """Its largest parts that read only time and one place. A grid must follow their edges."""
        for part in largest_parts(self.formula, [PLACE_AND_TIME, PLACE_AHEAD | {TIME}]):
            yield renumbered(part, AHEAD, 0)

    def for_one_cell(self, own: Mapping[int, float]) -> Formula:
        """The whole as a field, for a cell with these values and some oblique heading."""
        local = renumbered(self.formula, AHEAD, 0)
        state = depends_on(local) - PLACE_AND_TIME
        return substituted(local, {key: constant(own.get(key, _OBLIQUE)) for key in state})


def held_within(formula: Formula, least: float, most: float) -> Formula:
    """Clipped. A value that is not finite stays so, to be reported."""
    clipped = apply("min", apply("max", formula, least), most)
    return apply("add", clipped, apply("multiply", formula, 0))


class Meanings:
    """Turns a scenario's expressions into formulas. `shares` are the substrates', in order."""

    def __init__(
        self, scenario: Scenario, given_cues: Mapping[str, Formula], shares: Sequence[Formula]
    ) -> None:
        self.scenario, self.given_cues, self.shares = scenario, given_cues, shares
        self.vocabulary = Vocabulary(scenario)

    def rule(self, law: str, text: str) -> Rule:
        written = parse_syntax(text)
        leaves = (node for node in written.walk() if node.op in ("name", "ahead"))
        terms = {n.data or f"ahead({n.args[0].data})": n.rewritten(self._of) for n in leaves}
        varying = {name: term for name, term in terms.items() if depends_on(term)}
        return Rule(law, written.rewritten(self._of), varying)

    def _of(self, node: Formula) -> Formula | None:
        if node.op == "name":
            return self._named(node.data)
        if node.op != "ahead":
            return None
        sensed = self._named(node.args[0].data)
        if rows := rows_among(sensed.variables()):
            return variable(ahead(rows[0]))
        return renumbered(sensed, 0, AHEAD)

    def _named(self, written: str) -> Formula:
        scenario, (kind, name) = self.scenario, self.vocabulary.meaning(written)
        match kind:
            case "cue" if name in self.given_cues:
                return self.given_cues[name]
            case "cue" | "density":
                return variable(here(live_names(scenario).index(name)))
            case "substrate":
                return self.shares[list(scenario.substrates).index(name)]
            case "cell state":
                return variable(_CELL_STATE[name])
            case "trait":
                return variable(FIRST_TRAIT + list(scenario.traits or ()).index(name))
            case "cell type":
                number = list(scenario.cell_types or ()).index(name)
                return apply("equal", variable(CELL_TYPE), number)
        return starting_at(scenario.time.start, parse_expression(name, scenario.parameters))
