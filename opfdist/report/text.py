"""Numbers, times and sentences as text."""

import math
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array

MISSING = "-"
_WIDTH = 100  # of a line in the terminal
_LISTED = 6  # entries of a list that are shown
_NOISE = 1e-5  # of a power or a sum of money; less is what an interior point leaves
_UNITS = {unit.lower(): unit for unit in ("MW", "Mvar", "MVA", "MWh", "kW", "kWh", "pu")}
_UNITS |= {"kw2": "kW²", "percent": "%"}
_CLAUSE_END = re.compile(r"(?<=\.) (?=[A-Z])|(?<=;) (?!--)|(?<=limits:) |(?<=limit:) ")


def amount(value: float) -> str:
    """Return a power, an energy or a price with four digits, or more where they all stand before the point."""
    if not math.isfinite(value):
        return MISSING
    if abs(value) < _NOISE:
        return "0"
    exponent = int(f"{value:.3e}".partition("e")[2])
    return f"{value:,.{max(3 - exponent, 0)}f}"


def money(value: float) -> str:
    return f"{value:,.2f}" if 100 <= abs(value) < math.inf else amount(value)


def amounts(values: Array, decimals: int | None = None, fewest: int = 0) -> list[str]:
    """Return a column with one number of decimals: four to six digits of the largest, and if possible three of most."""
    sizes = np.abs(values[np.isfinite(values)])
    if decimals is None and (largest := sizes.max(initial=0)) >= _NOISE:
        top, usual = np.floor(np.log10([largest, np.median(sizes[sizes >= _NOISE * largest])]))
        decimals = int(np.clip(np.clip(2 - usual, 3 - top, 5 - top), fewest, 5))
    return [f"{value:z,.{decimals or 0}f}" if math.isfinite(value) else "" for value in values]


def span(low: float, high: float) -> str:
    """Return a range, or one number where its ends read the same."""
    return " to ".join(dict.fromkeys([amount(low), amount(high)]))


def clock(times: Any, among: Any = None) -> list[str]:
    """Return times to the minute. The date is left out if all those `among` which they stand share one."""
    every = pd.DatetimeIndex(times if among is None else among)
    form = "%H:%M" if every.normalize().nunique() == 1 else "%Y-%m-%d %H:%M"
    return list(pd.DatetimeIndex(times).strftime(form))


def in_lines(opening: str, message: str) -> str:
    """Return both on one line if they fit. Otherwise each sentence, and each item of a list, starts a line."""
    if len(whole := f"{opening} {message}".rstrip()) <= _WIDTH:
        return whole
    clauses = [clause for line in message.splitlines() for clause in _CLAUSE_END.split(line)]
    if clauses and (len(clauses) == 1 or len(opening) + len(clauses[0]) < _WIDTH):
        opening += f" {clauses.pop(0)}"
    lines, is_item = [wrapped(opening)], opening.endswith(("limit:", "limits:"))
    for clause in clauses:
        lines.append(wrapped(clause, "    " if is_item else "  "))
        is_item = clause.endswith((":", ";"))
    return "\n".join(lines)


def wrapped(text: str, first: str = "", further: str | None = None) -> str:
    """Return lines that start with `first`, and then with `further`. A flag or a path stays whole."""
    further = f"{first}  " if further is None else further
    wrapper = textwrap.TextWrapper(_WIDTH, first, further, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, text.splitlines()))


def cost(value: float) -> str:
    return f"{value:.9g}" if math.isfinite(value) else MISSING


def small(value: float) -> str:
    return MISSING if not math.isfinite(value) else f"{value:.1e}" if value else "0"


def figure_rows(figures: Mapping[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Return a label and a text for each figure. A key's last word becomes the unit, where it is one."""
    rows = []
    for key, value in figures.items():
        words = f"{prefix}{key}".replace("_", " ")
        if isinstance(value, Mapping) and len(value) <= 2 * _LISTED:
            rows += figure_rows(value, f"{words}: ")
            continue
        label, _, last = words.rpartition(" ")
        has_unit = label and last in _UNITS and isinstance(value, Real)
        rows.append((label, f"{readable(value)} {_UNITS[last]}") if has_unit else (words, readable(value)))
    return rows


def readable(value: Any, digits: int = 7) -> str:
    """Return any figure as a short text."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value) + 0.0
        if 0 < abs(number) < 1e-4:
            return small(number)
        is_long = 10**digits <= abs(number) < 1e12
        return MISSING if math.isnan(number) else f"{number:.0f}" if is_long else f"{number:.{digits}g}"
    if isinstance(value, list | tuple | Mapping):
        if len(value) > _LISTED or any(isinstance(entry, Mapping) for entry in value):
            return f"{len(value):,} entries"
        if isinstance(value, Mapping):
            return ", ".join(f"{key} {readable(entry)}" for key, entry in value.items()) or MISSING
        return ", ".join(map(readable, value)) or MISSING
    return MISSING if value is None else str(value)


def align(rows: Sequence[Sequence[str]], indent: str = "", right: Collection[int] = ()) -> str:
    """Return rows as lines with their cells in columns. The columns numbered in `right` are set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.rjust(widths[at]) if at in right else cell.ljust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    )
    return "\n".join(indent + line.rstrip() for line in lines)
