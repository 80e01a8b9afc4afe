"""How often a direction drawn evenly would be accepted."""

import numpy as np

from phenomig_cli.fields.formulas import NEGLIGIBLE, depends_on
from phenomig_cli.model.environment import Environment, once
from phenomig_cli.model.pilot import glimpse

SPARSE = 0.55  # below this share, proposals are guided from the first


@once
def plain_acceptance(environment: Environment) -> float:
    """In the worse off of the pilot's groups, over the cells that have any ECM in reach."""
    if not depends_on(environment.ecm):
        return 1.0
    ecm = glimpse(environment)[1]
    top = ecm.max(axis=(2, 3))
    tries = np.where(top > NEGLIGIBLE, top / np.maximum(ecm.mean(axis=(2, 3)), 1e-300), 1)
    return float(1 / tries.mean(axis=1).max())
