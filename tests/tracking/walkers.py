"""Plain persistent walks, made with no solver."""

import numpy as np

FRAME = 0.25  # hours


def walkers(cells=40, frames=48, speed=30.0, seed=0):
    """(cell, frame, axis), in µm. At each frame, a cell turns with a chance of a quarter."""
    rng = np.random.default_rng(seed)
    turns = rng.uniform(0, 2 * np.pi, (cells, frames)) * (rng.random((cells, frames)) < 0.25)
    angles = rng.uniform(0, 2 * np.pi, (cells, 1)) + turns.cumsum(axis=1)
    steps = FRAME * np.reshape(speed, (-1, 1, 1)) * np.dstack([np.cos(angles), np.sin(angles)])
    return rng.uniform(200, 800, (cells, 1, 2)) + steps.cumsum(axis=1)


def saved(paths, name="a.csv"):
    """NaN is a point that was not seen."""
    track, frame = np.nonzero(np.isfinite(paths[..., 0]))
    rows = np.column_stack([track, FRAME * frame, paths[track, frame]])
    np.savetxt(name, rows, "%.12g", ",", header="track,t [h],x1 [um],x2 [um]", comments="")
    return name


def msd(paths, lag=1):
    return np.nanmean(((paths[:, lag:] - paths[:, :-lag]) ** 2).sum(axis=-1))
