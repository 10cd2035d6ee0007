"""Writes tables as the sheets of one workbook. Text stays text: no cell is ever a formula."""

import errno
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from io import BytesIO
from itertools import count
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.atomic import draft_folder, write_bytes
from opfdist.formats.inputs import note_output
from opfdist.formats.tables.excel.book import MAX_COLUMNS, MAX_ROWS

_LONGEST_TITLE = 31
_EXACT_INTEGERS = 10**15  # Excel keeps 15 digits
_WIDTHS = (12, 60)  # of a column, in characters
# XML cannot hold these characters. Excel writes one as _x001B_, so a text of that form needs its _ written so too.
_UNWRITABLE = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_workbook(tables: Mapping[str, pd.DataFrame], path: str | Path) -> None:
    """Write a sheet for each table, in one step. A table that passes Excel's limits goes on in NAME (2), and so on."""
    import openpyxl

    book, content = openpyxl.Workbook(write_only=True), BytesIO()
    try:
        for name, table in tables.items():
            for part in _parts(with_named_index(table)):
                _fill(book.create_sheet(_free_title(name, book.sheetnames)), part)
        book.save(content)
        _require_whole_sheets(content)
    except Exception as error:
        if (cause := _system_cause(error)) is None:
            raise
        _abandon(book)
        hint = "Its sheets are drafted in the folder for temporary files."
        raise InputError(f"{path}: the workbook cannot be written ({cause}). {hint}") from None
    write_bytes(path, content.getvalue(), keep_edits=True)


def _require_whole_sheets(content: BytesIO) -> None:
    """lxml says nothing if the disk fills up as it closes a sheet, which is then cut short."""
    ending = b"</worksheet>"
    with zipfile.ZipFile(content) as archive:
        for part in (part for part in archive.infolist() if part.filename.startswith("xl/worksheets/sheet")):
            with archive.open(part) as stream:
                stream.seek(max(part.file_size - len(ending), 0))
                if stream.read() != ending:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _system_cause(error: Exception) -> str | None:
    """Return why the system refused a write. lxml, if openpyxl uses it, has errors of its own, such as IO_ENOSPC."""
    if isinstance(error, OSError):
        return error.strerror or str(error)
    if type(error).__name__ != "SerialisationError":
        return None
    code = getattr(errno, str(error).removeprefix("IO_"), None)
    return os.strerror(code) if isinstance(code, int) else str(error)


def _abandon(book: Any) -> None:
    """Close and remove the sheets' drafts. Left open, each would print its own traceback when it is collected."""
    for sheet in book.worksheets:
        if sheet._writer is not None:
            for stream in filter(None, (sheet._rows, sheet._writer.xf)):
                with suppress(Exception):  # the same failure again
                    stream.close()
            with suppress(OSError, ValueError):  # it was saved and removed already
                sheet._writer.cleanup()


def require_workbook_place(path: Path) -> None:
    """Raise InputError unless a workbook can be written here. Nothing is left behind."""
    note_output(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, so the workbook cannot take its name.")
    try:
        with draft_folder(next(filter(os.path.lexists, path.absolute().parents))):
            pass
        if path.is_file():
            path.open("r+b").close()
    except OSError as error:
        hint = " Is it open in Excel?" if os.path.isfile(path) else ""
        raise InputError(f"{path}: the workbook cannot be written ({error.strerror}).{hint}") from None


def with_named_index(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its index as a column, if that has a name."""
    return table.reset_index(drop=not any(table.index.names) or table.index.name in table.columns)


def _parts(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    rows = MAX_ROWS - 1  # below the header
    for left in range(0, max(table.shape[1], 1), MAX_COLUMNS):
        for top in range(0, max(len(table), 1), rows):
            yield table.iloc[top : top + rows, left : left + MAX_COLUMNS]


def _free_title(name: str, taken: list[str]) -> str:
    """Excel tells no titles apart by their letter case, and keeps "History" for itself."""
    stem = "rounds" if name.lower() == "history" else re.sub(r"[^\w .=-]", "_", name) or "_"
    endings = (f" ({number})" if number > 1 else "" for number in count(1))
    titles = (stem[: _LONGEST_TITLE - len(ending)] + ending for ending in endings)
    return next(title for title in titles if title.lower() not in map(str.lower, taken))


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes = "A2"
    for number, (name, column) in enumerate(table.head(100).items(), start=1):
        longest = max(len(str(value)) for value in (name, *(() if column.dtype.kind == "f" else column)))
        sheet.column_dimensions[get_column_letter(number)].width = int(np.clip(longest + 2, *_WIDTHS))
    header = [_text(sheet, str(name)) for name in table.columns]
    for cell in header:
        cell.font = Font(bold=True)
    sheet.append(header)
    is_summary = list(table.columns) == ["figure", "value"]
    for row in table.itertuples(index=False, name=None):
        cells = [_cell(sheet, value) for value in row]
        sheet.append([_formatted(sheet, cell) for cell in cells] if is_summary else cells)


def _formatted(sheet: Any, value: Any) -> Any:
    """Show a number with separators and few decimals. The cell keeps all its digits."""
    from openpyxl.cell import WriteOnlyCell

    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    cell, size = WriteOnlyCell(sheet, value), abs(value)
    is_whole = isinstance(value, int) or not size
    cell.number_format = "#,##0" if is_whole else "#,##0.00" if size >= 1 else "0.0000" if size >= 1e-3 else "0.0E+00"
    return cell


def _cell(sheet: Any, value: Any) -> Any:
    """What Excel has no type for is text: ±inf, a long integer, or a time with a zone."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and isfinite(value) or isinstance(value, int) and abs(value) < _EXACT_INTEGERS:
        return value
    if pd.isna(value) is True or isinstance(value, str) and not value:
        return None
    if isinstance(value, datetime) and value.tzinfo is None and value.year > 1900:
        return value
    return _text(sheet, str(value))


def _text(sheet: Any, text: str) -> Any:
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", text))
    cell.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
    if text.startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # so that it stays text when someone edits the cell
    return cell
