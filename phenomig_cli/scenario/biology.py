"""Schema of the assay: where the cells are, what they sit on and how they behave."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from phenomig_cli.readers import units
from phenomig_cli.scenario.base import (
    Density,
    Length,
    Number,
    PositiveLength,
    Rate,
    Section,
    Speed,
    Spelled,
    checked,
    choice,
    single,
)
from phenomig_cli.scenario.fields import Axis, FieldSpec, Interval

Fraction = Annotated[Number, Field(ge=0, le=1)]


def _unit_of(dimension: units.Dimension) -> AfterValidator:
    def check(text: str) -> str:
        if checked(units.measure(text, dimension)) <= 0:
            raise ValueError(f"a unit must be positive, such as '{dimension.example}'.")
        return text

    return AfterValidator(check)


class Units(Section):
    length: Annotated[str, _unit_of(units.LENGTH)] = units.DEFAULT_LENGTH
    """What a bare length means."""
    time: Annotated[str, _unit_of(units.TIME)] = units.DEFAULT_TIME
    """What a bare time means."""

    @property
    def sizes(self) -> tuple[float, float]:
        """In micrometres and in hours."""
        return units.measure(self.length, units.LENGTH), units.measure(self.time, units.TIME)

    def label(self, length_power: int = 0, time_power: int = 0) -> str:
        """The unit of a quantity, such as `(100 um)^2/h`."""

        def raised(unit: str, power: int) -> str:
            alone = unit.isalpha() or (length_power, time_power) in ((1, 0), (0, 1))
            return (unit if alone else f"({unit})") + (f"^{abs(power)}" if abs(power) > 1 else "")

        factors = [(self.length, length_power), (self.time, time_power)]
        above = " ".join(raised(*factor) for factor in factors if factor[1] > 0) or "1"
        return "/".join([above, *(raised(*factor) for factor in factors if factor[1] < 0)])


class Domain(Section):
    x1: Interval
    """Lower and upper wall. Alone, it makes the domain 1D."""
    x2: Interval | None = None
    """The second axis."""
    x3: Interval | None = None
    """The third axis."""

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [bounds for bounds in (self.x1, self.x2, self.x3) if bounds is not None]


Wall = Annotated[Literal["closed", "periodic"], Spelled]


class Boundary(Section):
    x1: Wall = "closed"
    """Closed walls reflect cells; a periodic axis wraps."""
    x2: Wall = "closed"
    """As x1."""
    x3: Wall = "closed"
    """As x1."""


def _every_axis(value: Any) -> Any:
    """`NAME`, or `type: NAME` in a mapping, stands for every axis that is not named."""
    if isinstance(value, str):
        value = {"type": value}
    if not isinstance(value, dict) or "type" not in value:
        return value
    if str(value["type"]).strip().lower() not in ("closed", "periodic"):
        raise ValueError("choose closed or periodic, or give one for each axis: {x1: periodic}.")
    named = {axis: kind for axis, kind in value.items() if axis != "type"}
    return dict.fromkeys(Boundary.model_fields, value["type"]) | named


BoundarySpec = Annotated[
    Boundary, BeforeValidator(_every_axis, json_schema_input_type=Boundary | Wall)
]


class Substrate(Section):
    speed: Annotated[Speed, Field(ge=0)]
    """The mean speed of a cell that senses only this substrate."""
    phenotype: Fraction = 0.0
    """The phenotype that it induces: 0 senses nearest, 1 furthest."""


class Stripes(Section):
    type: Literal["stripes"] = "stripes"
    across: Axis = "x1"
    """The axis along which the stripes alternate."""
    order: Annotated[tuple[str, ...], Field(min_length=1, max_length=10_000)] | None = None
    """Substrate names, from the lower wall; each substrate once if unset."""
    widths: tuple[PositiveLength, ...] | None = None
    """One per stripe, adding up to the domain; equal if unset."""


class Concentrations(Section):
    type: Literal["fields"] = "fields"
    concentrations: dict[str, FieldSpec]
    """A field for each substrate. Only their ratios matter."""
    background: str | None = None
    """The substrate wherever all concentrations are zero."""


AnyLayout = Stripes | Concentrations
Layout = Annotated[AnyLayout, Field(discriminator="type"), choice(AnyLayout, "stripes")]


class PlainWeight(Section):
    type: Literal["edge", "uniform", "linear"] = "edge"


class ExponentialWeight(Section):
    type: Literal["exponential"] = "exponential"
    decay: PositiveLength
    """The length over which the weight falls by a factor e."""


AnyWeight = PlainWeight | ExponentialWeight
Weight = Annotated[AnyWeight, Field(discriminator="type"), choice(AnyWeight)]


def _pair(value: Any) -> Any:
    return [single(value), value] if isinstance(value, str | int | float) else value


def _ordered(radii: tuple[float, float]) -> tuple[float, float]:
    if radii[0] > radii[1]:
        raise ValueError("the first radius exceeds the second. Write [smallest, largest].")
    return radii


class Sensing(Section):
    radius: Annotated[
        tuple[Annotated[Length, Field(gt=0)], Annotated[Length, Field(gt=0)]],
        BeforeValidator(_pair, json_schema_input_type=Any),
        AfterValidator(_ordered),
    ]
    """The sensing radius at phenotypes 0 and 1."""
    weight: Weight = PlainWeight()
    """How distance weighs the ECM, which sets the direction."""
    speed_weight: Weight | None = None
    """How distance weighs the substrates, which set the speed; as `weight` if unset."""


class PlainKernel(Section):
    type: Literal["dirac", "uniform"] = "dirac"


class VonMisesKernel(Section):
    type: Literal["von_mises", "half_von_mises"]
    concentration: Annotated[Number, Field(ge=0, le=500)] = 2.0
    """k: the larger, the narrower."""
    memory: Fraction = 0.0
    """m: the kernel is centred on m y′ + (1 − m) y_K."""


AnyKernel = PlainKernel | VonMisesKernel
Kernel = Annotated[AnyKernel, Field(discriminator="type"), choice(AnyKernel)]


class DiracSpeeds(Section):
    type: Literal["dirac"] = "dirac"


class BetaSpeeds(Section):
    type: Literal["beta"] = "beta"
    max_speed: Annotated[Speed, Field(gt=0)]
    """The upper end of the distribution, above every substrate's speed."""
    concentration: Annotated[Number, Field(ge=0.01, le=1e6)] = 10.0
    """The sum of the two shape parameters: the larger, the narrower."""


class GammaSpeeds(Section):
    type: Literal["gamma"] = "gamma"
    cv: Annotated[Number, Field(ge=0, le=3)]
    """The standard deviation of the speed, over its mean."""


AnySpeeds = DiracSpeeds | BetaSpeeds | GammaSpeeds
Speeds = Annotated[AnySpeeds, Field(discriminator="type"), choice(AnySpeeds)]


class Rates(Section):
    turning: Annotated[Rate, Field(gt=0)] | None = None
    """μ; 1/ε if unset."""
    switching: Annotated[Rate, Field(ge=0)] | None = None
    """λ; 1/ε if unset. With 0, a cell keeps its first phenotype."""

    @property
    def are_both_set(self) -> bool:
        return self.turning is not None and self.switching is not None


ByPhenotype = Annotated[
    tuple[Annotated[Rate, Field(ge=0)], Annotated[Rate, Field(ge=0)]],
    BeforeValidator(_pair, json_schema_input_type=Any),
]


class Growth(Section):
    rate: ByPhenotype = (0.0, 0.0)
    """Divisions per cell and time, with no crowding: one value, or those at phenotypes 0 and 1."""
    death: ByPhenotype = (0.0, 0.0)
    """Deaths per cell and time, likewise."""
    capacity: Annotated[Density, Field(gt=0)] | None = None
    """The density at which division stops; without it, growth has no limit."""

    @property
    def fastest(self) -> float:
        return max(*self.rate, *self.death)

    @property
    def crowds(self) -> bool:
        """Whether cells depend on each other."""
        return self.capacity is not None and max(self.rate) > 0
