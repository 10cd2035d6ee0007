"""What each outage and each scenario comes to."""

import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Listing, circumstances, has_voltages, hours_of, unless_zero
from opfdist.report.answer.totals import duration

_GRAVEST_FIRST = ("insecure", "unchecked", "binding", "secure", "skipped")
_NEEDS = {"redispatch_mw": "Redispatch (MW)", "shed_mw": "Shed (MW)", "overload_mva": "Overload (MVA)"}
_NEEDS |= {"cost": "Penalty", "lost_load_mw": "Lost load (MW)"}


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
