"""The nearest distribution, in relative entropy, that has given moments."""

import numpy as np

from phenomig_cli.common.arrays import Floats

# Newton's method, for features of size 1 at most.
_NEWTON_STEPS = 12  # at most
_SOLVED = 1e-10  # the largest miss that ends it
_RIDGE = 1e-11  # on the Hessian's diagonal, since a single speed makes that singular
_DAMPING = 2  # a step's change in the log chances has a standard deviation of at most 1 over this
_LARGEST_TILT = 4  # and changes no single one by more than this


def tilted(chances: Floats, features: Floats, wanted: Floats) -> Floats:
    """Chances (case, node) whose means of the features (node, feature) are those `wanted`.

    Where the nodes cannot have them, it is the Newton iterate that comes closest.
    """
    size = features.shape[1]
    products = (features[:, :, None] * features[:, None]).reshape(len(features), -1)
    trial = chances / chances.sum(axis=-1, keepdims=True)
    best, least, unsolved = trial.copy(), np.full(len(trial), np.inf), np.arange(len(trial))
    for _ in range(_NEWTON_STEPS):
        have = trial @ features
        miss = wanted[unsolved] - have
        error = np.abs(miss).max(axis=1)
        better = error < least[unsolved]
        best[unsolved[better]], least[unsolved[better]] = trial[better], error[better]
        unsolved, trial, have, miss = (
            a[better & (error > _SOLVED)] for a in (unsolved, trial, have, miss)
        )
        if not len(unsolved):
            break
        covariance = (trial @ products).reshape(-1, size, size) - have[:, :, None] * have[:, None]
        pull = np.linalg.solve(covariance + _RIDGE * np.eye(size), miss[..., None])[..., 0]
        tilt = pull @ features.T - (pull * have).sum(axis=1, keepdims=True)
        spread = np.sqrt((trial * tilt**2).sum(axis=1, keepdims=True))
        trial = trial * np.exp(
            np.clip(tilt / np.maximum(1, _DAMPING * spread), -_LARGEST_TILT, _LARGEST_TILT)
        )
        trial /= trial.sum(axis=1, keepdims=True)
    return np.asarray(best)
