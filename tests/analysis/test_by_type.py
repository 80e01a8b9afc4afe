"""Results by cell type: in summaries, estimates, comparisons, sweeps, exports and pictures."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import loadmat
from support import invoke, invoke_json, solve

import phenomig_cli as phenomig
from phenomig_cli.analysis.accuracy import difference, sampled_answer, sampling_noise
from phenomig_cli.model.environment import Environment
from phenomig_cli.plots.drawing import draw
from phenomig_cli.plots.layout import layout_figure
from phenomig_cli.plots.runs import Plot

pytestmark = pytest.mark.usefixtures("blank_pictures")

ODD = "=$b$, c"  # a formula to a spreadsheet, mathematics to Matplotlib, and two words to VTK
MIXTURE = {
    "domain": {"x1": [0, 4]},
    "substrates": {"glass": {"speed": 1}},
    "sensing": {"radius": 0.2},
    "epsilon": 0.1,
    "time": {"end": 1, "save_every": 0.5},
    "grid": {"spacing": 0.1},
    "micro": {"cells": 4000},
    "cell_types": {"a": {"share": 1, "initial": "x1 < 1"}, ODD: {"share": 3}},
}
GROWING = {"growth": {"rate": 1.5}, "rules": {"division": "a"}}
GROWN_SHARE = math.exp(1.5) / (math.exp(1.5) + 3)


def mixture(**changes):
    return phenomig.load(MIXTURE | changes)


def write_mixture(**changes):
    Path("mix.yaml").write_text(yaml.safe_dump(MIXTURE | changes, sort_keys=False), "utf-8")


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.fixture
def tracked():
    scenario = mixture(
        traits={"time": {"type": "uniform", "between": [1, 2]}},
        growth={"rate": 1},
        micro={"cells": 500, "tracks": 20, "track_every": 0.1},
    )
    return phenomig.run(scenario, "micro", output="run.h5", threads=1)


def test_the_summary_has_each_types_share_mass_and_place():
    summary = solve(mixture(**GROWING), "meso").summary()
    first, second = summary["cell_types"].values()
    assert first["share"] == pytest.approx(GROWN_SHARE, rel=0.01)
    assert first["mass"] / first["initial_mass"] == pytest.approx(math.exp(1.5), rel=0.01)
    assert first["mass"] + second["mass"] == pytest.approx(summary["mass"])
    assert first["mean_position"][0] < 0.8
    assert second["mean_position"] == pytest.approx([2])


def test_run_gives_each_types_share_a_bar_that_holds():
    write_mixture(**GROWING)
    words = "run", "mix.yaml", "--tolerance", "5%", "--threads", 1
    found = invoke_json(*words)["cell_types"]["a"]
    assert abs(found["share"] - GROWN_SHARE) < found["share_error"] < 0.05
    [line] = (line for line in invoke(*words).stdout.splitlines() if line.startswith("a "))
    assert "±" in line


def test_a_samples_bar_allows_for_one_type_having_all_the_relatives():
    shares, bars = [], []
    for seed in range(20):
        run = solve(mixture(**GROWING, micro={"cells": 400, "seed": seed}), "micro")
        shares.append(run["type_share", -1][0])
        bars.append(sampled_answer(run, sampling_noise(run, [1]), 0, []).bars.type_shares[0])
    assert 2 * np.std(shares) < np.mean(bars) < 5 * np.std(shares)


def halves(left, right, seed=0):
    types = {left: {"initial": "x1 < 2"}, right: {"initial": "x1 > 2"}}
    return mixture(cell_types=types, micro={"cells": 4000, "seed": seed})


def test_types_that_swap_places_are_an_error_though_the_totals_agree():
    first, second = solve(halves("a", "b"), "meso"), solve(halves("b", "a"), "meso")
    assert difference(first, second, [0.1]) > 1
    exact = phenomig.compare(first, second)
    assert max(exact.l1) < 1e-9
    assert "By cell type, it is 200" in exact.verdict
    sampled = phenomig.compare(solve(halves("a", "b"), "micro"), second)
    assert all(sampled.exceeds_noise)
    assert ["by cell type" in finding for finding in sampled.findings] == [True]


@pytest.mark.parametrize("changes", [{}, GROWING], ids=["steady", "growing"])
def test_the_noise_by_type_is_honest(changes):
    exact = solve(mixture(**changes), "meso")
    samples = (mixture(**changes, micro={"cells": 2000, "seed": seed}) for seed in range(8))
    found = [phenomig.compare(solve(each, "micro"), exact, bin_width=0.2) for each in samples]
    assert not any(any(each.exceeds_noise) for each in found)
    ratio = np.mean([each.l1_by_type[-1] / each.noise_by_type[-1] for each in found])
    assert 0.65 < ratio < 1.15


def test_a_sweep_has_columns_by_type(sweeping_here):
    write_mixture()
    invoke("sweep", "mix.yaml", "--over", "cell_types.a.share=1,3", "--solver", "meso", "-o", "out")
    rows = rows_of("out/summary.csv")
    assert [float(row["type_share_a"]) for row in rows] == pytest.approx([0.25, 0.5])
    assert float(rows[0][f"type_mean_x1_{ODD}"]) == pytest.approx(2)


def test_commands_turn_to_meso_where_macro_cannot_take_the_cells(sweeping_here):
    write_mixture()
    assert invoke_json("compare", "mix.yaml")["runs"][1]["solver"] == "meso"
    swept = invoke_json("sweep", "mix.yaml", "--set", "cell_types=", "--over", "rules.speed=2,1+h1")
    assert [row["solver"] for row in swept["runs"]] == ["meso", "meso"]
    assert "one type" in invoke("converge", "mix.yaml", "--solver", "macro", status=2).output


def test_every_export_has_each_types_density(tracked):
    for kind in ("csv", "vtk", "mat"):
        invoke("export", "run.h5", "--to", kind)
    density = tracked["type_density"][:, 1]
    assert [float(r[f"type_density_{ODD}"]) for r in rows_of("run.csv")] == density.ravel().tolist()
    header = b"SCALARS type_density_%3D%24b%24%2C%20c double 1\nLOOKUP_TABLE default\n"
    assert header + density[-1].astype(">f8").tobytes() in Path("run.vtk").read_bytes()
    contents = loadmat("run.mat", squeeze_me=True)
    assert contents["cell_type"].tolist() == ["a", ODD]
    np.testing.assert_array_equal(contents["type_density"][:, 1], density)


def test_tracks_carry_their_type_and_traits(tracked):
    invoke("export", "run.h5", "--to", "tracks")
    invoke("tracks", "run.h5", "-o", "each.csv", "--plot", "tracks.png")
    for rows in map(rows_of, ("run-tracks.csv", "each.csv")):
        paths = [int(row["track"]) for row in rows]
        names = np.array(["a", f"'{ODD}"])[tracked["path_type"][paths]]
        assert [row["cell_type"] for row in rows] == names.tolist()
        assert [float(r["trait_time"]) for r in rows] == tracked["path_trait"][paths, 0].tolist()
    assert phenomig.tracks("run-tracks.csv").speed == phenomig.tracks("run.h5").speed


def test_pictures_tell_the_types_apart(tracked):
    def axes_of(kind, **options):
        return draw(Plot([tracked], kind, [1.0], {}, **options), [1.0]).axes

    curves = [bars.lines[0].get_ydata() for bars in axes_of("density")[0].containers]
    np.testing.assert_allclose(np.array(curves, float), tracked["type_density", -1])
    assert len(axes_of("density", together=True)[0].containers) == 1
    shares = [line.get_ydata() for line in axes_of("shares")[0].lines]
    np.testing.assert_array_equal(np.transpose(shares), tracked["type_share"])
    paths, bar = axes_of("tracks")
    np.testing.assert_array_equal(paths.collections[1].get_array()[:20], tracked["path_type"][:20])
    assert [label.get_text() for label in bar.get_yticklabels()] == ["a", r"=\$b\$, c"]


def test_the_preview_shows_cues_below_zero_and_where_each_type_starts():
    figure = layout_figure(Environment.of(mixture(cues={"scent": "x1 - 3 + t"})))
    drawn = {axes.get_ylabel(): axes for axes in figure.axes if axes.lines}
    start, end = drawn["cue scent, $t$ = 0 h"], drawn["cue scent, $t$ = 1 h"]
    assert start.get_ylim()[0] < start.lines[0].get_ydata()[0] == pytest.approx(-2.95)
    assert end.lines[0].get_ydata()[0] == pytest.approx(-1.95)
    assert np.count_nonzero(drawn["initial density of a"].lines[0].get_ydata()) == 10
