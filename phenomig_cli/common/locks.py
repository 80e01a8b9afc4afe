"""One process at a time, also on file systems with no locks of their own."""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

_BEAT, _SILENCE = 2.0, 90.0  # seconds. NFS may show a file's old times for a minute


@contextlib.contextmanager
def locked(name: Path, while_waiting: Callable[[], None]) -> Iterator[None]:
    """Hold the lock file of this name, and remove it afterwards. A crash frees it."""
    while True:
        with name.open("a") as stream:
            try:
                import fcntl

                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                owned = os.path.samestat(os.fstat(stream.fileno()), name.stat())
            except (BlockingIOError, FileNotFoundError):
                owned = False
            except (ImportError, OSError):  # Windows, and some Lustre and NFS mounts
                break
            if owned:
                try:
                    yield
                finally:
                    name.unlink(missing_ok=True)
                return
        while_waiting()
    with contextlib.suppress(OSError):
        name.unlink()
    with _claimed(name.with_suffix(".claim"), while_waiting):
        yield


@contextlib.contextmanager
def _claimed(name: Path, while_waiting: Callable[[], None]) -> Iterator[None]:
    """The holder names itself in a new file, and touches it for as long as it lives."""
    seen, since = None, 0.0
    while not _create(name):
        if (state := _state(name)) != seen:
            seen, since = state, time.monotonic()
        if state and (_has_died(state[0]) or time.monotonic() > since + _SILENCE):
            _remove_stale(name, state)
        while_waiting()
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(name)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        if (state := _state(name)) and state[0] == _identity(os.getpid()):
            name.unlink(missing_ok=True)


def _create(name: Path) -> bool:
    try:
        with name.open("x") as stream:
            stream.write(_identity(os.getpid()))
    except FileExistsError:
        return False
    return True


def _identity(pid: int) -> str:
    """Containers may share a host's name, but not its process numbers."""
    space = ""
    with contextlib.suppress(OSError):
        space = os.readlink("/proc/self/ns/pid")
    return json.dumps([socket.gethostname(), space, pid])


def _state(name: Path) -> tuple[str, int] | None:
    try:
        with name.open(errors="replace") as stream:
            return stream.read(), os.fstat(stream.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None


def _has_died(holder: str) -> bool:
    import psutil

    try:
        pid = int(json.loads(holder)[2])
        return holder == _identity(pid) and psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (ValueError, LookupError, TypeError, psutil.Error):
        return False


def _remove_stale(name: Path, state: tuple[str, int]) -> None:
    """One waiter at a time, so that none removes the claim that another has just made."""
    turn = name.with_suffix(".clearing")
    if _create(turn):
        if _state(name) == state:
            name.unlink()
        turn.unlink(missing_ok=True)
    elif (other := _state(turn)) and time.time() > other[1] / 1e9 + _SILENCE:
        turn.unlink(missing_ok=True)
