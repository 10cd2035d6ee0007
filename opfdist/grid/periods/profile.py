"""A profile: what the loads draw, what the generators can give and what they cost, period by period."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule
from opfdist.grid.periods.step import step_seconds

MAX_VALUES = 50_000_000  # periods × elements; beyond this the arrays alone take gigabytes
_BY_PERIOD = ("load", "p_min", "p_max", "price", "fee")
GROUPS = ("pv", "sgen")  # the tables of units whose power follows the weather


@dataclass(frozen=True)
class Profile:
    """The arrays have a row for each period and a column for each row of Grid.load or Grid.gen, in MW and Mvar."""

    times: pd.DatetimeIndex  # at which the periods start
    hours: float
    load: Array  # complex, consumed
    p_min: Array
    p_max: Array
    price: Array  # of a MWh
    fee: Array  # for an hour
    has_own_price: Array  # for each generator, whether the price replaces its cost curve; else the two add to it
    notes: tuple[str, ...] = ()

    @classmethod
    def flat(cls, grid: Grid, times: pd.DatetimeIndex, hours: float) -> Self:
        """Return the profile in which every period is the case as it stands."""
        gen, load, zeros = grid.gen, grid.load, np.zeros(len(grid.gen))
        if len(times) * (len(gen) + len(load)) > MAX_VALUES:
            raise InputError(
                f"{len(times):,} periods are too many for {grid.name}. "
                "Cut the profile into shorter ones, and solve each with --horizon."
            )
        columns = (load["p_mw"] + 1j * load["q_mvar"], gen["p_min_mw"], gen["p_max_mw"], zeros, zeros)
        load, p_min, p_max, price, fee = (np.tile(np.asarray(column), (len(times), 1)) for column in columns)
        return cls(times, hours, load, p_min, p_max, price, fee, np.zeros(len(gen), bool))

    def limit(self, grid: Grid, position: int, available_mw: Array) -> None:
        """Cap a generator's power in both directions. A Pmin above the cap follows it, and so does a fixed unit."""
        gen = grid.gen.iloc[position]
        low, high = gen["p_min_mw"], gen["p_max_mw"]
        if low == high:
            self.p_min[:, position] = self.p_max[:, position] = available_mw if high >= 0 else -available_mw
            return
        self.p_min[:, position] = np.clip(low, -available_mw, available_mw)
        self.p_max[:, position] = np.clip(high, -available_mw, available_mw)
        is_attached = grid.is_study and not grid.is_one_case
        if is_attached and isinstance(gen["cost_p"], Polynomial) and not self.has_own_price[position]:
            self._spare_what_is_absent(gen, position)

    def _spare_what_is_absent(self, gen: pd.Series, position: int) -> None:
        """A study prices curtailment and shedding against a unit's full size. What is not there is not lost."""
        curve = gen["cost_p"]
        if gen["table"] in GROUPS:
            self.fee[:, position] = curve(0.0) * (self.p_max[:, position] / gen["p_max_mw"] - 1)
        elif gen["table"] == "flexible_load":  # its quadratic curve moves along with its size
            shift = gen["p_min_mw"] - self.p_min[:, position]
            self.fee[:, position] = curve(shift) - curve(0.0)
            self.price[:, position] = 2 * (*curve.coefficients, 0.0, 0.0)[2] * shift

    def coarsened(self, step: str | None) -> Self:
        """Return the means over periods of this length, which keep each element's energy."""
        if step is None:
            return self
        ratio = (step_seconds(step) or 0) / 3600 / self.hours
        count, minutes = round(ratio), f"{60 * self.hours:g} min"
        if count < 1 or not np.isclose(ratio, count):
            raise InputError(f"The step {step} is not a whole multiple of the profile's own, which is {minutes}.")
        if len(self.times) % count:
            raise InputError(f"The profile's {len(self.times)} periods of {minutes} do not fill whole steps of {step}.")

        def means(values: Array) -> Array:
            blocks = values.reshape(len(values) // count, count, values.shape[1])
            is_constant = (blocks == blocks[:, :1]).all(axis=1)  # these must stay exact, to count as unchanged
            return np.where(is_constant, blocks[:, 0], blocks.mean(axis=1))

        arrays: dict[str, Any] = {name: means(getattr(self, name)) for name in _BY_PERIOD}
        return replace(self, times=self.times[::count], hours=self.hours * count, **arrays)

    def reprice(self, positions: Array | list[int], prices: Array) -> None:
        self.price[:, positions], self.fee[:, positions], self.has_own_price[positions] = prices[:, None], 0.0, True


@dataclass(frozen=True)
class RampLimits:
    """An entry for each row of Grid.gen, as injections."""

    up_mw_per_h: Array
    down_mw_per_h: Array
    initial_mw: Array  # NaN where the first period is free
    initial_mvar: Array


@dataclass(frozen=True)
class TimedSchedule:
    """A profile as the models read it, with its network and its times."""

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
