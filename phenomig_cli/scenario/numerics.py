"""Schema of the numerical settings: times, grid and each solver's options."""

import math
from typing import Annotated, Literal

from pydantic import Field

from phenomig_cli.scenario.base import (
    ROUNDING,
    Duration,
    PerAxis,
    PositiveDuration,
    PositiveLength,
    Section,
    Spelled,
    Whole,
    choice,
)

Closure = Literal["published", "consistent", "transport", "fast_switching", "fast_turning"]
Limiter = Literal["superbee", "lax_wendroff", "minmod", "ospre", "koren", "mc", "van_leer"]


class Time(Section):
    start: Duration = 0.0
    """The time of `initial`, on the clock of the results, the data and `t`."""
    end: Duration
    """When the run ends. The start and the end are always saved."""
    save_every: PositiveDuration | None = None
    """The interval between snapshots, from the start."""
    save_at: tuple[Duration, ...] | None = None
    """The times of the snapshots, instead of an interval."""

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def saved(self) -> list[float]:
        inner = list(self.save_at or ())
        if self.save_every:
            steps = range(1, math.ceil(self.duration / self.save_every))
            inner = [float(f"{self.start + step * self.save_every:.14g}") for step in steps]
        inside = {t for t in inner if 0 < t - self.start < self.duration * (1 - ROUNDING)}
        return [self.start, *sorted(inside), self.end]

    @property
    def elapsed(self) -> list[float]:
        """The saved times as the solvers count them: from 0 at the start."""
        return [time - self.start for time in self.saved]

    def covering(self, measured: "Time") -> "Time":
        """These times, moved to start with the measured ones and to last at least as long."""
        later = self.save_at and tuple(time for time in self.save_at if time > measured.start)
        end = max(self.end, measured.end)
        return Time(start=measured.start, end=end, save_every=self.save_every, save_at=later)

    def at_end_only(self) -> "Time":
        return Time(start=self.start, end=self.end)


class GridSpec(Section):
    spacing: Annotated[tuple[PositiveLength, ...], PerAxis]
    """The width of a grid square: one value, or one per axis. Rounded to divide the domain."""


class PlainScheme(Section):
    type: Literal["fitted", "upwind"] = "fitted"


class MusclScheme(Section):
    type: Literal["muscl"] = "muscl"
    limiter: Annotated[Limiter, Spelled] = "koren"
    """The flux limiter."""


AnyScheme = PlainScheme | MusclScheme


class Macro(Section):
    closure: Annotated[Closure, Spelled] | None = None
    """The equation. If unset, `published`, or `consistent` wherever that one does not apply."""
    scheme: Annotated[AnyScheme, Field(discriminator="type"), choice(AnyScheme)] = PlainScheme()
    """The flux between grid squares; `upwind` is the paper's."""
    integrator: Annotated[Literal["auto", "ssp", "rkl", "euler", "rk45"], Spelled] = "auto"
    """`auto` takes long `rkl` steps where they pay, and else `ssp`. `euler` is the paper's."""


class ExactMethod(Section):
    type: Literal["exact"] = "exact"


class NanbuMethod(Section):
    type: Literal["nanbu"] = "nanbu"
    dt: PositiveDuration
    """The fixed step. No rate times dt may exceed 1."""


AnyMethod = ExactMethod | NanbuMethod


class Micro(Section):
    cells: Annotated[Whole, Field(ge=1, le=10**12)] = 100_000
    """How many cells to simulate."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    """The same seed gives the same counts on any number of threads."""
    method: Annotated[AnyMethod, Field(discriminator="type"), choice(AnyMethod)] = ExactMethod()
    """Exact event times, or the paper's fixed steps."""
    tracks: Annotated[Whole, Field(ge=0)] = 0
    """How many cells have their position and phenotype kept."""
    track_every: PositiveDuration | None = None
    """The time between the frames of those tracks; the saved times if unset."""


class Meso(Section):
    directions: Annotated[Whole, Field(ge=4, le=4096, multiple_of=4)] = 16
    """Directions in 2D, a multiple of 4. If unset, 16 or as many more as the scenario needs."""
    speeds: Annotated[Whole, Field(ge=1, le=4096)] | None = None
    """Speed nodes; chosen for the scenario if unset."""
    phenotypes: Annotated[Whole, Field(ge=1, le=4096)] | None = None
    """Phenotype nodes, also for `fast_turning`; chosen for the scenario if unset."""

    traits: Annotated[Whole, Field(ge=1, le=64)] | None = None
    """Nodes for each trait that a rule reads; chosen for the scenario if unset."""

    @property
    def fixed_directions(self) -> int | None:
        return self.directions if "directions" in self.model_fields_set else None


Factor = Annotated[Whole, Field(ge=1, le=64)]


class Refine(Section):
    grid: Annotated[tuple[Factor, ...], PerAxis] | None = None
    """Parts to cut each grid square into while solving; chosen for the narrowest lanes if unset."""
    sensing: Factor = 1
    """Times more directions and distances at which a cell's surroundings are read."""
    velocities: Factor = 1
    """Times more directions and speeds in `meso`."""
    phenotypes: Factor = 1
    """Times more nodes for the phenotype, and for each trait."""
    time: Factor = 1
    """Times shorter steps."""


class Output(Section):
    phenotype_distribution: Annotated[bool, Spelled] = False
    """Also save n(t, x, y), in `meso` and `fast_turning`."""
