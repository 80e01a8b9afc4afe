"""Writing files so that a crash, a full disk or a second writer damages nothing."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from phenomig_cli.common.errors import InputError
from phenomig_cli.common.locks import locked


def sidecar(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


def sync(path: Path) -> None:
    with path.open("r+b") as stream:
        os.fsync(stream.fileno())


@contextlib.contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[Path]:
    """Yield a draft to write, which becomes the file in one step, or never."""
    draft = draft or sidecar(path, f"{os.getpid()}.tmp")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def require_replaceable(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if blocked := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"cannot write {path}: {blocked} is a file, not a folder.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Name another.")
    if path.exists() and path.stat().st_size and not force:
        raise InputError(f"{path} exists. Name another file, or add --force to replace it.")


def exclusive(path: Path, while_waiting: Callable[[], None]) -> AbstractContextManager[None]:
    """Be the only process that works on this path."""
    return locked(sidecar(path, "lock"), while_waiting)


class PatientFile(io.FileIO):
    """Keeps a write error until it is closed: HDF5 can crash when a write fails under it."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if self.failure:
            raise self.failure
