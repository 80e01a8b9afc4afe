"""A few of the random assays of `make studies`."""

import numpy as np
import pytest
from support import long

from studies import agreement, false_alarms, trials
from studies.truths import Truth


@pytest.mark.parametrize("seed", [19, 30, *map(long, [3, 4, 41, 138, 165, 1021, 1048])])
def test_a_random_assay_is_right_or_warned_of(seed):
    assert agreement.faults(agreement.trial(seed)) == []


def test_the_twin_can_tell_a_wrong_walk(tmp_path):
    assay = agreement.Assay.drawn(69)
    scenario = assay.scenario(tmp_path, 10)
    assert agreement.against_the_twin(assay, scenario) > 1e-3
    with_a_floor = agreement.Assay(**vars(assay) | {"ecm": (0.1, 1.0)})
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
