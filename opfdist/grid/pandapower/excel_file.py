"""The tables of a workbook that pandapower's to_excel wrote.

pandapower's from_excel builds the objects that cells name. Here cells are only ever values.
"""

import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing, suppress
from io import BytesIO
from typing import IO, Any
from xml.parsers import expat

import pandas as pd

from opfdist.errors import InputError
from opfdist.files.table import header_key
from opfdist.grid.pandapower.schema import MAX_CELLS, PARAMETERS, SCHEMA

MAX_UNPACKED_BYTES = 512 * 2**20
# The parts beside the sheets are held in memory whole, and as XML trees.
MAX_OTHER_BYTES = 32 * 2**20
MAX_ROWS = 2**20  # Excel's own limit

_ROWS_ABOVE_HEADER = 50
_SHEETS: dict[str, Collection[str]] = {**SCHEMA, "parameters": PARAMETERS}

Rows = list[tuple[Any, ...]]


def parse_net(data: bytes, source: str) -> dict[str, Any]:
    """Return the tables and parameters in a workbook."""
    try:
        _check_archive(data, source)
        with warnings.catch_warnings(action="ignore"):  # openpyxl remarks on styles and extensions
            sheets = _read_sheets(data, source)
    except InputError:
        raise
    except Exception as error:  # a damaged file raises many kinds, from zipfile, zlib, XML parsers and openpyxl
        raise InputError(f"{source}: this is not a readable .xlsx workbook ({error}).") from None
    if "bus" not in sheets or "parameters" not in sheets:
        raise InputError(f"{source}: a pandapower workbook needs the sheets bus and parameters.")
    net: dict[str, Any] = {
        name: _frame(rows, _SHEETS.get(name, ()), f"{source}: sheet {name}") for name, rows in sheets.items()
    }
    parameters = net.pop("parameters")
    given = dict(zip(parameters.columns, parameters.iloc[0], strict=True)) if len(parameters) else {}
    return net | {name: given[name] for name in PARAMETERS if name in given}


def _check_archive(data: bytes, source: str) -> None:
    with zipfile.ZipFile(BytesIO(data)) as archive:
        parts = archive.infolist()
        others = [part for part in parts if not part.filename.startswith("xl/worksheets/")]
        for group, limit in ((parts, MAX_UNPACKED_BYTES), (others, MAX_OTHER_BYTES)):
            if sum(part.file_size for part in group) > limit:
                raise InputError(f"{source}: the workbook unpacks to more than the limit of {limit // 2**20} MiB.")
        for part in parts:
            with archive.open(part) as stream:
                if _has_document_type(stream):
                    raise InputError(f"{source}: {part.filename} declares XML entities, which no workbook needs.")


def _has_document_type(stream: IO[bytes]) -> bool:
    """Return whether an XML part opens with a DOCTYPE, whose entities could expand without limit."""
    seen: list[bool] = []
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = lambda *_: seen.append(True)
    parser.StartElementHandler = lambda *_: seen.append(False)
    with suppress(expat.ExpatError):  # an image, or damage that openpyxl reports
        while not seen and (chunk := stream.read(4096)):
            parser.Parse(chunk)
    return bool(seen) and seen[0]


def _read_sheets(data: bytes, source: str) -> dict[str, Rows]:
    """Return the sheets, with each formula replaced by its saved value. Unknown sheets are left empty."""
    sheets = _read_cells(data, source, data_only=False)
    formulas = [
        (name, row, column)
        for name, rows in sheets.items()
        for row, cells in enumerate(rows)
        for column, cell in enumerate(cells)
        if isinstance(cell, str) and cell.startswith("=") or hasattr(cell, "ref")  # the latter is an array formula
    ]
    if formulas:
        sheets = _read_cells(data, source, data_only=True)
    for name, row, column in formulas:
        if sheets[name][row][column] is None:
            raise InputError(
                f"{source}: sheet {name}, row {row + 1}, column {column + 1}: the formula has no saved value. "
                "Save the workbook from a spreadsheet program, or enter the value."
            )
    return sheets


def _read_cells(data: bytes, source: str, data_only: bool) -> dict[str, Rows]:
    import openpyxl

    sheets: dict[str, Rows] = {}
    count = 0
    with closing(openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=data_only, keep_links=False)) as book:
        for sheet in book.worksheets:
            name = _spelt(sheet.title, _SHEETS)
            if name not in _SHEETS:
                sheets[name] = []
                continue
            if name in sheets:
                raise InputError(f"{source}: there are two sheets for {name}.")
            sheet.reset_dimensions()
            rows = sheets[name] = []
            widest = 0
            for cells in sheet.iter_rows(values_only=True):
                rows.append(tuple(cells))
                widest = max(widest, len(cells))
                if count + len(rows) * widest > MAX_CELLS or len(rows) > MAX_ROWS:
                    raise InputError(f"{source}: sheet {name} passes the limit of {MAX_CELLS:,} cells or 2²⁰ rows.")
            count += len(rows) * widest
    return sheets


def _spelt(title: Any, known: Collection[str]) -> str:
    """Return the known name that a title is in another letter case or punctuation, or else the title."""
    key = header_key(str(title))
    return next((name for name in known if header_key(name) == key), str(title).strip())


def _frame(rows: Rows, known: Collection[str], place: str) -> pd.DataFrame:
    """Return a sheet as a table. The header is the row with the most known columns, and the first column the index."""
    cells = pd.DataFrame(rows, dtype=object).dropna(how="all").dropna(how="all", axis=1).to_numpy()
    if not cells.size:
        return pd.DataFrame()
    keys = set(map(header_key, known))
    top = [{header_key(cell) for cell in row if isinstance(cell, str)} for row in cells[:_ROWS_ABOVE_HEADER]]
    at = max(range(len(top)), key=lambda row: len(top[row] & keys))
    (first, *header), body = (_spelt(title, known) for title in cells[at]), cells[at + 1 :]
    if len(body) and first in known and first not in header:
        raise InputError(f"{place}: the first column must be the index, as to_excel writes it, but it is {first}.")
    values = [[unicodedata.normalize("NFC", cell) if isinstance(cell, str) else cell for cell in row] for row in body]
    return pd.DataFrame([row[1:] for row in values], [str(row[0]) for row in values], header, dtype=object)
