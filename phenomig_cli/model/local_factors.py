"""The rules that `macro` takes: factors that read only place and time."""

from phenomig_cli.fields.formulas import TIME, substituted
from phenomig_cli.model.environment import Environment
from phenomig_cli.scenario.expression import Formula, apply, constant, variable


def local_factor(environment: Environment, law: str) -> Formula:
    """For `speed`, it is read at the time of a cell's last turn, one mean flight ago.

    To first order that gives the flux its term −ρ ∂ₜU/μ, and it stays finite at a jump in time.
    A live rule is left out, as it is applied afterwards.
    """
    if (rule := environment.rules.get(law)) is None or rule.is_live:
        return constant(1)
    if law != "speed" or TIME not in rule.reads:
        return rule.formula
    flight = apply(
        "divide", 1 / environment.scenario.turning_rate, local_factor(environment, "turning")
    )
    last_turn = apply("max", apply("subtract", variable(TIME), flight), 0)
    return substituted(rule.formula, {TIME: last_turn})
