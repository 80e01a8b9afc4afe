"""Discrete phenotypes and speeds, for the solvers that carry them as unknowns."""

from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import PHENOTYPE, evaluate
from phenomig_cli.fields.grid import open_mesh
from phenomig_cli.fields.sampling import lattice, sample_times
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.phenotypes import PhenotypeNodes, hats, nodes_needed
from phenomig_cli.model.states import factor, typical_states
from phenomig_cli.scenario.biology import BetaSpeeds
from phenomig_cli.scenario.expression import Formula

_FEW = 8  # a field with no more values than this gets a node on each
# The nodes where the scenario asks for no number. `run` and `converge` measure their error.
_SPREAD_NODES = 8  # for a distribution with a density
_PHENOTYPE_NODES = 5  # for the Dirac kernel, on a field with more than a few values
_SPEED_NODES = 4  # likewise
_BETA_MEANS = 65  # at which the beta distribution is tabulated
_QUANTILES = 200  # that stand for it at each
_SAME_VALUE = 1e-9  # of the largest: values closer than this differ by rounding


def _values_taken(environment: Environment, formula: Formula) -> Floats:
    if formula.op == "steps":
        return np.unique(formula.data.values)
    points = open_mesh(lattice(environment.grid, [formula], walls=False))
    samples = [
        evaluate(formula, points, time)
        for time in sample_times(environment.scenario.time.duration, [formula])
    ]
    return distinct(np.concatenate([np.unique(sample) for sample in samples]))


def distinct(values: Floats) -> Floats:
    """Sorted, with those that differ only by rounding taken once."""
    values = np.unique(values)
    return values[np.append(True, np.diff(values) > _SAME_VALUE * values[-1])]  # type: ignore[no-any-return]


@once
def phenotypes_taken(environment: Environment) -> Floats:
    """The values of y_K. A rule is only sampled, so 0 and 1 stand by for any that is missed."""
    induced = _values_taken(environment, environment.phenotype)
    if (rule := environment.rules.get("phenotype")) is None:
        return induced
    targets = factor(environment, "phenotype", typical_states(environment)).clip(0, 1)
    ends = [0.0, 1.0] * bool(rule.reads)
    first = induced if PHENOTYPE in rule.reads else induced[:0]
    return distinct(np.concatenate([targets, ends, first]))


@once
def _speeds_taken(environment: Environment) -> Floats:
    return _values_taken(environment, environment.speed)


def _covering(values: Floats, asked: int | None, usual: int, fineness: int = 1) -> Floats:
    """Nodes for a field's sorted values: those themselves if few, or else evenly spaced."""
    if len(values) <= fineness * (_FEW if asked is None else asked):
        return values
    if asked == fineness == 1:
        return values.mean(keepdims=True)  # type: ignore[no-any-return]
    return np.linspace(values[0], values[-1], fineness * (asked or usual))


def node_counts(environment: Environment) -> tuple[int, int]:
    """How many phenotypes and speeds there will be, without the cost of placing them."""
    scenario, options = environment.scenario, environment.scenario.meso
    phenotypes = options.phenotypes or nodes_needed(scenario.kernel, _SPREAD_NODES)
    phenotypes *= scenario.refine.phenotypes
    if scenario.kernel.type == "dirac":
        phenotypes = len(phenotype_nodes(environment).values)
    if isinstance(scenario.speed_distribution, BetaSpeeds):
        return phenotypes, scenario.refine.velocities * (options.speeds or _SPREAD_NODES)
    return phenotypes, len(SpeedNodes.of(environment, options.speeds).values)


def phenotype_nodes(environment: Environment, usual: int | None = None) -> PhenotypeNodes:
    """`usual` is their number, before any refinement, if the scenario asks for none."""
    kernel, asked = environment.scenario.kernel, environment.scenario.meso.phenotypes or usual
    fineness = environment.scenario.refine.phenotypes
    if kernel.type != "dirac":
        return PhenotypeNodes.gauss(
            kernel, fineness * (asked or nodes_needed(kernel, _SPREAD_NODES))
        )
    return PhenotypeNodes.at(
        kernel, _covering(phenotypes_taken(environment), asked, _PHENOTYPE_NODES, fineness)
    )


@dataclass(frozen=True, eq=False)
class SpeedNodes:
    values: Floats
    means: Floats  # levels of u_ψ
    chances: Floats  # (level, node): ψ at each level

    @classmethod
    def of(cls, environment: Environment, asked: int | None) -> "SpeedNodes":
        speeds = environment.scenario.speed_distribution
        fineness = environment.scenario.refine.velocities
        means = _speeds_taken(environment)
        if not isinstance(speeds, BetaSpeeds):
            values = _covering(means, asked, _SPEED_NODES, fineness)
            return cls(values, values, np.eye(len(values)))
        from scipy.special import betaincinv

        means = _covering(means, _BETA_MEANS, _BETA_MEANS)
        shape = speeds.concentration * np.clip(means[:, None] / speeds.max_speed, 1e-9, 1)
        levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        draws = speeds.max_speed * betaincinv(shape, speeds.concentration - shape, levels).round(12)
        values = _covering(np.unique(draws), asked or _SPREAD_NODES, _SPREAD_NODES, fineness)
        return cls(values, means, hats(values, draws).mean(axis=1))

    def at(self, means: Floats) -> Floats:
        """(…, node): ψ with these means."""
        return np.stack([np.interp(means, self.means, column) for column in self.chances.T], -1)

    def distribution(self, mean: Floats, square: Floats) -> Floats:
        """(…, node): chances with this mean speed, and this mean square where they can have it."""
        chances = self.at(mean)
        if len(self.values) < 3:
            return chances
        # A ray that crosses several substrates spreads the speed more than ψ alone does.
        widest = np.zeros_like(chances)
        widest[..., [0, -1]] = hats(self.values[[0, -1]], mean)
        usual, most = chances @ self.values**2, widest @ self.values**2
        share = np.clip(
            (square - usual) / np.maximum(most - usual, 1e-12 * self.values[-1] ** 2), 0, 1
        )
        return np.asarray(chances + share[..., None] * (widest - chances))
