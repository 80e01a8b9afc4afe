"""Tracks in 3 to 8 films: do intervals and ratios hold the truth, and are warnings ever false?"""

import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from studies.track_intervals import filmed_dish

COUNT = 200
_MEASURES = ("speed", "persistence_time", "diffusivity")
_SPEED = 35.0  # µm/h: the root mean square over all films that could be made
_PERSISTENCE = 0.8  # h, likewise the mean
_FRAME = 0.25  # h
_DRUG = 0.7  # its speed, over that of the control
_FILMS_OF_A_SET = 100  # at most, so that each film has a seed of its own
Row = dict[str, Any]


def film(speed: float, persistence: float, cells: int, frames: int, seed: int) -> Any:
    """Rows of track, time, x and y."""
    position = filmed_dish(speed, persistence, cells, frames, _FRAME, 2, seed)["path_position"]
    frame, track = np.indices(position.shape[:2]).reshape(2, -1)
    return np.column_stack([track + 1000 * seed, _FRAME * frame, position.reshape(-1, 2)])


def saved(path: Path, rows: Any) -> Path:
    np.savetxt(path, rows, "%.12g", ",", header="track,t [h],x [um],y [um]", comments="")
    return path


def condition(folder: Path, seed: int, count: int, scatter: float, speed: float) -> list[Path]:
    """Films of unequal size, whose speeds and persistence times are lognormal."""
    rng, files = np.random.default_rng([27, seed]), []
    for number in range(count):
        own_speed, persistence = np.exp(scatter * rng.normal(size=2))
        rows = film(
            speed * own_speed * math.exp(-(scatter**2)),
            _PERSISTENCE * persistence * math.exp(-(scatter**2) / 2),
            cells=int(rng.integers(20, 80)),
            frames=48,
            seed=_FILMS_OF_A_SET * seed + number,
        )
        files.append(saved(folder / f"{seed}-{number}.csv", rows))
    return files


def holds(estimate: Any, value: float) -> bool:
    return bool((estimate.lower or 0) <= value <= (estimate.upper or math.inf))


def trial(seed: int) -> Row:
    count, scatter = 3 + seed % 6, np.random.default_rng(seed).uniform(0.03, 0.25)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = Path(name)
        control = condition(folder, 3 * seed, count, scatter, _SPEED)
        drug = condition(folder, 3 * seed + 1, count, scatter, _DRUG * _SPEED)
        alike = condition(folder, 3 * seed + 2, count, 0, _SPEED)
        rows = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in alike])
        found = phenomig.tracks(*control, versus=drug)
        apart, as_one = phenomig.tracks(*alike), phenomig.tracks(saved(folder / "all.csv", rows))
    truths = (_SPEED, _PERSISTENCE, _SPEED**2 * _PERSISTENCE / 2)
    row: Row = {"films": count, "warned": bool(apart.warnings), "noted": bool(apart.notes)}
    row["aligned"] = apart.alignment_p_value < 0.05
    for key, truth, ratio in zip(_MEASURES, truths, (_DRUG, 1, _DRUG**2), strict=True):
        row[key] = holds(found[key], truth)
        row[f"{key} ratio"] = holds(found.others[0].ratios[key], ratio)
        widths = [each[key].upper - each[key].lower for each in (apart, as_one)]
        row[f"{key} widening"] = widths[0] / widths[1]
    return row


def report(rows: list[Row]) -> bool:
    passed, fewest = True, [row for row in rows if row["films"] == 3]
    for key in _MEASURES:
        share, of_ratios = (np.mean([row[each] for row in rows]) for each in (key, f"{key} ratio"))
        widening, of_three = (
            np.median([row[f"{key} widening"] for row in each]) for each in (rows, fewest or rows)
        )
        print(
            f"{key}: covered in {share:.1%}, and its ratio in {of_ratios:.1%}. Films that are "
            f"alike widen it {widening:.2f} times in the median, and three {of_three:.2f} times"
        )
        passed &= all(0.88 <= each <= 0.99 for each in (share, of_ratios)) and widening < 4 / 3
    warned, noted, aligned = (sum(row[k] for row in rows) for k in ("warned", "noted", "aligned"))
    print(
        f"Of {len(rows)} with films that are alike, {warned} had a warning, {noted} a note, and "
        f"{aligned} an alignment at p < 0.05"
    )
    return bool(passed)
