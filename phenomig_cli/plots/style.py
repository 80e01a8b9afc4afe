"""The look of every picture, and how it is saved."""

import contextlib
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure

from phenomig_cli.common.errors import InputError, PhenomigWarning, diverted_warnings
from phenomig_cli.common.wording import printable
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.biology import Units
from phenomig_cli.store.files import replacing, require_replaceable

Canvas = Callable[[float, float], Figure | SubFigure]  # from a width and a height, in inches
STILLS = (".png", ".pdf", ".svg")
SIGNATURE = "made by phenomig"
_LONGEST_LABEL = 60  # characters, as a longer one would squeeze the panels
# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "savefig.dpi": 200,
    "savefig.bbox": "tight",
    "pdf.fonttype": 42,
    "text.usetex": False,
    "text.parse_math": True,
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), _missing_characters() as missing:
        warnings.filterwarnings(
            "ignore", "constrained_layout|Matplotlib currently does not support"
        )
        yield
    if missing:
        warnings.warn(
            f"the picture's font lacks {' '.join(sorted(missing))}, which are drawn as boxes. "
            "Change those names, or set font.family in your matplotlibrc to a font that has them.",
            PhenomigWarning,
            stacklevel=3,
        )


@contextlib.contextmanager
def _missing_characters() -> Iterator[set[str]]:
    """Collect the characters that the font lacks, from Matplotlib's warnings and from its log."""
    missing = set[str]()

    def claim(message: object) -> bool:
        if found := re.match(r"Glyph (\d+) |Font .* a glyph for .* \[U\+(\w+)\]", str(message)):
            missing.add(chr(int(found[1]) if found[1] else int(found[2], 16)))
        return bool(found)

    def passes(record: logging.LogRecord) -> bool:
        return not claim(record.getMessage())

    logger = logging.getLogger("matplotlib.mathtext")
    logger.addFilter(passes)
    try:
        with diverted_warnings(claim):
            warnings.filterwarnings("always", "Glyph")
            yield missing
    finally:
        logger.removeFilter(passes)


def plain(text: object) -> str:
    """A user's text as a label: never mathematics, and never hidden from a legend."""
    label = printable(str(text)).replace("\n", " ")
    if len(label) > _LONGEST_LABEL:
        label = label[: _LONGEST_LABEL - 1] + "…"
    label = label.replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def type_colours(names: Sequence[str]) -> tuple[Colormap, Normalize]:
    """For values that are numbers in this list of cell types."""
    many = matplotlib.colormaps["turbo"](np.linspace(0, 1, len(names)))
    colours = ListedColormap(COLOURS[: len(names)] if len(names) <= len(COLOURS) else many)
    return colours, Normalize(-0.5, len(names) - 0.5)


def name_types(bar: Colorbar, names: Sequence[str]) -> None:
    """Label a bar of `type_colours`. With no names it is left as it is."""
    if names:
        bar.set_ticks(range(len(names)), labels=list(map(plain, names)))


def unit(scenario: Scenario, length_power: int = 0, time_power: int = 0) -> str:
    return unit_label(scenario.units, length_power, time_power)


def unit_label(units: Units, length_power: int = 0, time_power: int = 0) -> str:
    label = re.sub(r"\bum\b", "µm", units.label(length_power, time_power))
    return plain(label.replace("^2", "²").replace("^3", "³"))


def axis_label(scenario: Scenario, axis: int) -> str:
    return f"$x_{axis + 1}$ ({unit(scenario, 1)})"


def amount_label(scenario: Scenario) -> str:
    return "cells" if scenario.counts_cells else "mass"


def density_label(scenario: Scenario) -> str:
    per = unit(scenario, len(scenario.axes))
    return f"cells per {per}" if scenario.counts_cells else "cell density"


def time_label(scenario: Scenario, time: float) -> str:
    label = unit(scenario, 0, 1)
    return f"$t$ = {time:g} {'× ' if label[0].isdigit() else ''}{label}"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def require_picture_path(
    path: Path, force: bool, inputs: Iterable[Path], kinds: tuple[str, ...] = STILLS
) -> None:
    """Refuse a path that is no picture's, or that holds a file other than a picture of ours."""
    if path.suffix.lower() not in kinds:
        raise InputError(f"cannot draw {path}. End its name in {', '.join(kinds)}.")
    is_ours = path.is_file() and SIGNATURE.encode() in path.read_bytes()
    require_replaceable(path, force or is_ours, inputs)


def save(figure: Figure, path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    with replacing(path) as draft:
        figure.savefig(
            draft, format=kind, metadata={"Software" if kind == "png" else "Creator": SIGNATURE}
        )
