"""A schedule with its network and its times."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule


@dataclass(frozen=True)
class TimedSchedule:
    network: Network  # whose loads and generators are the schedule's columns
    schedule: Schedule
    times: pd.DatetimeIndex  # at which the periods start
    offset: int = 0  # the first period's number in the user's profile

    def between(self, start: int, stop: int) -> Self:
        schedule = self.schedule.between(start, stop)
        return replace(self, schedule=schedule, times=self.times[start:stop], offset=self.offset + start)

    def clock(self, period: int) -> str:
        time = self.times[period]
        return time.isoformat(" ", "seconds" if time.second else "minutes")

    def period_name(self, period: int) -> str:
        return f"period {self.offset + period} ({self.clock(period)})"
