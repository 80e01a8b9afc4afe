"""Tracks laid over a scenario: what cells do on each substrate, and in each region."""

from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.fields.formulas import TIME, evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.expression import Formula
from phenomig_cli.tracking.statistics import furth
from phenomig_cli.tracking.statistics.resampling import SHARE, SIGNED, Resampling
from phenomig_cli.tracking.statistics.walk import PersistentWalk
from phenomig_cli.tracking.tracks import Tracks

_STRAYS = 0.02  # of the points: so many may jitter over an edge


def placed(tracks: Tracks, environment: Environment) -> Floats:
    """The positions in the scenario's coordinates, not wrapped round its periodic axes."""
    grid, axes = environment.grid, environment.grid.ndim
    if not max(tracks.axes) < axes <= tracks.position.shape[1]:
        raise InputError(
            f"the tracks are in {max(tracks.axes) + 1}D, and the scenario in {axes}D. Use one "
            "like them."
        )
    corner = np.array(grid.lower)
    corner[1:2] = grid.upper[1:2]
    points = tracks.position[:, :axes] / environment.scenario.units.sizes[0]
    return np.asarray(points + tracks.from_top_left[tracks.branch, None] * corner)


def _confined(points: Floats, environment: Environment) -> Floats:
    return np.stack([environment.grid.confined(a, x) for a, x in enumerate(points.T)], axis=1)


def _strays(points: Floats, environment: Environment) -> tuple[Array, Array]:
    """Which points lie outside the domain, and which in a wall."""
    grid, inside = environment.grid, _confined(points, environment)
    outside = ((np.abs(points - inside) > grid.spacing / 2) & ~np.array(grid.periodic)).any(axis=1)
    walled = environment.walls.closed(inside) if environment.walls else np.zeros(len(points), bool)
    return outside, walled & ~outside


def stray_warnings(tracks: Tracks, environment: Environment) -> list[str]:
    shares = [each.mean() for each in _strays(placed(tracks, environment), environment)]
    return [
        f"{share:.0%} of the points lie {where}. Check --length-scale and --orientation."
        for share, where in zip(
            shares, ("outside the scenario's domain", "inside its walls"), strict=True
        )
        if share > _STRAYS
    ]


def by_place(
    tracks: Tracks, environment: Environment, resampling: Resampling, walk: PersistentWalk
) -> dict[str, dict[str, dict[str, Any]]]:
    """Measures by substrate and region, in µm and hours. A step belongs where its middle lies."""
    steps, scenario, points = tracks.steps, environment.scenario, placed(tracks, environment)
    middles = (points[steps] + points[steps + 1]) / 2
    inside = ~_strays(middles, environment)[0]
    middles = environment.underfoot(_confined(middles, environment))
    at = {
        **dict(enumerate(middles.T)),
        TIME: (tracks.time[steps] + tracks.interval / 2) / scenario.units.sizes[1]
        - scenario.time.start,
    }

    def values(formula: Formula) -> Floats:
        return np.broadcast_to(evaluate(formula, at), len(steps))

    main, most = np.zeros(len(steps), int), np.zeros(len(steps))
    for number, share in enumerate(map(values, environment.shares)):
        main, most = np.where(share > most, number, main), np.maximum(share, most)
    groups = {
        "substrates": {name: main == number for number, name in enumerate(scenario.substrates)},
        "regions": {name: values(region) > 0 for name, region in environment.regions.items()},
    }
    return {
        kind: {
            name: _measures(tracks, chosen & inside, resampling, walk)
            for name, chosen in named.items()
        }
        for kind, named in groups.items()
    }


def _measures(
    tracks: Tracks, chosen: Array, resampling: Resampling, walk: PersistentWalk
) -> dict[str, Any]:
    steps, vectors, interval = tracks.steps[chosen], tracks.step_vectors[chosen], tracks.interval
    counts, lengths = tracks.by_branch(steps), np.linalg.norm(vectors, axis=1)

    def mean(values: Floats) -> Floats:
        return resampling.ratio(tracks.by_branch(steps, values), counts)

    speeds = np.full(len(resampling.weights), np.nan)
    if fit := walk.fit:  # with the persistence and position error of all the tracks
        seen = 2 * fit.persistence * furth.shape(np.ones(1), fit.persistence)
        drift = walk.drift_squared
        speeds = np.sqrt(
            np.maximum((mean(lengths**2) - fit.offset) / interval**2 - drift, 0) / seen + drift
        )
    return {
        "steps": len(steps),
        "tracks": int((counts > 0).sum()),
        "share": resampling.estimate(
            resampling.ratio(counts, tracks.by_branch(tracks.steps)), SHARE
        ),
        "step_speed": resampling.estimate(mean(lengths / interval)),
        "speed": resampling.estimate(speeds),
        "drift": [resampling.estimate(mean(column / interval), SIGNED) for column in vectors.T],
    }
