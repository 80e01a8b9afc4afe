"""The evolving cues of a result."""

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.store.result import Result


def cue_names(run: Result) -> list[str]:
    return list(map(str, run["cue_name"])) if "cue_name" in run else []


def open_cues(run: Result, index: int) -> dict[str, Floats]:
    """By name. A grid square that is all wall has NaN, where the file has 0."""
    if "cue" not in run:
        return {}
    is_open = run["open_fraction"] > 0 if "open_fraction" in run else True
    return dict(zip(cue_names(run), np.where(is_open, run["cue", index], np.nan), strict=True))
