"""A result broken down by operator, by boundary, by outage and by scenario."""

import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Listing, circumstances, has_voltages, hours_of, unless_zero
from opfdist.report.answer.totals import duration

_MONEY = {"cost": "Own cost", "penalties": "Penalties", "payment": "Payment", "total": "Total"}
_ENERGY = {"load": "Load", "generation": "Generation", "import": "Import", "curtailment": "Curtailed"}
_ENERGY |= {"shed": "Shed", "losses": "Losses"}
_EXTREMES = {"vm_min_pu": "V min (pu)", "vm_max_pu": "V max (pu)", "max_loading_percent": "Loading (%)"}
_COMPARED = ("cost", "import", "curtailment", "losses", "vm_min_pu", "vm_max_pu")

_GRAVEST_FIRST = ("insecure", "unchecked", "binding", "secure", "skipped")
_NEEDS = {"redispatch_mw": "Redispatch (MW)", "shed_mw": "Shed (MW)", "overload_mva": "Overload (MVA)"}
_NEEDS |= {"cost": "Penalty", "lost_load_mw": "Lost load (MW)"}


def operators(result: ResultData) -> Listing:
    totals = _over_the_run(result, result.operators, ["operator"])
    if "settlement" in result.tables:  # it weighs the scenarios, and knows the penalties
        settled = result.settlement.set_index("operator").rename(columns=lambda name: name.removesuffix("_mwh"))
        totals = settled.join(totals[list(_EXTREMES)])
    else:
        totals = totals.assign(total=totals["cost"] + totals["payment"])
    means = ", as means over the scenarios" if "scenarios" in result.tables else ""
    caption = f"Money counts {duration(result)}{means}. A payment is for imports; below zero it is income."
    return Listing.of("Operators", _headed(result, totals).reset_index(names="Operator"), caption)


def coordination(result: ResultData) -> Listing:
    """Return two rows for each operator: alone, and coordinated."""
    totals = _over_the_run(result, result.coordination, ["operator", "dispatch"])
    totals = totals.loc[result.coordination["operator"].unique(), list(_COMPARED)]
    caption = f"Money counts {duration(result)}, before payments."
    caption += f" Alone, the feeders plan with a price of {result.extras['planned_price']:.6g} per MWh."
    table = _headed(result, totals).reset_index(names=["Operator", "Dispatch"])
    if "schemes" in result.tables:
        caption += " These are their first plans, before they mend their limits, and with no penalties."
    return Listing.of("Alone and coordinated", table, caption)


def boundaries(result: ResultData) -> Listing:
    """Return a federation's exchanges over the run: all of them for its coordinator, and for a party its own."""
    rows, hours, unit = result.boundaries, hours_of(result) or 1, "MWh" if hours_of(result) else "MW"
    if "neighbour" in rows:
        names, flow, money = {"neighbour": "To"}, "export_mw", "earnings"
        caption = "Below zero, the party imports and pays."
    else:
        names, flow, money = {"from_party": "From", "to_party": "To"}, "p_mw", "payment"
        caption = "The payment goes to the first of the two. Below zero, both it and the power go the other way."
    by = rows.groupby(["boundary", *names], sort=False)
    prices = {"Price min (per MWh)": by["price_p"].min(), "Price max (per MWh)": by["price_p"].max()}
    prices = prices if hours_of(result) else {"Price (per MWh)": by["price_p"].min()}
    table = pd.DataFrame({f"Sent ({unit})": by[flow].sum() * hours, **prices, money.title(): by[money].sum()})
    return Listing.of("Boundaries", table.reset_index(names=["Boundary", *names.values()]), caption)


def schemes(result: ResultData) -> Listing:
    rows, unit = result.schemes, "MWh" if hours_of(result) else "MW"
    columns = {"Scheme": rows["scheme"], "Cost": rows["cost"], "Penalty": rows["penalty"], "Total": rows["total"]}
    columns |= {"Limits broken": rows["limits_broken"].astype(float)}
    columns |= {f"Curtailed ({unit})": unless_zero(rows["curtailment_mwh"], 10)}
    caption = (
        f"Each scheme on the real grid, {duration(result)}. The penalty is the price of the limits that it breaks."
    )
    return Listing.of("What coordination is worth", pd.DataFrame(columns), caption)


def gains(result: ResultData) -> Listing:
    """Return each operator's money under each scheme."""
    rows = result.scheme_operators
    rows = rows.iloc[pd.factorize(rows["operator"])[0].argsort(kind="stable")]
    columns = {"Operator": rows["operator"], "Scheme": rows["scheme"], "Own cost": rows["cost"]}
    columns |= {"Penalty": unless_zero(rows["penalty"]), "Payment": rows["payment"], "Total": rows["total"]}
    columns |= {"Gain": rows["gain"].mask(rows["scheme"] == "alone")}
    caption = "A gain is against planning alone. All imports are paid at the joint optimum's prices."
    return Listing.of("What each operator gains", pd.DataFrame(columns), caption)


def _over_the_run(result: ResultData, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    by = rows.groupby(keys, sort=False)
    sums = by[["cost", "payment", *(f"{name}_mw" for name in _ENERGY)]].sum() * (hours_of(result) or 1)
    extremes = by.agg({name: "min" if "min" in name else "max" for name in _EXTREMES})
    return sums.rename(columns=lambda name: name.removesuffix("_mw")).join(extremes)


def _headed(result: ResultData, totals: pd.DataFrame) -> pd.DataFrame:
    unit = "MWh" if hours_of(result) else "MW"
    sums = _MONEY | {name: f"{words} ({unit})" for name, words in _ENERGY.items()}
    columns = {heading: unless_zero(totals[name], 10) for name, heading in sums.items() if name in totals}
    shown = [name for name in _EXTREMES if name in totals and (has_voltages(result) or "vm" not in name)]
    return pd.DataFrame(columns | {_EXTREMES[name]: totals[name] for name in shown})


def outages(result: ResultData) -> Listing:
    """Return each outage once, the gravest first."""
    rows = result.outages.assign(rank=result.outages["status"].map(_GRAVEST_FIRST.index))
    order = {"rank": True, "cost": False, "max_loading_percent": False}
    rows = rows.sort_values(list(order), ascending=list(order.values()), kind="stable").drop_duplicates("outage")
    columns = {"Outage": rows["outage"]}
    if "file_id" in rows:  # shown where it says more than the name or a row's number does
        pairs = zip(rows["outage"], rows["file_id"].fillna("").astype(str), strict=True)
        if any(not file_id.replace(", ", "").isdigit() and file_id not in outage for outage, file_id in pairs):
            columns["Elements"] = rows["file_id"]
    columns |= {"Status": rows["status"], "Action": rows["action"]}
    columns |= {"Worst at": circumstances(result, rows.drop(columns="outage"))}
    columns |= {"Loading (%)": rows["max_loading_percent"]}
    columns |= {"V min (pu)": rows["vm_min_pu"], "V max (pu)": rows["vm_max_pu"]} if has_voltages(result) else {}
    columns |= {heading: unless_zero(rows[name]) for name, heading in _NEEDS.items() if name in rows}
    caption = "An insecure outage needs a soft limit. A binding one holds every limit, but shapes the dispatch."
    return Listing.of("Outages", pd.DataFrame(columns), caption)


def scenarios(result: ResultData) -> Listing:
    """Return the scenarios, the dearest first."""
    rows, unit = result.scenarios.sort_values("cost", ascending=False), "MWh" if hours_of(result) else "MW"
    columns = {"Scenario": rows["scenario"], "Probability (%)": 100 * rows["probability"], "Objective": rows["cost"]}
    columns |= {f"Load ({unit})": rows["load_mwh"], f"Shed ({unit})": unless_zero(rows["shed_mwh"], 10)}
    return Listing.of(
        "Scenarios", pd.DataFrame(columns), f"The objective counts {duration(result)}, penalties included."
    )
