"""Reads the homes' net load: a time column and a column for each home, or Ausgrid's layout."""

from typing import Any

import numpy as np

from opfdist.files.ausgrid import AUSGRID_COLUMNS, is_ausgrid, read_ausgrid
from opfdist.files.net_load import NetLoad
from opfdist.files.table import TIME, read_table


def read_net_load(source: Any, name: str = "The net load") -> NetLoad:
    """Read a CSV file, or a DataFrame that messages call `name`."""
    table = read_table(source, [TIME], AUSGRID_COLUMNS, others=True, name=name)
    if is_ausgrid(table):
        return read_ausgrid(table)
    homes = [column for column in table.columns if column not in ("time", "date")]
    if not homes:
        raise table.error(None, "there is no column for a home. Beside the times, give each home's net load in kW")
    for position, column in enumerate(table.columns, start=1):
        if column == f"column {position}":  # such as the row numbers that pandas writes
            raise table.error(None, f"{column} has no header. Name its home, or remove it")
        if column.casefold() in ("total", "sum") and len(homes) > 1:
            raise table.error(None, f"the column {column} would count as a home. Remove it, or rename it if it is one")
    kw = table.matrix(homes, np.nan)
    if len(missing := np.argwhere(np.isnan(kw))):
        row, column = missing[0]
        others = f", as are {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise table.error(row, f"the value of {homes[column][:60]} is missing{others}. Fill the gaps, or cut them out")
    return NetLoad(table.source, table.times(), table.step_hours(), homes, kw)
