"""The tracks of several files as one set, and the axes along which its cells move."""

from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import InputError
from phenomig_cli.readers.trackers.remarks import Remark, Setting, TrackError
from phenomig_cli.tracking.tracks import Tracks

_SAME_INTERVAL = 0.01  # relative: files whose frames differ by less are pooled
_WOBBLE = 0.1  # of the range along x or y. A z that ranges less adds under 1% to the MSD
_Z = 2


def pooled(parts: list[Tracks]) -> Tracks:
    """Raises InputError unless the parts have the same frames and axes."""
    for part in parts:
        require_motion(part)
    parts = _without_wobble(parts)
    first = parts[0]
    for part in parts:
        files = f"{first.branches[0].file} and {part.branches[0].file}"
        if abs(part.interval / first.interval - 1) > _SAME_INTERVAL:
            raise _not_poolable(
                f"the frames of {files} are {60 * first.interval:.4g} and "
                f"{60 * part.interval:.4g} min apart"
            )
        if part.axes != first.axes:
            raise _not_poolable(f"the cells of {files} move along different axes")
    return _joined(parts)


def require_motion(tracks: Tracks) -> None:
    if not tracks.axes:
        file = tracks.branches[0].file
        raise InputError(f"no cell moves in {file}. Check its columns of positions.")


def _not_poolable(cause: str) -> TrackError:
    return TrackError(Remark((f"{cause}, so they cannot be pooled. ", Setting.KEEP_APART, ".")))


def _without_wobble(parts: list[Tracks]) -> list[Tracks]:
    """On a dish, z only wobbles. As a third axis, it would lower the diffusivity by a third."""
    deep = [part for part in parts if _Z in part.axes and len(part.axes) == 3]
    if not deep:
        return parts
    ranges = np.sqrt(sum(map(_squared_ranges, deep)) / sum(len(part.time) for part in deep))
    if ranges[_Z] > _WOBBLE * ranges[:_Z].min():
        return parts
    flat = [replace(part, axes=[axis for axis in part.axes if axis != _Z]) for part in parts]
    doubt = (
        f"z only wobbles, by {ranges[_Z]:.2g} um where x and y range over {ranges[:_Z].min():.2g} "
        "um, so the cells are taken to move in 2D. If they do not, check "
    )
    flat[0].notes.append(Remark((doubt, Setting.Z_SCALE, ".")))
    return flat


def _squared_ranges(tracks: Tracks) -> Floats:
    """By axis: the sum of the squared distances of points from the mean of their branch."""
    means = np.add.reduceat(tracks.position, tracks.starts[:-1]) / np.diff(tracks.starts)[:, None]
    return np.asarray(((tracks.position - means[tracks.branch]) ** 2).sum(axis=0))


def _joined(parts: list[Tracks]) -> Tracks:
    if len(parts) == 1:
        return parts[0]
    branches = np.cumsum([0, *(len(part.branches) for part in parts)])
    families = np.cumsum([0, *(part.family.max() + 1 for part in parts)])
    films = np.cumsum([0, *(len(part.films) for part in parts)])
    width = min(part.position.shape[1] for part in parts)
    phenotypes = [part.phenotype for part in parts if part.phenotype is not None]
    steps = [part.durations.sum() / part.interval for part in parts]
    return Tracks(
        branches=[branch for part in parts for branch in part.branches],
        family=np.concatenate([p.family + n for p, n in zip(parts, families, strict=False)]),
        films=[name for part in parts for name in part.films],
        film=np.concatenate([p.film + n for p, n in zip(parts, films, strict=False)]),
        branch=np.concatenate([p.branch + n for p, n in zip(parts, branches, strict=False)]),
        frame=np.concatenate([part.frame for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        position=np.concatenate([part.position[:, :width] for part in parts]),
        axes=parts[0].axes,
        interval=float(f"{np.average([part.interval for part in parts], weights=steps):.13g}"),
        from_top_left=np.concatenate([part.from_top_left for part in parts]),
        phenotype=np.concatenate(phenotypes) if len(phenotypes) == len(parts) else None,
        notes=[note for part in parts for note in part.notes],
        warnings=[warning for part in parts for warning in part.warnings],
    )
