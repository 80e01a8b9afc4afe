"""The outcome of a search, as its user reads it and as the result's provenance keeps it."""

from typing import Any

from phenomig_cli.analysis.accuracy import Answer
from phenomig_cli.common.errors import RunError
from phenomig_cli.common.patterns import PATTERN_WARNING
from phenomig_cli.common.wording import duration, percent
from phenomig_cli.running.choice.route import Route
from phenomig_cli.store.result import Result

_NEXT_LIMIT = 2  # times a limit that proved too short is the least that is advised


def record(best: Answer, routes: list[Route], further: tuple[float, str] | None) -> dict[str, Any]:
    """`further` is the seconds and the solver that should meet a tolerance that was missed."""
    [chosen] = (route for route in routes if route.solver == best.result.solver)
    goal, environment, elapsed = chosen.goal, chosen.environment, chosen.trials.elapsed
    warnings, seconds, why = list(best.warnings), None, "cheapest way found to meet the tolerance"
    if best.error > goal.tolerance:
        why = "best within the time limit"
        advice = "No solver is likely to meet it here. Raise the tolerance"
        if further:
            seconds = max(further[0] + elapsed, _NEXT_LIMIT * goal.time_limit)
            advice = f"Meeting it should take about {duration(seconds)}, with `{further[1]}`"
            advice += ". Raise the time limit"
        warnings.append(
            f"the estimated error, {percent(best.error)}, is beyond the tolerance of "
            f"{percent(goal.tolerance)}. {advice}, or widen the bins."
        )
    reasons = ", and ".join(route.why_passed_over() for route in routes if route is not chosen)
    scenario, (shares, regions, mass, types) = environment.scenario, best.bars
    accuracy = {
        "error_estimate": best.error,
        "error_sources": best.sources,
        "tolerance": goal.tolerance,
        "tolerance_met": best.error <= goal.tolerance,
        "bin_widths": chosen.widths,
        "time_limit": goal.time_limit,
        "seconds_needed": seconds,
        "choice": f"Chose `{chosen.solver}` {best.setting}, as the {why}"
        + (f": {reasons}." if reasons else "."),
        "share_error": dict(zip(scenario.substrates, shares.tolist(), strict=True)),
        "region_error": dict(zip(environment.regions, regions.tolist(), strict=True)),
        "mass_error": float(mass) if scenario.turnover else 0.0,
    }
    if scenario.cell_types:
        accuracy["type_share_error"] = dict(zip(scenario.cell_types, types.tolist(), strict=True))
    return {"warnings": warnings, "duration": round(elapsed, 3), "accuracy": accuracy}


def record_of_pattern(result: Result, route: Route) -> dict[str, Any]:
    accuracy: dict[str, Any] = {
        "error_estimate": None,
        "error_sources": {},
        "tolerance": route.goal.tolerance,
        "tolerance_met": False,
        "bin_widths": route.widths,
        "time_limit": route.goal.time_limit,
        "seconds_needed": None,
        "choice": f"Chose `{route.solver}` with {result.scenario.micro.cells:,} cells, to show one "
        "of the patterns that may grow from noise.",
        "share_error": {},
        "region_error": {},
    }
    warnings = list(dict.fromkeys([PATTERN_WARNING, *result.warnings]))
    return {"warnings": warnings, "duration": round(route.trials.elapsed, 3), "accuracy": accuracy}


def no_answer(route: Route, price: float) -> RunError:
    """The error for when even the quickest route, at this price, overran the time limit."""
    seconds = max(price * route.trials.pace(route.solver), _NEXT_LIMIT * route.trials.elapsed)
    advice = ", and check the units of `growth`" * bool(route.environment.scenario.turnover)
    return RunError(
        f"no solver gave an answer within {duration(route.goal.time_limit)}. The quickest, "
        f"`{route.solver}`, should take about {duration(seconds)}. Raise the time limit, or end "
        f"sooner{advice}."
    )
