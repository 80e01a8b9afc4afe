"""What OME software and ImageJ say about the picture that is read from a TIFF file."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from phenomig_cli.readers import units
from phenomig_cli.readers.planes import COLOURS
from phenomig_cli.readers.text import keyword

_CENTIMETRE = 3  # TIFF's code for that resolution unit. Inches are only ever a printer's default
_COARSEST_PIXEL = 100.0  # µm: a plain TIFF with larger ones is calibrated for a screen
_OMITTED_SPACING = 1.0  # in the unit of z: ImageJ writes every spacing but this one


def channel_names(file: Any, page: Any, count: int) -> dict[str, int]:
    """OME's names or ImageJ's labels, and the colours in which ImageJ shows the channels."""
    imagej, ome = file.imagej_metadata or {}, _ome_pixels(file, page)
    channels = [] if ome is None else ome.findall("{*}Channel")
    labels = [channel.get("Name", "") for channel in channels] or imagej.get("Labels") or []
    labels = [labels] if isinstance(labels, str) else labels
    names = {
        keyword(label.partition("\n")[0]): i for i, label in enumerate(labels[:count]) if label
    }
    tables = imagej.get("LUTs")
    for index, table in enumerate(tables[:count] if isinstance(tables, list) else ()):
        if len(lit := np.flatnonzero(table[:, -1])) == 1:
            names.setdefault(COLOURS[lit[0]], index)
    return names


def pixel_size(file: Any, page: Any, slices: int) -> tuple[float, ...]:
    """In µm: across, down and, if there are several slices and the file says, between them."""
    sizes: list[float] = []
    with contextlib.suppress(ValueError, ZeroDivisionError):  # the first that is missing ends it
        for size in _stated_sizes(file, page):
            if not 0 < size < math.inf:
                break
            sizes.append(size)
    return tuple(sizes[: 3 if slices > 1 else 2]) if len(sizes) > 1 else ()


def _stated_sizes(file: Any, page: Any) -> Iterator[float]:
    imagej = file.imagej_metadata or {}
    if file.is_ome:
        if (ome := _ome_pixels(file, page)) is None:
            return
        for axis in "XYZ":
            unit = ome.get(f"PhysicalSize{axis}Unit") or "um"
            yield float(ome.get(f"PhysicalSize{axis}", "")) * _micrometres(unit)
    elif unit := imagej.get("unit", ""):
        yield _micrometres(unit) / page.resolution[0]
        yield _micrometres(imagej.get("yunit", unit)) / page.resolution[1]
        spacing = abs(float(imagej.get("spacing", _OMITTED_SPACING)))  # negative if taken downwards
        yield _micrometres(imagej.get("zunit", unit)) * spacing
    elif page.resolutionunit == _CENTIMETRE and min(page.resolution) > 1e4 / _COARSEST_PIXEL:
        yield from (1e4 / count for count in page.resolution)


def _ome_pixels(file: Any, page: Any) -> Element | None:
    """OME's account of the image that starts at this page, among all those that it describes.

    There is none if the picture was scaled or cropped by a program that kept the old account.
    """
    try:
        root = ElementTree.fromstring(file.ome_metadata or "")
    except ElementTree.ParseError:
        return None
    shape = [str(page.imagewidth), str(page.imagelength)]
    alike = [
        pixels
        for pixels in root.iterfind("{*}Image/{*}Pixels")
        if [pixels.get("SizeX"), pixels.get("SizeY")] == shape
    ]
    if len(alike) > 1:
        alike = [pixels for pixels in alike if str(page.index) in _own_pages(pixels, root)]
    return alike[0] if alike else None


def _own_pages(pixels: Element, root: Element) -> list[str]:
    """Where its planes start in this file. Each file of a set describes the others' images too."""
    return [
        planes.get("IFD", "0")
        for planes in pixels.iterfind("{*}TiffData")
        if planes.findtext("{*}UUID") in (None, root.get("UUID"))
    ]


def _micrometres(unit: object) -> float:
    # ImageJ writes a letter such as µ as Java does.
    text = re.sub(r"(?i)\\u([0-9a-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    if text.lower().startswith("in"):
        raise ValueError("inches are a default, not a calibration")
    return units.measure(text, units.LENGTH)
