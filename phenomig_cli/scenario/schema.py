"""The scenario: everything that defines a run, frozen and validated."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import Field, PrivateAttr

from phenomig_cli.common.errors import Place, Problem
from phenomig_cli.readers import limits
from phenomig_cli.readers.yaml_reader import KeyPath, dotted
from phenomig_cli.scenario.base import (
    AXES,
    ROUNDING,
    AnyQuantity,
    Number,
    PositiveDuration,
    PositiveLength,
    Section,
)
from phenomig_cli.scenario.biology import (
    AnyWeight,
    Boundary,
    BoundarySpec,
    Concentrations,
    DiracSpeeds,
    Domain,
    Growth,
    Kernel,
    Layout,
    PlainKernel,
    Rates,
    Sensing,
    Speeds,
    Stripes,
    Substrate,
    Units,
    VonMisesKernel,
)
from phenomig_cli.scenario.expression import as_read, is_density, parse_syntax
from phenomig_cli.scenario.fields import AnyField, Constant, EarlierRun, FieldSpec, Points
from phenomig_cli.scenario.fit import Fit
from phenomig_cli.scenario.numerics import (
    Closure,
    GridSpec,
    Macro,
    Meso,
    Micro,
    Output,
    Refine,
    Time,
)
from phenomig_cli.scenario.paths import on_disk
from phenomig_cli.scenario.rules import CellTypeSpec, CueSpec, EvolvingCue, Name, Rules, Trait

_EQUAL_RATES = 1e-9  # relative, so that one rate written in two units still equals itself


@dataclass
class Origin:
    """What came with a scenario's values. Only its input files take part in comparisons."""

    inputs: dict[str, bytes] = field(default_factory=dict, repr=False)
    sources: list[Path] = field(default_factory=list, compare=False)  # what its text came from
    start_counts_cells: bool = field(default=False, compare=False)  # if it is an earlier run
    places: dict[KeyPath, Place] = field(default_factory=dict, compare=False, repr=False)
    warnings: list[str] = field(default_factory=list, compare=False)
    notes: list[str] = field(default_factory=list, compare=False)
    fit_problems: list[Problem] = field(default_factory=list, compare=False)  # they stop only a fit

    def problem(self, path: KeyPath, message: str) -> Problem:
        """A mistake at this key, placed at the nearest line that was written."""
        written = (path[:length] for length in range(len(path), -1, -1))
        place = next((self.places[p] for p in written if p in self.places), Place("scenario"))
        return Problem(place, dotted(path), message)


def as_yaml(data: Any) -> str:
    return yaml.safe_dump(
        data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )


class Scenario(Section):
    """A cell migration assay and how to simulate it."""

    name: Annotated[str, Field(max_length=limits.NAME_CHARACTERS)] = "scenario"
    """Names the run files; the file's stem if unset."""
    description: str = ""
    """Free text."""
    units: Units = Units()
    """What bare numbers mean."""
    domain: Domain
    """The box that holds the cells. Left out, it is that of the scenario's picture."""
    pixel_size: PositiveLength | None = None
    """The width of a pixel, for that box and for lengths in px. If unset, the picture's own."""
    boundary: BoundarySpec = Boundary()
    """`closed`, `periodic`, or one of them for each axis."""
    substrates: Annotated[dict[str, Substrate], Field(min_length=1, max_length=limits.SUBSTRATES)]
    """The coatings, under names of your choice."""
    layout: Layout = Stripes()
    """Where each substrate lies."""
    walls: FieldSpec | None = None
    """Cells cannot enter where this field exceeds 0.5, and are reflected from its outline."""
    ecm: FieldSpec = Constant(value=1)
    """M, the matrix density. Cells turn towards more of it."""
    sensing: Sensing
    """How far cells probe, and how distance counts."""
    kernel: Kernel = PlainKernel()
    """K, the distribution of the phenotype after a switch."""
    speed_distribution: Speeds = DiracSpeeds()
    """ψ, the distribution of the speed about the sensed mean."""
    epsilon: PositiveDuration | None = None
    """ε, the mean time between turns and between switches. Needed unless both rates are set."""
    rates: Rates = Rates()
    """The two rates, where they differ from 1/ε."""
    growth: Growth | None = None
    """How cells divide and die."""
    parameters: dict[Name, AnyQuantity] | None = None
    """Named numbers, for any expression. A unit is converted."""
    cues: Annotated[dict[Name, CueSpec], Field(max_length=limits.CUES)] | None = None
    """Named fields that rules can read, such as an attractant. Each is given, or evolves."""
    traits: Annotated[dict[Name, Trait], Field(max_length=limits.TRAITS)] | None = None
    """Named numbers that rules can read. Each is drawn once for a cell, and inherited."""
    cell_types: Annotated[dict[str, CellTypeSpec], Field(max_length=limits.CELL_TYPES)] | None = (
        None
    )
    """Kinds of cells, which rules can read and results are told by."""
    rules: Rules | None = None
    """Expressions that change how cells turn, move, switch, divide and die."""
    initial: FieldSpec = Constant(value=1)
    """The cell density at the start."""
    population: Annotated[Number, Field(gt=0)] | None = None
    """The number of cells at the start, to which `initial` is scaled."""
    regions: Annotated[dict[str, FieldSpec], Field(max_length=limits.REGIONS)] | None = None
    """Named places, each where its field exceeds 0.5. Their cells are counted at every save."""
    time: Time
    """How long to run, and when to save."""
    grid: GridSpec
    """The grid of the solvers and of the output."""
    macro: Macro = Macro()
    """Options of `macro` and `reduced`."""
    micro: Micro = Micro()
    """Options of `micro`."""
    meso: Meso = Meso()
    """Options of `meso`."""
    refine: Refine = Refine()
    """More resolution than the grid solvers would choose."""
    output: Output = Output()
    """What to save beyond the usual."""
    fit: Fit | None = None
    """What `phenomig fit` varies, and its measurements. Other commands ignore it."""

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: len(self.domain.bounds)]

    @property
    def turning_rate(self) -> float:
        return self._rate(self.rates.turning)

    @property
    def switching_rate(self) -> float:
        return self._rate(self.rates.switching)

    def _rate(self, given: float | None) -> float:
        if given is not None:
            return given
        assert self.epsilon is not None
        return 1 / self.epsilon

    @property
    def memory(self) -> float:
        return self.kernel.memory if isinstance(self.kernel, VonMisesKernel) else 0.0

    @property
    def speed_weight(self) -> AnyWeight:
        return self.sensing.speed_weight or self.sensing.weight

    @property
    def published_is_defined(self) -> bool:
        equal = abs(self.switching_rate / self.turning_rate - 1) < _EQUAL_RATES
        return equal and not self.memory and not {"speed", "turning"} & set(self.rule_texts)

    @property
    def rule_texts(self) -> dict[str, str]:
        """The rules in force, by the law that each changes."""
        return self.rules.in_force() if self.rules else {}

    @property
    def is_extended(self) -> bool:
        """Whether its cells go beyond the paper's, which are all alike and follow no rules."""
        uneven = self.speed_distribution.type == "gamma"
        return bool(self.rule_texts or self.cell_types or uneven or self.evolving_cues)

    @property
    def evolving_cues(self) -> dict[str, EvolvingCue]:
        cues = (self.cues or {}).items()
        return {name: cue for name, cue in cues if isinstance(cue, EvolvingCue)}

    @property
    def felt_names(self) -> set[str]:
        """Those that the rules read, also by way of the changes of evolving cues."""
        changes = {as_read(name): cue.change for name, cue in self.evolving_cues.items()}
        names = [name for text in self.rule_texts.values() for name in parse_syntax(text).names()]
        for name in names:
            names += parse_syntax(changes.pop(name, None) or "0").names()
        return set(names)

    @property
    def rules_feel_cells(self) -> bool:
        """Whether a rule reads a density, or a cue that follows one."""
        return any(map(is_density, self.felt_names))

    @property
    def is_coupled(self) -> bool:
        """Whether a density or a cue must be solved for along with the cells."""
        return self.rules_feel_cells or bool(self.evolving_cues)

    @property
    def cells_interact(self) -> bool:
        """If they do, simulated cells are not independent samples."""
        return self.rules_feel_cells or bool(self.turnover and self.turnover.crowds)

    @property
    def closure(self) -> Closure:
        return self.macro.closure or ("published" if self.published_is_defined else "consistent")

    @property
    def track_times(self) -> list[float]:
        """The frames of the tracks of `micro`."""
        every, time = self.micro.track_every, self.time
        if every is None:
            return time.saved
        rounding = ROUNDING * time.duration + 1e-14 * abs(time.start)  # times keep 14 digits
        frames = range(1, int((time.duration + rounding) / every) + 1)
        later = (float(f"{time.start + frame * every:.14g}") for frame in frames)
        return [time.start, *(min(each, time.end) for each in later)]

    def named_fields(self) -> Iterator[tuple[KeyPath, AnyField]]:
        """Every field, with its key."""
        yield ("ecm",), self.ecm
        yield ("initial",), self.initial
        if isinstance(self.layout, Concentrations):
            for name, spec in self.layout.concentrations.items():
                yield ("layout", "concentrations", name), spec
        if self.walls is not None:
            yield ("walls",), self.walls
        for name, spec in (self.regions or {}).items():
            yield ("regions", name), spec
        for name, cue in (self.cues or {}).items():
            if isinstance(cue, EvolvingCue):
                yield ("cues", name, "initial"), cue.initial
            else:
                yield ("cues", name), cue
        for name, cell_type in (self.cell_types or {}).items():
            if cell_type.initial is not None:
                yield ("cell_types", name, "initial"), cell_type.initial

    @property
    def turnover(self) -> Growth | None:
        """The growth, unless all its rates are 0."""
        return self.growth if self.growth and self.growth.fastest else None

    @property
    def counts_cells(self) -> bool:
        """Whether the mass is a number of cells."""
        inherited = isinstance(self.initial, EarlierRun) and self.origin.start_counts_cells
        return self.population is not None or isinstance(self.initial, Points) or inherited

    @property
    def files(self) -> list[Path]:
        """The files that the scenario was read from or names. No command may write over them."""
        measured = (path for data in (self.fit.data if self.fit else ()) for path in data.paths)
        return [*self.origin.sources, *map(on_disk, (*self.origin.inputs, *measured))]

    def resolved(self) -> dict[str, Any]:
        """Plain data with every default and derived choice written out."""
        data = self.model_dump(mode="json", exclude_none=True)
        data["boundary"] = {axis: data["boundary"][axis] for axis in self.axes}
        data["macro"] = {"closure": self.closure} | data["macro"]
        data["sensing"]["speed_weight"] = self.speed_weight.model_dump(mode="json")
        if self.meso.fixed_directions is None:
            del data["meso"]["directions"]
        if len(data["grid"]["spacing"]) == 1:
            data["grid"]["spacing"] = data["grid"]["spacing"][0]
        return data

    def derived_keys(self) -> list[str]:
        """The keys of `resolved` that follow from others, and should go on doing so."""
        derived = {
            "macro.closure": self.macro.closure,
            "sensing.speed_weight": self.sensing.speed_weight,
        }
        return [key for key, value in derived.items() if value is None]

    def to_yaml(self) -> str:
        return as_yaml(self.resolved())
