"""Collect the faults of a case, so that one message reports them all."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opfdist.errors import InputError
from opfdist.words import shown

_SHOWN_OF_A_KIND = 10


class Faults:
    """The faults found so far, each with its table, row and cause."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._lines: list[str] = []
        self._count = 0

    def add(self, fault: str) -> None:
        """Record one fault."""
        self._lines.append(fault)
        self._count += 1

    def rows(
        self, table: str, wrong: np.ndarray, cause: str, *columns: Any, label: Callable[[int], str] | None = None
    ) -> None:
        """Record a fault in each row where `wrong` holds, with that row's `columns` in the braces of `cause`.

        Rows count from 1 unless `label` names them.
        """
        rows = np.flatnonzero(wrong)
        for row in rows[:_SHOWN_OF_A_KIND]:
            place = f"{table} row {row + 1}" if label is None else label(int(row))
            self._lines.append(f"{place}: {cause.format(*(shown(column[row]) for column in columns))}")
        if len(rows) > _SHOWN_OF_A_KIND:
            self._lines.append(f"and {len(rows) - _SHOWN_OF_A_KIND} more of this kind in {table}")
        self._count += len(rows)

    def raise_any(self) -> None:
        """Raise an InputError that lists the faults, if there are any."""
        if self._count == 1:
            raise InputError(f"{self.source}: {self._lines[0]}.")
        if self._count:
            raise InputError("\n  ".join([f"{self.source} has {self._count} faults:", *self._lines]))
