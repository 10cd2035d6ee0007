"""The homes' net load over time."""

from dataclasses import dataclass

import pandas as pd

from opfdist.arrays import Array


@dataclass(frozen=True)
class NetLoad:
    """Load less generation in kW, as times × homes. A time is the start of its step. NaN marks a missing day."""

    source: str
    times: pd.DatetimeIndex
    step_hours: float
    homes: list[str]
    kw: Array
    notes: tuple[str, ...] = ()
