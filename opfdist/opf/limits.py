"""The table of the limits that bind, with their shadow prices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from opfdist.grid.columns import columns_of
from opfdist.opf.case import Case
from opfdist.region_agent.answers import USERS_LIMIT, BindingLimit
from opfdist.results.tables import with_identity

COLUMNS = ("element", "id", "limit", "value", "bound", "price", "unit")
_OPPOSITE = {"p_min": "p_max", "q_min": "q_max", "ramp_down": "ramp_up"}
_OPPOSITE |= {upper: lower for lower, upper in _OPPOSITE.items()}


def limits_table(case: Case, rows: Sequence[BindingLimit]) -> pd.DataFrame:
    """Return the rows in the user's signs, with each element's name and each cell's labels."""
    cells = case.cells()
    numbers = {cell.key: number for number, cell in enumerate(cells)}
    gen = case.grid.gen
    drawing = set(gen.index[gen["sign"].to_numpy() < 0].tolist())
    shown = [_in_load_sign(row) if row.element == "gen" and row.id in drawing else row for row in rows]
    columns: dict[str, Any] = {name: [getattr(row, name) for row in shown] for name in COLUMNS}
    columns |= {name: np.array(columns[name], float) for name in ("value", "bound", "price")}
    table = pd.DataFrame(
        columns
        if rows
        else {name: np.array(values, getattr(values, "dtype", object)) for name, values in columns.items()},
        copy=False,
    )
    return case.labelled(with_identity(case.grid, table), [cells[numbers[row.key]] for row in rows])


def _in_load_sign(row: BindingLimit) -> BindingLimit:
    if row.limit not in _OPPOSITE:
        return row
    return row._replace(value=0.0 - row.value, bound=0.0 - row.bound, limit=_OPPOSITE[row.limit])


def merged_limits(table: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    """A limit that several rows of the models state, as a rating at both ends, has the sum of their prices."""
    columns = columns_of(table)
    order = np.argsort(-columns["price"], kind="stable")
    ids = np.where(columns["element"] == USERS_LIMIT, table.index.to_numpy(), columns["id"]).astype(int)
    keys = [*(table[name] for name in labels), columns["element"], ids, columns["limit"]]
    ranks = np.array([pd.factorize(key, sort=True)[0][order] for key in keys]).T
    _, first, groups = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    merged = table.take(order[first])
    merged.index = pd.RangeIndex(len(merged))
    merged["price"] = np.bincount(groups.ravel(), columns["price"][order]).astype(float)
    return merged


def with_hours_at_limit(tables: Mapping[str, pd.DataFrame], extras: Mapping[str, Any]) -> pd.DataFrame:
    """Return the table `totals`, with the hours in which any of an element's limits binds.

    A bus or a branch has a row only if it has such hours. Over scenarios, the hours are a mean.
    """
    totals, limits, element = tables["totals"], tables["limits"], ["element", "id"]
    limits = limits[limits["element"] != USERS_LIMIT]
    limits = limits.drop_duplicates([*element, *limits.columns.intersection(["scenario", "time"])])
    share = (
        limits["scenario"].map(tables["scenarios"].set_index("scenario")["probability"])
        if "scenario" in limits
        else 1.0
    )
    limits = limits.assign(hours_at_limit=share * extras["step_hours"]).astype({"id": int, "hours_at_limit": float})
    return summed_totals([totals, limits[limits.columns.intersection(totals.columns)]])


def summed_totals(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Add up tables like `totals`, element by element."""
    rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    element, columns = ["element", "id"], parts[0].columns
    sums = rows.groupby(element)[[name for name in columns if rows[name].dtype.kind == "f"]].sum()
    names = rows.drop_duplicates(element).drop(columns=sums.columns)
    return sums.reset_index().merge(names, on=element)[columns]
