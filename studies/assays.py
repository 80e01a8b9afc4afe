"""Small random assays: lanes, dots, rings and speckle. A seed always gives the same one."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from phenomig_cli.common.arrays import Floats

KINDS = ("lanes", "dots", "rings", "speckle")
CELLS_ACROSS = 24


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
    def drawn(cls, seed: int) -> "Assay":
        rng = np.random.default_rng([12, seed])

        def between(least: float, most: float) -> float:
            return float(f"{math.exp(rng.uniform(math.log(least), math.log(most))):.3g}")

        def pick(*options: Any) -> Any:
            return options[rng.integers(len(options))]

        width, weight = between(2, 200), pick("edge", "edge", "edge", "uniform", "linear")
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
        side, tilt = plain.side, rng.uniform(0, math.pi)
        x, y, size = f"(x1 - {side / 2})", f"(x2 - {0.45 * side})", rng.uniform(0.1, 0.2) * side
        walls = (
            f"hypot({x}, {y}) > {0.43 * side}",
            f"hypot({x} - {0.1 * side}, {y} - {0.2 * side}) < {size:.3g}",
            f"abs({math.cos(tilt):.4f}*{x} + {math.sin(tilt):.4f}*{y}) > {size:.3g}",
        )
        rate = round(rng.uniform(0.03, 0.15), 3)
        growths: tuple[dict[str, Any], ...] = (
            {"rate": rate},
            {"rate": [0, rate], "death": rate / 3},
            {"rate": rate, "capacity": 1.0},
        )
        wall, growth = rng.integers(10, size=2)
        return replace(
            plain,
            walls=walls[wall] if wall < len(walls) else None,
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

    def scenario(self, folder: Path, cells: int) -> phenomig.Scenario:
        """Speckle is read from files, which go into the folder."""
        x, y = f"(x1 - {0.47 * self.side!r})", f"(x2 - {0.47 * self.side!r})"
        cos, sin, half = math.cos(self.tilt), math.sin(self.tilt), self.pitch / 2

        def folded(coordinate: str) -> str:
            return f"(({coordinate} + {half}) % {self.pitch} - {half})"

        across, along = folded(f"{cos}*{x} + {sin}*{y}"), folded(f"{cos}*{y} - {sin}*{x}")
        distance = {
            "dots": f"hypot({across}, {along})",
            "rings": f"abs({folded(f'hypot({x}, {y}) - {half}')})",
        }
        pattern: Any = f"{distance.get(self.kind, f'abs({across})')} < {self.width / 2}"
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
