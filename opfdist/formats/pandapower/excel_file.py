"""The tables of a workbook that pandapower's to_excel wrote.

pandapower's from_excel builds the objects that cells name. Here cells are only ever values.
"""

import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing, suppress
from io import BytesIO
from typing import IO, Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.csv.header import header_key, is_counter
from opfdist.formats.pandapower.schema import MAX_CELLS, PARAMETERS, SCHEMA

MAX_UNPACKED_BYTES = 512 * 2**20
# The parts beside the sheets are held in memory whole, and as XML trees.
MAX_OTHER_BYTES = 32 * 2**20
MAX_ROWS = 2**20  # Excel's own limit

_ROWS_ABOVE_HEADER = 50
_SHEETS: dict[str, Collection[str]] = {**SCHEMA, "parameters": PARAMETERS}
_INDEX_TITLES = ("", "index", "idx", "unnamed0")
_UNIT_ENDING = re.compile(r"_(?:[mk]w|mwh|mvar?|k[vam]|pu|percent|degree|ohm|nf|us|hz|eur)(?:_.*)?$")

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
    """Return a sheet as a table. The header is the row with the most known columns."""
    cells = pd.DataFrame(rows, dtype=object).dropna(how="all").dropna(how="all", axis=1).to_numpy()
    if not cells.size:
        return pd.DataFrame()
    keys = set(map(header_key, known))
    top = [{header_key(cell) for cell in row if isinstance(cell, str)} for row in cells[:_ROWS_ABOVE_HEADER]]
    at = max(range(len(top)), key=lambda row: len(top[row] & keys))
    titles, body = ["" if pd.isna(title) else str(title) for title in cells[at]], cells[at + 1 :]
    header = _header(titles, known, place)
    index = _index_column(header, body, known, place) if len(body) else 0
    del header[index]
    values = [[unicodedata.normalize("NFC", cell) if isinstance(cell, str) else cell for cell in row] for row in body]
    labels = [str(row.pop(index)) for row in values]
    return pd.DataFrame(values, labels, header, dtype=object)


def _header(titles: list[str], known: Collection[str], place: str) -> list[str]:
    """Return the columns' names. pandapower fixes each column's unit, so another one is refused."""
    header = [_spelt(re.sub(r"(?i)(percent\W*)?%", "percent", title), known) for title in titles]
    absent = {header_key(_UNIT_ENDING.sub("", name)): name for name in known if name not in header}
    for title, name in zip(titles, header, strict=True):
        with_unit = re.fullmatch(r"(.+?)(?:[(\[].+[)\]]|%)\s*", title[:100])
        if name not in known and with_unit and (meant := absent.get(header_key(with_unit[1]))):
            raise InputError(f"{place}: the column {title[:60]!r} is not in pandapower's unit. Give it as {meant}.")
    return header


def _index_column(header: list[str], body: np.ndarray, known: Collection[str], place: str) -> int:
    """Return the position of the index: whole numbers under no title, as to_excel writes them, or under `index`."""
    texts = np.array([[str(cell).strip() for cell in row] for row in body], dtype=object).T
    is_whole = [all(re.fullmatch(r"\d+(?:\.0*)?", text) for text in column) for column in texts]
    found = [at for at, name in enumerate(header) if header_key(name) in _INDEX_TITLES and is_whole[at]]
    may_be_first = header[0] not in known or header[0] in header[1:]
    if not found and not may_be_first:
        raise InputError(
            f"{place}: the first column must be the index, as to_excel writes it, but it is {header[0]}. "
            "An index in another place needs the title index, and a whole number in each row."
        )
    if not found or found[0] == 0:
        return 0
    if may_be_first and is_whole[0] and not is_counter(header[0], texts[0]):
        found.append(0)
    if len({tuple(texts[at]) for at in found}) > 1:
        raise InputError(f"{place}: several columns could be the index. Put it first, under the title index.")
    return found[0]
