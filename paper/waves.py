"""`make waves`: the two questions with which the paper ends, and the gallery's examples."""

import subprocess
import sys
from typing import Any

import numpy as np

import phenomig_cli as phenomig
from paper.runs import CONFIGS
from phenomig_cli.analysis.fronts import Wave, profile_of

_LONG_STRIPES = {
    "domain.x2": [-6, 18],
    "initial": {"type": "plateau", "along": "x2", "between": [-4, -2], "shoulder": 1},
    "time": {"end": 96, "save_every": 24},
}
_LAMININ = {"substrates.fibronectin": {"speed": 2, "phenotype": 1}}
PULSES: dict[str, dict[str, Any]] = {
    "stripes, linear ECM as in the paper": _LONG_STRIPES,
    "laminin alone, linear ECM": _LONG_STRIPES | _LAMININ,
    "laminin alone, exponential ECM": _LONG_STRIPES | _LAMININ | {"ecm": "exp(x2/4)"},
}
SWITCHING = (0.002, 0.02, 0.2)  # per hour
GRADIENTS = {"steep": "exp(x1/250)", "shallow": "exp(x1/1000)", "flat": "1"}
CONTROLS: dict[str, dict[str, Any]] = {
    "crowded_scratch": {"rules.turning": 1},
    "self_made_gradient": {"parameters.pull": 0},
}


def solved(name: str, solver: str, changes: dict[str, Any]) -> phenomig.Run:
    return phenomig.run(phenomig.load(CONFIGS / f"{name}.yaml", changes), solver)


def change_of_shape(run: phenomig.Run, axis: int, index: int) -> float:
    """The relative L1 distance from the saved profile before, at the shift that fits best."""
    (edges, before, *_), (_, now, *_) = (profile_of(run, axis, i) for i in (index - 1, index))
    x = (edges[1:] + edges[:-1]) / 2
    shifted = (np.interp(x - shift, x, before, 0, 0) for shift in np.linspace(0, np.ptp(x), 2000))
    return float(min(np.abs(each - now).sum() for each in shifted) / now.sum())


def pulses() -> None:
    for title, changes in PULSES.items():
        run = solved("stripes_caseB", "macro", changes)
        wave = Wave(run, 1)
        print(f"Case B, lengthened: {title}")
        for index, time in list(enumerate(run.time))[1:]:
            speed = (wave.position(index) - wave.position(index - 1)) / (time - run.time[index - 1])
            print(
                f"  {time:3.0f} h: front at {100 * speed:.1f} um/h,",
                f"pulse {100 * wave.pulse_width(index):.0f} um wide,",
                f"shape changed by {change_of_shape(run, 1, index):.0%}",
            )


def leaders() -> None:
    print("Invasion: the mean phenotype ahead of the front and behind it, and the front's speed")
    for title, ecm in GRADIENTS.items():
        for rate in SWITCHING:
            run = solved("invasion", "meso", {"ecm": ecm, "rates.switching": rate})
            front = run.summary()["fronts"]["x1"]
            print(
                f"  {title} ECM, {rate} switches an hour: {front['phenotype_ahead']:.2f} and",
                f"{front['phenotype_behind']:.2f}, {front['speed']:.1f} um/h",
            )


def draw(name: str, *runs: phenomig.Run, options: str = "--kind front") -> None:
    command = [sys.executable, "-m", "phenomig_cli", "plot", *(str(run.path) for run in runs)]
    command += [*options.split(), "-o", f"figures/{name}.png"]
    if status := subprocess.run(command, check=False).returncode:
        sys.exit(status)


def interactions() -> None:
    for name, changes in CONTROLS.items():
        ruled, control = (solved(name, "meso", c) for c in ({}, changes | {"name": "control"}))
        times = " ".join(f"--time {t}" for t in ruled.time[[0, len(ruled.time) // 2, -1]])
        draw(name, ruled, control, options=f"--kind profile --along x1 {times}")
        if "cue" in ruled:
            draw(f"{name}-cue", ruled, options=f"--kind cue --at x2=350 {times}")


def main() -> None:
    pulses()
    leaders()
    for name in ("scratch", "invasion"):
        draw(name, solved(name, "meso", {}), solved(name, "micro", {}))
    interactions()


if __name__ == "__main__":
    main()
