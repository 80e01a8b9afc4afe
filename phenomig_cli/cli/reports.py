"""What compare, sweep and converge print and save. Imported only once a command runs."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phenomig_cli.analysis.results import Run
from phenomig_cli.cli.shared import number
from phenomig_cli.cli.terminal import Terminal, finite
from phenomig_cli.common.wording import file_stem
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.base import AXES
from phenomig_cli.store.files import replacing, require_replaceable
from phenomig_cli.store.identity import RUNS
from phenomig_cli.store.reader import key_of
from phenomig_cli.sweeps.points import Point
from phenomig_cli.sweeps.sweep import SummaryRow, is_own_summary, write_summary

if TYPE_CHECKING:
    from phenomig_cli.analysis.comparison import Comparison

_MOST_ROWS = 13  # of a printed comparison: the start, and a round twelfth of the run in each other
# The beginnings of the names of the columns of summary.csv that a sweep also prints.
_SHOWN = (
    "error_estimate",
    "peak",
    "share_",
    "speed_",
    "mean_speed_",
    "region_",
    "type_share_",
    "type_mean_",
    "growth_",
    "front_speed_",
    "l1",
    "noise",
)


def report_comparison(terminal: Terminal, comparison: "Comparison", runs: list[Run]) -> None:
    scenario = comparison.runs[0].scenario
    digest = hashlib.sha256(repr((*map(key_of, runs), comparison.bin_widths)).encode())
    path = RUNS / f"{file_stem(scenario.name)}-compare-{digest.hexdigest()[:12]}.json"
    terminal.facts = {"path": str(path), "status": "complete"} | comparison.as_dict()
    require_replaceable(path, path.is_file() and b'"verdict"' in path.read_bytes(), scenario.files)
    with replacing(path) as draft:
        draft.write_text(json.dumps(finite(terminal.facts), indent=1))

    labels = [run.solver for run in comparison.runs]
    labels = labels if labels[0] != labels[1] else ["first", "second"]
    for label, run in zip(labels, comparison.runs, strict=True):
        terminal.show(f"{label}: {run.path}")
    widths = " x ".join(f"{width:g}" for width in comparison.bin_widths)
    terminal.show(f"Bins of {widths} ({scenario.units.length}).\n")
    count = len(comparison.time)
    shown = sorted({*range(0, count, max(1, -(-(count - 1) // (_MOST_ROWS - 1)))), count - 1})
    distances = {"L1 distance": comparison.l1, "sampling alone": comparison.noise}
    if comparison.l1_by_type:
        distances |= {"by type": comparison.l1_by_type, "its noise": comparison.noise_by_type}
    terminal.wide_table(
        [
            "time",
            *distances,
            "beyond noise",
            *(f"share on {n}: {' | '.join(labels)}" for n in comparison.substrates),
        ],
        [
            [
                f"{comparison.time[i]:g}",
                *(f"{values[i]:.2%}" for values in distances.values()),
                "yes" if comparison.exceeds_noise[i] else "no",
                *(
                    " | ".join(_with_error(s["share"][i], s["share_stderr"][i]) for s in both)
                    for both in comparison.substrates.values()
                ),
            ]
            for i in shown
        ],
        keys=1,
    )
    terminal.show(f"\nMean positions at t = {comparison.time[-1]:g}:")
    terminal.wide_table(
        ["substrate", "run", *scenario.axes],
        [
            [
                name,
                label,
                *map(_with_error, side["mean_position"][-1], side["mean_position_stderr"][-1]),
            ]
            for name, both in comparison.substrates.items()
            for label, side in zip(labels, both, strict=True)
        ],
        keys=2,
    )
    terminal.show(f"\n{comparison.verdict}\nEvery time is saved in {path}")


def _with_error(value: float, error: float) -> str:
    return number(value, "z.4f") + (f" ± {error:.4f}" if error > 0 else "")


def warn_about_sweep(terminal: Terminal, points: list[Point]) -> None:
    """Warn once for each solver, however many points are in doubt."""
    for point in points:
        for message in point.warnings:
            terminal.warn(message)
    distinct = {plan.key for point in points for plan in point.plans.values()}
    if len(points) > 1 and len(distinct) == len(points[0].plans):
        terminal.warn("these keys change nothing for this solver. Choose another with --solver.")
    for solver in points[0].plans:
        doubts = [(point, text) for point in points for text in point.doubts[solver]]
        if doubts:
            terminal.warn(
                f"at {len(doubts)} of {len(points)} points, such as {doubts[0][0]}: {doubts[0][1]}"
            )


def require_own_summaries(folder: Path, force: bool, inputs: set[Path]) -> None:
    """Refuse, before anything is run, to replace a summary that is the user's own."""
    from phenomig_cli.plots import style

    style.require_picture_path(folder / "summary.png", force, inputs)
    table = folder / "summary.csv"
    require_replaceable(table, force or is_own_summary(table), inputs)


def report_sweep(
    terminal: Terminal, rows: list[SummaryRow], keys: list[str], scenario: Scenario, folder: Path
) -> None:
    from phenomig_cli.plots import style, summaries

    write_summary(rows, folder / "summary.csv")
    shown = list(map(_without_false_fronts, rows))
    with style.house_style():
        style.save(summaries.sweep_figure(shown, keys, scenario), folder / "summary.png")
    if doubtful := [row for row in rows if row.get("warnings")]:
        terminal.warn(f"{len(doubtful)} of {len(rows)} runs have warnings: see summary.csv.")
    failed = [row for row in rows if row["error"]]
    terminal.facts = {
        "path": str(folder),
        "status": "failed" if failed else "complete",
        "runs": rows,
    }
    measured = (c for row in shown for c in row if c not in keys and c.startswith(_SHOWN))
    named, columns = [*keys, "solver", "status"], list(dict.fromkeys(measured))
    named += ["chosen"] * any("chosen" in row for row in rows)
    terminal.wide_table(
        named + [re.sub("^speed_", "centre_drift_", column) for column in columns],
        [
            [*(row.get(c, "-") for c in named), *(number(row.get(c)) for c in columns)]
            for row in shown
        ],
        keys=len(keys) + 1,
    )
    terminal.show(f"\nRuns, summary.csv and summary.png are in {folder}{os.sep}")
    for row in failed:
        point = " ".join(f"{key}={row[key]}" for key in keys)
        terminal.fail(f"{row['solver']} at {point} failed: {row['error']}")


def _without_false_fronts(row: SummaryRow) -> SummaryRow:
    """The row without the speeds of edges that are no fronts, such as those of a pulse."""
    shown = dict(row)
    for axis in AXES:
        if not row.get(f"front_kind_{axis}"):
            shown.pop(f"front_speed_{axis}", None)
    return shown


def report_convergence(terminal: Terminal, result: dict[str, Any]) -> None:
    terminal.facts = {"status": "complete"} | result
    terminal.table(
        ["spacing", "change from the last", "estimated error", "run"],
        [
            [
                " x ".join(f"{step:g}" for step in spacing),
                number(change, ".3%"),
                number(error, ".3%"),
                path,
            ]
            for spacing, change, error, path in zip(
                result["spacing"],
                [None, *result["change"]],
                result["errors"],
                result["paths"],
                strict=True,
            )
        ],
    )
    if result["error"] is None:
        terminal.show("\nThere is no error estimate, as a pattern grows from noise.")
        return
    order = (
        "not measurable: the grids agree to rounding"
        if result["order"] is None
        else f"{result['order']:.2f}"
    )
    terminal.show("\nThe error of the first run, by its source:")
    terminal.table(["source", "error"], [[k, f"{v:.3%}"] for k, v in result["sources"].items()])
    if result["converging"]:
        terminal.show(
            f"\nEstimated error on the scenario's grid: {result['error']:.3%} "
            "(relative L1 at the end)."
        )
        terminal.show(f"Observed order: {order}.")
    else:
        terminal.warn(
            "no convergence is seen: halving the spacing does not shrink the change (order "
            f"{order}). The error is unknown, and may be far above these figures. Try more "
            "--levels, or check with `phenomig compare`."
        )
    terminal.show(
        "This is the error of the numerics alone. It does not measure the closure: how well the "
        "equation describes the cells. `phenomig compare` does."
    )
