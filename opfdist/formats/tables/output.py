"""Write result tables as CSV, and read them back exactly.

A CSV file forgets its columns' types, and which entries were not text, so a saved result describes them beside it.
"""

import io
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.engine.plain import to_plain
from opfdist.errors import InputError
from opfdist.formats.atomic import write_text
from opfdist.formats.tables.excel.paths import asks_for_workbook
from opfdist.formats.tables.excel.writer import with_named_index, write_workbook
from opfdist.formats.text import read_text

_ESCAPED_STARTS = ("=", "+", "-", "@", "\t", "\r", "# ")
_TEXT_TYPES = ("object", "str", "string", "category")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a table at full precision, in one step, as CSV or else as .xlsx. Its index is written if it has a name."""
    if asks_for_workbook(path):
        write_workbook({Path(path).stem: frame}, path)
        return
    write_text(path, _as_csv(frame))


def write_parts(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write the parts of one table into a new CSV file, with only one of them in memory."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for number, part in enumerate(parts):
            file.write(_as_csv(part, has_header=not number))


def _as_csv(frame: pd.DataFrame, has_header: bool = True) -> str:
    frame = with_named_index(frame)
    for column, dtype in frame.dtypes.items():
        if dtype.kind in "OU":
            frame[column] = frame[column].astype(object).map(escape)
        elif getattr(dtype, "tz", None) is not None:  # pandas is slow to write these, so each is made text once
            codes, times = pd.factorize(frame[column])
            frame[column] = np.array([*map(str, times), ""], object)[codes]
    return frame.rename(columns=escape).to_csv(index=False, header=has_header, lineterminator="\n")


def read_written(path: str | Path, texts: Collection[str] = ("name", "table")) -> pd.DataFrame:
    """Return a table that `write_table` wrote. The columns in `texts` stay text even if they look like numbers."""
    text = read_text(path, limit=2**31)
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            converters={escape(column): str for column in texts},
            float_precision="round_trip",
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        ).rename(columns=unescape)
    except ValueError as error:
        raise InputError(f"{path}: this is not a table that opfdist wrote ({str(error).strip()}).") from None
    for column, dtype in frame.dtypes.items():
        if dtype.kind in "OU" or column in texts:
            cells = frame[column].astype(object)
            frame[column] = cells.map(unescape, na_action="ignore").where(cells.notna(), "")
    return frame


def describe_columns(table: pd.DataFrame) -> dict[str, Any]:
    """Return what `read_columns` needs to make the same table from its file."""
    index = list(table.index.names) if any(table.index.names) and table.index.name not in table.columns else []
    table = table.reset_index(drop=not index)
    described = {"rows": len(table), "columns": {str(name): str(dtype) for name, dtype in table.dtypes.items()}}
    numbered = {str(name): to_plain(name) for name in table.columns if not isinstance(name, str)}
    others = {str(name): _non_texts(table[name]) for name, dtype in table.dtypes.items() if str(dtype) in _TEXT_TYPES}
    optional = {"index": index, "numbered": numbered, "not_text": {name: v for name, v in others.items() if v}}
    return described | {key: value for key, value in optional.items() if value}


def describing(parts: Iterable[pd.DataFrame], described: dict[str, Any]) -> Iterator[pd.DataFrame]:
    """Pass on the parts of one table, and meanwhile fill `described` as `describe_columns` would for the whole."""
    for part in parts:
        new = describe_columns(part)
        for name, dtype in new["columns"].items():
            if described.get("columns", {}).get(name, dtype) != dtype:  # as ids are, once a user's constraint binds
                new["columns"][name] = "object"
        others = described.get("not_text", {})
        for name, values in new.pop("not_text", {}).items():
            others[name] = others.get(name, {}) | values
        described |= new | {"rows": described.get("rows", 0) + len(part)} | ({"not_text": others} if others else {})
        yield part


def is_text(dtype: str) -> bool:
    return dtype in _TEXT_TYPES


def with_types(table: pd.DataFrame, described: Mapping[str, Any]) -> pd.DataFrame:
    """Give a table the described types, if its file has kept all but those of the entries that are not text."""
    for name, dtype in described["columns"].items():
        if name in described.get("not_text", {}):
            table[name] = _restore(table[name], dtype, described["not_text"][name]).array
        elif str(table[name].dtype) != dtype:
            is_zoned = isinstance(table[name].dtype, pd.DatetimeTZDtype)
            table[name] = (table[name].dt.tz_convert("UTC") if is_zoned else table[name]).astype(dtype)
    return table


def read_columns(path: Path, described: dict[str, Any]) -> pd.DataFrame:
    types: dict[str, str] = described["columns"]
    if not types:
        return pd.DataFrame()
    # Whole numbers with gaps would be read as floats, which round the long ones.
    table = read_written(path, [name for name, dtype in types.items() if dtype in (*_TEXT_TYPES, "Int64")])
    if len(table) != described["rows"]:
        raise _changed(path, f"there are {len(table)} rows, not {described['rows']}")
    for name, dtype in types.items():
        if name not in table:
            raise _changed(path, f"the column {name} is missing")
        try:
            table[name] = _restore(table[name], dtype, described.get("not_text", {}).get(name, {}))
        except (ValueError, TypeError):
            raise _changed(path, f"the column {name} no longer holds {dtype} values") from None
    table = table.rename(columns=described.get("numbered", {}))
    return table.set_index(described["index"]) if "index" in described else table


def _changed(path: Path, how: str) -> InputError:
    return InputError(f"{path}: {how}. The file was changed after it was saved.")


def _non_texts(column: pd.Series) -> dict[str, Any]:
    """Return each entry that is not text, such as a region's number among names, by the way that it is written."""
    others = (value for value in column.unique() if not isinstance(value, str))
    return dict(("", None) if pd.isna(value) else (str(value), to_plain(value)) for value in others)


def _restore(column: pd.Series, dtype: str, non_texts: dict[str, Any]) -> pd.Series:
    if dtype in _TEXT_TYPES:
        return pd.Series([non_texts.get(text, text) for text in column], dtype=object).astype(dtype)
    if dtype == "Int64":
        return pd.Series([int(text) if text else None for text in column], dtype=dtype)
    if column.dtype.kind in "OU":
        column = column.mask(column == "")
    if dtype.startswith("datetime64"):
        return pd.to_datetime(column, format="ISO8601", utc="," in dtype).astype(dtype)
    if dtype == "bool" and column.dtype != bool and len(column):
        raise ValueError(dtype)  # any text would count as true
    return column.astype(dtype)


def escape(value: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would run as a formula, or that would be read as a comment."""
    return f"'{value}" if isinstance(value, str) and value.lstrip("'").startswith(_ESCAPED_STARTS) else value


def unescape(value: Any) -> Any:
    """Undo `escape`."""
    is_escaped = isinstance(value, str) and value.startswith("'") and value.lstrip("'").startswith(_ESCAPED_STARTS)
    return value[1:] if is_escaped else value
