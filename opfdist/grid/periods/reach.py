"""What ramps and storage can reach at best. These bounds hold for every dispatch, so they need no solve."""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.periods.schedule import Schedule

_LONGEST_SWING = 96  # periods


def output_range(schedule: Schedule) -> tuple[Array, Array]:
    """Return the least and the most P that each generator can reach in each period, given the periods before."""
    ramps = schedule.ramps
    lowest, highest = schedule.p_min.copy(), schedule.p_max.copy()
    low = high = ramps.p_initial
    for period in range(len(schedule)):
        low = lowest[period] = np.fmax(lowest[period], low - ramps.down)
        high = highest[period] = np.fmin(highest[period], high + ramps.up)
    return lowest, highest


def energy_range(schedule: Schedule) -> tuple[Array, Array]:
    """Return the least and the most energy that each storage unit can hold after the last period."""
    units, converters = schedule.storage, schedule.converters()
    low = high = units.e_initial
    for p_min, p_max in zip(schedule.p_min[:, converters], schedule.p_max[:, converters], strict=True):
        # Charging and discharging at once can waste energy, so only the converter's own limit bounds the fall.
        fall = units.discharge_max / units.discharge_efficiency
        rise = np.where(p_min < 0, -p_min * units.charge_efficiency, -p_min / units.discharge_efficiency)
        low = np.maximum(units.retention * low - schedule.hours * np.maximum(fall, p_max), units.e_min)
        high = np.minimum(units.retention * high + schedule.hours * rise, units.e_max)
    return low, high


@dataclass(frozen=True)
class Swing:
    """A change of the total load between two periods, and the most by which generation can change the same way."""

    start: int
    end: int
    is_rise: bool
    load: float  # both count in the swing's direction
    reach: float

    @property
    def gap(self) -> float:
        return self.load - self.reach


def steep_swings(schedule: Schedule, margin: float) -> list[Swing]:
    """Return, for each period that has one, the swing into it that most exceeds the ramps. Losses are left out."""
    ramps, demand = schedule.ramps, schedule.load.real.sum(axis=1)
    if not ramps.links_p.any():
        return []
    lowest, highest = output_range(schedule)
    worst: dict[int, Swing] = {}
    for lag in range(1, min(len(schedule), _LONGEST_SWING + 1)):
        change = demand[lag:] - demand[:-lag]
        rise = np.minimum(lag * ramps.up, highest[lag:] - lowest[:-lag]).sum(axis=1)
        fall = np.minimum(lag * ramps.down, highest[:-lag] - lowest[lag:]).sum(axis=1)
        for sign, reach in ((1, rise), (-1, fall)):
            for start in np.flatnonzero(sign * change - reach > margin).tolist():
                swing = Swing(start, start + lag, sign > 0, float(sign * change[start]), float(reach[start]))
                worst[swing.end] = max(worst.get(swing.end, swing), swing, key=lambda found: found.gap)
    return [worst[end] for end in sorted(worst)]
