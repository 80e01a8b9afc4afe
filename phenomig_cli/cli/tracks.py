"""The command for the statistics of tracks."""

import hashlib
import json
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from phenomig_cli.cli.options import ColourBy, Force, Json, Picture, Quiet
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common import wording

if TYPE_CHECKING:
    from phenomig_cli.tracking.statistics.report import TrackStatistics
    from phenomig_cli.tracking.statistics.resampling import BootstrapEstimate

_SIGNIFICANT = 0.05  # p-value, to match the 95% intervals beside it


class Orientation(StrEnum):
    picture = "picture"
    array = "array"


def _scale(help: str) -> Any:
    return Option(metavar="SIZE", help=f"{help} Once, or once for each file.")


def tracks(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Trackers' files, which are pooled, or runs of micro."),
    ],
    versus: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A file of a second condition. Repeatable.")
    ] = None,
    length_scale: Annotated[
        list[str] | None, _scale("What 1 means in the positions, such as '0.65 um'.")
    ] = None,
    time_scale: Annotated[
        list[str] | None,
        _scale("The time between frames, or what 1 means in a table that has only times."),
    ] = None,
    z_scale: Annotated[list[str] | None, _scale("What 1 means in z, if not the same.")] = None,
    orientation: Annotated[
        Orientation | None,
        Option(case_sensitive=False, help="Whether y runs down, as in a picture, or up."),
    ] = None,
    position_error: Annotated[
        str | None, Option(metavar="SIZE", help="On each axis. Default: estimated.")
    ] = None,
    scenario: Annotated[
        Path | None,
        Option("--scenario", metavar="FILE", help="Report by its substrates and regions."),
    ] = None,
    length_unit: Annotated[str, Option(metavar="UNIT", help="Of the results.")] = "um",
    time_unit: Annotated[str, Option(metavar="UNIT", help="Of the results.")] = "h",
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The table by track. Default: runs/NAME-tracks-HASH.csv.",
        ),
    ] = None,
    picture: Picture = None,
    colour: ColourBy = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Speed, persistence and direction of measured or simulated tracks."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli import api
        from phenomig_cli.tracking import tables

        with warnings.catch_warnings():  # `_report` shows them, each under the name of its set
            warnings.filterwarnings("ignore", category=UserWarning, module=api.__name__)
            first = api.tracks(
                *files,
                versus=versus or (),
                length_scale=length_scale,
                time_scale=time_scale,
                z_scale=z_scale,
                orientation=orientation and orientation.value,
                position_error=position_error,
                scenario=scenario,
                length_unit=length_unit,
                time_unit=time_unit,
                output=output,
                plot=picture,
                colour=colour and colour.value,
                force=force,
            )
        sets, facts = [first, *first.others], first.as_dict()
        path = output or _default_path(first, facts)
        # A table under its own digest holds these very numbers, and perhaps the user's notes.
        if not output and (force or not (path.exists() and tables.lag_table_path(path).exists())):
            named = first.basis.environment.scenario.files if first.basis.environment else []
            tables.require_table_paths(path, [*files, *(versus or ()), *named], force)
            tables.write_tables(sets, path)
        terminal.facts = {"path": str(path), "status": "complete"} | facts
        _report(terminal, sets)
        terminal.show(f"\nEach track is in {path}\nEach lag is in {tables.lag_table_path(path)}")

    terminal.conduct(work)


def _default_path(first: "TrackStatistics", facts: dict[str, Any]) -> Path:
    from phenomig_cli.store.identity import RUNS

    digest = hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]
    return RUNS / f"{wording.file_stem(Path(first.files[0]).stem)}-tracks-{digest}.csv"


def _shown(estimate: "BootstrapEstimate") -> str:
    def short(value: float | None) -> str:
        return "?" if value is None or value != value else f"{float(f'{value:.3g}'):z.10g}"

    if estimate.lower is None and estimate.upper is None:
        return short(estimate.value)
    return f"{short(estimate.value)} ({short(estimate.lower)} to {short(estimate.upper)})"


def _report(terminal: Terminal, sets: list["TrackStatistics"]) -> None:
    for found in sets:
        for note in found.notes:
            terminal.note(note)
        for warning in found.warnings:
            terminal.warn(warning if len(sets) == 1 else f"{found.name}: {warning}")
    units = sets[0].basis.units
    speed = units.label(1, -1)
    rows = [
        ["tracks", *(f"{s.tracks}, with {s.points} points in {len(s.axes)}D" for s in sets)],
        [f"time between frames ({units.time})", *(f"{s.frame_time:.4g}" for s in sets)],
    ]
    measures = {
        "speed": f"speed ({speed})",
        "persistence_time": f"persistence time ({units.time})",
        "diffusivity": f"diffusivity ({units.label(2, -1)})",
        "position_error": f"position error ({units.length})",
        "step_speed": f"mean step speed ({speed})",
        "turning_angle": "mean turning angle (degrees)",
        "straightness": "straightness",
    }
    rows += [[label, *(_shown(s[key]) for s in sets)] for key, label in measures.items()]
    for key, label in (
        ("drift", f"drift along {{}} ({speed})"),
        ("forward_migration_index", "forward migration index, {}"),
    ):
        for axis in sorted({axis for s in sets for axis in s.axes}):
            cells = (_shown(s[key][s.axes.index(axis)]) if axis in s.axes else "-" for s in sets)
            rows.append([label.replace("{}", axis), *cells])
    rows.append(["a preferred direction", *(_direction(s.direction_p_value) for s in sets)])
    terminal.wide_table(["with 95% intervals", *(s.name for s in sets)], rows, keys=1)
    for found in sets:
        places = [
            ("on", found.substrates if len(found.substrates) > 1 else {}),
            ("in", found.regions),
        ]
        rows = [
            [
                f"{word} {name}",
                str(own["steps"]),
                *(_shown(own[key]) for key in ("share", "step_speed", "speed")),
            ]
            for word, named in places
            for name, own in named.items()
        ]
        if rows:
            terminal.show()
            terminal.wide_table(
                [found.name, "steps", "share", measures["step_speed"], measures["speed"]],
                rows,
                keys=1,
            )
    for found in (found for found in sets if found.scenario_lines):
        terminal.show(f"\nFor a scenario like {found.name}:\n{found.scenario_lines}")


def _direction(p_value: float) -> str:
    if p_value != p_value:
        return "too few tracks to tell"
    return f"{'yes' if p_value < _SIGNIFICANT else 'none shown'}, p = {p_value:.2g}"
