"""A folder of the Cell Tracking Challenge: a text with the lineage, and a mask for each frame."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import decode, read_bytes, shown
from phenomig_cli.readers.trackers.lineages import lineages
from phenomig_cli.readers.trackers.spots import Spots

if TYPE_CHECKING:
    from phenomig_cli.readers.trackers.masks import Mask

MASKS_OF = {"man_track.txt": "man_track", "res_track.txt": "mask"}  # how their names start
_MASK = re.compile(r"(man_track|mask)([0-9]{1,9})\.tiff?")
_LINE = re.compile(r"\s*" + r"[\s,]+".join([r"(-?[0-9]{1,15})(?:\.0*)?"] * 4) + r"\s*")
_MOST_UNMATCHED = 0.5  # of the spots: with more, the text and the masks are of different films
_SAME_SIZE = 1e-4  # relative: pixel sizes that differ by less were only rounded


def masks_beside(text: Path) -> list[tuple[int, Path]]:
    """Frames and their files. Some trackers name their masks as the other kind of text's."""
    found = [(_MASK.fullmatch(file.name.lower()), file) for file in text.parent.iterdir()]
    masks = [(match[1], int(match[2]), file) for match, file in found if match]
    own = [mask for mask in masks if mask[0] == MASKS_OF[text.name.lower()]]
    return sorted((frame, file) for _, frame, file in own or masks)


def read_challenge(text: Path) -> Spots:
    """Raises ValueError with the cause and the fix."""
    label, first, last, parent = _listed_tracks(text).T
    frames, masks = _masks(text)
    seen = np.concatenate([mask.labels for mask in masks])
    frame = np.repeat(frames, [len(mask.labels) for mask in masks])
    row = np.searchsorted(label, seen).clip(max=len(label) - 1)
    listed = (label[row] == seen) & (first[row] <= frame) & (frame <= last[row])
    unlisted, absent = int((~listed).sum()), int(np.sum(last - first + 1.0) - listed.sum())
    if max(unlisted, absent) > _MOST_UNMATCHED * (max(unlisted, absent) + listed.sum()):
        raise ValueError(
            f"{text.name} and its {len(masks)} masks agree on only {listed.sum()} spots. {absent} "
            f"more are only in the text, and {unlisted} only in the masks. Check that both are "
            "whole, and of one film."
        )
    counts = {
        f"spots in the masks that {text.name} does not list": unlisted,
        f"spots in {text.name} that no mask shows": absent,
        f"links to parents that {text.name} does not list": np.sum(
            (parent > 0) & ~np.isin(parent, label)
        ),
    }
    order = np.flatnonzero(listed)[np.lexsort((frame[listed], seen[listed]))]
    links = _links(seen[order], parent[row[order]])
    track, firsts = lineages(links, len(order))
    position, unit, z_in_slices = _positions(masks)
    return Spots(
        program="Cell Tracking Challenge",
        names=list(map(str, seen[order][firsts])),
        track=track,
        position=position[order],
        frame=frame[order].astype(float),
        length_unit=unit,
        z_in_slices=z_in_slices,
        links=links,
        left_out=[f"{number} {what}" for what, number in counts.items() if number],
    )


def _listed_tracks(text: Path) -> Array:
    """Rows of a label, its first and last frame, and its parent or 0, in the order of labels."""
    rows: dict[int, list[int]] = {}
    for number, line in enumerate(decode(read_bytes(text, limits.CSV_BYTES)).splitlines(), 1):
        if not line.strip():
            continue
        where = f"line {number} of {text.name}"
        row = [int(word) for word in match.groups()] if (match := _LINE.fullmatch(line)) else []
        if not row or row[0] < 1 or row[1] > row[2]:
            raise ValueError(
                f"{where} is {shown(line)}. It should have a label, its first and its last frame, "
                "and its parent's label or 0."
            )
        if rows.setdefault(row[0], row) != row:
            raise ValueError(f"{where} lists the label {row[0]} again. Give each track its own.")
    if not rows:
        raise ValueError(f"{text.name} lists no track. Track the cells, and save it again.")
    for label, first, _, parent in rows.values():
        if parent in rows and (parents_last := rows[parent][2]) >= first:
            raise ValueError(
                f"in {text.name}, track {label} starts in frame {first}, but its parent {parent} "
                f"lasts until frame {parents_last}. A parent must end before its daughters start."
            )
    return np.array(sorted(rows.values()))


def _masks(text: Path) -> tuple[list[int], list["Mask"]]:
    """The frames and their masks, which are all alike in size and calibration."""
    from phenomig_cli.readers.trackers.masks import read_masks  # TIFF's libraries load slowly

    files = dict(found := masks_beside(text))
    if not files:
        raise ValueError(
            f"{text.name} has only the lineage. The positions are in masks such as "
            f"{MASKS_OF[text.name.lower()]}000.tif: put them in the same folder."
        )
    for frame, file in found:
        if files[frame] != file:
            raise ValueError(f"{file.name} and {files[frame].name} are the same frame. Keep one.")
    masks: list[Mask] = []
    for file, mask in zip(files.values(), read_masks(list(files.values())), strict=True):
        if masks and not _are_alike(mask, masks[0]):
            raise ValueError(
                f"{file.name} differs from {found[0][1].name} in its size or calibration. Save all "
                "the masks of a film alike."
            )
        masks.append(mask)
    return list(files), masks


def _are_alike(one: "Mask", other: "Mask") -> bool:
    if one.shape != other.shape or len(one.pixel_size) != len(other.pixel_size):
        return False
    return bool(np.allclose(one.pixel_size, other.pixel_size, _SAME_SIZE))


def _positions(masks: list["Mask"]) -> tuple[Floats, str, bool]:
    """The centres in widths of a pixel, that unit, and whether z still counts slices."""
    position, sizes = np.concatenate([mask.centres for mask in masks]), masks[0].pixel_size
    if sizes:
        position[:, : len(sizes)] *= np.divide(sizes, sizes[0])
    is_stack = position.shape[1] == 3
    return position, f"{sizes[0]:.15g} um" if sizes else "pixels", is_stack and len(sizes) < 3


def _links(label: Array, parent: Array) -> Array:
    """From each spot to the next of its label, and from a parent's last to its daughters' first.

    The spots are in the order of label, then frame. A single daughter so continues her parent.
    """
    followed = np.flatnonzero(np.diff(label) == 0)
    born = np.flatnonzero((np.diff(label, prepend=0) != 0) & np.isin(parent, label))
    parents_last = np.searchsorted(label, parent[born], side="right") - 1
    return np.column_stack([np.append(followed, parents_last), np.append(followed + 1, born)])
