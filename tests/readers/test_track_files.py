"""One small set of tracks, written as each tracker writes it."""

import codecs
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import invoke, invoke_json

import phenomig_cli as phenomig
from phenomig_cli.readers import text
from phenomig_cli.readers.tables import columns

# Track, frame, and x, y, z in pixels of 0.5 µm. Frames are 10 minutes apart; track 2 has a gap.
POINTS = [
    (1, 0, 10, 20, 4), (1, 1, 16, 28, 4), (1, 2, 16, 30, 4), (1, 3, 20.5, 30, 4),
    (2, 1, 50, 50, 4), (2, 2, 52, 50, 4), (2, 4, 52, 56, 4),
]  # fmt: skip
SHUFFLED = [POINTS[i] for i in (4, 2, 6, 0, 5, 3, 1)]
MSD = np.array([(100 + 4 + 20.25 + 4) / 4, (136 + 24.25 + 36) / 3, (210.25 + 40) / 2]) / 4
SCALES = {"length_scale": "0.5 um", "time_scale": "10 min"}


def rows(pattern, points=SHUFFLED):
    return "".join(
        pattern.format(
            i=i, n=n, f=f, s=f + 1, x=x, y=y, z=z, X=x / 2, Y=y / 2, Z=z / 2, t=600 * f, m=10 * f
        )
        + "\n"
        for i, (n, f, x, y, z) in enumerate(points)
    )


KEYS = "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
NAMES = "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\n"
UNITS = ",,,(quality),(micron),(micron),(micron),(sec),\n"
SPOTS = rows("ID{i},{i},{n},1.5,{X},{Y},{Z},{t},{f}") + "ID90,90,,1.5,1,1,2,0,0\n"
IMARIS = "\r\nPosition\r\n ==================== \r\n"
IMARIS += "Position X,Position Y,Position Z,Unit,Category,Collection,Time,{}ID,\r\n"
SESSION = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<TrackMate version="7.14.0">'
    '<Model spatialunits="µm" timeunits="min"><AllSpots>'
    + rows('<Spot ID="{i}" FRAME="{f}" POSITION_T="{m}" '
           'POSITION_X="{X}" POSITION_Y="{Y}" POSITION_Z="0"/>',
           [*POINTS, (3, 0, 0, 0, 0), (3, 1, 90, 90, 0), (0, 0, 5, 5, 0)])
    + "</AllSpots><AllTracks>{}</AllTracks><FilteredTracks>"
    '<TrackID TRACK_ID="0"/><TrackID TRACK_ID="1"/></FilteredTracks></Model></TrackMate>'
)  # fmt: skip


def session(*tracks):
    edge = '<Edge SPOT_SOURCE_ID="{}" SPOT_TARGET_ID="{}"/>'
    return SESSION.format(
        "".join(
            f'<Track name="T{n}" TRACK_ID="{n}">{"".join(edge.format(*e) for e in edges)}</Track>'
            for n, edges in enumerate(tracks)
        )
    )


def particles(track):
    own = [point for point in POINTS if point[0] == track]
    return "<particle>" + rows('<detection t="{f}" x="{X}" y="{Y}" z="0.0" />', own) + "</particle>"


FILES = {
    "TrackMate, one header": (KEYS + SPOTS, {"length_scale": "1 um", "time_scale": "10 min"}),
    "TrackMate, three headers": (NAMES + NAMES + UNITS + SPOTS, {}),
    "TrackMate, four headers": (KEYS + NAMES + NAMES + UNITS + SPOTS, {}),
    "TrackMate session": (session([(1, 0), (2, 3), (1, 2)], [(4, 5), (5, 6)], [(7, 8)]), {}),
    "TrackMate export": (
        '<Tracks spaceUnits="micron" frameInterval="600.0" timeUnits="sec">'
        f"{particles(1)}{particles(2)}</Tracks>",
        {},
    ),
    "Manual Tracking": (
        " \tTrack n°\tSlice n°\tX\tY\tDistance\tVelocity\tPixel Value\n"
        + rows("{i}\t{n}\t{s}\t{x}\t{y}\t-1\t-1\t9"),
        SCALES,
    ),
    "MTrackJ": (
        "Nr,CID,TID,PID,x [micron],y [micron],t [min],D2P [micron]\n"
        + rows("{i},{n},1,{i},{X},{Y},{m},NA"),
        {},
    ),
    "MTrackJ data file": (
        "MTrackJ 1.5.1 Data File\nAssembly 1 FF0000\n"
        + "".join(
            f"Cluster {n} FF0000\nTrack 1 FF0000 true\n"
            + rows("Point {i} {x} {y} 1.0 {s}.0 1.0", part)
            for n, part in ((1, POINTS[:4]), (2, POINTS[4:]))
        )
        + "End of MTrackJ Data File\n",
        SCALES,
    ),
    "Imaris": (
        IMARIS.format("TrackID,") + rows("{X},{Y},{Z},µm,Spot,Position,{s},100000000{n},{i},\r"),
        {"time_scale": "10 min"},
    ),
    "trackpy": (",y,x,mass,frame,particle\n" + rows("{i},{y},{x},9.5,{f},{n}.0"), SCALES),
    "names like numbers": (
        "id,t,x,y\n" + rows("2_{n},{m},{x},{y}"),
        SCALES | {"time_scale": "1 min"},
    ),
    "semicolons and a title": (
        "Plate 3;;\n\nCell;Time (min);X (µm);Y (µm)\n"
        + rows("c{n};{m};{X};{Y}").replace(".", ",")
        + ";;;\n",
        {},
    ),
    "time points in minutes": (
        "track,Timepoint (min),x/um,Y in um\n" + rows("{n},{m},{X},{Y}"),
        {},
    ),
    "bare units, and a slice for depth": (
        "track,t,slice,x,y\n,mins,,UM,UM\n" + rows("{n},{m},3,{X},{Y}"),
        {},
    ),
    "pixels beside micrometres": (
        "track,time_mins,x [px],y [px],x [um],y [um]\n" + rows("{n},{m},{x},{y},{X},{Y}"),
        {},
    ),
    "rounding in a flat z": ("track,frame,x,y,z\n" + rows("{n},{f},{x},{y},4.000000{i}"), SCALES),
    "CellProfiler": (
        "ImageNumber,ObjectNumber,Location_Center_X,Location_Center_Y,TrackObjects_Label_50\n"
        + rows("{s},{i},{x},{y},{n}"),
        SCALES,
    ),
    "spaces": (
        "# track time_s x_um y_um\n" + rows("  {n}  {t} {X}   {Y}") + "2 1800 nan nan\n",
        {},
    ),
}


def read(content, name="tracks.txt", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return phenomig.tracks(name, **options)


def assert_right(found):
    np.testing.assert_allclose(found.msd, MSD, rtol=1e-9)
    np.testing.assert_allclose(found.lag, np.array([1, 2, 3]) / 6)
    assert (found.axes, found.tracks, found.points) == (["x1", "x2"], 2, 7)
    assert [each.value for each in found.drift] == pytest.approx([6.25, -8])  # y runs down


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_tracks(kind, encoding):
    content, options = FILES[kind]
    assert_right(read(content.encode(encoding), **options))


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("kind", ["MTrackJ", "TrackMate session", "semicolons and a title"])
def test_blocks_may_end_anywhere(kind, ending, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 47)
    monkeypatch.setattr(columns, "_ROWS_AT_ONCE", 2)
    assert_right(read(codecs.BOM_UTF8 + FILES[kind][0].replace("\n", ending).encode()))


@pytest.mark.parametrize(
    ("header", "row", "frames"),
    [
        ("frame,time (h)", lambda f: f"{f},{f / 6:.1f}", range(40)),
        ("time (h)", lambda f: f"{f / 6:.1f}", range(40)),
        ("frame,time (min)", lambda f: f"{f},{10 * f}", np.cumsum([2, 3, 2] * 13)),
        ("time (min)", lambda f: f"{10 * f}", [*range(20), *range(21, 40)]),
    ],
)
def test_rounded_times_and_many_gaps_keep_the_frames(header, row, frames):
    lines = [f"1,{row(f)},{f},{2 * f}\n" for f in frames]
    found = read(f"track,{header},x (um),y (um)\n" + "".join(lines))
    assert found.lag[0] == pytest.approx(1 / 6 * round(6 * found.lag[0]), rel=0.005)
    np.testing.assert_allclose(found.msd[-3:], 5 * np.round(6 * found.lag[-3:]) ** 2)
    assert "left out" not in " ".join(found.notes)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("track,time,x,y,z\n,(min),(um),(um),(nm)\n", "both 'um' and 'nm'"),
        ("track,time (min),x [um],y [um],z\n", "--z-scale"),
    ],
)
def test_each_axis_has_its_own_unit(header, words):
    with pytest.raises(phenomig.InputError, match=words):
        read(header + rows("{n},{m},{X},{Y},{i}"))


def test_doubtful_scales_and_axes_are_warned_of():
    steps = read("track,time,x,y\n" + rows("{n},{m},{x},{y}"), **SCALES)
    assert "in steps of 10" in " ".join(steps.warnings)
    assert "1D" in " ".join(read("track,frame,x,y\n" + rows("{n},{f},{x},"), **SCALES).warnings)


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Film 2"])
    book.active.append(
        ["TID", "PID", "x [micron]", "x [micron] - initial", "y [micron]", "t [mins]"]
    )
    for track, frame, x, y, _ in SHUFFLED:
        book.active.append([track, frame, x / 2, "=C2-$C$2", y / 2, 10 * frame])
    book.save("tracks.xlsx")
    assert_right(phenomig.tracks("tracks.xlsx"))


def test_imaris_times_come_from_their_own_file():
    header = "\nTime\n ==== \nTime,Unit,Category,Time,TrackID,ID,\n"
    Path("Time.csv").write_text(header + rows("{m},min,Spot,{s},{n},{i},"))
    Path("Position.csv").write_text(FILES["Imaris"][0], "utf-8")
    assert_right(phenomig.tracks("Position.csv", "Time.csv"))


def test_what_is_left_out_is_reported():
    notes = " ".join(read(FILES["TrackMate session"][0]).notes)
    assert "1 tracks that TrackMate's filters hide, 1 spots with no track" in notes
    assert "1 gap," in notes
    found = read(FILES["spaces"][0] + "7 0 1 1\n1 0 5 10\n")
    assert_right(found)
    assert (
        "1 spots with no position or time, 1 repeated rows, 1 tracks of a single point"
        in found.notes[0]
    )


def test_a_division_is_followed_down_both_daughters():
    family = [
        (1, 0, 0, 0, 0),
        (1, 1, 2, 0, 0),
        (1, 2, 4, 2, 0),
        (1, 2, 4, -2, 0),
        (1, 3, 4, -6, 0),
        (1, 3, 4, 6, 0),
    ]
    table = read(KEYS + NAMES + UNITS + rows("a,{i},{n},1,{x},{y},0,{t},{f}", family))
    assert table.tracks == 3
    assert table.msd == pytest.approx([(4 + 2 * 8 + 2 * 16) / 5, 40])
    assert "unrelated tracks, and there are 1" in " ".join(table.warnings)
    linked = read(session([(0, 1), (1, 2), (1, 5), (2, 3), (5, 6)]))
    assert linked.tracks == 3
    assert linked.pairs.tolist() == [4, 2, 1]


PLAIN = "track,t [min],x [um],y [um]\n"
BOMB = '<!DOCTYPE a [<!ENTITY b "bbbb"><!ENTITY c "&b;&b;&b;">]><Tracks spaceUnits="&c;"/>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "TID,PID,x [inch],y [inch],t [sec]\n" + rows("{n},{s},{x},{y},0"),
            "'inch'.*--length-scale.*--time-scale",
        ),
        (FILES["trackpy"][0], "--length-scale.*--time-scale"),
        (FILES["Imaris"][0], "only frame numbers: add --time-scale"),
        (
            KEYS + UNITS.replace("micron", "pixel") + rows("a,{i},{n},1,{x},{y},0,{f},{f}"),
            "ImageJ's default",
        ),
        (IMARIS.format("") + rows("{X},{Y},{Z},um,Spot,Position,{s},{i},"), "no track numbers"),
        (PLAIN + rows("{i},{m},{X},{Y}"), "no track in it has two points"),
        (PLAIN + rows("1,{m},{X},{Y}"), r"two places at one time \(lines"),
        (PLAIN + rows("{n},{m},{X},{Y}") + "1,40,1_0,2\n", "line 9, column 'x .um.': '1_0' is not"),
        (PLAIN + rows("{n},{m},{X},{Y}") + "Mean,15,2,2\n", "line 9 is a summary"),
        (PLAIN + rows("{n},{m},{X},{Y}").replace(".", ","), "line 2 has 6 cells"),
        (
            PLAIN.replace(",", ";") + "1;0;1,250;2\n1;10;3,500;2\n",
            "decimal comma or mark thousands",
        ),
        (
            PLAIN + "1,0,0,0\n1,10,1,0\n1,23.5,2,0\n1,38,3,0\n1,44,4,0\n1,54,5,1\n",
            "not evenly spaced",
        ),
        (PLAIN + "1,0,1,1\n1,10,1,1\n", "no cell moves"),
        (PLAIN, "no rows below it"),
        ("", "no header names the positions"),
        (FILES["MTrackJ data file"][0][:-30], "cut short"),
        (FILES["TrackMate session"][0][:-30], "cut short"),
        (BOMB, "No entity is expanded"),
        ("<html/>", "only TrackMate's"),
    ],
)
def test_a_refusal_names_the_cause(content, message):
    with pytest.raises(phenomig.InputError, match=message):
        read(content)


def test_several_files_are_pooled_each_with_its_own_scale():
    Path("a.csv").write_text(FILES["trackpy"][0])
    Path("b.csv").write_text("track,frame,x,y\n" + rows("{n},{f},{X},{Y}"))
    words = ["tracks", "a.csv", "b.csv", "--length-scale", "0.5 um", "--length-scale", "1 um"]
    facts = invoke_json(*words, "--time-scale", "10 min")
    assert facts["tracks"] == 4
    assert facts["msd"] == pytest.approx(MSD)
    refusal = invoke(*words, "--time-scale", "10 min", "--time-scale", "5 min", status=2).stderr
    assert "cannot be pooled" in refusal
    assert "has no unit" in invoke(*words, "--time-scale", "10", status=2).stderr


def test_units_after_spaces_stay_with_their_columns():
    Path("spaced.txt").write_text("track t [min] x [mm] y [mm]\n" + rows("{n} {m} {X} {Y}"))
    np.testing.assert_allclose(phenomig.tracks("spaced.txt").msd[:3], 1e6 * MSD)
