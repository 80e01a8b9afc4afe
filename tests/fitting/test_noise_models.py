"""The noise of each kind of data, against laws that are known in closed form."""

import numpy as np
import pytest
from scipy import sparse

from phenomig_cli.analysis.fit_views import Feature, Meaning, TracksView
from phenomig_cli.fields.grid import Grid
from phenomig_cli.fitting.data.bin_noise import BinNoise, BinTable
from phenomig_cli.fitting.data.fluctuations import Fluctuations
from phenomig_cli.fitting.data.table import Measurements
from phenomig_cli.fitting.data.track_noise import TrackNoise
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.scenario.biology import Units

BINS = 400
SHARES = np.linspace(1, 3, BINS) / (2 * BINS)
CELLS = 40_000


def noise_of(observed, counts=True, totals=None):
    """Each cell falls into one bin, so the counts are multinomial."""
    index, zeros, expected = np.arange(BINS), np.zeros(BINS, int), CELLS * SHARES
    root = np.sqrt(SHARES)[:, None] * (np.eye(BINS) - SHARES)
    rows = Measurements(observed, zeros + 1.0, index, zeros, zeros + 1.0)
    bins = Bins(Grid((0,), (BINS,), (BINS,), (False,)), [np.column_stack([index, index + 1.0])])
    return BinNoise(
        BinTable("table", rows, bins, counts, totals, Units()),
        expected,
        observed - expected,
        expected**-0.5,
        Fluctuations(sparse.csr_array(root), index, zeros),
        gain=np.full(BINS, np.sqrt(CELLS)),
        parameters=0,
    )


def left_half(noise):
    return noise.covariance(1.0 * (np.arange(BINS) < BINS // 2)[:, None]).item()


@pytest.mark.parametrize("totals", [None, np.zeros(BINS, int)])
def test_counted_cells_have_the_binomial_variance(totals):
    one_sd = np.sqrt(CELLS * SHARES) * (-1) ** np.arange(BINS)
    noise = noise_of(CELLS * SHARES + one_sd, totals=totals)
    share = SHARES[: BINS // 2].sum()
    assert left_half(noise) == pytest.approx(CELLS * share * (1 - share))
    assert not noise.misfit


def test_counts_that_scatter_more_than_cells_get_the_rest_as_their_own_noise():
    expected = CELLS * SHARES
    noise = noise_of(np.random.default_rng(0).normal(expected, 2 * np.sqrt(expected)))
    assert noise.extra / expected == pytest.approx(3, rel=0.15)
    assert "2 times more" in noise.misfit and noise.chance < 1e-3


def test_the_noise_of_densities_is_as_large_as_their_residuals():
    expected = CELLS * SHARES
    noise = noise_of(np.random.default_rng(0).normal(expected, 5 * np.sqrt(expected)), counts=False)
    variances = np.diag(noise.covariance(np.eye(BINS)))
    assert (variances / expected).mean() == pytest.approx(25, rel=0.15)
    assert noise.freedom == BINS / 2


@pytest.mark.parametrize(("scatter", "warning"), [(1, ""), (3, "differ in speed 3 times")])
def test_tracks_are_replicates_by_family(scatter, warning):
    tracks = 40_000
    by_track = np.random.default_rng(0).normal(0, scatter / tracks**0.5, (tracks, 1))
    view = TracksView("film", None, [Meaning(Feature.SPREAD)], *[np.ones(1)] * 9)
    noise = TrackNoise(
        view, np.eye(1), np.eye(1), by_track, np.arange(tracks) // 2, np.zeros(tracks)
    )
    np.testing.assert_allclose(noise.by_replicate(np.eye(1)), by_track[::2] + by_track[1::2])
    assert warning in noise.warning and bool(warning) == bool(noise.warning)
