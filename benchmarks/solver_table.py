"""Measures each solver against `micro`, and rewrites the table and plot of the solver guide."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import environment, solve
from phenomig_cli.common import machine
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.plots.style import house_style, new_figure, save

CELLS, BINS = 1_000_000, (20, 15)
EPSILONS = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
RATES = ((1000, 1), (100, 1), (10, 1), (10, 1000), (1, 1000))
CLOSURES = ("published", "consistent", "fast_switching", "fast_turning")
NAMES = (*CLOSURES, "meso")
Row = dict[str, tuple[float, float]]


def measure(turning: float, switching: float, cells: int = CELLS) -> Row:
    """Error and seconds by solver; for `micro`, its sampling noise."""

    def run(solver: str, closure: str | None = None) -> Any:
        rates = {"turning": turning, "switching": switching}
        changes = {
            "rates": rates,
            "time": {"end": 4},
            "micro.cells": cells,
            "macro.closure": closure,
        }
        density, seconds = solve(
            environment("smooth_gradient", changes), solver, machine.available_cores()
        )
        return coarsen(density / density.mean(), BINS) / np.prod(BINS), seconds

    truth, seconds = run("micro")
    row = {"micro": (float(np.sqrt(2 / np.pi * truth / cells).sum()), seconds)}
    for name in NAMES[turning != switching :]:
        shares, seconds = run("meso") if name == "meso" else run("macro", name)
        row[name] = (float(np.abs(shares - truth).sum()), seconds)
    return row


def table(rows: dict[str, Row]) -> str:
    lines = [
        ["Rates", "`micro` (noise)", *(f"`{name}`" for name in NAMES)],
        ["---"] * (2 + len(NAMES)),
    ]
    for label, row in rows.items():
        lines.append(
            [
                label,
                *(
                    "{:.1%}, {:.1f} s".format(*row[n]) if n in row else "undefined"
                    for n in ("micro", *NAMES)
                ),
            ]
        )
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    hardware = f"{machine.processor()}, {machine.available_cores()} cores"
    return f"{body}\nTimes are the solver's own ({hardware}).\n"


def draw(rows: list[Row], path: Path) -> None:
    with house_style():
        figure = new_figure(8, 3.6)
        errors, costs = figure.subplots(1, 2)
        for name in (*NAMES, "micro"):
            style: Any = (
                {"color": "0.4", "linestyle": ":"}
                if name == "micro"
                else {"marker": "o", "markersize": 3}
            )
            errors.loglog(
                EPSILONS,
                [100 * row[name][0] for row in rows],
                label=name.replace("micro", "micro (its noise)"),
                **style,
            )
            costs.loglog(EPSILONS, [row[name][1] for row in rows], **style)
        errors.set(xlabel=r"$\varepsilon$ (h)", ylabel="distance from micro (%)")
        costs.set(xlabel=r"$\varepsilon$ (h)", ylabel="solver time (s)")
        figure.legend(loc="outside lower center", ncols=6)
        save(figure, path)


def main(docs: Path) -> None:
    measure(10, 10, cells=256)  # compiles
    equal = {f"ε = {epsilon:g}": measure(1 / epsilon, 1 / epsilon) for epsilon in EPSILONS}
    text = table(equal | {f"μ = {mu}, λ = {lam}": measure(mu, lam) for mu, lam in RATES})
    page = docs / "solvers.md"
    page.write_text(
        re.sub(r"(?s)(?<=<!-- table -->\n).*(?=<!-- end -->)", text, page.read_text("utf-8")),
        "utf-8",
    )
    draw(list(equal.values()), docs / "images" / "solvers.png")
    print(text)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
