"""A call as its worker sees it."""

import functools
import io
import pickle
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from phenomig_cli.common import machine
from phenomig_cli.common.errors import InputError
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.sweeps.local import describe

_WATCH = 0.1


class Site(NamedTuple):
    address: str
    folder: Path  # Dask clears it when the worker ends, or after a kill when the next one starts
    monitor: Monitor  # asked to stop once nobody waits for the result


class Shared:
    """It arrives as the thing that was pickled."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self.content,)


@functools.lru_cache(16)
def _unpacked(content: bytes) -> object:
    return pickle.loads(content)


def attend(call: bytes, files: Sequence[bytes], asked: Any) -> tuple[str, object]:
    """`asked` is the worker, for a call that is not one of its tasks."""
    from distributed import Reschedule, get_worker

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> bytes:
            return files[number]

    worker, monitor, ended = asked or get_worker(), Monitor(), threading.Event()
    if not asked:
        watched = worker, worker.get_current_task(), monitor.stop, ended
        threading.Thread(target=_watch, args=watched, daemon=True).start()
    folder = Path(worker.local_directory, "phenomig")
    machine.cap_memory(worker.memory_manager.memory_limit)
    try:
        function, arguments = Unpacker(io.BytesIO(call)).load()
        return "done", pickle.dumps(function(Site(worker.address, folder, monitor), *arguments))
    except KeyboardInterrupt:
        raise Reschedule from None  # in case the scheduler has come to want it again
    except Exception as error:
        return "invalid" if isinstance(error, InputError) else "failed", describe(error)
    finally:
        ended.set()


def _watch(worker: Any, key: str, stop: threading.Event, ended: threading.Event) -> None:
    """Dask only marks a running task as cancelled, and leaves it to stop itself."""
    while not ended.wait(_WATCH):
        task = worker.state.tasks.get(key)
        if task is None or task.state == "cancelled" or worker.status.name.startswith("clos"):
            stop.set()
