"""Stack a scenario on the files that it extends, and `--set` overrides on top."""

import os
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

from phenomig_cli.common.errors import Place, Problem, ScenarioError
from phenomig_cli.readers import limits
from phenomig_cli.readers.text import clean, decode, keyword, read_bytes, small_int, suggestion
from phenomig_cli.readers.yaml_reader import OWN_NAMES, KeyPath, YamlEntry, find_key, read_yaml
from phenomig_cli.scenario.keys import NAMED_SECTIONS, partition_setting, split_key
from phenomig_cli.scenario.paths import as_text

# Setting one of these keys of `time` removes the other.
_EXCLUDES = {"save_every": "save_at", "save_at": "save_every"}
# The keys at which `NAME` is short for `{type: NAME}`.
_CHOICES = {
    *("boundary", "layout", "walls", "ecm", "initial", "kernel", "speed_distribution"),
    *("weight", "speed_weight", "scheme", "method"),
}


class Layers:
    """Reads a scenario's files and overrides into one tree, and collects their mistakes."""

    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self.warnings: list[str] = []
        self.files: list[Path] = []

    def from_file(self, path: Path) -> YamlEntry:
        return self._file(path, Place(str(path)), "", ())

    def from_text(self, text: str, source: str, folder: Path) -> YamlEntry:
        return self._text(text, source, folder, ())

    def _file(self, path: Path, named_at: Place, key: str, chain: tuple[Path, ...]) -> YamlEntry:
        try:
            text = decode(read_bytes(path, limits.SCENARIO_BYTES))
        except ValueError as error:
            raise self._fatal(named_at, key, str(error)) from None
        real = path.resolve()
        self.files.append(real)
        if real in chain:
            cycle = " -> ".join(link.name for link in (*chain, real))
            raise self._fatal(named_at, key, f"the files form a cycle: {cycle}. Remove one link.")
        if len(chain) > limits.EXTENDS_DEPTH:
            message = f"the chain is longer than the limit of {limits.EXTENDS_DEPTH} files."
            raise self._fatal(named_at, key, message)
        return self._text(text, str(path), path.parent, (*chain, real))

    def _text(self, text: str, source: str, folder: Path, chain: tuple[Path, ...]) -> YamlEntry:
        tree = read_yaml(text, Place(source, 1), self.problems)
        if not isinstance(tree.value, dict):
            message = "a scenario is a set of `key: value` lines. `phenomig init` writes one."
            raise self._fatal(tree.place, "", message)
        _make_paths_absolute(tree, folder)
        link = tree.value.pop("extends", None)
        if link is None or link.value is None:
            return tree
        if not isinstance(link.value, str):
            raise self._fatal(link.place, "extends", "name one scenario file.")
        base = self._file(_locate(link.value, folder), link.place, "extends", chain)
        assert isinstance(base.value, dict)
        base.value.pop("name", None)
        units, inherited = tree.value.get("units"), base.value.get("units")
        if units and (inherited is None or inherited.plain() != units.plain()):
            self.warnings.append(
                f"{units.place}: these units also apply to the bare numbers in {link.value}."
            )
        return _merge(base, tree, ())

    def override(self, tree: YamlEntry, settings: Iterable[str]) -> None:
        """Apply `dotted.key=VALUE` settings in place."""
        for setting in settings:
            place = Place(f"--set {setting}")
            names = _names_in(tree)
            key, equals, text = partition_setting(clean(setting), names)
            path = split_key(key, names)
            if not equals or not all(path) or len(path) > limits.NESTING:
                message = "write it as dotted.key=VALUE, such as epsilon=1e-2."
                self.problems.append(Problem(place, "", message))
                continue
            value = read_yaml(text, place, self.problems, path)
            is_data = path[:2] == ("fit", "data") and len(path) == 3
            keyed = YamlEntry({"data" if is_data else str(path[-1]): value}, place)
            is_named = len(path) > 1 and path[-2] in NAMED_SECTIONS
            _make_paths_absolute(value if is_named else keyed, Path())
            self._warn_of_near_miss(names, path, place)
            self._warn_of_reset(tree, path, value)
            self._warn_of_lost_start(tree, path, value)
            try:
                _assign(tree, [str(part) for part in path], value)
            except LookupError:
                message = "the list has no such item. Items count from 0."
                self.problems.append(Problem(place, key, message))

    def _warn_of_near_miss(self, names: list[str], path: KeyPath, place: Place) -> None:
        for section, name in pairwise(map(str, path)):
            is_new = section in NAMED_SECTIONS and find_key(dict.fromkeys(names), name) is None
            if is_new and (hint := suggestion(name, names)):
                self.warnings.append(f"{place}: this adds '{name}' to the {section}.{hint}")

    def _warn_of_reset(self, tree: YamlEntry, path: KeyPath, value: YamlEntry) -> None:
        known = tree.plain().get("substrates")
        if path[0] != "substrates" or len(path) > 2 or not isinstance(known, dict):
            return
        given = {path[1]: value.plain()} if len(path) == 2 else value.plain()
        for name, new in given.items() if isinstance(given, dict) else ():
            old = known.get(find_key(known, str(name)))
            had = old.get("phenotype") if isinstance(old, dict) else None
            if had not in (None, "0", "0.0") and isinstance(new, dict) and "phenotype" not in new:
                self.warnings.append(
                    f"{value.place}: this replaces all of {name}, so its phenotype goes from {had} "
                    f"to 0. To keep it, set substrates.{name}.speed alone."
                )

    def _warn_of_lost_start(self, tree: YamlEntry, path: KeyPath, value: YamlEntry) -> None:
        old, new = tree.plain().get("time"), value.plain()
        if path != ("time",) or not (isinstance(old, dict) and isinstance(new, dict)):
            return
        if old.get("start") not in (None, "0", "0.0") and "start" not in new:
            self.warnings.append(
                f"{value.place}: this replaces all of `time`, so its start goes from "
                f"{old['start']} to 0. To keep it, set time.end alone."
            )

    def _fatal(self, place: Place, key: str, message: str) -> ScenarioError:
        return ScenarioError([*self.problems, Problem(place, key, message)])


def _names_in(tree: YamlEntry) -> list[str]:
    sections = tree.value if isinstance(tree.value, dict) else {}
    named = (sections[key].value for key in NAMED_SECTIONS if key in sections)
    return [name for each in named if isinstance(each, dict) for name in each]


def _locate(name: str, folder: Path) -> Path:
    """The file that a name means, whichever system's slashes and accents it was typed with."""
    name = os.path.expanduser(name)
    spellings = (name, name.replace("\\", "/"), unicodedata.normalize("NFD", name))
    return next((folder / s for s in spellings if os.path.exists(folder / s)), folder / name)


def _make_paths_absolute(entry: YamlEntry, folder: Path) -> None:
    for item in entry.value if isinstance(entry.value, list) else ():
        _make_paths_absolute(item, folder)
    for key, child in entry.value.items() if isinstance(entry.value, dict) else ():
        if key.rpartition(".")[2] == "path" and not isinstance(child.value, dict):
            for name in child.value if isinstance(child.value, list) else [child]:
                if isinstance(name.value, str):
                    name.value = as_text(os.path.abspath(_locate(name.value, folder)))
        elif key in NAMED_SECTIONS and isinstance(child.value, dict):
            for named in child.value.values():  # one of them may itself be called "path"
                _make_paths_absolute(named, folder)
        else:
            _make_paths_absolute(child, folder)


def _type_of(entry: YamlEntry) -> str | None:
    kind = entry.value.get("type") if isinstance(entry.value, dict) else None
    return keyword(kind.value) if kind and isinstance(kind.value, str) else None


def _short_for(path: KeyPath) -> str | None:
    """The key that a lone value at this path stands for, as `NAME` does for `{type: NAME}`."""
    if len(path) == 2 and path[0] in OWN_NAMES:
        return {"cell_types": "share", "traits": "type", "cues": "type"}.get(str(path[0]))
    return "type" if path and path[-1] in _CHOICES else None


def _as_mapping(entry: YamlEntry, path: KeyPath) -> dict[str, YamlEntry]:
    """The entry as a mapping to add keys to."""
    if not isinstance(entry.value, dict):
        key = _short_for(path) if isinstance(entry.value, str) else None
        entry.value = {key: YamlEntry(entry.value, entry.place)} if key else {}
    return entry.value


def _merge(base: YamlEntry, top: YamlEntry, path: KeyPath) -> YamlEntry:
    if _short_for(path) == "share" and top.value is not None:  # it leaves the type's other keys
        _as_mapping(top, path)
    if not isinstance(top.value, dict):
        return top
    merged, holds_names = _as_mapping(base, path), bool(path) and path[-1] in NAMED_SECTIONS
    if not holds_names and _type_of(top) is not None and _type_of(top) != _type_of(base):
        return top
    for key, entry in top.value.items():
        if path == ("time",) and _EXCLUDES.get(key, key) not in top.value:
            merged.pop(_EXCLUDES[key], None)
        known = find_key(merged, key)
        if known is None:
            merged[key] = entry
        elif entry.value is None:
            del merged[known]
        else:
            merged[known] = _merge(merged[known], entry, (*path, key))
    return YamlEntry(merged, top.place)


def _assign(entry: YamlEntry, keys: list[str], value: YamlEntry, path: KeyPath = ()) -> None:
    """Put the value at `keys` below the entry, which itself lies at `path`."""
    key, rest = keys[0], keys[1:]
    if isinstance(entry.value, list) and key.isdecimal():
        index = small_int(key)
        if not rest:
            entry.value[index] = value
        elif isinstance(entry.value[index].value, dict):
            _assign(entry.value[index], rest, value, (*path, index))
        else:
            raise LookupError(key)
        return
    mapping = _as_mapping(entry, path)
    key = find_key(mapping, key) or key
    if rest:
        _assign(mapping.setdefault(key, YamlEntry(None, value.place)), rest, value, (*path, key))
    elif value.value is None and key in mapping:
        del mapping[key]
    elif _short_for((*path, key)) and key in mapping and _type_of(value) is None:
        mapping[key] = _merge(mapping[key], value, (*path, key))
    else:
        if path == ("time",) and key in _EXCLUDES and value.value is not None:
            mapping.pop(_EXCLUDES[key], None)
        mapping[key] = value
