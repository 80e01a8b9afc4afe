"""Run files in the formats of spreadsheets, ParaView and MATLAB."""

import csv
import json
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from phenomig_cli.analysis.results import Run
from phenomig_cli.common.arrays import Array
from phenomig_cli.common.errors import InputError
from phenomig_cli.common.wording import spreadsheet_text
from phenomig_cli.fields.grid import Grid
from phenomig_cli.store.cell_types import type_densities, type_names
from phenomig_cli.store.cues import open_cues
from phenomig_cli.store.paths import StoredPaths

_MAT_BYTES = 2**31  # the limit on one variable in version 5 of MATLAB's format


def _fields(run: Run, index: int) -> dict[str, Array]:
    """Every scalar and vector on the grid, at one saved time."""
    axes = run.scenario.axes
    on_grid = {
        (*time, *axes, *vector) for time in ((), ("time",)) for vector in ((), ("component",))
    }
    names = [
        name
        for name, dimensions in run.dimensions.items()
        if dimensions in on_grid and name != "x1"
    ]
    fields = {name: run[name, index] for name in sorted(names, key=lambda name: name != "density")}
    by_type = zip(type_names(run), type_densities(run, index), strict=False)
    fields |= {f"type_density_{name}": density for name, density in by_type}
    return fields | {f"cue_{name}": cue for name, cue in open_cues(run, index).items()}


def write_csv(run: Run, indices: list[int], path: Path) -> None:
    """One row for each time and grid cell."""
    axes, points = run.scenario.axes, Grid.of(run.scenario).points()
    with path.open("w", encoding="utf-8") as stream:
        for index in indices:
            columns = {"time": np.full(len(points), run.time[index])} | dict(
                zip(axes, points.T, strict=True)
            )
            for name, values in _fields(run, index).items():
                labels = [name] if values.ndim == len(axes) else [f"{name}_{axis}" for axis in axes]
                columns |= dict(zip(labels, values.reshape(len(points), -1).T, strict=True))
            if index == indices[0]:
                csv.writer(stream, lineterminator="\n").writerow(map(spreadsheet_text, columns))
            row = (
                ",".join(["%.12g"] * (1 + len(axes)) + ["%r"] * (len(columns) - 1 - len(axes)))
                + "\n"
            )
            rows = zip(*(values.tolist() for values in columns.values()), strict=True)
            stream.writelines((row % numbers).replace("nan", "") for numbers in rows)


def write_regions(run: Run, indices: list[int], path: Path) -> None:
    """One row for each time and region."""
    if "region" not in run:
        raise InputError(f"{run.path} holds no regions. Add `regions` to its scenario.")
    masses, totals, units = run["region_mass"], run["mass"], run.scenario.units
    errors = run["region_mass_stderr"] if "region_mass_stderr" in run else 0 * masses
    amount = "cells" if run.scenario.counts_cells else "mass"
    with path.open("w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream)
        table.writerow(["time", "region", amount, "stderr", "share", "time_unit"])
        for index, (number, name) in product(indices, enumerate(run["region"])):
            mass, error = masses[index, number], errors[index, number]
            row = [
                run.time[index],
                spreadsheet_text(name),
                mass,
                error,
                mass / (totals[index] or 1),
            ]
            table.writerow([*row, units.time])


def write_tracks(run: Run, paths: StoredPaths, path: Path) -> None:
    """One row for each track and frame, with every digit."""
    units = run.scenario.units
    with path.open("w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream, lineterminator="\n")
        header = ["track", "time", *run.scenario.axes, "phenotype", "length_unit", "time_unit"]
        table.writerow(header + ["mother"] * (paths.mother is not None) + [*paths.inherited])
        for track in range(paths.position.shape[1]):
            labels: list[Any] = [spreadsheet_text(units.length), spreadsheet_text(units.time)]
            if paths.mother is not None:
                labels.append(paths.mother[track] if paths.mother[track] >= 0 else "")
            inherited = (column[track] for column in paths.inherited.values())
            labels += [spreadsheet_text(x) if isinstance(x, str) else x for x in inherited]
            rows = np.column_stack(
                [paths.time, paths.position[:, track], paths.phenotype[:, track]]
            )
            alive = np.isfinite(paths.phenotype[:, track])
            table.writerows([track, *row, *labels] for row in rows[alive].tolist())


def write_vtk(run: Run, index: int, path: Path) -> None:
    """Legacy binary structured points, with the fields as cell data."""
    grid = Grid.of(run.scenario)
    missing = 3 - grid.ndim
    header = [
        "# vtk DataFile Version 3.0",
        f"phenomig {run.solver} at t = {run.time[index]:g}",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join([str(n + 1) for n in grid.shape] + ["1"] * missing),
        "ORIGIN " + " ".join([repr(x) for x in grid.lower] + ["0"] * missing),
        "SPACING " + " ".join([repr(x) for x in grid.spacing.tolist()] + ["1"] * missing),
        f"CELL_DATA {grid.size}",
    ]
    with path.open("wb") as stream:
        stream.write("\n".join(header).encode())
        for text, values in _fields(run, index).items():
            name = quote(text, safe="")  # a name must be one word, and VTK decodes this
            if values.ndim == grid.ndim:
                stream.write(f"\nSCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
            else:
                stream.write(f"\nVECTORS {name} double\n".encode())
                values = np.pad(np.moveaxis(values, -1, 0), [(0, missing)] + [(0, 0)] * grid.ndim)
            stream.write(values.astype(">f8").tobytes(order="F"))  # VTK runs through x1 first
        stream.write(b"\n")


def write_vtk_index(run: Run, files: dict[int, Path], path: Path) -> None:
    """The list that lets ParaView play the files as an animation."""
    entries = [{"name": file.name, "time": float(run.time[index])} for index, file in files.items()]
    path.write_text(json.dumps({"file-series-version": "1.0", "files": entries}, indent=1))


def write_mat(run: Run, indices: list[int], path: Path) -> None:
    """Every variable, indexed in MATLAB in the same order as in the run file."""
    from scipy.io import savemat

    contents: dict[str, Any] = {}
    for name, dimensions in run.dimensions.items():
        values = np.stack([run[name, i] for i in indices]) if dimensions[0] == "time" else run[name]
        if values.nbytes >= _MAT_BYTES:
            raise InputError(
                f"{name} exceeds the MAT format's 2 GB. Choose times with --time, or use h5read."
            )
        contents[name] = values
    contents |= {"solver": run.solver, "status": run.status, "scenario": run.scenario.to_yaml()}
    with path.open("wb") as stream:
        savemat(stream, contents | {"provenance": json.dumps(run.provenance)}, oned_as="column")
