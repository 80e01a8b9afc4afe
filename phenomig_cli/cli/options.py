"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Colour(StrEnum):
    time = "time"
    phenotype = "phenotype"
    type = "type"


ColourBy = Annotated[
    Colour | None,
    Option(
        "--colour",
        "--color",
        case_sensitive=False,
        help="What colours the paths. Default: the cell type if there are types, and else time.",
    ),
]
ScenarioFile = Annotated[
    Path, Argument(metavar="SCENARIO", help="A YAML scenario, or a run file that holds one.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a dotted key; VALUE is YAML. Repeatable."),
]
Output = Annotated[
    Path | None,
    Option(
        "--output", "-o", metavar="FILE", help="The run file. Default: runs/NAME-SOLVER-HASH.h5."
    ),
]
Threads = Annotated[int | None, Option(min=1, metavar="N", help="Default: every core.")]
Force = Annotated[bool, Option("--force", help="Do it again, and replace what is there.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show only warnings and errors.")]
Json = Annotated[
    bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Picture = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Also draw it, as PNG, PDF or SVG.")
]
Bin = Annotated[
    str | None,
    Option(
        "--bin",
        metavar="WIDTH",
        help="Such as 0.25 or '25 um'. Default: wide enough to hold many cells.",
    ),
]
Times = Annotated[
    list[str] | None, Option("--time", "-t", metavar="T", help="A saved time. Repeatable.")
]
Tolerance = Annotated[
    str | None,
    Option(metavar="SHARE", help="The error to stay within, such as 0.05 or 5%. Default: 0.02."),
]
TimeLimit = Annotated[
    str | None, Option(metavar="T", help="Seconds, or such as '10 min'. Default: 2 min.")
]
