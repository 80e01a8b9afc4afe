"""The size of a pixel and the names of channels belong to the picture that is read."""

import io
import re

import numpy as np
import pytest
import tifffile

from phenomig_cli.readers.tiff import read_tiff


def ome(*images, **options):
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream, ome=True) as writer:
        for shape, size, names in images:
            facts = {"axes": "CYX", "PhysicalSizeX": size, "PhysicalSizeY": size}
            facts = {key: value for key, value in facts.items() if value}
            pixels = np.ones((len(names), *shape), np.uint8)
            writer.write(pixels, metadata=facts | {"Channel": {"Name": names}}, **options)
    return stream.getvalue()


def description_of(content):
    return tifffile.TiffFile(io.BytesIO(content)).pages[0].description


def described(shape, description):
    stream = io.BytesIO()
    pixels = np.ones(shape, np.uint8)
    tifffile.imwrite(stream, pixels, description=description.encode(), metadata=None)
    return stream.getvalue()


def imagej(axes="ZYX", shape=(5, 6, 8), **facts):
    stream, facts = io.BytesIO(), {"axes": axes, "unit": "um"} | facts
    pixels = np.ones(shape, np.uint8)
    tifffile.imwrite(stream, pixels, imagej=True, resolution=(0.5, 0.5), metadata=facts)
    return stream.getvalue()


OVERVIEW = ((8, 8), 50.0, ["label"])
FIELD = ((32, 64), 2.0, ["dapi", "laminin"])
HALVED = ((16, 32), 4.0, ["dapi", "laminin"])


@pytest.mark.parametrize(
    "images", [(OVERVIEW, FIELD), (FIELD, OVERVIEW), (HALVED, FIELD), (OVERVIEW, HALVED, FIELD)]
)
def test_size_and_names_are_those_of_the_ome_image_that_is_read(images):
    picture = read_tiff(ome(*images))
    assert picture.pixels.shape[2:] == (32, 64, 2)
    assert picture.pixel_size == (2, 2)
    assert picture.names == {"dapi": 0, "laminin": 1}
    assert picture.warnings == [f"the file holds {len(images)} pictures, and the largest is used."]


def test_ome_images_of_one_width_and_height_are_told_apart():
    assert read_tiff(ome(((32, 64), 50.0, ["label"]), FIELD)).pixel_size == (2, 2)


def test_an_uncalibrated_ome_image_borrows_no_size():
    assert read_tiff(ome(OVERVIEW, ((32, 64), None, ["dapi"]))).pixel_size == ()


def test_an_ome_image_in_another_file_lends_no_size():
    text = description_of(ome(((32, 64), 50.0, ["far"]), ((32, 64), 2.0, ["near"])))
    elsewhere = '<TiffData IFD="0"><UUID FileName="b.ome.tif">urn:uuid:b</UUID></TiffData>'
    text = re.sub(r'<TiffData IFD="0"[^>]*/>', elsewhere, text).replace('IFD="1"', 'IFD="0"')
    picture = read_tiff(described((32, 64), text))
    assert (picture.pixel_size, picture.names) == ((2, 2), {"near": 0})


def test_a_pyramid_has_the_size_of_its_base_and_a_level_saved_alone_has_none():
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream, ome=True) as writer:
        facts = {"PhysicalSizeX": 2.0, "PhysicalSizeY": 2.0}
        writer.write(np.ones((32, 64), np.uint8), subifds=1, metadata=facts)
        writer.write(np.ones((16, 32), np.uint8), subfiletype=1)
    whole = read_tiff(stream.getvalue())
    assert (whole.pixels.shape[2:4], whole.pixel_size, whole.warnings) == ((32, 64), (2, 2), [])
    assert read_tiff(described((16, 32), description_of(stream.getvalue()))).pixel_size == ()


@pytest.mark.parametrize(
    ("facts", "sizes"),
    [
        ({"zunit": "nm", "spacing": 8000}, (2, 2, 8)),
        ({"yunit": "mm", "spacing": 3}, (2, 2000, 3)),
        ({"unit": "nm", "yunit": "\\u00B5m", "zunit": "micron"}, (0.002, 2, 1)),
        ({}, (2, 2, 1)),
        ({"unit": "mm"}, (2000, 2000, 1000)),
        ({"spacing": -3}, (2, 2, 3)),
        ({"spacing": 0}, (2, 2)),
        ({"zunit": "pixel", "spacing": 3}, (2, 2)),
        ({"zunit": "sec"}, (2, 2)),
        ({"yunit": "pixel"}, ()),
        ({"unit": "inch"}, ()),
        ({"axes": "TYX"}, (2, 2)),
        ({"axes": "TYX", "spacing": 3}, (2, 2)),
        ({"axes": "CYX"}, (2, 2)),
        ({"axes": "TZYX", "shape": (2, 5, 6, 8)}, (2, 2, 1)),
    ],
)
def test_each_axis_of_imagej_has_its_own_unit_and_only_slices_have_a_spacing(facts, sizes):
    assert read_tiff(imagej(**facts)).pixel_size == pytest.approx(sizes)
