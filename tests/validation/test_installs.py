"""New environments, and the manuals followed word for word. For `make validate`."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, invoke

import phenomig_cli as phenomig

pytestmark = pytest.mark.validation
FIRST_RELEASE = "dadffd2"
# These need a cluster or the reader's own files, or have a check of their own.
LEFT_OUT = re.compile(r"^dask |--scheduler|spots\.csv|--versus|^make (test|figures)")
ON_THE_LOWEST = [
    *("cli", "readers", "scenario", "store", "plots", "fields/test_files.py", "jit/test_cache.py"),
    *("analysis/test_export.py", "fitting/test_fit_command.py", "sweeps/test_cluster.py"),
]


def call(*words, **options):
    return subprocess.check_output(list(map(str, words)), text=True, **options)


def blocks(text, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", text)


def follow(text, scripts):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    script = "\n".join(line for line in lines if not LEFT_OUT.search(line))
    call("bash", "-ec", script, env=os.environ | {"PATH": f"{scripts}:{os.environ['PATH']}"})


def fit_the_example(folder):
    command = Path("fresh/bin/phenomig").absolute()
    Path(folder).mkdir()
    call(command, "init", "fit_lanes", cwd=folder)
    found = json.loads(call(command, "fit", "fit_lanes.yaml", "--json", cwd=folder))
    for estimate, truth in zip(found["parameters"].values(), (57, 21, 0.5), strict=True):
        assert estimate["value"] == pytest.approx(truth, rel=0.1)
    return found["provenance"]["git_commit"]


def test_a_git_url_and_a_wheel_install_and_fit():
    call(sys.executable, "-m", "venv", "fresh")
    call("fresh/bin/pip", "install", f"git+file://{ROOT}")
    assert len(fit_the_example("from_git")) == 40
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path.cwd(), cwd=ROOT)
    call("fresh/bin/pip", "install", "--force-reinstall", "--no-deps", *Path().glob("*.whl"))
    assert fit_the_example("from_wheel") is None


def test_the_lowest_versions_that_we_allow():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = project["dependencies"] + extras["cluster"] + extras["geff"]
    lowest = [each.replace(">=", "==") for each in needed]
    tools = [each for each in extras["dev"] if not re.match("phenomig|mypy|ruff|types|imp", each)]
    call(sys.executable, "-m", "venv", "fresh")
    call("fresh/bin/pip", "install", *lowest, *tools)
    call("fresh/bin/pip", "install", "--no-deps", "--editable", ROOT)
    command = [Path("fresh/bin/python").absolute(), "-m", "pytest", "--quiet", "-n", "2"]
    subprocess.run([*command, *ON_THE_LOWEST], cwd=ROOT / "tests", check=True)


def test_the_manual_from_a_fresh_clone(monkeypatch):
    call("git", "clone", "--quiet", ROOT, "clone")
    monkeypatch.chdir("clone")
    for page in [Path("README.md"), *sorted(Path("docs").glob("*.md"))]:
        follow(page.read_text("utf-8"), Path(".venv/bin").absolute())
        for name in ("fit_lanes.yaml", "own_assay.yaml"):  # each page starts afresh
            Path(name).unlink(missing_ok=True)
    assert phenomig.open("prediction.h5").time[-1] == 96
    assert Path("pattern.gif").exists()


def test_what_the_first_release_shipped_and_documented():
    subprocess.run(f"git -C '{ROOT}' archive {FIRST_RELEASE} | tar -x", shell=True, check=True)
    shutil.rmtree("phenomig_cli")
    for page in [Path("README.md"), *sorted(Path("docs").glob("*.md"))]:
        text = re.sub(r"(?m)^(make|source) .*", "", page.read_text("utf-8"))
        follow(text, Path(sys.executable).parent)
        for example in blocks(text, "python") * (page.stem != "sweeps"):
            exec(example, {})
    for path in Path("configs").glob("*.yaml"):
        brief = ["--set", "time={end: 0.1}", "--set", "micro.cells=1000"]
        for solver in ("micro", "meso" if path.stem == "moving_wave" else "macro"):
            invoke(solver, path, *brief)
