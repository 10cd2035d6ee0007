"""Finds the wanted columns in a table's header, and the columns that hold no data."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from functools import lru_cache

import numpy as np

from opfdist.errors import InputError, warn
from opfdist.formats.tables.units import split_unit

# A column is asked for by its name, or by several, of which the first is the one to use afterwards.
Column = str | tuple[str, ...]
Spellings = dict[str, tuple[str, ...]]

_REMARK = re.compile(r"(?:remark|comment|note|description)s?\d*")
_COUNTER = re.compile(r"|#|no|nr|number|(?:row|line|serial)(?:no)?|index|idx|id|counter|period|step|unnamed\d+")


def header_key(header: str) -> str:
    """Return a header without its letter case and punctuation."""
    return re.sub(r"[\W_]+", "", header.casefold()) or header


def spellings(columns: Sequence[Column]) -> Spellings:
    groups = [(column,) if isinstance(column, str) else column for column in columns]
    return {names[0]: names for names in groups}


def match_columns(header: list[str], wanted: Spellings) -> dict[int, str]:
    """Return the wanted columns by their position in this row. A header may give another unit than the column's."""
    keys = [header_key(cell) if cell or position == 0 else None for position, cell in enumerate(header)]
    known: dict[int, str] = {}
    for column, position in (*_by_spelling(keys, wanted), *_in_other_units(header, keys, wanted)):
        if position not in known and column not in known.values():
            known[position] = column
    return known


def is_data(header: str, cells: np.ndarray) -> bool:
    """Return whether a column is neither empty, nor a remark, nor the rows' numbers."""
    return bool(header or cells.any()) and not _REMARK.fullmatch(header_key(header)) and not is_counter(header, cells)


def is_counter(header: str, cells: np.ndarray) -> bool:
    """Return whether a column only numbers the rows, by its header and its rising whole numbers."""
    if not _COUNTER.fullmatch(header_key(header)):
        return False
    numbers = [re.fullmatch(r"([0-9]{1,15})(?:[.,]0*)?", cell) for cell in cells]
    return all(numbers) and bool((np.diff([int(number[1]) for number in numbers if number]) > 0).all())


def check_columns(place: str, columns: list[str], unknown: list[str], wanted: Spellings, others: bool) -> None:
    """Refuse a repeated column. Unless `others` are data, refuse a misspelt one, and warn of the rest."""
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
    warn(f"{place}: these columns are not used: {ignored}. The known ones are {', '.join(wanted)}.")


def _by_spelling(keys: list[str | None], wanted: Spellings) -> Iterator[tuple[str, int]]:
    for column, names in wanted.items():
        yield from ((column, keys.index(key)) for key in map(header_key, names) if key in keys)


def _in_other_units(header: list[str], keys: list[str | None], wanted: Spellings) -> Iterator[tuple[str, int]]:
    """Units of the column's own kind come first, because "initial (kvar)" is initial_mvar and not initial_mw."""
    stems = {column: _stems(names) for column, names in wanted.items()}
    starts, other_kinds = tuple(set().union(*stems.values())), []
    for position, key in enumerate(keys):
        name, unit = split_unit(header[position]) if key and key.startswith(starts) else ("", None)
        if unit is None:
            continue
        for column in (column for column in wanted if header_key(name) in stems[column]):
            header_unit = split_unit(column)[1]
            if header_unit and header_unit.kind == unit.kind:
                yield column, position
            elif header_unit or unit.kind != "power" or not unit.is_doubtful:  # "Load W" may be a name
                other_kinds.append((column, position))
    yield from other_kinds


@lru_cache
def _stems(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(header_key(split_unit(name)[0]) for name in names if name)
