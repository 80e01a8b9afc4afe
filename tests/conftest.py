import ctypes
import functools
import gc
import operator
import os
import platform

import pytest
from hypothesis import HealthCheck, settings

# Two test processes share the machine; a BLAS pool in each would only slow both.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# As in the command: compiling and importing make many objects, and little garbage.
gc.set_threshold(200_000)
# Keep freed memory for the next array. Asking the system for it again slows a small solve by half.
if platform.libc_ver()[0] == "glibc":
    M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**28)
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**25)
    # The same in the processes started from here. They also take their memory in huge pages, from
    # one heap for all threads, as page faults are a tenth of a short command's time.
    tunables = {"trim_threshold": 2**28, "mmap_threshold": 2**25}
    tunables |= {"hugetlb": 1, "top_pad": 2**24, "arena_max": 1}
    os.environ.setdefault(
        "GLIBC_TUNABLES", ":".join(f"glibc.malloc.{name}={n}" for name, n in tunables.items())
    )

WITHOUT_MICRO = {"readers", "scenario", "fields", "model", "macro"}

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def decoding_here(monkeypatch):
    """For hundreds of small files, as a child process takes far longer to start than to decode."""
    for module in ("tiff", "arrays"):
        monkeypatch.setattr(f"phenomig_cli.readers.{module}.in_child", operator.call)


@pytest.fixture
def blank_pictures(request, monkeypatch):
    """For tests that read no pixel. Figures are built and saved as ever, but come out blank."""
    from matplotlib.figure import Figure

    def save_blank(_, *arguments, **options):
        savefig(Figure(figsize=(0.1, 0.1)), *arguments, **options)

    savefig = Figure.savefig
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr(Figure, "savefig", save_blank)


@pytest.fixture
def sweeping_here(monkeypatch):
    """For tests that are not about a sweep's workers, which take longer to start than to solve."""
    from phenomig_cli.sweeps import local, sweep

    class Connection(list):
        send = list.append

    def run_here(plans, workers, threads, force, monitor):
        for plan in plans:
            sent = Connection()
            local._attend(local._Relay(sent), local.Order.of(plan), plan.path, threads, force)
            yield plan, sent[-1][1]

    monkeypatch.setattr(sweep, "run_locally", run_here)


def pytest_collection_modifyitems(items):
    """One test process runs these while the other compiles `micro`, which takes longest."""
    items.sort(key=lambda item: item.path.parent.name not in WITHOUT_MICRO)


def pytest_collection_finish():
    """What has been imported stays to the end, so no garbage collection needs to look at it."""
    gc.freeze()


@pytest.fixture(autouse=True)
def micro_first(request):
    if "PYTEST_XDIST_WORKER" in os.environ and request.path.parent.name not in WITHOUT_MICRO:
        compile_micro()


@functools.cache
def compile_micro():
    from support import small, solve

    solve(small(), "micro")
