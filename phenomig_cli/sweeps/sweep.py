"""Runs what a sweep is missing, and tabulates it."""

import contextlib
import hashlib
import os
import re
from pathlib import Path
from typing import Any

from phenomig_cli.analysis.comparison import compare_runs
from phenomig_cli.analysis.results import Run
from phenomig_cli.common import machine, wording
from phenomig_cli.common.errors import InputError
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.running.plan import Plan
from phenomig_cli.store.files import sidecar, write_together
from phenomig_cli.sweeps.cluster.link import connect
from phenomig_cli.sweeps.cluster.whole import run_remotely
from phenomig_cli.sweeps.local import run_locally
from phenomig_cli.sweeps.points import Point

SummaryRow = dict[str, Any]
_OVERHEAD = 0.2  # seconds: a guess at a run's set-up, so that tiny runs also move the progress bar


def run_sweep(
    points: list[Point], workers: int | None, scheduler: str | None, force: bool, monitor: Monitor
) -> dict[Path, str]:
    """Do the runs that are missing, and return why each one that failed did so, by its path."""
    plans = {plan.path: plan for point in points for plan in point.plans.values()}
    # The longest first, so that no core is left with one at the end.
    missing = sorted(
        (p for p in plans.values() if force or not p.finished()), key=lambda p: -p.cost.seconds
    )
    if len(missing) < len(plans):
        monitor.note(f"Reusing {len(plans) - len(missing)} of {len(plans)} runs.")
    if not missing:
        return {}
    if (needed := sum(plan.cost.disk for plan in missing)) > (
        free := machine.free_disk(missing[0].path)
    ):
        raise InputError(
            f"the sweep would need about {wording.size(needed)} of disk, and {wording.size(free)} "
            "is free. Raise time.save_every or grid.spacing, or free some space."
        )
    failures, done, total = {}, 0.0, sum(plan.cost.seconds + _OVERHEAD for plan in missing)
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            outcomes = run_locally(missing, *_share_cores(missing, workers), force, monitor)
        else:
            outcomes = run_remotely(
                missing, stack.enter_context(connect(scheduler, monitor)), force
            )
        monitor.progress(f"0 of {len(missing)} runs", 0)
        for count, (plan, failure) in enumerate(outcomes, 1):
            done += plan.cost.seconds + _OVERHEAD
            monitor.progress(f"{count} of {len(missing)} runs", done / total)
            if failure is not None:
                failures[plan.path] = failure
    return failures


def _share_cores(plans: list[Plan], workers: int | None) -> tuple[int, int]:
    """Worker processes, and threads for each."""
    for plan in plans:
        plan.require_memory()
    cores = machine.available_cores()
    in_memory = machine.available_memory() // max(p.cost.memory for p in plans)
    workers = max(1, int(min(workers or cores, len(plans), in_memory)))
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    return workers, max(1, min(cores // workers, machine.usual_threads()))


def tabulate(
    points: list[Point], failures: dict[Path, str], bin_width: float | None
) -> list[SummaryRow]:
    """One row for each point and solver."""
    rows = []
    for point in points:
        runs = {
            solver: Run(plan.path)
            for solver, plan in point.plans.items()
            if plan.path not in failures
        }
        for solver, plan in point.plans.items():
            row: SummaryRow = point.values | {
                "solver": solver,
                "status": "complete" if solver in runs else "failed",
            }
            if solver in runs:
                row |= _measures(runs[solver])
            if solver in runs and solver != "micro" and "micro" in runs:
                comparison = compare_runs(runs["micro"], runs[solver], bin_width)
                row |= {"l1": comparison.l1[-1], "noise": comparison.noise[-1]}
                if comparison.l1_by_type:
                    row["type_l1"] = comparison.l1_by_type[-1]
                    row["type_noise"] = comparison.noise_by_type[-1]
            rows.append(row | {"path": plan.path.name, "error": failures.get(plan.path, "")})
    return rows


def _measures(run: Run) -> SummaryRow:
    summary = run.summary()
    row = {key: summary[key] for key in ("time", "mass_drift", "peak")}
    if "choice" in summary:
        row |= {"chosen": run.solver, "error_estimate": summary["error_estimate"]}
        row |= {
            f"error_share_{name}": s["share_error"] for name, s in summary["substrates"].items()
        }
        row |= {f"error_region_{name}": r["mass_error"] for name, r in summary["regions"].items()}
    for name, substrate in summary["substrates"].items():
        row |= {f"share_{name}": substrate["share"], f"speed_{name}": substrate["speed"]}
        row |= {f"mean_x{axis}_{name}": x for axis, x in enumerate(substrate["mean_position"], 1)}
    row |= {"mass": summary["mass"], "mean_speed": summary["mean_speed"]}
    row |= {f"mean_speed_{name}": s["mean_speed"] for name, s in summary["substrates"].items()}
    row |= {f"region_{name}": region["mass"] for name, region in summary["regions"].items()}
    for name, cells in summary.get("cell_types", {}).items():
        row |= {f"type_share_{name}": cells["share"], f"type_mass_{name}": cells["mass"]}
        row |= {f"type_mean_x{axis}_{name}": x for axis, x in enumerate(cells["mean_position"], 1)}
        if "share_error" in cells:
            row[f"error_type_share_{name}"] = cells["share_error"]
    for name, cue in summary.get("cues", {}).items():
        row |= {f"cue_{key}_{name}": cue[key] for key in ("total", "least", "greatest")}
    if growth := summary.get("growth"):
        row |= {
            "growth_factor": growth["factor"],
            "births": growth["births"],
            "deaths": growth["deaths"],
        }
    for axis, front in summary["fronts"].items():
        row |= {
            f"front_{key}_{axis}": float("nan") if value is None else value
            for key, value in front.items()
            if key not in ("kind", "direction", "phenotype_by_fifth")
        }
        row[f"front_kind_{axis}"] = front["kind"] or ""
    return row | {"seconds": run.provenance["duration"], "warnings": " ".join(run.warnings)}


def write_summary(rows: list[SummaryRow], path: Path) -> None:
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    content = wording.csv_table([columns, *([row.get(c) for c in columns] for row in rows)])
    digest = hashlib.sha256(content).hexdigest().encode()
    write_together({path: content, sidecar(path, "sha256"): digest})


def is_own_summary(path: Path) -> bool:
    """Whether the file is as a sweep left it. One without a digest is known by its columns."""
    if not path.is_file():
        return False
    content, record = path.read_bytes(), sidecar(path, "sha256")
    if record.is_file():
        return record.read_bytes() == hashlib.sha256(content).hexdigest().encode()
    return bool(re.match(rb".*,solver,status,.*path,error\r\n", content))
