"""A scenario's fields as formulas, and the slow work that follows from them.

Each small class here holds all that its results depend on, and computes them on first use. Two
objects that compare equal therefore have the same results, and `reused` keeps the one that may have
done the work already. That is the only way in which work passes from one scenario to another.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.fields.averages import cell_averages
from phenomig_cli.fields.features import Features, features, merged
from phenomig_cli.fields.files import FileField, read_field
from phenomig_cli.fields.formulas import NEGLIGIBLE, blend, field_formula, starting_at, steps
from phenomig_cli.fields.grid import Grid
from phenomig_cli.fields.outlines.nets import Outline
from phenomig_cli.model.restart import Restart
from phenomig_cli.model.rules import Meanings, Rule
from phenomig_cli.model.walls import Walls, outline_of
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.biology import Concentrations, Stripes
from phenomig_cli.scenario.expression import Formula, as_read, parse_syntax
from phenomig_cli.scenario.fields import AnyField, EarlierRun, Expression, FromFile

Part = TypeVar("Part")
SAMPLES = 2**19  # the budget of points for averaging a formula over a grid: 4 MB of values


def reused(new: Part, *earlier: Part | None) -> Part:
    """The first of the earlier objects that equals the new one, or else the new one."""
    return next((old for old in earlier if old is not None and old == new), new)


@dataclass(frozen=True)
class AssayField:
    """One field of a scenario, such as its `ecm`."""

    spec: AnyField
    file: FileField | None  # what was read for it, if it names a file
    grid: Grid  # the scenario's own
    blended: bool  # whether pixels are interpolated, unless the field says otherwise
    start: float  # of the run, on the scenario's clock; 0 if the field is constant in time
    duration: float  # of the run, likewise
    parameters: tuple[tuple[str, float], ...]  # those that it reads

    @classmethod
    def of(
        cls, path: KeyPath, spec: AnyField, file: FileField | None, scenario: Scenario, grid: Grid
    ) -> "AssayField":
        names = parse_syntax(spec.formula).names() if isinstance(spec, Expression) else []
        start, duration = (scenario.time.start, scenario.time.duration) if "t" in names else (0, 0)
        read = (pair for pair in (scenario.parameters or {}).items() if as_read(pair[0]) in names)
        return cls(spec, file, grid, path[0] in ("ecm", "cues"), start, duration, tuple(read))

    @cached_property
    def formula(self) -> Formula:
        files = {self.spec: self.file} if self.file else {}
        formula = field_formula(self.spec, self.grid, files, self.blended, dict(self.parameters))
        return starting_at(self.start, formula)

    @cached_property
    def features(self) -> Features:
        return features(self.formula, self.grid, self.duration)

    @cached_property
    def outline(self) -> Outline:
        """Its outline as a wall. For a large picture this takes seconds."""
        as_blocks = getattr(self.spec, "interpolation", "") == "nearest"
        return outline_of(self.formula, self.grid, as_blocks)


@dataclass(frozen=True)
class OpenSpace:
    """What the walls leave open of one grid."""

    field: AssayField | None  # of the walls
    grid: Grid
    open_tips: bool = False

    @cached_property
    def walls(self) -> Walls | None:
        if self.field is None:
            return None
        return Walls(self.field.formula, self.field.outline, self.grid, self.open_tips)

    def averages(self, formula: Formula, time: float = 0.0, budget: int = SAMPLES) -> Floats:
        """A formula's mean over the open part of each grid cell."""
        if self.walls:
            return self.walls.over_open(formula, time, budget)
        return cell_averages(formula, self.grid, time, budget)


@dataclass(frozen=True)
class Coating:
    """Where each substrate lies. Substrates are numbered in the order of the scenario."""

    layout: Stripes | Concentrations
    names: tuple[str, ...]  # of the substrates, in lower case
    fields: tuple[tuple[str, AssayField], ...]  # any concentrations, with their substrates' names
    grid: Grid  # the scenario's own

    def _number(self, name: str) -> int:
        return self.names.index(name.strip().casefold())

    @cached_property
    def concentrations(self) -> dict[int, Formula]:
        return {self._number(name): field.formula for name, field in self.fields}

    @cached_property
    def present(self) -> list[int]:
        layout = self.layout
        if isinstance(layout, Stripes):
            return list(map(self._number, layout.order) if layout.order else range(len(self.names)))
        background = [] if layout.background is None else [self._number(layout.background)]
        return [*self.concentrations, *background]

    @property
    def stripe_widths(self) -> Floats:
        assert isinstance(self.layout, Stripes)
        widths = np.array(self.layout.widths or np.ones(len(self.present)))
        extent = self.grid.extent[AXES.index(self.layout.across)]
        return np.asarray(widths * (extent / widths.sum()))

    def narrowest_stripe(self, axis: int) -> float:
        striped = isinstance(self.layout, Stripes) and self.layout.across == AXES[axis]
        return float(self.stripe_widths.min()) if striped and len(self.present) > 1 else math.inf

    def mixture(self, values: list[float]) -> Formula:
        """Σ w_s values[s], where w_s is the share of substrate s at a place."""
        layout = self.layout
        if isinstance(layout, Stripes):
            axis = AXES.index(layout.across)
            edges = self.grid.lower[axis] + np.cumsum(self.stripe_widths)[:-1]
            return steps(axis, edges, np.array([values[number] for number in self.present]))
        weighted = [values[number] for number in self.concentrations]
        # With no background, only seams between substrates are bare: they get an even mix.
        bare = np.mean(weighted) if layout.background is None else values[self.present[-1]]
        return blend(list(self.concentrations.values()), weighted, float(bare))

    @cached_property
    def shares(self) -> list[Formula]:
        return [self.mixture(row) for row in np.eye(len(self.names)).tolist()]

    @cached_property
    def features(self) -> Features:
        stripes = np.array([self.narrowest_stripe(axis) for axis in range(self.grid.ndim)])
        of_fields = [field.features for _, field in self.fields]
        return merged([Features(stripes, np.isfinite(stripes)), *of_fields])


@dataclass(frozen=True)
class SubstrateFractions:
    """Each substrate's share of the open part of each grid cell."""

    coating: Coating
    space: OpenSpace

    def at(self, time: float) -> Floats:
        return np.stack([self.space.averages(share, time) for share in self.coating.shares])

    @cached_property
    def first(self) -> Floats:
        return self.at(0.0)


@dataclass(frozen=True)
class Seeding:
    """Where the cells start, whatever the solver's grid."""

    field: AssayField  # `initial`
    space: OpenSpace  # on the scenario's own grid

    @cached_property
    def restart(self) -> Restart | None:
        if not isinstance(self.field.spec, EarlierRun):
            return None
        assert self.field.file is not None
        return Restart.of(self.field.file, self.space.grid, self.space.walls)

    @property
    def formula(self) -> Formula:
        return self.restart.level if self.restart else self.field.formula


@dataclass(frozen=True)
class InitialCells:
    """The cells at the start, on one grid."""

    seeding: Seeding
    space: OpenSpace
    population: float | None

    @property
    def formula(self) -> Formula:
        return self.seeding.formula

    @cached_property
    def points(self) -> Floats | None:
        file, walls = self.seeding.field.file, self.space.walls
        points = file.points if file else None
        return walls.nearest_open(points) if walls and points is not None else points

    @cached_property
    def density(self) -> Floats | None:
        """None if the grid finds no cells."""
        grid, walls, restart = self.space.grid, self.space.walls, self.seeding.restart
        if self.points is not None:
            density = grid.density_of(self.points)
        else:
            density = self.space.averages(self.formula)
            density = density * walls.openings.fraction if walls else density
        if not density.max() > NEGLIGIBLE:
            return None
        if mass := self.population or (restart and restart.mass):
            density = density * (mass / density.sum() / grid.cell_volume)
        density.flags.writeable = False  # every solver is handed this one array
        return density


@dataclass(frozen=True, eq=False)
class Assay:
    """All of a scenario's fields, whatever the resolution at which it is then solved."""

    scenario: Scenario
    grid: Grid  # the scenario's own, on which walls are outlined
    files: dict[FromFile, FileField]
    fields: dict[KeyPath, AssayField]
    space: OpenSpace
    coating: Coating
    seeding: Seeding

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        like: "Assay | None" = None,
        grid: Grid | None = None,
        read: bool = True,
    ) -> "Assay":
        """Whatever it has in common with one that it is `like` is taken from there.

        Without `read` it holds no arrays, and fields from files cannot be used. Raises
        ScenarioError for files that cannot be read.
        """
        grid = grid or Grid.of(scenario)
        files, fields = _read_files(scenario, grid, like) if read else {}, {}
        for path, spec in scenario.named_fields():
            file = files.get(spec) if isinstance(spec, FromFile) else None
            field = AssayField.of(path, spec, file, scenario, grid)
            fields[path] = reused(field, like.fields.get(path) if like else None)
        names = tuple(name.casefold() for name in scenario.substrates)
        laid = tuple((str(path[-1]), each) for path, each in fields.items() if path[0] == "layout")
        space = reused(OpenSpace(fields.get(("walls",)), grid), like.space if like else None)
        coating = Coating(scenario.layout, names, laid, grid)
        seeding = Seeding(fields["initial",], space)
        if like:
            coating, seeding = reused(coating, like.coating), reused(seeding, like.seeding)
        return cls(scenario, grid, files, fields, space, coating, seeding)

    @cached_property
    def _meanings(self) -> Meanings:
        given = (name for name in self.scenario.cues or () if ("cues", name) in self.fields)
        cues = {name: self.fields["cues", name].formula for name in given}
        return Meanings(self.scenario, cues, self.coating.shares)

    @cached_property
    def rules(self) -> dict[str, Rule]:
        texts = self.scenario.rule_texts
        return {law: self._meanings.rule(law, text) for law, text in texts.items()}

    @cached_property
    def cue_changes(self) -> list[Rule]:
        """For each evolving cue."""
        cues = self.scenario.evolving_cues.items()
        return [self._meanings.rule(name, cue.change or "0") for name, cue in cues]

    @cached_property
    def rule_fields(self) -> list[Formula]:
        """The parts of the rules, and of the changes of cues, that vary in place and time."""
        rules = *self.rules.values(), *self.cue_changes
        return [part for rule in rules for part in rule.fields()]

    @cached_property
    def rule_features(self) -> Features:
        duration = self.scenario.time.duration
        return merged([features(field, self.grid, duration) for field in self.rule_fields])


def _read_files(scenario: Scenario, grid: Grid, like: Assay | None) -> dict[FromFile, FileField]:
    files: dict[FromFile, FileField] = {}
    problems = []
    for path, spec in scenario.named_fields():
        if not isinstance(spec, FromFile) or spec in files:
            continue
        known = like.files.get(spec) if like else None
        if (
            like
            and known
            and _inputs(spec, like.scenario, like.grid) == _inputs(spec, scenario, grid)
        ):
            files[spec] = known
            continue
        try:
            files[spec] = read_field(spec, scenario, grid)
        except ValueError as error:
            problems.append(scenario.origin.problem((*path, "path"), f"{spec.path}: {error}"))
    if problems:
        raise ScenarioError(problems)
    return files


def _inputs(spec: FromFile, scenario: Scenario, grid: Grid) -> tuple[object, ...]:
    """All that `read_field` looks at, besides the field's own keys."""
    return scenario.origin.inputs[spec.path], scenario.units, scenario.pixel_size, grid
