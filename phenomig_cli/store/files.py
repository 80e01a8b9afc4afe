"""Writing files so that a crash, a full disk or a second writer damages nothing."""

import contextlib
import io
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from phenomig_cli.common.errors import InputError
from phenomig_cli.common.locks import locked


def sidecar(path: Path, suffix: str) -> Path:
    """A hidden file beside this one, such as its lock or its checkpoint."""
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


@contextlib.contextmanager
def replacing_together(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a draft for each. None takes its place, in this order, until all are on the disk."""
    with contextlib.ExitStack() as stack:
        drafts = [stack.enter_context(replacing(path)) for path in reversed(paths)][::-1]
        yield drafts
        for draft in drafts:
            sync(draft)


@contextlib.contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Yield a draft to fill, which takes the folder's place only when it is whole."""
    path = path.resolve()  # a link to the folder stays one
    draft, old = (sidecar(path, f"{os.getpid()}.{suffix}") for suffix in ("tmp", "old"))
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            sync(file)
        if path.exists():  # no system replaces a full folder in one step
            path.rename(old)
        draft.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for leftover in (draft, old):
            shutil.rmtree(leftover, ignore_errors=True)


def write_together(contents: Mapping[Path, bytes]) -> None:
    with replacing_together(list(contents)) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_bytes(content)


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Whether a file is one of the others, even through a link or in another letter case."""
    return path.exists() and any(os.path.exists(o) and path.samefile(o) for o in others)


def require_replaceable(path: Path, force: bool, inputs: Iterable[Path]) -> None:
    """`inputs` are the files that the command reads. Not even `force` replaces those."""
    from phenomig_cli.readers.trackers.folders import files_behind

    if is_among(path, (file for each in inputs for file in (each, *files_behind(each)))):
        raise InputError(f"{path} is one of the files being read. Write to another place.")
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


class DeferredErrorFile(io.FileIO):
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
