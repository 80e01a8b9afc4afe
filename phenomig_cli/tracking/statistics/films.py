"""Each film by itself, in µm and hours."""

from typing import Any

from phenomig_cli.tracking.statistics.directions import direction_test
from phenomig_cli.tracking.statistics.lags import squared_displacements
from phenomig_cli.tracking.statistics.resampling import SIGNED, Resampling
from phenomig_cli.tracking.statistics.shapes import Shapes, shapes_of
from phenomig_cli.tracking.statistics.walk import PersistentWalk, fit_walk
from phenomig_cli.tracking.tracks import Tracks

_DIFFERENT = 0.05  # p-value, to match the 95% intervals


def by_film(
    tracks: Tracks,
    shapes: Shapes,
    resampling: Resampling,
    walk: PersistentWalk,
    error: float | None,
) -> list[dict[str, Any]]:
    """`walk` is that of all the films together, and `error` the position error, if known."""
    if len(tracks.films) == 1:
        return [_measures(tracks, shapes, resampling, walk)]
    found = []
    for number in range(len(tracks.films)):
        own = tracks.keeping((tracks.film == number)[tracks.branch])
        resampling = Resampling(own)
        sums = squared_displacements(own, own.moving, resampling.groups)
        drift = resampling.ratio(own.net, own.durations)
        walk = fit_walk(own, sums, resampling, drift, direction_test(own), error)
        found.append(_measures(own, shapes_of(own), resampling, walk))
    return found


def notes_on_films(tracks: Tracks, shapes: Shapes, resampling: Resampling) -> list[str]:
    if len(tracks.films) == 1:
        return []
    p_value = resampling.films_p_value(resampling.ratio(shapes.speed_sums, shapes.steps))
    note = (
        f"the {len(tracks.films)} films differ in step speed by more than their tracks explain. "
        "The intervals include that scatter, and only more films will narrow them."
    )
    return [note] if p_value < _DIFFERENT else []


def _measures(
    tracks: Tracks, shapes: Shapes, resampling: Resampling, walk: PersistentWalk
) -> dict[str, Any]:
    drift = resampling.ratio(tracks.net, tracks.durations)
    return {
        "name": tracks.films[0],
        "tracks": len(tracks.branches),
        "speed": walk.speed,
        "persistence_time": walk.persistence_time,
        "diffusivity": walk.diffusivity,
        "step_speed": resampling.estimate(resampling.ratio(shapes.speed_sums, shapes.steps)),
        "drift": [resampling.estimate(along, SIGNED) for along in drift.T],
    }
