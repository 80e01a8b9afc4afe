"""The distance between two runs, beside the distance that sampling alone would give."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import gammaln

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.fields.grid import Grid, rebin
from phenomig_cli.store.result import Result, named

_CELLS_PER_BIN = 1000  # in the bin of a typical cell
_FEWEST_BINS = 4
_BLIND = 0.2
_SIGMAS = 4.0  # a table has many times, and three would raise false alarms


@dataclass(frozen=True)
class Comparison:
    """Lengths and times are in the first run's units."""

    runs: tuple[Result, Result]
    bin_widths: list[float]
    time: list[float]
    l1: list[float]
    """Σ|ρ₁ − ρ₂| / Σρ₂ over the bins."""
    noise: list[float]
    """The `l1` that sampling alone would give."""
    noise_limit: list[float]
    """The largest `l1` that is put down to sampling."""
    exceeds_noise: list[bool]
    substrates: dict[str, list[dict[str, Any]]]
    """For each run: `share` and `mean_position` by time, each with its `_stderr`."""

    @property
    def verdict(self) -> str:
        if not any(self.noise):
            worst = int(np.argmax(self.l1))
            return (
                f"Neither run has sampling noise. They differ by up to {self.l1[worst]:.2%}, "
                f"at t = {self.time[worst]:g}."
            )
        if not any(self.exceeds_noise):
            if len({run.provenance["seed"] for run in self.runs}) == 1:
                return "The runs share a seed, so their noise is related. Change one micro.seed."
            if self.noise_limit[-1] > _BLIND:
                return (
                    "The gap is within sampling noise, but there are too few cells to tell much: "
                    f"up to {self.noise_limit[-1]:.0%} would pass. Use more cells or wider bins."
                )
            return "The runs agree: the gap is within sampling noise at every time."
        worst = int(np.argmax(np.subtract(self.l1, self.noise) * self.exceeds_noise))
        return (
            f"The gap exceeds sampling noise at {sum(self.exceeds_noise)} of {len(self.time)} "
            f"times, most at t = {self.time[worst]:g}: {self.l1[worst]:.2%} against "
            f"{self.noise[worst]:.2%}."
        )

    def as_dict(self) -> dict[str, Any]:
        runs = [
            {"path": run.path and str(run.path), "solver": run.solver, "provenance": run.provenance}
            for run in self.runs
        ]
        return vars(self) | {"runs": runs, "verdict": self.verdict}


class Aligned:
    """A run in the units of another."""

    def __init__(self, run: Result, like: Result) -> None:
        self.run = run
        self.length, duration = np.divide(run.scenario.units.sizes, like.scenario.units.sizes)
        self.time = run.time * duration
        grid = Grid.of(run.scenario)
        self.edges = [grid.edges(axis) * self.length for axis in range(grid.ndim)]
        self.cells = run.scenario.micro.cells if "count" in run else math.inf

    def index(self, time: float) -> int | None:
        nearest = int(np.abs(self.time - time).argmin())
        return nearest if math.isclose(self.time[nearest], time, rel_tol=1e-9) else None

    def binned(self, time: float, bins: list[Floats]) -> Floats:
        index = self.index(time)
        assert index is not None
        values: Floats = self.run["density", index]
        for axis, (source, target) in enumerate(zip(self.edges, bins, strict=True)):
            values = rebin(values, source, target, axis)
        return values

    def variance_factor(self, bins: list[Floats]) -> Floats:
        """Below 1 where bins cut grid cells, whose counts they then share."""
        factors = [
            rebin(1 / np.diff(source), source, target, 0, power=2) * np.diff(target)
            for source, target in zip(self.edges, bins, strict=True)
        ]
        return reduce(np.multiply.outer, factors)


def compare_runs(first: Result, second: Result, bin_width: float | None = None) -> Comparison:
    pair = Aligned(first, first), Aligned(second, first)
    times = _common_times(*pair)
    widths = _choose_widths(pair, times) if bin_width is None else _given_widths(pair, bin_width)
    bins = bin_edges(pair[0], widths)
    l1, noise, scatter = np.array([_distance(pair, time, bins) for time in times]).T
    names = [name for name in first["substrate"] if name in list(second["substrate"])]
    return Comparison(
        (first, second),
        widths,
        times,
        l1.tolist(),
        noise.tolist(),
        (noise + _SIGMAS * scatter).tolist(),
        (l1 > noise + _SIGMAS * scatter + 1e-12).tolist(),
        {str(name): [_by_substrate(side, name, times) for side in pair] for name in names},
    )


def _common_times(first: Aligned, second: Aligned) -> list[float]:
    boxes = [np.array([edges[[0, -1]] for edges in side.edges]) for side in (first, second)]
    names = f"{named(first.run)} and {named(second.run)}"
    if (
        boxes[0].shape != boxes[1].shape
        or (np.abs(boxes[0] - boxes[1]) > 1e-7 * np.diff(boxes[0])).any()
    ):
        raise InputError(
            f"{names} cover different domains: {boxes[0].tolist()} and {boxes[1].tolist()}."
        )
    second.edges = [
        np.linspace(box[0], box[1], len(edges))
        for box, edges in zip(boxes[0], second.edges, strict=True)
    ]
    times = [float(time) for time in first.time if second.index(time) is not None]
    if len(times) < 2:
        raise InputError(
            f"{names} have no saved time in common after 0 (they end at {first.time[-1]:g} and "
            f"{second.time[-1]:g}). Result them with the same `time`."
        )
    return times


def _coarser_spacing(pair: tuple[Aligned, Aligned]) -> Floats:
    return np.asarray(
        np.max([[edges[1] - edges[0] for edges in side.edges] for side in pair], axis=0)
    )


def require_bin_width(width: float | None, spacing: float) -> None:
    if width is not None and not spacing * (1 - 1e-9) <= width < math.inf:
        raise InputError(
            f"bins {width:g} wide do not fit the grid. Use a width of {spacing:g} or more."
        )


def _given_widths(pair: tuple[Aligned, Aligned], width: float) -> list[float]:
    spacing = _coarser_spacing(pair)
    require_bin_width(width, spacing.min())
    return [max(width, float(least)) for least in spacing]


def _choose_widths(pair: tuple[Aligned, Aligned], times: list[float]) -> list[float]:
    spacing, sampled = _coarser_spacing(pair), min(pair, key=lambda side: side.cells)
    extent = np.array([edges[-1] - edges[0] for edges in sampled.edges])
    most, factor = np.maximum(1, np.round(extent / spacing) // _FEWEST_BINS), 1
    while True:
        widths = [float(f"{width:.12g}") for width in spacing * np.minimum(factor, most)]
        bins = bin_edges(sampled, widths)
        masses = sampled.binned(times[-1], bins) * _volumes(bins)
        if (
            factor >= most.max()
            or sampled.cells * (masses**2).sum() >= _CELLS_PER_BIN * masses.sum() ** 2
        ):
            return widths
        factor += max(1, factor // 4)


def bin_edges(side: Aligned, widths: list[float]) -> list[Floats]:
    """From the lower wall on; the last bin is narrower where the width does not divide."""
    counts = [
        max(1, math.ceil((e[-1] - e[0]) / w - 1e-6))
        for e, w in zip(side.edges, widths, strict=True)
    ]
    return [
        np.append(e[0] + w * np.arange(n), e[-1])
        for e, w, n in zip(side.edges, widths, counts, strict=True)
    ]


def _volumes(bins: list[Floats]) -> Floats:
    return reduce(np.multiply.outer, map(np.diff, bins))


def _distance(
    pair: tuple[Aligned, Aligned], time: float, bins: list[Floats]
) -> tuple[float, float, float]:
    """The L1 distance, and the mean and standard deviation that sampling would give it."""
    first, second = (side.binned(time, bins) * _volumes(bins) for side in pair)
    l1 = float(np.abs(first - second).sum() / second.sum())
    sampled = [side for side in pair if side.cells < math.inf]
    if not sampled:
        return l1, 0.0, 0.0
    if len(sampled) == 2:
        counts = [
            side.cells * masses / masses.sum()
            for side, masses in zip(pair, (first, second), strict=True)
        ]
        chance = (counts[0] + counts[1]) / (pair[0].cells + pair[1].cells)
        chance, shape = np.clip(chance, 0, 1), math.sqrt(2 / math.pi)
    else:
        exact = second if sampled[0] is pair[0] else first
        chance = np.clip(exact / exact.sum(), 0, 1)
        shape = _poisson_deviation(chance * sampled[0].cells)  # type: ignore[assignment]
    variance = (
        chance * (1 - chance) * sum(side.variance_factor(bins) / side.cells for side in sampled)
    )
    return (
        l1,
        float((shape * np.sqrt(variance)).sum()),
        float(np.sqrt(((1 - shape**2) * variance).sum())),
    )


def _poisson_deviation(mean: Floats) -> Floats:
    """Mean absolute deviation over standard deviation: √(2/π) for full bins, less for sparse."""
    mean = np.clip(mean, 1e-300, 1e8)
    whole = np.floor(mean)
    return np.asarray(2 * np.exp((whole + 0.5) * np.log(mean) - mean - gammaln(whole + 1)))


def _by_substrate(side: Aligned, name: str, times: list[float]) -> dict[str, Any]:
    at: Any = [side.index(time) for time in times], list(side.run["substrate"]).index(name)
    share = np.clip(side.run["substrate_share"][at], 0, 1)
    position, spread = (
        side.run[f"substrate_{key}"][at] * side.length for key in ("position", "spread")
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "share": share.tolist(),
            "share_stderr": np.sqrt(share * (1 - share) / side.cells).tolist(),
            "mean_position": position.tolist(),
            "mean_position_stderr": (spread / np.sqrt(side.cells * share[:, None])).tolist(),
        }
