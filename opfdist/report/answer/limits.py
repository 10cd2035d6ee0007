"""The limits that bind, with their prices, and the soft limits that give."""

import numpy as np
import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Listing, circumstances, hours_of
from opfdist.report.answer.names import element_names
from opfdist.report.text import amount
from opfdist.words import counted

_WORDS = {"vm": "voltage", "p": "P", "q": "Q"}
_CONCESSIONS = {"shed": "load shed", "curtailed": "curtailed", "overload": "overload"}
_VOLTAGE_STEP = 0.01  # pu, as for voltage_cost


def binding(result: ResultData) -> Listing:
    """Return each limit once, at its highest price: those of the grid first, and then those of the units."""
    rows = result.limits
    is_voltage = rows["limit"].isin(("vm_min", "vm_max"))
    rows = rows.assign(
        price=rows["price"].mask(is_voltage, rows["price"] * _VOLTAGE_STEP),
        per=rows["unit"].fillna("").replace("steps", "step").mask(is_voltage, f"{_VOLTAGE_STEP} pu"),
    )
    rows = _worst(rows, "limit", rows["price"].abs())
    rows = rows.sort_values("element", key=lambda element: element == "gen", kind="stable")
    bounds = zip(rows["limit"], rows["bound"], rows["unit"].fillna(""), strict=True)
    columns = {
        "Element": element_names(result, rows),
        "Limit": [f"{_in_words(limit)} {bound:z.5g} {unit}".strip() for limit, bound, unit in bounds],
        "Price": rows["price"],
        "per": rows["per"],
    }
    caption = "A price is what easing the limit saves in an hour"
    caption += ", or for a charge over the run." if (rows["unit"] == "MWh").any() else "."
    return _listing("What binds", result, rows, columns, caption)


def _in_words(limit: str) -> str:
    """Turn vm_max into "max voltage"."""
    words = [_WORDS.get(word, word) for word in limit.split("_")]
    return " ".join(words[-1:] + words[:-1] if words[-1] in ("min", "max") else words)


def passed(result: ResultData) -> Listing:
    """Return each element that passes a soft limit once, where that costs most."""
    rows = _worst(result.shed, "kind", result.shed["cost"])
    columns = {
        "Element": element_names(result, rows),
        "Kind": [_CONCESSIONS.get(kind, kind) for kind in rows["kind"]],
        "By": [f"{amount(value)} {unit}" for value, unit in zip(rows["amount"], rows["unit"], strict=True)],
        "Penalty": rows["cost"],
    }
    return _listing("Where soft limits give", result, rows, columns, "")


def _worst(rows: pd.DataFrame, kind: str, size: pd.Series) -> pd.DataFrame:
    """Keep each element's largest row of a kind, and count the `states` in which it has one."""
    keys = ["element", "id", kind]
    rows = rows.assign(states=rows.groupby(keys, sort=False)[kind].transform("size"))
    return rows.iloc[np.argsort(-size.to_numpy(), kind="stable")].drop_duplicates(keys)


def _listing(title: str, result: ResultData, rows: pd.DataFrame, columns: dict[str, object], caption: str) -> Listing:
    places = zip(circumstances(result, rows), rows["states"], strict=True)
    when = [f"{place} (+{count - 1:,})" if place and count > 1 else place for place, count in places]
    table = pd.DataFrame(columns | {"When": when}, rows.index)
    if any(when) and (rows["states"] > 1).any():
        caption += " Each is shown at its dearest; (+N) counts its other times or states."
    return Listing.of(title, table.assign(operator=rows["operator"]) if "operator" in rows else table, caption.strip())


def concessions(result: ResultData) -> str:
    """Return a sentence on what passes the soft limits, or nothing."""
    shed = result.tables.get("shed")
    if shed is None or shed.empty or result.status != "optimal":
        return ""
    hours, parts = hours_of(result), []
    states = [name for name in ("scenario", "outage") if name in shed]  # these exclude each other, so they have no sum
    for kind, rows in shed.groupby("kind", sort=False):
        unit, where = rows["unit"].iloc[0], counted(rows["id"].nunique(), "place")
        if unit == "pu":
            parts.append(f"up to {rows['amount'].max():.3g} pu {kind} at {where}")
        else:
            total = rows.groupby(["kind", *states])["amount"].sum().max() * (hours or 1)
            most = "up to " * bool(states)
            parts.append(f"{most}{amount(total)} {unit}{'h' * bool(hours)} {_CONCESSIONS[kind]} at {where}")
    when = f", in {counted(shed['time'].nunique(), 'period')}" if "time" in shed else ""
    return f"It needs {', '.join(parts)}{when}."
