"""`micro` against the plain twin of `make studies`, on assays that hold many rules at once."""

from dataclasses import replace
from functools import cache
from itertools import product

import pytest

import phenomig_cli as phenomig
from studies.assays import Wall
from studies.families import LEVEL, TwinFamilies
from studies.ruled_assays import Recipe, RuledAssay

LANES = RuledAssay(
    seed=1,
    kind="lanes",
    width=40.0,
    pitch=80.0,
    tilt=0.5,
    side=120.0,
    speeds=(30.0, 60.0),
    phenotype=1.0,
    ecm=(1.0, 1.0),
    radius=40.0,
    weight="edge",
    kernel="dirac",
    epsilon=0.5,
    end=1.5,
)
ASSAYS = {
    "two types that steer round a pillar": replace(
        LANES,
        wall=Wall("pillar", (72.0, 78.0), 18.0),
        cues={"scent": "x1 / 40"},
        cell_types={"leader": {"share": 1, "initial": "x1 < 60"}, "follower": {"share": 2}},
        rules={
            "direction": Recipe("leader * (ahead(scent) > scent) + follower * (straight > 0)"),
            "speed": Recipe("1 - 0.8 * follower"),
            "turning": Recipe("3 * (h2 < 0.5)", "3"),
        },
    ),
    "unequal cells that go or grow in a channel": replace(
        LANES,
        wall=Wall("channel", (60.0, 54.0), 24.0, (0.6, 0.8)),
        weight="linear",
        speed_cv=0.5,
        traits={"vigour": {"type": "lognormal", "cv": 0.4}},
        growth={"rate": [0.4, 0.8], "death": 0.8},
        rules={
            "speed": Recipe("vigour * (0.5 + phenotype)"),
            "switching": Recipe("0.02 + (t > 1)", "1.02"),
            "phenotype": Recipe("0.5 * phenotype + 0.5 * ahead(ground)"),
            "division": Recipe("1 - phenotype"),
            "death": Recipe("x1 > 80"),
        },
    ),
}
FAMILIES = 10_000


@cache
def twin_of(name):
    return TwinFamilies(ASSAYS[name], FAMILIES)


@pytest.mark.parametrize("name", ASSAYS)
def test_micro_matches_the_twin(name, tmp_path):
    assert twin_of(name).p_value(ASSAYS[name].scenario(tmp_path, 1)) > LEVEL


def cases():
    """Every rule, dropped and weaker by a fifth. One of them is quick."""
    for name, assay in ASSAYS.items():
        for law, kept in product(assay.rules, (0, 0.8)):
            quick = (law, kept) == ("turning", 0.8)
            yield pytest.param(name, law, kept, marks=() if quick else pytest.mark.validation)


@pytest.mark.parametrize(("name", "law", "kept"), list(cases()))
def test_the_twin_can_tell_a_weaker_rule(name, law, kept, tmp_path):
    without = "pattern" if law == "phenotype" else "1"
    weaker = f"{kept} * ({ASSAYS[name].rules[law].text}) + (1 - {kept}) * {without}"
    scenario = phenomig.load(ASSAYS[name].scenario(tmp_path, 1), {f"rules.{law}": weaker})
    assert twin_of(name).p_value(scenario) < LEVEL
