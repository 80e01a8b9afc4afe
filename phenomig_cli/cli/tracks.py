"""The command for the statistics of tracks."""

import hashlib
import json
import re
import shlex
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from phenomig_cli.cli.options import ColourBy, Force, Json, Picture, Quiet
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common import wording
from phenomig_cli.common.errors import InputError

if TYPE_CHECKING:
    from phenomig_cli.tracking.statistics.report import TrackStatistics


class Orientation(StrEnum):
    picture = "picture"
    array = "array"


def _scale(help: str) -> Any:
    return Option(metavar="SIZE", help=f"{help} Once, or once for each file.")


def tracks(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Trackers' files, each a film, or runs of micro."),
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
    columns: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME",
            help="A table's own title for track, time, frame, x, y, z, film or mother. Repeatable.",
        ),
    ] = None,
    sheet: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A sheet to read as a film, or '*' for all. Repeatable."),
    ] = None,
    since: Annotated[
        str | None, Option(metavar="TIME", help="Leave out the points before this time.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="TIME", help="Leave out the points after this time.")
    ] = None,
    max_step: Annotated[
        str | None, Option(metavar="SIZE", help="Cut the tracks at longer steps.")
    ] = None,
    remove_drift: Annotated[
        bool,
        Option(
            "--remove-drift",
            help="Take out the motion that the cells of a film share.",
        ),
    ] = False,
    min_duration: Annotated[
        str | None, Option(metavar="TIME", help="Leave out tracks that are shorter.")
    ] = None,
    min_displacement: Annotated[
        str | None,
        Option(metavar="SIZE", help="Leave out tracks that never get so far from their start."),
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
    draft: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also write a scenario with rival models, ready to fit."),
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
        from phenomig_cli.cli.track_report import report
        from phenomig_cli.tracking import tables

        with warnings.catch_warnings():  # `report` shows them, each under the name of its set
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
                columns=_by_role(columns or []),
                sheet=sheet,
                draft=draft,
                since=since,
                until=until,
                max_step=max_step,
                remove_drift=remove_drift,
                min_duration=min_duration,
                min_displacement=min_displacement,
            )
        sets, facts = [first, *first.others], first.as_dict()
        path = output or _default_path(first, facts)
        # A table under its own digest holds these very numbers, and perhaps the user's notes.
        if not output and (force or not (path.exists() and tables.lag_table_path(path).exists())):
            named = first.basis.environment.scenario.files if first.basis.environment else []
            tables.require_table_paths(path, [*files, *(versus or ()), *named], force)
            tables.write_tables(sets, path)
        terminal.facts = {"path": str(path), "status": "complete"} | facts
        report(terminal, sets)
        terminal.show(f"\nEach track is in {path}\nEach lag is in {tables.lag_table_path(path)}")
        if draft:
            terminal.facts["draft"] = str(draft)
            terminal.show(
                f"To find which model describes them: phenomig fit {shlex.quote(str(draft))}"
            )

    terminal.conduct(work)


def _by_role(pairs: list[str]) -> dict[str, str]:
    """From ROLE=NAME, of which one option may hold several, with commas between them."""
    columns: dict[str, str] = {}
    for pair in (each for given in pairs for each in re.split(r",(?=\s*\w+\s*=)", given)):
        role, _, title = (part.strip() for part in pair.partition("="))
        if not role or not title or role.lower() in columns:
            raise InputError(
                f"--columns: cannot use '{pair}'. Name each role once, as in 'track=Cell number'."
            )
        columns[role.lower()] = title
    return columns


def _default_path(first: "TrackStatistics", facts: dict[str, Any]) -> Path:
    from phenomig_cli.store.identity import RUNS

    digest = hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]
    return RUNS / f"{wording.file_stem(Path(first.files[0]).stem)}-tracks-{digest}.csv"
