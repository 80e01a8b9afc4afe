"""What the simulated copies of tracks take for granted, and when a scenario breaks that.

A copy starts at its track's first place but at `time.start`, draws its type and traits afresh, and
neither divides nor dies. All the copies share one dish, so they must not feel each other.
"""

from phenomig_cli.fields.formulas import INHERITED, TIME, depends_on
from phenomig_cli.fitting.model.condition import Condition
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import TURNOVER
from phenomig_cli.model.live import LIVE
from phenomig_cli.model.rules import PLACE, PLACE_AHEAD
from phenomig_cli.scenario.expression import as_read
from phenomig_cli.scenario.fields import Constant


def filmed_condition(experiment: Condition) -> Condition:
    """The experiment with only what moves a cell. Raises ValueError if other cells do.

    It keeps `initial` only if that tells a copy's likely type.
    """
    scenario = experiment.scenario
    rules = scenario.rules and scenario.rules.model_copy(update=dict.fromkeys(TURNOVER))
    changes: dict[str, object] = {"growth": None, "rules": rules}
    if not experiment.environment.types_start_apart:
        changes["initial"] = Constant(value=1)
    scenario, paths = (
        scenario.model_copy(update=changes),
        experiment.paths_but("population", *changes),
    )
    if scenario.cells_interact:
        raise ValueError(
            "the rules that move its cells read a density, or a cue that follows one. Tracks are "
            "compared with simulated copies, which cannot feel the cells that were around them. "
            "Fit counts or densities, or replace the density by a cue that you give."
        )
    if unfelt := {
        name for name in scenario.evolving_cues if as_read(name) not in scenario.felt_names
    }:
        cues = {name: cue for name, cue in (scenario.cues or {}).items() if name not in unfelt}
        scenario, gone = scenario.model_copy(update={"cues": cues}), {("cues", n) for n in unfelt}
        paths = {key: own for key, own in paths.items() if own[0][:2] not in gone}
    return Condition(scenario, paths, experiment)


def why_only_from_the_start(filmed: Environment) -> str:
    """Why a track that begins later has no fair copy, or ''."""
    if filmed.changes:
        return "the scenario changes in time"
    return "it is known only at first where each cell type is" * filmed.types_start_apart


def sampling_doubts(environment: Environment, is_leaky: bool) -> list[str]:
    """Reasons why the cells that were tracked may not be a fair sample of the first ones."""
    doubts, rules = [], environment.rules
    for law in TURNOVER if environment.scenario.turnover else ():
        if law in rules and rules[law].reads - {TIME}:
            doubts.append(
                f"the rule on {law} makes some cells likelier to be tracked than others, and the "
                "simulated copies neither divide nor die. So the values may be off. Keep to a time "
                "in which few cells do, or fit counts."
            )
    moving = (rule for law, rule in rules.items() if law not in TURNOVER)
    if is_leaky and any(max(rule.reads, default=0) >= INHERITED for rule in moving):
        doubts.append(
            "its cells come and go, and the scenario's differ from each other. Fast cells cross "
            "the edge of the view more often, which the simulated copies do not allow for. So the "
            "values may be off. Film a larger field, or for a shorter time."
        )
    return doubts


def steps_follow_the_layout(environment: Environment) -> bool:
    """Whether the substrates alone make steps longer in one place than in another."""
    substrates = set(map(as_read, environment.scenario.substrates))
    by_place = (
        depends_on(term) & (PLACE | PLACE_AHEAD | LIVE)
        for law, rule in environment.rules.items()
        for name, term in rule.terms.items()
        if law in ("speed", "turning") and name not in substrates
    )
    return not (environment.layout_changes or environment.types_start_apart or any(by_place))
