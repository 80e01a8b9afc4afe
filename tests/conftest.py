import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# Two test processes share the machine; a BLAS pool in each would only slow both.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# As in the command: compiling and importing make many objects, and little garbage.
gc.set_threshold(200_000)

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


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Two test processes compile side by side, instead of one waiting for the other."""
    from support import small, solve

    share = {"gw0": ["micro"], "gw1": ["macro", "meso"]}
    for solver in share.get(os.environ.get("PYTEST_XDIST_WORKER"), []):
        solve(small(), solver)
