"""A fit does its work once, and keeps within its time and its memory."""

import tracemalloc

import numpy as np
import pytest
from fits import SPEED, exact_counts, filmed_in_a_window, fit, holds, problem, scenario, table
from scipy.special import ndtr

import phenomig_cli as phenomig
from phenomig_cli.analysis.fit_panels import row_of
from phenomig_cli.common import machine
from phenomig_cli.common.errors import InputError
from phenomig_cli.fitting.data import binned
from phenomig_cli.fitting.model import densities
from phenomig_cli.fitting.model.grids import Grids
from phenomig_cli.model import assay
from phenomig_cli.readers.bins import read_bins
from phenomig_cli.solvers import datasheet
from phenomig_cli.solvers.micro import facets

pytestmark = pytest.mark.usefixtures("blank_pictures")

COUNTS = {"type": "counts", "path": "counts.csv"}
TRACKS = {"type": "tracks", "path": "tracks.csv", "time_scale": 1, "position_error": 0}
DISH = {"domain.x2": [0, 1000], "initial": 1}


def long_counts(bins, times, replicates):
    edges, hours = np.linspace(0, 1000, bins + 1), np.linspace(0, 40, times + 1)[1:]
    shares = np.diff(ndtr((edges - 500) / np.sqrt(40**2 + 360 * hours[:, None])))
    counts = np.random.default_rng(0).poisson(50 * bins * shares, (replicates, times, bins))
    places = np.meshgrid(range(replicates), hours, (edges[1:] + edges[:-1]) / 2, indexing="ij")
    rows = np.stack([*places, counts], axis=-1).reshape(-1, 4)
    return table("counts.csv", "replicate,time,x1,count", rows)


def film():
    """With far more turns than frames, so that it shows only speed² × ε."""
    rows = filmed_in_a_window(np.random.default_rng(0), 150, 8, 1, 60, 0.02, 1000)
    table("tracks.csv", "track,frame,x1,x2", rows)


def calls_of(monkeypatch, module, name):
    calls, plain = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or plain(*given))
    return calls


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_walls_are_outlined_and_sorted_once(monkeypatch):
    film()
    outlines = calls_of(monkeypatch, assay, "outline_of")
    sortings = calls_of(monkeypatch, facets, "_listing")
    fit(TRACKS, changes=DISH | {"walls": "x1 + x2 > 1950"})
    assert (len(outlines), len(sortings)) == (1, 1)


def test_the_grid_does_not_follow_very_narrow_bins():
    long_counts(4000, 1, 1)
    data = problem(COUNTS).data[0]
    assert Grids(data.condition, data.bins).near([100]) == (400,)
    coarse = np.diff(ndtr((np.linspace(0, 1000, 101) - 500) / 100)) / 10
    exact = np.diff(ndtr((np.linspace(0, 1000, 4001) - 500) / 100))
    assert np.abs(data.bins.masses(coarse) - exact).sum() < 0.002  # flat pieces would leave 0.02


def test_a_table_is_read_with_no_object_for_each_cell():
    content = (
        "time,x1,count\n" + "".join(f"{n // 99},{n % 99},17\n" for n in range(20_000))
    ).encode()
    assert peak_bytes(lambda: read_bins(content, "count", {}, False)) < 20_000 * 200


@pytest.mark.parametrize("shape", [(15_000, 4, 1), (25, 4, 600)])
def test_the_noise_of_a_long_table_takes_no_dense_matrix(shape, monkeypatch):
    peaks, plain = [], binned.BinNoise
    monkeypatch.setattr(
        binned,
        "BinNoise",
        lambda *a, **k: (
            peaks.append(peak_bytes(lambda: row_of(plain(*a, **k).view(), ""))) or plain(*a, **k)
        ),
    )
    long_counts(*shape)
    assert fit(COUNTS, solver="macro").parameters[SPEED].value == pytest.approx(60, rel=0.03)
    assert peaks[0] < 60_000 * 300


def test_nothing_is_solved_where_it_would_take_too_long(monkeypatch):
    def priced(environment, solver, *rest, plain=densities.solve):
        assert datasheet(solver).cost(environment, 1).seconds < 10
        return plain(environment, solver, *rest)

    monkeypatch.setattr(densities, "solve", priced)
    exact_counts()
    result = fit(COUNTS, {SPEED: [1e-30, 1e30]}, starts=3, solver="macro")
    assert holds(result.parameters[SPEED], 60)
    assert any(f"No start was drawn with {SPEED} above" in note for note in result.notes)


def test_a_profile_that_is_cut_short_says_so():
    film()
    given = scenario(TRACKS, {SPEED: [1, 1e6], "epsilon": [1e-9, 5]}, DISH | {"epsilon": 0.02})
    result = phenomig.fit(given, threads=1, time_limit=1)
    epsilon = result.parameters["epsilon"]
    assert epsilon.lower is None and "were not tried" in epsilon.verdict
    assert any("values of epsilon below" in warning for warning in result.warnings)


def test_a_first_guess_that_cannot_be_afforded_is_refused():
    film()
    with pytest.raises(InputError, match="even a rough solve at epsilon = 1e-10"):
        fit(TRACKS, {"epsilon": [1e-12, 5]}, DISH | {"epsilon": 1e-10})


def test_a_search_that_the_price_stops_is_not_taken_for_the_best_fit(monkeypatch):
    monkeypatch.setattr("phenomig_cli.fitting.estimator.allowance._TIMES_DEARER", 1.2)
    film()
    given = scenario(TRACKS, {"epsilon": [1e-3, 5]}, DISH | {SPEED: 60, "epsilon": 0.2})
    with pytest.raises(InputError, match="draw the fit towards epsilon"):
        phenomig.fit(given, threads=1, time_limit=0.01)


def test_too_little_memory_is_refused_before_any_solve(monkeypatch):
    exact_counts()
    solves = calls_of(monkeypatch, densities, "solve")
    monkeypatch.setattr(machine, "available_memory", lambda: 3e8)
    with pytest.raises(InputError, match=r"would need about .* of memory.*grid\.spacing"):
        fit(COUNTS, changes={"domain.x2": [0, 1000], "grid.spacing": 0.4})
    assert not solves
