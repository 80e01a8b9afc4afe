"""The cells of an assay with rules, written from the model alone, with none of phenomig's code.

Events come from thinning, and headings from rejection, under the ceilings of the recipes. Places
and headings are complex numbers. Python itself evaluates the formulas, which are our own.
"""

import math
import re
from functools import cache
from types import CodeType
from typing import Any

import numpy as np

from studies.assays import Wall
from studies.ruled_assays import Recipe, RuledAssay

Cells = Any  # a structured array, with a row for each cell
_CLOCKS = ("turning", "switching", "division", "death")
_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "exp", "hypot", "sin", "where")}
_LEAST_RADIUS = 10  # µm, as in every assay
_CLIP = 5  # standard deviations of a trait
_MOST_TRIES = 20_000  # after so many failures there is taken to be no ECM in reach
_BATCH = 2000  # headings tried at once, at least, as NumPy is slow on fewer


@cache
def _compiled(formula: str) -> CodeType:
    python = re.sub(r"ahead\((\w+)\)", r"ahead_\1", formula).replace("^", "**")
    return compile(python, formula, "eval")


class Twin:
    def __init__(self, assay: RuledAssay) -> None:
        self.assay, self.rng = assay, np.random.default_rng([250, assay.seed])
        half, (ground, top) = assay.side / 2, assay.ecm
        self.fields = assay.cues | {
            "gap": f"{assay.distance()} - {assay.width / 2}",
            "pattern": "1.0 * (gap < 0)",
            "ground": "1 - pattern",
            "ecm": f"({ground} + {top - ground} * pattern) * (1 + x2 / {assay.side})",
        }
        ends = [Wall("channel", (half, half), half, across) for across in ((1, 0), (0, 1))]
        self.walls = [*ends, assay.wall] if assay.wall else ends

    def frames(self, count: int, times: list[float]) -> list[Cells]:
        """The living cells at each time. A cell's `family` is the number of its founder."""
        frames = [self._founders(count)]
        for time in times:
            frames.append(self._advanced(frames[-1].copy(), time))
        return frames[1:]

    def read(self, formula: str, cells: Cells) -> Any:
        code = _compiled(formula)
        names = {name: self._named(name, cells) for name in code.co_names}
        return eval(code, {}, names) + np.zeros(len(cells))

    def _named(self, name: str, cells: Cells) -> Any:
        if name.startswith("ahead_"):
            return self._sensed(name.removeprefix("ahead_"), cells, 1.0)
        if name in self.fields:
            return self.read(self.fields[name], cells)
        if name in ("x1", "x2", "h1", "h2"):
            return cells[name[0]].real if name[1] == "1" else cells[name[0]].imag
        constants = _FUNCTIONS | self.assay.parameters
        return constants[name] if name in constants else cells[name]

    def _reach(self, cells: Cells) -> Any:
        return _LEAST_RADIUS + cells["phenotype"] * (self.assay.radius - _LEAST_RADIUS)

    def _sensed(self, name: str, cells: Cells, share_of_reach: Any) -> Any:
        x, side = cells["x"] + share_of_reach * self._reach(cells) * cells["h"], self.assay.side
        points = np.empty(len(cells), [("x", complex), ("t", float)])
        points["x"], points["t"] = x.real.clip(0, side) + 1j * x.imag.clip(0, side), cells["t"]
        return self.read(name, points)

    def _sensed_by_weight(self, name: str, cells: Cells) -> Any:
        if self.assay.weight == "edge":
            return self._sensed(name, cells, 1.0)
        draws = self.rng.random(({"uniform": 1, "linear": 2}[self.assay.weight], len(cells)))
        return self._sensed(name, cells, draws.min(axis=0))

    def _rule(self, law: str) -> Recipe:
        return self.assay.rules.get(law, Recipe("1"))

    def _headings(self, count: int) -> Any:
        return np.exp(1j * self.rng.uniform(0, math.tau, count))

    def _founders(self, count: int) -> Cells:
        assay, rng = self.assay, self.rng
        numbers = ("t", "speed", "phenotype", "straight", *assay.traits, *assay.cell_types)
        columns = [("x", complex), ("h", complex), ("family", int)]
        cells = np.zeros(count, columns + [(name, float) for name in numbers])
        cells["family"], cells["h"] = np.arange(count), self._headings(count)
        for name, trait in assay.traits.items():
            cells[name] = self._trait(trait, count)
        types = assay.cell_types or {"": {"share": 1.0}}
        shares = np.array([each["share"] for each in types.values()])
        drawn = rng.choice(len(types), count, p=shares / shares.sum())
        for index, name in enumerate(assay.cell_types):
            cells[name] = drawn == index
        for index, each in enumerate(types.values()):
            self._place(cells, np.flatnonzero(drawn == index), each.get("initial"))
        cells["phenotype"] = assay.phenotype * self.read("pattern", cells)
        cells = self._turned(self._switched(cells))
        turning, switching = self._rates(cells)[:2]
        again = rng.random(count) * (turning + switching) < switching
        cells[again] = self._switched(cells[again])
        return cells

    def _trait(self, trait: dict[str, Any], count: int) -> Any:
        if trait["type"] == "uniform":
            return self.rng.uniform(trait["between"][0], trait["between"][1], count)
        normal = self.rng.standard_normal(count).clip(-_CLIP, _CLIP)
        if trait["type"] == "normal":
            return trait["mean"] + trait["sd"] * normal
        variance = math.log(1 + trait["cv"] ** 2)
        return np.exp(math.sqrt(variance) * normal - variance / 2)

    def _place(self, cells: Cells, who: Any, initial: str | None) -> None:
        """By rejection, from a density that is at most 1."""
        side, wall = self.assay.side, self.assay.wall
        cloud = f"exp(-(hypot(x1 - {side / 2}, x2 - {0.4 * side}) / {side / 6})^2 / 2)"
        density = f"({initial or cloud}) * (1 - ({wall.formula() if wall else 0}))"
        while len(who):
            cells["x"][who] = side * (self.rng.random(len(who)) + 1j * self.rng.random(len(who)))
            who = who[self.rng.random(len(who)) >= self.read(density, cells[who])]

    def _switched(self, cells: Cells) -> Cells:
        induced = self.assay.rules.get("phenotype", Recipe(f"{self.assay.phenotype} * pattern"))
        centre, any_one = self.read(induced.text, cells).clip(0, 1), self.assay.kernel == "uniform"
        cells["phenotype"] = self.rng.random(len(cells)) if any_one else centre
        return cells

    def _turned(self, cells: Cells) -> Cells:
        assay, rule, old = self.assay, self._rule("direction"), cells["h"].copy()

        def aimed(who: Any) -> Cells:
            trial = cells.take(who)
            trial["h"] = self._headings(len(who))
            trial["straight"] = (trial["h"] / old[who]).real
            return trial

        cells = aimed(np.arange(len(cells)))  # kept by those with no ECM in reach
        who = np.flatnonzero((assay.ecm[0] > 0) | (self.read("gap", cells) < self._reach(cells)))
        tries = 0
        while len(who) and tries < _MOST_TRIES:
            each = 1 + _BATCH // len(who)
            trial = aimed(who.repeat(each))
            weight = self._sensed_by_weight("ecm", trial) / (2 * assay.ecm[1])
            chance = weight * self._share_of_ceiling(rule, trial)
            passed = (self.rng.random(len(trial)) < chance).reshape(len(who), each)
            found, first = passed.any(axis=1), passed.argmax(axis=1) + each * np.arange(len(who))
            cells[who[found]] = trial.take(first[found])
            who, tries = who[~found], tries + each
        speed = np.where(self._sensed_by_weight("pattern", cells), assay.speeds[1], assay.speeds[0])
        if variance := assay.speed_cv**2:
            speed = speed * self.rng.gamma(1 / variance, variance, len(cells))
        cells["speed"] = speed * self.read(self._rule("speed").text, cells)
        return cells

    def _share_of_ceiling(self, rule: Recipe, cells: Cells) -> Any:
        share = self.read(rule.text, cells) / self.read(rule.ceiling, cells)
        assert (share <= 1 + 1e-9).all(), rule
        return share

    def _rates(self, cells: Cells, ceilings: bool = False) -> Any:
        """(clock, cell). Only an event changes a phenotype, so a ceiling holds until the next."""
        growth, often = self.assay.growth or {}, 1 / self.assay.epsilon
        limits = (often, often, growth.get("rate", 0), growth.get("death", 0))
        rates = []
        for law, limit in zip(_CLOCKS, limits, strict=True):
            (low, high), rule = np.broadcast_to(limit, 2), self._rule(law)
            factor = self.read(rule.ceiling if ceilings else rule.text, cells)
            rates.append(factor * (low + (high - low) * cells["phenotype"]))
        return np.array(rates)

    def _advanced(self, cells: Cells, end: float) -> Cells:
        arrived = []
        while len(cells):
            ceiling = self._rates(cells, ceilings=True).sum(axis=0)
            time = np.minimum(cells["t"] + self.rng.exponential(1 / ceiling), end)
            self._fly(cells, cells["speed"] * (time - cells["t"]))
            cells["t"] = time
            arrived.append(cells[time == end])
            cells, ceiling = cells[time < end], ceiling[time < end]
            ladder = self._rates(cells).cumsum(axis=0) / ceiling
            assert (ladder <= 1 + 1e-9).all(), self.assay.rules
            event = (ladder < self.rng.random(len(cells))).sum(axis=0)
            turns, switches, divides, dies = (event == index for index in range(len(_CLOCKS)))
            cells[turns] = self._turned(cells[turns])
            cells[switches] = self._switched(cells[switches])
            daughters = cells[divides]
            daughters["h"] = self._headings(len(daughters))
            cells = np.concatenate([cells[~dies], self._turned(daughters)])
        return np.concatenate(arrived)

    def _fly(self, cells: Cells, left: Any) -> None:
        """Moves the cells by these lengths, from one reflection to the next."""
        x, h, who = cells["x"], cells["h"], np.arange(len(cells))
        while len(who):
            hits = np.array([_distance_to(wall, x[who], h[who]) for wall in self.walls])
            step = np.minimum(hits.min(axis=0), left)
            x[who] += step * h[who]
            who, nearest, left = (a[step < left] for a in (who, hits.argmin(axis=0), left - step))
            for index, wall in enumerate(self.walls):
                mirrored = who[nearest == index]
                normal = _across(wall, x[mirrored] - complex(*wall.centre))
                h[mirrored] = -h[mirrored].conj() * normal / normal.conj()


def _across(wall: Wall, vector: Any) -> Any:
    """A vector without its part along a channel."""
    axis = complex(*wall.across)
    return axis * (vector / axis).real * abs(axis) if wall.shape == "channel" else vector


def _distance_to(wall: Wall, x: Any, h: Any) -> Any:
    """The root s of |offset + s heading| = size at which a cell would enter the wall."""
    offset, heading = _across(wall, x - complex(*wall.centre)), _across(wall, h)
    a, b, c = abs(heading) ** 2, (offset * heading.conj()).real, abs(offset) ** 2 - wall.size**2
    root = np.sqrt(np.maximum(b * b - a * c, 0))
    if wall.shape == "pillar":
        return np.where((b < 0) & (root > 0), (-b - root) / a, np.inf)
    return (root - b) / a
