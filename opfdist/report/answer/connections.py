"""The figures and tables of hosting capacities and of operating envelopes."""

import numpy as np
import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.limits import in_words
from opfdist.report.answer.listing import Figure, Listing, labelled
from opfdist.report.text import amount, clock, span

# The keys of `extras` that these figures, or a note, stand for.
COVERED = {"least_mw", "median_mw", "most_mw", "fair", "mixes", "mixes_broken"}
COVERED |= {"mix_loading_percent", "mix_vm_min_pu", "mix_vm_max_pu"}
DIRECTIONS = ("export", "import")
_IN_KW = 1.0  # MW. Where all powers are smaller, they are shown in kW


def is_about_connections(result: ResultData) -> bool:
    return "hosting" in result.tables or "envelopes" in result.tables


def power_unit(p_mw: pd.Series | pd.DataFrame) -> tuple[str, float]:
    """Return the unit in which to show these powers, and the factor to it."""
    values = np.ravel(p_mw).astype(float)
    return ("kW", 1e3) if 0 < values[np.isfinite(values)].max(initial=0.0) < _IN_KW else ("MW", 1.0)


def power_span(p_mw: pd.Series) -> str:
    (unit, factor), least, most = power_unit(p_mw), p_mw.min(), p_mw.max()
    if np.isinf(most):
        return "any amount" if np.isinf(least) else f"{amount(factor * least)} {unit} or more"
    return f"{span(factor * least, factor * most)} {unit}"


def figures(result: ResultData) -> list[Figure]:
    if "hosting" in result.tables:
        p_mw = result.hosting["p_mw"]
        (unit, factor), values = power_unit(p_mw), {"least": p_mw.min(), "median": p_mw.median(), "most": p_mw.max()}
        return [_figure(f"{name} capacity", factor * value, unit) for name, value in values.items()]
    rows, found = result.envelope_limits, []
    unit, factor = power_unit(rows["total_mw"])
    for direction in DIRECTIONS:
        totals = factor * rows["total_mw"][rows["direction"] == direction]
        label, is_limited = f"{direction} of all", np.isfinite(totals).all()
        found.append(
            Figure(label, span(totals.min(), totals.max()), unit) if is_limited else _figure(label, np.inf, "")
        )
    found.append(Figure("shared", result.extras["fair"]))
    if "mixes" in result.extras:
        within = result.extras["mixes"] - result.extras["mixes_broken"]
        found.append(Figure("within the limits", f"{within:,} of {result.extras['mixes']:,}", "random mixes"))
    return found


def _figure(label: str, value: float, unit: str) -> Figure:
    return Figure(label, "no limit") if np.isinf(value) else Figure(label, amount(value), unit)


def listings(result: ResultData) -> list[Listing]:
    """Return the answer, and then the limits that decide it."""
    if not len(result.tables.get("hosting", result.tables.get("envelopes", ()))):
        return []
    if "hosting" in result.tables:
        return [_capacities(result), _bottlenecks(result)] if len(result.hosting) > 1 else [_capacities(result)]
    return [_envelopes(result), _envelope_limits(result)]


def _capacities(result: ResultData) -> Listing:
    rows = result.hosting.sort_values("p_mw", kind="stable")
    unit, factor = power_unit(rows["p_mw"])
    columns = {"Bus": _bus_names(rows), f"Capacity ({unit})": factor * rows["p_mw"]} | _limit_columns(rows, result)
    caption = "The smallest first. Each capacity holds for that bus alone, so they do not add up."
    return Listing.of("Hosting capacity", _owned(columns, rows), caption)


def _bottlenecks(result: ResultData) -> Listing:
    rows = result.hosting
    unit, factor = power_unit(rows["p_mw"])
    by = rows.assign(words=_limit_words(rows)).groupby(["words", "place"], sort=False)["p_mw"]
    table = pd.DataFrame({"Buses": by.size(), f"Least capacity ({unit})": factor * by.min()})
    table = table.sort_values("Buses", ascending=False, kind="stable").reset_index(names=["Limit", "At"])
    return Listing.of("What stops it", table, "Each limit, with the number of buses whose capacity it decides.")


def _envelopes(result: ResultData) -> Listing:
    rows, names = result.envelopes, [f"{direction}_mw" for direction in DIRECTIONS]
    by, (unit, factor), has_periods = (
        rows.groupby("bus", sort=False),
        power_unit(rows[names]),
        "periods" in result.extras,
    )
    first = rows.drop_duplicates("bus").set_index("bus", drop=False)
    columns: dict[str, object] = {"Bus": _bus_names(first)}
    for direction, name in zip(DIRECTIONS, names, strict=True):
        ends = {f"Least {direction}": "min", f"Most {direction}": "max"} if has_periods else {direction.title(): "min"}
        columns |= {f"{heading} ({unit})": factor * by[name].agg(how) for heading, how in ends.items()}
    caption = "They come on top of the fixed loads." + " The table envelopes has each period." * has_periods
    return Listing.of("Envelopes", _owned(columns, first), caption)


def _envelope_limits(result: ResultData) -> Listing:
    rows = result.envelope_limits.sort_values("total_mw", kind="stable")
    keys = ["direction", "limit", "place"]
    rows = rows.assign(periods=rows.groupby(keys)["limit"].transform("size")).drop_duplicates(keys)
    rows = rows.sort_values("direction", kind="stable")
    unit, factor = power_unit(rows["total_mw"])
    columns = {"Direction": rows["direction"], f"All together ({unit})": factor * rows["total_mw"]}
    columns |= _limit_columns(rows, result) | ({"Periods": rows["periods"]} if "periods" in result.extras else {})
    caption = "The limit that weighs most in each direction" + ", at its tightest time" * ("periods" in result.extras)
    return Listing.of("What limits them", pd.DataFrame(columns), f"{caption}.")


def _limit_words(rows: pd.DataFrame) -> list[str]:
    bounds = zip(rows["limit"], rows["bound"], rows["unit"].fillna(""), strict=True)
    return [in_words(limit) + ("" if pd.isna(bound) else f" {bound:z.4g} {unit}") for limit, bound, unit in bounds]


def _limit_columns(rows: pd.DataFrame, result: ResultData) -> dict[str, object]:
    timed, when = rows["time"].dropna(), pd.Series("", rows.index)
    if len(timed):
        when[timed.index] = clock(timed, result.bus["time"])
    columns = {"Limit": _limit_words(rows), "At": rows["place"], "When": when}
    return columns | ({"After outage": rows["outage"]} if "outage" in rows else {})


def _bus_names(rows: pd.DataFrame) -> list[str]:
    numbers = rows.get("own_bus", rows["bus"])
    return [labelled("bus", *each).removeprefix("bus ") for each in zip(numbers, rows["name"], strict=True)]


def _owned(columns: dict[str, object], rows: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(columns, rows.index)
    return table.assign(operator=rows["operator"]) if "operator" in rows else table
