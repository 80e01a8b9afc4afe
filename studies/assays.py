"""Small random assays: lanes, dots, rings and speckle. A seed always gives the same one."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import phenomig_cli as phenomig
from phenomig_cli.common.arrays import Floats

KINDS = ("lanes", "dots", "rings", "speckle")
CELLS_ACROSS = 24


class Dice:
    """The two kinds of draw that make an assay."""

    def __init__(self, *seeds: int) -> None:
        self.rng = np.random.default_rng(seeds)

    def between(self, least: float, most: float) -> float:
        """Uniform in the logarithm, to three digits."""
        return float(f"{math.exp(self.rng.uniform(math.log(least), math.log(most))):.3g}")

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]


class Wall(NamedTuple):
    """An outline at a distance `size` from a point, or for a channel from a line through it."""

    shape: str  # well, pillar or channel
    centre: tuple[float, float]
    size: float
    across: tuple[float, float] = (1.0, 0.0)  # a channel

    @classmethod
    def one_of_each(cls, side: float, rng: np.random.Generator) -> tuple["Wall", ...]:
        tilt, size = rng.uniform(0, math.pi), float(f"{rng.uniform(0.1, 0.2) * side:.3g}")
        middle, across = (side / 2, 0.45 * side), (math.cos(tilt), math.sin(tilt))
        return (
            cls("well", middle, 0.43 * side),
            cls("pillar", (0.6 * side, 0.65 * side), size),
            cls("channel", middle, size, (round(across[0], 4), round(across[1], 4))),
        )

    def formula(self) -> str:
        x, y = f"(x1 - {self.centre[0]})", f"(x2 - {self.centre[1]})"
        if self.shape == "channel":
            return f"abs({self.across[0]}*{x} + {self.across[1]}*{y}) > {self.size}"
        return f"hypot({x}, {y}) {'<' if self.shape == 'pillar' else '>'} {self.size}"


@dataclass(frozen=True)
class Assay:
    """In µm and hours. The pattern is the fast substrate, and may carry the ECM too."""

    seed: int
    kind: str
    width: float
    pitch: float
    tilt: float
    side: float
    speeds: tuple[float, float]  # on the ground, and on the pattern
    phenotype: float  # of the pattern
    ecm: tuple[float, float]  # the same, before a gradient doubles it across the domain
    radius: float
    weight: str
    kernel: str
    epsilon: float
    end: float
    walls: str | None = None
    growth: dict[str, Any] | None = None

    @classmethod
    def drawn(cls, seed: int, widths: tuple[float, float] = (2, 200)) -> "Assay":
        dice = Dice(12, seed)
        rng, between, pick = dice.rng, dice.between, dice.pick
        width, weight = between(*widths), pick("edge", "edge", "edge", "uniform", "linear")
        pitch = round(width + max(between(15, 80), 0.6 * width), 1)
        return cls(
            seed=seed,
            kind=KINDS[seed % len(KINDS)],
            width=width,
            pitch=pitch,
            tilt=pick(0.0, rng.uniform(0, math.pi), rng.uniform(0, math.pi)),
            side=CELLS_ACROSS * max(5.0, math.ceil(1.5 * pitch / CELLS_ACROSS)),
            speeds=(pick(0.0, 5.0, 20.0, 20.0, 20.0, 40.0), 60.0),
            phenotype=pick(0.0, 0.6, 1.0),
            ecm=pick((1.0, 1.0), (0.2, 1.2), (0.0, 1.0)),
            radius=between(20, 50),
            weight=weight,
            kernel=pick("uniform", *["dirac"] * 5) if weight == "edge" else "dirac",
            epsilon=between(10 / 3600, 3),
            end=between(2, 8),
        )

    @classmethod
    def with_extras(cls, seed: int) -> "Assay":
        """The same, with walls in three of ten, and apart from that growth in three of ten."""
        plain, rng = cls.drawn(seed), np.random.default_rng([17, seed])
        walls = Wall.one_of_each(plain.side, rng)
        rate = round(rng.uniform(0.03, 0.15), 3)
        growths: tuple[dict[str, Any], ...] = (
            {"rate": rate},
            {"rate": [0, rate], "death": rate / 3},
            {"rate": rate, "capacity": 1.0},
        )
        wall, growth = rng.integers(10, size=2)
        return replace(
            plain,
            walls=walls[wall].formula() if wall < len(walls) else None,
            growth=growths[growth] if growth < len(growths) else None,
        )

    def specks(self) -> Floats:
        count = max(2, round(self.side / self.width))
        specks = (
            np.random.default_rng(self.seed).random((count, count))
            < self.width / self.pitch / 2 + 0.05
        )
        specks[0, -1], specks[-1, 0] = True, False
        return specks.astype(float)

    def distance(self) -> str:
        """A formula for the distance to the middle of the nearest lane, dot or ring."""
        x, y = f"(x1 - {0.47 * self.side!r})", f"(x2 - {0.47 * self.side!r})"
        cos, sin, half = math.cos(self.tilt), math.sin(self.tilt), self.pitch / 2

        def folded(coordinate: str) -> str:
            return f"(({coordinate} + {half}) % {self.pitch} - {half})"

        across, along = folded(f"{cos}*{x} + {sin}*{y}"), folded(f"{cos}*{y} - {sin}*{x}")
        distance = {
            "dots": f"hypot({across}, {along})",
            "rings": f"abs({folded(f'hypot({x}, {y}) - {half}')})",
        }
        return distance.get(self.kind, f"abs({across})")

    def scenario(self, folder: Path, cells: int) -> phenomig.Scenario:
        """Speckle is read from files, which go into the folder."""
        pattern: Any = f"{self.distance()} < {self.width / 2}"
        ground, top = self.ecm
        level = f"({ground} + {top - ground}*({pattern}))" if top > ground else ground
        ecm: Any = f"{level} * (1 + x2/{self.side})"
        if self.kind == "speckle":
            np.save(path := folder / f"specks{self.seed}.npy", self.specks())
            pattern = {"type": "file", "path": str(path)}
            if top > ground:  # a file takes no gradient
                ecm = pattern | {"range": list(self.ecm), "interpolation": "nearest"}
        return phenomig.load(
            {
                "units": {"length": "um", "time": "h"},
                "domain": {"x1": [0, self.side], "x2": [0, self.side]},
                "substrates": {
                    "pattern": {"speed": self.speeds[1], "phenotype": self.phenotype},
                    "ground": {"speed": self.speeds[0]},
                },
                "layout": {
                    "type": "fields",
                    "concentrations": {"pattern": pattern},
                    "background": "ground",
                },
                "walls": self.walls,
                "growth": self.growth,
                "ecm": ecm,
                "sensing": {"radius": [10, self.radius], "weight": self.weight},
                "kernel": self.kernel,
                "epsilon": self.epsilon,
                "initial": {
                    "type": "gaussian",
                    "center": [self.side / 2, 0.4 * self.side],
                    "sigma": self.side / 6,
                },
                "time": {"end": self.end},
                "grid": {"spacing": self.side / CELLS_ACROSS},
                "micro": {"cells": cells, "seed": self.seed},
            }
        )
