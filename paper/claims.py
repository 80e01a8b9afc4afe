"""Prints the numbers behind each claim of the paper's section 4.3."""

from itertools import product

import numpy as np

import phenomig_cli as phenomig
from paper.runs import EPSILONS, Runs
from phenomig_cli.model.closures import Closure
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.macro.coefficients import face_points


def agreement(label: str, micro: phenomig.Run, macro: phenomig.Run, width: float) -> None:
    comparison = phenomig.compare(micro, macro, bin_width=width)
    spread = macro["substrate_spread", -1][0, -1]
    print(
        f"{label}: micro to macro {comparison.l1[-1]:.2%} in bins of {width} (sampling alone "
        f"{comparison.noise[-1]:.2%}); spread {spread:.3f}. {comparison.verdict}"
    )


def at_the_jumps(micro: phenomig.Run, macro: phenomig.Run) -> None:
    """In the columns of grid squares on both sides of the PDE's two sharpest changes."""
    cells, pde = micro["count", -1].sum(axis=1), macro["density", -1].sum(axis=1)
    pde, histogram = pde * cells.sum() / pde.sum(), cells.reshape(-1, 5).mean(axis=1).repeat(5)
    jumps = np.argsort(np.abs(np.diff(pde)))[-2:]
    columns = np.union1d(jumps, jumps + 1)
    same, wide, noise = (
        np.abs(gaps[columns]).sum() / pde[columns].sum()
        for gaps in (cells - pde, histogram - pde, np.sqrt(2 / np.pi * pde))
    )
    print(
        f"at x1 = {macro['x1'][columns].round(3)}: micro to macro {same:.1%} on the same grid "
        f"(sampling alone {noise:.1%}), and {wide:.1%} from a histogram in bins of 0.25"
    )


def variance_terms(run: phenomig.Run) -> None:
    environment = Environment.of(run.scenario)
    lines = Closure(environment, "published").along(face_points(environment.grid, 0), 0)
    whole = np.trace(lines.diffusion, axis1=-2, axis2=-1) * run.scenario.turning_rate
    share = 1 - np.trace(lines.covariance, axis1=-2, axis2=-1) / whole
    print(f"{run.scenario.name}: V/2 is at most {share.max():.1%} of the trace of A")


def main() -> None:
    options = Runs.parser().parse_args()
    runs = Runs(options.quick, options.scheme)
    for epsilon in EPSILONS:
        agreement(
            f"1D, epsilon {epsilon}", runs.line("micro", epsilon), runs.line("macro", epsilon), 0.1
        )
    agreement("2D", runs.stripes("micro", "B"), runs.stripes("macro", "B"), 0.25)
    at_the_jumps(runs.stripes("micro", "B"), runs.stripes("macro", "B"))
    for solver, von_mises, case in product(("macro", "reduced"), (False, True), "AB"):
        run = runs.stripes(solver, case, von_mises)
        summary = run.summary()
        laminin, fibronectin = summary["substrates"].values()
        print(
            f"{run.scenario.name}: share on laminin {laminin['share']:.3f}, "
            f"peak {summary['peak']:.2f}, um/h on laminin {100 * laminin['speed']:.2f}, "
            f"on fibronectin {100 * fibronectin['speed']:.2f}"
        )
        if solver == "macro" and von_mises:
            variance_terms(run)


if __name__ == "__main__":
    main()
