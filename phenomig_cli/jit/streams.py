"""One xoshiro128+ random stream per vector lane (Blackman and Vigna, 2021)."""

from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Array
from phenomig_cli.jit.compiled import inlined, loop
from phenomig_cli.jit.elementary import f4, i4

LANES = 256  # a block of cells, with all its working arrays, stays in the first-level cache
u4, u8 = np.uint32, np.uint64
_GOLDEN = u8(0x9E3779B97F4A7C15)


@inlined
def _scramble(key: Any) -> Any:
    """The SplitMix64 finaliser."""
    key = (key ^ (key >> u8(30))) * u8(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> u8(27))) * u8(0x94D049BB133111EB)
    return key ^ (key >> u8(31))


@inlined
def stretch_key(seed: int, interval: int, piece: int) -> Any:
    return _scramble(_scramble(_scramble(u8(seed) + _GOLDEN) + u8(interval)) + u8(piece))


@inlined
def key_lane(streams: Array, lane: int, stretch: Any, cell: int) -> None:
    """Start a cell's stream for one stretch of time, whatever other cells have drawn."""
    low = _scramble(stretch + u8(cell) * _GOLDEN)
    high = _scramble(low ^ stretch)
    streams[lane], streams[LANES + lane] = u4(low), u4(low >> u8(32))
    streams[2 * LANES + lane], streams[3 * LANES + lane] = u4(high), u4(high >> u8(32)) | u4(1)


@loop
def rekey(streams: Array, seed: int, first_cell: int, interval: int, piece: int) -> None:
    stretch = stretch_key(seed, interval, piece)
    for i in range(LANES):
        key_lane(streams, i, stretch, first_cell + i)


@inlined
def _step(state: Any) -> Any:
    """The next 32 bits, and the state after them."""
    a, b, c, d = state
    c, e = u4(c ^ a), u4(d ^ b)
    rotated = u4(u4(e << u4(11)) | u4(e >> u4(21)))
    return u4(a + d), (u4(a ^ e), u4(b ^ c), u4(c ^ u4(b << u4(9))), rotated)


@inlined
def _read(streams: Array, lane: int) -> Any:
    return (
        streams[lane],
        streams[LANES + lane],
        streams[2 * LANES + lane],
        streams[3 * LANES + lane],
    )


@inlined
def _write(streams: Array, lane: int, state: Any) -> None:
    streams[lane], streams[LANES + lane] = state[0], state[1]
    streams[2 * LANES + lane], streams[3 * LANES + lane] = state[2], state[3]


@inlined
def next_bits(streams: Array, lane: int) -> Any:
    bits, state = _step(_read(streams, lane))
    _write(streams, lane, state)
    return bits


@inlined
def _to_uniform(bits: Any) -> Any:
    """One of 2²³ values strictly between 0 and 1."""
    return f4(i4(bits >> u4(9))) * f4(2.0**-23) + f4(2.0**-24)


@inlined
def next_uniform(streams: Array, lane: int) -> Any:
    return _to_uniform(next_bits(streams, lane))


@loop
def fill_uniforms(streams: Array, out: Array) -> None:
    """One draw from every lane."""
    for i in range(LANES):
        out[i] = next_uniform(streams, i)


@loop
def fill_bits(streams: Array, states: Array, asking: Any, out: Array) -> None:
    """32 bits for the lanes in the state `asking`. The other streams stay where they are."""
    for i in range(LANES):
        before = _read(streams, i)
        out[i], after = _step(before)
        mask = u4(-i4(states[i] == asking))
        for word in range(4):
            streams[word * LANES + i] = before[word] ^ u4((before[word] ^ after[word]) & mask)


@loop
def fill_two_uniforms(streams: Array, first: Array, second: Array) -> None:
    """Two draws from every lane, for one trip of its state through memory."""
    for i in range(LANES):
        bits, state = _step(_read(streams, i))
        more, state = _step(state)
        _write(streams, i, state)
        first[i], second[i] = _to_uniform(bits), _to_uniform(more)


@loop
def hashed_uniforms(counters: Array, keys: Array, draw: Any, out: Array, count: int) -> None:
    """Many draws for one cell at vector speed: hashes of a counter, under a key from its stream."""
    for i in range(count):
        bits = u4(u4(counters[i] + draw) * u4(0x9E3779B9))
        bits = u4(u4(bits ^ (bits >> u4(16))) * u4(0x7FEB352D))
        bits = u4(u4(bits ^ (bits >> u4(15)) ^ keys[i]) * u4(0x846CA68B))
        bits = u4(u4(bits ^ (bits >> u4(16))) * u4(0x7FEB352D))
        out[i] = _to_uniform(u4(bits ^ (bits >> u4(15))))
