"""Real processes, real signals, and kills at seeded random moments."""

import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import COMMAND, ROOT, assert_same_run, files_here, invoke, long, shell, write

import phenomig_cli as phenomig
from phenomig_cli.jit import cache

# The real command, with checkpoints often enough for a test to meet them.
EAGER = [
    sys.executable,
    "-c",
    "from phenomig_cli import cli; from phenomig_cli.running import loop;"
    "loop.CHECKPOINT_SECONDS = loop.SLICE_SECONDS = 0.02; cli.main()",
]
LONG = {
    "macro": ("macro", {"grid": {"spacing": 0.0125}, "time": {"end": 27, "save_every": 2.25}}),
    "micro": (
        "micro",
        {"micro": {"cells": 6000, "tracks": 5, "track_every": 0.03}, "epsilon": 3e-5},
    ),
    "meso": (
        "meso",
        {"grid": {"spacing": 0.05}, "epsilon": 0.1, "time": {"end": 50, "save_every": 7}},
    ),
    "fast_switching": (
        "macro",
        {"macro": {"closure": "fast_switching"}, "time": {"end": 400, "save_every": 70}},
    ),
}
WALLS = {"walls": "hypot(x1 - 1, x2 - 0.5) < 0.43", "regions": {"top": "x2 > 1"}}
LONG |= {
    f"{solver} among walls": (solver, LONG[solver][1] | WALLS | {"refine": {"grid": 1}})
    for solver in ("macro", "micro", "meso")
}
GROWTH = {"rate": [0.5, 1], "death": 0.6}
LONG |= {
    "macro, leaping": ("macro", LONG["macro"][1] | {"epsilon": 0.3, "growth": GROWTH}),
    "micro, dividing": ("micro", LONG["micro"][1] | {"growth": GROWTH}),
    "micro, crowded": ("micro", LONG["micro"][1] | {"growth": GROWTH | {"capacity": 2}}),
    "meso, crowded": ("meso", LONG["meso"][1] | {"growth": GROWTH | {"capacity": 2}}),
}
CHECKPOINT = Path(".run.h5.checkpoint")
UNBROKEN = {}  # each case's run file, which several tests compare with


def prepare(case):
    solver, changes = LONG[case]
    write(**changes)
    if case not in UNBROKEN:
        invoke(solver, "small.yaml", "-o", "unbroken.h5", "--threads", 1)
        UNBROKEN[case] = Path("unbroken.h5").read_bytes()
    Path("unbroken.h5").write_bytes(UNBROKEN[case])
    return [solver, "small.yaml", "-o", "run.h5", "--threads", "1"]


def start(command, once, **options):
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )
    while not once():
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)
    return process


def assert_continues(words):
    assert "Continuing from the checkpoint" in shell(*words).stderr
    assert_same_run("run.h5", "unbroken.h5")
    assert files_here() == ["run.h5", "small.yaml", "unbroken.h5"]


@pytest.mark.parametrize(
    ("case", "number"),
    [
        ("macro", signal.SIGINT),
        ("micro", signal.SIGTERM),
        long("meso", signal.SIGINT),
        long("fast_switching", signal.SIGTERM),
    ],
)
def test_a_signal_leaves_a_checkpoint(case, number):
    words = prepare(case)
    process = start([*COMMAND, *words, "--json"], Path("run.h5").exists)
    time.sleep(random.Random(case).uniform(0.1, 0.2))
    process.send_signal(number)
    output, errors = process.communicate()
    assert process.returncode == 130, errors
    assert '"status": "interrupted"' in output
    assert phenomig.open("run.h5").status == "unfinished"
    assert_continues(words)


@pytest.mark.parametrize(
    "case", ["macro", *(long(case) for case in LONG if case not in ("macro", "fast_switching"))]
)
def test_kills_at_random_moments(case):
    words, rng = prepare(case), random.Random(case)
    for _ in range(3):
        before = CHECKPOINT.stat().st_mtime_ns if CHECKPOINT.exists() else 0
        process = start(
            [*EAGER, *words],
            lambda t=before: CHECKPOINT.exists() and CHECKPOINT.stat().st_mtime_ns > t,
        )
        time.sleep(rng.uniform(0, 0.08))
        process.kill()
        process.communicate()
        assert phenomig.open("run.h5").status == "unfinished"
    assert_continues(words)


def test_a_kill_under_force_spares_the_finished_run():
    words = [*prepare("macro"), "--force"]
    invoke("reduced", "small.yaml", "--set", "grid.spacing=0.5", "-o", "run.h5")
    finished = Path("run.h5").read_bytes()
    process = start([*EAGER, *words], CHECKPOINT.exists)
    process.kill()
    process.communicate()
    assert Path("run.h5").read_bytes() == finished
    assert_continues(words)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_disk_that_fills_up():
    words = prepare("macro")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    assert "cannot write run.h5" in shell(*words, status=1, preexec_fn=limit).stderr
    assert files_here() == ["small.yaml", "unbroken.h5"]
    process = start([*EAGER, *words], CHECKPOINT.exists)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (3000, 3000))
    assert "cannot write run.h5" in process.communicate()[1]
    assert process.returncode == 1
    assert phenomig.open("run.h5").status == "unfinished"
    assert_continues(words)


def test_commands_that_race_for_one_path():
    words = prepare("macro")
    first = start([*COMMAND, *words], Path("run.h5").exists)
    first.send_signal(signal.SIGSTOP)
    twin = start([*COMMAND, *words], lambda: True)
    rival = start([*COMMAND, *words, "--set", "epsilon=1e-3"], lambda: True)
    assert "Waiting for another command" in twin.stderr.readline()
    first.send_signal(signal.SIGCONT)
    for process, status in ((first, 0), (twin, 0), (rival, 2)):
        process.communicate()
        assert process.returncode == status
    assert_same_run("run.h5", "unbroken.h5")


@pytest.mark.validation
def test_an_edited_install_with_no_home_compiles_once_and_reuses_nothing_stale(tmp_path):
    invoke("macro", write())
    [original] = Path("runs").glob("*.h5")
    package = shutil.copytree(
        ROOT / "phenomig_cli",
        tmp_path / "site" / "phenomig_cli",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    Path("temporary").mkdir()
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": os.devnull,
        "NO_COLOR": "1",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    environment |= {"PYTHONPATH": str(package.parent), "TMPDIR": str(tmp_path / "temporary")}
    installed = sorted(package.rglob("*"))

    def run_three(*extra):
        commands = [
            [*COMMAND, "macro", "small.yaml", "--set", f"name=copy{n}", *extra] for n in range(3)
        ]
        processes = [start(command, lambda: True, env=environment) for command in commands]
        errors = [process.communicate()[1] for process in processes]
        assert [process.returncode for process in processes] == [0, 0, 0], errors
        assert "\x1b" not in "".join(errors)
        return sum("Compiling" in text for text in errors)

    # Numba's own cache would miss this edit, which is not in a kernel's own file.
    limiters = package / "solvers" / "macro" / "limiters.py"
    limiters.write_text(limiters.read_text("utf-8").replace("(1 / 3)", "(1 / 2)"), "utf-8")
    assert 1 <= run_three() <= 2  # two kernels, each compiled by one process
    assert run_three("--force", "--set", "epsilon=0.004") == 0
    [edited] = (
        p for p in Path("runs").glob("copy0-*") if phenomig.open(p).scenario.epsilon == 0.005
    )
    assert edited.name.split("-")[-1] != original.name.split("-")[-1]
    assert phenomig.compare(edited, original).l1[-1] > 1e-4
    assert sorted(package.rglob("*")) == installed
    [folder] = Path("temporary").glob("phenomig-*/kernels-*")
    assert folder.name != cache._cache_folder().name
