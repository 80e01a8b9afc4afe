"""Checks that join several keys of a scenario."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from phenomig_cli.readers import limits
from phenomig_cli.readers.text import shown, suggestion
from phenomig_cli.readers.yaml_reader import KeyPath, find_key
from phenomig_cli.scenario.base import ROUNDING, Context, require_fit_for_density
from phenomig_cli.scenario.biology import BetaSpeeds, Concentrations, Stripes
from phenomig_cli.scenario.expression import as_read, is_density, parse_syntax
from phenomig_cli.scenario.fields import (
    EarlierRun,
    Expression,
    File,
    Gaussian,
    Linear,
    Plateau,
    Points,
)
from phenomig_cli.scenario.names import Vocabulary
from phenomig_cli.scenario.numerics import NanbuMethod
from phenomig_cli.scenario.schema import Scenario

# Beyond this, far above any experiment, a rate is taken to be in the wrong unit.
_MOST_GENERATIONS = 100_000  # the fastest rate of birth or death, times the duration
_COARSEST = 2  # domain lengths. A longer spacing is nearer to no grid square than to one
_WIDTHS_ADD_UP = 1e-6  # of the domain's length, so that thirds may be typed with seven digits
# As a share of `time.start`. Times keep 14 digits, which leaves a million frames distinct.
_SHORTEST_RUN = 1e-7
Findings = Iterator[tuple[KeyPath, str]]
Check = Callable[[Scenario], Findings]
_CHECKS: list[tuple[Check, set[str]]] = []


def cross_check(scenario: Scenario, broken: set[str]) -> Findings:
    """Make every check whose sections are sound, so that one pass reports all that it can."""
    broken = set(broken)
    for check, needs in _CHECKS:
        if needs.isdisjoint(broken):
            for path, message in check(scenario):
                if path[0] in ("domain", "epsilon", "time"):  # later checks build on these
                    broken.add(str(path[0]))
                yield path, message


def _needs(*sections: str) -> Callable[[Check], Check]:
    def register(check: Check) -> Check:
        _CHECKS.append((check, set(sections)))
        return check

    return register


def _on_axis(scenario: Scenario, path: KeyPath, axis: str | None) -> Findings:
    if axis is not None and axis not in scenario.axes:
        yield path, f"the domain has no axis {axis}. Use {' or '.join(scenario.axes)}."


def _per_axis(scenario: Scenario, path: KeyPath, values: tuple[float, ...]) -> Findings:
    if len(values) not in (1, len(scenario.axes)):
        yield (
            path,
            (f"{len(values)} values for {len(scenario.axes)} axes. Give one, or one per axis."),
        )


@_needs("domain")
def _domain(scenario: Scenario) -> Findings:
    if scenario.domain.x3 and not scenario.domain.x2:
        yield ("domain", "x3"), "x3 needs x2. Add x2, or rename this axis."


@_needs("epsilon", "rates")
def _rates(scenario: Scenario) -> Findings:
    if scenario.epsilon is None and not scenario.rates.are_both_set:
        yield ("epsilon",), "this key is missing. Add it, or set both of `rates`."


@_needs("domain", "boundary")
def _boundary(scenario: Scenario) -> Findings:
    for axis in sorted(scenario.boundary.model_fields_set):
        if ("boundary", axis) in scenario.origin.places:
            yield from _on_axis(scenario, ("boundary", axis), axis)


@_needs("domain", "grid")
def _grid(scenario: Scenario) -> Findings:
    path, spacing = ("grid", "spacing"), scenario.grid.spacing
    if mistakes := list(_per_axis(scenario, path, spacing)):
        yield from mistakes
        return
    for index, (lower, upper) in enumerate(scenario.domain.bounds):
        step, extent = spacing[index % len(spacing)], upper - lower
        if step > _COARSEST * extent:
            yield (
                path,
                f"{step:g} is far above the length {extent:g} of {scenario.axes[index]}. "
                "Check its unit.",
            )


@_needs("domain", "refine")
def _refine(scenario: Scenario) -> Findings:
    if scenario.refine.grid is not None:
        yield from _per_axis(scenario, ("refine", "grid"), scenario.refine.grid)


@_needs("time")
def _time(scenario: Scenario) -> Findings:
    time = scenario.time
    if time.save_every and time.save_at is not None:
        yield ("time", "save_at"), "save_every is set too. Keep one of the two."
    if time.duration <= _SHORTEST_RUN * abs(time.start):
        yield ("time", "end"), f"it must come well after the start, {time.start:g}. Raise it."
        return
    if time.save_at and min(time.save_at) < time.start - ROUNDING * time.duration:
        yield (
            ("time", "save_at"),
            f"{min(time.save_at):g} is before the start, {time.start:g}. Remove it.",
        )
    if time.save_at and max(time.save_at) > time.end + ROUNDING * time.duration:
        yield (
            ("time", "save_at"),
            (f"{max(time.save_at):g} is after the end, {time.end:g}. Remove it, or end later."),
        )
    if time.save_every and time.duration / time.save_every > limits.SNAPSHOTS:
        yield (
            ("time", "save_every"),
            (
                f"that makes {time.duration / time.save_every:.3g} snapshots, and the limit is "
                f"{limits.SNAPSHOTS:,}. Raise it."
            ),
        )


@_needs("substrates", "layout")
def _substrate_names(scenario: Scenario) -> Findings:
    layout = scenario.layout
    used: list[tuple[KeyPath, str]]
    if isinstance(layout, Stripes):
        used = [(("layout", "order", i), name) for i, name in enumerate(layout.order or ())]
    else:
        used = [(("layout", "concentrations", name), name) for name in layout.concentrations]
        if layout.background is not None:
            used.append((("layout", "background"), layout.background))
    for path, name in used:
        if find_key(scenario.substrates, name.strip()) is None:
            yield (
                path,
                (
                    f"there is no substrate {shown(name)}.{suggestion(name, scenario.substrates)} "
                    f"Use one of {', '.join(scenario.substrates)}, or add it to `substrates`."
                ),
            )
    if isinstance(layout, Concentrations) and not used:
        yield ("layout", "concentrations"), "it is empty. Give a field for some substrate."


@_needs("domain", "substrates", "layout")
def _stripes(scenario: Scenario) -> Findings:
    layout = scenario.layout
    if not isinstance(layout, Stripes):
        return
    yield from _on_axis(scenario, ("layout", "across"), layout.across)
    if layout.widths is None or layout.across not in scenario.axes:
        return
    stripes = len(layout.order or scenario.substrates)
    lower, upper = getattr(scenario.domain, layout.across)
    if len(layout.widths) != stripes:
        yield (
            ("layout", "widths"),
            f"{len(layout.widths)} widths for {stripes} stripes. Give one each.",
        )
    elif abs(sum(layout.widths) / (upper - lower) - 1) > _WIDTHS_ADD_UP:
        yield (
            ("layout", "widths"),
            (
                f"they add up to {sum(layout.widths):g}. Make them add up to {upper - lower:g}, "
                f"the length of {layout.across}."
            ),
        )


@_needs("domain")
def _fields(scenario: Scenario) -> Findings:
    for path, spec in scenario.named_fields():  # a broken field has fallen back to its default
        if isinstance(spec, Linear | Plateau):
            yield from _on_axis(scenario, (*path, "along"), spec.along)
        if isinstance(spec, Plateau):
            half = (spec.between[1] - spec.between[0]) / 2
            if spec.shoulder > half * (1 + ROUNDING):
                yield (*path, "shoulder"), f"the shoulders overlap. Lower it to {half:g} or less."
        elif isinstance(spec, Gaussian):
            yield from _per_axis(scenario, (*path, "center"), spec.center)
            yield from _per_axis(scenario, (*path, "sigma"), spec.sigma)
        elif isinstance(spec, File) and spec.despeckle and spec.threshold is None:
            yield (*path, "despeckle"), "it needs a `threshold`. Add one, or use `smooth`."
        elif isinstance(spec, Points | EarlierRun) and not _is_start(path):
            yield (*path, "type"), f"`{spec.type}` places cells, so it is for `initial` alone."
        elif isinstance(spec, EarlierRun) and path != ("initial",):
            yield (*path, "type"), "`run` is for the scenario's own `initial`, and not a type's."


def _is_start(path: KeyPath) -> bool:
    return path[0] in ("initial", "cell_types")


@_needs("parameters")
def _field_expressions(scenario: Scenario) -> Findings:
    vocabulary = Vocabulary(scenario)
    for path, spec in scenario.named_fields():
        if isinstance(spec, Expression):
            field = parse_syntax(spec.formula)
            yield from ((path, mistake) for mistake in vocabulary.mistakes_in_field(field))
            if "t" in field.names() and path == ("walls",):
                yield path, "walls cannot change in time. Remove t from it."


@_needs("rules", "parameters", "cues", "traits", "cell_types", "substrates")
def _rule_expressions(scenario: Scenario) -> Findings:
    vocabulary = Vocabulary(scenario)
    for law, text in scenario.rule_texts.items():
        for mistake in vocabulary.mistakes_in_rule(law, parse_syntax(text)):
            yield ("rules", law), mistake
    for name, cue in scenario.evolving_cues.items():
        for mistake in vocabulary.mistakes_in_change(parse_syntax(cue.change or "0")):
            yield ("cues", name, "change"), mistake


def units_beside_densities(
    scenario: Scenario, written: Mapping[str, Any], context: Context
) -> Findings:
    """`written` has the parameters with their units, which the scenario has lost."""
    changes = (cue.change or "0" for cue in scenario.evolving_cues.values())
    read = (parse_syntax(text).names() for text in (*scenario.rule_texts.values(), *changes))
    beside = {name for names in read if any(map(is_density, names)) for name in names}
    for name in scenario.parameters or ():
        try:
            if as_read(name) in beside:
                require_fit_for_density(written[name], context)
        except ValueError as error:
            yield ("parameters", name), str(error)


def unread_names(scenario: Scenario) -> list[str]:
    """Notes on what is named, and does nothing."""
    vocabulary, changes = Vocabulary(scenario), scenario.evolving_cues
    read = {
        m.name for t in scenario.rule_texts.values() for m in vocabulary.read_by(parse_syntax(t))
    }
    for name, cue in changes.items():
        read |= {each.name for each in vocabulary.read_by(parse_syntax(cue.change or "0"))} - {name}
    fields = (spec for _, spec in scenario.named_fields() if isinstance(spec, Expression))
    in_fields = {name for spec in fields for name in parse_syntax(spec.formula).names()}
    read |= {name for name in scenario.parameters or () if as_read(name) in in_fields}
    if scenario.fit and scenario.fit.models:  # whose own rules may read any of them
        return []
    named = {"parameter": scenario.parameters, "cue": scenario.cues, "trait": scenario.traits}
    return [
        f"Nothing reads the {kind} `{name}`, so it has no effect."
        for kind, names in named.items()
        for name in names or ()
        if name not in read
    ]


@_needs("cell_types")
def _shares(scenario: Scenario) -> Findings:
    shares = {name: each.share for name, each in (scenario.cell_types or {}).items()}
    if any(share is not None for share in shares.values()):
        for name in (name for name, share in shares.items() if share is None):
            yield ("cell_types", name), "other types have a `share`. Give every type one, or none."
        if all(share == 0 for share in shares.values()):
            yield ("cell_types",), "every share is 0. Raise one."


@_needs("substrates", "speed_distribution")
def _max_speed(scenario: Scenario) -> Findings:
    fastest = max(substrate.speed for substrate in scenario.substrates.values())
    speeds = scenario.speed_distribution
    if isinstance(speeds, BetaSpeeds) and speeds.max_speed <= fastest:
        yield (
            ("speed_distribution", "max_speed"),
            (f"it must exceed the mean speed on every substrate. Raise it above {fastest:g}."),
        )


@_needs("epsilon", "rates", "kernel", "macro", "rules")
def _closure(scenario: Scenario) -> Findings:
    if scenario.macro.closure == "published" and not scenario.published_is_defined:
        yield (
            ("macro", "closure"),
            "`published` needs equal rates, a kernel without memory, and no rule on speed or "
            "turning. Use `consistent`.",
        )


@_needs("macro")
def _fast_closures(scenario: Scenario) -> Findings:
    macro = scenario.macro
    if macro.closure == "fast_switching" and macro.scheme.type != "fitted":
        yield ("macro", "scheme"), "`fast_switching` has a scheme of its own. Remove this key."
    allowed = {"fast_switching": ("ssp",), "fast_turning": ("ssp", "euler")}.get(str(macro.closure))
    if allowed and macro.integrator not in ("auto", *allowed):
        yield (
            ("macro", "integrator"),
            f"`{macro.closure}` cannot use it. Choose {' or '.join(allowed)}.",
        )


@_needs("epsilon", "rates", "micro")
def _micro(scenario: Scenario) -> Findings:
    micro, fastest = scenario.micro, max(scenario.turning_rate, scenario.switching_rate)
    if isinstance(micro.method, NanbuMethod) and fastest * micro.method.dt > 1 + ROUNDING:
        yield (
            ("micro", "method", "dt"),
            (
                f"rate × dt is {fastest * micro.method.dt:g}, which is no probability. "
                f"Lower dt to {1 / fastest:g} or less."
            ),
        )
    if micro.tracks > micro.cells:
        yield ("micro", "tracks"), f"there are only {micro.cells} cells. Lower it."


@_needs("time", "micro")
def _track_frames(scenario: Scenario) -> Findings:
    path, every, span = ("micro", "track_every"), scenario.micro.track_every, scenario.time.duration
    if every is None:
        return
    if not scenario.micro.tracks:
        yield path, "no cell is tracked. Set micro.tracks too."
    elif every > span * (1 + ROUNDING):
        yield path, f"{every:g} is longer than the whole run, {span:g}. Lower it."
    elif span / every > limits.FRAMES:
        yield path, f"that makes {span / every:.3g} frames, and the limit is {limits.FRAMES:,}."


@_needs("time", "growth", "rules")
def _endless_growth(scenario: Scenario) -> Findings:
    growth = scenario.turnover
    if growth is None or {"division", "death"} & set(scenario.rule_texts):
        return  # `model.rule_checks` allows for the rules
    doublings = (max(growth.rate) - min(growth.death)) * scenario.time.duration / math.log(2)
    if growth.capacity is None and doublings > limits.DOUBLINGS:
        yield (
            ("growth", "rate"),
            f"the cells would double {doublings:.3g} times. Check its unit, or set a `capacity`.",
        )
    elif growth.fastest * scenario.time.duration > _MOST_GENERATIONS:
        yield (
            ("growth",),
            f"that makes over {_MOST_GENERATIONS:,} generations. Check the units of its rates.",
        )
