"""The command line. Commands import their work when they run, so that `--help` is quick."""

import atexit
import contextlib
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from phenomig_cli import __version__
from phenomig_cli.cli import fit, results, scenarios, solve, studies, tracks
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common.garbage import collect_seldom
from phenomig_cli.solvers import SOLVERS

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(asked: bool) -> None:
    if asked:
        print(f"phenomig {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate migrating cells whose phenotype, set by the substrate, sets how far they sense.

    To start: `phenomig init stripes_caseB`, then `phenomig run stripes_caseB.yaml`.
    """


_COMMANDS: list[Callable[..., None]] = [
    solve.run,
    *map(solve.solver_command, SOLVERS),
    *(studies.compare, studies.sweep, studies.converge),
    *(tracks.tracks, fit.fit, results.plot, results.export, results.info),
    *(scenarios.check, scenarios.init, scenarios.schema),
]
for _command in _COMMANDS:
    app.command()(_command)


def main() -> None:
    # The matrices here are tiny, and a BLAS thread pool would only compete with the solvers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # People turn Numba off to debug their own code, which the command does not run.
    os.environ.pop("NUMBA_DISABLE_JIT", None)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    collect_seldom()
    try:
        app(prog_name="phenomig")
    except SystemExit as ending:
        if ending.code == 2 and "--json" in sys.argv and not Terminal.in_use:
            print('{"status": "invalid", "error": "wrong usage: see standard error"}')
        atexit._run_exitfuncs()
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(int(ending.code or 0))
