"""What reading a net has to tell the user: the faults that stop it, and notes on what it decided."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from opfdist.grid.faults import Faults
from opfdist.words import listed


class Report(Faults):
    """Faults and notes whose rows are named by the net's table and index."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def copy(self) -> "Report":
        return deepcopy(self)

    def fault(self, table: str, rows: Any, cause: str) -> None:
        """Record a fault of these rows, given as ids or as a mask, if there are any."""
        if place := _place(table, rows):
            self.add(f"{place}: {cause}")

    def note(self, table: str, rows: Any, remark: str) -> None:
        """Record a note on these rows, given as ids or as a mask, if there are any."""
        if place := _place(table, rows):
            self.notes.append(f"{place}: {remark}.")

    def warn(self, table: str, rows: Any, remark: str) -> None:
        """Record a note that is also a warning, because a script that reads only the net would miss it."""
        if _place(table, rows):
            self.note(table, rows, remark)
            self.warnings.append(f"{self.source}: {self.notes[-1]}")


def _place(table: str, rows: Any) -> str:
    if isinstance(rows, pd.Series) and rows.dtype == bool:
        rows = rows.index[rows.to_numpy()]
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    return f"{table} {listed(rows)}" if len(rows) else ""
