"""Imports follow the flow of the data."""

import re

import pytest
from support import ROOT

SHARED = {"arrays", "compiled", "dataset", "errors", "machine", "sources", "threads", "wording"}
MAY_IMPORT = {
    "scenario": set(),
    "model": {"scenario"},
    "solvers": {"scenario", "model"},
    "store": {"scenario"},
    "analysis": {"scenario", "model", "store"},
    "plots": {"scenario", "model", "store", "analysis"},
    "sweeps": {"scenario", "model", "solvers", "store", "analysis", "runner", "monitor"},
}


def imported(folder, pattern):
    texts = (path.read_text("utf-8") for path in (ROOT / "phenomig_cli" / folder).rglob("*.py"))
    return {name for text in texts for name in re.findall(pattern, text)}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_knows_only_those_before_it(layer):
    assert imported(layer, r"from phenomig_cli\.(\w+)")
    assert imported(layer, r"from phenomig_cli\.(\w+)") - SHARED - {layer} <= MAY_IMPORT[layer]
    assert not imported(layer, r"(?:from|import) (typer|rich)\b")


@pytest.mark.parametrize("solver", ["macro", "micro", "meso"])
def test_solvers_know_nothing_of_each_other(solver):
    assert imported(f"solvers/{solver}", r"solvers\.(macro|micro|meso)") == {solver}
