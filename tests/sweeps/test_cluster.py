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
from distributed import Client, LocalCluster
from PIL import Image
from support import COMMAND, assert_same_run, invoke, invoke_json, shell, write

import phenomig_cli as phenomig


@pytest.fixture
def client():
    """Fresh workers for each test, with no nanny: its restart of a killed one can hang."""
    loopback = "127.0.0.1:0"
    with (
        LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=loopback, silence_logs=50
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--nthreads", "1", "--host", "127.0.0.1"]
        command += ["--dashboard-address", loopback]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def run_and_kill_a_worker(client, *words):
    """The kill comes while that worker holds a task."""
    pids = client.run(os.getpid)
    process = subprocess.Popen(
        [*COMMAND, *words, "--scheduler", client.scheduler.address],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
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
        "epsilon=1e-3,2e-3,4e-3",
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


@pytest.mark.parametrize("where", ["here", "cluster"])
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
        errors = shell(
            "sweep", write(), "--over", "epsilon=1e-3", "--scheduler", address, status=1
        ).stderr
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
    remote = phenomig.fit(counts, output="remote", scheduler=client.scheduler.address)
    done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) >= remote.provenance["solves"] > 5
    assert remote.parameters == phenomig.fit(counts).parameters
