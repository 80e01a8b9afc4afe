"""What the picture of a fit shows, as plain numbers."""

from typing import NamedTuple

from phenomig_cli.common.arrays import Array, Floats


class Curve(NamedTuple):
    label: str
    x: Floats
    measured: Floats
    fitted: Floats
    lower: Floats  # 95% of measurements should lie in this band
    upper: Floats


class Panel(NamedTuple):
    x_label: str
    y_label: str
    curves: list[Curve]
    logarithmic: bool = False
    ticks: tuple[str, ...] = ()  # names for x = 0, 1, …


class Overlay(NamedTuple):
    """Tracks on the layout of a flat domain."""

    substrates: Array  # (x1, x2): the number of each pixel's, or −1 in a wall
    names: list[str]
    extent: tuple[float, float, float, float]
    unit: str
    points: Floats  # (point, axis), with NaN between tracks


class DataView(NamedTuple):
    name: str
    panels: list[Panel]
    residual_label: str
    residual_x: Floats
    residuals: Floats  # in standard deviations
    overlay: Overlay | None = None


class ProfileView(NamedTuple):
    label: str
    values: Floats
    misfits: Floats  # the rise in χ², with the other parameters fitted again
    best: float
    interval: tuple[float | None, float | None]
    logarithmic: bool


class FitView(NamedTuple):
    data: list[DataView]
    profiles: list[ProfileView]
    limit: float  # of a 95% interval
