"""What this computer has to offer."""

import contextlib
import os
import platform
import shutil
from functools import cache
from pathlib import Path


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> float:
    """Bytes, within the limits of a container or of `ulimit -v`."""
    import psutil

    limits = [float(psutil.virtual_memory().available)]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(float(resource.getrlimit(resource.RLIMIT_AS)[0]))
    return min(limit for limit in limits if limit > 0)


def free_disk(path: Path) -> float:
    """Bytes, on the disk that would hold this path."""
    return shutil.disk_usage(next(p for p in path.absolute().parents if os.path.exists(p))).free


@cache
def processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
