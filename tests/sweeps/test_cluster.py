"""Against a real Dask scheduler and two worker processes, all on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import fits
import numpy as np
import psutil
import pytest
from distributed import Client
from PIL import Image
from support import COMMAND, IMPATIENT, assert_same_run, invoke, invoke_json, long, shell, write

import phenomig_cli as phenomig

pytestmark = pytest.mark.usefixtures("blank_pictures")

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
NO_PHENOMIG = "import sys; sys.modules['phenomig_cli'] = None\n"


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """The scheduler cannot import phenomig."""
    record = tmp_path_factory.mktemp("scheduler") / "address.json"
    script = NO_PHENOMIG + "from distributed.cli.dask_scheduler import main; main()"
    options = [*LOOPBACK, "--port", "0", "--no-dashboard", "--scheduler-file", record]
    scheduler = subprocess.Popen(
        [sys.executable, "-c", script, *options], stderr=subprocess.DEVNULL
    )
    try:
        with Client(scheduler_file=record, set_as_default=False) as first:
            found = first.scheduler.address
        yield found
    finally:
        scheduler.kill()
        scheduler.wait()


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    """Their folder and their processes, which serve test after test until one kills them."""
    processes = []
    yield tmp_path_factory.mktemp("workers"), processes
    kill(processes)


@pytest.fixture
def own_workers(workers):
    """Before `client`, for a test that measures its workers' past or spoils them."""
    kill(workers[1])
    yield
    kill(workers[1])


def kill(processes):
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def client(address, workers):
    """With two workers, and no nanny: its restart of a killed one can hang."""
    folder, processes = workers
    Path("workers").symlink_to(folder)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, *LOOPBACK]
    command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--local-directory", folder]
    with Client(address, set_as_default=False) as client:
        wait_until(lambda: len(client.nthreads()) == sum(p.poll() is None for p in processes))
        processes[:] = [process for process in processes if process.poll() is None]
        while len(processes) < 2:
            processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=folder))
        client.wait_for_workers(2, timeout=120)
        yield client


def wait_until(condition):
    deadline = time.monotonic() + 120  # so that a fault fails, and does not hang
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def launch(client, *words):
    return subprocess.Popen(
        [*COMMAND, *words, "--scheduler", client.scheduler.address],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def held(pattern):
    return list(Path("workers").glob(f"*/*/phenomig/*/{pattern}"))


def run_and_kill_a_worker(client, *words):
    """The kill comes while that worker holds a task."""
    pids = client.run(os.getpid)
    process = launch(client, *words)
    while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    Path("ecm.png").rename("away.png")  # workers must not need the file
    os.kill(pids[busy[0]], signal.SIGKILL)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    Path("away.png").rename("ecm.png")


def with_picture(**changes):
    Image.fromarray(np.array([[200, 90], [30, 10]], np.uint8)).save("ecm.png")
    return write(ecm={"type": "file", "path": "ecm.png"}, **changes)


def test_a_sweep_on_the_cluster_equals_the_local_one(client):
    words = [
        "sweep",
        with_picture(),
        "--over",
        "epsilon=1e-3,4e-3",
        "--solver",
        "macro",
        "--solver",
        "micro",
    ]
    rows = invoke_json(*words, "-o", "local")["runs"]
    run_and_kill_a_worker(client, *words, "-o", "remote")
    for row in rows:
        assert_same_run(Path("local", row["path"]), Path("remote", row["path"]))


def test_one_micro_run_split_by_cells(client):
    scenario = with_picture(micro={"cells": 9000, "tracks": 3000}, epsilon=1e-3)
    local = phenomig.run(scenario, "micro")
    run_and_kill_a_worker(client, "micro", scenario, "-o", "remote.h5")
    assert_same_run("remote.h5", local)


def test_a_grid_solver_runs_whole_on_a_worker(client):
    invoke("macro", write(), "-o", "remote.h5", "--scheduler", client.scheduler.address)
    assert_same_run("remote.h5", phenomig.run("small.yaml"))
    assert phenomig.open("remote.h5").provenance["command"].startswith("dask_worker")


@pytest.mark.parametrize("where", ["here", long("cluster")])
def test_phenomig_listens_on_no_socket(where, request):
    words = ["sweep", write(epsilon=1e-4), "--over", "micro.seed=1,2", "--solver", "micro"]
    if where == "cluster":
        words += ["--scheduler", request.getfixturevalue("client").scheduler.address]
    process, states = psutil.Popen([*COMMAND, *words], stdout=subprocess.DEVNULL), set()
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            states |= {c.status for member in family for c in member.net_connections()}
        time.sleep(0.02)
    assert process.returncode == 0
    assert "LISTEN" not in states
    assert ("ESTABLISHED" in states) == (where == "cluster")


def test_an_unreachable_scheduler():
    with socket.socket() as reserved:  # ours, and not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        words = ["sweep", write(), "--over", "epsilon=1e-3", "--scheduler", address]
        errors = shell(*words, status=1, first=IMPATIENT).stderr
    assert f"cannot reach a Dask scheduler at {address}" in errors
    assert "needs an address" in invoke("micro", "small.yaml", "--scheduler", "", status=2).stderr


def test_dividing_cells_are_split_unless_they_crowd(client):
    scenario = write(micro={"cells": 40_000, "tracks": 9}, epsilon=0.05, growth={"rate": 1})
    remote = ["micro", scenario, "-o", "remote.h5", "--scheduler", client.scheduler.address]
    refusal = invoke(*remote, "--set", "growth.capacity=2", status=2)
    assert "cannot be split" in refusal.stderr
    invoke(*remote)
    assert_same_run("remote.h5", phenomig.run(scenario, "micro"))


def test_a_fit_on_the_cluster_equals_the_local_one(client):
    counts = fits.scenario({"type": "counts", "path": fits.exact_counts()}, solver="macro")

    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_done()
    remote = phenomig.fit(counts, output="remote", scheduler=client.scheduler.address)
    assert tasks_done() - before >= remote.provenance["solves"] > 5
    assert remote.parameters == phenomig.fit(counts).parameters


def test_a_stopped_sweep_stops_its_tasks_and_goes_on_from_their_checkpoints(client):
    """Its picture reaches the scheduler once, and does not keep the tasks on one worker."""
    noise = np.random.default_rng(0).integers(100, 200, (1000, 1000), np.uint8)
    Image.fromarray(noise).save("start.png")
    # Both tasks may go to the picture's worker. They must outlast Dask's delay in moving one.
    changes = {"initial": {"type": "file", "path": "start.png"}, "micro": {"cells": 40_000}}
    words = [
        "sweep",
        write(**changes, epsilon=5e-5),
        "--over",
        "micro.seed=1,2",
        "--solver",
        "micro",
    ]
    process = launch(client, *words, "-o", "remote")
    wait_until(lambda: len({path.parts[2] for path in held("run.h5")}) == 2)
    sent = client.run_on_scheduler(
        lambda dask_scheduler: sum(
            len(__import__("cloudpickle").dumps(t.run_spec)) for t in dask_scheduler.tasks.values()
        )
    )
    assert 1 < sent / Path("start.png").stat().st_size < 1.1
    process.send_signal(signal.SIGINT)
    process.communicate()
    wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.active_keys).values()))
    assert [phenomig.open(path).status for path in held("run.h5")] == ["unfinished"] * 2
    began = {phenomig.open(path).provenance["start_time"] for path in held("run.h5")}
    time.sleep(1)  # start times are in whole seconds
    assert "Continuing 2 of the runs" in launch(client, *words, "-o", "remote").communicate()[1]
    paths = sorted(Path("remote").glob("*.h5"))
    assert {phenomig.open(path).provenance["start_time"] for path in paths} == began
    assert_same_run(paths[0], phenomig.run(paths[0], "micro"))
    assert held("*") == []


def test_a_large_run_file_never_lies_in_a_workers_memory(own_workers, client):
    def peak():
        usage = client.run(lambda: Path("/proc/self/status").read_text()).values()
        return max(1024 * int(text.partition("VmHWM:")[2].split()[0]) for text in usage)

    words = ["macro", write(grid={"spacing": 0.0125}), "--scheduler", client.scheduler.address]
    invoke(*words, "--set", "time={end: 0.01}")
    before = peak()
    invoke(*words, "--set", "time={end: 0.01, save_every: 3e-5}", "-o", "large.h5")
    assert Path("large.h5").stat().st_size > 200e6 > 2 * (peak() - before)
    assert np.isfinite(phenomig.open("large.h5")["mass"]).all()
    assert held("*") == []
    client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_limit", 10**9))
    assert "and 1 GB is available" in invoke(*words, "--set", "grid.spacing=0.002", status=1).stderr


def test_a_worker_with_no_phenomig_and_then_no_worker_at_all(own_workers, client):
    client.run(lambda: sys.modules.update(phenomig_cli=None))
    words = ["micro", write(), "--scheduler", client.scheduler.address]
    assert "a worker cannot load phenomig" in invoke(*words, status=1).stderr
    client.run(lambda: sys.modules.pop("phenomig_cli"))
    pids = client.run(os.getpid).values()
    process = launch(client, "sweep", "small.yaml", "--over", "epsilon=1e-7", "--solver", "micro")
    try:
        wait_until(lambda: held("run.h5"))
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        assert any("no workers left" in line for line in process.stderr)
    finally:
        process.kill()
        process.communicate()
