"""The data of a multi-stage OPF as the models read it, in per unit and hours. It needs NumPy alone.

The bounds on what ramps and storage can reach hold for every dispatch, so they need no solve.
"""

from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.costs import Polynomial
from opfdist.grid.network import Network, Table

_OVERLAP = 1e-3  # of a storage unit's rating
_LONGEST_SWING = 96  # periods
# What else a profile may set for single elements, with their kind of element. A share multiplies the rating.
SERIES = {"rating": "branch", "rating_share": "branch", "vm_min": "bus", "vm_max": "bus"}
SERIES |= dict.fromkeys(("outflow", "e_min", "e_max"), "gen")
_BY_PERIOD = ("load", "p_min", "p_max", "price", "fee")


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
    outflow: Array  # the power that leaves the store in the last period, as heat does

    @property
    def is_lossy(self) -> Array:
        return (self.charge_efficiency < 1) | (self.discharge_efficiency < 1)

    @property
    def is_two_way(self) -> Array:
        """Which units could waste energy by charging and discharging at once."""
        return self.is_lossy & (self.charge_max > 0) & (self.discharge_max > 0)

    def overlap(self, charge: Array, discharge: Array) -> Array:
        """Return the power that flows both ways, as a share of each unit's rating. A mere trace counts as 0."""
        rating = np.minimum(self.charge_max, self.discharge_max)
        both, rating = np.minimum(charge, discharge), np.where(np.isfinite(rating) & (rating > 0), rating, 1.0)
        return np.where(both > _OVERLAP * rating, both / rating, 0.0)


@dataclass(frozen=True)
class Stays(Table):
    """A row for each flexible load, under the id of the generator that stands for it."""

    arrival: Array  # in periods since the start of the whole profile
    departure: Array
    p_min: Array  # the generator's limits while the load is present
    p_max: Array
    energy: Array
    emptied: Array  # the energy delivered at which its battery is empty, and that at which it is full
    filled: Array
    price: Array  # of a MWh that is not delivered, or inf
    has_choice: Array  # otherwise it must draw all that it can, or as little, and the schedule fixes its power

    def shares(self, period: Array | int) -> Array:
        """Return the share of a period for which each load is present."""
        return np.maximum(np.minimum(self.departure, period + 1) - np.maximum(self.arrival, period), 0)

    def evenly_by(self, time: Array | int) -> Array:
        """Return the energy that each load has at this time, if it draws the same power throughout its stay."""
        return self.energy * np.clip((time - self.arrival) / (self.departure - self.arrival), 0, 1)

    def most_at_once(self) -> int:
        """Return the most loads that stay across one border between periods."""
        borders = np.unique(np.floor(self.arrival) + 1)[:, None]
        return int(((self.arrival < borders) & (self.departure > borders) & self.has_choice).sum(axis=1).max(initial=0))


@dataclass(frozen=True)
class Series:
    """A figure of some elements that changes with time, such as one of the `SERIES`."""

    ids: Array
    values: Array  # by period and element

    def over(self, ids: Array, usual: Array) -> Array:
        """Return, by period, the values of the elements with these ids. Those that it lacks have their `usual` ones."""
        values, is_set = np.tile(np.asarray(usual, float), (len(self.values), 1)), np.isin(ids, self.ids)
        order = np.argsort(self.ids)
        values[:, is_set] = self.values[:, order[np.searchsorted(self.ids, ids[is_set], sorter=order)]]
        return values

    def of(self, ids: Array) -> "Series":
        is_kept = np.isin(self.ids, ids)
        return Series(self.ids[is_kept], self.values[:, is_kept])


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
    stays: Stays | None = None
    series: dict[str, Series] = field(default_factory=dict)  # by their names in `SERIES`

    def __len__(self) -> int:
        return len(self.load)

    def network_at(self, network: Network, period: int) -> Network:
        """Return the network with one period's loads, limits and costs."""
        network = self.between(period, period + 1).with_grid_limits(network) if self.series else network
        curves = network.gens.cost_p.copy()
        for k in np.flatnonzero(self.is_priced):  # these have a polynomial, or no curve
            extra = float(self.fee[period, k]), float(self.price[period, k])
            pairs = zip_longest(extra, curves[k].coefficients if curves[k] else (), fillvalue=0.0)
            curves[k] = Polynomial(tuple(map(sum, pairs)))
        gens = replace(network.gens, p_min=self.p_min[period], p_max=self.p_max[period], cost_p=curves)
        return replace(network, loads=replace(network.loads, power=self.load[period]), gens=gens)

    def by_period(self, kind: str, ids: Array, usual: Array) -> Array:
        """Return one of the `SERIES` for these elements, with the `usual` values where the profile sets none."""
        return self.series[kind].over(ids, usual) if kind in self.series else np.tile(usual, (len(self), 1))

    def with_grid_limits(self, network: Network) -> Network:
        """Return the network with the first period's ratings and voltage limits. A tie is rated at its real ends."""
        buses, branches, ties = network.buses, network.branches, network.ties
        if {"rating", "rating_share"} & self.series.keys():
            share = self.by_period("rating_share", branches.id, np.ones(len(branches)))[0]
            for name, bus in (("rate_from", branches.from_bus), ("rate_to", branches.to_bus)):
                rates = share * self.by_period("rating", branches.id, getattr(branches, name))[0]
                branches = replace(branches, **{name: np.where(bus < network.own_buses, rates, np.inf)})
        for name in {"vm_min", "vm_max"} & self.series.keys():
            limits, is_own = getattr(buses, name), np.arange(len(buses)) < network.own_buses
            buses = replace(buses, **{name: np.where(is_own, self.by_period(name, buses.id, limits)[0], limits)})
            ties = replace(ties, **{f"far_{name}": self.by_period(name, ties.far_bus, getattr(ties, f"far_{name}"))[0]})
        if buses is network.buses and branches is network.branches:
            return network
        return replace(network, buses=buses, branches=branches, ties=ties)

    @property
    def varies_storage(self) -> bool:
        return any(SERIES[kind] == "gen" for kind in self.series)

    def storage_by_period(self) -> tuple[Array, Array, Array]:
        """Return each storage unit's outflow, and its lowest and highest charge at the end of each period."""
        units = self.storage
        outflow = self.by_period("outflow", units.id, np.zeros(len(units)))
        return outflow, self.by_period("e_min", units.id, units.e_min), self.by_period("e_max", units.id, units.e_max)

    def peak(self, network: Network) -> Network:
        """Return the network with each load and limit at its largest, and the prices of the most loaded period."""
        busiest = self.network_at(network, int(self.load.real.sum(axis=1).argmax()))
        load = self.load[np.abs(self.load).argmax(axis=0), np.arange(self.load.shape[1])]
        gens = replace(busiest.gens, p_min=self.p_min.min(axis=0), p_max=self.p_max.max(axis=0))
        return replace(busiest, loads=replace(busiest.loads, power=load), gens=gens)

    def between(self, start: int, stop: int) -> Self:
        """Return the periods from start up to stop. The initial values stay; the final ones only at the true end."""
        storage = self.storage
        if stop < len(self):
            storage = replace(storage, e_final_min=storage.e_min, e_final_max=storage.e_max)
        part = replace(self.picked(slice(start, stop)), storage=storage)
        if not self.varies_storage:
            return part
        outflow, lowest, highest = (values[-1] for values in part.storage_by_period())
        lowest, highest = np.maximum(storage.e_final_min, lowest), np.minimum(storage.e_final_max, highest)
        return replace(part, storage=replace(storage, outflow=outflow, e_final_min=lowest, e_final_max=highest))

    def picked(self, periods: Array | slice) -> Self:
        """Return these periods, in this order."""
        arrays: dict[str, Any] = {name: getattr(self, name)[periods] for name in _BY_PERIOD}
        series = {kind: Series(series.ids, series.values[periods]) for kind, series in self.series.items()}
        return replace(self, series=series, **arrays)

    def continued(self, known: int, forecast: Self) -> Self:
        """Return the first `known` periods as they are, and the others as the forecast has them."""
        arrays: dict[str, Any] = {
            name: np.vstack([getattr(self, name)[:known], getattr(forecast, name)[known:]]) for name in _BY_PERIOD
        }
        series = {
            kind: Series(series.ids, np.vstack([series.values[:known], forecast.series[kind].values[known:]]))
            for kind, series in self.series.items()
        }
        return replace(self, series=series, **arrays)

    def ready_for(self, other: Self) -> Self:
        """Return the schedule for a model that must also be able to take another one's data."""
        flags: dict[str, Any] = {
            name: getattr(self, name) | getattr(other, name) for name in ("load_varies", "limits_vary", "is_priced")
        }
        return replace(self, ramps=replace(self.ramps, links_p=self.ramps.links_p | other.ramps.links_p), **flags)

    def within(self, network: Network, region: Network) -> Self:
        """Return the share of one region of the network."""
        loads, gens = np.isin(network.loads.id, region.loads.id), np.isin(network.gens.id, region.gens.id)
        buses = np.append(region.buses.id[: region.own_buses], region.ties.far_bus)
        ids = {"bus": buses, "branch": region.branches.id, "gen": region.gens.id}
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
            stays=None if self.stays is None else self.stays.take(np.isin(self.stays.id, region.gens.id)),
            series={kind: series.of(ids[SERIES[kind]]) for kind, series in self.series.items()},
        )

    def window(self, start: int, stop: int) -> Self:
        """Return periods of a receding horizon. Short of the true end, storage must not be left empty for free.

        It ends no lower than the straight line from its initial to its final charge, and no higher than leaves the
        final charge within reach. A unit with an outflow or a range by period need only keep all of that within reach.
        """
        part, units, left = self.between(start, stop), self.storage, len(self) - stop
        if not left:
            return part
        lower = units.e_initial + (units.e_final_min - units.e_initial) * stop / len(self)
        upper = units.e_final_max + left * self.hours * units.discharge_max / units.discharge_efficiency
        limits = np.array([lower, np.clip(upper, lower, units.e_max)])
        if self.varies_storage:
            varied = np.concatenate([series.ids for kind, series in self.series.items() if SERIES[kind] == "gen"])
            limits = np.where(np.isin(units.id, varied), self._charge_within_reach(stop), limits)
        return replace(part, storage=replace(part.storage, e_final_min=limits[0], e_final_max=limits[1]))

    def _charge_within_reach(self, stop: int) -> Array:
        """Return the least and the most charge before the period `stop` from which all later limits can be met."""
        units, at, (outflow, lowest, highest) = self.storage, self.converters(), self.storage_by_period()
        limits = np.array([units.e_final_min, units.e_final_max])
        for period in range(len(self) - 1, stop - 1, -1):
            power = np.array([self.p_min[period, at], self.p_max[period, at]])
            stored = -power * np.where(power < 0, units.charge_efficiency, 1 / units.discharge_efficiency)
            limits = (limits - self.hours * (stored - outflow[period])) / units.retention
            limits = np.clip(limits, lowest[period - 1], highest[period - 1])
        return limits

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
    powers = schedule.p_min[:, converters], schedule.p_max[:, converters]
    for p_min, p_max, outflow, lowest, highest in zip(*powers, *schedule.storage_by_period(), strict=True):
        # Charging and discharging at once can waste energy, so only the converter's own limit bounds the fall.
        fall = units.discharge_max / units.discharge_efficiency
        rise = np.where(p_min < 0, -p_min * units.charge_efficiency, -p_min / units.discharge_efficiency)
        low = np.maximum(units.retention * low - schedule.hours * (np.maximum(fall, p_max) + outflow), lowest)
        high = np.minimum(units.retention * high + schedule.hours * (rise - outflow), highest)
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
