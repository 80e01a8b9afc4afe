"""TIFF files, as microscopes, ImageJ and OME software save them."""

import contextlib
import io
import logging
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from phenomig_cli.common.arrays import Array
from phenomig_cli.readers.isolation import DecoderError, in_child
from phenomig_cli.readers.planes import BrokenPictureError, Picture, check_size, upright
from phenomig_cli.readers.tiff_metadata import channel_names, pixel_size

_COLOURED = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.PALETTE)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_MOST_SAMPLES = 4  # that count as one pixel towards the limit on size: red, green, blue and opacity
# These are decoded in this process. Damage can crash or hang other decoders, such as JPEG 2000's.
_STURDY = {COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE}


def read_tiff(content: bytes) -> Picture:
    with reporting_damage():
        return _read_tiff(content) if is_sturdy(content) else in_child(_read_tiff, content)


def is_sturdy(content: bytes) -> bool:
    """Whether the file can be decoded in this process."""
    with _decoding():
        file = tifffile.TiffFile(io.BytesIO(content), name="picture.tif")
        return {series.keyframe.compression for series in file.series} <= _STURDY


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except (DecoderError, TypeError, LookupError) as error:  # a damaged tag may hold anything
        raise BrokenPictureError("TIFF", error) from None


def _read_tiff(content: bytes) -> Picture:
    pixels, page, warnings = stored_pixels(content, check_size)
    picture = _interpreted(pixels, page)
    picture.pixels = upright(picture.pixels, orientation_of(page))
    if picture.opacity is not None:
        picture.opacity = upright(picture.opacity, orientation_of(page))
    picture.names = channel_names(page.parent, page, picture.pixels.shape[-1])
    picture.pixel_size = upright_pixel_size(page, slices=pixels.shape[1])
    picture.warnings += warnings
    return picture


def orientation_of(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def upright_pixel_size(page: Any, slices: int) -> tuple[float, ...]:
    sizes = pixel_size(page.parent, page, slices)
    if sizes and orientation_of(page) > 4:  # those from 5 on swap rows and columns
        return (sizes[1], sizes[0], *sizes[2:])
    return sizes


def stored_pixels(content: bytes, check: Callable[[int], None]) -> tuple[Array, Any, list[str]]:
    """The largest picture's samples as `_in_order` gives them, its first page, and warnings.

    `check` gets the number of pixels before any is decoded, and may refuse it.
    """
    with _decoding():
        file = tifffile.TiffFile(io.BytesIO(content), name="picture.tif")
        size = max(series.size for series in file.series)
        first, *others = [series for series in file.series if series.size == size]  # no thumbnail
        page = first.keyframe
    # Pages that were appended one by one each make a series of their own.
    appended = [s for s in others if s.shape == first.shape == page.shape and not file.is_ome]
    check(size * (1 + len(appended)) // min(page.samplesperpixel, _MOST_SAMPLES))
    check(math.prod(page.chunks) // min(page.samplesperpixel, _MOST_SAMPLES))
    _require_readable(page)
    with _decoding():
        if len(page.dataoffsets) < math.prod(page.chunked) and not page.is_contiguous:
            raise EOFError("it has fewer pixels than it claims")  # tifffile would make them black
        for each in (each for series in (first, *appended) for each in series.pages if each):
            if max(map(sum, zip(each.dataoffsets, each.databytecounts, strict=False))) > len(
                content
            ):
                raise EOFError("it ends in the middle of its pixels")
        pixels = np.stack([series.asarray(maxworkers=1) for series in (first, *appended)])
    warnings = []
    if len(others) > len(appended):
        warnings.append(f"the file holds {1 + len(others)} pictures, and the first is used.")
    elif first.kind == "ome" and len(file.series) > 1:  # OME's smaller ones may be other fields
        warnings.append(f"the file holds {len(file.series)} pictures, and the largest is used.")
    return _in_order(pixels, "Q" + first.axes), page, warnings


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    """Raise BrokenPictureError for any damage, also for that which tifffile only logs."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if re.search(r"invalid (page )?offset|corrupted|failed to reshape|are missing", message):
            errors.append(message.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # decoders fail in many ways
        errors.append(str(error))
    finally:
        logger.removeFilter(note)
    if errors:
        raise BrokenPictureError("TIFF", errors[0])


def _require_readable(page: Any) -> None:
    what = ""
    if page.photometric not in (*_GREY, *_COLOURED):
        what = f"the colour space {getattr(page.photometric, 'name', page.photometric)}"
    elif page.compression not in tifffile.TIFF.DECOMPRESSORS:
        what = f"the compression {getattr(page.compression, 'name', page.compression)}"
    elif page.dtype is None or page.dtype.kind not in "biuf":
        what = "pixels that are not real numbers"
    if what:
        raise ValueError(f"this TIFF has {what}, which is not read. Save it as plain grey or RGB.")


def _in_order(pixels: Array, axes: str) -> Array:
    """The pixels as (frame, slice, row, column, channel, sample). Unlabelled pages are slices."""
    groups = [[i for i, a in enumerate(axes) if a in kinds] for kinds in ("T", "Y", "X", "CE", "S")]
    groups.insert(1, [i for i, axis in enumerate(axes) if axis not in "TYXCES"])
    shape = [math.prod(pixels.shape[i] for i in group) for group in groups]
    if sum(pixels.shape[i] > 1 for i in groups[1]) > 1:
        raise ValueError(
            f"the file has the shape {pixels.squeeze().shape}, and does not say which axis is "
            "which. Save it as an ImageJ hyperstack or an OME-TIFF."
        )
    return pixels.transpose([i for group in groups for i in group]).reshape(shape)


def _interpreted(pixels: Array, page: Any) -> Picture:
    """The picture that the samples stand for. White is their largest integer, up to 16 bits."""
    is_float, kind = pixels.dtype.kind == "f", page.photometric
    white = 1 if is_float else 2 ** min(int(np.max(page.bitspersample)), 16) - 1
    extra, opacity = list(page.extrasamples), None
    if extra and extra[-1] in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA):
        pixels, opacity = pixels[..., :-1], np.clip(pixels[..., 0, -1] / white, 0, 1)
        if extra[-1] == EXTRASAMPLE.ASSOCALPHA and opacity.min() < 1:
            pixels = pixels / np.where(opacity > 0, opacity, 1)[..., None, None]
    if kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        white = 255 if page.colormap.max() <= 255 or not (page.colormap % 256).any() else 65535
        palette = page.colormap // (256 if white < page.colormap.max() else 1)
        pixels = palette.T[pixels[..., 0].astype(np.intp)]
    elif kind == PHOTOMETRIC.SEPARATED and pixels.shape[-1] >= 4:
        pixels = (white - pixels[..., :3].astype(float)) * (1 - pixels[..., 3:4] / white)
    elif kind == PHOTOMETRIC.MINISWHITE:
        pixels = white - pixels.astype(np.float64)
    is_colour = kind in _COLOURED and pixels.shape[-2] == 1 and pixels.shape[-1] >= 3
    pixels = pixels[..., :3] if is_colour else pixels
    return Picture(pixels.reshape(*pixels.shape[:4], -1), white, is_colour, opacity=opacity)
