"""The steps of a RAW file's tap changers, phase shifters and switched shunts, and its impedance corrections."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.psse.sections import Case
from opfdist.grid.changers import Changer

_RATIO_TABLE = (0.5, 1.5)  # a correction table that reaches beyond these is one of angles


class Corrections:
    """The tables that scale a transformer's impedance with its ratio or its angle."""

    def __init__(self, case: Case) -> None:
        records = case["impcor"]
        numbers, points = records.integers("itable", None), records.numbers("tap")
        factors = records.numbers("refact") + 1j * records.numbers("imfact")
        rows = np.flatnonzero(factors)
        rows = rows[np.argsort(points[rows], kind="stable")]
        groups = pd.Series(rows).groupby(numbers[rows]).indices
        self.tables = {int(number): (points[rows[own]], factors[rows[own]]) for number, own in groups.items()}

    def factor(self, table: int, ratio: Any, angle: Any) -> Any:
        """Return the factor, which is linear between a table's points and constant beyond them."""
        points, factors = self.tables[table]
        is_by_ratio = _RATIO_TABLE[0] <= points[0] and points[-1] <= _RATIO_TABLE[1]
        return np.interp(ratio if is_by_ratio else angle, points, factors)


class Windings(NamedTuple):
    """One winding of the transformers in `rows`. The arrays but `outer` cover all the file's transformers."""

    number: int
    rows: Array
    ratio: Array  # in per unit of its bus's base voltage
    ratio_unit: Array  # the ratio for which an RMA or RMI of 1 stands
    is_corrected_between: Array  # whether its correction applies between buses, and so to all three windings
    outer: list[Array] | None  # the three buses of three-winding transformers


def winding_changers(case: Case, windings: Windings, corrections: Corrections) -> dict[str, Array]:
    return {}


def shunt_changers(case: Case, rows: Array) -> list[Changer | None]:
    return [None] * len(rows)
