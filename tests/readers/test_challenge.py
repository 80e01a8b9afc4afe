"""Folders of the Cell Tracking Challenge."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import invoke, lanes

from phenomig_cli.common.errors import InputError
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.readers import isolation
from phenomig_cli.readers.trackers.folders import read_folder
from phenomig_cli.tracking.reading.calibration import Scales
from phenomig_cli.tracking.reading.sources import track_sets

# 1 divides into 2 and 3. 4 is lost for a frame, and comes back as 300.
LIVES = {1: (0, 2, 0), 2: (3, 6, 1), 3: (3, 6, 1), 4: (0, 2, 0), 300: (4, 6, 4)}
GIVEN = Scales(length=0.5, time=1 / 6)


def corner(label, frame):
    """Of a cell that is 2 pixels wide, 3 high and 2 slices deep."""
    return 3 * frame + frame % 2, 5 * min(label, 4) + frame % 2, frame % 2


def film(folder="01_GT/TRA", text="man_track.txt", mask="man_track{:03}.tif", depth=0, **options):
    (folder := Path(folder)).mkdir(parents=True)
    lines = [" ".join(map(str, (label, *life))) for label, life in LIVES.items()]
    (folder / text).write_text("\r\n".join([*lines, ""]))
    for frame in range(7):
        pixels = np.zeros((depth or 3, 30, 24), np.uint16)
        for label, (first, last, _) in LIVES.items():
            x, y, z = corner(label, frame)
            if first <= frame <= last:
                pixels[z : z + 2, y : y + 3, x : x + 2] = label
        tifffile.imwrite(folder / mask.format(frame), pixels if depth else pixels[1], **options)
    return folder


def centres():
    frames = [(label, n) for label, (a, b, _) in LIVES.items() for n in range(a, b + 1)]
    return np.array([corner(*each) for each in frames]) + np.array([1, 1.5, 1])


def read(path, scales=GIVEN):
    return track_sets([path], [scales])[0].tracks


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize("name", ["01_GT/TRA", "01_GT", ".", "01_GT/TRA/man_track.txt"])
def test_divisions_cut_tracks_and_a_single_daughter_is_a_gap(name):
    film()
    tracks = read(name)
    assert [branch.track for branch in tracks.branches] == ["1", "1", "1", "4"]
    assert tracks.family.tolist() == [0, 0, 0, 1]
    assert tracks.frame[tracks.branch == 3].tolist() == [0, 1, 2, 4, 5, 6]
    np.testing.assert_allclose(tracks.position[-6:], centres()[-6:, :2] * [0.5, -0.5])
    assert "left out" not in " ".join(note.text() for note in tracks.notes)


def test_results_with_four_digits_and_a_palette():
    palette = np.random.default_rng(0).integers(0, 2**16, (3, 2**16), np.uint16)
    spots = read_folder(film("01_RES", "res_track.txt", "mask{:04}.tif", colormap=palette))
    np.testing.assert_array_equal(spots.position, centres()[:, :2])


def test_compressed_masks_share_a_child_process(monkeypatch):
    calls, answer = [], isolation._answer_to
    monkeypatch.setattr(isolation, "_answer_to", lambda ask: calls.append(1) or answer(ask))
    np.testing.assert_array_equal(read_folder(film(compression="lzw")).position, centres()[:, :2])
    assert len(calls) == 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # 3 slices are saved as colours
@pytest.mark.parametrize("depth", [3, 5])
def test_pixels_and_slices_need_their_scales(depth):
    folder = film(depth=depth)
    np.testing.assert_array_equal(read_folder(folder).position, centres())
    with pytest.raises(InputError, match=r"--length-scale.*--time-scale.*--z-scale"):
        read(folder, Scales())


def test_the_calibration_of_the_masks_is_used():
    facts = {"axes": "ZYX", "unit": "um", "spacing": 3}
    folder = film(depth=5, imagej=True, resolution=(2, 4), metadata=facts)
    for scales in (Scales(time=1), Scales(time=1, length=0.5)):
        tracks = read(folder, scales)
        np.testing.assert_allclose(tracks.position[-6:], centres()[-6:] * [0.5, -0.25, 3])
        assert not tracks.warnings


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("3 3 6 1\n", "", "4 spots in the masks that man_track.txt does not list"),
        ("3 3 6", "3 3 5", "1 spots in the masks that man_track.txt does not list"),
        ("3 3 6", "3 3 8", "2 spots in man_track.txt that no mask shows"),
        ("3 3 6 1", "3 3 6 9", "1 links to parents that man_track.txt does not list"),
    ],
)
def test_small_disagreements_are_counted(old, new, note):
    edit(film() / "man_track.txt", old, new)
    assert read_folder(Path("01_GT")).left_out == [note]


def test_a_lost_mask_is_a_gap():
    (film() / "man_track005.tif").unlink()
    tracks = read("01_GT")
    assert tracks.frame[tracks.branch == 3].tolist() == [0, 1, 2, 4, 6]
    assert "3 spots in man_track.txt that no mask shows" in tracks.notes[0].text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3 3 6 1", "3 3 6", "line 3 of man_track.txt"),
        ("3 3 6 1", "3 6 3 1", "line 3 of man_track.txt"),
        ("3 3 6 1", "2 3 5 1", "the label 2 again"),
        ("3 3 6 1", "3 2 6 1", "its parent 1 lasts until frame 2"),
        ("3 3 6 1", "3 3 600 1", "of one film"),
    ],
)
def test_a_text_that_cannot_be_right_is_refused(old, new, cause):
    edit(film() / "man_track.txt", old, new)
    with pytest.raises(InputError, match=cause):
        read("01_GT")


def test_masks_that_cannot_be_right_are_refused():
    mask = film() / "man_track003.tif"
    for pixels, cause in (
        (np.ones((9, 9), np.uint8), "differs from man_track000.tif"),
        (np.ones((30, 24, 3), np.uint8), "not one picture or stack of labels"),
        (np.full((30, 24), 0.5), "not whole numbers"),
    ):
        tifffile.imwrite(mask, pixels)
        with pytest.raises(InputError, match=f"man_track003.tif.*{cause}"):
            read("01_GT")
    mask.write_bytes(mask.read_bytes()[:-99])
    with pytest.raises(InputError, match=r"man_track003\.tif: this is not a whole TIFF"):
        read("01_GT")
    mask.with_name("man_track0003.tif").touch()
    with pytest.raises(InputError, match="the same frame"):
        read("01_GT")
    for file in mask.parent.glob("*.tif"):
        file.unlink()
    with pytest.raises(InputError, match="only the lineage"):
        read("01_GT")


def test_several_films_are_listed():
    film(), film("01_RES", "res_track.txt", "mask{:03}.tif")
    with pytest.raises(InputError, match=r"2 sets of tracks: .*01_RES.*01_GT"):
        read(".")


@pytest.mark.parametrize("name", ["01_GT", "01_GT/TRA/man_track.txt"])
def test_a_fit_knows_its_masks_by_their_contents(name):
    def problem():
        data = {"type": "tracks", "path": name, "length_scale": 10, "time_scale": 0.5}
        fit = {"vary": {"substrates.lane.speed": [5, 300]}, "data": [data]}
        domain = {"x1": [0, 240], "x2": [0, 300]}
        return FitProblem.of(
            lanes(1, {"domain": domain, "time.end": 1, "grid.spacing": 20, "fit": fit})
        )

    folder, random = film(), np.random.default_rng(0)
    (folder / "man_track.txt").write_text("".join(f"{n} 0 29 0\n" for n in range(1, 6)))
    for frame in range(30):  # a fit needs more steps
        pixels = np.zeros((30, 24), np.uint8)
        pixels[np.arange(5) * 6 + random.integers(3, size=5), random.integers(9, 12, 5)] = range(
            1, 6
        )
        tifffile.imwrite(mask := folder / f"man_track{frame:03}.tif", pixels)
    first = problem().key()
    (mask.parent / "notes.txt").write_text("a good film")
    assert problem().key() == first
    tifffile.imwrite(mask, np.roll(tifffile.imread(mask), 1, axis=1))
    assert problem().key() != first


@pytest.mark.parametrize("name", ["01_GT", "01_GT/TRA/man_track.txt"])
def test_no_output_replaces_a_mask(name):
    mask = film() / "man_track000.tif"
    Path("out.csv").hardlink_to(mask)
    words = ["tracks", name, "--length-scale", "1 um", "--time-scale", "1 h", "--force", "-o"]
    assert "being read" in invoke(*words, "out.csv", status=2).stderr
    for _ in range(2):  # a table beside the masks is not one of them
        invoke(*words, mask.with_name("out.csv"))
