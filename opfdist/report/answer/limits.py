"""The limits that bind, with their prices, and the soft limits that are passed.

A result that an earlier release stored has no table `limits`. For it, `touched` finds the limits from the solution.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Listing, circumstances, element_names, has_voltages, hours_of
from opfdist.report.answer.long_run import is_long
from opfdist.report.text import amount
from opfdist.words import counted

_WORDS = {"vm": "voltage", "p": "P", "q": "Q"}
_CONCESSIONS = {"shed": "load shed", "curtailed": "curtailed", "overload": "overload", "undelivered": "not delivered"}
_VOLTAGE_STEP = 0.01  # pu, as for voltage_cost

# An interior-point solution stops just short of a limit that binds.
_NEAR_PU, _NEAR_MW, _NEAR_PERCENT, _NEAR_DEGREE = 1e-4, 1e-2, 0.05, 1e-2
_COLUMNS = ["limit", "element", "name", "value", "bound", "unit"]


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
        "Limit": [f"{in_words(limit)} {bound:z.5g} {unit}".strip() for limit, bound, unit in bounds],
        "Price": rows["price"],
        "per": rows["per"],
    }
    caption = "A price is what easing the limit saves in an hour"
    caption += ", or for a charge over the run." if (rows["unit"] == "MWh").any() else "."
    return _listing("What binds", result, rows, columns, caption)


def in_words(limit: str) -> str:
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
    shed = None if is_long(result) else result.tables.get("shed")  # a long run's figures say it
    if shed is None or shed.empty or result.status != "optimal":
        return ""
    hours, parts = hours_of(result), []
    states = [name for name in ("scenario", "outage") if name in shed]  # these exclude each other, so they have no sum
    for kind, rows in shed.groupby("kind", sort=False):
        unit, where = rows["unit"].iloc[0], counted(rows["id"].nunique(), "place")
        if unit == "pu":
            parts.append(f"up to {rows['amount'].max():.3g} pu {kind} at {where}")
        else:
            is_energy = unit == "MWh"
            total = rows.groupby(["kind", *states])["amount"].sum().max() * (1 if is_energy else hours or 1)
            most = "up to " if states else ""
            parts.append(
                f"{most}{amount(total)} {unit}{'h' if hours and not is_energy else ''} {_CONCESSIONS[kind]} at {where}"
            )
    when = f", in {counted(shed['time'].nunique(), 'period')}" if "time" in shed else ""
    return f"It needs {', '.join(parts)}{when}."


def touched(result: ResultData) -> Listing:
    """Return a row for each limit that binds. Over several periods it shows the worst, and counts the `periods`."""
    found = [rows for rows in _by_limit(result) if len(rows)]
    rows = pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=_COLUMNS)
    caption = "This result was stored without the limits' prices. Solve again to get them."
    return Listing.of("What binds", rows.drop(columns="name").rename(columns=str.capitalize), caption)


def _by_limit(result: ResultData) -> Iterator[pd.DataFrame]:
    bus, gen, branch = result.bus, result.gen[result.gen["in_service"]], result.branch
    loading = branch.assign(value=branch["loading_percent"], bound=100.0, unit="%")
    yield _near_limit("Branch loading", "branch", loading, loading["value"] - 100, _NEAR_PERCENT)
    if "angle_degree" in branch:
        yield from _near_either_bound("angle", "branch", branch, "angle_{}degree", _NEAR_DEGREE, "°")
    if has_voltages(result):
        yield from _near_either_bound("voltage", "bus", bus, "vm_{}pu", _NEAR_PU, "pu")
    yield from _near_either_bound("active power", "gen", gen, "p_{}mw", _NEAR_MW, "MW")
    if has_voltages(result):
        yield from _near_either_bound("reactive power", "gen", gen, "q_{}mvar", _NEAR_MW, "Mvar")


def _near_either_bound(
    quantity: str, table: str, rows: pd.DataFrame, column: str, near: float, unit: str
) -> Iterator[pd.DataFrame]:
    """Yield the elements at the upper and at the lower bound. Fixed values are skipped; a narrow range cuts `near`."""
    values, lower, upper = (rows[column.format(part)] for part in ("", "min_", "max_"))
    values, nearness = values.where(lower < upper), np.minimum(near, 1e-3 * (upper - lower))
    for side, bound, excess in (("Highest", upper, values - upper), ("Lowest", lower, lower - values)):
        yield _near_limit(
            f"{side} {quantity}", table, rows.assign(value=values, bound=bound, unit=unit), excess, nearness
        )


def _near_limit(limit: str, table: str, rows: pd.DataFrame, excess: pd.Series, near: float | pd.Series) -> pd.DataFrame:
    """Return each element's worst row, of those that come `near` the limit."""
    rows = rows.loc[excess[excess >= -near].sort_values(ascending=False, kind="stable").index]
    periods = rows.drop_duplicates([table, *(["time"] if "time" in rows else [])])[
        table
    ].value_counts()  # in any scenario
    rows = rows.drop_duplicates(table).sort_values(table, kind="stable")
    found = rows.assign(limit=limit, element=_describe(rows, table))[_COLUMNS]
    return found.assign(periods=rows[table].map(periods)) if "time" in rows else found


def _describe(rows: pd.DataFrame, table: str) -> list[str]:
    """Name each element as the user does: by its table and index in a pandapower net, or else by its number."""
    for column in (table, "bus", "from_bus", "to_bus"):  # in a study, as the operator's own case numbers it
        if f"own_{column}" in rows:
            rows = rows.assign(**{column: rows[f"own_{column}"].fillna(rows[column])})
    form = {"bus": "", "gen": " at bus {bus}", "branch": ", {from_bus}–{to_bus}"}[table]
    return [
        (f"{row['table']} {row['index']}" if row.get("table") else f"{table} {row[table]}")
        + form.format_map(row)
        + (f" ({row['operator']})" if row.get("operator") else "")
        for row in rows.to_dict("records")
    ]
