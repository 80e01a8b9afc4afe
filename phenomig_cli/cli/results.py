"""The commands that read run files."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from phenomig_cli.cli.options import ColourBy, Force, Json, Quiet, Times
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common import wording
from phenomig_cli.common.errors import InputError

if TYPE_CHECKING:
    from phenomig_cli.analysis.results import Run


class Kind(StrEnum):
    density = "density"
    section = "section"
    profile = "profile"
    front = "front"
    regions = "regions"
    shares = "shares"
    cue = "cue"
    drift = "drift"
    velocity = "velocity"
    phenotype = "phenotype"
    distribution = "distribution"
    tracks = "tracks"


class Format(StrEnum):
    csv = "csv"
    vtk = "vtk"
    mat = "mat"
    tracks = "tracks"
    geff = "geff"
    regions = "regions"


def plot(
    paths: Annotated[
        list[Path],
        Argument(metavar="RUN...", help="Run files, drawn side by side; or a fit's folder."),
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="PNG, PDF, SVG, or GIF to animate. Default: beside the run.",
        ),
    ] = None,
    kind: Annotated[Kind, Option(case_sensitive=False, help="What to draw.")] = Kind.density,
    times: Times = None,
    at: Annotated[
        list[str] | None, Option(metavar="AXIS=X", help="Cut here, such as x1=0.975. Repeatable.")
    ] = None,
    along: Annotated[
        str | None, Option(metavar="AXIS", help="The axis of a profile or a front.")
    ] = None,
    colour: ColourBy = None,
    together: Annotated[
        bool, Option("--together", help="Draw the density of all cells, and not of each type.")
    ] = False,
    cues: Annotated[
        list[str] | None,
        Option("--cue", metavar="NAME", help="With --kind cue: only this one. Repeatable."),
    ] = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Draw runs, at the last saved time unless told otherwise."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli.cli import shared
        from phenomig_cli.plots import drawing, style
        from phenomig_cli.plots.runs import Plot, common_times
        from phenomig_cli.scenario.options import length_option, time_option
        from phenomig_cli.store.result import time_index

        if any(map(_is_fit, paths)):
            if (
                paths[1:]
                or kind is not Kind.density
                or any([times, at, along, colour, together, cues])
            ):
                raise InputError("a fit's folder is drawn alone, and takes only -o and --force.")
            return _plot_fit(terminal, paths[0], output, force)
        runs = [shared.open_run(terminal, path) for path in paths]
        scenario, cut = runs[0].scenario, {}
        path = output or paths[0].with_name(f"{paths[0].stem}-{kind}.png")
        inputs = [file for run in runs for file in run.scenario.files]
        style.require_picture_path(path, force, inputs, (*style.STILLS, ".gif"))
        for text in at or ():
            if not (match := re.fullmatch(r"\s*[xX]([123])\s*=(.+)", text)):
                raise InputError(f"--at {text}: write an axis and a position, such as x1=0.975.")
            cut[int(match[1]) - 1] = length_option("--at", match[2], scenario)
        if along is not None and (
            kind not in (Kind.profile, Kind.front) or along.lower() not in scenario.axes
        ):
            axes = " or ".join(scenario.axes)
            raise InputError(
                f"--along {along}: it takes {axes}, and goes with --kind profile or front."
            )
        if cut and kind in (Kind.profile, Kind.front, Kind.regions, Kind.shares):
            raise InputError(f"--kind {kind} takes in the whole domain. Remove --at.")
        animated = path.suffix.lower() == ".gif"
        chosen = [time_option("--time", text, scenario) for text in times or ()]
        chosen = [float(runs[0].time[time_index(runs[0], time)]) for time in chosen]
        chosen = chosen or common_times(runs)[0 if animated else -1 :]
        with style.house_style():
            axis = along and along.lower()
            picture = Plot([*runs], kind.value, chosen, cut, axis, colour, together, cues or ())
            if animated:
                drawing.save_animation(picture, path)
            else:
                style.save(drawing.draw(picture, chosen), path)
        terminal.facts = {"path": str(path), "status": "complete"}
        terminal.show(str(path))

    terminal.conduct(work)


def _is_fit(path: Path) -> bool:
    return (path / "fit.json").is_file()


def _plot_fit(terminal: Terminal, folder: Path, output: Path | None, force: bool) -> None:
    from phenomig_cli.analysis.fit_storage import PANELS, view_in
    from phenomig_cli.plots import style
    from phenomig_cli.plots.fits import fit_figure

    path = output or folder / "fit.png"
    # Earlier releases kept only the picture.
    if output or ((folder / PANELS).exists() and (force or not path.exists())):
        style.require_picture_path(path, force, [])
        with style.house_style():
            style.save(fit_figure(view_in(folder)), path)
    terminal.facts = {"path": str(path), "status": "complete"}
    terminal.show(str(path))


def _describe_fit(terminal: Terminal, folder: Path) -> None:
    from phenomig_cli.cli.fit_report import show_fit
    from phenomig_cli.fitting.results import FitResult

    show_fit(terminal, FitResult.read(folder))


def export(
    source: Annotated[Path, Argument(metavar="RUN", help="A run file.")],
    to: Annotated[
        Format,
        Option(
            case_sensitive=False,
            help="For spreadsheets, ParaView or MATLAB; the tracks, as a table or as GEFF; or the "
            "cells by region.",
        ),
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Default: beside the run.")
    ] = None,
    times: Times = None,
    series: Annotated[
        bool, Option("--series", help="With vtk: a file for each time, not just the last.")
    ] = False,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Convert a run to CSV, VTK or MAT, or write its tracks or regions."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli.analysis import export as formats
        from phenomig_cli.cli import shared
        from phenomig_cli.scenario.options import time_option
        from phenomig_cli.store.files import replacing_together, require_replaceable
        from phenomig_cli.store.result import time_index

        run = shared.open_run(terminal, source)
        path = _export_path(source, to, output)
        if times and to in (Format.tracks, Format.geff):
            raise InputError("tracks are written whole. Remove --time.")
        if to is Format.geff:
            _write_store(terminal, run, source, path, force)
            return
        chosen = sorted(
            {time_index(run, time_option("--time", t, run.scenario)) for t in times or ()}
        )
        indices = chosen or list(range(len(run.time)))
        files: dict[int, Path] = {}
        if to is Format.vtk and (series or len(chosen) > 1):
            stem = Path(path.name.removesuffix(".series")).stem
            files = {index: path.with_name(f"{stem}_{index:04}.vtk") for index in indices}
            path = path.with_name(f"{stem}.vtk.series")
        for file in (path, *files.values()):
            require_replaceable(file, force, [source])
        with replacing_together([*files.values(), path]) as (*frames, draft):
            for index, frame in zip(files, frames, strict=True):
                formats.write_vtk(run, index, frame)
            if files:
                formats.write_vtk_index(run, files, draft)
            else:
                _write_one_file(terminal, run, to, indices, draft)
        if to is Format.csv and "region" in run:
            terminal.note("`--to regions` writes the cells in each region.")
        terminal.facts = {"path": str(path), "status": "complete"}
        terminal.show(str(path))

    terminal.conduct(work)


def _export_path(source: Path, to: Format, output: Path | None) -> Path:
    """The file to write. A name that promises another kind of file is refused."""
    from phenomig_cli.store.reader import is_run_file

    suffix = to if to in (Format.vtk, Format.mat, Format.geff) else "csv"
    path = output or source.with_name(source.stem + f"-{to}" * (to != suffix) + f".{suffix}")
    if is_run_file(path):
        raise InputError(f"{path} names a run file. End the name in .{suffix}.")
    misleading = [".xlsx", ".xls", ".yaml", ".yml", ".png", ".npy"]
    misleading += [".csv", ".vtk", ".mat", ".zip"] if to is Format.geff else [".geff", ".zarr"]
    if path.suffix.lower() in misleading:
        raise InputError(f"{path} would not be what its name says. End the name in .{suffix}.")
    return path


def _write_store(terminal: Terminal, run: "Run", source: Path, path: Path, force: bool) -> None:
    from phenomig_cli.analysis.geff_export import require_store_path, write_geff
    from phenomig_cli.store.files import replacing_folder
    from phenomig_cli.store.paths import paths_of

    paths = paths_of(run)
    require_store_path(path, force, [source])
    with replacing_folder(path) as draft:
        write_geff(run, paths, draft)
    for message in paths.doubts:
        terminal.warn(message)
    terminal.facts = {"path": str(path), "status": "complete"}
    terminal.show(str(path))


def _write_one_file(
    terminal: Terminal, run: "Run", to: Format, indices: list[int], path: Path
) -> None:
    from phenomig_cli.analysis import export as formats
    from phenomig_cli.store.paths import paths_of

    if to is Format.tracks:
        paths = paths_of(run)
        formats.write_tracks(run, paths, path)
        for message in paths.doubts:
            terminal.warn(message)
    elif to is Format.vtk:
        formats.write_vtk(run, indices[-1], path)
        terminal.note(f"This is t = {run.time[indices[-1]]:g}. --series writes every time.")
    else:
        tables = {Format.csv: formats.write_csv, Format.regions: formats.write_regions}
        tables.get(to, formats.write_mat)(run, indices, path)


def info(
    source: Annotated[
        Path, Argument(metavar="[RUN]", help="A run file, a fit's folder, or a folder to list.")
    ] = Path("runs"),
    as_json: Json = False,
) -> None:
    """Show a run's summary and provenance, or list the runs."""
    terminal = Terminal(as_json=as_json)
    is_folder = source.is_dir() or source == Path("runs")
    describe = _describe_fit if _is_fit(source) else _list_runs if is_folder else _describe_run
    terminal.conduct(lambda: describe(terminal, source))


def _describe_run(terminal: Terminal, path: Path) -> None:
    from phenomig_cli.analysis.results import Run
    from phenomig_cli.cli.shared import show_summary

    run = Run(path)
    scenario = run.scenario
    show_summary(terminal, run, scenario)
    terminal.facts |= {"provenance": run.provenance, "scenario": scenario.resolved()}
    facts = {"solver": run.solver, "name": scenario.name, "description": scenario.description}
    facts |= {
        "snapshots": f"{len(run.time)} of {len(scenario.time.saved)}",
        "variables": ", ".join(run.dimensions),
    }
    for message in run.warnings:
        terminal.warn(message)
    for key, value in run.provenance.items():
        if key in ("warnings", "accuracy"):
            continue
        text = ", ".join(f"{k} {v}" for k, v in value.items()) if isinstance(value, dict) else value
        facts[key.replace("_", " ")] = wording.duration(value) if key == "duration" else text
    terminal.show(
        "\n"
        + "\n".join(f"{key}: {value}" for key, value in facts.items() if value not in (None, ""))
    )


def _list_runs(terminal: Terminal, folder: Path) -> None:
    from phenomig_cli.analysis.results import Run

    listing = []
    for path in sorted(folder.glob("**/*.h5")):
        if path.parent.name.endswith(".trials"):  # `run` keeps its trials there until it has chosen
            continue
        entry = {"path": str(path), "solver": "-", "status": "unreadable", "start_time": "-"}
        try:
            run = Run(path)
            entry |= {
                "solver": run.solver,
                "status": run.status,
                "start_time": run.provenance["start_time"],
            }
        except InputError as error:
            terminal.warn(str(error))
        listing.append(entry)
    terminal.facts["runs"] = listing
    if listing:
        terminal.table(
            ["run", "solver", "status", "started"], (entry.values() for entry in listing)
        )
    else:
        terminal.show(f"There are no runs in {folder}.")
