"""Outlines, and what they leave open, against geometry."""

import math

import numpy as np
import pytest
from scipy import ndimage
from support import long

from phenomig_cli.fields.grid import Grid
from phenomig_cli.fields.outlines.expressions import formula_outline
from phenomig_cli.fields.outlines.narrows import narrowest, split_cells
from phenomig_cli.fields.outlines.openings import openings, wall_normals
from phenomig_cli.fields.outlines.pixels import picture_outline
from phenomig_cli.scenario.expression import parse_expression


def grid(dimensions=2, cells=40, periodic=False):
    return Grid(*((each,) * dimensions for each in (0.0, 400.0, cells, periodic)))


def opened(text, on):
    return openings(formula_outline(parse_expression(text), on), on)


@pytest.mark.parametrize(
    ("text", "on", "volume", "tolerance"),
    [
        ("x1 > 203", grid(1), 203, 1e-8),
        ("abs(x1 - 203) < 0.001", grid(1), 399.998, 1e-6),
        ("hypot(x1 - 200, x2 - 200) > 150", grid(), math.pi * 150**2, 0.3),
        ("hypot(x1, x2) - 99.5", grid(), math.pi * 2500, 0.3),
        ("(x1 - x2) % 100 < 40", grid(periodic=True), 96_000, 1e-3),
        ("not (x1 < 100 or x2 < 100)", grid(), 70_000, 1e-3),
        ("(x1 > 100) * (x2 > 100)", grid(), 70_000, 1e-3),
        ("abs(x1 - 0.5*x2 - 101) < 0.0005", grid(), 160_000 - 0.4, 1e-3),
        ("exp(-((x1 - 0.5*x2 - 101)/0.001)^2)", grid(), 160_000 - 0.8 * math.log(2) ** 0.5, 1e-3),
        long("(x1 + x2 + x3) % 400 > 130", grid(3, 10, True), 130 * 400**2, 1),
        ("hypot(hypot(x1 - 200, x2), x3 - 200) > 150", grid(3, 10), 2 / 3 * math.pi * 150**3, 4000),
    ],
)
def test_open_volumes(text, on, volume, tolerance):
    assert opened(text, on).fraction.sum() * on.cell_volume == pytest.approx(volume, abs=tolerance)


def test_centroids_and_normals_of_a_slanted_wall():
    on = grid()
    found = opened("x2 > 100 + x1/2", on)
    places = on.points() + (found.centroids * on.spacing).reshape(-1, 2)
    centroid = np.average(places, axis=0, weights=found.fraction.ravel())
    assert centroid == pytest.approx([700 / 3, 325 / 3], abs=1e-4)
    normals = wall_normals(found.apertures)[1:-1][(found.fraction % 1 > 0)[1:-1]]
    assert len(normals) > 30
    np.testing.assert_allclose(normals[:, 0] / normals[:, 1], -0.5, atol=1e-6)


def test_gaps_and_thin_walls_are_measured():
    door = opened("abs(x1 - 200) < 30 and abs(x2 - 203) > 6", grid())
    assert narrowest(door.pieces, grid())[0].width == pytest.approx(1.2, rel=0.02)
    assert not split_cells(door.pieces, grid()).any()
    thin = opened("abs(x1 - 204) < 1", grid())
    assert narrowest(thin.pieces, grid())[1].width == pytest.approx(0.2)
    assert np.argwhere(split_cells(thin.pieces, grid()))[:, 0].tolist() == [20] * 40


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("dimensions", "pixels"), [(2, 64), (3, 32)])
def test_smoothing_leaves_every_pixel_on_its_side(dimensions, pixels, periodic):
    noise = np.random.default_rng(1).normal(size=(pixels,) * dimensions)
    closed = ndimage.gaussian_filter(noise, 0.8 * dimensions - 0.8) > 0
    outline = picture_outline(1.0 * closed, grid(dimensions, periodic=periodic), False)
    # Thin cells along x1, so that one face lies on each row of centres.
    probe = grid(dimensions).with_shape((2 * pixels, *[pixels] * (dimensions - 1)))
    share = openings(outline, probe).fraction.reshape(pixels, 2, -1).mean(axis=1).ravel()
    assert share[closed.ravel()].max() < 1
    assert share[~closed.ravel()].min() > 0
    assert share.mean() == pytest.approx(1 - closed.mean(), abs=0.01)


def test_rectangles_in_a_picture_keep_their_corners_and_discs_their_area():
    x, y = np.meshgrid(*[np.arange(200) + 0.5] * 2, indexing="ij")
    block = (x > 50) & (x < 80) & (y > 20) & (y < 70)
    fraction = openings(picture_outline(1.0 * block, grid(), False), grid()).fraction
    np.testing.assert_array_equal(fraction, ~block[::5, ::5])
    disc = picture_outline(1.0 * (np.hypot(x - 100.3, y - 100) > 30), grid(), False)
    assert 25 * openings(disc, grid()).fraction.sum() == pytest.approx(math.pi * 900, rel=0.003)


def test_a_small_array_is_a_set_of_blocks():
    blocks = np.array([[0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0.0]])
    fraction = openings(picture_outline(blocks, grid(), False), grid()).fraction
    np.testing.assert_array_equal(fraction, 1 - np.kron(blocks, np.ones((10, 10))))
