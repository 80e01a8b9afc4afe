"""How kernels are compiled and cached.

Kernels release the GIL and allocate nothing. Plain Python threads run them in short calls, so
Ctrl-C works, no OpenMP runtime is involved, and no reference count is shared between threads.
"""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, cgutils, config, event
from numba.extending import intrinsic

from phenomig_cli.common.sources import source_digest
from phenomig_cli.jit.linking import link_only

Function = TypeVar("Function", bound=Callable[..., Any])

# Without "nnan" and "ninf", so that a non-finite state can still be seen.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_PATIENCE = 120  # seconds to wait for another process to compile


def formula(function: Function) -> Function:
    """Inlined into its caller, so that a loop over it can vectorise."""
    return _inner(function, inlined=True, fastmath={"contract"})


def _inner(function: Function, inlined: bool, fastmath: set[str]) -> Function:
    return cast(Function, link_only(function, forceinline=inlined, fastmath=fastmath, **_OPTIONS))


def instruction(typer: Callable[..., Any]) -> Callable[..., Any]:
    """LLVM code written out, for what Numba has no word for."""
    return cast(Callable[..., Any], intrinsic(typer))


@instruction
def never_inline(_: Any) -> Any:
    """Called in a large function, it keeps LLVM from copying that function into its callers."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.void(), generate


@instruction
def flat(_: Any, array: Any) -> Any:
    """A contiguous array seen as one row. Numba's own `reshape` calls into its runtime."""
    row = array.copy(ndim=1)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(row)(context, builder)
        context.populate_array(
            view,
            data=whole.data,
            shape=[whole.nitems],
            strides=[whole.itemsize],
            itemsize=whole.itemsize,
            meminfo=None,
        )
        return view._getvalue()

    return (row(array), generate) if array.layout == "C" else None


@instruction
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for a flat position to be brought into the cache. It may lie beyond the array's end."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data, whole = (
            context.make_array(array)(context, builder, arguments[0]).data,
            cgutils.int32_t,
        )
        data = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [data.type, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [data, whole(0), whole(3), whole(1)])  # to read, near, and data
        return context.get_dummy_value()

    return numba.void(array, numba.intp), generate


def loop(function: Function) -> Function:
    """A loop that other kernels call."""
    return _inner(function, inlined=False, fastmath={"contract"})


def reduction(function: Function) -> Function:
    """A loop whose sums may be reordered into vector lanes."""
    return _inner(function, inlined=False, fastmath={"contract", "reassoc", "nsz"})


def kernel(function: Function) -> Function:
    """An entry point from Python, cached on disk. Each set of argument types compiles anew."""
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "fastmath": {"contract"}}
    dispatcher: Any = numba.njit(**options)(function)
    if (folder := _cache_folder()) is not None and not config.DISABLE_JIT:
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher._cache = _SharedCache(function)
        finally:
            config.CACHE_DIR = previous
    return cast(Function, dispatcher)


class _SharedCache(caching.FunctionCache):  # type: ignore[misc]
    """Of several processes that miss, one compiles and the others wait for it.

    A damaged cache or a full disk costs a compilation, never the run.
    """

    _turn: Any = None
    seconds = 0.0

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := self._load(sig, target_context)) is not None:
            return found
        from filelock import FileLock

        self._missed = time.monotonic()
        self._turn = FileLock(Path(self.cache_path) / f"{self._py_func.__name__}.lock", _PATIENCE)
        with contextlib.suppress(OSError):
            self._turn.acquire()
        if (found := self._load(sig, target_context)) is not None:
            self._end_turn()
        return found

    def _end_turn(self) -> None:
        self._turn.release()
        _SharedCache.seconds += time.monotonic() - self._missed

    def _load(self, sig: Any, target_context: Any) -> Any:
        try:
            # The public method first imports every Numba library routine, which takes longer
            # than the paper's case does to solve. Kernels that allocate nothing need none.
            return self._load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
        self._end_turn()


def seconds_compiling() -> float:
    """So far in this process, with the waits for other processes to compile."""
    return _SharedCache.seconds


@cache
def _cache_folder() -> Path | None:
    """A writable folder named after the sources: Numba alone watches just one file."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else 0
    chosen = os.environ.get("PHENOMIG_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    digest = source_digest()[:16]
    for root in filter(None, (chosen, f"{home}/phenomig")):
        with contextlib.suppress(OSError):
            return _writable(Path(root) / f"kernels-{digest}")
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"phenomig-{user}"
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == user:  # never load code that another user put there
            return _writable(private / f"kernels-{digest}")
    return None


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


@contextlib.contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back whenever a kernel has to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            callback()

        def on_end(self, _: Any) -> None:
            return

    with event.install_listener("numba:compile", Listener()):
        yield
