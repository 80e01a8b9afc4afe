"""The commands that help to write a scenario."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from phenomig_cli.cli.options import Force, Json, Picture, Quiet, ScenarioFile, Settings
from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common import wording
from phenomig_cli.common.errors import InputError, ScenarioError

_START_UP = 1.0  # seconds, roughly, that a command takes before its solver starts


def check(
    scenario: ScenarioFile,
    settings: Settings = None,
    picture: Picture = None,
    force: Force = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Validate a scenario, and show it with each solver's cost."""
    terminal = Terminal(quiet, as_json)

    def work() -> None:
        from phenomig_cli.running.loading import (
            checked_environment,
            load_scenario,
            scenario_warnings,
        )
        from phenomig_cli.running.plan import Plan
        from phenomig_cli.solvers import SOLVERS, datasheet

        environment = checked_environment(load_scenario(scenario, settings or ()))
        terminal.describe(environment.scenario)
        warnings, rows, costs = scenario_warnings(environment), [], {}
        warnings += map(str, environment.scenario.origin.fit_problems)
        reasons: dict[str, list[str]] = {}
        suited = []
        for solver in SOLVERS:
            try:
                plan = Plan.of(environment, solver)
            except ScenarioError as error:
                rows.append(
                    [solver, "-", "-", "-", f"{error.problems[0].key}: {error.problems[0].message}"]
                )
                continue
            cost, doubts = plan.cost, plan.doubts
            costs[solver] = {
                "seconds": cost.seconds,
                "memory_bytes": cost.memory,
                "disk_bytes": cost.disk,
            }
            reasons[solver] = doubts
            note = "less suited: see below" if doubts else ""
            if datasheet(solver).fidelity is None:
                note = "a simpler model, for comparison"
            try:
                plan.require_memory()
            except InputError:
                note = f"too large for this machine. {cost.memory_advice}."
            if not note:
                suited.append(solver)
            rows.append(
                [
                    solver,
                    wording.duration(cost.seconds + _START_UP),
                    *map(wording.size, (cost.memory, cost.disk)),
                    note or "suits",
                ]
            )
        terminal.facts = {
            "status": "valid",
            "scenario": environment.scenario.resolved(),
            "estimates": costs,
            "warnings": warnings + reasons.get("macro", []),  # as the first release had them
            "doubts": reasons,
            "suited": suited,
            "notes": environment.scenario.origin.notes,
        }
        terminal.show(environment.scenario.to_yaml())
        cells = " x ".join(map(str, environment.grid.shape))
        terminal.show(f"The scenario is valid. Its grid has {cells} squares. Estimates:")
        terminal.table(["solver", "time", "memory", "run file", ""], rows)
        terminal.show(f"\n{_advice(suited)}")
        for solver, doubts in reasons.items():
            for doubt in (doubt for doubt in doubts if doubt not in warnings):
                # Nobody has chosen this solver, so the reason is enough.
                reason = f"{doubt.reason}." if isinstance(doubt, wording.Distrust) else doubt
                terminal.show(f"`{solver}` is less suited: {reason}")
        for message in warnings:
            terminal.warn(message)
        if picture:
            from phenomig_cli.plots import layout, style

            style.require_picture_path(picture, force, environment.scenario.files)
            Plan.of(environment, "micro").require_memory()
            with style.house_style():
                style.save(layout.layout_figure(environment), picture)

    terminal.conduct(work)


def _advice(suited: list[str]) -> str:
    if not suited:
        return "No solver suits this scenario as it stands."
    names = ", ".join(f"`{solver}`" for solver in suited)
    return f"Suited to this scenario: {names}. `phenomig run` chooses a solver for you."


def init(
    example: Annotated[
        str | None, Argument(metavar="[EXAMPLE]", help="Without one, list them.")
    ] = None,
    folder: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="Where to write it.")
    ] = Path(),
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write out a shipped scenario, with the files that it needs."""
    terminal = Terminal(as_json=as_json)

    def work() -> None:
        from phenomig_cli.cli import examples
        from phenomig_cli.store.files import require_replaceable, write_together

        if example is None:
            listing = {
                name: examples.headline(path) for name, path in examples.example_files().items()
            }
            terminal.facts["examples"] = listing
            terminal.table(["example", "what it is"], listing.items())
            return
        if folder.suffix.lower() in (".yaml", ".yml") or folder.is_file():
            raise InputError(
                f"-o names a folder, as an example may have several files. Try -o {folder.parent}."
            )
        contents = {folder / path.name: path.read_bytes() for path in examples.files_of(example)}
        missing = {
            path: content
            for path, content in contents.items()
            if not path.is_file() or path.read_bytes() != content
        }
        for path in missing:
            require_replaceable(path, force, examples.files_of(example))
        write_together(missing)
        first = next(iter(contents))
        terminal.facts = {"path": str(first), "files": list(map(str, contents))}
        terminal.show(f"Wrote {', '.join(map(str, contents))}. Next: phenomig check {first}")

    terminal.conduct(work)


def schema(_: Json = False) -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from phenomig_cli.scenario.json_schema import json_schema

    print(json.dumps(json_schema(), indent=2))
