"""A data set against its fit, as plain numbers."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.biology import Units


class BinsView(NamedTuple):
    """Counts or densities against the fit. Arrays go by measurement."""

    name: str
    units: Units
    counts: bool  # or else densities
    time: Floats
    centres: dict[int, Floats]  # for each axis that has several bins
    replicate: Array
    observed: Floats
    expected: Floats
    residuals: Floats  # in standard deviations
    covariance: Callable[[Any], Floats]  # of the sums that the columns of some weights make


class Feature(StrEnum):
    """What a summary of tracks measures. `tracking/moments/steps.py` has the scores."""

    SPREAD = "spread"  # the logarithm of a mean squared displacement
    DRIFT = "drift"  # a mean step
    BEYOND = "distances"  # the smooth share of the displacements that go beyond a distance
    COURSE = "course"  # the mean cosine between two steps
    ANGLES = "turning angles"  # its mean square, for steps that follow each other
    LASTING = "lasting speed"  # how far the lengths of two steps go together
    OWN_SPEED = "own speed"  # how far a step's length goes with that of the cell's earlier ones
    COUPLING = "speed and course"  # how far long steps go with small turns
    ALIGNMENT = "alignment"
    SPEED_BY_HEADING = "speed by heading"
    COURSE_BY_HEADING = "course by heading"
    SHARE = "share of steps"
    LOCAL_SPREAD = "spread by place"
    LOCAL_COURSE = "course by place"
    PERIOD_SPREAD = "spread by period"
    PERIOD_DRIFT = "drift by period"


SPREADS = (Feature.SPREAD, Feature.LOCAL_SPREAD, Feature.PERIOD_SPREAD)
DRIFTS = (Feature.DRIFT, Feature.PERIOD_DRIFT)


class Meaning(NamedTuple):
    feature: Feature
    where: str = ""  # the steps that it is a mean over, such as "on laminin"; all if empty
    line: str = ""  # along which it is taken, such as "along x1"
    frames: int = 1
    distance: float = 0.0


class TracksView(NamedTuple):
    """The summaries of tracks against the fit, and their distributions."""

    name: str
    environment: Environment
    meanings: list[Meaning]
    interval: float  # between frames
    observed: Floats
    expected: Floats
    sd: Floats
    substrates: Array  # the number of the main one, in each pixel of a map of the domain
    names: Sequence[str]  # of those
    points: Floats  # (point, axis): some of the tracks, with NaN between them
    # The last two are pairs, measured and then modelled.
    lengths: tuple[dict[int, Floats], dict[int, Floats]]  # of displacements by frames, sorted
    angles: tuple[Floats, Floats]  # between steps that follow each other, in degrees

    @property
    def residuals(self) -> Floats:
        """In standard deviations."""
        residuals: Floats = (self.observed - self.expected) / self.sd.clip(1e-300)
        return residuals
