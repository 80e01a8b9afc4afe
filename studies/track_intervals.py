"""Tracks of simulated cells, with gaps and position error: do the intervals hold the truth?"""

import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from phenomig_cli.store.result import Result

COUNT = 200
_MEASURES = ("speed", "persistence_time", "diffusivity")
Row = dict[str, Any]


def filmed_dish(
    speed: float, persistence: float, cells: int, frames: int, interval: float, axes: int, seed: int
) -> Result:
    """Like cells on an open dish, all of them tracked. In µm and hours."""
    scenario = {
        "units": {"length": "um", "time": "h"},
        "domain": {f"x{axis + 1}": [0, 300] for axis in range(axes)},
        "boundary": "periodic",
        "substrates": {"dish": {"speed": speed}},
        "sensing": {"radius": 20},
        "epsilon": persistence,
        "time": {"end": interval * frames},
        "grid": {"spacing": 300},
        "micro": {"cells": cells, "tracks": cells, "track_every": interval, "seed": seed},
    }
    return phenomig.solve(scenario, "micro", threads=1)


def experiment(seed: int, path: Path) -> dict[str, float]:
    """Write a tracker's table. Returns the true values."""
    rng = np.random.default_rng([15, seed])
    speed, persistence = rng.uniform(20, 60), math.exp(rng.uniform(math.log(0.25), math.log(2)))
    interval, axes = (
        persistence / math.exp(rng.uniform(0, math.log(8))),
        int(rng.choice([1, 2, 2, 2, 3])),
    )
    cells, frames = int(rng.integers(30, 200)), int(rng.integers(50, 150))
    run = filmed_dish(speed, persistence, cells, frames, interval, axes, seed)
    time, position = run["frame_time"], run["path_position"]
    position += rng.normal(0, rng.uniform(0, 0.4) * speed * interval, position.shape)
    # Tracks end early, and miss up to a fifth of their frames.
    seen = np.arange(len(time))[:, None] <= rng.uniform(0.3, 1.2, cells) * frames
    frame, track = np.nonzero(seen & (rng.random(seen.shape) > rng.uniform(0.02, 0.2)))
    header = ",".join(["track", "t [h]", *(f"{axis} [um]" for axis in "xyz"[:axes])])
    table = np.column_stack([track, time[frame], position[frame, track]])
    np.savetxt(path, table, "%.10g", ",", header=header, comments="")
    return dict(zip(_MEASURES, (speed, persistence, speed**2 * persistence / axes), strict=True))


def trial(seed: int) -> Row:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        truth = experiment(seed, path := Path(folder, "tracks.csv"))
        found = phenomig.tracks(path)
    row: Row = {"warned": bool(found.warnings), "directed": found.direction_p_value < 0.05}
    for name, value in truth.items():
        estimate = found[name]
        row[name] = bool(estimate.lower <= value <= (estimate.upper or math.inf))
        row[f"{name} ratio"] = estimate.value / value
    return row


def report(rows: list[Row]) -> bool:
    shares = {name: np.mean([row[name] for row in rows]) for name in _MEASURES}
    for name, share in shares.items():
        low, middle, high = np.quantile([row[f"{name} ratio"] for row in rows], [0.05, 0.5, 0.95])
        print(
            f"{name}: covered in {share:.1%}; estimate over truth {middle:.3f}, and {low:.2f} to "
            f"{high:.2f} in 9 of 10"
        )
    warned, directed = (sum(row[key] for row in rows) for key in ("warned", "directed"))
    print(f"Of {len(rows)}, {warned} had a warning, and {directed} a direction at p < 0.05")
    return all(0.9 <= share <= 0.99 for share in shares.values())
