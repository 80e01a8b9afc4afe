"""The centres of the cells in TIFF masks, where each pixel has its cell's label or 0."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits, tiff
from phenomig_cli.readers.isolation import DecoderError, in_child
from phenomig_cli.readers.planes import BrokenPictureError, upright
from phenomig_cli.readers.text import read_bytes

_MOST_PIXELS = 2_000_000_000  # in one mask: a light sheet's view of a whole embryo
# A child process takes longer to start than a small mask to decode, so it gets several.
_PIXELS_FOR_A_CHILD = 30_000_000  # about a second's work, far within its time limit
_SAMPLES_TOGETHER = 1  # TIFF's code for red, green and blue that are stored pixel by pixel
_PIXEL_CENTRE = 0.5  # pixels from its corner, as positions count from the picture's corner


class Mask(NamedTuple):
    labels: Array
    centres: Floats  # (label, axis): x, y and in a stack z, in pixels and slices
    shape: tuple[int, ...]  # along the same axes
    pixel_size: tuple[float, ...]  # in µm, as far as the file says


def read_masks(files: Sequence[Path]) -> Iterator[Mask]:
    """Only one is decoded at a time. Raises ValueError, naming the file."""
    done, for_a_child = 0, 1
    while done < len(files):
        content = read_bytes(files[done], limits.TRACK_BYTES)
        with _naming(files[done].name):
            is_sturdy = tiff.is_sturdy(content)
        batch = files[done : done + (1 if is_sturdy else for_a_child)]
        contents = [content, *(read_bytes(file, limits.TRACK_BYTES) for file in batch[1:])]
        request = b"".join(contents), list(map(len, contents)), [file.name for file in batch]
        try:
            masks = _each_mask(*request) if is_sturdy else in_child(_each_mask, *request)
        except DecoderError as error:
            which = batch[0].name + f" or a later mask up to {batch[-1].name}" * (len(batch) > 1)
            raise ValueError(f"{which}: {BrokenPictureError('TIFF', error)}") from None
        yield from masks
        done += len(masks)
        for_a_child = max(1, _PIXELS_FOR_A_CHILD // math.prod(masks[0].shape))


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        with tiff.reporting_damage():
            yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _each_mask(packed: bytes, lengths: list[int], names: list[str]) -> list[Mask]:
    masks, stream = [], io.BytesIO(packed)
    for length, name in zip(lengths, names, strict=True):
        with _naming(name):
            masks.append(_mask(stream.read(length)))
    return masks


def _mask(content: bytes) -> Mask:
    pixels, page, warnings = tiff.stored_pixels(content, _check_size)
    pixels = upright(pixels, tiff.orientation_of(page))
    frames, slices, rows, columns, channels, samples = pixels.shape
    # Whatever a single further axis is called, it can only be z. Libraries often misname it.
    further_axes = sum(count > 1 for count in (frames, slices, channels, samples))
    is_colour = samples > 1 and page.planarconfig == _SAMPLES_TOGETHER
    if warnings or is_colour or further_axes > 1 or not pixels.size:
        raise ValueError("this is not one picture or stack of labels. Save it in 16-bit grey.")
    planes = np.moveaxis(pixels, (2, 3), (4, 5)).reshape(-1, rows, columns)
    labels, centres = _centres(planes)
    axes = 3 if len(planes) > 1 else 2
    shape = (columns, rows, len(planes))[:axes]
    return Mask(labels, centres[:, :axes], shape, tiff.upright_pixel_size(page, slices))


def _check_size(pixels: int) -> None:
    if pixels > _MOST_PIXELS:
        raise ValueError(f"it has {pixels:,} pixels, and the limit is {_MOST_PIXELS:,}.")


def _centres(planes: Array) -> tuple[Array, Floats]:
    """The labels, and the mean x, y and z of their pixels. A slice at a time, to save memory."""
    found, totals = [], []
    for z, plane in enumerate(planes):
        y, x = np.nonzero(plane)
        own, sums = _sums_by_label(plane[y, x], [np.ones(len(x)), x, y, np.full(len(x), z)])
        found.append(own)
        totals.append(sums)
    labels, sums = _sums_by_label(np.concatenate(found), list(np.concatenate(totals).T))
    if labels.dtype.kind == "f" and (labels != labels.round()).any():
        raise ValueError("its pixels are not whole numbers, so they are not labels.")
    return labels.astype(np.int64), sums[:, 1:] / sums[:, :1] + _PIXEL_CENTRE


def _sums_by_label(labels: Array, columns: list[Array]) -> tuple[Array, Floats]:
    distinct, index = np.unique(labels, return_inverse=True)
    return distinct, np.column_stack([np.bincount(index, column) for column in columns])
