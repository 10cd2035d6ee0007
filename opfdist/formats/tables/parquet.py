"""Writes a large result table as Parquet, part by part, and reads it when it is used.

The library is fastparquet. pandas would import pyarrow at every start if it were there, which costs each small solve
time and memory.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from opfdist.engine.tables import StoredTable, joined
from opfdist.errors import InputError
from opfdist.formats.tables.output import is_text, with_types

PARQUET_ROWS = 2_000_000  # a table of more is saved as Parquet
_GROUP_ROWS = 100_000  # about so many rows are read or written at a time


def write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """A column of texts and other values, such as regions with names and numbers, is written as texts."""
    import fastparquet

    for number, part in enumerate(_regrouped(parts)):
        texts = [name for name, dtype in part.dtypes.items() if is_text(str(dtype))]
        part = part.assign(**{name: _as_texts(part[name]) for name in texts})
        options: dict[str, Any] = {"compression": "SNAPPY", "stats": list(part.columns.intersection(["time"]))}
        fastparquet.write(str(path), part, write_index=False, object_encoding="utf8", append=number > 0, **options)


def _regrouped(parts: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    waiting: list[pd.DataFrame] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting)) >= _GROUP_ROWS // 2:
            rows, waiting = joined(waiting), []
            count = max(len(rows) // _GROUP_ROWS, 1)
            yield from (rows.iloc[len(rows) * k // count : len(rows) * (k + 1) // count] for k in range(count))
    if waiting:
        yield joined(waiting)


def _as_texts(column: pd.Series) -> pd.Series:
    column = column.astype(object)
    is_plain = pd.api.types.infer_dtype(column, skipna=False) == "string"
    return column if is_plain else column.map(lambda value: "" if pd.isna(value) else str(value)).astype(object)


class ParquetTable(StoredTable):
    """`described` is what `describe_columns` has said of it."""

    def __init__(self, path: Path, described: Mapping[str, Any]) -> None:
        self._path, self._described, self.rows = path.absolute(), described, int(described["rows"])
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        self._stamp = self._present_stamp()

    def _present_stamp(self) -> tuple[int, int]:
        return self._path.stat().st_size, self._path.stat().st_mtime_ns

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import fastparquet

        try:
            if self._present_stamp() != self._stamp:
                raise InputError(f"{self._path}: the file has changed since the result was loaded. Load it again.")
            with self._path.open("rb") as stream:
                file = fastparquet.ParquetFile(stream)
                if file.count() != self.rows or list(file.columns) != list(self._described["columns"]):
                    raise InputError(f"{self._path}: its rows or columns were changed after it was saved.")
                yield file
        except InputError:
            raise
        except Exception as error:  # the library has no error of its own for damage
            raise InputError(f"{self._path}: the table cannot be read ({str(error)[:200]}).") from None

    def parts(self) -> Iterator[pd.DataFrame]:
        with self._open() as file:
            for part in file.iter_row_groups(index=False):
                yield with_types(part, self._described)

    def at(self, time: pd.Timestamp) -> pd.DataFrame:
        moment = time.to_datetime64()
        with self._open() as file:
            rows = with_types(file.to_pandas(filters=[("time", "==", moment)], index=False), self._described)
        return rows[rows["time"] == time].reset_index(drop=True)
