"""A profile: what the loads draw, what the generators can give and what they cost, period by period.

With the ramp limits and the grid's storage, it is converted to the per-unit Schedule that the models read.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.grid.periods.names import gen_name
from opfdist.grid.periods.schedule import SERIES, Ramps, Schedule, Series, Stays, Storage
from opfdist.grid.periods.step import step_seconds

MAX_VALUES = 50_000_000  # periods × elements; beyond this the arrays alone take gigabytes
_BY_PERIOD = ("load", "p_min", "p_max", "price", "fee")
GROUPS = ("pv", "sgen")  # the tables of units whose power follows the weather
ROUNDING = 1e-6  # a stay whose energy is within this share of the most or the least that it can draw has no choice
SeriesByElement = dict[tuple[str, int], Array]  # by a name in `SERIES` and the number of a row of the Grid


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
    series: SeriesByElement = field(default_factory=dict)  # in MVA, MW, MWh or per unit of voltage

    @classmethod
    def flat(cls, grid: Grid, times: pd.DatetimeIndex, hours: float) -> Self:
        """Return the profile in which every period is the case as it stands."""
        gen, load, zeros = grid.gen, grid.load, np.zeros(len(grid.gen))
        if len(times) * (len(gen) + len(load)) > MAX_VALUES:
            raise InputError(
                f"{len(times):,} periods are too many for {grid.name}. "
                "Cut the profile into shorter ones, such as months."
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
        arrays["series"] = {  # a limit on the charge holds at a period's end
            key: values[count - 1 :: count] if key[0] in ("e_min", "e_max") else means(values[:, None])[:, 0]
            for key, values in self.series.items()
        }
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
    numbers: Array | None = None  # of the periods in the user's profile, if they are only some of it

    def between(self, start: int, stop: int) -> Self:
        schedule = self.schedule.between(start, stop)
        return replace(self, schedule=schedule, times=self.times[start:stop], numbers=self.number(range(start, stop)))

    def picked(self, periods: Array) -> Self:
        schedule = self.schedule.picked(periods)
        return replace(self, schedule=schedule, times=self.times[periods], numbers=self.number(periods))

    def number(self, periods: Any) -> Array:
        """Return the numbers that these periods have in the user's profile."""
        return np.asarray(periods) if self.numbers is None else self.numbers[np.asarray(periods)]

    def clock(self, period: int) -> str:
        time = self.times[period]
        return time.isoformat(" ", "seconds" if time.second else "minutes")

    def period_name(self, period: int) -> str:
        return f"period {self.number(period)} ({self.clock(period)})"


def to_schedule(
    grid: Grid, network: Network, profile: Profile, limits: RampLimits, penalty: float, has_q: bool, is_customised: bool
) -> Schedule:
    """A customised model may have other bounds than the tables show, so then no ramp is judged unable to bind."""
    base, hours, gens = network.base_mva, profile.hours, network.gens
    at = grid.gen.index.get_indexer(gens.id)
    p_min = _limits(profile.p_min[:, at], grid.gen["p_min_mw"].to_numpy()[at], gens.p_min, base)
    p_max = _limits(profile.p_max[:, at], grid.gen["p_max_mw"].to_numpy()[at], gens.p_max, base)
    is_stay = grid.gen["stay"].notna().to_numpy()[at]
    stays = _with_stays(grid, network, profile, p_min, p_max) if is_stay.any() else None
    up, down = limits.up_mw_per_h[at] * hours / base, limits.down_mw_per_h[at] * hours / base
    p_initial, q_initial = limits.initial_mw[at] / base, limits.initial_mvar[at] / base
    price, fee = profile.price[:, at], profile.fee[:, at]
    storage = _storage(grid, network, profile)
    weight = np.where(np.isin(gens.id, storage.id) | is_stay, 0.0, penalty * base**2)
    p_range, q_range = _range(p_min, p_max, p_initial), _range(gens.q_min[None], gens.q_max[None], q_initial)
    if is_customised:
        p_range = q_range = np.full(len(gens), np.inf)
    links_p = (np.minimum(up, down) < p_range) | (weight > 0) & (p_range > 0)
    links_q = (weight > 0) & (q_range > 0) & has_q
    load = profile.load[:, grid.load.index.get_indexer(network.loads.id)]
    load /= base
    return Schedule(
        hours,
        load,
        p_min,
        p_max,
        price,
        fee,
        load_varies=(load != network.loads.power).any(axis=0),
        limits_vary=((p_min != gens.p_min) | (p_max != gens.p_max)).any(axis=0),
        is_priced=np.count_nonzero(np.abs(price) + np.abs(fee), axis=0) > 0,
        ramps=Ramps(gens.id, up, down, weight, p_initial, q_initial, links_p, links_q),
        storage=storage,
        stays=stays,
        series=_series(profile.series, base),
    )


def _series(given: SeriesByElement, base: float) -> dict[str, Series]:
    found = {}
    for kind in SERIES:
        if ids := sorted(number for other, number in given if other == kind):
            unit = 1.0 if kind in ("rating_share", "vm_min", "vm_max") else base
            found[kind] = Series(np.array(ids), np.column_stack([given[kind, number] for number in ids]) / unit)
    return found


def _with_stays(grid: Grid, network: Network, profile: Profile, p_min: Array, p_max: Array) -> Stays:
    """Narrow the limits on P, in place, to the time for which each flexible load is present. Return the loads."""
    gens, base, count = network.gens, network.base_mva, len(profile.times)
    given = grid.gen["stay"].loc[gens.id]
    at, given = np.flatnonzero(given.notna()), given.dropna()
    energy, capacity, initial, price = np.array(
        [(stay.energy_mwh, stay.capacity_mwh, stay.initial_mwh, stay.undelivered_cost) for stay in given], float
    ).T
    times = [
        [(pd.Timestamp(time) - profile.times[0]).total_seconds() for time in (stay.arrival, stay.departure)]
        for stay in given
    ]
    arrival, departure = np.clip(np.round(np.array(times).T / 3600 / profile.hours, 9), 0, count)
    gives_back = (gens.p_max[at] > 0) & np.isfinite(capacity)
    initial = np.where(np.isfinite(initial), initial, np.where(gives_back, capacity - energy, 0.0))
    battery = np.where(gives_back, [-initial, capacity - initial], [[-np.inf], [np.inf]]) / base
    even, least, most = -energy / base / (profile.hours * (departure - arrival)), gens.p_min[at], gens.p_max[at]
    is_rigid = np.isclose(even, least, ROUNDING, 0) & np.isinf(price) | np.isclose(even, most, ROUNDING, 0)
    stays = Stays(gens.id[at], arrival, departure, least, most, energy / base, battery[0], battery[1], price, ~is_rigid)
    shares = stays.shares(np.arange(count)[:, None])
    p_min[:, at], p_max[:, at] = (
        shares * np.where(is_rigid, even, limit) + 0.0 for limit in (stays.p_min, stays.p_max)
    )
    return stays


def _limits(by_period_mw: Array, case_mw: Array, case_limit: Array, base: float) -> Array:
    """A limit that the profile leaves alone is the network's, in which a vast one is none."""
    return np.where((by_period_mw == case_mw).all(axis=0), case_limit, by_period_mw / base)


def _range(lower: Array, upper: Array, initial: Array) -> Array:
    """Return the largest change that each generator's limits leave possible."""
    return np.fmax(upper.max(axis=0), initial) - np.fmin(lower.min(axis=0), initial)


def _storage(grid: Grid, network: Network, profile: Profile) -> Storage:
    """A unit starts half full unless told otherwise. It ends at its final charge, or else no lower than it started."""
    rows, base = grid.storage[grid.storage["gen"].isin(network.gens.id)].sort_values("gen"), network.base_mva
    gen = grid.gen.loc[rows["gen"]]
    e_min, e_max, initial, final = (
        rows[name].to_numpy(float) / base for name in ("e_min_mwh", "e_max_mwh", "e_initial_mwh", "e_final_mwh")
    )
    initial = np.where(np.isnan(initial), np.where(np.isfinite(e_max), (e_min + e_max) / 2, e_min), initial)
    charge_max, retention = np.maximum(-gen["p_min_mw"].to_numpy() / base, 0), 1 - rows["self_discharge_per_h"]
    lowest, highest = (
        np.array([profile.series.get((kind, number), [np.nan])[-1] for number in gen.index.tolist()], float) / base
        for kind in ("e_min", "e_max")
    )
    for number in gen.index[(final < lowest) | (final > highest)]:
        raise InputError(f"The final charge of {gen_name(grid, number)} lies outside the profile's last range for it.")
    return Storage(
        id=rows["gen"].to_numpy(),
        charge_max=charge_max,
        discharge_max=np.maximum(gen["p_max_mw"].to_numpy() / base, 0),
        charge_efficiency=rows["charge_efficiency"].to_numpy(float),
        discharge_efficiency=rows["discharge_efficiency"].to_numpy(float),
        retention=retention.to_numpy(float) ** profile.hours,
        e_min=e_min,
        e_max=e_max,
        e_initial=initial,
        e_final_min=np.where(
            np.isnan(final), np.fmin(np.fmax(np.where(charge_max > 0, initial, e_min), lowest), highest), final
        ),
        e_final_max=np.where(np.isnan(final), np.fmin(e_max, highest), final),
        outflow=np.zeros(len(rows)),
    )
