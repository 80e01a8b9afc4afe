"""Random assays with rules, cues, traits and cell types. A seed always gives the same one."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import phenomig_cli as phenomig
from studies.assays import Assay, Dice, Wall


class Recipe(NamedTuple):
    text: str
    ceiling: str = "1"  # which the text never exceeds; it reads only what a cell keeps for life


# `scent` changes by at most 1 within a cell's reach, and `signal` lies between 0 and 1.
# The twin needs no ceiling on a speed or a phenotype.
_OF_PLACE_AND_TIME = {
    "speed": (
        Recipe("where(t > on, effect, 1)"),
        Recipe("effect + x1 / side"),
        Recipe("1 - lean * signal"),
        Recipe("1 - lean * pattern"),
    ),
    "turning": (
        Recipe("1 + extra * pattern", "1 + extra"),
        Recipe("1 + extra * signal", "1 + extra"),
        Recipe("1 + extra * (t > on)", "1 + extra"),
        Recipe("exp(lean * sin(6 * x2 / side))", "exp(lean)"),
    ),
    "division": (Recipe("1 / (1 + exp(2 * (on - t)))"), Recipe("signal"), Recipe("pattern")),
    "death": (Recipe("4 * (x1 > 0.6 * side)", "4"), Recipe("ground * (t > on)")),
}
_OF_THE_CELL = {
    "direction": (
        Recipe("exp(memory * straight)", "exp(memory)"),
        Recipe("exp(pull * (ahead(scent) - scent))", "exp(pull)"),
        Recipe("exp(pull * leader * (ahead(signal) - signal))", "exp(pull * leader)"),
        Recipe("exp(bias * h1 * (t > on))", "exp(bias)"),
        Recipe("exp(bias * (2 * h1^2 - 1))", "exp(bias)"),
        Recipe("exp(taste * h2)", "exp(abs(taste))"),
        Recipe("1 + extra * ahead(pattern)", "1 + extra"),
        Recipe("1 + lean * phenotype * h2", "1 + lean"),
    ),
    "speed": (
        Recipe("vigour"),
        Recipe("effect + phenotype"),
        Recipe("1 - lean * follower"),
        Recipe("1 + lean * straight"),
        Recipe("1 + lean * h1"),
        Recipe("1 - lean * ahead(signal)"),
    ),
    "turning": (
        Recipe("vigour^-coupling", "vigour^-coupling"),
        Recipe("exp(-hold * (ahead(scent) - scent))", "exp(hold)"),
        Recipe("1 - lean * h1", "1 + lean"),
        Recipe("1 + extra * follower", "1 + extra * follower"),
        Recipe("1 + extra * ahead(ground)", "1 + extra"),
        Recipe("1 - lean * phenotype"),
    ),
    "switching": (
        Recipe("effect * (1 - lean * phenotype)", "effect"),
        Recipe("0.1 + pattern", "1.1"),
        Recipe("0.1 + leader * (t > on)", "1.1"),
        Recipe("resolve * (1 + h2) / 2", "resolve"),
    ),
    "phenotype": (
        Recipe("signal"),
        Recipe("0.5 * phenotype + 0.5 * pattern"),
        Recipe("1.4 * ahead(signal) - 0.2"),
        Recipe("where(t > on, leader, ground)"),
        Recipe("resolve"),
    ),
    "division": (Recipe("1 - phenotype"), Recipe("leader"), Recipe("vigour", "vigour")),
    "death": (Recipe("2 * follower", "2"), Recipe("resolve * (1 + h1)", "2")),
}
# How often a law has a rule. Those of growth count only in an assay that grows.
_CHANCES = {"direction": 0.6, "speed": 0.6, "turning": 0.6, "switching": 0.3, "phenotype": 0.3}
_CHANCES |= {"division": 0.7, "death": 0.6}
_GROWING = 0.45  # of the assays
_MOST_TRAITS = 1  # in an assay: with two, `meso` takes longer than a whole trial may
_STRENGTHS = {
    "bias": (0.4, 1.2),
    "coupling": (0.5, 1.0),
    "effect": (0.3, 0.7),
    "extra": (0.5, 2.0),
    "hold": (0.4, 1.0),
    "lean": (0.3, 0.7),
    "memory": (0.5, 2.0),
    "pull": (0.7, 2.0),
}
_SCENTS = ("x1 / reach", "(side - hypot(x1 - 0.7 * side, x2 - 0.6 * side)) / reach")
_SIGNALS = (
    "x2 / side",
    "exp(-(hypot(x1 - 0.4 * side, x2 - 0.6 * side) / (0.3 * side))^2)",
    "(1 + sin(6 * x1 / side - t)) / 2",
)


@dataclass(frozen=True)
class RuledAssay(Assay):
    """Its `wall` is kept as a shape, so that the twin can reflect cells off it."""

    wall: Wall | None = None
    rules: dict[str, Recipe] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    cues: dict[str, str] = field(default_factory=dict)
    traits: dict[str, dict[str, Any]] = field(default_factory=dict)
    cell_types: dict[str, dict[str, Any]] = field(default_factory=dict)
    speed_cv: float = 0.0

    @classmethod
    def with_rules(cls, seed: int) -> "RuledAssay":
        """One in three has short flights, and only rules that `macro` takes."""
        plain, dice, for_macro = Assay.drawn(seed, (25, 120)), Dice(25, seed), seed % 3 == 0
        kind, grows = plain.kind.replace("speckle", "lanes"), dice.rng.random() < _GROWING
        rules, traits = _rules(dice, for_macro, grows), _traits(dice)
        while len(_among(traits, read := _names_in(rules))) > _MOST_TRAITS:
            rules = _rules(dice, for_macro, grows)
        # A trait multiplies the work of `meso`, and short flights that of `micro`.
        end = dice.between(1.2, 2.4) if for_macro or read & set(traits) else dice.between(2, 4)
        parameters = {name: dice.between(*limits) for name, limits in _STRENGTHS.items()}
        parameters["on"] = round(end * dice.between(0.25, 0.7), 2)
        cues = {"scent": dice.pick(*_SCENTS), "signal": dice.pick(*_SIGNALS)}
        # A ring of sensed points can miss a dot within its reach, which the twin is slow to learn.
        bare_ground = plain.ecm[0] == 0 and (kind != "lanes" or for_macro)
        changes = {
            "kind": kind,
            "speeds": (dice.pick(20.0, 30.0, 40.0, 60.0), 60.0),
            "phenotype": dice.pick(0.6, 1.0),
            "ecm": (1.0, 1.0) if bare_ground else plain.ecm,
            "kernel": "dirac" if "phenotype" in rules else plain.kernel,
            "epsilon": dice.between(0.008, 0.025) if for_macro else dice.between(0.1, 0.8),
            "end": end,
            "growth": _growth(dice, end) if grows else None,
        }
        return cls(
            **vars(plain) | changes,
            wall=dice.pick(*Wall.one_of_each(plain.side, dice.rng), *[None] * 4),
            rules=rules,
            parameters=_among(parameters, read) | {"side": plain.side, "reach": plain.radius},
            cues=_among(cues, read),
            traits=_among(traits, read),
            cell_types=_cell_types(dice) if read & {"leader", "follower"} else {},
            speed_cv=dice.pick(0.0, 0.0, dice.between(0.3, 0.9)),
        )

    def scenario(self, folder: Path, cells: int) -> phenomig.Scenario:
        gamma = {"type": "gamma", "cv": self.speed_cv}
        biology = {
            "walls": self.wall and self.wall.formula(),
            "parameters": self.parameters,
            "cues": self.cues,
            "traits": self.traits,
            "cell_types": self.cell_types,
            "speed_distribution": gamma if self.speed_cv else "dirac",
            "rules": {law: rule.text for law, rule in self.rules.items()},
        }
        return phenomig.load(super().scenario(folder, cells), biology)


def _names_in(rules: dict[str, Recipe]) -> set[str]:
    return {name for rule in rules.values() for name in re.findall(r"\w+", rule.text)}


def _among(named: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name in names}


def _rules(dice: Dice, for_macro: bool, grows: bool) -> dict[str, Recipe]:
    """At least one. One rule in four is the product of two recipes."""
    rules: dict[str, Recipe] = {}
    for law, chance in _CHANCES.items():
        recipes = _OF_PLACE_AND_TIME.get(law, ()) + (() if for_macro else _OF_THE_CELL[law])
        if recipes and (grows or law not in ("division", "death")) and dice.rng.random() < chance:
            first, second = dice.pick(*recipes), dice.pick(*recipes)
            product = Recipe(*(f"({a}) * ({b})" for a, b in zip(first, second, strict=True)))
            rules[law] = first if first == second else dice.pick(first, first, first, product)
    return rules or _rules(dice, for_macro, grows)


def _growth(dice: Dice, end: float) -> Any:
    """Fast enough to show in so short an assay."""
    rate, death = round(dice.between(0.25, 0.7) / end, 3), round(dice.between(0.1, 0.3) / end, 3)
    return dice.pick(
        {"rate": rate, "death": death},
        {"rate": [rate / 2, rate], "death": [death, death / 2]},
        {"rate": rate, "death": death, "capacity": 1.0},
    )


def _traits(dice: Dice) -> dict[str, dict[str, Any]]:
    return {
        "vigour": {"type": "lognormal", "cv": dice.between(0.2, 0.6)},
        "taste": {"type": "normal", "mean": dice.between(0.2, 0.6), "sd": dice.between(0.2, 0.6)},
        "resolve": {"type": "uniform", "between": [dice.between(0.05, 0.4), 1.0]},
    }


def _cell_types(dice: Dice) -> dict[str, dict[str, Any]]:
    start = dice.pick({}, {"initial": "x1 < side / 2"})
    return {"leader": {"share": dice.between(0.4, 1.5)} | start, "follower": {"share": 1.0}}
