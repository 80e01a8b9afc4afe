"""Real processes on a mock of a file system with no `flock`."""

import errno
import fcntl
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import files_here, invoke, write

from phenomig_cli.common import locks

HOLDER = """
import errno, fcntl, sys, time
from pathlib import Path
from phenomig_cli.common import locks

def refuse(*_):
    raise OSError(errno.ENOSYS, "no locks")

fcntl.flock, locks._BEAT = refuse, 0.02
for _ in range(int(sys.argv[1])):
    with locks.locked(Path("a.lock"), lambda: time.sleep(0.001)):
        count = int(Path("count").read_text())
        print(flush=True)
        time.sleep(float(sys.argv[2]))
        Path("count").write_text(str(count + 1))
"""


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)


def holder(turns, seconds):
    command = [sys.executable, "-c", HOLDER, str(turns), str(seconds)]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def test_a_run_needs_no_flock_and_leaves_nothing_behind(no_flock):
    invoke("macro", write(), "-o", "run.h5")
    assert files_here() == ["run.h5", "small.yaml"]


def test_processes_take_turns_also_after_a_kill():
    Path("count").write_text("0")
    (victim := holder(1, 100)).stdout.readline()
    others = [holder(30, 0.001) for _ in range(3)]
    victim.kill()
    for process in (*others, victim):
        process.communicate()
    assert Path("count").read_text() == "90"
    assert files_here() == ["count"]


def test_a_paused_holder_with_no_flock_keeps_out_one_that_has_it(monkeypatch):
    monkeypatch.setattr(locks, "_SILENCE", 0.05)
    Path("count").write_text("0")
    (paused := holder(1, 0.1)).stdout.readline()
    paused.send_signal(signal.SIGSTOP)
    waits = []

    def wait():
        time.sleep(0.02)
        waits.append(1)
        if len(waits) == 15:
            paused.send_signal(signal.SIGCONT)

    with locks.locked(Path("a.lock"), wait):
        seen = Path("count").read_text()
    paused.send_signal(signal.SIGCONT)
    paused.communicate()
    assert seen == "1"


def test_a_holder_on_another_machine_is_waited_for_until_it_falls_silent(no_flock, monkeypatch):
    monkeypatch.setattr(locks, "_SILENCE", 0.2)
    claim, waits = Path("a.claim"), []
    claim.write_text(json.dumps(["elsewhere", 2**30, 0, 0]))

    def wait():
        time.sleep(0.02)
        waits.append(claim.exists())
        if len(waits) < 20 and claim.exists():
            claim.touch()

    with locks.locked(Path("a.lock"), wait):
        assert len(waits) > 20
        assert all(waits[:20])
    assert files_here() == []
