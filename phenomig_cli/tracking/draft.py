"""A scenario that is ready to fit to some tracks, with the usual rival models. In µm and hours."""

import copy
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.common.wording import rounded
from phenomig_cli.scenario.base import AXES
from phenomig_cli.scenario.paths import as_text
from phenomig_cli.scenario.schema import as_yaml
from phenomig_cli.store.files import require_replaceable
from phenomig_cli.tracking.statistics.report import TrackStatistics
from phenomig_cli.tracking.tracks import TrackSet

SPEED = "substrates.dish.speed"
_REACH = 10  # the factor by which the bounds lie on either side of a first guess
_SHORTEST_FLIGHT = 0.05  # frames. With memory, a cell turns far more often than it changes course
_SURE = 1e-3  # p-value, for a direction or an alignment to enter every model
_ALIGNED = 1.5  # the least ratio of spreads that is worth a parameter
_SQUARES_ACROSS = 20  # of the grid, which only pictures of a run use
_LEAST_SPREAD = 0.2  # as a first guess, since the fit hardly feels a change in a smaller one
_LONGEST_NAME = 90  # characters, which leaves room for a number within the 100 of a condition
_TITLE = """\
# Written by `phenomig tracks --draft`. Fit it with `phenomig fit`, and add models of your own.
# The dish is open: its edges are periodic, so that no simulated cell meets a wall.
"""
_UNEQUAL = {"rules.speed": "vigour"}, {"traits.vigour.cv": [0.02, 2]}
_UNEVEN = {"speed_distribution": {"type": "gamma", "cv": 0.8}}, {"speed_distribution.cv": [0.05, 3]}
_COUPLED = {"rules.turning": "vigour^-coupling"}, {"parameters.coupling": [0, 2]}
Part = tuple[dict[str, Any], dict[str, Any]]  # of a model: what it sets, and what it varies


def require_draft_path(path: Path, inputs: Sequence[Path], force: bool) -> None:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path} would not be what its name says. End the name in .yaml.")
    require_replaceable(path, force, inputs)


def draft(sets: Sequence[TrackStatistics], path: Path, options: dict[str, Any]) -> str:
    """`options` are keys for every entry of `fit.data`. Each set is a condition."""
    first, axes = sets[0], sets[0].basis.source.tracks.axes
    if any(each.basis.source.tracks.axes != list(range(len(axes))) for each in sets):
        raise InputError("--draft needs cells that all move along x, x and y, or x, y and z.")
    (length, time), tracks = first.basis.units.sizes, first.basis.source.tracks
    speed = next(x for x in (first.speed.value, first.step_speed.value, 1) if x > 0) * length / time
    epsilon = next(x for x in (first.persistence_time.value * time, tracks.interval) if x > 0)
    terms, parameters, steering = _steering(sets)
    vary = {
        SPEED: [rounded(speed / _REACH), rounded(speed * _REACH)],
        "epsilon": [
            rounded(_SHORTEST_FLIGHT * tracks.interval),
            rounded(_REACH * max(epsilon, tracks.interval)),
        ],
    } | steering
    domain = _domain(np.vstack([each.basis.source.tracks.moving for each in sets]))
    scenario = {
        "units": {"length": "um", "time": "h"},
        "domain": domain,
        "boundary": "periodic",
        "substrates": {"dish": {"speed": rounded(speed)}},
        "epsilon": rounded(epsilon),
        "sensing": {"radius": 10},
        "parameters": parameters | {"memory": 1, "coupling": 1},
        "traits": {
            "vigour": {
                "type": "lognormal",
                "cv": rounded(max(np.nan_to_num(first.speed_spread.value), _LEAST_SPREAD)),
            }
        },
        **({"rules": {"direction": f"exp({' + '.join(terms)})"}} if terms else {}),
        "time": {"end": float(f"{tracks.durations.max():.12g}")},
        "grid": {"spacing": [(high - low) / _SQUARES_ACROSS for low, high in domain.values()]},
        "micro": {"tracks": 200, "track_every": float(f"{tracks.interval:.12g}")},
        "fit": {
            "vary": vary,
            **({"separate": list(vary)} if sets[1:] else {}),
            "models": _models(terms),
            "data": [
                entry | options | ({"condition": name} if sets[1:] else {})
                for each, name in zip(sets, _distinct([each.name for each in sets]), strict=True)
                for entry in _entries(each.basis.source, path.parent)
            ],
        },
    }
    return _TITLE + as_yaml(scenario)


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name[:_LONGEST_NAME]} {n + 1}" if names.count(name) > 1 else name[:_LONGEST_NAME]
        for n, name in enumerate(names)
    ]


def _domain(points: Floats) -> dict[str, list[float]]:
    """From 0, as a picture's corner is, and round enough to read."""
    reaches = np.maximum(np.abs(points).max(axis=0), np.ptp(points, axis=0))
    steps = 10 ** np.floor(np.log10(reaches.max()) - 1)
    sides = steps * (np.ceil(reaches / steps) + 1)
    return {axis: [0, rounded(side)] for axis, side in zip(AXES, sides, strict=False)}


def _steering(
    sets: Sequence[TrackStatistics],
) -> tuple[list[str], dict[str, float], dict[str, Any]]:
    """Terms for the exponent of the rule on direction, their first guesses and their bounds."""
    terms, guesses, bounds = list[str](), dict[str, float](), dict[str, Any]()
    directed = min(sets, key=lambda each: np.nan_to_num(each.direction_p_value, nan=1))
    if directed.direction_p_value < _SURE:
        drift = np.array([each.value for each in directed.drift])
        terms.append(f"bias * {_cosine_with(drift)}")
        guesses["bias"] = rounded(len(drift) * math.hypot(*drift) / directed.step_speed.value / 2)
        bounds["parameters.bias"] = [-10, 10]
    aligned = min(sets, key=lambda each: np.nan_to_num(each.alignment_p_value, nan=1))
    if aligned.alignment_p_value < _SURE and aligned.alignment_ratio > _ALIGNED:
        terms.append(f"align * (2 * {_cosine_with(aligned.alignment_axis)}^2 - 1)")
        guesses["align"] = rounded(math.log(aligned.alignment_ratio) / 2)
        bounds["parameters.align"] = [-10, 10]
    return terms, guesses, bounds


def _cosine_with(vector: Floats) -> str:
    parts = np.round(vector / np.linalg.norm(vector), 2)
    return f"({' + '.join(f'{x:g} * h{n + 1}' for n, x in enumerate(parts) if x)})".replace(
        "+ -", "- "
    )


def _models(terms: list[str]) -> dict[str, Any]:
    direction = f"exp({' + '.join([*terms, 'memory * straight'])})"
    memory: Part = {"rules.direction": direction}, {"parameters.memory": [0, 20]}
    by_name: dict[str, list[Part]] = {
        "plain": [],
        "unequal": [_UNEQUAL],
        "uneven": [_UNEVEN],
        "memory": [memory],
        "unequal_uneven": [_UNEQUAL, _UNEVEN],
        "uneven_memory": [_UNEVEN, memory],
        "unequal_uneven_memory": [_UNEQUAL, _UNEVEN, memory],
        "coupled": [_UNEQUAL, _UNEVEN, memory, _COUPLED],
    }
    return {
        name: {
            key: copy.deepcopy({k: x for part in parts for k, x in part[n].items()})
            for n, key in enumerate(("set", "vary") if parts else ())
        }
        for name, parts in by_name.items()
    }


def _entries(source: TrackSet, folder: Path) -> list[dict[str, Any]]:
    """One for each run of files that have the same scales."""
    entries: list[tuple[dict[str, Any], list[str]]] = []
    if not source.named:
        raise InputError("--draft needs files, and this run has none. Save it first.")
    for file, sizes in source.named:
        units = {"length_scale": "um", "time_scale": "h", "z_scale": "um"}
        keys = {
            key: f"{size:.12g} {units[key]}" for key, size in zip(units, sizes, strict=True) if size
        }
        if not entries or entries[-1][0] != keys:
            entries.append((keys, []))
        entries[-1][1].append(
            as_text(Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix())
        )
    return [{"type": "tracks", "path": paths} | keys for keys, paths in entries]
