"""Error and order of accuracy, from runs on grids that halve and with the rest refined."""

from itertools import pairwise
from typing import Any

import numpy as np

from phenomig_cli.analysis.results import Run
from phenomig_cli.analysis.richardson import ERROR_PER_DOUBLING, order_of_doublings, remaining_error
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.store.cell_types import type_densities
from phenomig_cli.store.result import grows_pattern

_ROUNDING = 1e-12  # a smaller change is rounding error, and tells no order
_LEAST_ORDER = 0.5  # half of the first order that edges allow; below it, no convergence is claimed
_FORMAL_ORDER = 2  # of the schemes, so a higher observed order is luck
_ASSUMED_ORDER = 1  # where none is observed
_SETTLED = 1e-4  # a last change below this, far under any usual tolerance, need show no order


def convergence(runs: list[Run], refined: dict[str, Run]) -> dict[str, Any]:
    """Relative L1 figures at the end time, all taken by cell type on the coarsest grid."""
    shape = type_densities(runs[0], -1).shape
    results = [coarsen(type_densities(run, -1), shape) for run in runs]
    total = results[-1].sum() or 1.0
    changes = [float(np.abs(a - b).sum() / total) for a, b in pairwise(results)]
    order = order_of_doublings(changes[-2:]) if min(changes[-2:]) > _ROUNDING else None
    bounds = _LEAST_ORDER, _FORMAL_ORDER
    remainder = remaining_error(changes[-1], 2, order or _ASSUMED_ORDER, bounds)
    errors = [float(np.abs(result - results[-1]).sum() / total) + remainder for result in results]
    sources = {"grid": errors[0]} | {
        what: ERROR_PER_DOUBLING * float(np.abs(type_densities(run, -1) - results[0]).sum() / total)
        for what, run in refined.items()
    }
    rest = sum(sources.values()) - errors[0]
    found = {
        "paths": [str(run.path) for run in runs],
        "spacing": [list(run.scenario.grid.spacing) for run in runs],
        "change": changes,
        "errors": [error + rest for error in errors],
        "error": errors[0] + rest,
        "sources": sources,
        "converging": changes[-1] < _SETTLED or (order or 0) >= _LEAST_ORDER,
        "order": order,
    }
    if any(map(grows_pattern, runs)):  # grids may agree on a state that no dish would keep
        found |= {"errors": [None] * len(runs), "error": None, "sources": {}, "converging": False}
    return found
