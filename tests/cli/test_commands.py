import contextlib
import json
import os
import pty
import subprocess
import sys
import zipfile
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from support import (
    CASE_B,
    COMMAND,
    CONFIGS,
    ROOT,
    files_here,
    invoke,
    invoke_json,
    shell,
    small,
    write,
)

import phenomig_cli as phenomig
from phenomig_cli.analysis.convergence import convergence
from phenomig_cli.cli.reports import report_convergence
from phenomig_cli.cli.terminal import Terminal

EXAMPLES = sorted(path.stem for path in CONFIGS.glob("*.yaml"))


def test_version():
    assert invoke("--version").stdout == f"phenomig {phenomig.__version__}\n"


def test_summary_and_json():
    text = invoke("macro", write(), "-o", "run.h5").stdout
    facts = invoke_json("macro", "small.yaml", "-o", "run.h5")
    assert (facts["path"], facts["status"]) == ("run.h5", "complete")
    for expected in (
        "run.h5",
        "mass drift",
        f"{facts['peak']:.4g}",
        f"{facts['substrates']['fast']['share']:.4f}",
    ):
        assert expected in text
    assert invoke("macro", "small.yaml", "--quiet").output == ""


def test_a_bad_scenario_exits_2_and_writes_nothing():
    Path("bad.yaml").write_text(CASE_B.read_text().replace("sensing", "sensnig"))
    done = shell("macro", "bad.yaml", "--json", status=2)
    assert "bad.yaml:9: sensnig: unknown key. Did you mean 'sensing'?" in done.stderr
    assert json.loads(done.stdout)["status"] == "invalid"
    assert os.listdir() == ["bad.yaml"]


@pytest.mark.parametrize(
    ("solver", "changes", "message"),
    [
        ("macro", {"ecm": "1 + t"}, "static environment. Use `phenomig micro`"),
        (
            "meso",
            {
                "domain": {"x1": [0, 2], "x2": [0, 1], "x3": [0, 1]},
                "initial": 1,
                "grid": {"spacing": 0.5},
            },
            "Use `phenomig micro` in 3D",
        ),
    ],
)
def test_the_wrong_solver_names_the_right_one(solver, changes, message):
    assert message in invoke(solver, write(**changes), status=2).stderr


def test_doubtful_runs_warn():
    assert (
        "Use `phenomig meso` or `phenomig micro`"
        in invoke("macro", write(), "--set", "epsilon=0.1").stderr
    )
    assert "overstate the spreading" in invoke("meso", "small.yaml", "--set", "epsilon=1e-4").stderr
    assert "warning" not in invoke("macro", "small.yaml").stderr + invoke("check", CASE_B).stderr


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(invoke("schema").stdout)
    kind = jsonschema.validators.validator_for(schema)
    kind.check_schema(schema)
    return kind(schema)


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_is_written_out_and_runs(example, validator):
    assert example in invoke("init").stdout
    path = invoke_json("init", example)["path"]
    scenario = phenomig.load(path)
    solver = {"moving": "meso", "reduced": "reduced"}.get(example.split("_")[0], "macro")
    solver = "meso" if scenario.is_extended else solver
    assert solver in invoke_json("check", path)["estimates"]
    coarse = ["--set", f"grid.spacing={4 * scenario.grid.spacing[0]}", "--set", "time={end: 1}"]
    assert invoke_json(solver, path, *coarse)["mass_drift"] < 1e-12
    validator.validate(yaml.safe_load(Path(path).read_text("utf-8").replace(", x2: null", "")))


def test_likely_slips_warn():
    assert (
        "does not use it. Did you mean 'fast'"
        in invoke("check", write(), "--set", "substrates.fsat.speed=3").stderr
    )
    np.save("dim.npy", [[0.01, 0.06], [0.02, 0.03]])
    picture = "ecm={type: file, path: dim.npy, threshold: 0.5}"
    assert "values run from 0.01 to 0.06" in invoke("check", "small.yaml", "--set", picture).stderr


def test_mistakes_in_keys_and_in_fields_come_together():
    errors = invoke("check", write(epsilon=-1, ecm="x1 - 100"), status=2).stderr
    assert "epsilon: '-1' is out of range" in errors
    assert "ecm: it is negative" in errors


@pytest.mark.parametrize("output", ["small.yaml", "small.yaml/run.h5", "."])
def test_an_output_path_that_makes_no_sense(output):
    invoke("macro", write(), "-o", output, "--force", status=2)
    assert phenomig.load("small.yaml").epsilon == 0.005


def test_wrong_usage_still_gives_json():
    assert json.loads(shell("macro", "--json", status=2).stdout)["status"] == "invalid"


def test_the_schema_rejects_an_unknown_key(validator):
    with pytest.raises(jsonschema.ValidationError):
        validator.validate({"extends": "a.yaml", "sensing": {"radios": 1}})


def test_init_keeps_edits():
    invoke("init", "stripes_caseB")
    invoke("init", "stripes_caseA")
    Path("stripes_caseB.yaml").write_text("mine")
    assert "--force" in invoke("init", "line_caseB", status=2).stderr
    assert files_here() == ["stripes_caseA.yaml", "stripes_caseB.yaml"]
    assert Path("stripes_caseB.yaml").read_text() == "mine"


def test_info():
    assert "no runs" in invoke("info").stdout
    path = invoke_json("micro", write())["path"]
    Path("runs/broken.h5").write_text("x")
    assert [(run["solver"], run["status"]) for run in invoke_json("info")["runs"]] == [
        ("-", "unreadable"),
        ("micro", "complete"),
    ]
    assert "seed: 0" in invoke("info", path).stdout


def test_converge_estimates_the_true_error():
    smooth = write(
        layout={"order": ["fast"]},
        ecm="2 + cos(pi*x1)",
        boundary="periodic",
        initial="1 + cos(2*pi*x2/3)",
    )
    result = invoke_json("converge", smooth)
    truth = phenomig.run(phenomig.load(smooth, {"grid.spacing": [0.00625, 0.015625]}))
    assert result["order"] > 1.7
    assert result["error"] == pytest.approx(
        phenomig.compare(result["paths"][0], truth).l1[-1], rel=0.2
    )


def test_converge_sees_too_few_directions():
    spot = {"layout": {"order": ["fast"]}, "ecm": 1, "epsilon": 2, "time": {"end": 0.4}}
    spot |= {
        "initial": {"type": "gaussian", "center": [1, 0.5], "sigma": 0.06},
        "grid": {"spacing": 0.05},
    }
    result = invoke_json("converge", write(meso={"directions": 16}, **spot), "--solver", "meso")
    truth = phenomig.solve(
        phenomig.load("small.yaml", {"meso.directions": 128, "refine.grid": 2}), "meso"
    )
    error = phenomig.compare(result["paths"][0], truth).l1[-1]
    assert 0.1 < error < result["error"] < 3 * error
    assert max(result["sources"], key=result["sources"].get) == "velocities"


def test_converge_says_when_it_sees_none_and_what_it_leaves_out(capsys):
    """Sampling noise stands for an error that no grid removes."""
    runs = [
        phenomig.run(
            small(grid={"spacing": 0.5 / 2**level}, micro={"cells": 500, "seed": level}), "micro"
        )
        for level in range(3)
    ]
    report_convergence(Terminal(), convergence(runs, {}))
    output, errors = capsys.readouterr()
    assert "no convergence is seen" in errors
    assert "Estimated error on" not in output
    assert "does not measure the closure" in output


@pytest.mark.parametrize(
    ("words", "absent"),
    [
        (["--help"], {"numpy", "numba"}),
        (["check", CASE_B], {"numba", "pint"}),
        (["check", CONFIGS / "micropattern.yaml"], {"tifffile"}),
    ],
)
def test_light_commands_stay_light(words, absent):
    imported = shell(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split()
    assert "typer" in imported
    assert absent & set(imported) == set()


def test_a_terminal_gets_a_progress_bar_and_no_text_can_steer_it():
    name = "[red]\x1b]0;x\x07../../up"
    write(substrates={name: {"speed": 1}}, layout="stripes", epsilon=2e-5)
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, "micro", "small.yaml", "--threads", "1", "--set", f"name={json.dumps(name)}"],
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(theirs)
    screen = b""
    with contextlib.suppress(OSError), open(ours, "rb", 0) as terminal:
        while chunk := terminal.read(4096):
            screen += chunk
    assert process.wait() == 0
    assert b" left" in screen
    assert b"[red] ]0;x ../../up" in screen
    assert [Path(path).parent.name for path in files_here()] == ["runs", ""]


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist"],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(Path("dist").glob("*.whl"))).extractall("site")
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    Path("site/phenomig_cli/configs/micropattern.yaml").rename(
        "site/phenomig_cli/configs/renamed.yaml"
    )
    shell("init", "renamed", **options)
    assert "120 x 180 squares" in shell("check", "renamed.yaml", **options).stdout


def test_the_public_api_is_this_and_no_more():
    assert sorted(phenomig.__all__) == [
        *(
            "Comparison",
            "InputError",
            "PhenomigError",
            "Run",
            "RunError",
            "Scenario",
            "ScenarioError",
        ),
        *("compare", "fit", "load", "open", "run", "solve", "tracks"),
    ]
    assert all(callable(getattr(phenomig, name)) for name in phenomig.__all__)
