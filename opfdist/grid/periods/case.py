"""A grid with its periods: all the input of a multi-stage OPF, read and checked."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.grid.periods.names import labels
from opfdist.grid.periods.schedule import Schedule


@dataclass(frozen=True)
class TimedCase:
    grid: Grid
    network: Network
    schedule: Schedule
    times: pd.DatetimeIndex  # at which the schedule's periods start
    model: str
    offset: int = 0  # the first period's number in the user's profile

    def between(self, start: int, stop: int) -> Self:
        schedule = self.schedule.between(start, stop)
        return replace(self, schedule=schedule, times=self.times[start:stop], offset=self.offset + start)

    def clock(self, period: int) -> str:
        time = self.times[period]
        return time.isoformat(" ", "seconds" if time.second else "minutes")

    def period_name(self, period: int) -> str:
        return f"period {self.offset + period} ({self.clock(period)})"

    def gen_name(self, gen: int) -> str:
        row = self.grid.gen.loc[[gen]]
        name = row["name"].iloc[0]
        return labels(self.grid, row)[0].replace("_", " ") + (f" ({name})" if name else "")
