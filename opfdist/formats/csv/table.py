"""The one reader for the tables that users write. It takes CSV files as spreadsheets save them."""

import csv
import io
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, count
from math import isinf, isnan
from pathlib import Path

import numpy as np
import pandas as pd

from opfdist.arrays import LARGEST
from opfdist.errors import InputError, InputWarning, suggest
from opfdist.formats.csv.header import Column, Spellings, header_key, is_counter, is_remark, match_columns, spellings
from opfdist.formats.csv.numbers import find_decimal_mark, parse_number
from opfdist.formats.csv.output import unescape
from opfdist.formats.csv.times import TimeError, parse_times, step_hours
from opfdist.formats.csv.units import Unit, parse_unit, split_quantity, split_unit
from opfdist.formats.text import read_text

MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000

# "" stands for a first column without a header, as pandas writes its index.
TIME = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date", "snapshot", "")

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 50
_DIGITS = 15  # that a float always keeps
_BLANK = {"", "-", "none"}
_NOT_AVAILABLE = {"na", "n/a", "#n/a", "nan", "null"}  # there is a figure, but it is not known

SHARE = "pu"
_USUAL_SPELLINGS = ("kW", "kWh", "MW", "MWh", "Mvar", "MW per h")
# Further units that a column takes, each with its worth in the column's own unit: one factor, or one for each row.
OtherUnits = Mapping[str, float | np.ndarray]


class Table:
    """A table's cells as text, with conversions whose errors name the file, the row and the cause.

    `columns` lists all columns, and `others` those that were not asked for, in the user's spelling. `units` holds
    the unit of each header that has one. Every conversion applies that unit or refuses it.
    """

    def __init__(
        self,
        source: str,
        headers: dict[str, str],
        others: list[str],
        cells: np.ndarray,
        rows: list[int],
        delimiter: str,
        title: Sequence[str] = (),
    ) -> None:
        self.source = source
        self.columns = columns = list(headers)
        self.others = others
        self.headers = headers
        self.units = {column: unit for column, header in headers.items() if (unit := split_unit(header)[1])}
        self._title_units = [unit for unit in map(_title_unit, title) if unit]
        self._positions = {column: position for position, column in enumerate(columns)}
        self._cells = cells
        self._rows = rows
        self._delimiter = delimiter

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, column: str) -> bool:
        return column in self._positions

    def error(self, row: int | None, cause: str) -> InputError:
        """Return an error about the data row at this position, from 0, or about the whole table.

        The message gives the row as an editor or a spreadsheet numbers it.
        """
        place = self.source if row is None else f"{self.source}, row {self._rows[row]}"
        return InputError(f"{place}: {cause}" + ("" if cause.endswith((".", "?")) else "."))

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
        return np.array([cell.lower() == word for cell in cells])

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

        The default works as in `texts`, but only a default of NaN stands in for "n/a".
        """
        if column not in self and default is not None:
            return np.full(len(self), float(default))
        if unit is None and column not in self.others and (own := split_unit(column)[1]):
            unit = own.text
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
                figure, own = (text, None) if text[-1:].isdigit() else split_quantity(text)
                numbers[code] = self._number(figure, default, finite)
                if own:
                    own_units.setdefault(own, (_factor(own, accepted), []))[1].append(code)
            except ValueError as cause:
                row, position = np.argwhere(codes == code)[0]
                raise self._cell_error(row, columns[position], text, str(cause)) from None
        factors = np.empty(codes.shape)
        for position, column in enumerate(columns):
            factors[:, position] = self._header_factor(column, accepted)
        for factor, with_unit in own_units.values():
            factors = np.where(np.isin(codes, with_unit), np.reshape(factor, (-1, 1)), factors)
        values = _converted(numbers[codes], factors)
        return values if default is None else np.where(np.isnan(values), default, values)

    def integers(self, column: str, default: int | None = None) -> np.ndarray:
        """Return a column's whole numbers, which may be written as 7 or 7.0."""
        values = self.numbers(column, default)
        if (wrong := np.flatnonzero(values != np.floor(values))).size:
            row = int(wrong[0])
            raise self._cell_error(row, column, self._block([column])[row, 0], "is not a whole number")
        return values.astype(np.int64)

    def times(self, column: str = "time") -> pd.DatetimeIndex:
        """Return a column's dates and times. Times of day take their date from a column `date`, if there is one."""
        texts = self._time_texts(column)
        try:
            return parse_times(texts)
        except TimeError as cause:
            raise self._cell_error(cause.position, column, texts[cause.position], str(cause)) from None

    def step_hours(self, column: str = "time") -> float:
        """Return the even step of a column's times in hours, or raise an error that names the gap or the repeat."""
        try:
            return step_hours(self.times(column))
        except TimeError as cause:
            text = self._time_texts(column)[cause.position]
            raise self._cell_error(cause.position, column, text, str(cause)) from None

    def counts_rows(self, column: str) -> bool:
        """Return whether a column runs 0, 1, 2, … or 1, 2, 3, …"""
        cells = self._block([column])[:, 0]
        runs = (zip(cells, count(first)) for first in (0, 1))
        return any(all(re.fullmatch(rf"0*{number}(?:[.,]0*)?", cell) for cell, number in run) for run in runs)

    def _time_texts(self, column: str) -> list[str]:
        texts = self.texts(column)
        if column != "date" and "date" in self and re.match(r"\d\d?:", texts[0]):
            return [f"{date} {time}" for date, time in zip(self.texts("date"), texts, strict=True)]
        return texts

    def _block(self, columns: Sequence[str]) -> np.ndarray:
        for column in columns:
            if column not in self:
                raise self.error(None, f"there is no column {column}.{suggest(column, self.columns[:100])}")
        return self._cells[:, [self._positions[column] for column in columns]]

    def _header_factor(self, column: str, accepted: OtherUnits) -> float | np.ndarray:
        if unit := self.units.get(column):
            try:
                return _factor(unit, accepted)
            except ValueError:
                raise self._unit_error(column, unit, list(accepted)) from None
        has_plain_figures = self._title_units and any(cell[-1:].isdigit() for cell in self._block([column])[:, 0])
        # It is open which columns a title means, so its unit must not change any.
        for unit in self._title_units if has_plain_figures else ():
            with suppress(_WrongUnit):
                if np.any(_factor(unit, accepted) != 1):
                    header = self.headers[column][:60]
                    cause = f"the unit {unit.text} stands above the header, but {header!r} has none"
                    raise self.error(
                        None, f"{cause}. Write each column's unit in its header, as in {header} ({unit.text})"
                    )
        return 1.0

    def _unit_error(self, column: str, unit: Unit, accepted: list[str]) -> InputError:
        return self.error(None, f"the column {self.headers[column][:60]!r} {_WrongUnit(unit, accepted)}")

    def _number(self, text: str, default: float | None, finite: bool) -> float:
        """Return NaN for a cell that takes the default."""
        if default is not None and (text.lower() in _BLANK or isnan(default) and text.lower() in _NOT_AVAILABLE):
            return np.nan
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


class _WrongUnit(ValueError):
    def __init__(self, unit: Unit, accepted: list[str]) -> None:
        names = {SHARE: "a multiplier or share (0.5 or 50 %)"} | {name.lower(): name for name in _USUAL_SPELLINGS}
        wanted = names.get(accepted[0], accepted[0]) if accepted else "no unit"
        super().__init__(f"has the unit {unit.text[:30]}, which does not fit: it takes {wanted}")


def _factor(given: Unit, accepted: OtherUnits) -> float | np.ndarray:
    """Return what to multiply a figure in the given unit by."""
    for text, worth in accepted.items():
        if (unit := parse_unit(text)) and unit.kind == given.kind:
            return given.size / unit.size * worth
    raise _WrongUnit(given, list(accepted))


def _converted(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply, and round off the last bits, so that 700 kWh are 0.7 MWh exactly."""
    changed = (factors != 1) & np.isfinite(values)
    with np.errstate(all="ignore"):
        product = values[changed] * factors[changed]
        scale = 10 ** np.clip(_DIGITS - np.ceil(np.log10(np.abs(product))), 0, 22)  # 10²² is the last exact power
        rounded = np.round(product * scale) / scale
    values[changed] = np.where(np.isnan(rounded), np.inf, rounded)  # any share of an unlimited size is unlimited
    return values


def _title_unit(cell: str) -> Unit | None:
    """Return the unit of a title such as "Net load in W", but not that of "Homes with 5 kWh", nor one of several."""
    cell = cell.rstrip(".:")
    name, unit = split_unit(cell)
    if unit is None or (name != cell and split_unit(name)[1]) or re.search(rf"\d\s?{re.escape(unit.text)}", cell):
        return None
    return None if unit.is_doubtful and name and f"in {unit.text}" not in cell else unit


def read_table(
    source: str | Path | pd.DataFrame,
    required: Sequence[Column] = (),
    optional: Sequence[Column] = (),
    *,
    others: bool = False,
    name: str = "The table",
) -> Table:
    """Read a CSV file or a DataFrame, which messages call `name`. The header is the row with the named columns.

    Headers match in any letter case and punctuation: "P max (MW)" is p_max_mw, and so is "P max (kW)". Remarks and
    row numbers are left out. Further columns are data if `others` is set; otherwise they get a warning, or an error if
    they look like a misspelt optional column.
    """
    needed, wanted = spellings(required), spellings([*required, *optional])
    title: list[str] = []
    if "time" in wanted:
        wanted.setdefault("date", ("date",))
    if isinstance(source, pd.DataFrame):
        delimiter, records = ",", _frame_records(source)
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        text = read_text(name)
        delimiter, header_line = _find_header(text, needed, wanted, name)
        records = _file_records(text, delimiter, name)
        while (record := next(records))[0] < header_line:
            title += filter(None, record[1])
        records = chain([record], records)
    else:
        raise InputError(f"{name} must be a CSV file or a DataFrame, not {type(source).__name__}.")
    header_line, header = next(records)
    place = f"{name}, row {header_line}" if header_line else name
    rows, cells = _body(records, len(header), name, delimiter)
    known = match_columns(header, wanted)
    if missing := [column for column in needed if column not in known.values()]:
        found = ", ".join(cell[:40] for cell in header[:12] if cell)
        raise InputError(f"{place}: the header has no column {' or '.join(missing)}. Its columns are: {found}.")
    if not rows:
        raise InputError(f"{name}: there are no rows below the header.")
    kept = [position for position, cell in enumerate(header) if position in known or _is_data(cell, cells[:, position])]
    written = [unescape(header[position]) for position in kept]
    columns = [
        known.get(position, cell or f"column {position + 1}") for position, cell in zip(kept, written, strict=True)
    ]
    unknown = [column for position, column in zip(kept, columns, strict=True) if position not in known]
    _check_columns(place, columns, unknown, wanted, others)
    return Table(name, dict(zip(columns, written, strict=True)), unknown, cells[:, kept], rows, delimiter, title)


def _is_data(header: str, cells: np.ndarray) -> bool:
    return bool(header or cells.any()) and not is_remark(header) and not is_counter(header, cells)


def _find_header(text: str, needed: Spellings, wanted: Spellings, name: str) -> tuple[str, int]:
    """Return the delimiter and line under which a row has the most of the wanted columns."""
    best, best_score = None, (-1, False)
    top = "\n".join(line[: 2**18] for line in text[: 2**22].split("\n")[: _LINES_ABOVE_HEADER + 1])
    for delimiter in _DELIMITERS:
        try:
            for line, row in _file_records(top, delimiter, name):
                known = match_columns(row, wanted)
                named = sum(bool(row[position]) for position in known)
                # Any title splits at blanks, so they must give a header of nothing but wanted columns.
                if delimiter == " " and not 1 < named == sum(map(bool, row)):
                    continue
                is_row = sum(map(bool, row)) > 1  # a title fills one cell
                score = (2 * named + (len(needed) <= len(known)) * is_row, is_row)
                if score > best_score:
                    best, best_score = (delimiter, line), score
        except InputError:
            continue  # the quotes do not pair up under this delimiter, or the excerpt ends inside them
    if best is None:
        raise InputError(f"{name}: the file has no header row. It needs the columns {', '.join(needed or wanted)}.")
    return best


def _file_records(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row that is neither empty nor a comment."""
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
            if any(cells) and not cells[0].startswith("# "):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: this is not CSV ({error}). Is a quotation mark left open?") from None


def _frame_records(frame: pd.DataFrame) -> Iterator[tuple[int, list[str]]]:
    """Yield a DataFrame as a file would hold it. An index counts as a column if it has a name or holds times."""
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time") if not any(frame.index.names) else frame
        frame = frame.reset_index(drop=frame.index.name in frame.columns, allow_duplicates=True)
    yield 0, [str(column).strip() for column in frame.columns]
    values = frame.to_numpy(dtype=object)
    for number, (row, missing) in enumerate(zip(values, pd.isna(values), strict=True), start=1):
        yield number, [str(value).strip() for value in np.where(missing, "", row)]


def _body(
    records: Iterator[tuple[int, list[str]]], width: int, name: str, delimiter: str
) -> tuple[list[int], np.ndarray]:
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


def _check_columns(place: str, columns: list[str], unknown: list[str], wanted: Spellings, others: bool) -> None:
    present = {header_key(column): column for column in wanted if column in columns}
    for column, times in Counter(present.get(header_key(column), column) for column in columns).items():
        if times > 1:
            raise InputError(f"{place}: the header has the column {column} {times} times.")
    if others or not unknown:
        return
    absent = {header_key(column): column for column in wanted if column not in columns and column != "date"}
    for column in unknown:
        stem = header_key(re.split(r"[(\[]", column)[0])  # before a unit that is not known
        near = [key for key in absent if stem in map(header_key, wanted[absent[key]])]
        if near := near or get_close_matches(header_key(column)[:60], absent, n=1, cutoff=0.75):
            raise InputError(f"{place}: the column {column[:60]} is not known. Did you mean {absent[near[0]]}?")
    ignored = ", ".join(column[:40] for column in unknown[:12])
    message = f"{place}: these columns are not used: {ignored}. The known ones are {', '.join(wanted)}."
    warnings.warn(message, InputWarning, stacklevel=3)
