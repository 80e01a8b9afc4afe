"""Experiments made by `micro`, with the same cells throughout. Run, it remakes the example's."""

from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from phenomig_cli.common.arrays import Floats

LANES: dict[str, Any] = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 400], "x2": [0, 1000]},
    "substrates": {"laminin": {"speed": 57, "phenotype": 1}, "fibronectin": {"speed": 24}},
    "layout": {"type": "stripes", "order": ["laminin", "fibronectin"] * 2},
    "ecm": {"type": "linear", "along": "x2", "start": 0.2, "slope": 0.004},
    "sensing": {"radius": [10, 50]},
    "epsilon": 0.6,
    "initial": {"type": "plateau", "between": [100, 300]},
    "time": {"end": 48, "save_every": 12},
    "grid": {"spacing": 10},
}
UNLIKE: dict[str, Any] = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 2000], "x2": [0, 2000]},
    "boundary": "periodic",
    "substrates": {"dish": {"speed": 35}},
    "sensing": {"radius": 20},
    "epsilon": 0.7,
    "traits": {"vigour": {"type": "lognormal", "cv": 0.4}},
    "rules": {"speed": "vigour"},
    "time": {"end": 10},
    "grid": {"spacing": 200},
}
VARY = {
    "substrates.laminin.speed": [5, 300],
    "substrates.fibronectin.speed": [5, 300],
    "epsilon": ["2 min", "5 h"],
}


def write_bins(
    truth: phenomig.Scenario,
    path: Path,
    cells: int,
    width: float | list[float],
    seed: int,
    density: bool = False,
    first: int = 1,
) -> None:
    """A row for each bin and each saved time from the `first` on."""
    changes = {"micro": {"cells": cells, "seed": seed}, "grid.spacing": width, "population": cells}
    run = phenomig.solve(phenomig.load(truth, changes), "micro", threads=1)
    values = run["density" if density else "count"][first:]
    places = np.meshgrid(run.time[first:], *(run[axis] for axis in truth.axes), indexing="ij")
    header = ",".join(["time", *truth.axes, "density" if density else "count"])
    rows = np.stack([*places, values], axis=-1).reshape(values.size, -1)
    np.savetxt(path, rows, "%.6g", ",", header=header, comments="")


def filmed(truth: phenomig.Scenario, tracks: int, every: float, error: float, seed: int) -> Floats:
    """Rows of track, frame and position: from the top left, of unequal length, and with gaps."""
    micro = {"cells": tracks, "tracks": tracks, "track_every": every, "seed": seed}
    run = phenomig.solve(phenomig.load(truth, {"micro": micro}), "micro", threads=1)
    places, rng = run["path_position"].swapaxes(0, 1), np.random.default_rng(seed)
    places = places - [lower for lower, _ in truth.domain.bounds]
    if truth.domain.x2:
        places[..., 1] = np.ptp(truth.domain.x2) - places[..., 1]
    places += rng.normal(0, error, places.shape)
    frames = places.shape[1]
    seen = np.arange(frames) < rng.integers(frames // 2, frames + 1, (tracks, 1))
    track, frame = np.nonzero(seen & (rng.random(seen.shape) > 0.05))
    return np.column_stack([track, frame, places[track, frame]])


def write_tracks(
    truth: phenomig.Scenario, path: Path, tracks: int, every: float, error: float, seed: int
) -> None:
    rows, axes = filmed(truth, tracks, every, error, seed), "xyz"[: len(truth.axes)]
    rows[:, 1] *= 60 * every
    header = ",".join(["track", "time [min]", *(f"{name} [um]" for name in axes)])
    np.savetxt(path, rows, ["%d", "%.6g", *["%.1f"] * len(axes)], ",", header=header, comments="")


if __name__ == "__main__":
    speeds = {"substrates.laminin.speed": 57, "substrates.fibronectin.speed": 21}
    changes = speeds | {"epsilon": 0.5, "initial": 1, "time": {"end": 8}}
    film = filmed(phenomig.load("configs/own_assay.yaml", changes), 100, 1 / 6, 1.0, seed=0)
    title = "# Simulated by phenomig, not measured. See fit_lanes.yaml.\ntrack,frame,x,y"
    film[:, 2:] /= 0.65
    np.savetxt("configs/simulated_tracks.csv", film, "%d,%d,%.1f,%.1f", header=title, comments="")
