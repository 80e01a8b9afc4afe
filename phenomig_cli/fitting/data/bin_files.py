"""A table of counts or densities, read for a fit with the start that it gives."""

import numpy as np

from phenomig_cli.common.errors import InputError, ScenarioError
from phenomig_cli.fitting.data.base import Entry
from phenomig_cli.fitting.data.binned import BinnedSet
from phenomig_cli.fitting.data.start import need_own_starts, started, with_cells_at_first
from phenomig_cli.fitting.data.table import Measurements, laid_over
from phenomig_cli.fitting.memory import require_memory_to_read
from phenomig_cli.fitting.model.bins import Bins
from phenomig_cli.fitting.model.condition import Condition, feels_density, for_times
from phenomig_cli.fitting.model.densities import DensitySimulation
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import read_bytes
from phenomig_cli.scenario.fit import BinnedData
from phenomig_cli.scenario.paths import on_disk

_WHOLE_START = 0.98  # of the open area: a first time that covers less is reported
_CHANGE_IN_TOTAL = 0.1  # more than miscounting explains
_SUSPECT_STARTS = {
    "scenario": "`initial` and `population`",
    "data": "whether the bins are narrow enough to show the start",
}


def read_binned(spec: BinnedData, entry: Entry) -> BinnedSet:
    content = read_bytes(on_disk(spec.path), limits.CSV_BYTES)
    require_memory_to_read(entry.experiment.environment, len(content))
    try:
        return _read(spec, content, entry)
    except ScenarioError as error:
        raise ValueError(f"{entry.name}: {error.problems[0].message}") from None
    except (ValueError, InputError) as error:
        raise ValueError(f"{entry.name}: {error}") from None


def _read(spec: BinnedData, content: bytes, entry: Entry) -> BinnedSet:
    condition, environment, notes = entry.experiment, entry.experiment.environment, entry.notes
    rows, bins = laid_over(spec, content, entry)
    counts, scenario, paths = spec.type == "counts", condition.scenario, condition.paths
    starts, are_unlike, mass_per_cell = {}, False, 1.0
    if environment.grid.ndim == 1 and any(own[0][-1] == "speed" for own in paths.values()):
        notes.append(
            "the domain is a line, so the cells move only along it. If they move on a flat dish, "
            "add x2 to the domain, or their speed comes out √2 times too low."
        )
    if spec.start == "data":
        rows, start = with_cells_at_first(rows, entry.warnings), float(rows.time.min())
        first, rows = rows.where(rows.time == start), rows.where(rows.time > start)
        if start != scenario.time.start:
            notes.append(f"its first time is {start:g}, so the fitted scenario starts then too.")
            if scenario.evolving_cues:
                entry.warnings.append(
                    f"the evolving cues start from their `initial` at t = {start:g}, and lose what "
                    f"happened since t = {scenario.time.start:g}. Use `start: scenario`, or give "
                    "them as they were then and set `time.start`."
                )
        _check_start(first, bins, entry)
        scenario = started(environment, first, bins, counts)
        paths = condition.paths_but("initial", "population")
        if counts and not condition.scenario.counts_cells:
            mass_per_cell = float(np.median(bins.volumes[np.unique(first.bin)]))
        if feels_density(scenario) and mass_per_cell != 1:
            felt = "`density` in rules, any " * scenario.rules_feel_cells
            notes.append(
                f"{felt}growth.capacity and the fitted scenario's densities are in cells per bin, "
                f"so its masses are {mass_per_cell:.6g} times the number of cells. Set "
                "`population` to have them in cells."
            )
        for number in np.unique(first.replicate) if np.ptp(first.replicate) else ():
            own = first.where(first.replicate == number)
            starts[int(number)] = started(environment, own, bins, counts)
        are_unlike = need_own_starts(first, rows, scenario)
    rows = rows.where((rows.time > entry.times[0]) & (rows.time <= entry.times[1]))
    if not len(times := np.unique(rows.time[rows.time > scenario.time.start]).tolist()):
        cure = (
            "Check its column of times" if np.isinf(entry.times).all() else "Move `hold_out.after`"
        )
        what = "to hold out" if np.isfinite(entry.times[0]) else "after the start"
        raise ValueError(f"it has no time {what}. {cure}.")
    shared = Condition(for_times(scenario, times), paths, condition)
    own_starts = {n: Condition(for_times(s, times), paths, condition) for n, s in starts.items()}
    data = BinnedSet(
        observed=rows.value,
        entry=entry,
        condition=shared,
        simulation=DensitySimulation([shared, *(own_starts.values() if are_unlike else ())], bins),
        suspects=f"the scales, the orientation, `time.start`, and {_SUSPECT_STARTS[spec.start]}",
        has_own_start=spec.start == "data",
        counts=counts,
        noise_law=spec.noise,
        rows=rows,
        own_starts=own_starts,
        solves_each_start=are_unlike,
        mass_per_cell=mass_per_cell,
    )
    _check_totals(data)
    if data.totals is not None and scenario.rules_feel_cells:
        notes.append(
            "`density` in rules is in the unit of `initial`, however many cells were counted. Set "
            "`population` to have it in cells."
        )
    return data


def _check_start(first: Measurements, bins: Bins, entry: Entry) -> None:
    if entry.experiment.environment.types_start_apart:
        raise ValueError(
            "it does not say which type its first cells are, and some `cell_types` have an "
            "`initial` of their own. Remove those, or use `start: scenario`."
        )
    covered = bins.shares_of_dish(entry.experiment.environment.walls)[np.unique(first.bin)].sum()
    if covered < _WHOLE_START:
        entry.warnings.append(
            f"its first time covers {covered:.0%} of the domain. Elsewhere the start is that of "
            "the nearest bin. If that is not meant, check `length_scale` and the `domain`."
        )


def _check_totals(data: BinnedSet) -> None:
    if data.totals is None or data.condition.scenario.turnover:
        return
    totals, owners = np.bincount(data.totals, data.observed), np.zeros(data.totals.max() + 1, int)
    owners[data.totals] = data.rows.replicate
    for own in np.split(totals, np.flatnonzero(np.diff(owners)) + 1):  # they go by replicate
        if np.ptp(own) > _CHANGE_IN_TOTAL * own.max():
            data.entry.warnings.append(
                f"its total changes between {own.min():g} and {own.max():g} cells, and the "
                "scenario keeps it fixed. Only the shares are fitted. If cells divide or die, add "
                "`growth`."
            )
            return
