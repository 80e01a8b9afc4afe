"""Where the three parts of a fit meet: the model, the data sets and the estimator.

A data set is a vector of summaries, such as counts in bins or mean squared steps. The model gives
a prediction for each data set, which that turns into the summaries to expect.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from threading import Event
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.common.patterns import PATTERN_GAIN

Values = Mapping[str, float]  # by dotted key, in the scenario's units
Weights: TypeAlias = Any  # (summary, sum), dense or sparse: each column makes a sum of summaries
Whitening: TypeAlias = Any  # a matrix, dense or sparse: residuals into units of their noise

Z = 1.959964  # standard errors on each side of a 95% interval
BY_CHANCE = 0.05  # scatter that is likelier than this under the model does not widen an interval
MISFIT_BY_CHANCE = 0.005  # a misfit is reported only if rarer, so one good fit in 200 is doubted
NOTABLE_MISS = 0.03  # of a summary. A smaller misfit is trivial, and near the solvers' own error


class Purpose(IntEnum):
    """Each has random numbers of its own, which are the same for every set of values."""

    ROUGH = 0
    WORKING = 1
    ACCURATE = 2
    WEIGHTS = 3
    NOISE = 4

    def seeds(self, seed: int, count: int = 1) -> tuple[int, ...]:
        return tuple(np.random.default_rng([seed, self.value]).integers(2**62, size=count).tolist())


@dataclass(frozen=True)
class Approximation:
    """A solver, with all that it would otherwise choose anew, so that predictions are smooth."""

    solver: str
    shape: tuple[int, ...] = ()  # of its grid; that of the scenario if empty
    sections: dict[str, Any] = field(default_factory=dict)  # in place of the scenario's
    step: float = math.inf  # the longest in time
    cells: int = 0  # simulated in each batch; for tracks, the copies of each. 0 has no noise
    seeds: tuple[int, ...] = (0,)  # one for each batch. A solve takes one batch at a time


@dataclass(frozen=True)
class Approximations:
    """Those of one data set, near the answer."""

    working: Approximation  # cheap: it says how the prediction changes with the values
    accurate: Approximation  # dear: it gives the prediction that those changes start from
    check: Approximation | None = None  # by another solver, at the fitted values
    is_imposed: bool = False  # whether the user asked for a solver that may be biased
    choice: str = ""  # in words
    error: float | None = None  # of `accurate`, as `phenomig run` would estimate it
    warnings: list[str] = field(default_factory=list)


class ForbiddenError(RunError):
    """The fit needs values that the scenario does not allow, or that its solver cannot take."""


class Model(Protocol):
    """Predicts each data set, which it knows by number."""

    stop: Event
    at_once: int  # the predictions that it can make at one time

    def rough(self, number: int, values: Values, solver: str | None) -> Approximation:
        """Cheap enough for a search from afar. With no solver named, it picks one."""

    def refined(self, number: int, values: Values, expected: Floats) -> Approximations:
        """Raises ForbiddenError."""

    def held(self, number: int, values: Values, how: Approximation) -> Approximation:
        """With whatever else its solver would choose fixed as it is at these values."""

    def price(self, number: int, values: Values, how: Approximation) -> float:
        """In modelled seconds, which are the same on any machine."""

    def request(
        self, number: int, values: Values, how: Approximation
    ) -> Callable[[], Floats | None]:
        """Start to predict. The function waits for the batches, or None for invalid values."""

    def refusal_near(self, points: Sequence[Floats], distance: float) -> str:
        """The nearest values that it has found invalid and why, or '' if none are so near."""


class Miss(NamedTuple):
    """What a fit misses in a data set, in words. All are empty if it misses nothing."""

    words: str = ""
    cure: str = ""  # what the model may lack
    trivial: str = ""  # a miss that is beyond chance, but too small to matter


class Noise(ABC):
    """How a data set's summaries truly scatter about the fit, correlations included."""

    contrasts: Weights  # sums in which a pattern that the model lacks would show
    features: Floats | None = None  # sums that each mean something, and are tested one by one
    freedom = math.inf  # the degrees of freedom with which the noise is known
    misfit = ""  # in words, if its own test finds that the fit does not describe the data
    chance = 1.0  # of that misfit
    warning = ""
    amplification = 1.0  # the most by which interactions may raise a variance

    @property
    def is_patterned(self) -> bool:
        """Whether a pattern grows from it, so that no mean describes the data."""
        return self.amplification >= PATTERN_GAIN

    @abstractmethod
    def covariance(self, weights: Weights) -> Floats:
        """Of those sums, by the model."""

    @abstractmethod
    def by_replicate(self, weights: Weights) -> Floats:
        """(replicate, sum): the part of each sum of residuals that comes from each replicate."""

    @abstractmethod
    def by_repeat(self, weights: Weights) -> Floats:
        """Likewise for each film or dish, which may hold many replicates."""

    @property
    @abstractmethod
    def gap(self) -> float:
        """How far the fit is from the data, from 0 to about 1."""

    @abstractmethod
    def pattern_size(self, sums: Floats) -> float:
        """The residuals in the contrasts, as a share of the summaries."""

    def miss_in(self, deviates: Floats, limit: float) -> Miss:
        """Given each feature's residual in standard errors, and the most that chance explains."""
        return Miss()

    @abstractmethod
    def view(self) -> Any:
        """The plain numbers from which `plots` draws the data against the fit."""


@dataclass(eq=False)
class Data(ABC):
    """A data set, as the estimator sees it."""

    observed: Floats
    experiment: Hashable = field(default_factory=object, kw_only=True)  # the same for its repeats

    def depends_on(self, key: str) -> bool:
        return True

    def expected(self, prediction: Floats) -> Floats:
        return prediction

    @abstractmethod
    def whitening(self, expected: Floats) -> Whitening:
        """The weights of the misfit. They may ignore correlations, which `noise` then corrects."""

    def residuals(self, expected: Floats, observed: Floats) -> Floats:
        """Their squares add up to the misfit."""
        return np.asarray(self.whitening(expected) @ (observed - expected))

    @abstractmethod
    def reweigh(self, values: Values, expected: Floats, stop: Event) -> None:
        """Take the weights from the noise near these values."""

    @abstractmethod
    def noise(self, fitted: "Fitted", stop: Event) -> Noise: ...


@dataclass(frozen=True)
class Fitted:
    """One data set at the best values."""

    values: Values
    prediction: Floats
    expected: Floats
    working: Approximation
