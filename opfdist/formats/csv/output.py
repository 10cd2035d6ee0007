"""Write result tables as CSV, and read them back exactly."""

import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.atomic import write_text
from opfdist.formats.text import read_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a table at full precision, in one step. Its index is written if it has a name."""
    frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame.columns)
    for column, dtype in frame.dtypes.items():
        if dtype.kind in "OU":
            frame[column] = frame[column].astype(object).map(escape)
    write_text(path, frame.rename(columns=escape).to_csv(index=False, lineterminator="\n"))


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
            frame[column] = (
                frame[column].astype(object).map(unescape, na_action="ignore").where(frame[column].notna(), "")
            )
    return frame


def escape(value: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip("'").startswith(_FORMULA_STARTS) else value


def unescape(value: Any) -> Any:
    """Undo `escape`."""
    is_escaped = isinstance(value, str) and value.startswith("'") and value.lstrip("'").startswith(_FORMULA_STARTS)
    return value[1:] if is_escaped else value
