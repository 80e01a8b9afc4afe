"""The distance between two runs, beside the distance that sampling alone would give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.analysis.bins import Aligned, bin_edges, require_bin_width, volumes
from phenomig_cli.analysis.noise import Distance, distance, normal_limit, share_limit
from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.store.cell_types import type_names
from phenomig_cli.store.result import Result, grows_pattern, named

_CELLS_PER_BIN = 1000  # in the bin of a typical cell, which leaves about 3% of noise
_FEWEST_BINS = 4  # along an axis, so that the chosen bins still show a shape
_BLIND = 0.2  # an L1 distance: if noise could hide more, the runs are not said to agree
_CELLS_FOR_A_MEAN = 100  # on a substrate, for their mean position to be taken as normal
_MOST_BINS = 2**20  # in one test, to bound its time
_SURELY_SEEN = 1.5  # times a test's limit; a true gap at the limit shows only half of the time
_WIDENING = 4  # in the search for a width, each try is wider by 1/this
_DENSITIES = {"l1": "the densities", "types": "the densities by cell type"}  # by kind of test
FALSE_ALARMS = 1 / 500  # for a whole comparison: its many tests share this equally


@dataclass(frozen=True)
class Comparison:
    """Two results at their common times. Lengths and times are in the first one's units.

    Attributes:
        runs: the two results.
        bin_widths: along each axis.
        time: the common times. The next four have an entry for each.
        l1: the distance Σ|ρ₁ − ρ₂| / Σρ₂ over the bins.
        noise: the `l1` that sampling alone would give.
        noise_limit: the largest `l1` that is put down to sampling.
        exceeds_noise: whether any gap is beyond sampling: in these bins, in wider or narrower
            ones, by cell type, or in a substrate's share or mean position.
        substrates: by name and then for each run, the `share` and `mean_position` by time, each
            with its `_stderr`.
        findings: in words, the largest gap of each kind that exceeds noise.
        detectable: the gaps in `l1` and in a `share` that would almost surely have shown at the
            last time.
        warnings: each solver's own doubts.
        l1_by_type, noise_by_type: as `l1` and `noise`, where each cell type has bins of its own.
            They are empty unless both runs have the same types.
    """

    runs: tuple[Result, Result]
    bin_widths: list[float]
    time: list[float]
    l1: list[float]
    noise: list[float]
    noise_limit: list[float]
    exceeds_noise: list[bool]
    substrates: dict[str, list[dict[str, Any]]]
    findings: list[str] = field(default_factory=list)
    detectable: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    l1_by_type: list[float] = field(default_factory=list)
    noise_by_type: list[float] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        """Whether the runs agree, in a sentence or two."""
        if any(map(grows_pattern, self.runs)):
            return (
                f"The runs are {self.l1[-1]:.2%} apart at the end. But a pattern grows from noise "
                "here, so any two dishes would differ in its details, and the gap tells little."
            )
        if not any(self.noise):
            worst = int(np.argmax(self.l1))
            by_type = f" By cell type, it is {max(self.l1_by_type):.2%}." if self.l1_by_type else ""
            return (
                f"Neither run has sampling noise. They differ by up to {self.l1[worst]:.2%}, "
                f"at t = {self.time[worst]:g}.{by_type}"
            )
        if not any(self.exceeds_noise):
            if len({run.provenance["seed"] for run in self.runs}) == 1:
                return "The runs share a seed, so their noise is related. Change one micro.seed."
            if self.noise_limit[-1] > _BLIND:
                return (
                    "The gap is within sampling noise, but there are too few cells to tell much: "
                    f"up to {self.noise_limit[-1]:.0%} would pass. Use more cells or wider bins."
                )
            share = self.detectable.get("share")
            by_share = f", or of {share:.2g} in a share," if share else ""
            groups = "substrate and cell type" if self.l1_by_type else "substrate"
            return (
                "The runs agree: the gap is within sampling noise at every time, in bins of every "
                f"size and by {groups}. A gap of {self.detectable['l1']:.1%} in these "
                f"bins{by_share} would have shown."
            )
        return (
            f"The gap exceeds sampling noise at {sum(self.exceeds_noise)} of {len(self.time)} "
            f"times. {' '.join(self.findings)}"
        )

    def as_dict(self) -> dict[str, Any]:
        """What `phenomig compare --json` prints."""
        runs = [
            {"path": run.path and str(run.path), "solver": run.solver, "provenance": run.provenance}
            for run in self.runs
        ]
        return vars(self) | {"runs": runs, "verdict": self.verdict}


class _Test(NamedTuple):
    kind: str
    index: int  # type: ignore[assignment]  # of the time
    gap: float
    limit: float
    words: str


def compare_runs(first: Result, second: Result, bin_width: float | None = None) -> Comparison:
    pair = Aligned(first, first), Aligned(second, first)
    times = _common_times(*pair)
    widths = _choose_widths(pair, times) if bin_width is None else _given_widths(pair, bin_width)
    names = [str(name) for name in first["substrate"] if name in list(second["substrate"])]
    substrates = {name: [_by_substrate(side, name, times) for side in pair] for name in names}
    sampled = min(side.cells for side in pair) < math.inf
    scales = [widths, *(_other_widths(pair, widths) if sampled else ())]
    views, types = {"l1": pair}, [set(type_names(run)) for run in (first, second)]
    if types[0] and types[0] == types[1]:
        views["types"] = Aligned(first, first, by_type=True), Aligned(second, first, by_type=True)
    count = len(views) * len(scales) + len(names) * (1 + len(widths))
    chance = FALSE_ALARMS / len(times) / count
    tests: list[_Test] = []
    distances: dict[str, list[Distance]] = {kind: [] for kind in _DENSITIES}
    for index, time in enumerate(times):
        for kind, view in views.items():
            found = [distance(view, time, bin_edges(pair[0], scale)) for scale in scales]
            distances[kind].append(found[0])
            for scale, each in zip(scales, found, strict=True):
                words = (
                    f"{_DENSITIES[kind]} are {each.l1:.2%} apart in bins {max(scale):g} wide, "
                    f"against {each.noise:.2%} from sampling"
                )
                tests.append(_Test(kind, index, each.l1, each.limit(chance) + 1e-12, words))
        for name, both in substrates.items() if sampled else ():
            tests += _substrate_tests(pair, name, both, index, time, chance)
    failed = sorted(
        (test for test in tests if test.gap > test.limit), key=lambda t: t.gap - t.limit
    )
    largest, alarms = {test.kind: test for test in failed}, {test.index for test in failed}
    shown = distances["l1"]
    warnings = [f"{run.solver}: {text}" for run in (first, second) for text in run.solver_warnings]
    if all(types) and "types" not in views:
        warnings.append("the runs have different cell types, so only their sums are compared.")
    return Comparison(
        runs=(first, second),
        bin_widths=widths,
        time=times,
        l1=[each.l1 for each in shown],
        noise=[each.noise for each in shown],
        noise_limit=[each.limit(chance) for each in shown],
        exceeds_noise=[index in alarms for index in range(len(times))],
        substrates=substrates,
        findings=[f"At t = {times[t.index]:g}, {t.words}." for _, t in sorted(largest.items())],
        detectable=_detectable(tests, len(times) - 1, len(names) > 1),
        warnings=warnings,
        l1_by_type=[each.l1 for each in distances["types"]],
        noise_by_type=[each.noise for each in distances["types"]],
    )


def _substrate_tests(
    pair: tuple[Aligned, Aligned],
    name: str,
    both: list[dict[str, Any]],
    index: int,
    time: float,
    chance: float,
) -> Iterator[_Test]:
    a, b = (side["share"][index] for side in both)
    if not all(side.run["mass", side.index(time) or 0] for side in pair):  # all have died
        return
    cells = pair[0].independent(time), pair[1].independent(time)
    limit = share_limit((a, b), cells, chance)
    yield _Test("share", index, abs(a - b), limit, f"the shares on {name} are {a:.3f} and {b:.3f}")
    if min(a, b) * min(cells) < _CELLS_FOR_A_MEAN:
        return
    for axis, spacing in enumerate(_coarser_spacing(pair)):
        x, y = (side["mean_position"][index][axis] for side in both)
        error = math.hypot(*(side["mean_position_stderr"][index][axis] for side in both))
        words = f"the mean x{axis + 1} on {name} is {x:.4g} and {y:.4g}"
        # A grid solver places cells only to within half a grid cell.
        yield _Test(
            "position", index, abs(x - y), normal_limit(chance) * error + spacing / 2, words
        )


def _detectable(tests: list[_Test], last: int, by_share: bool) -> dict[str, float]:
    """The gaps that would almost surely have failed a test at the last time."""
    limits = {
        kind: [t.limit for t in tests if (t.kind, t.index) == (kind, last)]
        for kind in ("l1", "share")
    }
    shares = {"share": _SURELY_SEEN * max(limits["share"])} if by_share and limits["share"] else {}
    return {"l1": _SURELY_SEEN * limits["l1"][0]} | shares


def _other_widths(pair: tuple[Aligned, Aligned], shown: list[float]) -> Iterator[list[float]]:
    """Further widths to test at: the grid's own, doubled until there are just a few bins."""
    spacing, factor = _coarser_spacing(pair), 1
    cells = np.round([edges[-1] - edges[0] for edges in pair[0].edges] / spacing)
    while factor == 1 or 2 * factor <= cells.max():
        widths = spacing * np.minimum(factor, cells)
        if (
            not np.allclose(widths, shown, 1e-9, 0)
            and np.prod(np.ceil(cells / factor)) <= _MOST_BINS
        ):
            yield [float(f"{width:.12g}") for width in widths]
        factor *= 2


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
    if len(times) < 2 and (not times or first.index(times[0]) == second.index(times[0]) == 0):
        raise InputError(
            f"{names} have no saved time in common after their start (they end at "
            f"{first.time[-1]:g} and {second.time[-1]:g}). Run them with the same `time`."
        )
    return times


def _coarser_spacing(pair: tuple[Aligned, Aligned]) -> Floats:
    return np.asarray(
        np.max([[edges[1] - edges[0] for edges in side.edges] for side in pair], axis=0)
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
        masses = sampled.binned(times[-1], bins) * volumes(bins)
        if (
            factor >= most.max()
            or sampled.cells * (masses**2).sum() >= _CELLS_PER_BIN * masses.sum() ** 2
        ):
            return widths
        factor += max(1, factor // _WIDENING)


def _by_substrate(side: Aligned, name: str, times: list[float]) -> dict[str, Any]:
    at: Any = [side.index(time) for time in times], list(side.run["substrate"]).index(name)
    share = np.clip(side.run["substrate_share"][at], 0, 1)
    cells = np.array(list(map(side.independent, times)))
    position, spread = (
        side.run[f"substrate_{key}"][at] * side.length for key in ("position", "spread")
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "share": share.tolist(),
            "share_stderr": np.sqrt(share * (1 - share) / cells).tolist(),
            "mean_position": position.tolist(),
            "mean_position_stderr": (spread / np.sqrt(cells * share)[:, None]).tolist(),
        }
