"""Lineages: the spots that links connect, through any number of divisions."""

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.readers.trackers.spots import NO_TRACK


def components(links: Array, spots: int) -> Array:
    """A number for each spot, which it shares with all that are connected to it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(spots, spots))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def lineages(links: Array, spots: int) -> tuple[Array, Array]:
    """Each spot's lineage, or NO_TRACK if it has no link; and each lineage's first listed spot."""
    linked, track = np.flatnonzero(np.bincount(links.ravel())), np.full(spots, NO_TRACK)
    _, firsts, track[linked] = np.unique(
        components(links, spots)[linked], return_index=True, return_inverse=True
    )
    return track, linked[firsts]
