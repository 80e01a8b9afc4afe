"""Snapshots of the solvers that carry the distribution of phenotypes."""

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import Variable, Variables, density_variable
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.phenotypes import PhenotypeNodes


def per_cell(total: Floats, density: Floats) -> Floats:
    """A total over the density, which is a mean over living cells; NaN in vacuum."""
    means = np.full(total.shape, np.nan)
    np.divide(total, density, out=means, where=density > 0)
    return means


def on_grid(environment: Environment, cells: Array, values: Floats) -> Floats:
    """Values in some grid cells, such as the open ones, with 0 in the rest."""
    whole = np.zeros((environment.grid.size, *values.shape[1:]))
    whole[cells] = values
    return whole


def mean_velocity(environment: Environment, flux: Floats, density: Floats) -> Variables:
    values = per_cell(flux, density[..., None]).reshape(*environment.grid.shape, -1)
    dimensions = (*environment.scenario.axes, "component")
    return {"mean_velocity": Variable(dimensions, values, "mean velocity; NaN in vacuum", 1, -1)}


def snapshot(
    environment: Environment, nodes: PhenotypeNodes, amounts: Floats, flux: Floats
) -> Variables:
    """From the density on each node, (cell, node), and the flux, (cell, axis)."""
    axes, amounts = environment.scenario.axes, amounts.reshape(*environment.grid.shape, -1)
    density = amounts.sum(axis=-1)
    mean = per_cell(amounts @ nodes.values, density)
    variables = density_variable(axes, density) | mean_velocity(environment, flux, density.ravel())
    variables["mean_phenotype"] = Variable(axes, mean, "mean phenotype; NaN in vacuum")
    if environment.scenario.output.phenotype_distribution:
        meaning = "n(t, x, y); its sum with phenotype_weight is the density"
        variables["phenotype_distribution"] = Variable(
            (*axes, "phenotype"), amounts / nodes.weights, meaning
        )
    return variables


def phenotype_axis(nodes: PhenotypeNodes) -> Variables:
    return {
        "phenotype": Variable(("phenotype",), nodes.values, "phenotype y"),
        "phenotype_weight": Variable(("phenotype",), nodes.weights, "quadrature weight in y"),
    }
