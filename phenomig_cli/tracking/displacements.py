"""The distributions of displacements, measured and modelled, and the gap between them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats

GAP_LAGS = (1, 4, 12)  # frames
_FEWEST = 50  # displacements at a lag, with fewer of which it is left out
_TIES = 1e-3  # relative: lengths on a lattice that differ by less were only rounded differently


class Gap(NamedTuple):
    """Where the shares of the displacements that go beyond a distance differ most."""

    frames: int
    distance: float
    measured: float
    modelled: float

    @property
    def size(self) -> float:
        return abs(self.measured - self.modelled)

    def words(self, length_unit: str, time: str) -> str:
        """`time` is that of its frames."""
        what = "move far" if self.modelled < self.measured else "stay near"
        return (
            f"too few cells {what} (in {time}, {self.modelled:.0%} of the model's go beyond "
            f"{self.distance:.3g} {length_unit}, and {self.measured:.0%} of the real ones)"
        )


def shares_beyond(lengths: Floats, distances: Floats) -> Floats:
    """`lengths` are sorted."""
    return 1 - np.searchsorted(lengths, distances * (1 + _TIES), "right") / len(lengths)


def largest_gap(measured: Mapping[int, Floats], modelled: Mapping[int, Floats]) -> Gap:
    """Kolmogorov's distance, at the worst lag. Both have sorted lengths, by number of frames."""
    gaps = list[Gap]()
    for frames, lengths in measured.items():
        if frames in modelled and (len(lengths) >= _FEWEST or not gaps):
            distances = np.concatenate([lengths, modelled[frames]])
            own, other = (shares_beyond(each, distances) for each in (lengths, modelled[frames]))
            worst = np.abs(own - other).argmax()
            gaps.append(Gap(frames, *(float(each[worst]) for each in (distances, own, other))))
    return max(gaps, key=lambda gap: gap.size)
