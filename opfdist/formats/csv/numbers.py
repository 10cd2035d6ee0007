"""Numbers as spreadsheets write them: 1234.5, 1234,5, 1.234,5, 1,234.5 or 1 234,5."""

import re
from collections.abc import Callable, Iterable

_PLAIN = re.compile(r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?|inf|infinity)", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '][0-9]{3})++(?:\.[0-9]*+)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '][0-9]{3})++(?:,[0-9]*+)?"),
}
DIGITS_AROUND_COMMA = re.compile("[0-9],[0-9]")
SHEET = ""  # stands for the delimiter of a sheet, whose numbers say nothing of the mark in its texts
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def parse_number(text: str, decimal_mark: Callable[[], str | None]) -> float:
    """Return the number, asking for the file's decimal mark only where it matters. Raises ValueError with the cause."""
    with_point, with_comma = _reading(text, "."), _reading(text, ",")
    if with_point is None or with_comma is None or with_point == with_comma:
        if (value := with_comma if with_point is None else with_point) is None:
            raise ValueError("is not a number")
        return value
    if (mark := decimal_mark()) is None:
        raise ValueError(
            f"could be {with_point:g} or {with_comma:g}; write it without a thousands mark, or with a fourth decimal"
        )
    return with_point if mark == "." else with_comma


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the mark that the file's unambiguous numbers use, else the one that goes with its delimiter, else None."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    if delimiter == SHEET:
        return None if any(map(DIGITS_AROUND_COMMA.search, marked)) else "."
    if delimiter != ";" and not any("," in cell for cell in marked):
        return "."
    shown, seen = set(), set()
    for cell in marked:
        marks = [mark for mark in ".," if _reading(cell, mark) is not None]
        if len(marks) == 1:
            shown.add(marks[0])
        elif marks:
            seen.add("." if "." in cell else ",")
    if shown:
        return shown.pop() if len(shown) == 1 else None
    usual = "," if delimiter == ";" else "."
    return usual if seen <= {usual} else None


def _reading(text: str, mark: str) -> float | None:
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    other = "," if mark == "." else "."
    if other not in text and _PLAIN.fullmatch(plain := text.replace(mark, ".")):
        return float(plain)
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(f"[{other} ']", "", text).replace(mark, "."))
    return None
