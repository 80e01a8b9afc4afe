"""What makes two runs the same, and the record of how one was made."""

import contextlib
import hashlib
import json
import platform
import shlex
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from phenomig_cli import __version__, machine
from phenomig_cli.scenario import Scenario
from phenomig_cli.sources import PACKAGE, source_digest
from phenomig_cli.wording import file_stem

RUNS = Path("runs")
_OWN_SECTIONS = {
    "macro": ["macro"],
    "reduced": ["macro"],
    "micro": ["micro"],
    "meso": ["meso", "output"],
}
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "h5py", "pydantic", "yaml")


def input_digests(scenario: Scenario) -> dict[str, str]:
    return {path: hashlib.sha256(data).hexdigest() for path, data in scenario.origin.inputs.items()}


def run_key(scenario: Scenario, solver: str) -> str:
    """A digest of all that changes this solver's result: keys, input files and code."""
    data, own = scenario.resolved(), _OWN_SECTIONS[solver]
    if solver == "macro" and scenario.closure == "fast_turning":
        own = [*own, "meso", "output"]
    if solver == "reduced":
        del data["macro"]["closure"]
    for key in {"name", "description", "macro", "micro", "meso", "output"}.difference(own):
        del data[key]
    text = json.dumps(data)
    for path, digest in input_digests(scenario).items():  # contents count, not locations
        text = text.replace(json.dumps(path), digest + Path(path).suffix.lower())
    return hashlib.sha256(f"{solver} {__version__} {source_digest()} {text}".encode()).hexdigest()


def default_path(scenario: Scenario, solver: str, folder: Path = RUNS) -> Path:
    return folder / f"{file_stem(scenario.name)}-{solver}-{run_key(scenario, solver)[:12]}.h5"


def provenance(scenario: Scenario, solver: str, threads: int) -> dict[str, Any]:
    versions = {"phenomig": __version__, "python": platform.python_version()}
    versions |= {name: __import__(name).__version__ for name in _LIBRARIES}
    versions |= {
        name: sys.modules[name].__version__ for name in ("PIL", "pint") if name in sys.modules
    }
    return {
        "command": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "versions": versions,
        "git_commit": _git_commit(),
        "input_hashes": input_digests(scenario),
        "seed": scenario.micro.seed if solver == "micro" else None,
        "threads": threads,
        "cpu": machine.processor(),
        "start_time": datetime.now(UTC).isoformat(timespec="seconds"),
        "duration": 0.0,
    }


def _git_commit() -> str | None:
    """Of the package's own checkout, or of the one that pip installed it from."""
    with contextlib.suppress(OSError, subprocess.SubprocessError, ValueError, KeyError):
        if (PACKAGE.parent / ".git").exists() and (PACKAGE.parent / "configs").exists():
            command = ["git", "-C", str(PACKAGE), "rev-parse", "HEAD"]
            return subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.strip()
        for record in PACKAGE.parent.glob("phenomig-*.dist-info/direct_url.json"):
            return str(json.loads(record.read_text())["vcs_info"]["commit_id"])
    return None
