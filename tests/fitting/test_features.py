"""The summaries of tracks against plain sums, and what the verdict makes of them."""

import numpy as np
import pytest
from fits import DISH, flights, saved_tracks
from scipy.special import i0, i1
from support import solve

import phenomig_cli as phenomig
from phenomig_cli.analysis.fit_views import Feature
from phenomig_cli.fitting.contract import Approximation
from phenomig_cli.fitting.model.condition import solve as solve_once
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.running.loading import checked_environment
from phenomig_cli.running.monitor import Monitor

pytestmark = [pytest.mark.usefixtures("blank_pictures"), pytest.mark.filterwarnings("ignore")]
SPEED = "substrates.dish.speed"


def scenario(paths, changes=None, vary=None, **keys):
    data = [{"type": "tracks", "path": saved_tracks(paths), **keys}]
    fit = {"vary": vary or {SPEED: [5, 300], "epsilon": [0.05, 10]}, "data": data, "starts": 1}
    return phenomig.load(DISH | {"fit": fit}, changes)


def by_meaning(data, values):
    return {
        (m.feature, m.line, m.frames, m.where): x
        for m, x in zip(data.summaries.meanings, values, strict=True)
    }


def test_the_summaries_are_the_plain_means_of_their_scores():
    paths = flights(20, 40, vigour=0.4, gamma=0.5)
    paths[3, 7] = paths[5, 30:] = np.nan
    [data] = FitProblem.of(scenario(paths)).data
    found, steps = by_meaning(data, data.observed), np.diff(paths, axis=1)
    squares = (steps**2).sum(axis=-1)
    typical = np.nanmedian(np.sqrt(squares)) ** 2
    pace = squares / (squares + typical) - np.nanmean(squares / (squares + typical))
    heading = steps / np.sqrt(squares + typical / 16)[..., None]
    course = (heading[:, 1:] * heading[:, :-1]).sum(axis=-1)
    plain = {
        (Feature.SPREAD, "along x2", 4, "on dish"): np.log(
            np.nanmean((paths[:, 4:, 1] - paths[:, :-4, 1]) ** 2)
        ),
        (Feature.DRIFT, "along x1", 1, "on dish"): np.nanmean(steps[..., 0]),
        (Feature.COURSE, "", 1, ""): np.nanmean(course),
        (Feature.ANGLES, "", 1, ""): np.nanmean(course**2),
        (Feature.LASTING, "", 4, ""): np.nanmean(pace[:, 4:] * pace[:, :-4]),
        (Feature.SPEED_BY_HEADING, "along x1", 1, ""): np.nanmean(pace * heading[..., 0]),
        (Feature.COURSE_BY_HEADING, "along x2", 1, ""): np.nanmean(
            (course - np.nanmean(course)) * (heading[:, :-1, 1] + heading[:, 1:, 1])
        ),
        (Feature.ALIGNMENT, "along a diagonal", 1, ""): np.nanmean(2 * heading.prod(axis=-1)),
        (Feature.PERIOD_SPREAD, "", 1, "from 0 to 3.25 h"): np.log(np.nanmean(squares[:, :13])),
    }
    assert {key: found[key] for key in plain} == pytest.approx(plain)
    for meaning, value in zip(data.summaries.meanings, data.observed, strict=True):
        if meaning.feature is Feature.BEYOND:
            far = ((paths[:, meaning.frames :] - paths[:, : -meaning.frames]) ** 2).sum(-1) ** 2
            assert value == pytest.approx(np.nanmean(far / (far + meaning.distance**4)))


def test_copies_are_rounded_as_the_tracks_were():
    paths = 5 * np.round(flights(200, 30, speed=10) / 5)
    [data] = FitProblem.of(scenario(paths, position_error=0)).data
    values, how = {SPEED: 10, "epsilon": 0.8}, Approximation("micro", cells=8)
    step = Feature.SPREAD, "along x1", 1, "on dish"
    measured, copied = (
        by_meaning(data, x)[step]
        for x in (data.observed, data.predict(values, how, Monitor().stop))
    )
    assert copied == pytest.approx(measured, abs=0.05)
    assert measured > np.log(2.5**2 / 2) + 0.4  # far more than without rounding


@pytest.mark.parametrize(
    ("rules", "cosine"),
    [
        ({"turning": "1 - 0.6 * h1"}, (1 - 0.8) / 0.6),
        # The chain of headings is reversible, with weights exp(h1) times each heading's normaliser.
        ({"direction": "exp(2 * straight + h1)"}, None),
    ],
)
def test_copies_start_in_their_steady_state(rules, cosine):
    if cosine is None:
        angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
        weights = np.exp(np.cos(angles)) * i0(np.abs(2 * np.exp(1j * angles) + 1))
        cosine = weights @ np.cos(angles) / weights.sum()
        assert cosine > i1(1) / i0(1) + 0.15
    micro = {"cells": 20_000, "tracks": 20_000, "track_every": 0.01}
    given = phenomig.load(DISH, {"rules": rules, "time.end": 0.01, "micro": micro})
    started = checked_environment(given).started_from(np.full((1, 2), 500.0), steady=True)
    steady = solve_once(started, "micro", Monitor().stop)["path_position"]
    assert np.diff(steady[..., 0], axis=0).mean() / 0.3 == pytest.approx(cosine, abs=0.015)
    assert (
        np.diff(solve(given, "micro")["path_position"][..., 0], axis=0).mean() / 0.3 < cosine - 0.1
    )


def fit(*arguments, **keys):
    return phenomig.fit(scenario(*arguments, **keys), threads=1)


def test_a_miss_is_named_with_its_rule_wherever_a_value_is_shown():
    found = fit(flights(60, 24, vigour=0.6))
    [warning] = [each for each in found.warnings if "does not describe" in each]
    assert "too few cells" in warning or "differ more from each other" in warning
    assert "a trait in `rules.speed`" in warning and f"gap is {found.data[0]['gap']:.2g}" in warning
    assert found.parameters[SPEED].verdict == "determined, but the model does not describe the data"
    assert "but the model does not describe" in (found.path / "parameters.csv").read_text("utf-8")
    assert "does not describe" in found.answer


@pytest.mark.validation
def test_longer_flights_uphill_do_not_pass_for_steering():
    vary = {SPEED: [5, 300], "epsilon": [0.05, 10], "sensing.radius": [2, 1000]}
    changes = {"ecm": "x1 / 1600", "boundary": "closed", "domain.x1": [0, 1600]}
    found = fit(flights(100, 48, hold=0.4), changes, vary)
    assert "keep their course longer when they head" in found.data[0]["misses"]


@pytest.mark.validation
def test_a_change_in_time_is_seen_and_can_be_fitted():
    paths = flights(60, 48, speed=40)
    paths[:, 25:] = paths[:, 24:25] + (paths[:, 25:] - paths[:, 24:25]) / 2
    assert "reads `t`" in " ".join(fit(paths).warnings)
    changes = {
        "parameters": {"onset": 3, "effect": 0.8},
        "rules.speed": "where(t > onset, effect, 1)",
    }
    vary = {
        SPEED: [5, 300],
        "epsilon": [0.05, 10],
        "parameters.effect": [0.1, 2],
        "parameters.onset": [1, 11],
    }
    found = fit(paths, changes, vary).parameters
    assert [found[key].value for key in (SPEED, "parameters.effect")] == pytest.approx(
        [40, 0.5], rel=0.04
    )
    assert 5 < found["parameters.onset"].value < 6.2  # the model's cells slow down only at a turn


def test_tracks_judges_the_distribution_too():
    alike, unlike = (phenomig.tracks(saved_tracks(flights(60, 40, gamma=cv))) for cv in (0, 1))
    assert (alike.model_describes, unlike.model_describes) == (True, False)
    assert unlike.gap > 0.2 and "too few cells" in " ".join(unlike.warnings)
