"""Picks a workbook's sheet, and gives its rows as text."""

import re
import sys
from dataclasses import dataclass

from opfdist.errors import InputError, suggest
from opfdist.formats.csv.excel.book import Book, opened
from opfdist.formats.csv.excel.cells import cell_text
from opfdist.formats.csv.excel.paths import split_sheet
from opfdist.formats.csv.header import header_key
from opfdist.formats.csv.numbers import DIGITS_AROUND_COMMA
from opfdist.formats.text import read_bytes
from opfdist.words import listed

_PROSE = re.compile(r"readme|(?:note|remark|comment|instruction)s?|info|about|help")  # titles of sheets
_LIKE_THOUSANDS = re.compile(r"^-?[1-9]\d{0,2}\.\d{3}(?![\de])")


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
            rows.append(texts := [sys.intern(cell_text(cell)) for cell in cells])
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
    found = [own for own in book.titles if own == title or own.strip().casefold() == title.strip().casefold()]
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
