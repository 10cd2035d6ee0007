"""Splits a CSV file, an Excel sheet or a DataFrame into rows of text, from the header on."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from opfdist.errors import InputError, warn
from opfdist.formats.tables.excel.book import read_sheet
from opfdist.formats.tables.excel.paths import names_sheet
from opfdist.formats.tables.header import Spellings, match_columns
from opfdist.formats.tables.units import SHEET
from opfdist.formats.text import read_text
from opfdist.words import listed

MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 50
_NUMBERED_NAME = re.compile(r"# +\d+[a-z]?", re.IGNORECASE)

Records = Iterator[tuple[int, list[str]]]  # each row's line number and trimmed cells


def read_records(
    source: object, name: str, needed: Spellings, wanted: Spellings
) -> tuple[str, str, list[str], Records]:
    """Return what messages call the table, its delimiter, the cells above the header, and the rows from there on."""
    if isinstance(source, pd.DataFrame):
        return name, ",", [], _frame_records(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} must be a CSV file, an Excel sheet or a DataFrame, not {type(source).__name__}.")
    if names_sheet(source):
        delimiter, (name, header_line, records) = SHEET, _sheet_records(os.fspath(source), name, needed, wanted)
    else:
        text = read_text(name := str(source))
        delimiter, header_line = _find_header(text, needed, wanted, name)
        records = _file_records(text, delimiter, name)
    title = list[str]()
    while (record := next(records))[0] < header_line:
        if not _is_comment(record[1]):
            title += filter(None, record[1])
    return name, delimiter, title, chain([record], _without_comments(records, len(record[1]), name))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def _without_comments(records: Records, width: int, name: str) -> Records:
    """Yield the rows below the header. None that looks like data is left out without a warning.

    "# 1" is a row's name, unless other rows start with plain numbers: then it is row 1, commented out.
    """
    has_plain_numbers, left_out = False, []
    for line, cells in records:
        if _is_comment(cells) and any(cells[1:]) and not any(cells[width:]):
            # What this row is depends on the later ones, so only now are they all held in memory.
            rest = [(line, cells), *records]
            break
        if not _is_comment(cells):
            has_plain_numbers |= cells[0].isdecimal()
            yield line, cells
    else:
        return
    has_plain_numbers |= any(cells[0].isdecimal() for _, cells in rest)
    for line, cells in rest:
        is_row = any(cells[1:]) and not any(cells[width:])
        if not _is_comment(cells) or (is_row and not has_plain_numbers and _NUMBERED_NAME.fullmatch(cells[0])):
            yield line, cells
        elif is_row and (len(cells) >= width or any(cell[:1].isdecimal() for cell in cells[1:])):
            left_out.append(line)
    if left_out:
        warn(
            f"{name}: these rows start with '# ', so they are left out as comments: {listed(left_out)}. "
            "If that is part of a name, put an apostrophe before it."
        )


def _find_header(text: str, needed: Spellings, wanted: Spellings, name: str) -> tuple[str, int]:
    """Return the delimiter and line under which a row has the most of the wanted columns."""
    best, best_score = None, (-1, False)
    top = "\n".join(line[: 2**18] for line in text[: 2**22].split("\n")[: _LINES_ABOVE_HEADER + 1])
    for delimiter in _DELIMITERS:
        try:
            for line, row in _file_records(top, delimiter, name):
                if _is_comment(row):
                    continue
                named, score = _as_header(row, needed, wanted)
                # Any title splits at blanks, so they must give a header of nothing but wanted columns.
                if delimiter == " " and not 1 < named == sum(map(bool, row)):
                    continue
                if score > best_score:
                    best, best_score = (delimiter, line), score
        except InputError:
            continue  # the quotes do not pair up under this delimiter, or the excerpt ends inside them
    if best is None:
        raise InputError(f"{name}: the file has no header row. It needs the columns {', '.join(needed or wanted)}.")
    return best


def _as_header(row: list[str], needed: Spellings, wanted: Spellings) -> tuple[int, tuple[int, bool]]:
    """Return how many wanted columns a row names, and its score as the header."""
    known = match_columns(row, wanted)
    named = sum(bool(row[position]) for position in known)
    is_row = sum(map(bool, row)) > 1  # a title fills one cell
    return named, (2 * named + (len(needed) <= len(known)) * is_row, is_row)


def _sheet_records(path: str, name: str, needed: Spellings, wanted: Spellings) -> tuple[str, int, Records]:
    """Return what messages call a sheet, its header's row, and its rows. "The ramp table" suggests the sheet ramps."""
    sheet = read_sheet(path, re.sub("^The | table$", "", name), MAX_CELLS)
    left = min(next(at for at, cell in enumerate(row) if cell) for row in sheet.rows if any(row))

    def records() -> Records:
        return ((line, cells) for line, row in enumerate(sheet.rows, start=1) if any(cells := row[left:]))

    top = islice((record for record in records() if not _is_comment(record[1])), _LINES_ABOVE_HEADER + 1)
    if (header := max(top, key=lambda record: _as_header(record[1], needed, wanted)[1], default=None)) is None:
        raise InputError(f"{sheet.place}: there is no header row. It needs the columns {', '.join(needed or wanted)}.")
    sheet.fill_merged(header[0])
    return sheet.place, header[0], records()


def _file_records(text: str, delimiter: str, name: str) -> Records:
    """Yield each row that is not empty."""
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > MAX_ROWS:
                raise InputError(f"{name}: the table has more than the limit of {MAX_ROWS:,} rows.")
            if reader.line_num > line and any(
                cell.count("\n") > 20 or delimiter in cell and "\n" in cell for cell in row
            ):
                raise InputError(f"{name}, row {line}: a quotation mark opens here and takes in the following rows.")
            cells = list(map(sys.intern, map(str.strip, row)))  # measurements repeat, so this saves most of the memory
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: this is not CSV ({error}). Is a quotation mark left open?") from None


def _frame_records(frame: pd.DataFrame) -> Records:
    """Yield a DataFrame as a file would hold it. An index counts as a column if it has a name or holds times."""
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time") if not any(frame.index.names) else frame
        frame = frame.reset_index(drop=frame.index.name in frame.columns, allow_duplicates=True)
    yield 0, [str(column).strip() for column in frame.columns]
    values = frame.to_numpy(dtype=object)
    for number, (row, missing) in enumerate(zip(values, pd.isna(values), strict=True), start=1):
        yield number, [str(value).strip() for value in np.where(missing, "", row)]


def read_body(records: Records, width: int, name: str, delimiter: str) -> tuple[list[int], np.ndarray]:
    lines: list[int] = []
    cells: list[str] = []
    for line, row in records:
        if any(row[width:]):
            hint = " Numbers with decimal commas need quotes, or `;` between the cells." if delimiter == "," else ""
            raise InputError(f"{name}, row {line}: this row has {len(row)} cells, but the header has {width}.{hint}")
        if len(cells) + width > MAX_CELLS:
            raise InputError(f"{name}: the table has more than the limit of {MAX_CELLS:,} cells.")
        lines.append(line)
        cells += row[:width] + [""] * (width - len(row))
    return lines, np.array(cells, dtype=object).reshape(len(lines), width)
