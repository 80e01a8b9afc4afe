"""What counts, tracks and points share: rows, comments, headers, marks, clocks and sheets."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest

from phenomig_cli.readers import limits
from phenomig_cli.readers.bins import read_bins
from phenomig_cli.readers.points import read_points
from phenomig_cli.readers.rasters import RasterChoice, read_raster
from phenomig_cli.readers.trackers import read_spots

HEADER, FIRST, SECOND = "track,time,x,n\n", "1,0,10,5\n1,6,20,5\n", "1,12,30,5\n"


def counts(content, sheet=None):
    found = read_bins(encoded(content), "count", {}, False, sheet)
    return found.time, found.centres[0], " ".join(found.notes)


def tracks(content, sheet=None):
    [spots] = read_spots(io.BytesIO(encoded(content)), {}, [sheet] if sheet else []).values()
    times = spots.frame if spots.time is None else spots.time
    return times, spots.position[:, 0], " ".join(words[0] for words in spots.notes)


def points(content):
    found = read_points(encoded(content), 1)
    return None, found.position[:, 0], " ".join(found.warnings)


def encoded(content):
    return content if isinstance(content, bytes) else content.encode()


def workbook(hidden=(), **sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


every_reader = pytest.mark.parametrize("read", [counts, tracks, points])


@every_reader
@pytest.mark.parametrize(
    ("content", "note"),
    [
        (HEADER + FIRST + "#1,9,99,5\n" + SECOND, "left out 1 row of numbers after a #"),
        (HEADER + FIRST + '# a remark,"unclosed\n' + SECOND, ""),
        (HEADER + FIRST + HEADER + SECOND, ""),
        ("Plate 3\n" + HEADER + FIRST + "Plate 3\n" + HEADER + SECOND, ""),
        ("# " + HEADER + FIRST + "# " + HEADER + SECOND, ""),
        ("# track, time, x, n in um\n" + HEADER + FIRST + SECOND, ""),
        ((HEADER + FIRST + SECOND).replace("time", "Timepoint"), ""),
        ((HEADER + FIRST + SECOND).replace("\n1,", "\n#1,"), ""),
        ("7,7,7,7\n" + HEADER + FIRST + SECOND, "1 row of numbers above its header"),
        ('"track" "time" "x" "n"\n"4" 1 0 10 5\n"2" 1 6 20 5\n"3" 1 12 30 5\n', "as R writes"),
        (",track,time,x,n\n0,,(h),(um),\n1,1,0,10,5\n2,1,6,20,5\n3,1,12,30,5\n", ""),
        *(
            (pack((HEADER + FIRST + SECOND).encode()), "")
            for pack in (gzip.compress, bz2.compress, lzma.compress)
        ),
    ],
    ids=lambda each: "packed" if isinstance(each, bytes) else None,
)
def test_every_kind_of_table_has_the_same_rows(read, content, note):
    times, places, notes = read(content)
    assert places.tolist() == [10, 20, 30]
    assert times is None or times.tolist() == [0, 6, 12]
    assert note in notes


@every_reader
@pytest.mark.parametrize(
    "rows",
    [
        "1;0,5;444;5\n1;6,5;1.054;5\n",
        "1;0,5;1.020;5\n1;6,5;1.054;5\n",
        "1;0;916;5\n1;6;1.088;5\n",
        "1;0;916,5;5\n1;6;1.088,5;5\n",
        "1;0;916;5\n1;6;1,088;5\n",
        "1;0;916;5\n1;6;1'088;5\n",
    ],
)
def test_a_mark_for_thousands_is_never_taken_as_decimal(read, rows):
    with pytest.raises(ValueError, match=r"line \d, column 'x'.*thousands"):
        read(HEADER.replace(",", ";") + rows)


@every_reader
@pytest.mark.parametrize(
    "places", [["1.020", "444.054"], ["1", "2", "3.125"], ["444", "1.054", "2.5"]]
)
def test_three_decimals_alone_are_no_thousands(read, places):
    rows = "".join(f"1;{n};{x};5\n" for n, x in enumerate(places))
    assert read(HEADER.replace(",", ";") + rows)[1].tolist() == list(map(float, places))


@every_reader
def test_a_stray_quotation_mark_loses_no_row(read):
    rows = '1,0,10,5,ok\n1,6,20,5,"5 inch\n1,12,30,5,ok\n1,18,40,5,ok\n'
    with pytest.raises(ValueError, match="quotation mark on line 3"):
        read(HEADER.replace("\n", ",remark\n") + rows)


@pytest.mark.parametrize("read", [counts, tracks])
@pytest.mark.parametrize(
    ("title", "cells", "seconds"),
    [
        ("time", ["0:00:00", "00:10:00.5", "25:00:00"], [0, 600.5, 90_000]),
        ("time", ["0 days 23:00:00", "1 days 01:00:00"], [82_800, 90_000]),
        ("time (h:mm)", ["0:00", "1:30"], [0, 5400]),
        ("Time [mm:ss]", ["0:00", "1:30"], [0, 90]),
        ("time", ["11:50 AM", "12:10 PM"], [42_600, 43_800]),
        ("timestamp", ["2024-02-28 23:50:00", "2024-02-29T00:10:00"], [0, 1200]),
    ],
)
def test_clock_times(read, title, cells, seconds):
    rows = "".join(f"1,{cell},{n},5\n" for n, cell in enumerate(cells))
    assert read(HEADER.replace("time", title) + rows)[0].tolist() == seconds


@pytest.mark.parametrize("read", [counts, tracks])
def test_excel_s_times_go_on_beyond_a_day(read):
    times = [datetime.time(12), datetime.datetime(1900, 1, 1, 0), datetime.timedelta(hours=36)]
    content = workbook(a=[HEADER.strip().split(","), *([1, t, 1, 5] for t in times)])
    assert (read(content)[0] / 3600).tolist() == [12, 24, 36]


@pytest.mark.parametrize(
    ("cell", "words"),
    [("1:30", "hours and minutes, or"), ("01/02/2024 1:30:00", "not known as a time")],
)
def test_an_ambiguous_clock_is_refused(cell, words):
    with pytest.raises(ValueError, match=words):
        counts(f"{HEADER}1,{cell},1,5\n")


def sheet(x):
    return [HEADER.strip().split(","), [1, 0, x, 5]]


@every_reader
def test_sheets_that_are_not_read_are_named(read):
    content = workbook(["old"], old=sheet(1), about=[["Made on Monday"]], A=sheet(2), B=sheet(3))
    _, places, notes = read(content)
    assert places.tolist() == [2]
    assert "sheet 'A' is read, and not 'old (hidden)', 'about' and 'B'" in notes
    if read is not points:
        assert read(content, "b")[1].tolist() == [3]
        assert read(content, "old")[1].tolist() == [1]
        with pytest.raises(ValueError, match=r"no sheet 'C'.*'old', 'about', 'A' and 'B'"):
            read(content, "C")


def test_a_grid_is_not_taken_from_a_hidden_sheet():
    content = workbook(["old"], old=[[1, 1], [1, 1]], new=[[1, 2], [3, 4]])
    raster = read_raster("a.xlsx", content, 2, RasterChoice())
    np.testing.assert_array_equal(raster.values, [[1, 2], [3, 4]])
    assert "'old (hidden)'" in raster.warnings[0]


def zipped(name):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(name, "a")
    return stream.getvalue()


@every_reader
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"PAR1\x15\x04", "a Parquet file"),
        (b"\x89HDF\r\n\x1a\n\0", "an HDF5 file"),
        (b"II*\0\x08\0\0\0", "a TIFF picture"),
        (b"\xd0\xcf\x11\xe0\xa1", "an old Excel workbook"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data"),
        (gzip.compress(HEADER.encode())[:-9], "cut short"),
        (zipped("tracks.csv"), "a ZIP archive"),
        (zipped("content.xml"), "OpenDocument"),
        (b"\x81\x8d" + bytes(range(256)), "not a text file"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_file_that_is_not_text_is_called_what_it_is(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_a_compressed_table_has_the_limit_of_a_plain_one(monkeypatch):
    monkeypatch.setattr(limits, "CSV_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacked, it is larger"):
        counts(gzip.compress((HEADER + FIRST * 100).encode()))


@every_reader
@pytest.mark.parametrize("places", [["1", "1.333", "1.667", "2"], ["500", "109.391", "870.004"]])
def test_whole_numbers_may_lie_among_those_with_three_decimals(read, places):
    rows = "".join(f"1,{n},{x},5\n" for n, x in enumerate(places))
    assert read(HEADER + rows)[1].tolist() == list(map(float, places))
