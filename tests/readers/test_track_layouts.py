"""Random tracks, written in many ways, and the tables that could mislead."""

import csv
import gzip
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import invoke, invoke_json

import phenomig_cli as phenomig

CELLS, FRAMES = 6, 12
SCALES = {"length_scale": "1 um", "time_scale": "10 min"}


def walks(seed=0, axes=2):
    """(cell, frame, axis), in µm. Frames are ten minutes apart."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(100, 900, (CELLS, 1, axes))
    return (start + rng.normal(0.5, 3, (CELLS, FRAMES, axes)).cumsum(axis=1)).round(2)


def msd(paths):
    return [np.nanmean(((paths[:, n:] - paths[:, :-n]) ** 2).sum(axis=-1)) for n in (1, 2, 3)]


def lines(pattern, paths, first=0):
    """`i` counts rows, `n` tracks, `f` frames and `s` frames from 1. `m` is in minutes."""
    rows = (
        pattern.format(
            i=n * FRAMES + f, n=n + 1, f=f + first, s=f + first + 1, m=10 * (f + first),
            **dict(zip("xyz", paths[n, f], strict=False)),
        )
        for n, f in np.ndindex(paths.shape[:2])
    )  # fmt: skip
    return "\n".join(rows) + "\n"


def read(text, **options):
    Path("a.csv").write_text(text, "utf-8")
    return phenomig.tracks("a.csv", **options)


def assert_same(found, paths):
    assert (found.tracks, found.frame_time) == (len(paths), pytest.approx(1 / 6))
    assert found.msd[:3] == pytest.approx(msd(paths))
    drift = (paths[:, -1] - paths[:, 0]).mean(axis=0) * 6 / (FRAMES - 1)
    assert [each.value for each in found.drift] == pytest.approx(drift * [1, -1, 1][: len(drift)])


# Titles for the track, the time and x, y, z, with {} where the unit goes.
LAYOUTS = [
    ("track", "time [{}]", "x [{}]", "y [{}]", "z [{}]"),
    ("TRACK_ID", "POSITION_T ({})", "POSITION_X ({})", "POSITION_Y ({})", "POSITION_Z ({})"),
    ("Tracking ID", "Time ({})", "X pos ({})", "Y pos ({})", "Z pos ({})"),
    ("particle", "t_{}", "x_{}", "y_{}", "z_{}"),
    ("Cell", "Timepoint ({})", "Position X in {}", "Position Y in {}", "Position Z in {}"),
    ("trackId", "t/{}", "Object_Center_0 ({})", "Object_Center_1 ({})", "Object_Center_2 ({})"),
]


@settings(max_examples=120)
@given(
    seed=st.integers(0, 1000),
    axes=st.sampled_from([2, 3]),
    layout=st.sampled_from(LAYOUTS),
    length=st.sampled_from([("um", 1), ("µm", 1), ("nm", 1e3), ("mm", 1e-3)]),
    time=st.sampled_from([("s", 600), ("min", 10), ("h", 1 / 6), ("clock", 0)]),
    form=st.sampled_from([",", ";", "\t", "|", "decimal commas", "xlsx"]),
    quirks=st.sets(st.sampled_from(["capitals", "index", "title", "gz", "comment", "pages"])),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_the_same_tracks_are_read_however_they_are_written(
    seed, axes, layout, length, time, form, quirks, encoding
):
    paths, rng = walks(seed, axes), np.random.default_rng(seed)
    units = ["", time[0].replace("clock", "s"), *[length[0]] * axes]
    header = [title.format(unit) for title, unit in zip(layout, units, strict=False)]
    header = [title.upper() for title in header] if "capitals" in quirks else header
    rows = [
        [
            n,
            f * time[1] if time[1] else f"{f // 6}:{f % 6}0:00",
            *(paths[n, f] * length[1]).round(6).tolist(),
        ]
        for n, f in rng.permutation(list(np.ndindex(CELLS, FRAMES))).tolist()
    ]
    order = rng.permutation(len(header))
    header, *rows = ([row[n] for n in order] for row in (header, *rows))
    if "index" in quirks:
        header, rows = ["", *header], [[n, *row] for n, row in enumerate(rows)]
    rows[20:20] = [header] * ("pages" in quirks) + [["# lost", 3]] * ("comment" in quirks)
    rows = [["Film 2"], []] * ("title" in quirks) + [header, *rows]
    if form == "xlsx":
        book, stream = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(stream)
        content = stream.getvalue()
    else:
        csv.writer(text := io.StringIO(), delimiter=form if len(form) == 1 else ";").writerows(rows)
        content = text.getvalue().replace(".", "." if len(form) == 1 else ",").encode(encoding)
    Path("tracks").write_bytes(gzip.compress(content) if "gz" in quirks else content)
    assert_same(phenomig.tracks("tracks"), paths)


@pytest.mark.parametrize(
    ("header", "pattern", "axes"),
    [
        ("ID of track\ttime index\tcell row\tcell col", "{n}\t{f}\t{y}\t{x}", 2),
        ("ImageNumber,track,A_AreaShape_Center_X,A_AreaShape_Center_Y", "{s},{n},{x},{y}", 2),
        ("Line,Track N,Time Sample N,X,Y", "{i},{n},{s},{x},{y}", 2),
        ("Frame,Tracking ID,Lineage ID,Position X (µm),Position Y (µm)", "{s},{n},{n},{x},{y}", 2),
        ("index,axis-0,axis-1,axis-2,track_id", "{i},{f},{y},{x},{n}", 2),
        ("track_id,axis-0,axis-1,axis-2,axis-3", "{n},{f},{z},{y},{x}", 3),
        ("frame,label,centroid-0,centroid-1,track_id", "{f},{i},{y},{x},{n}", 2),
        ("frame,trackId,parentTrackId,Object_Center_0,Object_Center_1", "{f},{n},0,{x},{y}", 2),
    ],
)
def test_each_program_s_axes_come_out_the_right_way_round(header, pattern, axes):
    paths = walks(axes=axes)
    assert_same(read(f"{header}\n{lines(pattern, paths)}", **SCALES), paths)


def test_columns_are_named_and_a_refusal_lists_them():
    Path("a.csv").write_text(
        "who,when,east,south,z\n" + lines("{n},{f},{x},{y},{z}", walks(axes=3))
    )
    words = ["tracks", "a.csv", "--length-scale", "1 um", "--time-scale", "10 min"]
    assert "'who', 'when', 'east', 'south' and 'z'" in invoke(*words, status=2).stderr
    words += ["--columns", "track=who", "--columns", "frame=When,x=east,y=south"]
    assert invoke_json(*words)["msd"][:3] == pytest.approx(msd(walks(axes=3)))
    flat = invoke_json(*words, "--columns", "z=none")
    assert flat["msd"][:3] == pytest.approx(msd(walks(axes=3)[..., :2]))
    assert flat["drift"][1]["value"] < 0
    for pair, cause in [
        ("trak=who", "'track'"),
        ("x=south", "each role once"),
        ("z=up", "no column"),
    ]:
        assert cause in invoke(*words, "--columns", pair, status=2).stderr


TRACKMATE = "ID,TRACK_ID,TRACK_VISIBLE,POSITION_X,POSITION_Y,POSITION_T,FRAME\n"


@pytest.mark.parametrize("mark", ["ø", "Ã¸", "?", "", "None", "-1", "no track"])
def test_spots_with_no_track_and_hidden_tracks_are_left_out(mark):
    text = TRACKMATE + lines("{i},{n},1,{x},{y},{f},{f}", walks())
    text += lines("{i}," + mark + ",,{x},{y},{f},{f}", walks(1))
    found = read(text + lines("{i},1{n},0,{x},{y},{f},{f}", walks(2)), **SCALES)
    assert_same(found, walks())
    assert "72 spots of tracks that TrackMate's filters hide, 72 spots with no" in found.notes[0]


def test_btrack_s_made_up_positions_are_gaps():
    text = "ID t x y dummy\n" + lines("{n} {f} {x} {y} False", walks()) + "1 12 0 0 True\n"
    assert_same(read(text, **SCALES), walks())


CELLPROFILER = "ImageNumber,Location_Center_X,Location_Center_Y,TrackObjects_Label_50"


@pytest.mark.parametrize(
    "text",
    [
        f"{CELLPROFILER},Metadata_Well\n"
        + lines("{s},{x},{y},{n},A1", walks())
        + lines("{s},{x},{y},{n},A2", walks(1), first=FRAMES),
        f"{CELLPROFILER},Metadata_Site,Metadata_File\n"
        + lines("{f}1,{x},{y},{n},1,a{f}", walks())
        + lines("{f}2,{x},{y},{n},2,b{f}", walks(1)),
        "track,frame,x,y,FOV\n"
        + lines("{n},{f},{x},{y},1", walks())
        + lines("{n},{f},{x},{y},2", walks(1)),
        "".join(TRACKMATE + lines("{i},{n},1,{x},{y},{f},{f}", walks(n)) for n in range(2)),
    ],
    ids=["running on", "taking turns", "starting again", "under two headers"],
)
def test_films_in_one_table_are_kept_apart(text):
    found = read(text, **SCALES)
    assert_same(found, np.vstack([walks(), walks(1)]))
    assert [film["tracks"] for film in found.films] == [CELLS, CELLS]


@pytest.mark.parametrize("header", [TRACKMATE, "a,track,b,x,y,c,frame\n"])
def test_films_that_nothing_tells_apart_are_refused_until_their_column_is_named(header):
    text = header.replace("\n", ",run\n")
    text += "".join(lines(f"{{i}},{{n}},1,{{x}},{{y}},{{f}},{{f}},{n}", walks(n)) for n in range(2))
    with pytest.raises(phenomig.InputError, match=r"two places at one time.*`film`.*'run'"):
        read(text, **SCALES)
    assert_same(read(text, columns={"film": "run"}, **SCALES), np.vstack([walks(), walks(1)]))


def test_a_second_film_that_runs_on_unmarked_is_warned_of():
    text = lines("{s},{x},{y},{n}", walks()) + lines("{s},{x},{y},{n}", walks(1), first=FRAMES)
    assert "6 jump at once" in read(f"{CELLPROFILER}\n{text}", **SCALES).warnings[0]


def test_pooled_conditions_are_warned_of():
    text = lines("{n},{f},{x},{y},ctrl", walks()) + lines("{n},{f},{x},{y},drug", walks(1))
    warnings = read("track,frame,x,y,Condition\n" + text, **SCALES).warnings
    assert "'ctrl' and 'drug', which are pooled" in warnings[0]


def test_sheets_are_films():
    book = openpyxl.Workbook()
    for seed in range(2):
        sheet = book.create_sheet(f"well {seed}")
        for row in csv.reader(
            io.StringIO("track,frame,x,y\n" + lines("{n},{f},{x},{y}", walks(seed)))
        ):
            sheet.append(row)
    book.save("a.xlsx")
    found = phenomig.tracks("a.xlsx", sheet="*", **SCALES)
    assert_same(found, np.vstack([walks(), walks(1)]))
    assert [film["name"] for film in found.films] == ["a.xlsx, well 0", "a.xlsx, well 1"]


@pytest.mark.parametrize(
    "second", ["track,frame,x,y", "track.1,frame.1,x.1,y.1", ",Track 2,Frame 2,X 2,Y 2"]
)
def test_blocks_side_by_side_are_refused(second):
    pattern = "{n},{f},{x},{y}," + "," * second.startswith(",") + "{n},{f},{y},{x}"
    with pytest.raises(phenomig.InputError, match="side by side"):
        read(f"track,frame,x,y,{second}\n" + lines(pattern, walks()), **SCALES)


def test_other_columns_of_positions_get_a_note():
    found = read(
        "track,frame,x,y,XM,YM,Slice\n" + lines("{n},{f},{x},{y},1,1,{i}", walks()), **SCALES
    )
    assert "no positions are taken from 'XM', 'YM' and 'Slice'" in found.notes[0]


@pytest.mark.parametrize("pause", [120, 47])
def test_a_pause_in_imaris_s_times_is_not_spread_over_all_frames(pause):
    header = "\nPosition\n ==== \nPosition X,Position Y,Unit,Category,Time,TrackID,ID,\n"
    Path("Position.csv").write_text(header + lines("{x},{y},um,Spot,{s},{n},{i},", walks()))
    times = "".join(f"{10 * f + pause * (f > 5)},min,Spot,{f + 1},1,{f},\n" for f in range(FRAMES))
    Path("Time.csv").write_text("\nTime\n ==== \nTime,Unit,Category,Time,TrackID,ID,\n" + times)
    found = phenomig.tracks("Position.csv", "Time.csv")
    assert found.frame_time == pytest.approx(1 / 6)
    assert found.msd[0] == pytest.approx(msd(np.insert(walks(), 6, np.nan, axis=1))[0])


def test_times_against_frames():
    text = "track,frame,t [min],x,y\n" + lines("{n},{f},{m},{x},{y}", walks())
    assert "a pause" in read(text.replace(",110,", ",230,"), **SCALES).warnings[0]
    with pytest.raises(phenomig.InputError, match="run against its times"):
        read(text.replace(",11,110,", ",11,-10,"), length_scale="1 um")


def test_times_of_day_pass_midnight():
    text = "track,time,x [um],y [um]\n" + lines("{n},<{f}>,{x},{y}", walks())
    for frame in range(FRAMES):
        text = text.replace(f"<{frame}>", f"{(23 + frame // 6) % 24}:{frame % 6}0:00")
    assert_same(read(text), walks())


@pytest.mark.parametrize("wobble", [0.001, 0.2])
def test_a_z_that_only_wobbles_is_no_axis(wobble):
    z = 5 + wobble * np.random.default_rng(0).normal(size=(CELLS, FRAMES, 1))
    found = read(
        "track,frame,x,y,z\n" + lines("{n},{f},{x},{y},{z}", np.dstack([walks(), z])), **SCALES
    )
    assert_same(found, walks())
    assert "z only wobbles" in found.notes[0]


@pytest.mark.parametrize(
    ("header", "length"),
    [("x,y,z", "1 um"), ("x [px],y [px],z [px]", "1 um"), ("x [um],y [um],z [slice]", None)],
)
def test_a_z_that_counts_slices_needs_its_own_scale(header, length):
    paths = walks(axes=3)
    paths[..., 2] = paths[..., 2].round()
    text = f"track,t [min],{header}\n" + lines("{n},{m},{x},{y},{z}", paths)
    with pytest.raises(phenomig.InputError, match=r"z counts slices.*--z-scale"):
        read(text, length_scale=length)
    assert_same(read(text, length_scale=length, z_scale="2 um"), paths * [1, 1, 2])


def test_a_z_that_may_count_slices_is_warned_of():
    text = "track,frame,x,y,z\n" + lines("{n},{f},{x},{y},{z}", walks(axes=3))
    assert "same scale as x" in read(text, **SCALES | {"length_scale": "0.5 um"}).warnings[0]


@pytest.mark.parametrize(
    ("title", "parents", "families"),
    [
        ("parent", [1, 1, 1, 4, 5, 5], 3),
        ("parent_track_id", [-1, 1, 1, -1, "", 5], 3),
        ("ParentTrackId", [0, 1, 1, 0, 0, 5], 3),
        ("Mother cell", [0, 1, 1, 0, 0, 5], 3),
        ("Lineage ID", [7, 7, 7, 8, 9, 9], 3),
        ("parent", [1, 1, 1, 1, 1, 1], 6),  # as old as their "mother", so it is a mark for none
    ],
)
def test_relatives_are_not_independent(title, parents, families):
    text = f"track,frame,x,y,{title}\n" + "".join(
        lines(f"{n + 1},{{f}},{{x}},{{y}},{parent}", walks()[n : n + 1], FRAMES * (n in (1, 2, 5)))
        for n, parent in enumerate(parents)
    )
    assert len(set(read(text, **SCALES).basis.source.tracks.family)) == families


def test_a_parent_may_be_the_spot_before():
    rows = [
        (1, 0, 10, -1),
        (1, 1, 11, 10),
        (2, 2, 12, 11),
        (2, 3, 13, 12),
        (3, 2, 1, -1),
        (3, 3, 2, 1),
    ]
    text = "track_id,frame,id,parent_id,x\n" + "".join(
        f"{a},{b},{c},{d},{c}\n" for a, b, c, d in rows
    )
    assert read(text, **SCALES).basis.source.tracks.family.tolist() == [0, 0, 1]


def test_cellprofiler_s_daughters_keep_their_mother_s_label():
    daughter = "".join(f"{f + 1},{x + 2},{y},1\n" for f, (x, y) in enumerate(walks()[0]) if f > 7)
    found = read(f"{CELLPROFILER}\n" + lines("{s},{x},{y},{n}", walks()) + daughter, **SCALES)
    assert found.tracks == CELLS + 2


@pytest.mark.parametrize("title", ["field", "group", "position", "source"])
def test_a_column_that_changes_while_the_cells_walk_on_names_no_films(title):
    early, late = walks()[:, :6], walks()[:, 6:]
    text = f"track,frame,x,y,{title}\n" + lines("{n},{f},{x},{y},off", early)
    text += lines("{n},{f},{x},{y},on", late, first=6)
    assert_same(read(text, **SCALES), walks())
    assert len(read(text, columns={"film": title}, **SCALES).films) == 2


@pytest.mark.parametrize("title", ["Image", "ImageName", "Mouse", "Donor ID", "Chamber"])
def test_other_titles_of_films(title):
    text = lines("{n},{f},{x},{y},a", walks()) + lines("1{n},{f},{x},{y},b", walks(1))
    assert len(read(f"track,frame,x,y,{title}\n{text}", **SCALES).films) == 2


def test_one_column_for_two_axes_is_refused():
    with pytest.raises(phenomig.InputError, match="'y' would be two axes"):
        read("track,frame,x,y\n" + lines("{n},{f},{x},{y}", walks()), columns={"x": "y"}, **SCALES)


@pytest.mark.parametrize("named", [{}, {"frame": "axis-1"}])
def test_napari_s_first_axis_may_be_named_as_the_track(named):
    text = "axis-0,axis-1,axis-2,axis-3\n" + lines("{n},{f},{y},{x}", walks())
    assert_same(read(text, columns={"track": "axis-0"} | named, **SCALES), walks())


@pytest.mark.parametrize(
    ("second", "note"),
    [
        ("track_b,frame_b,x_b,y_b", "from 'x_b'"),
        ("Drug track,Drug frame,Drug x,Drug y", "from 'Drug x'"),
        (",,,", "4 columns of numbers that have no title"),
    ],
)
def test_a_second_block_under_other_titles_gets_a_note(second, note):
    text = f"track,frame,x,y,{second}\n" + lines("{n},{f},{x},{y},{n},{f},{y},{x}", walks())
    assert note in read(text, **SCALES).notes[0]


def test_a_sheet_that_starts_far_down_is_named():
    book = openpyxl.Workbook()
    for row in csv.reader(io.StringIO("track,frame,x,y\n" + lines("{n},{f},{x},{y}", walks()))):
        book.active.append(row)
    book.create_sheet("below a chart")["A250"] = 1
    book.save("a.xlsx")
    assert "not 'below a chart'" in phenomig.tracks("a.xlsx", **SCALES).notes[0]


def test_hidden_tracks_are_left_out_of_a_table_with_few_columns():
    text = "TRACK_ID,TRACK_VISIBLE,POSITION_X,POSITION_Y,FRAME\n"
    text += lines("{n},1,{x},{y},{f}", walks()) + lines("1{n},0,{x},{y},{f}", walks(1))
    assert_same(read(text, **SCALES), walks())


def at_times(minutes, shown):
    text = "track,time (mm:ss),x [um],y [um]\n" + lines("{n},<{f}>,{x},{y}", walks())
    for frame, time in enumerate(minutes):
        text = text.replace(f"<{frame}>", shown(*divmod(time, 60)))
    return read(text)


@pytest.mark.parametrize(
    ("start", "shown"),
    [(720, lambda h, m: f"{(h - 1) % 12 + 1}:{m:02}:00"), (55, lambda h, m: f"{m:02}:00.0")],
    ids=["twelve hours", "Excel's mm:ss.0"],
)
def test_other_clocks_start_again_too(start, shown):
    found = at_times(start + (10 if start > 60 else 1) * np.arange(FRAMES), shown)
    assert found.msd[:3] == pytest.approx(msd(walks())) and "starts again" in found.notes[0]


def test_a_film_of_nearly_a_day_with_a_pause_does_not_pass_midnight():
    found = at_times(90 * np.r_[:6, 10:16], lambda h, m: f"{h}:{m:02}:00")
    assert found.msd[0] == pytest.approx(msd(np.insert(walks(), 6, np.nan, axis=1))[0])
