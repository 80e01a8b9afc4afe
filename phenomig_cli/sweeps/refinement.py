"""The runs behind `converge`: finer grids, and more of everything else that is discrete."""

from pathlib import Path

from phenomig_cli.running.loading import checked_environment, load_scenario
from phenomig_cli.running.plan import Plan
from phenomig_cli.solvers import datasheet


def plan_refinement(
    source: Path, settings: list[str], solver: str, levels: int, threads: int | None
) -> tuple[list[Plan], dict[str, Plan]]:
    """Grids that halve; and on the first of them, a run for each key of `refine` doubled."""
    base = checked_environment(load_scenario(source, settings))
    scenario = base.scenario
    # Left free, the subdivision would shrink as the grid halves, and nothing would be refined.
    fixed = [f"refine.grid={datasheet(solver).parts(base)}", "time.save_every=", "time.save_at="]

    def plan(setting: str) -> Plan:
        finer = checked_environment(load_scenario(source, [*settings, *fixed, setting]))
        planned = Plan.of(finer, solver, threads=threads)
        planned.require_memory()
        return planned

    spacings = ([step / 2**level for step in scenario.grid.spacing] for level in range(levels))
    others = {
        key: plan(f"refine.{key}={2 * getattr(scenario.refine, key)}")
        for key in datasheet(solver).refinable
    }
    return [plan(f"grid.spacing={spacing}") for spacing in spacings], others
