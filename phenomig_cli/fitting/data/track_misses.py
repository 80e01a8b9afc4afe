"""In words: what a fit misses in the tracks, by how much, and which rule would help."""

from collections import defaultdict

import numpy as np

from phenomig_cli.analysis.fit_views import DRIFTS, SPREADS, Feature, Meaning, TracksView
from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import INHERITED, STRAIGHT
from phenomig_cli.model.environment import Environment
from phenomig_cli.tracking.displacements import Gap

_MOST_NAMED = 3  # features, as the others mostly follow from them
_TRAIT = "a trait in `rules.speed`, so that some cells stay faster"
_GAMMA = "`speed_distribution: {type: gamma, cv: 0.8}`, so that flights differ"
_MEMORY = "`rules.direction: exp(memory * straight)`, so that small turns are likelier"
_COUPLING = "a trait in both `speed` and `turning`, as in `turning: vigour^-coupling`"
_OTHER_CELLS = "`cell_types` that move differently, such as one that rests"
_STEERING = "a rule on `direction` that steers, such as `exp(bias * h1)`"
_BY_PLACE = "a rule on `speed` or `turning` that reads the place"
_BY_TIME = "a rule that reads `t`, such as `speed: where(t > onset, effect, 1)`"
# What the real cells do where they have more of a feature, and less; and what would help.
_WORDS = {
    Feature.COURSE: ("keep their course better", "keep their course less well", _MEMORY),
    Feature.ANGLES: ("turn less often at right angles", "turn more often at right angles", _MEMORY),
    Feature.LASTING: ("keep their speed for longer", "change their speed sooner", _GAMMA),
    Feature.OWN_SPEED: ("differ more from each other in speed", "are more alike in speed", _TRAIT),
    Feature.COUPLING: (
        "go straighter when they are fast",
        "turn more when they are fast",
        _COUPLING,
    ),
    Feature.ALIGNMENT: (
        *["are aligned otherwise"] * 2,
        "`rules.direction: exp(align * (2 * h1^2 - 1))`, as on grooves",
    ),
    Feature.SPEED_BY_HEADING: (
        "are faster when they head",
        "are slower when they head",
        "a rule on `speed` that reads the heading, such as `1 + boost * h1`",
    ),
    Feature.COURSE_BY_HEADING: (
        "keep their course longer when they head",
        "turn sooner when they head",
        "a rule on `turning` that reads the heading, such as `exp(-hold * h1)`",
    ),
    Feature.SHARE: ("are found more often", "are found less often", _BY_PLACE),
    Feature.LOCAL_COURSE: ("keep their course better", "keep their course less well", _BY_PLACE),
}
_CURES = {
    Feature.BEYOND: [_TRAIT, _GAMMA],
    Feature.SPREAD: [_TRAIT, _MEMORY],
    Feature.DRIFT: [_STEERING],
    Feature.LOCAL_SPREAD: [_BY_PLACE],
    Feature.PERIOD_SPREAD: [_BY_TIME],
    Feature.PERIOD_DRIFT: [_BY_TIME],
} | {feature: [words[2]] for feature, words in _WORDS.items()}


def sizes_of_misses(view: TracksView) -> Floats:
    """A drift as a share of a step, a square as one of its root, and a score as it is."""
    features = [meaning.feature for meaning in view.meanings]
    is_spread = np.isin(features, SPREADS)
    step = np.sqrt(np.mean(view.lengths[0][1] ** 2))
    units = np.where(np.isin(features, DRIFTS), step, 1 + is_spread)
    return np.asarray(np.abs(view.observed - view.expected) / units)


def describe_misses(view: TracksView, missed: Array, gap: Gap) -> tuple[str, str]:
    """What is missed, and what would help. `missed` has the numbers of summaries, worst first."""
    worst: dict[Feature, int] = {}
    for number in missed:
        worst.setdefault(view.meanings[number].feature, number)
    named = list(worst.values())[:_MOST_NAMED]
    cures = dict.fromkeys(c for number in named for c in _CURES[view.meanings[number].feature])
    tried = _cures_in(view.environment)
    return (
        "; ".join(_describe(view, number, gap) for number in named),
        "; or ".join(cure for cure in cures if cure not in tried) or _OTHER_CELLS,
    )


def _cures_in(model: Environment) -> set[str]:
    reads = defaultdict[str, set[int]](set, {law: rule.reads for law, rule in model.rules.items()})
    by_cell = {law for law in ("speed", "turning") if max(reads[law], default=0) >= INHERITED}
    has = {
        _TRAIT: "speed" in by_cell,
        _COUPLING: len(by_cell) == 2,
        _GAMMA: model.scenario.speed_distribution.type != "dirac",
        _MEMORY: STRAIGHT in reads["direction"],
    }
    return {cure for cure, is_there in has.items() if is_there}


def _describe(view: TracksView, number: int, gap: Gap) -> str:
    meaning, units = view.meanings[number], view.environment.scenario.units
    measured, modelled = view.observed[number], view.expected[number]
    place = " ".join(filter(None, [meaning.line, meaning.where]))
    if meaning.feature is Feature.BEYOND:
        return gap.words(units.length, f"{gap.frames * view.interval:.3g} {units.time}")
    if meaning.feature in SPREADS:
        ratio, time = np.exp((measured - modelled) / 2), meaning.frames * view.interval
        return f"the real cells go {ratio:.3g} times as far in {time:.3g} {units.time} {place}"
    if meaning.feature in DRIFTS:
        return (
            f"the drift {place} is {measured / view.interval:.3g} {units.label(1, -1)}, and the "
            f"model's {modelled / view.interval:.3g}"
        )
    words = " ".join(filter(None, [_WORDS[meaning.feature][int(measured < modelled)], place]))
    return f"the real cells {words} (a score of {measured:.2f}, against {modelled:z.2f})"


def label_of(meaning: Meaning) -> str:
    """A name for the summary, in a table."""
    frames = f"over {meaning.frames} frames" * (meaning.frames > 1)
    distance = f"beyond {meaning.distance:.3g}" * bool(meaning.distance)
    return " ".join(filter(None, [meaning.feature, distance, meaning.line, frames, meaning.where]))
