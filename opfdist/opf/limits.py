"""The table of the limits that bind, with their shadow prices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfdist.agent.answers import USERS_LIMIT, BindingLimit
from opfdist.arrays import Array
from opfdist.opf.case import Case
from opfdist.results.tables import with_identity

COLUMNS = ("element", "id", "limit", "value", "bound", "price", "unit")
_OPPOSITE = {"p_min": "p_max", "q_min": "q_max", "ramp_down": "ramp_up"}
_OPPOSITE |= {upper: lower for lower, upper in _OPPOSITE.items()}


def limits_table(case: Case, rows: Sequence[BindingLimit]) -> pd.DataFrame:
    """Return the rows in the user's signs, with each element's name and each cell's labels."""
    cells = case.cells()
    numbers = {cell.key: number for number, cell in enumerate(cells)}
    table = pd.DataFrame([row[1 : len(COLUMNS) + 1] for row in rows], columns=list(COLUMNS)).astype(
        dict.fromkeys(COLUMNS[3:6], float)
    )
    gen = case.grid.gen
    draws: Array = (table["element"] == "gen") & table["id"].isin(gen.index[gen["sign"] < 0])
    if (draws := draws & table["limit"].isin(_OPPOSITE)).any():
        table.loc[draws, ["value", "bound"]] = 0.0 - table.loc[draws, ["value", "bound"]]
        table.loc[draws, "limit"] = table["limit"][draws].map(_OPPOSITE)
    return case.labelled(with_identity(case.grid, table), [cells[numbers[row.key]] for row in rows])


def merged_limits(table: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    """A limit that several rows of the models state, as a rating at both ends, has the sum of their prices."""
    table = table.sort_values("price", ascending=False, kind="stable")
    is_users = table["element"] == USERS_LIMIT
    order = table.assign(id=table["id"].mask(is_users, pd.Series(table.index, table.index)).astype(int))
    groups = order.groupby([*labels, "element", "id", "limit"]).ngroup().to_numpy()
    _, first = np.unique(groups, return_index=True)
    return table.iloc[first].assign(price=np.bincount(groups, table["price"])).reset_index(drop=True)
