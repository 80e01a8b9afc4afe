"""Cells that differ drift up a gradient: does `fit` tell steering from longer flights?"""

import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from studies.experiments import UNLIKE, write_tracks

COUNT = 80
_TRACKS = (300, 30)
_RULES = {
    "steering": {"rules.direction": "exp(pull * h1)"},
    "longer flights": {"rules.turning": "exp(-pull * h1)"},
}
Row = dict[str, Any]


def trial(seed: int) -> Row:
    """With one pull, the two rules give the same drift: 15 to 25% of the speed."""
    rng, true, tracks = (
        np.random.default_rng([29, seed]),
        list(_RULES)[seed % 2],
        _TRACKS[seed // 2 % 2],
    )
    dish = phenomig.load(UNLIKE, {"parameters.pull": rng.uniform(0.3, 0.5), "time.end": 6})
    vary = {
        "substrates.dish.speed": [10, 100],
        "epsilon": [0.2, 3],
        "traits.vigour.cv": [0.05, 1.5],
        "parameters.pull": [0.02, 2],
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        write_tracks(
            phenomig.load(dish, _RULES[true]), path := Path(folder, "a.csv"), tracks, 0.25, 1, seed
        )
        fit = {
            "vary": vary,
            "models": {name: {"set": rules} for name, rules in _RULES.items()},
            "data": [{"type": "tracks", "path": path, "position_error": 1}],
            "starts": 1,
            "seed": seed,
        }
        guess = phenomig.load(dish, {"parameters.pull": 0.2, "fit": fit})
        preferred = phenomig.fit(guess, output=Path(folder, "fit"), threads=1).preferred
    return {
        "tracks": tracks,
        "verdict": {true: "right", None: "cannot tell"}.get(preferred, "wrong"),
    }


def report(rows: list[Row]) -> bool:
    counts = {n: Counter(row["verdict"] for row in rows if row["tracks"] == n) for n in _TRACKS}
    for tracks, own in counts.items():
        print(f"{tracks} tracks: {', '.join(f'{n} {verdict}' for verdict, n in own.most_common())}")
    many, wrong = counts[max(_TRACKS)], sum(own["wrong"] for own in counts.values())
    return wrong <= 0.05 * len(rows) and many["right"] >= 0.8 * many.total()
