"""The homes' net load over time."""

import re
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


def home_name(text: str) -> str:
    """Return a name without the ".0" that a column of numbers gains in a spreadsheet or DataFrame."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)
