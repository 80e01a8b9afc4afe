"""The checks of `make studies`, on a few frozen assays."""

from dataclasses import replace

import numpy as np
import pytest
from support import frozen_assay, long

from phenomig_cli.scenario.rules import Rules
from studies import agreement, false_alarms, rules, trials
from studies.ruled_assays import RuledAssay
from studies.truths import Truth


@pytest.mark.parametrize(
    "name",
    [
        "specks on a ground where cells stop",
        "rings as wide as a flight",
        long("large specks"),
        long("narrow lanes with more ECM"),
        long("dots as wide as the sensing radius"),
        long("long flights over a ground where cells stop"),
        long("small dots of ECM on a ground where cells stop"),
        long("small dots that hold all the ECM"),
        long("short flights on lanes that hold all the ECM"),
    ],
)
def test_an_assay_is_right_or_warned_of(name):
    assert agreement.faults(agreement.measured(frozen_assay(name))) == []


def test_the_twin_can_tell_a_wrong_walk(tmp_path):
    assay = frozen_assay("wide dots that hold all the ECM")
    scenario = assay.scenario(tmp_path, 10)
    assert agreement.against_the_twin(assay, scenario) > 1e-3
    with_a_floor = replace(assay, ecm=(0.1, 1.0))
    assert agreement.against_the_twin(with_a_floor, scenario) < 1e-6


@pytest.mark.validation
def test_a_study_does_only_the_missing_trials(capsys):
    for _ in range(2):
        assert trials.conduct("false_alarms", 1)
    output = capsys.readouterr().out
    assert "1 of 1 trials to do" in output
    assert "0 of 1 trials to do" in output
    assert output.count(" alarms in ") == 4 * len(false_alarms.DESIGNS)


def test_the_truth_measures_a_known_error_through_its_own_noise():
    exact, rng = np.full((24, 24), 300.0), np.random.default_rng(3)
    truth = Truth(rng.poisson(exact, (4, 24, 24)), np.zeros(4), 1)
    error, least = truth.error(exact * (1 + 0.025 * rng.standard_normal(exact.shape)), 1)
    assert 0.01 < least < error == pytest.approx(0.02, abs=0.003)
    assert truth.error(exact, 1)[1] == 0


def test_random_assays_have_every_rule_and_every_way_for_cells_to_differ():
    assays = [RuledAssay.with_rules(seed) for seed in range(60)]
    assert assays[7] == RuledAssay.with_rules(7)
    assert {law for assay in assays for law in assay.rules} == set(Rules.model_fields)
    traits = {trait["type"] for assay in assays for trait in assay.traits.values()}
    assert traits == {"lognormal", "normal", "uniform"}
    assert {assay.wall.shape for assay in assays if assay.wall} == {"well", "pillar", "channel"}
    for part in ("cues", "cell_types", "speed_cv", "growth"):
        assert 10 <= sum(bool(getattr(assay, part)) for assay in assays) <= 50


def test_a_gap_in_one_cell_type_is_a_fault_unless_it_is_warned_of():
    exact = np.ones((4, 2, 24, 24))
    truth = Truth(exact.sum(axis=1), np.zeros(4), 1, exact)
    result = {
        ("density", -1): truth.densities[0],
        ("substrate_share", -1): [0],
        ("type_density", -1): exact[0] * np.reshape([1.1, 0.9], (2, 1, 1)),
        "type_density": None,
    }
    gaps = rules.gaps(truth, result)
    assert gaps == pytest.approx({"gap": 0, "type_gap": 0.1, "share_gap": 0, "mass_gap": 0})
    row = {"twin": 1, "macro": None}
    assert rules.faults(row | {"meso": gaps | {"warnings": []}}) == ["meso"]
    assert rules.faults(row | {"meso": gaps | {"warnings": ["too few nodes"]}}) == []
