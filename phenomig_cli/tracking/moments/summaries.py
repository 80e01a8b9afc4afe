"""The means by which tracks are compared: ratios of the sums in `steps`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phenomig_cli.analysis.fit_views import SPREADS, Feature, Meaning
from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.tracking.moments import steps
from phenomig_cli.tracking.moments.steps import AT_A_LAG, PAIRS, SHIFT, SQUARE, STEP_PAIRS, SUMS
from phenomig_cli.tracking.moments.zones import LEVELS

# With fewer of either, a summary's noise is too far from normal.
_FEWEST_TRACKS = 10
_FEWEST_STEPS = 50
_STEP_PAIR_LAGS = (0, 2)  # steps 1 and 4 frames apart are compared
_PERIOD_LAG = 2  # 4 frames, over which a change of persistence shows


class Groups(NamedTuple):
    """Those of the steps, in the order of their sums: zones, levels of each guide, and periods."""

    substrates: Sequence[str]
    guides: Sequence[str]
    periods: Sequence[str]

    @property
    def first_period(self) -> int:
        return 2 * len(self.substrates) + LEVELS * len(self.guides)

    @property
    def size(self) -> int:
        return self.first_period + len(self.periods)


class Wanted(NamedTuple):
    """Which summaries the values are fitted to. All are used to judge the fit."""

    shapes: bool  # a model that cannot shape its distributions would be misled by them
    periods: bool
    shares: bool  # of the steps in each zone. They mislead where cells come and go


class _Ratio(NamedTuple):
    meaning: Meaning
    groups: Sequence[int]
    columns: Sequence[int]  # whose sum is the numerator
    divisor: int  # the column of the denominator
    is_fitted: bool = True
    among: Sequence[int] = ()  # the groups of the denominator, if they are others


@dataclass(frozen=True)
class Summaries:
    """Squares are compared as logarithms, which follow the parameters evenly."""

    meanings: list[Meaning]
    above: Floats  # (sum, summary): which sums make up each numerator
    below: Floats  # and each denominator
    logged: Array
    fitted: Array

    def of(self, sums: Floats, usual: Floats | None = None) -> Floats:
        """A place that no cell reaches has its `usual` value."""
        above, below = sums.ravel() @ self.above, sums.ravel() @ self.below
        ratios = above / np.maximum(below, 1)
        ratios[self.logged] = np.log(ratios[self.logged] + 1e-300)
        return np.asarray(ratios if usual is None else np.where(below > 0, ratios, usual))

    def jacobian(self, sums: Floats) -> Floats:
        """(sum, summary): what a little more of each sum adds."""
        above, below = sums.ravel() @ self.above, np.maximum(sums.ravel() @ self.below, 1e-9)
        changes = self.above - self.below * above / below
        return np.asarray(changes / np.where(self.logged, np.maximum(above, 1e-300), below))


def summaries_for(
    by_track: Floats, groups: Groups, axes: list[int], rings: Floats, wanted: Wanted
) -> Summaries:
    """Those that enough measured tracks add to. `by_track` is (track, group, sum)."""
    fewest, total = min(_FEWEST_TRACKS, len(by_track) // 2), by_track.sum(axis=0)

    def has_enough(own: Sequence[int], count: int = PAIRS) -> bool:
        counts = by_track[:, own, count].sum(axis=1)
        return bool(np.count_nonzero(counts) >= fewest and counts.sum() >= _FEWEST_STEPS)

    zones = range(2 * len(groups.substrates))
    filled = [zone for zone in zones if has_enough([zone])]
    ratios = [
        *_by_substrate(groups, axes, filled),
        *(_share(groups, zone) for zone in filled[:-1] if wanted.shares),
        *(each._replace(is_fitted=wanted.shapes) for each in _shapes(groups, axes, rings)),
        *_by_level(groups, axes),
        *_by_period(groups, axes, wanted.periods),
    ]
    ratios = [
        each
        for each in ratios
        if has_enough(each.groups, each.divisor) and total[np.ix_(each.groups, each.columns)].any()
    ]
    if not any(each.meaning.feature is Feature.SPREAD for each in ratios):
        raise ValueError(f"it has too few steps: a fit needs {_FEWEST_STEPS} on one substrate.")
    above, below = np.zeros((2, len(ratios), groups.size, SUMS))
    for top, bottom, each in zip(above, below, ratios, strict=True):
        top[np.ix_(each.groups, each.columns)] = bottom[each.among or each.groups, each.divisor] = 1
    return Summaries(
        meanings=[each.meaning for each in ratios],
        above=above.reshape(len(ratios), -1).T,
        below=below.reshape(len(ratios), -1).T,
        logged=np.array([each.meaning.feature in SPREADS for each in ratios]),
        fitted=np.array([each.is_fitted for each in ratios]),
    )


def _lines(groups: Groups, axes: list[int]) -> dict[int, str]:
    along = {axis: f"along x{axis + 1}" for axis in axes}
    return along | {3 + n: f"up the slope of {name}" for n, name in enumerate(groups.guides)}


def _squares(axes: list[int], lag: int = 0) -> list[int]:
    return [lag * AT_A_LAG + SQUARE + axis for axis in axes]


def _by_substrate(groups: Groups, axes: list[int], filled: list[int]) -> Iterator[_Ratio]:
    for number, name in enumerate(groups.substrates):
        both, where = [2 * number, 2 * number + 1], f"on {name}"
        for axis, lag in ((axis, lag) for axis in axes for lag in range(steps.MOST_LAGS)):
            meaning = Meaning(Feature.SPREAD, where, f"along x{axis + 1}", 2**lag)
            yield _Ratio(meaning, both, _squares([axis], lag), lag * AT_A_LAG + PAIRS)
        for line, words in _lines(groups, axes).items():
            yield _Ratio(Meaning(Feature.DRIFT, where, words), both, [SHIFT + line], PAIRS)
        if both[0] in filled:
            meaning = Meaning(Feature.LOCAL_SPREAD, f"near the edge of {name}")
            yield _Ratio(meaning, both[1:], _squares(axes), PAIRS)


def _share(groups: Groups, zone: int) -> _Ratio:
    where = f"{'near the edge of' if zone % 2 else 'on'} {groups.substrates[zone // 2]}"
    everywhere = range(2 * len(groups.substrates))
    return _Ratio(Meaning(Feature.SHARE, where), [zone], [PAIRS], PAIRS, among=everywhere)


def _shapes(groups: Groups, axes: list[int], rings: Floats) -> Iterator[_Ratio]:
    """Over all the steps."""
    sums = [
        (
            Meaning(Feature.BEYOND, frames=2**lag, distance=rings[lag, ring] ** 0.25),
            lag,
            steps.BEYOND + ring,
            PAIRS,
        )
        for lag, ring in np.argwhere(rings).tolist()
    ]
    for lag in _STEP_PAIR_LAGS:
        sums.append((Meaning(Feature.COURSE, frames=2**lag), lag, steps.COURSE, STEP_PAIRS))
        sums.append((Meaning(Feature.LASTING, frames=2**lag), lag, steps.LASTING, STEP_PAIRS))
    sums.append((Meaning(Feature.OWN_SPEED), 0, steps.OWN, steps.OLDER))
    sums.append((Meaning(Feature.COUPLING), 0, steps.COUPLED, STEP_PAIRS))
    if len(axes) > 1:
        sums.append((Meaning(Feature.ANGLES), 0, steps.SHARP, STEP_PAIRS))
        for n, line in enumerate(("along x1 or x2", "along a diagonal")):
            sums.append((Meaning(Feature.ALIGNMENT, line=line), 0, steps.SLANT + n, PAIRS))
    for number, line in _lines(groups, axes).items():
        sums.append((Meaning(Feature.SPEED_BY_HEADING, line=line), 0, steps.PACED + number, PAIRS))
        sums.append(
            (Meaning(Feature.COURSE_BY_HEADING, line=line), 0, steps.HELD + number, STEP_PAIRS)
        )
    for meaning, lag, column, count in sums:
        at = lag * AT_A_LAG
        yield _Ratio(meaning, range(2 * len(groups.substrates)), [at + column], at + count)


def _by_level(groups: Groups, axes: list[int]) -> Iterator[_Ratio]:
    """The middle level follows from the others and the whole."""
    for number, name in enumerate(groups.guides):
        for level, word in ((0, "low"), (LEVELS - 1, "high")):
            own, where = (
                [2 * len(groups.substrates) + LEVELS * number + level],
                f"where {name} is {word}",
            )
            yield _Ratio(Meaning(Feature.LOCAL_SPREAD, where), own, _squares(axes), PAIRS)
            yield _Ratio(Meaning(Feature.LOCAL_COURSE, where), own, [steps.COURSE], STEP_PAIRS)
            meaning = Meaning(Feature.DRIFT, where, f"up the slope of {name}")
            yield _Ratio(meaning, own, [SHIFT + 3 + number], PAIRS)


def _by_period(groups: Groups, axes: list[int], are_fitted: bool) -> Iterator[_Ratio]:
    for group, when in enumerate(
        groups.periods if len(groups.periods) > 1 else (), groups.first_period
    ):
        for lag in (0, _PERIOD_LAG) if are_fitted else (0,):
            meaning, count = (
                Meaning(Feature.PERIOD_SPREAD, when, frames=2**lag),
                lag * AT_A_LAG + PAIRS,
            )
            yield _Ratio(meaning, [group], _squares(axes, lag), count, are_fitted)
        for line, words in _lines(groups, axes).items():
            meaning = Meaning(Feature.PERIOD_DRIFT, when, words)
            yield _Ratio(meaning, [group], [SHIFT + line], PAIRS, are_fitted)
