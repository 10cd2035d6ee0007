"""The limits that a solution touches or breaks, found from its tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from opfdist.results.result import ResultData

# An interior-point solution stops just short of a limit that binds.
_NEAR_PU, _NEAR_MW, _NEAR_PERCENT, _NEAR_DEGREE = 1e-4, 1e-2, 0.05, 1e-2
COLUMNS = ["limit", "element", "name", "value", "bound", "unit"]


@dataclass(frozen=True)
class _Limit:
    name: str
    table: str
    values: pd.Series
    bounds: pd.Series
    sign: int  # 1 for an upper limit, -1 for a lower
    near: float | pd.Series
    unit: str


def binding_limits(result: ResultData) -> pd.DataFrame:
    """Return a row for each limit that binds. Over several periods it shows the worst, and counts the `periods`."""
    has_tables = {"bus", "gen", "branch"} <= result.tables.keys()
    found = [rows for limit in (_limits(result) if has_tables else ()) if len(rows := _binding(result, limit))]
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=COLUMNS)


def _limits(result: ResultData) -> Iterator[_Limit]:
    bus, gen, branch = result.bus, result.gen[result.gen["in_service"]], result.branch
    loading = branch["loading_percent"]
    yield _Limit("Branch loading", "branch", loading, pd.Series(100.0, loading.index), 1, _NEAR_PERCENT, "%")
    if "angle_degree" in branch:
        yield from _both("angle", "branch", branch, "angle_{}degree", _NEAR_DEGREE, "°")
    if result.model != "dc":
        yield from _both("voltage", "bus", bus, "vm_{}pu", _NEAR_PU, "pu")
    yield from _both("active power", "gen", gen, "p_{}mw", _NEAR_MW, "MW")
    if result.model != "dc":
        yield from _both("reactive power", "gen", gen, "q_{}mvar", _NEAR_MW, "Mvar")


def _both(quantity: str, name: str, table: pd.DataFrame, column: str, near: float, unit: str) -> Iterator[_Limit]:
    """A quantity that is fixed has no limit to speak of. One with a narrow range must come nearer to count."""
    values, lower, upper = (table[column.format(part)] for part in ("", "min_", "max_"))
    free, nearness = lower < upper, np.minimum(near, 1e-3 * (upper - lower))
    yield _Limit(f"Highest {quantity}", name, values.where(free), upper, 1, nearness, unit)
    yield _Limit(f"Lowest {quantity}", name, values.where(free), lower, -1, nearness, unit)


def _binding(result: ResultData, limit: _Limit) -> pd.DataFrame:
    excess = limit.sign * (limit.values - limit.bounds)
    at = excess[excess >= -limit.near].sort_values(ascending=False, kind="stable").index
    rows = result.tables[limit.table].loc[at]
    periods = rows[limit.table].value_counts()
    rows = rows.drop_duplicates(limit.table).sort_values(limit.table, kind="stable")
    found = pd.DataFrame(
        {
            "limit": limit.name,
            "element": _describe(rows, limit.table),
            "name": rows["name"],
            "value": limit.values[rows.index],
            "bound": limit.bounds[rows.index],
            "unit": limit.unit,
        }
    )
    return found.assign(periods=rows[limit.table].map(periods)) if "time" in rows else found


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
