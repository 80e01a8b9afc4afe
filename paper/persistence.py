"""`make persistence`: case B as the time between turns grows to the paper's own estimate."""

from pathlib import Path

import phenomig_cli as phenomig
from paper.runs import CONFIGS
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.plots.style import house_style, new_figure, save

EPSILONS = (0.001, 0.03, 0.1, 0.5, 2)
SETTINGS = {"micro.cells": 200_000, "time.save_every": 2}
_BINS = (30, 60)


def draw(runs: list[phenomig.Run], path: Path) -> None:
    figure = new_figure(9, 6)
    rows = figure.add_gridspec(2, 1, height_ratios=[3, 2])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    panels, shares = above.subplots(1, len(runs), sharey=True), below.subplots()
    for panel, run in zip(panels, runs, strict=True):
        density, label = coarsen(run["density", -1], _BINS), f"ε = {run.scenario.epsilon:g} h"
        image = panel.imshow(
            density.T / density.max(), origin="lower", extent=(0, 600, -600, 600), vmin=0
        )
        for edge in (200, 400):
            panel.axvline(edge, color="white", linewidth=0.6, linestyle=":")
        panel.set(title=label, xlabel="$x_1$ (µm)")
        shares.plot(run.time, run["substrate_share"][:, 0], label=label)
    panels[0].set_ylabel("$x_2$ (µm)")
    above.colorbar(image, ax=panels, shrink=0.7, label="density at the end, over its peak")
    above.suptitle("Laminin, fibronectin and laminin, from left to right", fontsize=10)
    shares.axhline(2 / 3, color="0.5", linewidth=0.6, linestyle="--")
    shares.set(xlabel="time (h)", ylabel="share of the cells on laminin")
    shares.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    save(figure, path)


def main() -> None:
    runs = []
    for epsilon in EPSILONS:
        scenario = phenomig.load(CONFIGS / "stripes_caseB.yaml", SETTINGS | {"epsilon": epsilon})
        runs.append(phenomig.run(scenario, "micro"))
        first, last = runs[-1]["substrate_share"][[0, -1], 0]
        print(f"epsilon {epsilon} h: the share on laminin goes from {first:.3f} to {last:.3f}")
    with house_style():
        draw(runs, Path("figures/persistence.png"))


if __name__ == "__main__":
    main()
