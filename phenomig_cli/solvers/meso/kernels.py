"""Flight and relaxation of f, stored as (cell, phenotype, velocity).

The velocities are padded to whole octets, with entries that stay 0.
"""

from typing import Any, NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.jit.compiled import flat, inlined, kernel, loop, prefetch
from phenomig_cli.jit.elementary import greater, lesser
from phenomig_cli.jit.octets import WIDTH, eight, load, store, total, where_less
from phenomig_cli.solvers.ghosts import LAYERS

_VANISHING = 1e-150  # flushed to zero, since subnormal numbers are slow
_AHEAD = 512  # entries by which f is prefetched: 4 kB
_STRETCH = 4  # faces that an octet passes in registers
# Rows of a sweep's workspace, after the ghosts. The first ghost's also keeps a cell's old value.
_SPARE, _FLUX, SWEEP_ROWS = range(2 * LAYERS, 2 * LAYERS + 3)


class Sweep(NamedTuple):
    """Flight along one axis, for one thread's share of a line."""

    first: int
    stop: int
    speed: Floats  # along the axis, in cells per unit time, for each entry of a grid cell
    ghosts: Array  # the cells that stand for the two before its share and the two after
    order: Array  # (ghost, entry): the entry that each one takes. A wall mirrors them
    work: Floats


class Relaxation(NamedTuple):
    turning: Floats  # empty for a flight with no relaxation
    switching: Floats  # (cell, to, from)
    memory: bool  # without it, a switch leads to a phenotype alike from any other
    survival: float  # the share that escapes each of two turns


@inlined
def least(a: Any, b: Any) -> Any:
    return where_less(a, b, a, b)


@inlined
def most(a: Any, b: Any) -> Any:
    return where_less(b, a, a, b)


@inlined
def flux_rule(speed: Any, step: float) -> Any:
    """What `face_flux` needs to know of an octet of velocities."""
    signed = speed * step
    courant = most(signed, 0.0 - signed)
    rest = 1.0 - courant
    scale = courant * rest * (1 / 6)
    return signed, courant, rest, scale * (1.0 + rest), scale * (1.0 + courant)


@inlined
def face_flux(a: Any, b: Any, c: Any, d: Any, rule: Any) -> Any:
    """Between b and c: third order in space and time, limited to be monotone (Leonard, 1991)."""
    signed, courant, rest, by_across, by_upstream = rule
    across, upstream = c - b, where_less(0.0, signed, b - a, d - c)
    third, first, second = (
        by_across * across + by_upstream * upstream,
        courant * across,
        rest * upstream,
    )
    limited = most(least(third, most(least(first, second), 0.0)), least(most(first, second), 0.0))
    return signed * where_less(0.0, signed, b, c) + limited


@inlined
def exchanged(values: Any, gain: Any, loss: Any) -> Any:
    new = values + (gain - loss)
    return where_less(new, _VANISHING, 0.0, new)


@inlined
def _gather(line: Floats, sweep: Sweep) -> None:
    """Copy a sweep's ghosts into its workspace.

    A line is (cell along it, entry), where the entries may be those of a whole row of cells.
    """
    for ghost in range(2 * LAYERS):
        order = sweep.order[ghost]
        for first in range(0, line.shape[1], len(order)):
            source, target = line[sweep.ghosts[ghost], first:], sweep.work[ghost, first:]
            for entry in range(len(order)):
                target[entry] = source[order[entry]]


@kernel
def gather(line: Floats, sweep: Sweep) -> None:
    _gather(line, sweep)


@inlined
def _stretch(line: Floats, sweep: Sweep, face: int, step: float, wanted: Floats) -> None:
    """Four faces from this one on, and the cell before each. All are read before any is written.

    Meanwhile the same part of `wanted` is fetched, so that the arithmetic hides the wait for it.
    """

    def row(cell: int) -> Any:
        ghost = 1 if cell < sweep.first else lesser(cell - sweep.stop + LAYERS, _SPARE)
        is_own = cell >= sweep.first and cell < sweep.stop
        return line[np.uint64(cell)] if is_own else sweep.work[np.uint64(ghost)]

    old, flux, entry = sweep.work[0], sweep.work[_FLUX], 0
    one, two, three = row(face - 1), row(face), row(face + 1)
    four, five, six = row(face + 2), row(face + 3), row(face + 4)
    for i in range(0, line.shape[1], WIDTH):
        for part in range(_STRETCH):
            prefetch(wanted, face * line.shape[1] + _STRETCH * i + part * WIDTH)
        rule = flux_rule(load(sweep.speed, entry), step)
        entry = 0 if entry + WIDTH == len(sweep.speed) else entry + WIDTH
        a, b, c, d = load(old, i), load(one, i), load(two, i), load(three, i)
        e, f, g, before = load(four, i), load(five, i), load(six, i), load(flux, i)
        first, second = face_flux(a, b, c, d, rule), face_flux(b, c, d, e, rule)
        third, fourth = face_flux(c, d, e, f, rule), face_flux(d, e, f, g, rule)
        store(one, i, exchanged(b, before, first))
        store(two, i, exchanged(c, first, second))
        store(three, i, exchanged(d, second, third))
        store(four, i, exchanged(e, third, fourth))
        store(old, i, e)
        store(flux, i, fourth)


@kernel
def advance(
    f: Floats,
    rows: Floats,
    down: Sweep,
    across: Sweep,
    step: float,
    relaxation: Relaxation,
    work: Floats,
) -> None:
    """Flight along each axis and then relaxation, a few rows at a time, while they are in cache.

    f is (row, cell in the row, entry), and `rows` the same as (row, entry).
    The ghosts of `down` must have been gathered.
    """
    ahead = (_STRETCH + LAYERS) * rows.shape[1]
    for face in range(down.first, down.stop + 1, _STRETCH):
        _stretch(rows, down, face, step, flat(rows))
        for row in range(greater(face - 1, down.first), lesser(face - 1 + _STRETCH, down.stop)):
            if across.stop:
                _gather(f[row], across)
                for along in range(0, across.stop + 1, _STRETCH):
                    _stretch(
                        f[row], across, along, step, flat(relaxation.turning[row * f.shape[1] :])
                    )
            if len(relaxation.turning):
                _relax(f, relaxation, row * f.shape[1], (row + 1) * f.shape[1], ahead, work)


@inlined
def _amount(f: Floats, start: int, velocities: int) -> Any:
    sums = eight(0.0)
    for at in range(start, start + velocities, WIDTH):
        sums = sums + load(f, at)
    return total(sums)


@kernel
def relax(f: Floats, relaxation: Relaxation, first: int, stop: int, work: Floats) -> None:
    _relax(f, relaxation, first, stop, _AHEAD, work)


@loop
def _relax(
    f: Floats, relaxation: Relaxation, begin: int, end: int, ahead: int, work: Floats
) -> None:
    """Turns, switches and turns again, in a range of cells. f is prefetched `ahead` entries."""
    turning, switching, memory, survival = relaxation
    nodes, velocities = turning.shape[1], turning.shape[2]
    everyone, turned, before = work[0], work[1], work[2]  # `before` are the amounts that turn
    twice = survival * survival
    for cell in range(begin, end):
        start, turners = cell * nodes * velocities, 0.0
        if nodes == 1:
            fresh = (1 - twice) * _amount(f, start, velocities)
            for at in range(start, start + velocities, WIDTH):
                prefetch(f, at + ahead)
                store(f, at, twice * load(f, at) + fresh * load(turning, at))
            continue
        for node in range(nodes):
            first = start + node * velocities
            before[node] = (1 - survival) * _amount(f, first, velocities)
            turners, fresh = turners + before[node], survival * before[node]
            for i in range(0, velocities, WIDTH):
                own = twice * load(f, first + i) + fresh * load(turning, first + i)
                if memory:
                    store(turned, node * velocities + i, own)
                else:
                    store(everyone, i, load(everyone, i) + own if node else own)
        for node in range(nodes):
            first, chances = start + node * velocities, switching[cell, node]
            if memory:
                _gather_switched(f, turning, first, chances, before, turned)
                continue
            arrive = chances[int(node == 0)]
            stay = greater(chances[node] - arrive, 0.0)
            kept, fresh = stay * twice, stay * (1 + survival) * before[node] + arrive * turners
            for i in range(0, velocities, WIDTH):
                prefetch(f, first + i + ahead)
                own = kept * load(f, first + i) + fresh * load(turning, first + i)
                store(f, first + i, own + arrive * load(everyone, i))


@inlined
def _gather_switched(
    f: Floats, turning: Floats, first: int, chances: Floats, before: Floats, turned: Floats
) -> None:
    """Write what one phenotype receives from all the others, where switches have memory."""
    velocities, fresh = turning.shape[2], 0.0
    for source in range(len(chances)):
        fresh += chances[source] * before[source]
    for i in range(0, velocities, WIDTH):
        new = fresh * load(turning, first + i)
        for source in range(len(chances)):
            new = new + chances[source] * load(turned, source * velocities + i)
        store(f, first + i, new)


@kernel
def sum_velocities(f: Floats, amounts: Floats) -> None:
    rows = flat(amounts)
    for row in range(len(rows)):
        rows[row] = _amount(f, row * f.shape[2], f.shape[2])


@kernel
def renew(f: Floats, turning: Floats, survival: Floats, newborn: Floats) -> None:
    """Daughters draw their velocity from T."""
    for cell in range(len(f)):
        for node in range(f.shape[1]):
            start = (cell * f.shape[1] + node) * f.shape[2]
            alive, born = survival[node, cell], newborn[node, cell]
            for at in range(start, start + f.shape[2], WIDTH):
                store(f, at, alive * load(f, at) + born * load(turning, at))
