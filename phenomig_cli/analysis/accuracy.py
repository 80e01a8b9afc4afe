"""Relative L1 errors at the end time: between grids, from sampling, and against a pilot sample.

Each cell type has bins of its own, so cells of the wrong type count as misplaced.
docs/statistics.md has the equations. `make studies PARTS=estimates` checks the constants.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phenomig_cli.analysis.bins import Aligned, bin_edges, volumes
from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.states import factor_range
from phenomig_cli.store.cell_types import type_shares
from phenomig_cli.store.result import Result, noise_gain, simulated_cells

LARGEST_ERROR = 2.0  # the distance between two densities of equal mass that do not overlap
LEGIBLE_NOISE = 0.2  # with more noise, a pilot's distance no longer tells the gap
_MEAN_DEVIATION = math.sqrt(2 / math.pi)  # of a normal distribution, in standard deviations
_SURE = 3  # standard deviations, for a bound that a normal variable passes once in 700 times
_LIKELY = 2  # standard deviations, for an interval of 95%
_LONE = 1.5  # cells: a bin with fewer holds one, as counts that are shared out are not whole
_SCATTER_CONSTANT = 1.2  # two standard deviations of the distance of N cells, 2√(1 − 2/π), times √N
_VISIBLE_GAP = 0.8  # the least share of a gap that is taken to show, when added to noise as squares
_BEYOND_LEAST = 2  # times the least gap that a pilot proves, which itself lies below the true one
_RULE_OF_THREE = 3  # cells: a sample with none in a place allows a mean of up to this, at 95%
_CROWDING_ON_TOTALS = 2  # `micro`'s bias is half the noise in its crowding; totals allow it all


def _typed(run: Result, like: Result) -> Aligned:
    return Aligned(run, like, by_type=True)


def difference(coarse: Result, fine: Result, widths: list[float]) -> float:
    """The distance of two solutions, in bins of whole coarse grid squares, up to these widths."""
    pair, end = (_typed(coarse, fine), _typed(fine, fine)), float(fine.time[-1])
    steps = [edges[1] - edges[0] for edges in pair[0].edges]
    whole = [h * max(1, int(width / h + 1e-6)) for h, width in zip(steps, widths, strict=True)]
    bins = bin_edges(pair[1], whole)
    first, second = (side.binned(end, bins) * volumes(bins) for side in pair)
    return float(np.abs(first - second).sum() / (second.sum() or first.sum() or 1))


class SampleNoise(NamedTuple):
    """The mean and standard deviation of a sample's distance from the exact process."""

    mean: float
    scatter: float
    per_bin: float  # the cells that share a bin with a typical cell, itself included

    @property
    def bound(self) -> float:
        return min(self.mean + _SURE * self.scatter, LARGEST_ERROR)


def sampling_noise(run: Result, widths: list[float]) -> SampleNoise:
    """The noise of a `micro` result, from its own counts."""
    side, end, cells = _typed(run, run), float(run.time[-1]), float(simulated_cells(run)[-1])
    if not cells:  # all have died, but some of a larger sample might have lived
        return SampleNoise(LARGEST_ERROR, 0.0, 0.0)
    bins = bin_edges(side, widths)
    masses = side.binned(end, bins) * volumes(bins)
    counts, (clump, _) = masses * (cells / masses.sum()), side.clumping(end, bins)
    # The number of cells at the start is fixed, which takes this off a Poisson count's variance.
    founding = counts / run.scenario.micro.cells
    variance = counts * np.maximum(clump * side.variance_factor(bins) - founding, 0)
    variance *= noise_gain(run)
    # A lone cell is one too many in its own bin, and one too few among those that stayed empty.
    lone = (counts > 0) & (counts < _LONE)
    deviations = np.where(lone, 2 * counts, _MEAN_DEVIATION * np.sqrt(variance))
    scatter = math.sqrt((1 - _MEAN_DEVIATION**2) * variance.sum() + 1)
    return SampleNoise(
        float(deviations.sum()) / cells, scatter / cells, float((counts**2).sum()) / cells
    )


def noise_constant(environment: Environment, density: Floats | None, widths: list[float]) -> float:
    """Predict the c for which N cells have an error of c / √N, given their density or not."""
    grid = environment.grid
    density = _guessed_density(environment) if density is None else density
    squares_per_bin = float(np.prod(np.minimum(widths, grid.extent) / grid.spacing))
    roots = np.sqrt(density / (density.sum() or 1) / squares_per_bin)
    types = np.array([each.sum() for each in environment.type_densities])
    mixing = np.sqrt(types / types.sum()).sum()  # as if the types were evenly mixed
    return _MEAN_DEVIATION * float(roots.sum() * mixing) + _SCATTER_CONSTANT


def _guessed_density(environment: Environment) -> Floats:
    """The initial density, spread over as far as free cells would go."""
    from scipy.ndimage import uniform_filter

    scenario, grid, walls = environment.scenario, environment.grid, environment.walls
    end = scenario.time.duration
    reach = environment.speeds[-1] * factor_range(environment, "speed").mean
    reach *= math.sqrt(end * min(end, 2 / scenario.turning_rate))
    squares = np.clip(2 * reach / grid.spacing, 1, grid.shape).astype(int)
    spread = uniform_filter(environment.initial_density, squares)
    return np.asarray(spread.clip(0) * (walls.openings.fraction if walls else 1))


def coupling_error(run: Result) -> float:
    """The bias of `micro` from its live fields, which interactions amplify as they do noise."""
    if "coupling_error" not in run:
        return 0.0
    return float(run["coupling_error", -1]) * math.sqrt(noise_gain(run))


def gap_from_pilot(pilot: Result, run: Result, widths: list[float]) -> tuple[float, float]:
    """The least and the most that a grid solution's gap from the exact process can be.

    Its distance from the pilot is made of that gap and the pilot's noise. A gap in a few bins adds
    to the noise in full, which gives the least. One that is spread out adds about as squares do,
    which gives the most.
    """
    from phenomig_cli.analysis.noise import distance

    pair = _typed(pilot, run), _typed(run, run)
    l1, noise, scatter, _ = distance(pair, float(run.time[-1]), bin_edges(pair[1], widths))
    least = max(0.0, l1 - noise - _SURE * scatter - coupling_error(pilot))
    # The noise of cells that interact is known only from above.
    if noise > LEGIBLE_NOISE or run.scenario.cells_interact:  # only the triangle inequality holds
        return least, l1 + noise + _LIKELY * scatter + coupling_error(pilot)
    most = math.sqrt(max(l1 + _LIKELY * scatter, noise) ** 2 - noise**2) / _VISIBLE_GAP
    # A gap that moves the distance by less than its scatter cannot be ruled out.
    return least, max(most, math.sqrt(2 * noise * scatter))


class Totals(NamedTuple):
    """The summary's shares and counts at the end time, or their errors."""

    shares: Floats
    regions: Floats
    mass: Floats
    type_shares: Floats

    @classmethod
    def of(cls, run: Result) -> "Totals":
        regions = run["region_mass", -1] if "region_mass" in run else np.zeros(0)
        return cls(run["substrate_share", -1], regions, run["mass", -1], type_shares(run, -1))

    def in_quadrature(self, other: "Totals") -> "Totals":
        return Totals(*map(np.hypot, self, other))


def totals_apart(first: Result, second: Result, factor: float = 1.0) -> Totals:
    pairs = zip(Totals.of(first), Totals.of(second), strict=True)
    return Totals(*(factor * np.abs(a - b) for a, b in pairs))


def totals_within(run: Result, error: float) -> Totals:
    """How far an L1 error of this size in the density may move the totals.

    Errors arise at the edges of substrates, so all of one may lie on a single substrate, however
    small its share. Within a region, part of the error cancels.
    """
    shares, regions, mass, types = Totals.of(run)
    inside = (regions / (mass or 1)).clip(0, 1)
    grows = bool(run.scenario.turnover)
    # Without growth, a misplaced cell enters the L1 error twice: where it is, and where it should
    # be. So a share moves by at most half of the error. With growth a cell may just be extra, and
    # enters once. It then moves a share s by 1 − s if it is on that substrate, and else by s.
    moved = np.maximum(shares, 1 - shares) if grows else 0.5
    return Totals(
        error * moved * (shares > 0) * (np.count_nonzero(shares) > 1),
        error * mass * np.sqrt(inside * (1 - inside * (not grows))),
        error * mass * grows,
        # A cell keeps its type, so only births and deaths can move these.
        error * np.maximum(types, 1 - types) * grows * (len(types) > 1),
    )


def _sampled_totals(run: Result) -> Totals:
    """Two standard errors of each total, and an allowance for cells too rare to have been drawn."""
    (shares, _, mass, types), founders = Totals.of(run), run.scenario.micro.cells
    families = Aligned(run, run).independent(float(run.time[-1]))
    rare = _RULE_OF_THREE * (run["mass", 0] / founders)
    share_errors = np.sqrt((shares * (1 - shares)).clip(0) / families)
    cells = max(float(simulated_cells(run)[-1]), 1)
    # The variance that relatives add may all come from one type, as when only that one divides.
    from_relatives = max(1 / families - 1 / cells, 0) * np.maximum(types, 1 - types) ** 2
    type_errors = np.sqrt((types * (1 - types)).clip(0) / cells + from_relatives)
    return Totals(
        _LIKELY * share_errors + _RULE_OF_THREE / families * (len(shares) > 1),
        _LIKELY * run["region_mass_stderr", -1] + rare if "region" in run else np.zeros(0),
        _LIKELY * mass * math.sqrt(max(1 / families - 1 / founders, 0)) + rare * (not mass),
        (_LIKELY * type_errors + _RULE_OF_THREE / families) * (len(types) > 1),
    )


@dataclass(frozen=True)
class Answer:
    """A solve that could be handed over, with what is known of its error."""

    result: Result
    setting: str  # its resolution, in words
    sources: dict[str, float]  # of its error, which add as squares
    bars: Totals
    warnings: list[str]  # the solver's, where the estimate does not settle them

    @property
    def error(self) -> float:
        return min(math.hypot(*self.sources.values()), LARGEST_ERROR)


def sampled_answer(run: Result, noise: SampleNoise, bias: float, warnings: list[str]) -> Answer:
    """A `micro` result. `bias` is that from a capacity."""
    biases = {"crowding": bias, "coupling": coupling_error(run)}
    on_totals = math.hypot(_CROWDING_ON_TOTALS * bias, biases["coupling"])
    return Answer(
        result=run,
        setting=f"with {run.scenario.micro.cells:,} cells",
        sources={"sampling": noise.bound} | {name: size for name, size in biases.items() if size},
        bars=_sampled_totals(run).in_quadrature(totals_within(run, on_totals)),
        warnings=warnings,
    )


def checked_by_pilot(
    answer: Answer, pilot: Result, widths: list[float], tolerance: float
) -> Answer:
    """A grid solution, with its estimate brought within the bounds that the pilot sets."""
    least, most = gap_from_pilot(pilot, answer.result, widths)
    if least <= answer.error <= most:
        return answer
    if answer.error > most:
        error, bars = most, answer.bars
    else:
        error = min(_BEYOND_LEAST * least, most)
        bars = answer.bars.in_quadrature(totals_within(answer.result, error))
    numerics = min(answer.sources["discretisation"], error)
    return replace(
        answer,
        setting=f"{answer.setting}, checked against {pilot.scenario.micro.cells:,} cells",
        sources={"discretisation": numerics, "closure": math.sqrt(error**2 - numerics**2)},
        bars=bars,
        warnings=answer.warnings if error > tolerance else [],
    )
