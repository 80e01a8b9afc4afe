"""Steps that several commands take. Imported only once a command runs."""

import math
from pathlib import Path
from typing import Any

from phenomig_cli.analysis.results import Run, open_with_results
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common.wording import percent
from phenomig_cli.running.plan import Plan
from phenomig_cli.scenario import Scenario
from phenomig_cli.store.result import COMPLETE

_POSITION_DIGITS = 5  # significant ones, in a position as large as the domain is long
_WRITTEN_OUT = 1e7  # a larger number is easier to read with an exponent


def execute(
    terminal: Terminal,
    plan: Plan,
    force: bool = False,
    scheduler: str | None = None,
    warn: bool = True,
) -> Run:
    if scheduler is None or (plan.finished() and not force):
        run = plan.execute(terminal, force)
    else:
        from phenomig_cli.sweeps.cluster import single

        run = single.execute(plan, scheduler, force, terminal)
    terminal.end_progress()
    for message in run.warnings if warn else ():
        terminal.warn(message)
    return run


def open_run(terminal: Terminal, path: Path) -> Run:
    run = open_with_results(path)
    if run.status != COMPLETE:
        terminal.warn(f"{path} is unfinished: it ends at t = {run.time[-1]:g}.")
    return run


def number(value: float | None, form: str = ".4g") -> str:
    """A count such as 17550 is written out, where Python would give it an exponent."""
    if value is None or math.isnan(value):
        return "-"
    text = format(value, form)
    return f"{float(text):.0f}" if "e+" in text and abs(value) < _WRITTEN_OUT else text


def show_summary(terminal: Terminal, run: Run, scenario: Scenario) -> None:
    run.scenario = scenario  # it need not be read from the file again
    summary, units = run.summary(), scenario.units
    terminal.facts |= summary
    terminal.show(f"{run.path}: {run.status}")
    if "time" not in summary:
        return
    if "choice" in summary:
        _show_accuracy(terminal, summary, scenario)
    counted, speed = scenario.counts_cells, units.label(1, -1)
    total = f"{summary['mass']:.6g}{_plus_minus(summary.get('mass_error'))}"
    total = f"{total} cells" if counted else f"mass {total}"
    per = f" per {units.label(len(scenario.axes))}" if counted else ""
    terminal.show(
        f"At t = {summary['time']:g} ({units.time}): {total}, peak density "
        f"{summary['peak']:.4g}{per}, mass drift {summary['mass_drift']:.1e}"
    )
    if growth := summary.get("growth"):
        terminal.show(
            "Every cell has died."
            if growth["extinct"]
            else f"That is {growth['factor']:.4g} times the first {growth['initial_mass']:.6g}, "
            f"with {growth['births']:.4g} born and {growth['deaths']:.4g} dead."
        )
    longest_axis = max(b - a for a, b in scenario.domain.bounds)
    digits = max(0, _POSITION_DIGITS - 1 - math.floor(math.log10(longest_axis)))
    terminal.table(
        [
            "substrate",
            "share",
            *(f"mean {axis} ({units.length})" for axis in scenario.axes),
            f"cells' mean speed ({speed})",
            f"drift of their centre ({speed})",
        ],
        [
            [
                name,
                number(s["share"], ".4f") + _plus_minus(s.get("share_error"), ".4f"),
                *(number(x, f"z.{digits}f") for x in s["mean_position"]),
                number(s["mean_speed"]),
                number(s["speed"]),
            ]
            for name, s in summary["substrates"].items()
        ],
    )
    what = "cells" if counted else "mass"
    if "cell_types" in summary:
        terminal.show()
        terminal.table(
            [
                *("cell type", f"{what} at the start", f"{what} now", "share"),
                *(f"mean {axis} ({units.length})" for axis in scenario.axes),
            ],
            [
                [
                    *(name, number(c["initial_mass"]), number(c["mass"])),
                    number(c["share"], ".4f") + _plus_minus(c.get("share_error"), ".4f"),
                    *(number(x, f"z.{digits}f") for x in c["mean_position"]),
                ]
                for name, c in summary["cell_types"].items()
            ],
        )
    if "cues" in summary:
        terminal.show()
        keys = ("initial_total", "total", "least", "greatest")
        terminal.table(
            ["cue", "total at the start", "total now", "least", "greatest"],
            [[name, *(number(cue[key]) for key in keys)] for name, cue in summary["cues"].items()],
        )
    if summary["regions"]:
        terminal.show()
        terminal.table(
            ["region", f"{what} at the start", f"{what} now", "share"],
            [
                [
                    name,
                    number(r["initial_mass"]),
                    number(r["mass"]) + _plus_minus(r.get("mass_error", r["mass_stderr"])),
                    number(r["share"], ".4f") + _plus_minus(r.get("share_error"), ".4f"),
                ]
                for name, r in summary["regions"].items()
            ],
        )
    _show_fronts(terminal, summary["fronts"], scenario)


def _plus_minus(error: float | None, form: str = ".2g") -> str:
    rounded = float(format(error or 0, form))
    return f" ± {rounded:.15g}" if rounded else ""


def _show_accuracy(terminal: Terminal, summary: dict[str, Any], scenario: Scenario) -> None:
    widths = " x ".join(f"{width:g}" for width in summary["bin_widths"])
    sources = ", ".join(f"{name} {percent(e)}" for name, e in summary["error_sources"].items() if e)
    terminal.show(summary["choice"])
    if summary["error_estimate"] is None:
        terminal.show("There is no error estimate, as its details cannot be predicted.\n")
        return
    terminal.show(
        f"Estimated error: {percent(summary['error_estimate'])} at the end, in bins of {widths} "
        f"({scenario.units.length}). From {sources or 'nothing'}.\n"
    )


def _show_fronts(terminal: Terminal, fronts: dict[str, dict[str, Any]], scenario: Scenario) -> None:
    length = scenario.units.length
    columns = {
        "open_share": "still open",
        "position": f"at ({length})",
        "speed": f"moves at ({scenario.units.label(1, -1)})",
        "width": f"width ({length})",
        "phenotype_ahead": "phenotype ahead",
        "phenotype_behind": "behind",
    }
    for kind in ("gap", "front"):
        found = {axis: front for axis, front in fronts.items() if front["kind"] == kind}
        keys = [
            key
            for key in columns
            if (kind == "gap" or key != "open_share")
            and any(front[key] is not None for front in found.values())
        ]
        if keys:
            terminal.show()
            rows = [[axis, *(number(found[axis][key], "z.4g") for key in keys)] for axis in found]
            terminal.wide_table([f"{kind} along", *(columns[key] for key in keys)], rows, keys=1)
