"""Arrays, tables and pictures to values on axes (x1, x2, x3)."""

import csv
import io
import math
import re
import warnings
from pathlib import PurePath

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import decode, parse_number, shown

_LUMA = (0.299, 0.587, 0.114)
_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"  # a spreadsheet's, such as #DIV/0!
_COMMENT = re.compile(rf"\s*(?!{_ERROR})#")
_CHANNELS = ("red", "green", "blue")


def read_raster(
    name: str,
    content: bytes,
    dimensions: int,
    channel: str = "grey",
    orientation: str | None = None,
) -> Floats:
    """Raises ValueError with the cause and the fix."""
    suffix = PurePath(name).suffix.lower()
    is_picture = suffix in (".png", ".tif", ".tiff")
    if is_picture:
        values = _read_picture(content, channel)
    elif suffix == ".npy":
        values = _read_npy(content)
    elif suffix in (".csv", ".tsv", ".txt"):
        values = _read_table(content)
    else:
        raise ValueError(
            f"files of type {shown(suffix)} are not read. Use .npy, .csv, .png or .tif."
        )
    if dimensions == 1 and values.size == max(values.shape, default=0):
        values = values.ravel()
    elif (orientation or ("picture" if is_picture else "array")) == "picture":
        values = np.flip(values.T, axis=1) if values.ndim > 1 else values
    if values.ndim == 2 and dimensions == 3 and is_picture:
        values = values[..., None]
    if values.ndim != dimensions or values.size == 0:
        hint = " One column with decimal commas reads as two." if suffix == ".csv" else ""
        raise ValueError(
            f"the file has the shape {values.shape}, and the domain has {dimensions} "
            f"dimension(s). Give an array with one axis for each.{hint}"
        )
    return np.ascontiguousarray(values, dtype=np.float64)


def _check_size(pixels: int) -> None:
    if pixels > limits.PIXELS:
        raise ValueError(
            f"the file has {pixels:,} pixels, and the limit is {limits.PIXELS:,}. Scale it down."
        )


def _read_npy(content: bytes) -> Floats:
    stream = io.BytesIO(content)
    broken = ValueError("this is not a whole .npy file of real numbers. Save it with numpy.save.")
    try:
        major, _ = np.lib.format.read_magic(stream)
        if major == 1:
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    except Exception:  # a damaged header fails in many ways
        raise broken from None
    _check_size(math.prod(shape))
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize > len(content) - stream.tell():
        raise broken
    return np.asarray(np.load(io.BytesIO(content), allow_pickle=False), dtype=np.float64)


def _read_picture(content: bytes, channel: str) -> Floats:
    """Brightness from 0 to 1, as (row, column) or (page, row, column)."""
    from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

    try:
        with warnings.catch_warnings(action="ignore"):
            picture = Image.open(io.BytesIO(content), formats=("PNG", "TIFF"))
            pixels = picture.width * picture.height * getattr(picture, "n_frames", 1)
            pages = []
            for page in ImageSequence.Iterator(picture) if pixels <= limits.PIXELS else ():
                upright = ImageOps.exif_transpose(page)
                if upright.mode not in ("L", "F") and not upright.mode.startswith("I"):
                    upright = upright.convert("RGB")
                pages.append(_brightness(np.asarray(upright), channel))
            stack = np.stack(pages) if pages else np.empty(0)
    except Image.DecompressionBombError:
        raise ValueError(
            f"the picture exceeds the limit of {limits.PIXELS:,} pixels. Scale it down."
        ) from None
    except Exception as error:  # Pillow's decoders fail in many ways
        reason = "" if isinstance(error, UnidentifiedImageError) else f" ({error})"
        raise ValueError(
            f"this is not a whole PNG or TIFF picture{reason}. Save it again."
        ) from None
    _check_size(pixels)
    return stack[0] if len(stack) == 1 else stack


def _brightness(pixels: Array, channel: str) -> Floats:
    white = 1 if pixels.dtype.kind == "f" else 255 if pixels.dtype.itemsize == 1 else 65535
    if pixels.ndim == 3 and channel == "grey":
        # Whole-number weights keep white at exactly 1, which `range: [1, 0]` relies on.
        pixels = pixels @ np.array([round(1000 * weight) for weight in _LUMA], np.int32) / 1000
    elif pixels.ndim == 3:
        pixels = pixels[..., _CHANNELS.index(channel)]
    return pixels.astype(np.float64) / white


def _read_table(content: bytes) -> Floats:
    if len(content) > limits.CSV_BYTES:
        raise ValueError(f"a CSV file has a limit of {limits.CSV_BYTES / 1e6:g} MB. Use .npy.")
    lines = [
        (number, line)
        for number, line in enumerate(decode(content).split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    if not lines:
        raise ValueError("the file holds no numbers.")
    last = lines[-1][1]
    delimiter = next((mark for mark in ";\t|" if mark in last), None)
    if delimiter is None:
        delimiter = " " if re.search(r"[0-9] +[-+−.0-9]", last) or "," not in last else ","
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    header = ["none"]
    while rows and not any(map(_looks_numeric, rows[0][1])):  # titles and headers
        header = [cell.lower() for cell in rows.pop(0)[1]]
    if len(header) > 1 and (header[0] in ("", "row", "index", "id") or header[:-1] == ["x", "y"]):
        raise ValueError(
            "by its header, the table starts with row labels or coordinates. "
            "Save just the grid of values, with a row for each x1."
        )
    # A title such as "Plate 3" has a number in it, but starts with a word and fits no row.
    while len(rows) > 1 and rows[0][1][0][:1].isalpha() and len(rows[0][1]) != len(rows[-1][1]):
        del rows[0]
    if not rows:
        raise ValueError("the file holds no numbers.")
    # One comma that cannot mark thousands settles the matter for the whole file.
    cells = (cell for _, row in rows for cell in row if "," in cell)
    decimal = any(not re.fullmatch(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in cells)
    return np.array([_numbers(number, row, len(rows[0][1]), decimal) for number, row in rows])


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"cannot read the table: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _looks_numeric(cell: str) -> bool:
    spelled = cell.lower().lstrip("+-") in ("nan", "inf", "na", "n/a") or bool(
        re.match(_ERROR, cell)
    )
    return spelled or parse_number(cell.replace(",", ".")) is not None


def _numbers(line: int, cells: list[str], width: int, decimal_commas: bool) -> list[float]:
    if len(cells) != width:
        raise ValueError(
            f"line {line} has {len(cells)} values, and the first row has {width}. Fill every "
            "cell, and use semicolons between numbers that have decimal commas."
        )
    numbers = []
    for column, cell in enumerate(cells, 1):
        try:
            number = parse_number(cell.replace(",", ".") if decimal_commas else cell)
        except ValueError as error:
            raise ValueError(f"line {line}, column {column}: {error}") from None
        if number is None:
            raise ValueError(
                f"line {line}, column {column}: {shown(cell)} is not a finite number. "
                "Fill every cell, and remove row labels and notes."
            )
        numbers.append(number)
    return numbers
