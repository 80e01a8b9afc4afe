"""The surroundings of the cells on one grid: ECM, substrates, walls, and the start.

Here and in the solvers, a time is counted from the start of the run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import ScenarioError
from phenomig_cli.fields.averages import cell_averages, signed
from phenomig_cli.fields.features import Features
from phenomig_cli.fields.files import FileField
from phenomig_cli.fields.formulas import CLOSED_ABOVE, NEGLIGIBLE, TIME, depends_on
from phenomig_cli.fields.grid import Grid
from phenomig_cli.model.assay import (
    SAMPLES,
    Assay,
    InitialCells,
    OpenSpace,
    Seeding,
    SubstrateFractions,
    reused,
)
from phenomig_cli.model.cell_types import TypesApart, given_shares
from phenomig_cli.model.live import LIVE
from phenomig_cli.model.restart import Restart
from phenomig_cli.model.rules import Rule
from phenomig_cli.model.walls import Walls
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.biology import BetaSpeeds
from phenomig_cli.scenario.expression import Formula, apply
from phenomig_cli.scenario.fields import EarlierRun, File, FromFile

Fact = TypeVar("Fact")


def once(find: Callable[["Environment"], Fact]) -> Callable[["Environment"], Fact]:
    """Decorates a function whose result should be the same at every resolution.

    It is called once, on the environment that the others were refined from.
    """

    @wraps(find)
    def remembered(environment: "Environment") -> Fact:
        original = environment.original or environment
        if find not in original._facts:
            original._facts[find] = find(original)
        return cast(Fact, original._facts[find])

    return remembered


@dataclass(frozen=True, eq=False)
class Environment:
    """An assay at one resolution. It never changes: the `with_` methods make others."""

    scenario: Scenario  # the assay's, but perhaps with other numerical settings
    assay: Assay
    space: OpenSpace
    fractions: SubstrateFractions
    cells: InitialCells | TypesApart
    given_points: Floats | None = None  # by `started_from`
    undivided: "Environment | None" = None  # the one that was `subdivided` to make this
    original: "Environment | None" = None  # the one before any change of resolution
    _facts: dict[object, object] = field(default_factory=dict, init=False)  # for `once`
    _subdivisions: dict[tuple[int, ...], "Environment"] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, scenario: Scenario, like: "Environment | None" = None) -> "Environment":
        """It shares with one that it is `like` whatever work is the same for both."""
        return cls.on(Assay.of(scenario, like.assay if like else None), like=like)

    @classmethod
    def on(
        cls, assay: Assay, space: OpenSpace | None = None, like: "Environment | None" = None
    ) -> "Environment":
        """On the grid of this space, or else on the scenario's own."""
        space = reused(space or assay.space, like.space if like else None, assay.space)
        fractions = SubstrateFractions(assay.coating, space)
        cells = _initial_cells(assay, space)
        if like:
            fractions, cells = reused(fractions, like.fractions), reused(cells, like.cells)
        return cls(assay.scenario, assay, space, fractions, cells)

    def _resolved(self, scenario: Scenario, space: OpenSpace) -> "Environment":
        return replace(
            Environment.on(self.assay, space, like=self),
            scenario=scenario,
            given_points=self.given_points,
            undivided=self.undivided,
            original=self.original or self,
        )

    def with_numerics(self, **sections: Any) -> "Environment":
        """The same assay, with other sections for its grid, its saves or its solvers."""
        scenario = self.scenario.model_copy(update=sections)
        return self._resolved(scenario, replace(self.space, grid=Grid.of(scenario)))

    def with_open_tips(self) -> "Environment":
        """With the grid cells around the ends of thin walls left open."""
        return self._resolved(self.scenario, replace(self.space, open_tips=True))

    def subdivided(self, parts: Sequence[int]) -> "Environment":
        """On a grid with so many cells for each of this one's, along each axis."""
        if max(parts) == 1:
            return self
        shape = tuple(int(n * k) for n, k in zip(self.grid.shape, parts, strict=True))
        finer = self._resolved(self.scenario, replace(self.space, grid=self.grid.with_shape(shape)))
        finer = replace(finer, undivided=self.undivided or self)
        return self._subdivisions.setdefault(shape, finer)

    def with_values(self, scenario: Scenario) -> "Environment":
        """Another assay, whose walls are outlined as finely as this one's, for a fit."""
        grid = Grid.of(scenario)
        assay = Assay.of(scenario, self.assay, grid.with_shape(self.assay.grid.shape))
        return Environment.on(assay, replace(assay.space, grid=grid), like=self)

    def started_from(self, points: Floats) -> "Environment":
        """For `micro`, whose cells take these open places in turn."""
        return replace(self, given_points=points, original=None)

    @property
    def grid(self) -> Grid:
        return self.space.grid

    @property
    def parts(self) -> list[int]:
        """The cells of this grid for each of the scenario's, along each axis."""
        saved = (self.undivided or self).grid.shape
        return [n // m for n, m in zip(self.grid.shape, saved, strict=True)]

    @property
    def files(self) -> dict[FromFile, FileField]:
        return self.assay.files

    @cached_property
    def fields(self) -> dict[KeyPath, Formula]:
        return {path: each.formula for path, each in self.assay.fields.items()}

    @property
    def changing_fields(self) -> list[KeyPath]:
        moving = (path for path, formula in self.fields.items() if TIME in depends_on(formula))
        return [path for path in moving if path[0] in ("ecm", "layout")]

    @property
    def changes(self) -> bool:
        """Whether anything that cells feel changes in time."""
        by_rules = any(TIME in rule.reads for rule in self.rules.values())
        return bool(self.changing_fields) or by_rules or self.scenario.is_coupled

    @property
    def live_laws(self) -> set[str]:
        return {law for law, rule in self.rules.items() if rule.is_live}

    @property
    def live_reads(self) -> list[int]:
        """The coordinates of live fields that the rules read."""
        return sorted({key for rule in self.rules.values() for key in rule.reads & LIVE})

    @cached_property
    def first_cues(self) -> Floats:
        """(evolving cue, grid…): means over the open part of each grid cell, at the start."""
        starts = [self.fields["cues", name, "initial"] for name in self.scenario.evolving_cues]
        values = [signed(self.over_open, start) for start in starts]
        return np.reshape(values, (len(starts), *self.grid.shape))

    @property
    def open_fraction(self) -> Floats:
        return self.walls.openings.fraction if self.walls else np.ones(self.grid.shape)

    @property
    def rules(self) -> dict[str, Rule]:
        """Those in force, by the law that each changes."""
        return self.assay.rules

    @property
    def felt_fields(self) -> list[Formula]:
        """All that makes cells behave differently from one place or time to another."""
        return [self.ecm, self.speed, self.phenotype, *self.assay.rule_fields]

    @property
    def ecm(self) -> Formula:
        """M, the density of the matrix."""
        return self.fields["ecm",]

    @cached_property
    def regions(self) -> dict[str, Formula]:
        """Each is 1 inside and 0 outside."""
        return {
            name: apply("less", CLOSED_ABOVE, self.fields["regions", name])
            for name in self.scenario.regions or {}
        }

    @property
    def features(self) -> dict[str, Features]:
        """The narrow parts and sharp edges of the `layout`, the `ecm` and any `rules`."""
        assay = self.assay
        found = {"layout": assay.coating.features, "ecm": assay.fields["ecm",].features}
        return found | ({"rules": assay.rule_features} if assay.rule_fields else {})

    @property
    def widths(self) -> dict[str, Floats]:
        return {key: found.widths for key, found in self.features.items()}

    # Walls

    @property
    def walls(self) -> Walls | None:
        return self.space.walls

    def over_open(self, formula: Formula, time: float = 0.0, budget: int = SAMPLES) -> Floats:
        """Averages over what the walls leave open of each grid cell."""
        return self.space.averages(formula, time, budget)

    def underfoot(self, points: Floats) -> Floats:
        """Where to read the substrate for cells at these points, which may lie in a wall."""
        return self.walls.underfoot(points) if self.walls else points

    # Substrates

    @cached_property
    def speed(self) -> Formula:
        """u_ψ, the mean speed that a place induces."""
        return self.assay.coating.mixture([s.speed for s in self.scenario.substrates.values()])

    @cached_property
    def phenotype(self) -> Formula:
        """y_K, the phenotype that a place induces."""
        return self.assay.coating.mixture([s.phenotype for s in self.scenario.substrates.values()])

    @property
    def shares(self) -> list[Formula]:
        """For each substrate s, w_s: its share of the coating at a place."""
        return self.assay.coating.shares

    @property
    def concentrations(self) -> dict[int, Formula]:
        """C_s by substrate number, where the layout gives them as fields."""
        return self.assay.coating.concentrations

    @property
    def present(self) -> list[int]:
        """The numbers of the substrates that the layout uses, in the order of any stripes."""
        return self.assay.coating.present

    @property
    def speeds(self) -> list[float]:
        return self._distinct("speed")

    @property
    def phenotypes(self) -> list[float]:
        return self._distinct("phenotype")

    @property
    def phenotype_range(self) -> tuple[float, float]:
        """The least and the greatest phenotype that a cell may have."""
        if self.scenario.kernel.type != "dirac" or "phenotype" in self.rules:
            return 0.0, 1.0
        return self.phenotypes[0], self.phenotypes[-1]

    def _distinct(self, key: str) -> list[float]:
        substrates = list(self.scenario.substrates.values())
        return sorted({getattr(substrates[number], key) for number in self.present})

    @property
    def top_speed(self) -> float:
        speeds = self.scenario.speed_distribution
        return speeds.max_speed if isinstance(speeds, BetaSpeeds) else self.speeds[-1]

    def narrowest_stripe(self, axis: int) -> float:
        return self.assay.coating.narrowest_stripe(axis)

    @property
    def layout_changes(self) -> bool:
        return any(path[0] == "layout" for path in self.changing_fields)

    def substrate_fractions(self, time: float = 0.0) -> Floats:
        """The mean of each w_s over the open part of each grid cell."""
        return self.fractions.at(time) if time and self.layout_changes else self.fractions.first

    # The start

    @property
    def initial(self) -> Formula:
        """The density per open area at the start, before any scaling."""
        return self.cells.formula

    @property
    def restart(self) -> Restart | None:
        return self.assay.seeding.restart

    @property
    def start_points(self) -> Floats | None:
        """(cell, axis), if the start is a list of positions."""
        return self.cells.points if self.given_points is None else self.given_points

    @property
    def initial_density(self) -> Floats:
        """Averaged over whole grid cells, walls included. Raises ScenarioError if it is all 0."""
        if (density := self.cells.density) is not None:
            return density
        message = "the grid finds no cells anywhere. Make it positive over a cell or more."
        path = next(path for path, start in self.starts.items() if start.density is None)
        spec = self.assay.fields[path].spec
        if self.walls and cell_averages(self.fields[path], self.grid).max() > NEGLIGIBLE:
            message = "all the cells lie inside `walls`. Make it positive in an open place."
        elif isinstance(spec, File | EarlierRun) and self.files[spec].warnings:
            message = f"there are no cells in {spec.path}: {self.files[spec].warnings[-1]}"
        raise ScenarioError([self.scenario.origin.problem(path, message)])

    @property
    def starts(self) -> dict[KeyPath, InitialCells]:
        """The scenario's `initial` or those of the cell types, by key."""
        if isinstance(self.cells, InitialCells):
            return {("initial",): self.cells}
        return dict(zip(_start_keys(self.assay), self.cells.starts, strict=True))

    @property
    def types_start_apart(self) -> bool:
        return isinstance(self.cells, TypesApart)

    @property
    def type_densities(self) -> Floats:
        """(type, grid…): how `initial_density` divides. With no `cell_types` there is one."""
        if isinstance(self.cells, TypesApart):
            return self.cells.by_type
        count = len(self.scenario.cell_types or ()) or 1
        shares = given_shares(self.scenario) or np.full(count, 1 / count)
        return np.multiply.outer(shares, self.initial_density)

    @property
    def initial_mass(self) -> float:
        return float(self.initial_density.sum()) * self.grid.cell_volume


def _start_keys(assay: Assay) -> list[KeyPath]:
    """For each cell type, the key of the `initial` that it starts from."""
    own = (("cell_types", name, "initial") for name in assay.scenario.cell_types or ())
    return [path if path in assay.fields else ("initial",) for path in own]


def _initial_cells(assay: Assay, space: OpenSpace) -> InitialCells | TypesApart:
    keys, population = _start_keys(assay), assay.scenario.population
    if set(keys) <= {("initial",)}:
        return InitialCells(assay.seeding, space, population)
    starts = {k: InitialCells(Seeding(assay.fields[k], assay.space), space, None) for k in keys}
    return TypesApart(tuple(starts[key] for key in keys), given_shares(assay.scenario), population)
