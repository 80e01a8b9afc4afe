"""The cohorts, and how many nodes of each kind they get. No kernel is needed to work them out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import PHENOTYPE
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.events import rate_of
from phenomig_cli.model.heredity import fine_nodes, trait_nodes
from phenomig_cli.model.phenotypes import PhenotypeNodes
from phenomig_cli.model.rules import CELL_TYPE, FIRST_TRAIT
from phenomig_cli.model.states import CellState, facing, factor, typical_states
from phenomig_cli.scenario.numerics import Meso, Refine
from phenomig_cli.scenario.rules import AnyTrait
from phenomig_cli.solvers.meso.beams import widest_phase
from phenomig_cli.solvers.meso.extended.quadrature import Nodes, headings_by_sector, node_error
from phenomig_cli.solvers.meso.extended.speeds import (
    base_speeds,
    closest_speeds,
    speed_nodes,
    spread_of,
    square_error,
)
from phenomig_cli.solvers.nodes import SpeedNodes, distinct, phenotype_nodes, phenotypes_taken

WANTED_ERROR = 0.005  # of each kind of node. The first count that is within it is taken
# The counts to choose from.
_TRAIT_NODES = (6, 8, 12, 16)
_MOST_COHORTS = 40  # of one type: with several traits, each gets fewer nodes
_FEWEST_TRAIT_NODES = 3
_PHENOTYPE_NODES = (8, 12, 16, 24)
_SPEED_NODES = (6, 8, 12, 16, 24)
_MOST_EXACT_SPEEDS = 8  # up to so many distinct speeds are the nodes themselves
_FINE_NODES = 200  # of the reference
_STATES = 1024  # of the typical ones, in which a cohort's speeds and rates are read
_RIPPLE = 0.03  # of the density, that the gaps between speeds may leave


@dataclass(frozen=True, eq=False)
class Cohort:
    cell_type: int
    trait_nodes: tuple[int, ...]  # its place among the nodes of each trait that is read
    weight: float  # its share of its type
    inherited: CellState
    speeds: SpeedNodes
    fastest_turning: float


class _Kind(NamedTuple):
    """A cohort before it has its speeds."""

    cell_type: int
    trait_nodes: tuple[int, ...]
    weight: float
    inherited: CellState


class Counts(NamedTuple):
    """The nodes before `refine`. None where the nodes are exact, or there is nothing to count."""

    traits: int | None
    phenotypes: int | None
    speeds: int | None


def least_sufficient(counts: Sequence[int], error: Callable[[int], float]) -> int:
    return next((count for count in counts if error(count) <= WANTED_ERROR), counts[-1])


def traits_read(environment: Environment) -> dict[int, AnyTrait]:
    """By coordinate."""
    read = set().union(*(rule.reads for rule in environment.rules.values()))
    traits = enumerate((environment.scenario.traits or {}).values(), FIRST_TRAIT)
    return {coordinate: trait for coordinate, trait in traits if coordinate in read}


def trait_error(environment: Environment, count: int) -> float:
    errors = (
        node_error(
            environment,
            coordinate,
            Nodes(*trait_nodes(trait, count)),
            Nodes(*fine_nodes(trait, _FINE_NODES)),
        )
        for coordinate, trait in traits_read(environment).items()
    )
    return max(errors, default=0.0)


def phenotype_error(environment: Environment, nodes: PhenotypeNodes) -> float:
    """In the rules that read the phenotype, if that were spread evenly."""
    values, rules = nodes.values, environment.rules.values()
    if _are_exact(environment, nodes) or not any(PHENOTYPE in rule.reads for rule in rules):
        return 0.0
    fine, weights = (np.arange(_FINE_NODES) + 0.5) / _FINE_NODES, nodes.weights
    if nodes.kernel.type == "dirac":  # a phenotype is shared between the two nearest nodes
        fine = np.interp(fine, (0, 1), environment.phenotype_range)
        weights = nodes.around(fine).mean(axis=0)
    even = Nodes(fine, np.full(_FINE_NODES, 1 / _FINE_NODES))
    return node_error(environment, PHENOTYPE, Nodes(values, weights), even)


def _are_exact(environment: Environment, nodes: PhenotypeNodes) -> bool:
    taken = phenotypes_taken(environment)
    return nodes.kernel.type == "dirac" and np.array_equal(nodes.values, taken)


def speeds_are_apart(environment: Environment, nodes: SpeedNodes, means: Floats) -> bool:
    """Whether cells that have not yet turned would leave a spot as separate rings."""
    if np.array_equal(nodes.values, means) or len(nodes.values) < 2:
        return False
    gap = float(nodes.at(means).mean(axis=0) @ np.gradient(nodes.values))
    return widest_phase(environment, gap, _RIPPLE) > math.tau


def mean_speeds(environment: Environment, inherited: CellState, phenotypes: Floats) -> Floats:
    """The distinct mean speeds that such a cell may draw."""
    factors = distinct(
        factor(environment, "speed", _situations(environment, inherited, phenotypes))
    )
    return distinct(np.outer(factors, base_speeds(environment).values))


def _situations(environment: Environment, inherited: CellState, phenotypes: Floats) -> CellState:
    """Typical states of such a cell, with the phenotypes of the nodes, and headings all round."""
    state = {key: row[:_STATES] for key, row in typical_states(environment).items()} | inherited
    state[PHENOTYPE] = np.resize(phenotypes, _STATES)
    headings = headings_by_sector(environment, _STATES // 8).reshape(environment.grid.ndim, -1)
    picked = np.random.default_rng(0).integers(headings.shape[1], size=_STATES)
    return facing(environment, state, headings[:, picked])


@once
def _usual_counts(environment: Environment) -> Counts:
    plain = environment.with_numerics(meso=Meso(), refine=Refine())
    traits = phenotypes = None
    if read := len(traits_read(plain)):
        most = max(_FEWEST_TRAIT_NODES, int(_MOST_COHORTS ** (1 / read)))
        choices = sorted({min(count, most) for count in _TRAIT_NODES})
        traits = least_sufficient(choices, lambda count: trait_error(plain, count))
    nodes = phenotype_nodes(plain)
    if not _are_exact(plain, nodes):
        choices = [len(nodes.values), *(n for n in _PHENOTYPE_NODES if n > len(nodes.values))]
        phenotypes = least_sufficient(
            choices, lambda count: phenotype_error(plain, phenotype_nodes(plain, count))
        )
    values = phenotype_nodes(plain, phenotypes).values
    counts = [_usual_speeds(plain, kind.inherited, values) for kind in _kinds(plain, traits or 1)]
    return Counts(traits, phenotypes, max(counts) or None)


def _usual_speeds(environment: Environment, inherited: CellState, phenotypes: Floats) -> int:
    """0 if a few nodes are exact."""
    means, cv = mean_speeds(environment, inherited, phenotypes), spread_of(environment)
    if not cv and len(means) <= _MOST_EXACT_SPEEDS:
        return 0

    def error(count: int) -> float:
        nodes = speed_nodes(means, cv, count)
        return (
            1.0 if speeds_are_apart(environment, nodes, means) else square_error(nodes, means, cv)
        )

    return least_sufficient(_SPEED_NODES, error)


def counts_of(environment: Environment) -> Counts:
    """As the scenario asks, or else the fewest that are sufficient."""
    usual, asked = _usual_counts(environment), environment.scenario.meso
    return Counts(
        traits=usual.traits and (asked.traits or usual.traits),
        phenotypes=asked.phenotypes or usual.phenotypes,
        speeds=asked.speeds or usual.speeds,
    )


def phenotypes_of(environment: Environment) -> PhenotypeNodes:
    return phenotype_nodes(environment, counts_of(environment).phenotypes)


def _kinds(environment: Environment, count: int) -> list[_Kind]:
    """One for each type and each combination of so many nodes of the traits."""
    nodes = {key: trait_nodes(trait, count) for key, trait in traits_read(environment).items()}
    types = range(len(environment.scenario.cell_types or ()) or 1)
    kinds = []
    for cell_type, *numbers in product(
        types, *(range(len(values)) for values, _ in nodes.values())
    ):
        picked = list(zip(nodes.items(), numbers, strict=True))
        state = {key: values[n] for (key, (values, _)), n in picked}
        weight = math.prod(weights[n] for (_, (_, weights)), n in picked)
        state[CELL_TYPE] = np.array(float(cell_type))
        kinds.append(_Kind(cell_type, tuple(numbers), weight, state))
    return kinds


def cohorts_of(environment: Environment) -> list[Cohort]:
    """They are kept, since most grids have the same."""
    scenario, kept = environment.scenario, _kept(environment)
    fineness = scenario.refine.phenotypes, scenario.refine.velocities
    key = counts_of(environment), fineness, closest_speeds(environment)
    if key not in kept:
        kept[key] = _new_cohorts(environment)
    return kept[key]


@once
def _kept(_: Environment) -> dict[object, list[Cohort]]:
    return {}


def _new_cohorts(environment: Environment) -> list[Cohort]:
    counts, refine = counts_of(environment), environment.scenario.refine
    phenotypes, cohorts = phenotypes_of(environment).values, []
    speeds = (counts.speeds or _MOST_EXACT_SPEEDS) * refine.velocities
    for kind in _kinds(environment, (counts.traits or 1) * refine.phenotypes):
        state = kind.inherited
        means = mean_speeds(environment, state, phenotypes)
        turning = rate_of(environment, "turning", _situations(environment, state, phenotypes))
        nodes = speed_nodes(means, spread_of(environment), speeds, closest_speeds(environment))
        cohorts.append(Cohort(*kind, nodes, float(turning.max())))
    return cohorts
