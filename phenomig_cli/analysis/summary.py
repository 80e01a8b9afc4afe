"""The few numbers that sum up a result."""

import math
from typing import Any

import numpy as np

from phenomig_cli.analysis.fronts import waves
from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.store.cell_types import type_names
from phenomig_cli.store.cues import open_cues
from phenomig_cli.store.result import Result


def summary_of(run: Result) -> dict[str, Any]:
    """The keys are those of `Run.summary`."""
    facts: dict[str, Any] = {
        "path": run.path and str(run.path),
        "status": run.status,
        "solver": run.solver,
    }
    if not len(run.time):
        return facts
    mass, shares = run["mass"], run["substrate_share", -1]
    born, dead = (run[name] if name in run else 0 * mass for name in ("births", "deaths"))
    drift = np.abs((mass - born + dead) / mass[0] - 1) * mass[0] / (mass[0] + born)
    # Files of the first release hold no speeds.
    speeds = run["substrate_speed", -1] if "substrate_speed" in run else shares * np.nan
    facts |= {
        "time": float(run.time[-1]),
        "mass": float(mass[-1]),
        "mass_drift": float(drift.max()),
        "peak": float(run["density", -1].max()),
        "mean_speed": float(shares[shares > 0] @ speeds[shares > 0]) if mass[-1] else math.nan,
        "substrates": _substrates(run, shares, speeds),
        "regions": _regions(run, float(mass[-1])),
        "fronts": {axis: wave.measures() for axis, wave in waves(run).items()},
    }
    if "cell_type" in run:
        facts["cell_types"] = _cell_types(run, mass)
    if "cue" in run:
        facts["cues"] = _cues(run)
    if run.scenario.growth is not None:
        facts["growth"] = {
            "initial_mass": float(mass[0]),
            "factor": float(mass[-1] / mass[0]),
            "births": float(born[-1]),
            "deaths": float(dead[-1]),
            "extinct": not mass[-1],
        }
    return _with_errors(facts, dict(run.provenance.get("accuracy", {})))


def _substrates(run: Result, shares: Floats, speeds: Floats) -> dict[str, dict[str, Any]]:
    position = run["substrate_position"]
    velocity = (position[-1] - position[0]) / (float(run.time[-1]) - run.time[0] or math.inf)
    return {
        str(name): {
            "share": float(shares[index]),
            "mean_position": position[-1, index].tolist(),
            "speed": float(np.linalg.norm(velocity[index])),
            "mean_speed": float(speeds[index]),
        }
        for index, name in enumerate(run["substrate"])
    }


def _cell_types(run: Result, mass: Floats) -> dict[str, dict[str, Any]]:
    shares, position = run["type_share"], run["type_position", -1]
    return {
        name: {
            "share": float(shares[-1, index]),
            "mean_position": position[index].tolist(),
            "mass": float(shares[-1, index] * mass[-1]),
            "initial_mass": float(shares[0, index] * mass[0]),
        }
        for index, name in enumerate(type_names(run))
    }


def _cues(run: Result) -> dict[str, dict[str, float]]:
    whole, first = Grid.of(run.scenario).cell_volume, open_cues(run, 0)
    volumes = whole * run["open_fraction"] if "open_fraction" in run else whole
    return {
        name: {
            "total": float(np.nansum(values * volumes)),
            "least": float(np.nanmin(values)),
            "greatest": float(np.nanmax(values)),
            "initial_total": float(np.nansum(first[name] * volumes)),
        }
        for name, values in open_cues(run, -1).items()
    }


def _regions(run: Result, total: float) -> dict[str, dict[str, float]]:
    if "region" not in run:
        return {}
    masses = run["region_mass"]
    errors = run["region_mass_stderr", -1] if "region_mass_stderr" in run else 0 * masses[-1]
    return {
        str(name): {
            "mass": float(masses[-1, index]),
            "mass_stderr": float(errors[index]),
            "share": float(masses[-1, index] / (total or 1)),
            "initial_mass": float(masses[0, index]),
        }
        for index, name in enumerate(run["region"])
    }


def _with_errors(summary: dict[str, Any], accuracy: dict[str, Any]) -> dict[str, Any]:
    """Adds the errors that `phenomig run` estimated when it chose the solver, if it did."""
    if not accuracy:
        return summary
    for name, error in accuracy.pop("share_error").items():
        summary["substrates"][name]["share_error"] = error
    for name, error in accuracy.pop("type_share_error", {}).items():
        summary["cell_types"][name]["share_error"] = error
    for name, error in accuracy.pop("region_error").items():
        summary["regions"][name] |= {
            "mass_error": error,
            "share_error": error / (summary["mass"] or 1),
        }
    return summary | accuracy
