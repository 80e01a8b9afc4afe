"""Flight and relaxation of f, stored as (cell, phenotype, velocity) so that both vectorise."""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.jit.compiled import flat, formula, kernel, reduction
from phenomig_cli.jit.elementary import chosen, greater, lesser
from phenomig_cli.solvers.ghosts import LAYERS, Ghosts, fill_ghosts

_VANISHING = 1e-150  # flushed to zero, since subnormal numbers are slow
GHOST_ROWS = 2 * LAYERS
SWEEP_ROWS = GHOST_ROWS + 3


class Sweep(NamedTuple):
    """Flight along one axis. A row is a run of whole cells that lie side by side in memory."""

    speed: Floats  # along the axis, in cells per unit time, for each entry of a row
    ghosts: Ghosts  # from a line into the room, entry by entry


@kernel
def fly(f: Floats, sweep: Sweep, step: float, tasks: Array, room: Floats) -> None:
    """Advance f (line, cell along the line, entry) in place, for tasks (line, first entry)."""
    cells = f.shape[1]
    ghosts, fluxes = room[:GHOST_ROWS], room[GHOST_ROWS:]  # the last three faces' fluxes
    for task in range(len(tasks)):
        line, first = f[tasks[task, 0]], tasks[task, 1]
        width = min(len(sweep.speed), f.shape[2] - first)
        fill_ghosts(sweep.ghosts, GHOST_ROWS * width, flat(line)[first:], flat(ghosts))
        for face in range(cells + 2):
            if face <= cells:
                a, b, c, d = face - 2, face - 1, face, face + 1
                face_fluxes(
                    ghosts[a + LAYERS] if a < 0 else line[a, first:],
                    ghosts[b + LAYERS] if b < 0 else line[b, first:],
                    ghosts[c - cells + LAYERS] if c >= cells else line[c, first:],
                    ghosts[d - cells + LAYERS] if d >= cells else line[d, first:],
                    sweep.speed,
                    step,
                    fluxes[face % 3, :width],
                )
            if face >= 2:  # this cell's old value is no longer needed
                gain, loss = fluxes[(face - 2) % 3], fluxes[(face - 1) % 3]
                exchange(line[face - 2, first : first + width], gain, loss)


@formula
def face_fluxes(
    a: Floats, b: Floats, c: Floats, d: Floats, speed: Floats, step: float, out: Floats
) -> None:
    """Between b and c: third order in space and time, limited to be monotone (Leonard, 1991)."""
    for i in range(len(out)):
        forward, courant = speed[i] > 0, np.abs(speed[i]) * step
        before, left, right, after = a[i], b[i], c[i], d[i]
        donor, across = chosen(forward, left, -right), right - left
        upstream = chosen(forward, left - before, after - right)
        third = (
            courant * (1 - courant) * (1 / 6) * ((2 - courant) * across + (1 + courant) * upstream)
        )
        first, second = courant * across, (1 - courant) * upstream
        rising = greater(0.0, lesser(third, lesser(first, second)))
        out[i] = courant * donor + (rising + lesser(0.0, greater(third, greater(first, second))))


@formula
def exchange(row: Floats, gain: Floats, loss: Floats) -> None:
    for i in range(len(row)):
        value = row[i] + (gain[i] - loss[i])
        row[i] = 0.0 if value < _VANISHING else value


@kernel
def relax(f: Floats, turning: Floats, switching: Floats, survival: float, room: Floats) -> None:
    """Turns, switches and turns again. `survival` is the share that escapes each of the turns."""
    phenotypes, velocities = f.shape[1], f.shape[2]
    amounts = room[phenotypes]
    for cell in range(len(f)):
        for source in range(phenotypes):
            row, chances, turned = f[cell, source], turning[cell, source], room[source]
            amounts[source] = _total(row)
            fresh = (1 - survival) * amounts[source]
            for i in range(velocities):
                turned[i] = survival * survival * row[i] + survival * fresh * chances[i]
        for target in range(phenotypes):
            row, chances, into = f[cell, target], turning[cell, target], switching[cell, target]
            fresh = 0.0
            for source in range(phenotypes):
                fresh += (1 - survival) * into[source] * amounts[source]
            for i in range(velocities):
                row[i] = fresh * chances[i]
            for source in range(phenotypes):
                share, turned = into[source], room[source]
                if share:
                    for i in range(velocities):
                        row[i] += share * turned[i]


@kernel
def sum_velocities(f: Floats, amounts: Floats) -> None:
    for cell in range(len(f)):
        for node in range(f.shape[1]):
            amounts[cell, node] = _total(f[cell, node])


@kernel
def renew(f: Floats, turning: Floats, survival: Floats, newborn: Floats) -> None:
    """Daughters draw their velocity from T."""
    for cell in range(len(f)):
        for node in range(f.shape[1]):
            row, chances, alive, born = (
                f[cell, node],
                turning[cell, node],
                survival[node],
                newborn[cell, node],
            )
            for i in range(len(row)):
                row[i] = alive * row[i] + born * chances[i]


@reduction
def _total(row: Floats) -> float:
    total = 0.0
    for i in range(len(row)):
        total += row[i]
    return total
