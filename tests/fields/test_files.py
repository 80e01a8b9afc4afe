"""From photographs and tables to fields."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile
from support import invoke, invoke_json, lanes, one_substrate

import phenomig_cli as phenomig
from phenomig_cli.plots.layout import layout_figure
from phenomig_cli.running.loading import checked_environment, scenario_warnings

BOX = {"domain": {"x1": [0, 160], "x2": [0, 120]}, "time.end": 1, "grid.spacing": 10}
LANE = np.tile(np.abs(np.arange(160) - 49.5) < 20, (120, 1))  # as on screen


def start(path, kind="file", changes=BOX, **options):
    return checked_environment(
        lanes(1, changes | {"initial": {"type": kind, "path": path} | options})
    )


def pixels(environment):
    return np.flip(environment.initial.data.values, 1).T


def photograph(noise, **options):
    counts = 900 + 600 * LANE + np.random.default_rng(0).normal(0, noise, LANE.shape)
    tifffile.imwrite("a.tif", counts.astype(np.uint16), **options)
    return "a.tif"


@pytest.mark.parametrize("threshold", [1200, "auto", 1200 / 65535])
def test_a_threshold_in_counts_or_found_or_as_a_share(threshold):
    np.testing.assert_array_equal(pixels(start(photograph(40), threshold=threshold)), LANE)


@pytest.mark.parametrize("cure", [{"smooth": "1.5 um"}, {"despeckle": 4}])
def test_specks_are_removed(cure):
    inner = np.abs(np.abs(np.arange(160) - 49.5) - 20) > 4
    wrong = [
        (pixels(start(photograph(170), threshold=1200, **c)) != LANE)[:, inner].sum()
        for c in ({}, cure)
    ]
    assert wrong[0] > 300
    assert wrong[1] == 0


def test_a_vanished_pattern_is_reported_in_counts():
    assert "900 to 1500 in raw counts" in scenario_warnings(start(photograph(0), threshold=9))[0]
    with pytest.raises(phenomig.ScenarioError, match="900 to 1500 in raw counts"):
        start(photograph(0), threshold=0.5)


def test_the_preview_draws_the_outline_over_the_picture():
    [axes] = layout_figure(start(photograph(40), threshold="auto")).subfigs[-1].axes
    assert axes.images[0].get_array().std() > 250 / 65535
    assert set(axes.collections[0].get_paths()[0].vertices[:, 0].round(6)) == {30, 70}


CALIBRATIONS = {
    "imagej": {"imagej": True, "resolution": (1 / 0.65, 1 / 0.65), "metadata": {"unit": "micron"}},
    "ome": {
        "ome": True,
        "metadata": {"PhysicalSizeX": 650, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.65},
    },
    "plain": {"resolution": (1e4 / 0.65, 1e4 / 0.65), "resolutionunit": "centimeter"},
    "given": {},
}


@pytest.mark.parametrize("source", CALIBRATIONS)
def test_the_domain_and_lengths_in_pixels_follow_from_a_picture(source):
    changes = {"time.end": 1, "grid.spacing": "8 px", "substrates.lane.speed": "2 pixels/min"}
    changes |= {"pixel_size": "650 nm"} if source == "given" else {}
    environment = start(photograph(40, **CALIBRATIONS[source]), changes=changes)
    np.testing.assert_allclose(environment.scenario.domain.bounds, [(0, 104), (0, 78)], rtol=1e-6)
    assert environment.grid.shape == (20, 15)
    assert environment.speeds[-1] == pytest.approx(78)
    assert scenario_warnings(environment) == []


def test_a_printers_resolution_is_no_calibration():
    photograph(40, resolution=(72, 72), resolutionunit="inch")
    with pytest.raises(
        phenomig.ScenarioError, match=r"does not say its pixel size\. Add `pixel_size`"
    ) as caught:
        start("a.tif", changes={"time.end": 1, "grid.spacing": 8})
    assert len(caught.value.problems) == 1


def test_a_spacing_is_rounded_to_divide_the_domain():
    scenario = lanes(1, BOX | {"domain": {"x1": [0, 904.8], "x2": [0, 676]}, "grid.spacing": 5})
    assert scenario.grid.spacing == (904.8 / 181, 676 / 135)
    Path("s.yaml").write_text(phenomig.load(scenario).to_yaml())
    assert "rounded" not in invoke("check", "s.yaml").stderr
    assert (
        "rounded to 4.9989 x 5.00741" in invoke("check", "s.yaml", "--set", "grid.spacing=5").stderr
    )
    assert invoke_json("macro", "s.yaml", "--set", "grid.spacing=50")["mass"] == pytest.approx(
        904.8 * 676
    )


def test_stretching_is_warned_of_with_its_likely_cure():
    np.savetxt("text.txt", LANE[::10, ::10], delimiter="\t")
    np.savetxt("list.csv", np.arange(1, 61).reshape(30, 2), delimiter=",")
    tifffile.imwrite("narrow.tif", LANE[:, :40].astype(np.uint8))
    photograph(40, **CALIBRATIONS["imagej"])
    cures = {
        "text.txt": "orientation: picture",
        "list.csv": "type: points",
        "narrow.tif": "make x2 480 long",
        "a.tif": "it measures 104 x 78",
    }
    for name, cure in cures.items():
        assert cure in scenario_warnings(start(name))[0]
    assert scenario_warnings(start("text.txt", orientation="picture")) == []


@pytest.mark.parametrize(
    "table",
    [
        "X,Y\n15,25\n15,21\n155,5\n",
        "Area,Mean,X,Y\n1,2,15,25\n1,2,15,21\n1,2,155,5\n",
        " ,Label,XM,YM\n1,well 3 1,15,25\n2,well 3 1,15,21\n3,well 3 1,155,5\n",
        "x,y,z,type\n15,25,0,a\n15,21,0,b\n155,5,0,a\n",
        "Position X [mm];Position Y [mm]\n0,015;0,025\n0,015;0,021\n0,155;0,005\n",
        "x2\tx1\n95\t15\n99\t15\n115\t155\n",
    ],
)
def test_positions_are_refused_as_a_grid_and_read_as_points(table):
    Path("cells.csv").write_text(table)
    with pytest.raises(phenomig.ScenarioError, match="type: points"):
        start("cells.csv")
    expected = np.zeros((16, 12))
    expected[1, 9], expected[15, 11] = 2, 1
    np.testing.assert_allclose(
        100 * start("cells.csv", "points").initial_density, expected, atol=1e-12
    )
    with pytest.raises(phenomig.ScenarioError, match="outside the domain, first on line"):
        start("cells.csv", "points", length_scale="1 m")


def test_an_empty_last_column_is_a_gap():
    Path("grid.csv").write_text("a,b,c\n1,2,\n3,4,\n")
    with pytest.raises(phenomig.ScenarioError, match="line 2, column 3: it is empty"):
        start("grid.csv")
    Path("grid.csv").write_text("1,2,\n3,4,\n")
    assert "every row ends in an empty cell" in scenario_warnings(start("grid.csv"))[0]


def test_a_workbook():
    def save(*rows):
        book = openpyxl.Workbook()
        sheet = book.create_sheet("after an empty one")
        for row in rows:
            sheet.append([None, *row])
        book.save("grid.xlsx")
        return "grid.xlsx"

    values = start(save(["Plate 3"], [], ["a", "b"], [0.1, 2], [1e-7, "4"])).initial.data.values
    np.testing.assert_array_equal(values, [[0.1, 2], [1e-7, 4]])
    for rows, message in (
        ([["a", "b"], [1], [2]], "column 2: it is empty"),
        ([[1, "#DIV/0!"]], "column 2"),
        ([["X", "Y"], [1, 2]], "type: points"),
    ):
        with pytest.raises(phenomig.ScenarioError, match=message):
            start(save(*rows))
    Path("grid.xlsx").write_bytes(Path("grid.xlsx").read_bytes()[:-50])
    with pytest.raises(phenomig.ScenarioError, match="not a whole XLSX"):
        start("grid.xlsx")


@pytest.mark.parametrize("last", ["Total,,30,40", "3,Mean,15,20", "3,Max,20,30"])
def test_a_summary_row_is_not_a_cell(last):
    Path("cells.csv").write_text(f"id,Label,X,Y\n1,,10,10\n2,,20,30\n{last}\n")
    with pytest.raises(phenomig.ScenarioError, match="line 4 is a summary"):
        start("cells.csv", "points")


@pytest.mark.parametrize(
    ("table", "more"),
    [
        ("id,X [UM]\n7,50\n", {}),
        ("x [px],x [um]\n100,50\n", {"length_scale": "0.5 um"}),
    ],
)
def test_points_take_their_first_column_and_a_unit_in_capitals(table, more):
    Path("cells.csv").write_text(table)
    scenario = one_substrate(initial={"type": "points", "path": "cells.csv", **more})
    assert checked_environment(scenario).start_points == pytest.approx(-4 + 0.5)


@pytest.mark.parametrize("title", ["x [um]", "x (µm)", "x in um", "X / um", "x um", "x [ um ]"])
@pytest.mark.parametrize("beside", [("", ""), (" area (um2)", " 7"), (",n", ",7")])
def test_a_unit_after_a_space_stays_with_its_column(title, beside):
    Path("cells.csv").write_text(f"{title}{beside[0]}\n50{beside[1]}\n", "utf-8")
    scenario = one_substrate(initial={"type": "points", "path": "cells.csv"})
    assert checked_environment(scenario).start_points == pytest.approx(-4 + 0.5)
