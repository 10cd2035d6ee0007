"""A table's columns as plain arrays, and a record of their content that shows any later edit.

Taking a column from a DataFrame costs more than a calculation on a few hundred of its cells, so code that runs at
every step of a loop works on these arrays.
"""

import pickle
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array

Columns = dict[str, Array]


def columns_of(table: pd.DataFrame) -> Columns:
    """Return each column by its name. The arrays may be the table's own, so they are only to be read."""
    return dict(zip(table.columns.tolist(), map(np.asarray, _arrays(table)), strict=True))


def _arrays(table: pd.DataFrame) -> Iterable[Any]:
    quickly = getattr(table, "_iter_column_arrays", None)  # private, and ten times as fast
    return quickly() if quickly else (cells.values for _, cells in table.items())


def rows_of(columns: Columns, chosen: Array) -> Columns:
    return {name: cells[chosen] for name, cells in columns.items()}


def frame_of(columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
    """Return a table of copies of these columns. Text keeps the type `object`, which pandas 3 would change."""
    if not pd.get_option("future.infer_string"):
        return pd.DataFrame(columns, index)
    typed = {
        name: pd.Series(values, index, object) if values.dtype == object else values for name, values in columns.items()
    }
    return pd.DataFrame(typed, index)


class Content(NamedTuple):
    """What a table held. No edit reaches it, not even one inside a list or an object in a cell."""

    layout: Any  # the rows' labels and the columns' names
    cells: dict[str, Any]  # by column

    @classmethod
    def of(cls, table: Any, names: Collection[str] | None = None) -> "Content":
        """Given `names`, the cells of other columns do not count."""
        if not isinstance(table, pd.DataFrame) or not table.columns.is_unique:
            return cls(None if table is None else object(), {})
        if not len(table):
            return cls(table.columns.tolist(), {})
        columns = dict(zip(table.columns.tolist(), _arrays(table), strict=True))
        layout = (
            _frozen(table.index.to_numpy()),
            table.index.name,
            [(name, type(values)) for name, values in columns.items()],
        )
        return cls(
            layout,
            {name: _frozen(np.asarray(values)) for name, values in columns.items() if names is None or name in names},
        )

    def edits_since(self, earlier: "Content") -> set[str] | None:
        """Return the columns whose cells differ, or None if the rows, or the columns do."""
        if self.layout != earlier.layout:
            return None
        return {name for name, cells in self.cells.items() if cells != earlier.cells[name]}


def _frozen(cells: Array) -> object:
    if not cells.dtype.hasobject:
        return cells.dtype.str, cells.tobytes()
    try:
        return pickle.dumps(cells.tolist())
    except Exception:  # any object may stand in a cell. One that cannot be recorded always counts as edited
        return object()
