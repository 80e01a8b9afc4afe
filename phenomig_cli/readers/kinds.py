"""What a file is, by its first bytes: compressed ones are unpacked, and others called by name."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, cast

ZIP = b"PK\3\4"
_SIGNATURE = 16  # bytes, which hold each of the marks below
_BLOCK = 2**22  # bytes that are unpacked at once
_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNPACK = "Unpack it first"
_EXPORT = "Export its table as CSV"
_MEASURE = "Give the table of what was measured in it"
_NOT_TEXT = {
    **dict.fromkeys(_UNPACKERS, ("a compressed file", _UNPACK)),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|PK\x03\x04": ("an archive", _UNPACK),
    rb"\xd0\xcf\x11\xe0": ("an old Excel workbook", "Save it as XLSX or CSV"),
    rb"\x89HDF": ("an HDF5 file, such as Imaris, ilastik and btrack save", _EXPORT),
    rb"PAR1": ("a Parquet file", _EXPORT),
    rb"ARROW1": ("a Feather file", _EXPORT),
    rb"SQLite format": ("an SQLite database", _EXPORT),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"RD[XA]\d\n|X\n\x00": ("a file of R data", _EXPORT),
    rb"%PDF-": ("a PDF", _EXPORT),
    rb"II[*+]\x00|MM\x00[*+]": ("a TIFF picture", _MEASURE),
    rb"\x89PNG": ("a PNG picture", _MEASURE),
    rb"\xff\xd8\xff": ("a JPEG picture", _MEASURE),
    rb"RIFF....AVI|\x00...ftyp": ("a video", _MEASURE),
}


def require_text(start: bytes) -> None:
    """Raises ValueError, saying what it is, if a file that starts so is known not to be text."""
    for mark, (what, cure) in _NOT_TEXT.items():
        if re.match(mark, start, re.DOTALL):
            raise ValueError(f"this is {what}, and not a text file. {cure}.")


def first_bytes(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(_SIGNATURE)
    stream.seek(0)
    return start


@contextlib.contextmanager
def unpacked(stream: BinaryIO, limit: int) -> Iterator[BinaryIO]:
    """The stream, or its contents if it is compressed. Raises ValueError beyond `limit` bytes."""
    start = first_bytes(stream)
    unpacker = next((each for mark, each in _UNPACKERS.items() if re.match(mark, start)), None)
    if unpacker is None:
        yield stream
        return
    with tempfile.SpooledTemporaryFile(_BLOCK) as contents, unpacker(stream) as packed:
        while block := _next_block(packed):
            if contents.tell() + len(block) > limit:
                raise ValueError(f"unpacked, it is larger than the limit of {limit / 1e6:g} MB.")
            contents.write(block)
        contents.seek(0)
        yield cast(BinaryIO, contents)


def _next_block(packed: BinaryIO) -> bytes:
    try:
        return packed.read(_BLOCK)
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise ValueError("this compressed file is damaged or cut short. Copy it again.") from None
