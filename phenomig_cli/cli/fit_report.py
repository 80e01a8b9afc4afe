"""The result of a fit, as the terminal shows it."""

import math

from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.fitting.results import FitResult
from phenomig_cli.fitting.verdicts import Estimate


def show_fit(terminal: Terminal, result: FitResult) -> None:
    terminal.facts |= result.summary()
    for data in result.data:
        terminal.show(f"{data['name']}: against {data['choice']}.")
        if error := data.get("position_error"):
            terminal.show(f"  Its position error is about {error['value']:.2g} {error['unit']}.")
    for data in result.hold_out:
        terminal.show(f"{data['name']}: predicted with a gap of {data['gap']:.2g}.")
    _show_models(terminal, result)
    terminal.show()
    # The first condition's ratio to itself says nothing.
    ratios = {f"ratio of {k}": x for k, x in result.ratios.items() if (x.lower, x.upper) != (1, 1)}
    terminal.table(
        ["parameter", "value", "95% interval", "unit", "verdict"],
        [[key, *_cells(each)] for key, each in (result.parameters | ratios).items()],
    )
    terminal.show()
    for key, each in result.parameters.items():
        if not each.identifiable:
            terminal.show(f"{key} is {each.verdict}\n")
    if result.answer:
        terminal.show(f"{result.answer}\n")
    terminal.show(f"The fitted scenario is {result.scenario}. Look at fit.png in the same folder.")
    for message in result.warnings:
        terminal.warn(message)


def _show_models(terminal: Terminal, result: FitResult) -> None:
    if not result.models:
        return
    headers = ["model", "score (lower is better)", "parameters", "gap", "describes the data"]
    rows = [
        [
            model["name"],
            f"{model['score']:.1f}",
            len(model["parameters"]),
            f"{model['gap']:.2g}",
            "yes" if model["describes"] else "no",
            *[", ".join(f"{each['gap']:.2g}" for each in model["hold_out"])]
            * bool(result.hold_out),
        ]
        for model in result.models
    ]
    terminal.show()
    terminal.table(headers + ["gap in the data held out"] * bool(result.hold_out), rows)


def _cells(estimate: Estimate) -> list[str]:
    value, lower, upper = (
        "?" if each is None or math.isnan(each) else f"{each:.4g}"
        for each in (estimate.value, estimate.lower, estimate.upper)
    )
    return [value, f"{lower} to {upper}", estimate.unit, estimate.verdict.partition(":")[0]]
