"""`phenomig fit` as a whole command, intervals included, from first guesses that are twofold off"""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import phenomig_cli as phenomig
from benchmarks.timing import CONFIGS, best_of, command, seconds
from studies.experiments import LANES, VARY, write_bins, write_tracks

TRUTH = {"substrates.laminin.speed": 57, "substrates.fibronectin.speed": 24, "epsilon": 0.6}


def _cases(folder: Path) -> dict[str, tuple[phenomig.Scenario, dict[str, float], dict[str, Any]]]:
    lanes = phenomig.load(LANES)
    scratch = phenomig.load(CONFIGS / "scratch.yaml", {"time.save_every": 12})
    write_bins(lanes, folder / "counts.csv", 6000, 50, seed=1)
    write_tracks(
        phenomig.load(lanes, {"time": {"end": 16}}), folder / "tracks.csv", 250, 1 / 6, 1.5, 1
    )
    write_bins(scratch, folder / "densities.csv", 1400, [50, 1400], 1, density=True, first=0)
    growing = {"substrates.plastic.speed": 45, "growth.rate": 0.05}
    bounds = {"substrates.plastic.speed": [5, 300], "growth.rate": [0.005, 0.2]}
    return {
        "densities": (scratch, growing, bounds),
        "counts": (lanes, TRUTH, VARY),
        "tracks": (lanes, TRUTH, VARY),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        for kind, (scenario, truth, vary) in _cases(folder := Path(name)).items():
            data = {"type": kind, "path": folder / f"{kind}.csv"}
            data |= {"start": "data"} if kind == "densities" else {}
            guess = {key: value * 2.0 ** (-1) ** n for n, (key, value) in enumerate(truth.items())}
            guessed = phenomig.load(scenario, guess | {"fit": {"vary": vary, "data": [data]}})
            (source := folder / f"{kind}.yaml").write_text(guessed.to_yaml())
            work = partial(command, ["fit", source, "-o", folder / kind])
            took = best_of(1, {kind: partial(seconds, work)})[kind]
            found = json.loads((folder / kind / "fit.json").read_text("utf-8"))["parameters"]
            errors = (f"{key} {found[key]['value'] / true - 1:+.1%}" for key, true in truth.items())
            print(f"{kind}: {took:.1f} s; {', '.join(errors)}")
