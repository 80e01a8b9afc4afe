"""Fits of scenarios with rules, traits and cell types."""

import numpy as np
import pytest
from fits import CENTRES, SPEED, counts, diffused, film, fit, holds, problem
from support import long

import phenomig_cli as phenomig

pytestmark = [pytest.mark.usefixtures("blank_pictures"), pytest.mark.filterwarnings("ignore")]

TRACKS = {"type": "tracks", "path": "tracks.csv", "position_error": 0}
COUNTS = {"type": "counts", "path": "counts.csv"}
VIGOUR = {"traits.vigour": {"type": "lognormal", "cv": 0.2}, "rules.speed": "vigour"}
APART = {"cell_types": {"a": {"initial": "x1 < 500"}, "b": {"initial": "3 * (x1 > 400)"}}}


@pytest.mark.parametrize(
    ("changes", "kept"),
    [
        ({"rules.speed": "1 + t"}, 25),
        ({"cues.scent": "x1 * t / 1000", "rules.turning": "1 + scent"}, 25),
        (APART, 25),
        ({"rules.division": "t > 0.1", "growth.rate": 0.1}, 40),
        (VIGOUR, 40),
    ],
)
def test_late_tracks_are_left_out_where_their_time_matters(changes, kept):
    film(late=15)
    found = problem(TRACKS, changes=changes)
    assert len(found.data[0].measured) == kept
    assert any("15 tracks" in warning for warning in found.warnings) == (kept == 25)


def test_copies_of_tracks_have_the_types_that_start_at_their_places():
    film()
    types = {"cell_types": {"a": {"initial": "x1 < 500"}, "b": {}}, "initial": "x1 > 500"}
    densities = problem(TRACKS, changes=types).data[0].condition.environment.type_densities
    assert not (densities[0] * densities[1]).any()


def test_a_rule_that_selects_the_tracked_cells_is_warned_of():
    film()
    changes = VIGOUR | {"rules.death": "vigour", "growth": {"rate": 0, "death": 1}}
    assert any("likelier to be tracked" in w for w in problem(TRACKS, changes=changes).warnings)


def test_a_measured_start_is_refused_beside_the_starts_of_types():
    counts(diffused)
    with pytest.raises(phenomig.ScenarioError, match="which type its first cells are"):
        problem(COUNTS | {"start": "data"}, changes=APART)


@pytest.mark.parametrize("rule", [{"speed": "1 + x1 / 500"}, {"direction": "exp(h1)"}])
def test_an_axis_that_only_a_rule_reads_keeps_its_grid(rule):
    counts(diffused)
    simulation = problem(COUNTS, changes={"initial": 1, "rules": rule}).data[0].simulation
    assert simulation._grids.for_counting()[0] >= len(CENTRES)


def test_a_parameter_takes_the_unit_of_its_bounds():
    counts(diffused)
    changes = {"parameters.lag": "6 h", "rules.speed": "t > lag"}
    [lag] = problem(COUNTS, {"parameters.lag": ["30 min", "1 d"]}, changes).space.parameters
    assert (lag.lower, lag.upper, lag.length_power, lag.time_power) == (0.5, 24, 0, 1)
    with pytest.raises(phenomig.ScenarioError, match="different kinds of unit"):
        problem(COUNTS, {"parameters.lag": ["30 min", "50 um"]}, changes)


@pytest.mark.validation
def test_tracks_give_the_spread_of_a_trait_beside_the_speed():
    variance = np.log1p(0.5**2)
    film(300, 8, lambda rng, cells: rng.lognormal(-variance / 2, variance**0.5, cells))
    found = fit(TRACKS, {SPEED: [5, 300], "traits.vigour.cv": [0.02, 2]}, VIGOUR).parameters
    assert holds(found[SPEED], 30)
    assert holds(found["traits.vigour.cv"], 0.5)


@pytest.mark.parametrize(("key", "is_fitted"), [("traits.vigour.cv", True), (SPEED, False)])
def test_distributions_are_fitted_only_by_a_model_that_can_shape_them(key, is_fitted):
    film()
    summaries = problem(TRACKS, {key: [0.02, 2]}, VIGOUR).data[0].summaries
    chosen = [meaning.feature == "distances" for meaning in summaries.meanings]
    assert set(summaries.fitted[chosen]) == {is_fitted}


@pytest.mark.validation
def test_tracks_give_the_spread_of_gamma_speeds():
    film(200, cv=0.8)
    changes = {"speed_distribution": {"type": "gamma", "cv": 0.3}}
    found = fit(TRACKS, {SPEED: [5, 300], "speed_distribution.cv": [0.05, 3]}, changes).parameters
    assert holds(found["speed_distribution.cv"], 0.8)


@pytest.mark.parametrize(
    ("key", "bounds", "changes", "shares_at", "truth"),
    [
        long(
            "parameters.lag",
            ["30 min", "1 d"],
            {SPEED: 60, "parameters.lag": "3 h", "rules.speed": "t > lag"},
            lambda t: diffused(t - 7),
            7,
        ),
        long(
            "cell_types.a.share",
            [0.05, 20],
            {"cell_types": {"a": 1, "b": 1}, "rules.speed": "1 + a"},
            lambda t: (3 * diffused(t) + diffused(t, 45)) / 4,
            3,
        ),
    ],
)
def test_counts_give_the_numbers_in_rules(key, bounds, changes, shares_at, truth):
    counts(shares_at)
    assert holds(fit(COUNTS, {key: bounds}, changes).parameters[key], truth)
