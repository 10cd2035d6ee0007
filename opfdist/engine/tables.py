"""The tables of a long run, of which the large ones stay on disk until they are used."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

LONG = 200  # periods; a run of more is solved and stored in chunks


class StoredTable:
    """A table on disk. Its rows are in the order of time."""

    rows: int

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield its rows in at least one part, each of which is small enough for the memory."""
        raise NotImplementedError

    def at(self, time: pd.Timestamp) -> pd.DataFrame:
        """Return one period's rows."""
        raise NotImplementedError

    def load(self) -> pd.DataFrame:
        return joined(list(self.parts()))


def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Put tables below each other. An empty one has no say in the columns' types."""
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


class Tables(dict[str, Any]):
    """Tables by name. A `StoredTable` among them is loaded when it is first asked for."""

    def __getitem__(self, name: str) -> pd.DataFrame:
        if isinstance(table := super().__getitem__(name), StoredTable):
            self[name] = table = table.load()
        return table

    def __iter__(self) -> Iterator[str]:  # with this, `dict(tables)` and `**tables` also go through `__getitem__`
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return default if name not in self.keys() else self[name]

    def pop(self, name: str, *default: Any) -> Any:
        self.get(name)
        return super().pop(name, *default)

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()

    def copy(self) -> "Tables":
        return Tables(unloaded(self))

    def __or__(self, other: Any) -> Any:
        return Tables(unloaded(self) | unloaded(other))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def unloaded(tables: Mapping[str, Any]) -> dict[str, pd.DataFrame | StoredTable]:
    """Return the tables as they are, and load none."""
    return dict(dict.items(tables) if isinstance(tables, Tables) else tables.items())


def row_counts(tables: Mapping[str, Any]) -> dict[str, int]:
    return {
        name: table.rows if isinstance(table, StoredTable) else len(table) for name, table in unloaded(tables).items()
    }


def only(tables: Mapping[str, Any], names: Collection[str]) -> dict[str, pd.DataFrame]:
    """Return the tables of these names, and load none."""
    kept: dict[str, Any] = {name: table for name, table in unloaded(tables).items() if name in names}
    return Tables(kept) if isinstance(tables, Tables) else kept


def rows_at(tables: Mapping[str, Any], name: str, time: pd.Timestamp | None) -> pd.DataFrame:
    """Return one period's rows of a table, and load no others. None stands for a result without periods."""
    if isinstance(table := unloaded(tables)[name], StoredTable):
        return table.at(time)
    return table if time is None else table[table["time"] == time]


def first_part(tables: Mapping[str, Any], name: str) -> pd.DataFrame | None:
    """Return a table, or if it is on disk, its first part."""
    table = unloaded(tables).get(name)
    return next(table.parts()) if isinstance(table, StoredTable) else table
