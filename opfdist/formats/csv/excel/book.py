"""Opens a user's workbook within the size limits, and gives its cells' saved values. No formula is ever run."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from io import BytesIO
from itertools import repeat
from typing import Any

from opfdist.errors import InputError
from opfdist.formats.archive import refuse_entities, require_size

# The parts beside the sheets are held in memory whole, and as XML trees.
MAX_OTHER_BYTES = 32 * 2**20
MAX_ROWS, MAX_COLUMNS = 2**20, 2**14  # Excel's own limits

_OLD_OR_LOCKED = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
_CHUNK, _OVERLAP = 2**22, 2**8  # bytes of XML that are searched at once, and that two searches share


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
            for cell, own in zip(cells, written, strict=False):
                if own.data_type == "f" and self._is_unsaved(cell):
                    raise InputError(
                        f"{place}, cell {own.coordinate}: the formula has no saved value. "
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
