"""PSS/E's records: the lines of a file as fields, and the records of one section as checked columns."""

import re
from collections.abc import Iterator, Sequence
from math import nan

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.faults import Faults
from opfdist.magnitudes import LARGEST

MAX_LINES = 1_000_000  # reading takes about 1.5 kB of memory for each
MAX_LINE_LENGTH = 10_000
_LARGEST_INTEGER = 10**9

# A field, and the comma or blanks after it. A quote that is doubled, or before a letter, is an apostrophe.
_FIELD = re.compile(r"""('[^']*(?:'(?:'|[^\W\d])[^']*)*'|"[^"]*"|[/'"].*|[^\s,'"/]*)\s*,?\s*""")


def unquoted(field: str) -> str:
    return field[1:-1].replace("''", "'") if field.startswith(("'", '"')) else field


class Lines:
    """Gives the fields of one line after another. Text keeps its quotes, and a field that is left out is ""."""

    def __init__(self, text: str, source: str) -> None:
        if text.count("\n") > MAX_LINES:
            raise InputError(f"{source}: the file is longer than the limit of {MAX_LINES:,} lines.")
        self.source = source
        self.number = 0  # of the line that was read last, from 1
        self._lines = text.rstrip().split("\n")

    @property
    def current(self) -> str:
        return self._lines[self.number - 1]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}: line {self.number}: {cause}.")

    def text(self) -> str | None:
        """Return the next line as it stands, or None at the end. Lines that start with @! are comments."""
        while self.number < len(self._lines):
            self.number += 1
            if not (line := self._lines[self.number - 1].strip()).startswith("@!"):
                return line
        return None

    def split(self, line: str) -> list[str]:
        """Return the fields of the line that was read last. A slash starts a comment."""
        if len(line) > MAX_LINE_LENGTH:
            raise self.error(f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters")
        fields = _FIELD.findall(line)[:-1]  # the pattern also matches the end of the line
        last = fields[-1] if fields else ""
        if last.startswith("/"):
            fields.pop()
        elif last.startswith(("'", '"')) and (len(last) == 1 or last[-1] != last[0]):
            raise self.error(f"a quotation mark has no partner, at {last[:30]}")
        return fields

    def record(self) -> list[str] | None:
        """Return the first line of the next record, or None at the end. Empty lines are passed over."""
        while (line := self.text()) is not None:
            if fields := self.split(line):
                return fields
        return None

    def peek(self) -> list[str] | None:
        number, fields = self.number, self.record()
        self.number = number
        return fields

    def continuation(self, what: str) -> list[str]:
        """Return a further line of a record. If it is empty, all its fields take their defaults."""
        line = self.text()
        if line is None or is_quit(fields := self.split(line)):
            raise self.error(f"the file ends within {what}, so it is cut short")
        return fields

    def count(self, fields: list[str], at: int, name: str, default: int = 0) -> int:
        """Return the size of a field that decides how many lines its record has."""
        given = unquoted(fields[at]).strip() if at < len(fields) else ""
        if given and not re.fullmatch(r"[+-]?[0-9]{1,9}(\.0*)?", given):
            raise self.error(f"{name} is {given[:30]}, but must be a whole number")
        return abs(int(float(given))) if given else default

    def section(self, title: str) -> Iterator[list[str]]:
        """Yield the first line of each record, up to the 0 that ends the section. A Q ends this and all the rest."""
        while (fields := self.record()) is not None:
            if is_quit(fields):
                self.number -= 1
                return
            if is_end(fields):
                return
            yield fields
        raise self.error(
            f"the file ends before the end of the {title} data, so it is cut short. If it is whole, add a last line Q"
        )


def is_end(fields: list[str]) -> bool:
    return fields[0] == "0" or (len(fields) == 1 and unquoted(fields[0]) == "0")


def is_quit(fields: list[str]) -> bool:
    return fields in (["Q"], ["q"])


class Records:
    """The records of one section, by the names that RAWX gives their fields.

    `layout` lists the fields of each line of a record. `places` holds the line on which each record starts, or its
    row in the RAWX table `table`.
    """

    def __init__(self, source: str, title: str, layout: Sequence[Sequence[str]], table: str = "") -> None:
        self.source, self.title, self._table = source, title, table
        self.places: list[int] = []
        self._widths = [len(line) for line in layout]
        self._rows: list[list[list[str]]] = [[] for _ in layout]
        self._at = {name: (line, column) for line, names in enumerate(layout) for column, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.places)

    def add(self, place: int, *lines: list[str]) -> None:
        self.places.append(place)
        for line, (rows, width) in enumerate(zip(self._rows, self._widths, strict=True)):
            rows.append(lines[line][:width] if line < len(lines) else [])

    def fields(self, name: str) -> list[str]:
        """Return a field of every record, as the file spells it."""
        if name not in self._at:
            return [""] * len(self)
        line, column = self._at[name]
        return [row[column] if column < len(row) else "" for row in self._rows[line]]

    def texts(self, name: str, default: str = "") -> list[str]:
        return [unquoted(field).strip() or default for field in self.fields(name)]

    def numbers(self, name: str, default: float | Array | None = 0.0) -> Array:
        """Return a field as numbers. With the default None, every record must have it."""
        fields = self.fields(name)
        is_given = np.fromiter(map(bool, fields), bool, len(fields))
        values = np.fromiter(map(_number, filter(None, fields)), float)
        numbers = np.zeros(len(fields))
        numbers[is_given] = values
        self.refuse(~(np.abs(numbers) <= LARGEST), name, f"is {{}}, but must be a number within ±{LARGEST:g}", fields)
        if default is None:
            self.refuse(~is_given, name, "is missing")
            return numbers
        return np.where(is_given, numbers, default)

    def integers(self, name: str, default: int | None = 0, allowed: range | None = None) -> Array:
        numbers = self.numbers(name, default)
        is_whole = (numbers % 1 == 0) & (np.abs(numbers) < _LARGEST_INTEGER)
        self.refuse(~is_whole, name, "is {}, but must be a whole number of at most 9 digits", numbers)
        if allowed is not None:
            is_outside = (numbers < allowed[0]) | (numbers > allowed[-1])
            self.refuse(is_outside, name, f"is {{}}, but must be from {allowed[0]} to {allowed[-1]}", numbers)
        return numbers.astype(np.int64)

    def positive(self, name: str, default: float | Array | None, where: Array) -> Array:
        """Return a field that is divided by. It must be above 0 `where` it counts, and is made 1 if not."""
        numbers = self.numbers(name, nan if default is None else default)
        self.refuse(where & np.isnan(numbers), name, "is missing")
        is_positive = numbers > 1 / _LARGEST_INTEGER
        self.refuse(where & ~is_positive, name, "is {}, but must be above 0", numbers)
        return np.where(is_positive, numbers, 1.0)

    def is_on(self, name: str = "stat") -> Array:
        return self.integers(name, 1, range(2)) == 1

    def refuse(self, wrong: Array, name: str, cause: str, *columns: Sequence[object] | Array) -> None:
        """Raise an InputError for the records that are `wrong` in the field `name`, with `columns` in the braces."""
        if not wrong.any():
            return
        line = self._at.get(name, (0, 0))[0]

        def place(row: int) -> str:
            if self._table:
                return f"row {self.places[row]} of the table {self._table}"
            return f"line {self.places[row] + line} ({self.title} data)"

        faults = Faults(self.source)
        faults.rows(self.title, wrong, f"{name.upper()} {cause}".lstrip(), *columns, label=place)
        faults.raise_any()


def _number(field: str) -> float:
    """Fortran may write 1.5D-3, and some programs quote their numbers. Anything else is NaN."""
    try:
        return float(field) if "_" not in field else nan
    except ValueError:
        plain = unquoted(field).strip().upper().replace("D", "E")
        return float(plain) if re.fullmatch(r"[+-]?(\d+(\.\d*)?|\.\d+)(E[+-]?\d+)?", plain) else nan
