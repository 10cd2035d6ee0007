"""The tables of a workbook that pandapower's to_excel wrote.

pandapower's from_excel builds the objects that cells name. Here cells are only ever values.
"""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.pandapower.schema import MAX_CELLS, PARAMETERS, SCHEMA
from opfdist.formats.pandapower.tables import RESULTS
from opfdist.formats.tables.excel.book import Book, opened
from opfdist.formats.tables.header import header_key, is_counter

_ROWS_ABOVE_HEADER = 50
_SHEETS: dict[str, Collection[str]] = {**SCHEMA, "parameters": PARAMETERS}
_INDEX_TITLES = ("", "index", "idx", "unnamed0")
_UNIT_ENDING = re.compile(r"_(?:[mk]w|mwh|mvar?|k[vam]|pu|percent|degree|ohm|nf|us|hz|eur)(?:_.*)?$")

Rows = list[tuple[Any, ...]]


def parse_net(data: bytes, source: str) -> dict[str, Any]:
    """Return the tables and parameters in a workbook."""
    with opened(data, source) as book:
        sheets = _read_sheets(book)
        results = _read_results(book, MAX_CELLS - sum(len(row) for rows in sheets.values() for row in rows))
    if "bus" not in sheets or "parameters" not in sheets:
        raise InputError(f"{source}: a pandapower workbook needs the sheets bus and parameters.")
    net: dict[str, Any] = {
        name: _frame(rows, _SHEETS.get(name, ()), f"{source}: sheet {name}") for name, rows in sheets.items()
    }
    parameters = net.pop("parameters")
    given = dict(zip(parameters.columns, parameters.iloc[0], strict=True)) if len(parameters) else {}
    return net | results | {name: given[name] for name in PARAMETERS if name in given}


def holds_net(data: bytes, source: str) -> bool:
    """Return whether a workbook is meant as a net, and not as a table."""
    with opened(data, source) as book:
        return any(_spelt(title, _SHEETS) == "bus" for title in book.titles)


def _read_sheets(book: Book) -> dict[str, Rows]:
    """Unknown sheets are left empty."""
    sheets: dict[str, Rows] = {}
    room = MAX_CELLS
    for title in book.titles:
        name = _spelt(title, _SHEETS)
        if name not in _SHEETS:
            sheets[name] = []
            continue
        if name in sheets:
            raise InputError(f"{book.source}: there are two sheets for {name}.")
        rows = sheets[name] = [tuple(cell.value for cell in cells) for cells in book.rows(title, room)]
        room -= len(rows) * max(map(len, rows), default=0)
    return sheets


def _read_results(book: Book, room: int) -> dict[str, pd.DataFrame]:
    """The case does not depend on these sheets, so one that cannot be read is passed over."""
    results = {}
    for title in (title for title in book.titles if title in RESULTS):
        with suppress(InputError):
            rows = [tuple(cell.value for cell in cells) for cells in book.rows(title, room // len(RESULTS))]
            results[title] = _frame(rows, RESULTS[title], book.source)
    return results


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
