"""The manual against the product."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main
import yaml
from support import CONFIGS, ROOT, invoke, invoke_json, l1, small, solve

import phenomig_cli as phenomig
from phenomig_cli.cli import app
from phenomig_cli.scenario.expression import FUNCTIONS
from phenomig_cli.scenario.json_schema import json_schema

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(*names):
    return "".join((ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in names)


def quoted_words(text):
    return {word for span in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"\w+", span)}


def schema_words(node):
    if isinstance(node, list):
        return set().union(*map(schema_words, node))
    if not isinstance(node, dict):
        return set()
    own = {
        *node.get("properties", ()),
        *node.get("enum", ()),
        *([node["const"]] if "const" in node else ()),
    }
    return own | schema_words(list(node.values()))


def test_every_key_choice_and_function_is_in_the_reference():
    words = schema_words(json_schema()) | set(FUNCTIONS)
    assert {"half_von_mises", "save_every", "ospre"} < words
    assert words - quoted_words(page("scenarios")) == set()


def test_every_dotted_key_in_the_reference_exists():
    known = schema_words(json_schema())
    keys = re.findall(r"`(\w+)\.(\w+)`", page("scenarios"))
    assert {word for key in keys for word in key} - known == {"stripes_caseB", "yaml"}


def test_every_command_and_option_is_described():
    text = page("commands", "sweeps", "tracks")
    for name, command in typer.main.get_command(app).commands.items():
        assert f"`{name}`" in text
        assert [
            o for p in command.params for o in p.opts if o.startswith("--") and o not in text
        ] == []


@pytest.mark.parametrize("solver", ["macro", "micro", "meso"])
def test_every_variable_is_described(solver):
    run = phenomig.run(
        small(
            micro={"cells": 9, "tracks": 1},
            output={"phenotype_distribution": True},
            walls="x1 < 0.3",
            regions={"a": 1},
            cues={"food": {"type": "evolving", "change": "density"}},
            rules={"division": "food"},
            growth={"rate": 0.1},
        ),
        solver,
    )
    assert {*run.dimensions, *run.provenance} - quoted_words(page("run-files")) == set()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", linked.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


DISH = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 400], "x2": [0, 100]},
    "substrates": {"laminin": {"speed": 40}, "fibronectin": {"speed": 40}},
    "sensing": {"radius": 25},
    "epsilon": 0.5,
    "initial": "abs(x1 - 200) < 50",
    "population": 20,
    "time": {"end": 16},
    "grid": {"spacing": [25, 50]},
}
RECIPES = re.findall(r"(?s)```yaml\n(.*?)```", page("rules"))
EXAMPLES_WITH_RULES = re.findall(
    r"(?m)^\| `(\w+)` \|[^|]+\| ([\d,]+) \| ([\d,]+) \| (.+) \|$", page("rules")
)


@pytest.mark.parametrize("recipe", RECIPES, ids=range(len(RECIPES)))
def test_every_recipe_runs_and_its_rules_matter(recipe):
    Path("recipe.yaml").write_text(yaml.safe_dump(DISH) + recipe, "utf-8")
    assert invoke("check", "recipe.yaml").stderr == ""
    ruled, plain = (
        solve(phenomig.load("recipe.yaml", changes), "meso")["density"][-1]
        for changes in ({}, {"rules": None})
    )
    assert l1(ruled, plain) > 0.02


def test_every_example_with_rules_is_in_the_table():
    ruled = {path.stem for path in CONFIGS.glob("*.yaml") if "\nrules:" in path.read_text("utf-8")}
    assert {row[0] for row in EXAMPLES_WITH_RULES} == ruled - {"sorting"}


def test_the_example_that_sorts_does_so_and_warns():
    scenario = phenomig.load(CONFIGS / "sorting.yaml", {"micro.cells": 4000})
    run = solve(scenario, "micro")
    red, green = run["type_density", -1]
    assert np.corrcoef(red.ravel(), green.ravel())[0, 1] < -0.3
    assert any("a pattern grows" in warning for warning in run.warnings)


@pytest.mark.parametrize(("name", "count", "control", "settings"), EXAMPLES_WITH_RULES)
def test_an_example_with_rules_gives_the_counts_in_the_table(name, count, control, settings):
    path = CONFIGS / f"{name}.yaml"
    assert invoke("check", path).stderr == ""
    to_control = [f"--set={setting}" for setting in re.findall(r"`(.+?)`", settings)]
    for expected, options in ((count, []), (control, to_control)):
        regions = invoke_json("meso", path, "--threads=1", *options)["regions"]
        counted = next(iter(regions.values()))["mass"]
        # The table rounds to whole cells, and these runs are not refined as those of `run` are.
        assert counted == pytest.approx(int(expected.replace(",", "")), rel=0.03, abs=0.5)


def test_the_python_examples_run(capsys):
    shutil.copytree(CONFIGS, "configs")
    invoke("macro", "configs/stripes_caseB.yaml", "--set", "grid.spacing=0.5", "-o", "runs/fast.h5")
    for example in re.findall(r"(?s)```python\n(.*?)```", page("commands", "run-files")):
        exec(example, {})
    assert "(120, 240)" in capsys.readouterr().out
