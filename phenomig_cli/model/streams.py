"""One xoshiro128+ random stream per vector lane (Blackman and Vigna, 2021)."""

from typing import Any

import numpy as np

from phenomig_cli.arrays import Array
from phenomig_cli.compiled import formula, loop
from phenomig_cli.model.elementary import f4, i4

LANES = 256  # a block of cells, with all its working arrays, stays in the first-level cache
u4, u8 = np.uint32, np.uint64
_GOLDEN = u8(0x9E3779B97F4A7C15)


@formula
def _scramble(key: Any) -> Any:
    """The SplitMix64 finaliser."""
    key = (key ^ (key >> u8(30))) * u8(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> u8(27))) * u8(0x94D049BB133111EB)
    return key ^ (key >> u8(31))


@loop
def rekey(streams: Array, seed: int, first_cell: int, interval: int, piece: int) -> None:
    """Start each cell's stream for one stretch of time, whatever other cells have drawn."""
    stretch = _scramble(u8(seed) + _GOLDEN)
    stretch = _scramble(_scramble(stretch + u8(interval)) + u8(piece))
    for i in range(LANES):
        low = _scramble(stretch + u8(first_cell + i) * _GOLDEN)
        high = _scramble(low ^ stretch)
        streams[i], streams[LANES + i] = u4(low), u4(low >> u8(32))
        streams[2 * LANES + i], streams[3 * LANES + i] = u4(high), u4(high >> u8(32)) | u4(1)


@formula
def next_bits(streams: Array, lane: int) -> Any:
    a, b = streams[lane], streams[LANES + lane]
    c, d = u4(streams[2 * LANES + lane] ^ a), streams[3 * LANES + lane]
    e = u4(d ^ b)
    streams[lane], streams[LANES + lane] = a ^ e, b ^ c
    streams[2 * LANES + lane] = c ^ u4(b << u4(9))
    streams[3 * LANES + lane] = u4(e << u4(11)) | u4(e >> u4(21))
    return u4(a + d)


@formula
def _to_uniform(bits: Any) -> Any:
    """One of 2²³ values strictly between 0 and 1."""
    return f4(i4(bits >> u4(9))) * f4(2.0**-23) + f4(2.0**-24)


@formula
def next_uniform(streams: Array, lane: int) -> Any:
    return _to_uniform(next_bits(streams, lane))


@loop
def fill_uniforms(streams: Array, out: Array) -> None:
    """One draw from every lane."""
    for i in range(LANES):
        out[i] = next_uniform(streams, i)


@loop
def hashed_uniforms(counters: Array, keys: Array, draw: Any, out: Array, count: int) -> None:
    """Many draws for one cell at vector speed: hashes of a counter, under a key from its stream."""
    for i in range(count):
        bits = u4(u4(counters[i] + draw) * u4(0x9E3779B9))
        bits = u4(u4(bits ^ (bits >> u4(16))) * u4(0x7FEB352D))
        bits = u4(u4(bits ^ (bits >> u4(15)) ^ keys[i]) * u4(0x846CA68B))
        bits = u4(u4(bits ^ (bits >> u4(16))) * u4(0x7FEB352D))
        out[i] = _to_uniform(u4(bits ^ (bits >> u4(15))))
