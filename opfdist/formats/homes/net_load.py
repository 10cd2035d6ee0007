"""The homes' net load over time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.csv.units import split_unit


@dataclass(frozen=True)
class NetLoad:
    """Load less generation in kW, as times × homes. A time is the start of its step. NaN marks a missing day."""

    source: str
    times: pd.DatetimeIndex
    step_hours: float
    homes: list[str]
    kw: Array
    notes: tuple[str, ...] = ()


class HomeFinder:
    """Finds a home by its name in any letter case, with or without the unit that a header adds to it."""

    def __init__(self, homes: Sequence[str]) -> None:
        self._homes = homes
        self._exact = {home.casefold(): position for position, home in enumerate(homes)}

    def position(self, name: str) -> int | None:
        position = self._exact.get(name.casefold(), self._exact.get(home_name(name)))
        return self._without_units.get(_without_unit(name)) if position is None else position

    @cached_property
    def _without_units(self) -> dict[str, int | None]:
        """A name that two homes share finds neither."""
        positions: dict[str, int | None] = {}
        for position, name in enumerate(map(_without_unit, self._homes)):
            positions[name] = None if name in positions else position
        return positions


def _without_unit(header: str) -> str:
    name, unit = split_unit(header)
    return (name if unit and unit.kind in ("power", "energy") else header).casefold()


def home_name(text: str) -> str:
    """Return a name without the ".0" that a column of numbers gains in a spreadsheet or DataFrame."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)
