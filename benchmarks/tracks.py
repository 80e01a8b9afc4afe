"""A million points of tracks, as whole commands: `phenomig tracks` beside trackpy's emsd"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import PHENOMIG, measure

SHAPES = ((5000, 200), (100, 10_000), (100_000, 10))  # tracks and frames
_PEER = (
    "import sys, pandas, trackpy; table = pandas.read_csv(sys.argv[1]);"
    "trackpy.emsd(table, 0.5, 6, max_lagtime=int(sys.argv[2])).to_csv(sys.argv[3], header=False)"
)
_MOST_FOR_THE_PEER = 5000  # tracks: it takes a millisecond or two for each


def write_table(path: Path, tracks: int, frames: int) -> None:
    steps = np.random.default_rng(0).normal(size=(tracks, frames, 2))
    steps[:, 1:] += steps[:, :-1].copy()
    track, frame = np.divmod(np.arange(tracks * frames), frames)
    table = np.column_stack([500 + steps.cumsum(axis=1).reshape(-1, 2), frame, track])
    np.savetxt(path, table, "%.6f,%.6f,%d,%d", header="y,x,frame,particle", comments="")


def main() -> None:
    for tracks, frames in SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            table, theirs = Path(folder, "tracks.csv"), Path(folder, "emsd.csv")
            write_table(table, tracks, frames)
            scales = ["--length-scale", "0.5 um", "--time-scale", "10 min"]
            ours = [*PHENOMIG, "tracks", str(table), *scales, "-o", f"{folder}/ours.csv", "--force"]
            sides = {"phenomig": ours}
            if tracks <= _MOST_FOR_THE_PEER:
                sides["trackpy"] = [
                    sys.executable,
                    "-c",
                    _PEER,
                    str(table),
                    str(frames - 1),
                    str(theirs),
                ]
            tries = [{name: measure(words) for name, words in sides.items()} for _ in range(2)]
            costs = "; ".join(
                "{} {:.1f} s, {:.0f} MB".format(name, *min(each[name] for each in tries))
                for name in sides
            )
            if "trackpy" in sides:
                msd = json.loads(
                    subprocess.check_output([*ours, "--json"], stderr=subprocess.DEVNULL)
                )["msd"]
                gap = np.abs(msd / np.loadtxt(theirs, delimiter=",")[:, 1] - 1).max()
                costs += f"; their MSDs differ by {gap:.0e} at most"
            print(f"{tracks} tracks of {frames} frames: {costs}", flush=True)
