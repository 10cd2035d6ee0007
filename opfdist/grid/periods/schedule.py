"""The data of a multi-stage OPF as the models read it, in per unit and hours. It needs NumPy alone.

The bounds on what ramps and storage can reach hold for every dispatch, so they need no solve.
"""

from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.costs import Polynomial
from opfdist.grid.network import Network, Table

_LONGEST_SWING = 96  # periods


@dataclass(frozen=True)
class Ramps(Table):
    """A row for each generator of the network."""

    up: Array  # the largest rise of P from one period to the next, or inf
    down: Array
    penalty: Array  # the price of a squared change in P or Q
    p_initial: Array  # the dispatch before the first period; NaN leaves that period free
    q_initial: Array
    links_p: Array  # whether a change in P is priced or can meet a limit, so that the models must hold it
    links_q: Array


@dataclass(frozen=True)
class Storage(Table):
    """A row for each storage unit, under the id of the generator that stands for its converter."""

    charge_max: Array  # on the grid's side
    discharge_max: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    retention: Array  # the share of the energy that is left after one period
    e_min: Array
    e_max: Array
    e_initial: Array
    e_final_min: Array  # the limits after the last period
    e_final_max: Array

    @property
    def is_lossy(self) -> Array:
        return (self.charge_efficiency < 1) | (self.discharge_efficiency < 1)


@dataclass(frozen=True)
class Schedule:
    """The arrays have a row for each period, and a column for each of the network's loads or generators."""

    hours: float  # the length of a period
    load: Array  # complex, consumed
    p_min: Array
    p_max: Array
    price: Array  # of a MWh, on top of the generator's cost curve
    fee: Array  # for an hour, on top of it too
    # Which columns differ from the network's own data in any period of the whole run.
    load_varies: Array
    limits_vary: Array
    is_priced: Array
    ramps: Ramps
    storage: Storage

    def __len__(self) -> int:
        return len(self.load)

    def network_at(self, network: Network, period: int) -> Network:
        """Return the network with one period's loads, limits and costs."""
        curves = network.gens.cost_p.copy()
        for k in np.flatnonzero(self.is_priced):  # these have a polynomial, or no curve
            extra = float(self.fee[period, k]), float(self.price[period, k])
            pairs = zip_longest(extra, curves[k].coefficients if curves[k] else (), fillvalue=0.0)
            curves[k] = Polynomial(tuple(map(sum, pairs)))
        gens = replace(network.gens, p_min=self.p_min[period], p_max=self.p_max[period], cost_p=curves)
        return replace(network, loads=replace(network.loads, power=self.load[period]), gens=gens)

    def peak(self, network: Network) -> Network:
        """Return the network with each load and limit at its largest, and the prices of the most loaded period."""
        busiest = self.network_at(network, int(self.load.real.sum(axis=1).argmax()))
        load = self.load[np.abs(self.load).argmax(axis=0), np.arange(self.load.shape[1])]
        gens = replace(busiest.gens, p_min=self.p_min.min(axis=0), p_max=self.p_max.max(axis=0))
        return replace(busiest, loads=replace(busiest.loads, power=load), gens=gens)

    def between(self, start: int, stop: int) -> Self:
        """Return the periods from start up to stop. The initial values stay; the final ones only at the true end."""
        rows, storage = slice(start, stop), self.storage
        if stop < len(self):
            storage = replace(storage, e_final_min=storage.e_min, e_final_max=storage.e_max)
        return replace(
            self,
            load=self.load[rows],
            p_min=self.p_min[rows],
            p_max=self.p_max[rows],
            price=self.price[rows],
            fee=self.fee[rows],
            storage=storage,
        )

    def within(self, network: Network, region: Network) -> Self:
        """Return the share of one region of the network."""
        loads, gens = np.isin(network.loads.id, region.loads.id), np.isin(network.gens.id, region.gens.id)
        return replace(
            self,
            load=self.load[:, loads],
            p_min=self.p_min[:, gens],
            p_max=self.p_max[:, gens],
            price=self.price[:, gens],
            fee=self.fee[:, gens],
            load_varies=self.load_varies[loads],
            limits_vary=self.limits_vary[gens],
            is_priced=self.is_priced[gens],
            ramps=self.ramps.take(gens),
            storage=self.storage.take(np.isin(self.storage.id, region.gens.id)),
        )

    def window(self, start: int, stop: int) -> Self:
        """Return periods of a receding horizon. Short of the true end, storage must not be left empty for free.

        It ends no lower than the straight line from its initial to its final charge, and no higher than leaves the
        final charge within reach.
        """
        part, units, left = self.between(start, stop), self.storage, len(self) - stop
        if not left:
            return part
        lower = units.e_initial + (units.e_final_min - units.e_initial) * stop / len(self)
        upper = units.e_final_max + left * self.hours * units.discharge_max / units.discharge_efficiency
        return replace(part, storage=replace(units, e_final_min=lower, e_final_max=np.clip(upper, lower, units.e_max)))

    def starting_from(self, pg: Array, qg: Array, energy: Array) -> Self:
        """Return the same periods after another dispatch and charge."""
        ramps = replace(self.ramps, p_initial=pg, q_initial=qg)
        return replace(self, ramps=ramps, storage=replace(self.storage, e_initial=energy))

    def converters(self) -> Array:
        """Return each storage unit's position among the generators."""
        order = np.argsort(self.ramps.id)
        return order[np.searchsorted(self.ramps.id, self.storage.id, sorter=order)]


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
