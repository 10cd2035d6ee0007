"""The tables of a workbook that pandapower's to_excel wrote.

pandapower's from_excel builds the objects that cells name. Here cells are only ever values.
"""

import warnings
import zipfile
from contextlib import closing, suppress
from io import BytesIO
from typing import IO, Any
from xml.parsers import expat

import pandas as pd

from opfdist.errors import InputError
from opfdist.grid.pandapower.schema import MOST_CELLS, PARAMETERS, SCHEMA

MOST_UNPACKED_BYTES = 512 * 2**20
# The parts beside the sheets are held in memory whole, and as XML trees.
MOST_OTHER_BYTES = 32 * 2**20
MOST_ROWS = 2**20  # Excel's own limit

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
    net: dict[str, Any] = {name: _frame(rows) for name, rows in sheets.items()}
    parameters = net.pop("parameters")
    given = dict(zip(parameters.columns, parameters.iloc[0], strict=True)) if len(parameters) else {}
    return net | {name: given[name] for name in PARAMETERS if name in given}


def _check_archive(data: bytes, source: str) -> None:
    with zipfile.ZipFile(BytesIO(data)) as archive:
        parts = archive.infolist()
        others = [part for part in parts if not part.filename.startswith("xl/worksheets/")]
        for group, limit in ((parts, MOST_UNPACKED_BYTES), (others, MOST_OTHER_BYTES)):
            if sum(part.file_size for part in group) > limit:
                raise InputError(f"{source}: the workbook unpacks to more than the limit of {limit // 2**20} MB.")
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
    """Return the wanted sheets, with each formula replaced by the value that was saved with it."""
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
            name = _key(sheet.title)
            if name not in SCHEMA and name != "parameters":
                continue
            if name in sheets:
                raise InputError(f"{source}: there are two sheets for {name}.")
            sheet.reset_dimensions()
            rows = sheets[name] = []
            widest = 0
            for cells in sheet.iter_rows(values_only=True):
                rows.append(tuple(cells))
                widest = max(widest, len(cells))
                if count + len(rows) * widest > MOST_CELLS or len(rows) > MOST_ROWS:
                    raise InputError(f"{source}: sheet {name} passes the limit of {MOST_CELLS:,} cells or 2²⁰ rows.")
            count += len(rows) * widest
    return sheets


def _key(title: Any) -> str:
    return str(title).strip().lower()


def _frame(rows: Rows) -> pd.DataFrame:
    """Return a sheet as a table: the first row that is not empty is the header, and the first column the index."""
    cells = pd.DataFrame(rows, dtype=object).dropna(how="all")
    if cells.empty:
        return pd.DataFrame()
    body = cells.iloc[1:, 1:].set_axis([_key(title) for title in cells.iloc[0, 1:]], axis=1)
    return body.set_axis([str(label) for label in cells.iloc[1:, 0]])
