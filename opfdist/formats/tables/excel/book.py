"""Reads a user's workbook within the size limits, and gives a sheet's cells as the text that a CSV file would hold.

Only the cells' saved values are read. No formula is ever run.
"""

import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property, lru_cache
from io import BytesIO
from itertools import repeat
from typing import Any

from opfdist.errors import InputError, suggest
from opfdist.formats.archive import refuse_entities, require_size
from opfdist.formats.tables.excel.paths import split_sheet
from opfdist.formats.tables.header import header_key
from opfdist.formats.tables.units import DIGITS_AROUND_COMMA, parse_unit
from opfdist.formats.text import read_bytes
from opfdist.words import listed

# The parts beside the sheets are held in memory whole, and as XML trees.
MAX_OTHER_BYTES = 32 * 2**20
MAX_ROWS, MAX_COLUMNS = 2**20, 2**14  # Excel's own limits

_OLD_OR_LOCKED = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
_CHUNK, _OVERLAP = 2**22, 2**8  # bytes of XML that are searched at once, and that two searches share

_PROSE = re.compile(r"readme|(?:note|remark|comment|instruction)s?|info|about|help")  # titles of sheets
_LIKE_THOUSANDS = re.compile(r"^-?[1-9]\d{0,2}\.\d{3}(?![\de])")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]')  # the parts of a number format that are no placeholders
_DAY_ZERO = datetime(1899, 12, 31)
_DAY = timedelta(days=1)


class Book:
    def __init__(self, data: bytes, source: str) -> None:
        self.source, self._data = source, data
        with zipfile.ZipFile(BytesIO(data)) as archive:
            parts = archive.infolist()
            require_size(parts, source)
            require_size((p for p in parts if not p.filename.startswith("xl/worksheets/")), source, MAX_OTHER_BYTES)
            for part in parts:
                with archive.open(part) as stream:
                    refuse_entities(stream, part.filename, source)
            # A program that cannot calculate saves 0 for each formula, and asks Excel to calculate on opening.
            main = (archive.read(part) for part in parts if part.filename.endswith("workbook.xml"))
            self._has_stand_ins = any(map(_NOT_CALCULATED.search, main))
        self._values = self._load(data_only=True)
        self.titles: list[str] = [sheet.title for sheet in self._values.worksheets]

    def close(self) -> None:
        self._values.close()

    def is_in_use(self, title: str) -> bool:
        """Return whether a sheet is visible and holds anything."""
        sheet = self._values[title]
        return sheet.sheet_state == "visible" and any(c.value is not None for row in _rows(sheet) for c in row)

    def rows(self, title: str, most_cells: int) -> Iterator[tuple[Any, ...]]:
        """Yield openpyxl's cells for each row from the first, each formula with its saved value."""
        formulas = _rows(self._formulas[title]) if any(self._search(title, _FORMULA)) else repeat(())
        place, widest = f"{self.source}, sheet {title}", 0
        for number, (cells, written) in enumerate(zip(_rows(self._values[title]), formulas, strict=False), start=1):
            widest = max(widest, len(cells))
            if number * widest > most_cells or number > MAX_ROWS:
                raise InputError(f"{place}: the sheet passes the limit of {most_cells:,} cells or {MAX_ROWS:,} rows.")
            for cell, as_written in zip(cells, written, strict=False):
                if as_written.data_type == "f" and self._is_unsaved(cell):
                    raise InputError(
                        f"{place}, cell {as_written.coordinate}: the formula has no saved value. "
                        "Save the workbook from a spreadsheet program, or enter the value."
                    )
            yield cells

    def merged(self, title: str) -> list[str]:
        """Return the merged ranges, such as A2:A5."""
        return list(dict.fromkeys(match[1].decode() for match in self._search(title, _MERGED)))

    def _is_unsaved(self, cell: Any) -> bool:
        """The type "str" without a value is a formula that gave an empty text."""
        return bool(cell.data_type != "str" if cell.value is None else self._has_stand_ins and cell.value == 0)

    @cached_property
    def _formulas(self) -> Any:
        return self._load(data_only=False)

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(BytesIO(self._data), read_only=True, data_only=data_only, keep_links=False)

    def _search(self, title: str, pattern: re.Pattern[bytes]) -> Iterator[re.Match[bytes]]:
        """Search a sheet's XML, for openpyxl tells of merged cells only if it holds every cell in memory."""
        with self._values[title]._get_source() as stream:
            text = b""
            while chunk := stream.read(_CHUNK):
                text = text[-_OVERLAP:] + chunk
                yield from pattern.finditer(text)


@contextmanager
def opened(data: bytes, source: str) -> Iterator[Book]:
    """Yield a workbook. Damage that shows within the block becomes an InputError."""
    if data.startswith(_OLD_OR_LOCKED):
        raise InputError(f"{source}: this workbook has a password, or the old .xls format. Save it as a plain .xlsx.")
    try:
        # openpyxl remarks on styles and extensions.
        with warnings.catch_warnings(action="ignore"), closing(Book(data, source)) as book:
            yield book
    except InputError:
        raise
    except Exception as error:  # a damaged file raises many kinds, from zipfile, zlib, XML parsers and openpyxl
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{source}: this is not a readable .xlsx workbook ({cause}).") from None


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs state a wrong size
    return sheet.iter_rows()


@dataclass(frozen=True)
class Sheet:
    place: str  # what messages call it
    rows: list[list[str]]  # from row 1 and column A, all of one length
    merged: list[str]

    def fill_merged(self, header_row: int) -> None:
        """Give each cell of a merged range the value that it shows. A title above the header stays one cell."""
        from openpyxl.utils import range_boundaries

        room = len(self.rows) * len(self.rows[0])
        for cells in self.merged:
            left, top, right, bottom = range_boundaries(cells)
            if top < 1 or top > len(self.rows) or left > len(self.rows[0]) or bottom < header_row:
                continue
            if not (text := self.rows[top - 1][left - 1]):
                continue
            if top <= header_row:
                raise InputError(f"{self.place}: the header has the merged cells {cells}. Give each column one cell.")
            for row in self.rows[top - 1 : bottom]:
                count = len(row[left - 1 : right])
                row[left - 1 : right] = [text] * count
                room -= count
            if room < 0:
                raise InputError(f"{self.place}: the sheet is damaged, for its merged cells overlap.")


def read_sheet(path: str, noun: str, most_cells: int) -> Sheet:
    """Read the sheet that the path names; or else the only one in use, or the one that is called `noun`."""
    file, title = split_sheet(path)
    with opened(read_bytes(file), file) as book:
        title = _named(book, title) if title else _obvious(book, noun)
        place, rows, doubtful = f"{file}, sheet {title}", list[list[str]](), []
        for cells in book.rows(title, most_cells):
            rows.append(texts := [sys.intern(_cell_text(cell)) for cell in cells])
            for column, (cell, text) in enumerate(zip(cells, texts, strict=True)):
                if cell.data_type == "e" and text != "#N/A":
                    raise InputError(f"{place}, cell {cell.coordinate}: the cell holds the error {text}.")
                if cell.data_type == "n" and _LIKE_THOUSANDS.match(text):
                    doubtful.append((texts, column))
        merged = book.merged(title)
    if not any(map(any, rows)):
        raise InputError(f"{place}: the sheet is empty.")
    # Beside a text such as "1,5", the number 1.234 gets a fourth decimal, so that it cannot be taken for 1234.
    if doubtful and any(DIGITS_AROUND_COMMA.search(text) for row in rows for text in row if "," in text):
        for texts, column in doubtful:
            texts[column] = _LIKE_THOUSANDS.sub(r"\g<0>0", texts[column])
    width = max(map(len, rows))
    for row in rows:
        row += [""] * (width - len(row))
    return Sheet(place, rows, merged)


def _named(book: Book, title: str) -> str:
    found = [
        sheet_title
        for sheet_title in book.titles
        if sheet_title == title or sheet_title.strip().casefold() == title.strip().casefold()
    ]
    if not found:
        hint = suggest(title, book.titles) or f" Its sheets are {listed(book.titles)}."
        raise InputError(f"{book.source}: there is no sheet {title!r}.{hint}")
    return title if title in found else found[0]


def _obvious(book: Book, noun: str) -> str:
    def singular(name: str) -> str:
        return re.sub("(?:ies|y|s)$", "", header_key(name))

    used = [title for title in book.titles if book.is_in_use(title)] or book.titles[:1]
    used = [title for title in used if not _PROSE.fullmatch(header_key(title))] or used
    found = used if len(used) == 1 else [title for title in used if singular(title) == singular(noun)]
    if len(found) != 1:
        raise InputError(
            f"{book.source}: the workbook has the sheets {listed(used)}. Name one, as in {book.source}:{used[0]}."
        )
    return found[0]


def _cell_text(cell: Any) -> str:
    """Return a cell with every digit, and with the unit that it shows."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, date | time | timedelta):
        return _moment(value, is_elapsed="[h" in cell.number_format.lower())
    factor, unit = _shown_unit(cell.number_format)
    return f"{value * factor:.15g}{unit}" if factor != 1 else f"{value!r}".removesuffix(".0") + unit


@lru_cache
def _shown_unit(number_format: str) -> tuple[int, str]:
    """Return the factor and the unit of a format: 0% shows 0.68 as 68%, and 0 "kW" shows 5 as 5 kW."""
    first = number_format.partition(";")[0]
    if "%" in _LITERAL.sub("", first):
        return 100, " %"
    text = "".join(quoted + escaped for quoted, escaped in _LITERAL.findall(first)).strip()
    unit = parse_unit(text) if text else None
    is_scaled = _LITERAL.sub("", first).strip().endswith(",")  # it shows thousands, so the unit is not the value's
    is_plain_money = unit and (unit.kind, unit.size) == ("money", 1.0)
    return 1, f" {text}" if unit and not is_plain_money and not is_scaled else ""


def _moment(value: date | time | timedelta, is_elapsed: bool) -> str:
    """Times are rounded to the second, because a column that was filled by adding steps drifts."""
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value)
    if isinstance(value, datetime) and value.year <= 1900:  # a time of day from 24:00 on
        value = value - _DAY_ZERO
        if not is_elapsed and value > _DAY:  # the cell shows the clock, which starts again
            value %= _DAY
    if isinstance(value, timedelta):
        minutes, second = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{second:02}" if second else "")
    if isinstance(value, datetime):
        return str((value + timedelta(seconds=0.5)).replace(microsecond=0)).removesuffix(" 00:00:00")
    return value.isoformat()
