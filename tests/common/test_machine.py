"""The limits of containers and batch jobs, from mock files, and those of the shell."""

import math
import os
import resource
from pathlib import Path

import pytest
from support import invoke, shell, write

import phenomig_cli as phenomig
from phenomig_cli.common import cgroups, machine

GB = 10**9
SETTINGS = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
NESTED = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
    "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n",
    "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job_7/memory.max": 4 * GB,
    "sys/fs/cgroup/slurm/job_7/memory.current": 3 * GB,
    "sys/fs/cgroup/slurm/job_7/memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {GB}\n",
    "sys/fs/cgroup/slurm/cpu.max": "300000 100000",
    "sys/fs/cgroup/slurm/job_8/memory.max": 1,
}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/a/b\n4:memory:/a/b\n3:cpuset:/c\n0::/\n",
    "proc/self/mountinfo": "1 0 0:1 / /c\\040g/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "2 0 0:2 /a /c\\040g/memory rw - cgroup cgroup rw,memory\n",
    "c g/cpu/a/b/cpu.cfs_quota_us": -1,
    "c g/cpu/a/b/cpu.cfs_period_us": 100000,
    "c g/cpu/a/cpu.cfs_quota_us": 150000,
    "c g/cpu/a/cpu.cfs_period_us": 50000,
    "c g/memory/memory.limit_in_bytes": 2**63 - 4096,
    "c g/memory/b/memory.limit_in_bytes": 4 * GB,
    "c g/memory/b/memory.usage_in_bytes": 2 * GB,
    "c g/memory/b/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}\n",
}
CONTAINER = {"sys/fs/cgroup/memory.max": 3 * GB, "sys/fs/cgroup/cpu.max": "3 1"}


@pytest.fixture
def mock(tmp_path, monkeypatch):
    """A machine with 64 cores and these files."""
    for name in SETTINGS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(cgroups, "ROOT", tmp_path / "root")

    def make(files):
        for name, text in files.items():
            (cgroups.ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (cgroups.ROOT / name).write_text(str(text))

    return make


@pytest.mark.parametrize("files", [NESTED, VERSION_1, CONTAINER])
def test_the_tightest_group_around_the_process_counts(mock, files):
    mock(files)
    assert (machine.available_cores(), cgroups.free_memory()) == (3, 3 * GB)


def test_odd_files_set_no_limit(mock):
    mock(dict.fromkeys(NESTED, "what? 0"))
    assert (machine.available_cores(), cgroups.free_memory()) == (64, math.inf)


def test_a_run_that_outgrows_its_job_is_refused(mock):
    mock(NESTED | {"sys/fs/cgroup/slurm/job_7/memory.max": GB + 50 * 10**6})
    assert "50 MB is available" in invoke("macro", write(), status=2).stderr


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize(("value", "threads"), [("3", 3), ("2,1", 2), ("0", 64), ("all", 64)])
def test_threads_follow_the_environment(mock, monkeypatch, name, value, threads):
    monkeypatch.setenv(name, value)
    assert machine.usual_threads() == threads
    assert machine.available_cores() == (threads if "SLURM" in name else 64)


def test_the_command_takes_those_threads_unless_told_otherwise():
    for options, threads in (([], 1), (["--threads", 2], 2)):
        variables = os.environ | {"OMP_NUM_THREADS": "1"}
        shell("macro", write(), "-o", "run.h5", "--force", *options, env=variables)
        assert phenomig.open("run.h5").provenance["threads"] == threads


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit(kind):
    large = write(grid={"spacing": 0.0008}, time={"end": 1e-6})
    done = shell(
        "macro", large, status=2, preexec_fn=lambda: resource.setrlimit(kind, (15 * GB // 10,) * 2)
    )
    assert "of memory" in done.stderr
    assert not Path("runs").exists()
