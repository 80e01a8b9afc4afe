"""A scenario's `fit` section, read and checked: its parameters and its data."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from phenomig_cli.common.errors import InputError, ScenarioError
from phenomig_cli.fitting.data.base import DataSet, Entry
from phenomig_cli.fitting.data.bin_files import read_binned
from phenomig_cli.fitting.data.track_files import read_tracked
from phenomig_cli.fitting.estimator.space import Parameter, Space
from phenomig_cli.fitting.model.condition import Condition, overridden
from phenomig_cli.fitting.parameters import varied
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
    scenario: Scenario  # at the first guess
    settings: Fit
    space: Space
    data: list[DataSet]
    hashes: dict[str, str]  # of the files of data
    warnings: list[str]
    notes: list[str]

    @classmethod
    def of(cls, given: Scenario) -> "FitProblem":
        if given.origin.fit_problems:
            raise ScenarioError(given.origin.fit_problems)
        if (settings := given.fit) is None:
            raise InputError(
                f"the scenario {given.name} has no `fit` section. `phenomig init fit_lanes` "
                "writes an example."
            )
        scenario, parameters, notes = varied(given)
        data, warnings = _data_sets(scenario, settings, parameters, given.origin), []
        for entry in (each.entry for each in data):
            warnings += scenario_warnings(entry.experiment.environment)
            warnings += [f"{entry.name}: {message}" for message in entry.warnings]
            notes += [f"{entry.name}: {message}" for message in entry.notes]
        space = Space([*parameters, *(own for each in data for own in each.own_parameters)])
        hashes = {path: _digest(path) for spec in settings.data for path in spec.paths}
        return cls(scenario, settings, space, data, hashes, list(dict.fromkeys(warnings)), notes)

    @property
    def inputs(self) -> dict[str, str]:
        """The digest of every file that it reads."""
        digests = (input_digests(each.entry.experiment.scenario) for each in self.data)
        return {path: digest for each in digests for path, digest in each.items()} | self.hashes

    @property
    def files(self) -> list[Path]:
        return [*self.scenario.files, *map(on_disk, self.inputs)]

    def key(self, *options: object) -> str:
        """A digest of all that changes its result."""
        numerics = self.scenario.model_dump(mode="json", include={"macro", "meso", "refine"})
        text = json.dumps([self.settings.model_dump(mode="json"), numerics, options])
        for path, digest in self.inputs.items():  # contents count, not locations
            text = text.replace(json.dumps(path), digest)
        return run_key(self.scenario, "fit", {"fit": text})


def _data_sets(
    scenario: Scenario, settings: Fit, parameters: list[Parameter], origin: Origin
) -> list[DataSet]:
    """Raises ScenarioError with every mistake in them."""
    data, mistakes, last = list[DataSet](), list[tuple[KeyPath, str]](), None
    for number, spec in enumerate(settings.data):
        place, seed = ("data", number), settings.seed * _SEEDS_APART + number
        try:
            last = Condition(*overridden(scenario, spec.set, parameters), last)
        except ScenarioError as error:
            if not spec.set:
                raise
            mistakes += [((*place, "set"), f"{p.key}: {p.message}") for p in error.problems]
            continue
        try:
            data.append(_READERS[spec.type](spec, Entry(_name(spec), number, seed, last)))
        except ValueError as error:
            mistakes.append((place, str(error)))
            continue
        if any(_repeats(spec, other) for other in settings.data[:number]):
            mistakes.append((place, "it is listed twice, and would count double."))
    if settings.solver == "micro" and not all(each.simulation.is_sampled for each in data):
        message = "counts and densities need a solver with no noise. Remove this key."
        mistakes.append((("solver",), message))
    for key in () if mistakes else settings.vary:
        if cause := _without_effect(key, [each.entry.experiment for each in data], settings.solver):
            mistakes.append((("vary", key), cause))
    if mistakes:
        raise ScenarioError(origin.problem(("fit", *place), text) for place, text in mistakes)
    return data


def _without_effect(key: str, experiments: list[Condition], solver: str) -> str:
    """Why nothing can depend on the key, if that is plain."""
    if not (free := [each for each in experiments if key in each.paths]):
        return "every entry of `data` fixes it with `set`. Leave it out here, or there."
    rates = (each.scenario.rates for each in free)
    is_default_rate = free[0].paths[key] == (("epsilon",),) and solver != "reduced"
    if is_default_rate and all(r.turning and r.switching for r in rates):
        return "both `rates` are set, and take its place. Vary rates.turning or rates.switching."
    return ""


def _repeats(spec: AnyData, other: AnyData) -> bool:
    return spec.paths == other.paths and spec.columns == other.columns and spec.type == other.type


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
