"""The changers that a grid offers for control: a net's own, or a range that is laid over a MATPOWER case's values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.grid.changers import KINDS, Changer
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part

Chosen = dict[str, dict[int, Changer]]  # by kind, and then by the number of the branch or bus

_ROUNDING = 1e-6  # of a step: a range that is this near to a whole number of steps has that number
_VALUES = {"tap": "tap", "shift": "shift_degree", "shunt": "bs_mvar"}


@dataclass(frozen=True)
class Range:
    """The values low, low + step, … up to high: of a ratio, of degrees, or of Mvar."""

    low: float
    high: float
    step: float

    def changer(self, kind: str, value: float) -> Changer:
        """Return the changer of an element that has this value. Position 0 is the step nearest to no effect."""
        idle = 1.0 if kind == "tap" else 0.0
        count = float(np.floor((self.high - self.low) / abs(self.step) + _ROUNDING))
        start = self.low if self.step > 0 else self.high
        below = float(np.clip(round((idle - start) / self.step), 0, count))
        neutral = round((idle - start) / self.step - below, 9) + 0.0
        position = neutral + (value - idle) / self.step
        return Changer(KINDS[kind].laws[0], position, 0.0 - below, count - below, self.step, neutral=neutral)


SHIFT_RANGE = Range(-30.0, 30.0, 1.0)  # a shift at or beyond its ends is a vector group, and no phase shifter


def value_of(grid: Grid, kind: str, number: Any) -> Any:
    return getattr(grid, KINDS[kind].element)[_VALUES[kind]].loc[number]


def usual_range(kind: str, value: float, tap_range: Range) -> Range:
    """A shunt is on or off."""
    if kind == "shunt":
        return Range(min(value, 0.0), max(value, 0.0), value)
    return tap_range if kind == "tap" else SHIFT_RANGE


def offered(grid: Grid, kind: str, tap_range: Range) -> dict[int, Changer]:
    """Return the changers of one kind among all that takes part."""
    element, column = KINDS[kind][:2]
    rows = getattr(grid, element)[takes_part(grid, element)]
    laid_over = rows[_VALUES[kind]][_lacks_range(grid, kind, rows)]
    found = {number: usual_range(kind, value, tap_range).changer(kind, value) for number, value in laid_over.items()}
    return dict(sorted((found | rows[column].dropna().to_dict()).items()))


def _lacks_range(grid: Grid, kind: str, rows: pd.DataFrame) -> pd.Series:
    """A net's fixed transformers, wards and iron losses have values too, but nothing that could move."""
    if kind == "shunt":
        of_nets = grid.branch[grid.branch["table"] != ""]
        return (rows["bs_mvar"] != 0) & ~rows.index.isin(of_nets[["from_bus", "to_bus"]].to_numpy().ravel())
    if kind == "tap":
        return (rows["table"] == "") & (rows["has_tap"] | (rows["tap"] != 1))
    is_interface = (rows["operator"] != "") & (rows["own_id"] < 0)
    return (rows["table"] == "") & ~is_interface & rows["shift_degree"].abs().between(0, SHIFT_RANGE.high, "neither")
