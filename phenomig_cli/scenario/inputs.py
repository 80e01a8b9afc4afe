"""The files that a scenario names, and the domain that a picture among them implies."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from phenomig_cli.common.errors import Problem
from phenomig_cli.readers import limits
from phenomig_cli.readers.planes import Picture
from phenomig_cli.readers.rasters import PICTURES, read_picture
from phenomig_cli.readers.snapshots import Snapshot, read_snapshot
from phenomig_cli.readers.text import keyword, read_bytes
from phenomig_cli.readers.yaml_reader import KeyPath
from phenomig_cli.scenario.base import AXES, Context, PositiveLength
from phenomig_cli.scenario.fields import EarlierRun, File, Points
from phenomig_cli.scenario.paths import on_disk
from phenomig_cli.scenario.schema import Origin, Scenario

_SQUARE = 1e-3  # the share by which a square pixel's sides may differ, as files round them


class Inputs:
    """Reads the files that a scenario names, from its plain data before that is validated."""

    def __init__(self, data: dict[str, Any], origin: Origin, stored: Mapping[str, bytes]) -> None:
        self.data, self.origin = data, origin
        self._source = ""  # words for a note, if an earlier run's density is a stored copy
        # A file that an override names is meant as it is now, not as it was stored.
        renamed = {
            spec["path"]
            for key, spec in self._files()
            if origin.problem((*key, "path"), "").place.line is None
        }
        self.stored = {path: content for path, content in stored.items() if path not in renamed}

    def _files(self) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
        def below(*path: str) -> dict[KeyPath, Any]:
            node: Any = self.data
            for key in path:
                node = node.get(key) if isinstance(node, dict) else None
            return {(*path, k): spec for k, spec in node.items()} if isinstance(node, dict) else {}

        fields = below("layout", "concentrations")
        fields |= {(key,): self.data.get(key) for key in ("walls", "ecm", "initial")}
        fields |= below("regions") | below("cues")
        for key, named in (below("cell_types") | below("cues")).items():
            fields[*key, "initial"] = isinstance(named, dict) and named.get("initial")
        for key, spec in fields.items():
            if isinstance(spec, dict) and isinstance(spec.get("path"), str):
                yield key, spec

    def _content(self, path: str) -> bytes:
        if path not in self.origin.inputs:
            self.origin.inputs[path] = self.stored.get(path) or read_bytes(
                on_disk(path), limits.INPUT_BYTES
            )
        return self.origin.inputs[path]

    def read_all(self, scenario: Scenario) -> Iterator[Problem]:
        for key, spec in scenario.named_fields():
            try:
                if isinstance(spec, File | Points):
                    self._content(spec.path)
                elif isinstance(spec, EarlierRun) and key == ("initial",):
                    self._keep_snapshot(spec, scenario)
            except ValueError as error:
                yield self.origin.problem(
                    key if isinstance(spec, EarlierRun) else (*key, "path"), str(error)
                )

    def start_counts_cells(self, context: Context) -> bool:
        """Whether `initial` is a number of cells by itself."""
        start = self.data.get("initial")
        if not isinstance(start, dict):
            return False
        if (kind := keyword(str(start.get("type")))) == "run":
            with contextlib.suppress(ValueError):  # reported with the rest
                spec = EarlierRun.model_validate(start | {"type": kind}, context=context)
                self.origin.start_counts_cells = self._snapshot(spec, context.time).counts_cells
        return kind == "points" or bool(self.origin.start_counts_cells)

    def _snapshot(self, spec: EarlierRun, time_unit: float) -> Snapshot:
        """The stored snapshot if it is of the time asked for, and else that of the run file."""
        hours = None if spec.time is None else spec.time * time_unit
        if spec.path in self.stored:
            with contextlib.suppress(ValueError):
                stored = read_snapshot(self.stored[spec.path], hours)
                if hours is not None or stored.is_last:
                    self._source = ", as the run file keeps it"
                    return stored
        return read_snapshot(on_disk(spec.path), hours)

    def _keep_snapshot(self, spec: EarlierRun, scenario: Scenario) -> None:
        """Keep an earlier run's snapshot and not its whole file, which may be huge."""
        if not {"units", "time"} <= set(vars(scenario)):
            return  # their mistakes are reported first
        time_unit = scenario.units.sizes[1]
        snapshot = self._snapshot(spec, time_unit)
        self.origin.inputs[spec.path] = snapshot.to_bytes()
        note = f"`initial` is the density of {Path(spec.path).name} at t = "
        note += f"{snapshot.hours / time_unit:g}{self._source}. Directions and phenotypes are new."
        if not math.isclose(snapshot.hours / time_unit, scenario.time.start):
            note += f" The clock starts at {scenario.time.start:g}; `time.start` sets that."
        self.origin.notes.append(note)

    @cached_property
    def _picture(self) -> tuple[KeyPath, dict[str, Any], Picture | ValueError] | None:
        """The first picture in the layout, the walls, the ECM, the start or any other field."""
        for key, spec in self._files():
            if spec["path"].lower().endswith(PICTURES):
                try:
                    return key, spec, read_picture(self._content(spec["path"]))
                except ValueError as error:
                    return key, spec, error
        return None

    def pixel_sizes(self, context: Context) -> tuple[float, ...]:
        """A pixel's sides in µm: as given, or else from the picture's calibration."""
        found = self._picture
        own = found[2].pixel_size if found and isinstance(found[2], Picture) else ()
        with contextlib.suppress(ValidationError):  # reported with the rest
            plain = Context(context.length, context.time)
            size = TypeAdapter(PositiveLength).validate_python(
                self.data.get("pixel_size"), context=plain
            )
            return (size * context.length,) * 2 + own[2:]
        return own

    def square_pixel(self, context: Context) -> float | None:
        sizes = self.pixel_sizes(context)
        square = sizes and abs(sizes[0] / sizes[1] - 1) < _SQUARE
        return sizes[0] if square and "px" not in str(self.data.get("pixel_size")) else None

    def imply_domain(self, context: Context) -> Problem | None:
        """Put the picture's domain into the data, if that has none. Returns what prevents it."""
        if self.data.get("domain") is not None or self._picture is None:
            return None
        (key, spec, picture), sizes = self._picture, self.pixel_sizes(context)
        if isinstance(picture, ValueError):
            return self.origin.problem((*key, "path"), str(picture))
        slices, rows, columns = picture.pixels.shape[1:4]
        counts = [
            columns,
            rows,
            *[slices] * (slices > 1 and not (spec.get("slice") or spec.get("frame"))),
        ]
        if len(sizes) < len(counts) or spec.get("orientation") == "array":
            missing = (
                "its slices' spacing. Add `domain`"
                if sizes
                else "its pixel size. Add `pixel_size`, or `domain`"
            )
            return self.origin.problem(
                ("domain",),
                f"this key is missing, and {Path(spec['path']).name} does not say {missing}.",
            )
        extents = [
            float(f"{n * size / context.length:.12g}")
            for n, size in zip(counts, sizes, strict=False)
        ]
        self.data["domain"] = {
            axis: [0, extent] for axis, extent in zip(AXES, extents, strict=False)
        }
        size = " x ".join(f"{n * size:.6g}" for n, size in zip(counts, sizes, strict=False))
        self.origin.notes.append(f"The domain is that of {Path(spec['path']).name}: {size} um.")
        return None
