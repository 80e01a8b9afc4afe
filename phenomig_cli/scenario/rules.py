"""Schema of the rules, and of what they read: traits, cell types and cues."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, WrapSerializer

from phenomig_cli.readers.text import keyword, parse_number
from phenomig_cli.scenario.base import AnyQuantity, Diffusivity, Number, Section, choice
from phenomig_cli.scenario.expression import is_name, parse_syntax
from phenomig_cli.scenario.fields import (
    AnyField,
    Constant,
    FieldSpec,
    ascending,
    expand_field,
    shorten_field,
)

_LARGEST_CV = 10  # beyond it, most of a lognormal trait's variance lies past its cut-off


class LognormalTrait(Section):
    type: Literal["lognormal"] = "lognormal"
    cv: Annotated[Number, Field(ge=0, le=_LARGEST_CV)]
    """The standard deviation. The mean is 1."""


class NormalTrait(Section):
    type: Literal["normal"] = "normal"
    mean: AnyQuantity = 0.0
    """The mean."""
    sd: Annotated[AnyQuantity, Field(ge=0)]
    """The standard deviation."""


class UniformTrait(Section):
    type: Literal["uniform"] = "uniform"
    between: Annotated[tuple[AnyQuantity, AnyQuantity], AfterValidator(ascending)]
    """The least and the greatest value."""


AnyTrait = LognormalTrait | NormalTrait | UniformTrait
Trait = Annotated[AnyTrait, Field(discriminator="type"), choice(AnyTrait)]


class CellType(Section):
    share: Annotated[Number, Field(ge=0)] | None = None
    """Its weight among the first cells. If no type has one, `initial` says how many there are."""
    initial: FieldSpec | None = None
    """Where cells of this type start; as the scenario's `initial` if unset."""


def _as_cell_type(value: Any) -> Any:
    if isinstance(value, dict) and (laws := [key for key in value if key in Rules.model_fields]):
        raise ValueError(f"types differ through `rules`, as in {laws[0]}: where(leader, 2, 1).")
    return value if isinstance(value, dict | CellType) else {"share": value}


CellTypeSpec = Annotated[
    CellType, BeforeValidator(_as_cell_type, json_schema_input_type=CellType | float | None)
]


def _readable(name: str) -> str:
    if not is_name(name):
        raise ValueError(
            "an expression could not read this name. Start it with a letter, and use only letters, "
            "digits and _."
        )
    return name


Name = Annotated[str, AfterValidator(_readable)]


def _expression(value: Any) -> str:
    if not isinstance(value, str | int | float):
        raise ValueError("write one expression, such as exp(2 * h1), or where(leader, 2, 1).")
    text = str(value).replace(",", ".") if parse_number(str(value)) is not None else str(value)
    parse_syntax(text)
    return text


RuleText = Annotated[str, BeforeValidator(_expression, json_schema_input_type=str | float)]


class EvolvingCue(Section):
    """A cue c that obeys ∂c/∂t = diffusion × Δc + change. It passes no wall."""

    type: Literal["evolving"] = "evolving"
    initial: FieldSpec = Constant(value=0)
    """Its value at the start."""
    diffusion: Annotated[Diffusivity, Field(ge=0)] = 0.0
    """Its diffusion coefficient."""
    change: RuleText | None = None
    """How fast it is made, or used up if negative. It may read cues and densities."""


def _expand_cue(value: Any) -> Any:
    if isinstance(value, str) and keyword(value) == "evolving":
        return {"type": "evolving"}
    return expand_field(value)


AnyCue = AnyField | EvolvingCue
CueSpec = Annotated[
    AnyCue,
    Field(discriminator="type"),
    BeforeValidator(_expand_cue, json_schema_input_type=AnyCue | float | str),
    WrapSerializer(shorten_field),
]


class Rules(Section):
    direction: RuleText | None = None
    """Multiplies the weight of a new heading."""
    speed: RuleText | None = None
    """Multiplies the speed that is drawn at a turn."""
    turning: RuleText | None = None
    """Multiplies the turning rate μ."""
    switching: RuleText | None = None
    """Multiplies the switching rate λ."""
    division: RuleText | None = None
    """Multiplies `growth.rate`."""
    death: RuleText | None = None
    """Multiplies `growth.death`."""
    phenotype: RuleText | None = None
    """Replaces the phenotype that the substrate induces. It is clipped to [0, 1]."""

    def in_force(self) -> dict[str, str]:
        """The rules that are set, without any factor that is just 1."""
        given: dict[str, str] = self.model_dump(exclude_none=True)
        return {
            law: text
            for law, text in given.items()
            if law == "phenotype" or parse_syntax(text).data != 1
        }
