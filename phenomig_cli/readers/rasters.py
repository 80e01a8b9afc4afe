"""Arrays, tables and pictures to values on axes (x1, x2, x3)."""

import io
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.arrays import read_mat, read_npy
from phenomig_cli.readers.kinds import unpacked
from phenomig_cli.readers.planes import Picture, brightness
from phenomig_cli.readers.points import GRIDDED_ADVICE, amount_column
from phenomig_cli.readers.positions import positions_in
from phenomig_cli.readers.tables.values import ValueBlock
from phenomig_cli.readers.text import shown

PICTURES = (".png", ".tif", ".tiff", ".btf", ".tf8", ".jpg", ".jpeg")
TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".gz")
SUFFIXES = (*PICTURES, *TABLES, ".npy", ".mat")
_ROW_LABELS = ("", "row", "index", "id")  # titles of a first column that holds no values


@dataclass(frozen=True)
class RasterChoice:
    """Which part of a file to take, and which way round. Numbers count from 1."""

    channel: str | int = "grey"
    slice: int | None = None
    frame: int | None = None
    variable: str | None = None
    orientation: str | None = None


@dataclass
class Raster:
    values: Floats
    as_picture: bool = False  # whether its rows were taken to run down x2
    counts: float = 1.0  # the raw value that 1 stands for
    pixel_size: tuple[float, ...] = ()  # in µm, by axis, as far as the file says
    warnings: list[str] = field(default_factory=list)


def read_picture(content: bytes) -> Picture:
    """Read a TIFF, PNG or JPEG. Its library is imported only now, as that is slow."""
    if content[:2] in (b"II", b"MM"):
        from phenomig_cli.readers.tiff import read_tiff

        return read_tiff(content)
    from phenomig_cli.readers.bitmaps import read_bitmap

    return read_bitmap(content)


def read_raster(name: str, content: bytes, dimensions: int, choice: RasterChoice) -> Raster:
    """A file's values on the domain's axes. Raises ValueError with the cause and the fix."""
    suffix = PurePath(name).suffix.lower()
    if suffix not in SUFFIXES:
        cure = "For a run, write `type: run`" if suffix == ".h5" else f"Use {', '.join(SUFFIXES)}"
        raise ValueError(f"files of type {shown(suffix)} are not read. {cure}.")
    if suffix in PICTURES:
        raster = _from_picture(read_picture(content), choice, dimensions)
    elif choice.slice or choice.frame:
        raise ValueError("`slice` and `frame` are for pictures. Remove them.")
    elif suffix in TABLES:
        raster = _from_table(content)
    else:
        raster = Raster(
            read_npy(content) if suffix == ".npy" else read_mat(content, choice.variable)
        )
    values = raster.values
    if dimensions == 1 and values.size == max(values.shape, default=0):
        values = values.ravel()
    elif (choice.orientation or ("picture" if suffix in PICTURES else "array")) == "picture":
        values, raster.as_picture = np.flip(values.T, axis=1) if values.ndim > 1 else values, True
    if values.ndim == 2 and dimensions == 3 and suffix in PICTURES:
        values = values[..., None]
    if values.ndim != dimensions or values.size == 0:
        hint = " One column with decimal commas reads as two." if suffix == ".csv" else ""
        raise ValueError(
            f"the file has the shape {values.shape}, and the domain has {dimensions} "
            f"dimension(s). Give an array with one axis for each.{hint}"
        )
    raster.values = np.ascontiguousarray(values, dtype=np.float64)
    raster.pixel_size = raster.pixel_size[:dimensions] if raster.as_picture else ()
    return raster


def _from_picture(picture: Picture, choice: RasterChoice, dimensions: int) -> Raster:
    """The chosen brightness as (row, column), or as (page, row, column) for a stack in 3D."""
    frames, slices = picture.pixels.shape[:2]
    frame, layer, warnings = choice.frame, choice.slice, list(picture.warnings)
    if (frames == 1 and not layer and frame) or (slices == 1 and not frame and layer):
        frame, layer = layer, frame  # a plain stack's pages may be frames or slices
    parts = []
    for key, number, count in (("frame", frame, frames), ("slice", layer, slices)):
        stacked = dimensions == 3 and (key == "slice" or slices == 1)
        if (number or 1) > count or (count > 1 and not number and not stacked):
            raise ValueError(
                f"the file holds {count} {key}{'s' * (count > 1)}. "
                f"Pick one with `{key}`, from 1 to {count}."
            )
        parts.append(slice(number - 1, number) if number else slice(None))
    values = brightness(picture, choice.channel, *parts)
    if len(values) > 1:
        warnings.append("its pages are times, and are stacked along x3. `frame` picks one.")
    values = values.reshape(-1, *values.shape[2:])
    return Raster(
        values[0] if len(values) == 1 else values,
        counts=picture.white,
        pixel_size=picture.pixel_size,
        warnings=warnings,
    )


def _from_table(content: bytes) -> Raster:
    if len(content) > limits.CSV_BYTES:
        raise ValueError(f"a table has a limit of {limits.CSV_BYTES / 1e6:g} MB. Use .npy.")
    with unpacked(io.BytesIO(content), limits.CSV_BYTES) as stream:
        block = ValueBlock(stream)
        for titles in block.titles:
            _require_no_positions(titles, block.width)
        last = block.titles[-1] if block.titles else []
        if len(last) > 1 and (
            last[0].lower() in _ROW_LABELS or any(map(positions_in, block.titles))
        ):
            raise ValueError(
                "by its header, the table starts with row labels or coordinates. "
                "Save just the grid of values, with a row for each x1."
            )
        found = block.read()
    return Raster(found.values, warnings=found.warnings)


def _require_no_positions(titles: list[str], width: int) -> None:
    places = positions_in(titles)
    if places and (amount := amount_column(titles)):
        raise ValueError(f"the table lists positions beside {shown(amount)}. {GRIDDED_ADVICE}")
    if places and (len(places.columns) > 1 or width == 1):
        raise ValueError(
            "by its header, the table lists positions, not a grid of values. For cells at those "
            "places, write `type: points`."
        )
