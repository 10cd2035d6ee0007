"""The one reader for the tables that users write. It takes Excel sheets, and CSV files as spreadsheets save them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from math import isinf, isnan
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfdist.errors import InputError, suggest
from opfdist.formats.tables.header import Column, check_columns, is_data, match_columns, spellings
from opfdist.formats.tables.output import unescape
from opfdist.formats.tables.records import read_body, read_records
from opfdist.formats.tables.times import TimeError, parse_times, step_hours
from opfdist.formats.tables.units import (
    OtherUnits,
    Unit,
    WrongUnit,
    converted,
    factor_of,
    find_decimal_mark,
    parse_number,
    split_quantity,
    split_unit,
    title_unit,
)
from opfdist.magnitudes import LARGEST

# "" stands for a first column without a header, as pandas writes its index.
TIME = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date", "snapshot", "")
Read = TypeVar("Read")

# These say that there is no figure, or that it is not known. Neither is a reason to assume one.
_NO_FIGURE = {"-", "--", "\u2013", "\u2014", "none", "na", "n/a", "#n/a", "nan", "null"}


@dataclass(eq=False, repr=False)
class Table:
    """A table's cells as text, with conversions whose errors name the file, the row and the cause.

    `columns` lists all columns, and `others` those that were not asked for, in the user's spelling. `units` holds
    the unit of each header that has one. Every conversion applies that unit or refuses it.
    """

    source: str
    headers: dict[str, str]  # each column's header, as it was written
    others: list[str]
    _cells: np.ndarray
    _rows: list[int]  # the line number of each
    _delimiter: str
    _title: list[str]  # the cells above the header

    def __post_init__(self) -> None:
        self.columns = list(self.headers)
        self.units = {column: unit for column, header in self.headers.items() if (unit := split_unit(header)[1])}
        self._title_units = [unit for unit in map(title_unit, self._title) if unit]
        self._positions = {column: position for position, column in enumerate(self.columns)}

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, column: str) -> bool:
        return column in self._positions

    def take(self, rows: np.ndarray) -> "Table":
        """Return some rows, which keep their numbers in errors."""
        part = copy(self)
        part._cells, part._rows = self._cells[rows], [self._rows[row] for row in rows]
        return part

    def error(self, row: int | None, cause: str) -> InputError:
        """Return an error about the data row at this position, from 0, or about the whole table."""
        return InputError(f"{self.place(row)}: {cause}" + ("" if cause.endswith((".", "?")) else "."))

    def place(self, row: int | None) -> str:
        """Name a data row as an editor or a spreadsheet numbers it, or else the whole table."""
        return self.source if row is None else f"{self.source}, row {self._rows[row]}"

    def refuse(self, wrong: ArrayLike, cause: str | Callable[[int], str]) -> None:
        """Raise an error about the first row that is `wrong`, if any. A function gives the cause for that row."""
        if np.any(wrong):
            row = int(np.argmax(wrong))
            raise self.error(row, cause if isinstance(cause, str) else cause(row))

    def refuse_unknown(self, column: str, is_unknown: np.ndarray, hint: str) -> None:
        """Refuse "n/a" or a dash in the rows whose value `is_unknown`. Only an empty cell asks for a default."""
        self.refuse(is_unknown & ~self.says(column, ""), f"the value of {column} is missing; {hint}")

    def refuse_others(self, known: Sequence[Column]) -> None:
        """Refuse a column that was not asked for, where leaving its figures out would change the answer."""
        if self.others:
            column, names = self.others[0][:60], list(spellings(known))
            hint = suggest(column, names) or f" The columns are {', '.join(names)}."
            raise self.error(None, f"the column {column!r} is not known.{hint}")

    def texts(self, column: str, default: str | None = None) -> list[str]:
        """Return a column's texts. An empty cell or an absent column takes the default, and without one is a fault."""
        if column not in self and default is not None:
            return [default] * len(self)
        if (unit := self.units.get(column)) and not column == unit.kind == "time":
            raise self._unit_error(column, unit, [])
        texts = self._block([column])[:, 0].tolist()
        if default is None and "" in texts:
            raise self.error(texts.index(""), f"{column} is empty")
        return [unescape(text) or default or "" for text in texts]

    def says(self, column: str, word: str) -> np.ndarray:
        """Return for each row whether its cell is this word, in any letter case. An absent column is empty."""
        cells = self._block([column])[:, 0] if column in self else [""] * len(self)
        return np.array([cell.lower() == word for cell in cells], bool)

    def numbers(
        self,
        column: str,
        default: float | None = None,
        *,
        unit: str | None = None,
        also: OtherUnits | None = None,
        finite: bool = True,
    ) -> np.ndarray:
        """Return a column's numbers in `unit`, or else in the unit that ends the column's name.

        The default works as in `texts`, but only a default of NaN stands in for "n/a" or a dash.
        """
        if column not in self and default is not None:
            return np.full(len(self), float(default))
        if unit is None and column not in self.others and (header_unit := split_unit(column)[1]):
            unit = header_unit.text
        return self.matrix([column], default, unit=unit, also=also, finite=finite)[:, 0]

    def matrix(
        self,
        columns: Sequence[str],
        default: float | None = None,
        *,
        unit: str | None = None,
        also: OtherUnits | None = None,
        finite: bool = True,
    ) -> np.ndarray:
        """Return the numbers of many columns at once, as rows × columns. A cell's unit goes before its header's."""
        codes, distinct = pd.factorize(self._block(columns).ravel())
        codes = codes.reshape(len(self), len(columns))
        accepted = {unit: 1.0, **(also or {})} if unit else {}
        numbers = np.empty(len(distinct))
        own_units: dict[Unit, tuple[float | np.ndarray, list[int]]] = {}
        for code, text in enumerate(distinct):
            try:
                figure, cell_unit = (text, None) if text[-1:].isdigit() else split_quantity(text)
                numbers[code] = self._number(figure, default, finite)
                if cell_unit:
                    own_units.setdefault(cell_unit, (factor_of(cell_unit, accepted), []))[1].append(code)
            except ValueError as cause:
                row, position = np.argwhere(codes == code)[0]
                raise self._cell_error(row, columns[position], text, str(cause)) from None
        factors = np.empty(codes.shape)
        for position, column in enumerate(columns):
            factors[:, position] = self._header_factor(column, accepted)
        for factor, with_unit in own_units.values():
            factors = np.where(np.isin(codes, with_unit), np.reshape(factor, (-1, 1)), factors)
        values = converted(numbers[codes], factors)
        return values if default is None else np.where(np.isnan(values), default, values)

    def integers(self, column: str) -> np.ndarray:
        """Return a column's whole numbers, which may be written as 7 or 7.0."""
        values, cells = self.numbers(column), self._block([column])[:, 0]
        self.refuse(values != np.floor(values), lambda row: f"{column} {cells[row][:60]!r} is not a whole number")
        return values.astype(np.int64)

    def times(self) -> pd.DatetimeIndex:
        """Return the column `time`. Times of day take their date from a column `date`, if there is one."""
        return self._from_times(parse_times)

    def step_hours(self) -> float:
        """Return the even step of the times in hours, or raise an error that names the gap or the repeat."""
        return self._from_times(lambda texts: step_hours(parse_times(texts)))

    def counts_rows(self, column: str) -> bool:
        """Return whether a column runs 0, 1, 2, … or 1, 2, 3, …"""
        cells = self._block([column])[:, 0]
        runs = (zip(cells, count(first)) for first in (0, 1))
        return any(all(re.fullmatch(rf"0*{number}(?:[.,]0*)?", cell) for cell, number in run) for run in runs)

    def _from_times(self, read: Callable[[list[str]], Read]) -> Read:
        texts = self.texts("time")
        if "date" in self and re.match(r"\d\d?(?::| ?[-\u2013] ?\d\d?$)", texts[0]):
            texts = [f"{date} {time}" for date, time in zip(self.texts("date"), texts, strict=True)]
        try:
            return read(texts)
        except TimeError as cause:
            raise self._cell_error(cause.position, "time", texts[cause.position], str(cause)) from None

    def _block(self, columns: Sequence[str]) -> np.ndarray:
        for column in columns:
            if column not in self:
                raise self.error(None, f"there is no column {column}.{suggest(column, self.columns[:100])}")
        return self._cells[:, [self._positions[column] for column in columns]]

    def _header_factor(self, column: str, accepted: OtherUnits) -> float | np.ndarray:
        if unit := self.units.get(column):
            with suppress(WrongUnit):
                return factor_of(unit, accepted)
            raise self._unit_error(column, unit, list(accepted))
        has_plain_figures = self._title_units and any(cell[-1:].isdigit() for cell in self._block([column])[:, 0])
        # It is open which columns a title means, so its unit must not change any.
        for unit in self._title_units if has_plain_figures else ():
            with suppress(WrongUnit):
                if np.any(factor_of(unit, accepted) != 1):
                    header = self.headers[column][:60]
                    cause = f"the unit {unit.text} stands above the header, but {header!r} has none"
                    hint = f"Write each column's unit in its header, as in {header} ({unit.text})"
                    raise self.error(None, f"{cause}. {hint}")
        return 1.0

    def _unit_error(self, column: str, unit: Unit, accepted: list[str]) -> InputError:
        return self.error(None, f"the column {self.headers[column][:60]!r} {WrongUnit(unit, accepted)}")

    def _number(self, text: str, default: float | None, finite: bool) -> float:
        """Return NaN for a cell that takes the default."""
        if default is not None and (not text or isnan(default) and text.lower() in _NO_FIGURE):
            return np.nan
        if default is not None and text.lower() in _NO_FIGURE:
            raise ValueError(f"is not a number; write one, or leave the cell empty for {default:g}")
        if not text:
            raise ValueError("is empty")
        value = parse_number(text, lambda: self._decimal_mark)
        if finite and isinf(value):
            raise ValueError("is not a finite number")
        if finite and abs(value) > LARGEST:
            raise ValueError(f"is too large; the limit is {LARGEST:g}")
        return value

    @cached_property
    def _decimal_mark(self) -> str | None:
        return find_decimal_mark((split_quantity(cell)[0] for cell in pd.unique(self._cells.ravel())), self._delimiter)

    def _cell_error(self, row: int, column: str, text: str, cause: str) -> InputError:
        return self.error(row, f"{column} {text[:60]!r} {cause}" if text else f"{column} {cause}")


def read_table(
    source: str | Path | pd.DataFrame,
    required: Sequence[Column] = (),
    optional: Sequence[Column] = (),
    *,
    others: bool = False,
    name: str = "The table",
) -> Table:
    """Read a CSV file, a sheet, or a DataFrame that messages call `name`. The header is the row with the named columns.

    Headers match in any letter case and punctuation: "P max (MW)" is p_max_mw, and so is "P max (kW)". Remarks and
    row numbers are left out. Further columns are data if `others` is set; otherwise they get a warning, or an error if
    they look like a misspelt optional column.
    """
    needed, wanted = spellings(required), spellings([*required, *optional])
    if "time" in wanted:
        wanted.setdefault("date", ("date",))
    name, delimiter, title, records = read_records(source, name, needed, wanted)
    header_line, header = next(records)
    place = f"{name}, row {header_line}" if header_line else name
    rows, cells = read_body(records, len(header), name, delimiter)
    known = match_columns(header, wanted)
    if missing := [column for column in needed if column not in known.values()]:
        found = ", ".join(cell[:40] for cell in header[:12] if cell)
        raise InputError(f"{place}: the header has no column {' or '.join(missing)}. Its columns are: {found}.")
    if not rows:
        raise InputError(f"{name}: there are no rows below the header.")
    kept = [position for position, cell in enumerate(header) if position in known or is_data(cell, cells[:, position])]
    written = [unescape(header[position]) for position in kept]
    columns = [
        known.get(position, cell or f"column {position + 1}") for position, cell in zip(kept, written, strict=True)
    ]
    unknown = [column for position, column in zip(kept, columns, strict=True) if position not in known]
    check_columns(place, columns, unknown, wanted, others)
    return Table(name, dict(zip(columns, written, strict=True)), unknown, cells[:, kept], rows, delimiter, title)
