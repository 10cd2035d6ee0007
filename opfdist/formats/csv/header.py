"""Finds the wanted columns in a table's header, and the columns that hold no data."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from opfdist.formats.csv.units import split_unit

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


def is_remark(header: str) -> bool:
    return bool(_REMARK.fullmatch(header_key(header)))


def is_counter(header: str, cells: np.ndarray) -> bool:
    """Return whether a column only numbers the rows, by its header and its rising whole numbers."""
    if not _COUNTER.fullmatch(header_key(header)):
        return False
    numbers = [re.fullmatch(r"([0-9]{1,15})(?:[.,]0*)?", cell) for cell in cells]
    return all(numbers) and bool((np.diff([int(number[1]) for number in numbers if number]) > 0).all())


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
            own = split_unit(column)[1]
            if own and own.kind == unit.kind:
                yield column, position
            elif own or unit.kind != "power" or not unit.is_doubtful:  # "Load W" may be a name
                other_kinds.append((column, position))
    yield from other_kinds


@lru_cache
def _stems(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(header_key(split_unit(name)[0]) for name in names if name)
