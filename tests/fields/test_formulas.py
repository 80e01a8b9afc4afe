"""Expressions, arrays and pictures."""

import math
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import small

import phenomig_cli as phenomig
from phenomig_cli.fields.averages import fine_averages
from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.fields.grid import Grid
from phenomig_cli.running.loading import checked_environment
from phenomig_cli.scenario.expression import parse_expression

GRID = {"spacing": 1}  # 2 by 3 cells
VALUES = np.array([[0.5, 1.25, 2.0], [3.0, 4.5, 1000.5]])


def start(path, **options):
    return checked_environment(
        small(grid=GRID, initial={"type": "file", "path": path} | options)
    ).initial_density


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x1^2 + 1", 19),
        ("-x1^2", -9),
        ("2^3^2", 512),
        ("1 < x1 <= 3", 1),
        ("(x1 > 3) + 2*(x2 != 0)", 2),
        ("x1 > 1 & x2 > 1", 0),
        ("x1 > 1 or not x2", 1),
        ("SIN(pi/2) × max(1, x1, 2) − t", 2.5),
        ("where(x2 < 0, hypot(x1, 4), 0) + x2 % 5", 8),
        ("1e-03 + 010", 10.001),
    ],
)
def test_expression_value(text, value):
    assert evaluate(parse_expression(text), [3.0, -2.0], 0.5) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').mkdir('made')", "holds only numbers"),
        ("open('made', 'w')", "holds only numbers"),
        ("x1.real", "holds only numbers"),
        ("[1 for _ in x1]", "holds only numbers"),
        ("sine(x1)", "Did you mean 'sin'"),
        ("y + 1", "unknown name 'y'"),
        ("1,5 + x1", "decimal comma"),
        ("2 x1", "write products with"),
        ("x3", "no axis x3"),
        ("(" * 300 + "1" + ")" * 300, "limit"),
        ("+".join(["x1"] * 1000), "limit"),
        ("1" * 20_000 + "+x1", "limit"),
        ("9^9^9^9 + x1", "not finite"),
        ("x2", r"ecm: it is negative \(-1\) at x1 = 1, x2 = -1"),
        ("1/(x1 - 1)^2", "ecm: it is not finite at x1 = 1,"),
        ("0.5 - t", "negative .* t = 0.5625"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_expression(text, message):
    with pytest.raises(phenomig.ScenarioError, match=message):
        checked_environment(small(ecm=text))
    assert not Path("made").exists()


def test_a_bare_place_is_named_but_a_seam_is_not_one():
    def layout(slow, **more):
        return {"type": "fields", "concentrations": {"fast": "x1 < 1", "slow": slow}} | more

    with pytest.raises(phenomig.ScenarioError, match=r"no substrate at x1 = 1\.00"):
        checked_environment(small(layout=layout("x1 > 1.5")))
    for whole in (layout("x1 > 1"), layout("x1 > 1.5", background="slow")):
        assert checked_environment(
            small(layout=whole)
        ).substrate_fractions().mean() == pytest.approx(0.5)


def test_overlapping_substrates_mix_by_share():
    environment = checked_environment(
        small(layout={"type": "fields", "concentrations": {"fast": 3, "slow": "x1"}})
    )
    assert evaluate(environment.speed, [1.0, 0.0]) == pytest.approx((3 * 2 + 0.6) / 4)
    assert evaluate(environment.phenotype, [1.0, 0.0]) == pytest.approx(0.75)


def test_initial_cells_are_exact_averages():
    plateau = {"type": "plateau", "along": "x2", "between": [-0.5, 1.5], "shoulder": 0.5}
    assert checked_environment(small(initial=plateau)).initial_density.mean() == pytest.approx(
        5 / 9, rel=1e-12
    )
    with pytest.raises(phenomig.ScenarioError, match="no cells"):
        checked_environment(small(initial="x1 > 5"))


TABLES = {
    "plain": "0.5,1.25,2\n3,4.5,1000.5\n",
    "semicolons": "0,5;1,25;2\r\n3;4,5;1000,5\r\n",
    "quoted": '"0,5","1,25",2\n3,"4,5","1000,5"',
    "tabs": "0,5\t1,25\t2\n3\t4,5\t1000,5",
    "spaces": " 0.5  1.25 2\n 3 4.5 1000.5",
    "spaces after commas": "0.5, 1.25, 2\n3, 4.5, 1000.5",
    "title and header": "Plate 3, día 2\n\na;b;c\n0,5;1,25;2\n;;\n3;4,5;1000,5;\n\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("table", TABLES)
def test_csv_variant(table, encoding):
    Path("cells.csv").write_bytes(TABLES[table].encode(encoding))
    np.testing.assert_allclose(start("cells.csv"), VALUES)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("1,2,3\n4,5", "line 2 has 2 values"),
        ("1,x,3\n4,5,6", "line 1, column 2"),
        ("#DIV/0!,2,3\n4,5,6", "line 1, column 1"),
        (" ,A,B\n1,0,1\n2,1,0", "row labels"),
        ("1,,3\n4,5,6", "line 1, column 2"),
        ("1,2,3\n4,nan,6", "line 2, column 2"),
        (",0,1\n0,5,6\n1,7,8", "row labels"),
        ("1;2,500\n3;4", "thousands"),
        ("1,2\n3,-4", r"negative \(-4\)"),
    ],
)
def test_bad_csv(table, message):
    Path("cells.csv").write_text(table)
    with pytest.raises(phenomig.ScenarioError, match=message):
        start("cells.csv")


def test_npy_axes_and_stretching():
    np.save("cells.npy", VALUES.repeat(7, axis=0))
    np.testing.assert_allclose(start("cells.npy"), VALUES)
    np.save("cells.npy", np.array([{}]))
    with pytest.raises(phenomig.ScenarioError, match="real numbers"):
        start("cells.npy")


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("kind", ["8 bit", "16 bit", "colour"])
def test_picture_has_x2_upwards(kind, suffix):
    seen = np.array([[255, 0], [51, 0], [0, 102]], np.uint8)  # the top left is brightest
    pixels = {
        "8 bit": seen,
        "16 bit": seen.astype(np.uint16) * 257,
        "colour": np.dstack([seen] * 3),
    }
    Image.fromarray(pixels[kind]).save(f"cells.{suffix}")
    np.testing.assert_allclose(start(f"cells.{suffix}", range=[1, 6]), [[1, 2, 6], [3, 1, 1]])
    np.testing.assert_allclose(
        start(f"cells.{suffix}", threshold=0.3), [[0, 0, 1], [1, 0, 0]], atol=1e-15
    )


def test_colour_channel_and_tiff_stack():
    Image.new("RGB", (2, 2), (255, 51, 0)).save("cells.png")
    assert start("cells.png", channel="green")[0, 0] == pytest.approx(0.2)
    pages = [Image.new("L", (3, 2), level) for level in (0, 51, 102, 255)]
    pages[0].save("stack.tif", save_all=True, append_images=pages[1:])
    scenario = small(
        domain={"x1": [0, 2], "x2": [0, 3], "x3": [0, 4]},
        grid=GRID,
        initial={"type": "file", "path": "stack.tif"},
    )
    np.testing.assert_allclose(
        checked_environment(scenario).initial_density[1, 2], [0, 0.2, 0.4, 1]
    )


@pytest.mark.parametrize("side", [8000, 100_000])
def test_a_huge_picture_is_refused_from_its_header(side):
    Image.new("L", (1, 1)).save("cells.png")
    content = bytearray(Path("cells.png").read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    Path("cells.png").write_bytes(content)
    with pytest.raises(phenomig.ScenarioError, match="50,000,000"):
        start("cells.png")


def test_a_gaussian_wraps_on_a_periodic_axis():
    blob = {"type": "gaussian", "center": [0, 0.5], "sigma": 0.15}
    density = checked_environment(small(boundary={"x1": "periodic"}, initial=blob)).initial_density
    assert density.mean() * 6 == pytest.approx(2 * math.pi * 0.15**2, rel=1e-6)


def test_a_remembered_average_serves_only_the_same_formula_grid_and_time():
    def mean(text, upper=1.0, time=0.0):
        grid = Grid((0.0,), (upper,), (4,), (False,))
        averages = fine_averages(parse_expression(text), grid, time)
        found = averages.mean()
        averages[:] = -1  # its caller may change it
        return found

    for _ in range(2):
        assert mean("2 - x1 + t") == pytest.approx(1.5)
        assert mean("3 - x1 + t") == pytest.approx(2.5)
        assert mean("2 + x1 + t") == pytest.approx(2.5)
        assert mean("2 - t + x1") == pytest.approx(2.5)
        assert mean("2 - x1 + t", upper=2.0) == pytest.approx(1)
        assert mean("2 - x1 + t", time=2.0) == pytest.approx(3.5)
