"""What the model makes of some tracks, and whether it describes them. In µm and hours."""

import math
from dataclasses import dataclass, replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.tracking.statistics import furth
from phenomig_cli.tracking.statistics.lags import LagSums, squared_displacements
from phenomig_cli.tracking.statistics.resampling import UNKNOWN, BootstrapEstimate, Resampling
from phenomig_cli.tracking.tracks import Tracks

_SURE_DRIFT = 1e-3  # p-value; strict, as taking out a drift that is only chance lowers the MSD
_STRAIGHT = 1e-18  # of the drift's own MSD: what is left without the drift is then only rounding
# What the frames can tell of the persistence time.
_UNSEEN = 0.1  # frames: a persistence time this short leaves no trace of its own
_RESOLVED = 0.5  # frames: from this on, one step is clearly correlated with the next
_POORLY_KNOWN = 2  # longest lags fitted: if it may be longer, the MSD has hardly begun to bend
_UNBOUNDED = 10  # longest lags fitted: if it may be longer, it may as well be infinite
_LEAST_MISFIT = 0.1  # the logarithm of a ratio: an MSD within 10% of the curve is not worth a word


@dataclass(frozen=True, eq=False)
class PersistentWalk:
    """The values of the persistent random walk that suits some tracks best."""

    speed: BootstrapEstimate = UNKNOWN
    persistence_time: BootstrapEstimate = UNKNOWN
    diffusivity: BootstrapEstimate = UNKNOWN
    position_error: BootstrapEstimate = UNKNOWN
    separable: bool = False  # whether the frames tell speed from persistence
    describes: bool | None = None
    fit: furth.FurthFit | None = None
    drift_squared: float = 0.0  # that was taken out before the fit
    warnings: tuple[str, ...] = ()


def fit_walk(
    tracks: Tracks,
    sums: LagSums,
    resampling: Resampling,
    drift: Floats,
    p_value: float,
    error: float | None,
    is_steady: bool = True,
) -> PersistentWalk:
    """A drift that is beyond chance is taken out before the fit, and added to the speed after.

    `drift` is (draw, axis), `p_value` tests it, and `error` is the position error, if known.
    Without `is_steady`, the speed or the drift is known to change over time.
    """
    interval, axes, squares = tracks.interval, len(tracks.axes), np.zeros(len(drift))
    if p_value < _SURE_DRIFT:
        steady = tracks.moving - drift[0] * interval * tracks.frame[:, None]
        sums, squares = (
            squared_displacements(tracks, steady, resampling.groups),
            (drift**2).sum(axis=1),
        )
    fit = None
    if np.nanmax(sums.mean()[1:]) > _STRAIGHT * squares[0] * interval**2:
        fit = furth.fit_furth(sums, resampling, None if error is None else 2 * axes * error**2)
    if fit is None:
        return PersistentWalk(
            warnings=(
                "the tracks are too short or too straight to fit the model: it takes 4 frames, "
                "and some turning.",
            )
        )
    speed = resampling.estimate(np.sqrt(fit.slope / fit.persistence / 2 / interval**2 + squares))
    persistence = resampling.estimate(fit.persistence)
    diffusivity = resampling.estimate(fit.slope / (2 * axes * interval))
    noise = resampling.estimate(np.sqrt(fit.offset / (2 * axes)))
    seen = resampling.estimate_in_these_films(fit.persistence)
    shortest, longest = seen.lower or seen.value, seen.upper or seen.value
    warnings, separable = [], persistence.value >= _RESOLVED and shortest >= _UNSEEN
    if shortest < _UNSEEN and resampling.enough:
        speed, persistence = replace(speed, upper=None), replace(persistence, lower=0.0)
    if not separable:
        cure = "follow more cells" if persistence.value > 1 else "take frames more often"
        warnings.append(
            "the frames are too far apart to separate speed from persistence in these tracks. "
            f"Trust the diffusivity alone, or {cure}."
        )
    if persistence.value < _UNSEEN:  # any shorter time fits as well, so take the longest that does
        slowest = max(min(longest, _RESOLVED), _UNSEEN)
        value = math.sqrt(fit.slope[0] / slowest / 2 / interval**2 + squares[0])
        speed = BootstrapEstimate(value, speed.lower and min(speed.lower, value), None)
        persistence = BootstrapEstimate(
            slowest, persistence.lower, persistence.upper and max(persistence.upper, slowest)
        )
    if longest > _UNBOUNDED * fit.lags[-1]:
        persistence, diffusivity = (
            replace(each, upper=None) for each in (persistence, diffusivity)
        )
    if longest > _POORLY_KNOWN * fit.lags[-1]:
        warnings.append(
            "the tracks are short for their persistence time, so it and the diffusivity are "
            "poorly known. Follow the cells for longer."
        )
    misfit = _misfit(fit, sums, resampling) if resampling.enough else None
    if misfit:
        warnings.append(_misfit_warning(misfit[0] * interval, misfit[1], is_steady))
    return PersistentWalk(
        speed=speed,
        persistence_time=persistence.scaled(interval),
        diffusivity=diffusivity,
        position_error=noise,
        separable=separable,
        describes=not misfit if resampling.enough else None,
        fit=fit,
        drift_squared=float(squares[0]),
        warnings=tuple(warnings),
    )


def _misfit_warning(hours: float, ratio: float, is_steady: bool) -> str:
    if not is_steady:
        cause = "Their motion changes over time, which may be why"
    elif ratio < 1:
        cause = "Walls, neighbours or traps may hold them in"
    else:
        cause = "They may differ in persistence, or follow a guide"
    return (
        f"the model of free cells does not describe these tracks: after {hours:.3g} h "
        f"they have spread {ratio:.2g} times as much as it says. {cause}."
    )


def _misfit(fit: furth.FurthFit, sums: LagSums, resampling: Resampling) -> tuple[int, float] | None:
    """The lag where the MSD is furthest from the curve, and their ratio, if beyond chance."""
    lags = furth.sound_lags(sums)
    means, curves = furth.drawn_means(sums, lags, resampling), fit.curves(lags.astype(float))
    misses = np.log((means + 1e-300) / (curves + 1e-300))
    sizes = np.abs(misses[0])
    beyond = sizes * (resampling.beyond_chance(misses) & (sizes > _LEAST_MISFIT))
    worst = beyond.argmax()
    return (int(lags[worst]), float(np.exp(misses[0, worst]))) if beyond.any() else None
