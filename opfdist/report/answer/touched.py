"""The limits that a solution touches, for a stored result of version 1, which has no table `limits` and no prices."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Listing, has_voltages

# An interior-point solution stops just short of a limit that binds.
_NEAR_PU, _NEAR_MW, _NEAR_PERCENT, _NEAR_DEGREE = 1e-4, 1e-2, 0.05, 1e-2
_COLUMNS = ["limit", "element", "name", "value", "bound", "unit"]


def touched(result: ResultData) -> Listing:
    """Return a row for each limit that binds. Over several periods it shows the worst, and counts the `periods`."""
    found = [rows for rows in _by_limit(result) if len(rows)]
    rows = pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=_COLUMNS)
    caption = "This result was stored without the limits' prices. Solve again to get them."
    return Listing.of("What binds", rows.drop(columns="name").rename(columns=str.capitalize), caption)


def _by_limit(result: ResultData) -> Iterator[pd.DataFrame]:
    bus, gen, branch = result.bus, result.gen[result.gen["in_service"]], result.branch
    loading = branch.assign(value=branch["loading_percent"], bound=100.0, unit="%")
    yield _binding("Branch loading", "branch", loading, loading["value"] - 100, _NEAR_PERCENT)
    if "angle_degree" in branch:
        yield from _both("angle", "branch", branch, "angle_{}degree", _NEAR_DEGREE, "°")
    if has_voltages(result):
        yield from _both("voltage", "bus", bus, "vm_{}pu", _NEAR_PU, "pu")
    yield from _both("active power", "gen", gen, "p_{}mw", _NEAR_MW, "MW")
    if has_voltages(result):
        yield from _both("reactive power", "gen", gen, "q_{}mvar", _NEAR_MW, "Mvar")


def _both(quantity: str, table: str, rows: pd.DataFrame, column: str, near: float, unit: str) -> Iterator[pd.DataFrame]:
    """A quantity that is fixed has no limit to speak of. One with a narrow range must come nearer to count."""
    values, lower, upper = (rows[column.format(part)] for part in ("", "min_", "max_"))
    values, nearness = values.where(lower < upper), np.minimum(near, 1e-3 * (upper - lower))
    for side, bound, excess in (("Highest", upper, values - upper), ("Lowest", lower, lower - values)):
        yield _binding(f"{side} {quantity}", table, rows.assign(value=values, bound=bound, unit=unit), excess, nearness)


def _binding(limit: str, table: str, rows: pd.DataFrame, excess: pd.Series, near: float | pd.Series) -> pd.DataFrame:
    """Return each element's worst row, of those that come `near` the limit."""
    rows = rows.loc[excess[excess >= -near].sort_values(ascending=False, kind="stable").index]
    periods = rows.drop_duplicates([table, *["time"] * ("time" in rows)])[table].value_counts()  # in any scenario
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
