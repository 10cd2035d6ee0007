"""A run's main figures, each with its unit. Over several periods they are totals."""

import math
from collections.abc import Callable

from opfdist.engine.result import ResultData
from opfdist.engine.tables import row_counts
from opfdist.options import MODELS
from opfdist.report.answer import connections, fleet
from opfdist.report.answer.listing import Figure, hours_of
from opfdist.report.answer.long_run import is_long, is_partly_solved
from opfdist.report.text import MISSING, amount, cost, money, span

STOPPED = ("iteration_limit", "time_limit", "interrupted")  # such a run may have been on its way to a solution
_BROKEN = 1e-5  # per unit
_NOT_MONEY = "(not money: it scores the first plan's flatness and battery use)"
_GIVEN_UP = {"shed_mw": "load shed", "curtailment_mw": "curtailed", "overload_mva": "overload"}
# Keys of `extras` that are in the objective's unit.
_LIKE_THE_OBJECTIVE = {
    "uncoordinated_cost": "uncoordinated",
    "saving": "saving",
    "saving_against_alone": "saving against planning alone",
    "saving_against_offers": "saving against offers",
    "continuous_objective": "with free positions",
    "lower_bound": "lower bound",
    "cvar": "CVaR",
    "evpi": "perfect forecast saves",
    "vss": "planning for all saves",
}
_REGION = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "area", "voltage_pu")
# The keys of `extras` that these figures, or a table of the answer, stand for.
COVERED = {*_LIKE_THE_OBJECTIVE, *_REGION, *(key + end for key in (*_GIVEN_UP, "losses_mw") for end in ("", "h"))}
COVERED |= {"outages_skipped", "periods_solved", "overload_price", "voltage_price", *connections.COVERED}
COVERED |= {"generation_cost", "expected_cost", "gap", "outages", "insecure", "scenarios", "periods", "step_hours"}
COVERED |= {
    "controlled",
    "uncontrolled",
    "energy_lost_kwh",
    "homes",
    "horizon",
    "planned_price",
    "curtailment_saved_mwh",
}


def duration(result: ResultData) -> str:
    hours = hours_of(result)
    return "per hour" if hours is None else f"over {hours * result.extras['periods']:,.10g} h"


def fleet_terms(result: ResultData) -> list[tuple[str, str]]:
    """Return what a fleet's run assumed, and its objective, which is a score and not money."""
    label, value, unit = objective(result, cost)
    return [*fleet.assumptions(result), (label, f"{value} {unit}")] if result.model == "households" else []


def objective_name(result: ResultData) -> str:
    if result.model not in MODELS:
        return "objective"
    names = {"losses": f"losses (MW{'h' if hours_of(result) else ''})", "redispatch": "redispatch cost"}
    return names.get(result.options.get("objective", ""), "cost")


def objective(result: ResultData, form: Callable[[float], str] = money) -> Figure:
    """Return the objective of an optimal run. For a stopped run, say where it stood instead."""
    name = objective_name(result)
    if result.status == "optimal":
        mean = ", expected" if "scenarios" in result.extras and not result.options.get("risk_weight") else ""
        penalties = ", with penalties" if row_counts(result.tables).get("shed") else ""
        return Figure(name, form(result.objective), (_unit(result) + mean + penalties).lstrip(", "))
    if result.status in STOPPED and math.isfinite(result.objective):
        return Figure(name, "none", f"(the run stopped at {cost(result.objective)}, which is not a solution)")
    return Figure(name, "none", "(no solution was found)")


def _unit(result: ResultData) -> str:
    if result.model not in MODELS:
        return _NOT_MONEY if result.model == "households" else ""
    return "" if _is_losses(result) and not hours_of(result) else duration(result)


def _is_losses(result: ResultData) -> bool:
    return result.options.get("objective") == "losses"


def totals(result: ResultData, form: Callable[[float], str] = money) -> list[Figure]:
    """Return the objective in this `form`, and for an optimal run what goes with it. A fleet has its effects."""
    if result.model == "households":  # its moves were applied and simulated, however the rounds ended
        return fleet.effects(result)
    if connections.is_about_connections(result):
        return connections.figures(result) if result.status == "optimal" else []
    if "pq_region" in result.tables:
        return _extent(result) if result.status == "optimal" else []
    if is_partly_solved(result):
        count, tried = result.extras["periods_solved"], result.extras["periods"]
        solved = Figure("solved", f"{count:,}" + (f" of {tried:,}" if tried > count else ""), "periods")
        return [solved, Figure(f"their {objective_name(result)}", form(result.objective)), *_energy(result)]
    if result.status != "optimal":
        return [objective(result, form)]
    return [objective(result, form), *_security(result), *_money(result, form), *_energy(result), *_prices(result)]


def _security(result: ResultData) -> list[Figure]:
    if (count := result.extras.get("outages")) is None:
        return []
    if (skipped := result.extras.get("outages_skipped")) is None:  # results of earlier releases have only the table
        skipped = result.outages["outage"].nunique() - count if "outages" in result.tables else 0
    secure = Figure("secure after", f"{count - result.extras['insecure']:,} of {count + skipped:,}", "outages")
    return [secure, Figure("not checked", f"{skipped:,}", "skipped outages")] if skipped else [secure]


def _money(result: ResultData, form: Callable[[float], str]) -> list[Figure]:
    extras, unit = result.extras, ("MWh" if hours_of(result) else "MW") if _is_losses(result) else duration(result)
    named = {"expected_cost": "expected"} if result.options.get("risk_weight") else {}
    found = {key: extras[key] for key in named | _LIKE_THE_OBJECTIVE if math.isfinite(_number(extras.get(key)))}
    if not _are_first_plans_fair(result):
        found = {key: value for key, value in found.items() if key not in ("uncoordinated_cost", "saving")}
    figures = [
        Figure((named | _LIKE_THE_OBJECTIVE)[key], form(value), unit + _penalties(result, key))
        for key, value in found.items()
    ]
    if math.isfinite(gap := _number(extras.get("gap"))):
        figures.append(Figure("gap", f"{100 * gap:z.2g}", "% of the objective"))
    spent = _number(extras.get("generation_cost"))
    if math.isfinite(spent) and not math.isclose(spent, result.objective, rel_tol=1e-4, abs_tol=1e-5):
        figures.append(Figure("generation cost", form(spent), duration(result)))
    return figures


def _penalties(result: ResultData, key: str) -> str:
    """Say how much of a saving against a scheme is the price of broken limits."""
    if not key.startswith("saving_against_"):
        return ""
    penalties = result.schemes.set_index("scheme")["penalty"]
    saved = penalties[key.removeprefix("saving_against_")] - penalties["joint"]
    return f", of which {money(saved)} is penalties" if saved > 0 else ""


def _are_first_plans_fair(result: ResultData) -> bool:
    """Whether to show the saving against the first plans: only if there are no schemes, and they break nothing."""
    return "schemes" not in result.tables and _number(result.extras.get("uncoordinated_violation")) <= _BROKEN


def _number(value: object) -> float:
    return float(value) if isinstance(value, int | float) else math.nan


def _energy(result: ResultData) -> list[Figure]:
    """Return the load, the losses and what passes the soft limits. With scenarios, these are means."""
    extras, end, figures = result.extras, "h" if hours_of(result) else "", []
    if "period" in result.tables:
        rows = result.period.query("status == 'optimal'") if is_partly_solved(result) else result.period
        has_infeed = "fixed_generation_mw" in rows and rows["fixed_generation_mw"].any()
        name, load = ("demand", rows["demand_mw"]) if has_infeed else ("load", rows["load_mw"])
        if "scenarios" not in extras:
            figures.append(Figure(name, amount(load.sum() * extras["step_hours"]), "MWh"))
        figures.append(Figure(f"peak {name}", amount(load.max()), "MW"))
        if has_infeed and "scenarios" not in extras:
            figures.append(
                Figure("fixed generation", amount(rows["fixed_generation_mw"].sum() * extras["step_hours"]), "MWh")
            )
    for key, label in ({"losses_mw": "losses"} | _GIVEN_UP).items():
        is_objective = key == "losses_mw" and _is_losses(result) and "shed" not in result.tables
        if (text := amount(extras.get(key + end, 0.0))) not in ("0", MISSING) and not is_objective:
            figures.append(Figure(label, text, ("MVA" if "mva" in key else "MW") + end))
    if "curtailment_saved_mwh" in extras and _are_first_plans_fair(result):  # of one period, in its hour
        figures.append(Figure("curtailment saved", amount(extras["curtailment_saved_mwh"]), f"MW{end}"))
    return figures


def _prices(result: ResultData) -> list[Figure]:
    prices = None if is_long(result) else result.tables.get("bus", {}).get("lam_p")
    if prices is None or prices.isna().all() or _is_losses(result):
        return []
    return [Figure("bus prices", span(prices.min(), prices.max()), "per MWh")]


def _extent(result: ResultData) -> list[Figure]:
    p_min, p_max, q_min, q_max, area, voltage = (result.extras[key] for key in _REGION)
    return [
        Figure("import P", span(p_min, p_max), "MW"),
        Figure("import Q", span(q_min, q_max), "Mvar"),
        Figure("area", amount(area), "MW·Mvar"),
        Figure("voltage above", f"{voltage:g}", "pu"),
    ]
