"""A scenario's `fit` section, read and checked: its parameters and its data."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from phenomig_cli.common.errors import InputError, ScenarioError
from phenomig_cli.fitting.candidates import Candidate, candidates_of
from phenomig_cli.fitting.data.base import DataSet, Entry
from phenomig_cli.fitting.data.bin_files import read_binned
from phenomig_cli.fitting.data.track_files import read_tracked
from phenomig_cli.fitting.estimator.space import Space
from phenomig_cli.readers.trackers.folders import files_behind
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.running.loading import scenario_warnings
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.fit import AnyData, Fit
from phenomig_cli.scenario.paths import on_disk
from phenomig_cli.scenario.schema import Origin
from phenomig_cli.store.identity import input_digests, run_key

# By the `type` of a data set. Each raises ValueError with the cause and the fix.
_READERS: dict[str, Callable[..., DataSet]] = {
    "counts": read_binned,
    "densities": read_binned,
    "tracks": read_tracked,
}
_SEEDS_APART = 1000  # more than there may be data sets, so that no two fits share a seed


@dataclass(frozen=True)
class FitProblem:
    """One model with its data. Of several, that with the most parameters holds the others."""

    name: str
    scenario: Scenario  # at the first guess
    settings: Fit
    space: Space
    data: list[DataSet]
    held_out: list[DataSet]
    hashes: dict[str, str]  # of the files of data
    warnings: list[str]
    notes: list[str]
    rivals: tuple["FitProblem", ...] = ()

    @classmethod
    def of(cls, given: Scenario) -> "FitProblem":
        if given.origin.fit_problems:
            raise ScenarioError(given.origin.fit_problems)
        if (settings := given.fit) is None:
            raise InputError(
                f"the scenario {given.name} has no `fit` section. `phenomig init fit_lanes` "
                "writes an example."
            )
        candidates = candidates_of(given, settings)
        read = [_data_sets(each, candidates, settings, given.origin) for each in candidates]
        hashes = {path: _digest(path) for spec in settings.data for path in spec.paths}
        problems = [
            cls._with(each, settings, *own, hashes)
            for each, own in zip(candidates, read, strict=True)
        ]
        largest, *rivals = sorted(problems, key=lambda each: -len(each.space))
        for rival in rivals:
            _require_same_data(rival, largest, given.origin)
        return replace(largest, rivals=tuple(rivals))

    @classmethod
    def _with(
        cls,
        candidate: Candidate,
        settings: Fit,
        data: list[DataSet],
        held_out: list[DataSet],
        hashes: dict[str, str],
    ) -> "FitProblem":
        warnings, notes = list[str](), list(candidate.notes)
        for entry in (each.entry for each in (*data, *held_out)):
            warnings += scenario_warnings(entry.experiment.environment)
            warnings += [f"{entry.name}: {message}" for message in entry.warnings]
            notes += [f"{entry.name}: {message}" for message in entry.notes]
        space = Space([*candidate.parameters, *(p for each in data for p in each.own_parameters)])
        warnings, notes = list(dict.fromkeys(warnings)), list(dict.fromkeys(notes))
        name, scenario = candidate.name, candidate.scenario
        return cls(name, scenario, settings, space, data, held_out, hashes, warnings, notes)

    @property
    def inputs(self) -> dict[str, str]:
        """The digest of every file that it reads."""
        sets = (data for each in (self, *self.rivals) for data in (*each.data, *each.held_out))
        digests = (input_digests(each.entry.experiment.scenario) for each in sets)
        return {path: digest for each in digests for path, digest in each.items()} | self.hashes

    @property
    def files(self) -> list[Path]:
        return [*self.scenario.files, *map(on_disk, self.inputs)]

    def key(self, *options: object) -> str:
        """A digest of all that changes its result."""
        numerics = self.scenario.model_dump(mode="json", include={"macro", "meso", "refine"})
        others = [run_key(each.scenario, "fit", {}) for each in self.rivals]
        text = json.dumps([self.settings.model_dump(mode="json"), numerics, options, others])
        for path, digest in self.inputs.items():  # contents count, not locations
            text = text.replace(json.dumps(path), digest)
        return run_key(self.scenario, "fit", {"fit": text})


def _data_sets(
    candidate: Candidate, candidates: list[Candidate], settings: Fit, origin: Origin
) -> tuple[list[DataSet], list[DataSet]]:
    """Those to fit and those held out. Raises ScenarioError with every mistake in them."""
    sets: dict[bool, list[DataSet]] = {False: [], True: []}
    mistakes = list[tuple[KeyPath, str]]()
    for number, spec in enumerate(settings.data):
        seed, rivals = (
            settings.seed * _SEEDS_APART + number,
            [c.experiments[number] for c in candidates],
        )
        part = ""
        try:
            for is_held_out, times in _parts(spec):
                part = "after `hold_out.after`, " * math.isfinite(times[0])
                name = _name(spec) + ", held out" * is_held_out
                entry = Entry(name, number, seed, candidate.experiments[number], rivals, times)
                sets[is_held_out].append(data := _READERS[spec.type](spec, entry))
                data.experiment = spec.type, spec.condition, json.dumps(spec.set, sort_keys=True)
        except ValueError as error:
            mistakes.append((("data", number), f"{part}{error}"))
            continue
        if any(_repeats(spec, other) for other in settings.data[:number]):
            mistakes.append((("data", number), "it is listed twice, and would count double."))
    if settings.solver == "micro" and not all(each.simulation.is_sampled for each in sets[False]):
        message = "counts and densities need a solver with no noise. Remove this key."
        mistakes.append((("solver",), message))
    if mistakes:
        raise ScenarioError(origin.problem(("fit", *place), text) for place, text in mistakes)
    return sets[False], sets[True]


def _parts(spec: AnyData) -> list[tuple[bool, tuple[float, float]]]:
    """Whether each part of the data is held out, and its times."""
    if isinstance(spec.hold_out, bool):
        return [(spec.hold_out, (-math.inf, math.inf))]
    return [(False, (-math.inf, spec.hold_out.after)), (True, (spec.hold_out.after, math.inf))]


def _require_same_data(rival: FitProblem, other: FitProblem, origin: Origin) -> None:
    for own, same in zip(
        [*rival.data, *rival.held_out], [*other.data, *other.held_out], strict=True
    ):
        if own.observed.shape != same.observed.shape or not np.allclose(
            own.observed, same.observed
        ):
            message = (
                f"it takes other parts or units of {own.entry.name} than `{other.name}` does, so "
                "the two cannot be compared. Give all models the same domain, walls and population."
            )
            raise ScenarioError([origin.problem(("fit", "models", rival.name), message)])


def _repeats(spec: AnyData, other: AnyData) -> bool:
    keys = {"type", "path", "columns", "sheet", "since", "until"}
    return spec.model_dump(include=keys) == other.model_dump(include=keys)


def _digest(path: str) -> str:
    """Of a file's contents; for tracks in a folder, of the name and contents of each file read."""
    if (files := files_behind(on_disk(path))) == [on_disk(path)]:
        return _file_digest(files[0])
    root = os.path.commonpath(files)
    listing = [(file.relative_to(root).as_posix(), _file_digest(file)) for file in files]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()


def _file_digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _name(spec: AnyData) -> str:
    first, *others = spec.paths
    return Path(first).name + f" and {len(others)} more" * bool(others)
