"""The `fit` section and its files: read as meant, or refused with the cause."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from fits import CENTRES, LINE, SPEED, by_time, diffused, exact_counts, problem, scenario, table
from support import invoke, invoke_json

import phenomig_cli as phenomig
from phenomig_cli.fitting.problem import FitProblem

COUNTS = {"type": "counts", "path": "counts.csv"}
SQUARE = {"domain.x2": [100, 1100], "initial": 1}


@pytest.fixture(autouse=True)
def counts(own_folder):
    exact_counts()


@pytest.mark.parametrize(
    "section", [{"vary": {SPEED: [1, 2]}, "data": [COUNTS | {"path": "gone.csv"}]}, {"vray": 1}]
)
def test_other_commands_ignore_the_section(section):
    for name, data in (("a", LINE), ("b", LINE | {"fit": section})):
        Path(f"{name}.yaml").write_text(yaml.safe_dump(data | {"name": "same"}))
    assert invoke_json("macro", "a.yaml")["path"] == invoke_json("macro", "b.yaml")["path"]
    assert "b.yaml:" in invoke("fit", "b.yaml", status=2).stderr
    assert ("vray" in invoke("check", "b.yaml").stderr) == ("vray" in section)


def test_paths_follow_their_file_and_overrides_reach_into_the_section():
    Path("sub").mkdir()
    data = [COUNTS | {"path": "../counts.csv", "set": {"ecm": {"type": "file", "path": "m.npy"}}}]
    np.save("sub/m.npy", np.arange(1.0, 9))
    Path("sub/s.yaml").write_text(
        yaml.safe_dump(LINE | {"fit": {"vary": {SPEED: [1, 99]}, "data": data}})
    )
    changes = {f"fit.vary.{SPEED}": ["0.1 um/min", "1 um/min"], "fit.data.0.set.sensing.radius": 7}
    found = FitProblem.of(phenomig.load("sub/s.yaml", changes))
    (speed,) = found.space.parameters
    assert (speed.lower, speed.first, speed.upper) == pytest.approx((6, 30, 60))
    assert found.data[0].condition.scenario.sensing.radius == (7, 7)
    assert [Path(path).name for path in found.inputs] == ["m.npy", "counts.csv"]


@pytest.mark.parametrize(
    ("key", "bounds", "changes", "expected"),
    [
        ("Substrates.GLASS.speed", ["1 mm/d", 90], {}, (1000 / 24, 90)),
        ("sensing.radius.1", [5, "0.1 mm"], {}, (20, 100)),
        ("rates.turning", ["1 /min", "1 /s"], {}, (60, 3600)),
        ("growth.death.1", [0, "2.4 /d"], {}, (0, 0.1)),
        ("growth.capacity", ["100 /mm", 3], {"population": 9, "growth.rate": 1}, (0.1, 3)),
        ("ecm.slope", [0, "5 /mm"], {"ecm": "linear"}, (0, 0.005)),
        ("epsilon", [0, 1], {}, (0, 1)),
        ("ecm", [1, 2], {}, (1, 2)),
        ("initial.center.0", [0, "1 mm"], {}, (0, 1000)),
        ("substrates.glass.phenotype", [-1, 2], {}, (0, 1)),
    ],
)
def test_any_number_may_vary_between_bounds_with_units(key, bounds, changes, expected):
    found = problem(COUNTS, {key: bounds}, changes)
    (parameter,) = found.space.parameters
    assert (parameter.lower, parameter.upper) == pytest.approx(expected, abs=1e-4)
    low, high = (
        found.data[0].condition.at({key: x}).scenario for x in (parameter.lower, parameter.upper)
    )
    assert low != high


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"substrates.glas.speed": [1, 2]}, "Use one of glass"),
        ({"epsilom": [1, 2]}, "Did you mean 'epsilon'"),
        ({"epsilon": ["1 um", 2]}, "wrong dimension"),
        ({"epsilon": [2, 1]}, "first bound must be below"),
        ({"epsilon": 3}, "a list in square brackets"),
        ({"kernel": [1, 2]}, "not a number"),
        ({"grid.spacing": [1, 2]}, "how to simulate"),
        ({"sensing.radius.2": [1, 2]}, "entries 0 to 1"),
        ({"sensing.radius": [1, 30], "sensing.radius.0": [1, 30]}, "same number"),
    ],
)
def test_a_bad_key_to_vary_is_refused(vary, message):
    with pytest.raises(phenomig.ScenarioError, match=message):
        problem(COUNTS, vary)


@pytest.mark.parametrize(
    ("header", "time", "x", "options"),
    [
        ("Time (min),X1 [mm],Cells", 60, 1e-3, {}),
        ("t,x,n", 1, 1, {}),
        ("frame,x1,count", 2, 2, {"time_scale": "30 min", "length_scale": 0.5}),
        ("a,b [mm],c", 1, 1e-3, {"columns": {"time": "A", "x1": "b", "count": "c"}}),
    ],
)
def test_tables_in_other_units_and_names_are_the_same(header, time, x, options):
    rows = [
        (t * time, c * x, round(5000 * n))
        for t in (40, 10, 20)
        for c, n in zip(CENTRES, diffused(t), strict=True)
    ]
    plain, other = (
        problem(COUNTS | each).data[0]
        for each in ({}, options | {"path": table("o.csv", header, rows)})
    )
    assert other.condition.scenario.time.saved == [0, 10, 20, 40]
    np.testing.assert_allclose(other.bins.edges, plain.bins.edges, atol=1e-9)
    np.testing.assert_array_equal(other.observed[np.argsort(other.place)], plain.observed)


def test_x_and_y_run_from_the_top_left():
    table(
        "counts.csv", "time,x,y,count", [(1, x, y, x + y) for x in (250, 750) for y in (250, 750)]
    )
    data = problem(COUNTS, None, SQUARE).data[0]
    assert data.observed[np.argsort(data.place)].tolist() == [1000, 500, 1500, 1000]
    assert data.bins.edges[1].tolist() == [[100, 600], [600, 1100]]


def test_replicates_by_row_with_missing_values_and_unequal_bins():
    rows = [
        (1, x, name, n)
        for name in "AB"
        for x, n in ((50, 4), (350, "NA" if name == "A" else 0), (800, 9))
    ]
    found = problem(COUNTS | {"path": table("r.csv", "time,x1,replicate,count", rows)})
    assert found.data[0].rows.replicate.tolist() == [0, 0, 1, 1, 1]
    assert found.data[0].bins.edges[0].tolist() == [[0, 100], [100, 600], [600, 1000]]
    assert "1 missing" in found.notes[0]


def test_densities_with_a_unit_are_converted():
    by_time("d.csv", "time,x1,density (cells/mm)", {1: np.full(25, 300)})
    data = {"type": "densities", "path": "d.csv"}
    assert problem(data, None, {"population": 300}).data[0].observed[0] == pytest.approx(0.3)
    assert "bare numbers" in problem(data).warnings[0]


@pytest.mark.parametrize(("changes", "peak"), [({}, 80), ({"population": 1}, 2)])
def test_a_measured_start_keeps_its_cells_and_its_steps(changes, peak):
    by_time("counts.csv", "time,x1,count", dict.fromkeys((3, 5), 80 * (CENTRES < 400)))
    data = problem(COUNTS | {"start": "data"}, None, changes).data[0]
    start = data.condition.environment.initial_density
    np.testing.assert_allclose(start, peak * (np.arange(100) < 40), atol=1e-9)
    assert data.condition.scenario.time.saved == [3, 5]
    np.testing.assert_allclose(
        data.expected(np.tile(data.bins.masses(start), 2)), data.observed, atol=1e-6
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,x1,count\n1,250,3\n1,750,-1", {}, "line 3 has a negative count"),
        ("time,x1,count\n1,250,3\n1,250,4", {}, "lines 2 and 3 have the same time"),
        ("time,x1,count\n0,250,3\n0,750,4", {}, "no time after the start"),
        ("time,x1,count\n1,250,0\n1,750,0", {}, "holds no cells"),
        ("time,x1,amount\n1,250,3", {}, "no column `count`"),
        ("time,x1,count\n1,250,3", {"columns": {"count": "cnt"}}, "Did you mean 'count'"),
        ("frame,x1,count\n1,250,3", {}, "Add `time_scale`"),
        ("time,x1,count\n1,2500,3\n1,7500,4", {}, "100% of its bins lie outside"),
        ("time,x1,count\n1,0,3\n1,500,4", {}, "not their edges"),
        ("time,x1,count\n1,100,3\n1,230,4\n1,280,4", {}, "not the centres of evenly"),
        ("time,x1,x2,count\n1,250,1,3\n1,250,2,4", {}, "the domain lacks"),
        ("time,x1,count\n1,250,3\n1,750,many", {}, "line 3, column 'count'"),
        ("time,x1 [px],count\n1,250,3\n1,750,4", {}, "in pixels"),
    ],
)
def test_a_bad_table_is_refused(text, options, message):
    Path("counts.csv").write_text(text)
    with pytest.raises(phenomig.ScenarioError, match=message):
        problem(COUNTS | options)


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        ([(1, x, 9) for x in (250, 750, 1250)], {}, "33% of its bins lie outside"),
        ([(1, 250, 9), (1, 750, 3)], {"walls": "x1 > 500"}, "25% of its cells lie in walls"),
        ([(1, 250, 9), (1, 750, 1), (2, 250, 10)], {}, "no count of 0"),
        ([(1, 250, 9), (1, 750, 9), (2, 250, 20), (2, 750, 9)], {}, "add `growth`"),
        ([(1, 250, 0.3), (1, 750, 0.7)], {}, "not whole numbers"),
        ([(1, x, 1.2 if x == 50 else 900) for x in range(50, 1000, 100)], {}, "not whole numbers"),
    ],
)
def test_a_doubtful_table_is_reported(rows, changes, message):
    table("counts.csv", "time,x1,count", rows)
    assert [each for each in problem(COUNTS, None, changes).warnings if message in each]


def test_a_message_about_tracks_names_a_key_in_a_fit_and_a_flag_in_tracks():
    rows = [(n, t, 100 + 50 * n + t * t % 7) for n in range(9) for t in range(20)]
    table("a--z-scale.csv", "track,frame,x", rows)
    data = {"type": "tracks", "path": "a--z-scale.csv"}
    with pytest.raises(phenomig.ScenarioError, match=r"a--z-scale\.csv: .* add `time_scale` with"):
        problem(data)
    with pytest.raises(phenomig.InputError, match="add --time-scale with"):
        phenomig.tracks("a--z-scale.csv")
    warnings = problem(data | {"time_scale": 1}).warnings
    assert [each for each in warnings if each.endswith("pixels, set `length_scale`.")]


def test_a_point_that_may_mark_thousands_is_refused():
    table("counts.csv", "time,x1,count", [(1, 250, 920), (1, 750, 1.165)])
    with pytest.raises(phenomig.InputError, match=r"line 3.* 1\.165 could mark thousands"):
        problem(COUNTS)


def test_strays_among_tracks_are_reported_and_jitter_is_not():
    rng = np.random.default_rng(0)
    x, y = (
        300 + rng.normal(0, 8, (40, 20)).cumsum(axis=1),
        rng.uniform(0, 30, (40, 1)) + np.zeros(20),
    )
    y = y + 900 * (np.arange(40) < 25)[:, None] + rng.normal(0, 2, y.shape)
    table(
        "t.csv",
        "track,time [h],x [um],y [um]",
        [(c, f, x[c, f], y[c, f]) for c, f in np.ndindex(40, 20)],
    )
    lanes = {
        "domain.x2": [0, 1000],
        "initial": 1,
        "walls": "not (x2 > 970 or 70 < x2 < 100 or 900 < x2 < 930)",
    }
    tracks = {"type": "tracks", "path": "t.csv"}
    assert problem(tracks, None, lanes).warnings == []
    assert "inside walls" in problem(tracks | {"orientation": "array"}, None, lanes).warnings[0]
    with pytest.raises(phenomig.ScenarioError, match=r"outside the domain.*length_scale"):
        problem(tracks | {"length_scale": 2}, None, lanes)


def test_a_request_that_cannot_be_met_is_refused():
    for arguments, options, message in (
        ([COUNTS, COUNTS], {}, "listed twice"),
        (COUNTS, {"solver": "micro"}, "no noise"),
        (COUNTS | {"set": {"epsilon": "far"}}, {}, r"fit.data\[0\].set"),
    ):
        with pytest.raises(phenomig.ScenarioError, match=message):
            problem(arguments, **options)
    with pytest.raises(phenomig.InputError, match="no `fit` section"):
        phenomig.fit(LINE)
    with pytest.raises(phenomig.InputError, match="changes in time"):
        phenomig.fit(scenario(COUNTS, None, {"ecm": "1 + t*x1"}, solver="macro"))
